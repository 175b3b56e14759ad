"""Reads text files however an editor or a spreadsheet saved them."""

import codecs
import gzip
import zlib
from pathlib import Path

from ..errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins the same
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNREADABLE = "\ufffd"  # stands for each byte of a legacy code page, which cannot be guessed


def read_text(path: Path, what: str, limit_mib: int) -> str:
    """The file's text, unpacked and with Unix line ends. `what` names the file in messages."""
    try:
        with path.open("rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            raw = source.read((limit_mib << 20) + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{what} {path} is a damaged gzip file. Get a whole copy.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read {what} {path}: {cause}. Check the path.") from None
    if len(raw) > limit_mib << 20:
        raise InputError(f"{what} {path} is larger than the limit of {limit_mib} MiB.")
    text = raw.decode(_encoding(raw), errors="replace").replace("\ufeff", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{what} {path} is not plain text. Unpack it, or save it as text.")
    return text


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:4096]  # UTF-16 without a mark has a zero in every other byte
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    return "utf-8"
