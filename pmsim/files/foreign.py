"""Recognise the binary formats of other codes, so that a refusal can name them."""

import struct
from contextlib import suppress
from pathlib import Path

from ..errors import InputError


def refuse_foreign(path: Path, remedy: str) -> None:
    name = _format_of(path)
    if name:
        raise InputError(f"{path} is in {name}, which pmsim does not read. {remedy}.")


def _format_of(path: Path) -> str | None:
    with suppress(OSError):
        if path.is_dir():
            return "the GRAFIC format" if any(path.glob("ic_vel[bc]x")) else None
        with path.open("rb") as file:
            start = file.read(264).ljust(264, b"\0")
        for order in "<>":
            words = struct.unpack(f"{order}66i", start)
            if words[0] == 8 and start[4:8] == b"HEAD":
                return "Gadget's binary format 2"
            # A Fortran record stands between two copies of its length.
            if words[0] == words[65] == 256:
                return "Gadget's binary format 1"
            if (
                words[0] in (16, 44)
                and words[1 + words[0] // 4] == words[0]
                and min(words[1:4]) > 0
            ):
                return "the GRAFIC format"
            if words[3] == 3 and words[2] == sum(words[4:7]) > 0:
                return "the tipsy format"
    return None
