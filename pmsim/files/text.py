"""Reads text files, plain or gzipped."""

import gzip
import json
import zlib
from pathlib import Path

from ..errors import InputError

UNREADABLE = "\ufffd"  # stands for each byte of a legacy code page, which cannot be told for sure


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
    # This tells UTF-8, 16 and 32 apart. Libraries that guess code pages misread some valid UTF-8.
    text = raw.decode(json.detect_encoding(raw), errors="replace").replace("\ufeff", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{what} {path} is not plain text. Unpack it, or save it as text.")
    return text
