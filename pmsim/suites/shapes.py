"""The shape of each of a user's statistics, which must be the same at all outputs of all rows."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files.leases import Lease

NAME = ".pmsim-shapes"


def layout_of(values: np.ndarray) -> str:
    """An array's shape in words."""
    kind = "complex numbers" if values.dtype.kind == "c" else "real numbers"
    return f"{kind} of the shape {values.shape}"


class Shapes:
    """The first row to return a name notes its shape in a file that all groups and jobs read."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._known: dict[str, str] = {}

    def require_same(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Refuse an array whose name has had another shape in this suite."""
        layouts = {name: layout_of(values) for name, values in arrays.items()}
        if not layouts.keys() <= self._known.keys():
            with Lease(self._directory).held():
                self._known = layouts | self._read()
                (self._directory / NAME).write_text(json.dumps(self._known))
        for name, layout in layouts.items():
            if layout != self._known[name]:
                raise InputError(
                    f"your function's {name!r} holds {layout}, but it has held {self._known[name]} "
                    "in this suite. Return one shape for each name, padded with NaN if need be."
                )

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Begin the file anew, from what a row has stored. The caller holds the suite's lease."""
        path = self._directory / NAME
        if arrays:
            layouts = {name: layout_of(values) for name, values in arrays.items()}
            path.write_text(json.dumps(self._read() | layouts))
        else:
            path.unlink(missing_ok=True)

    def _read(self) -> dict[str, str]:
        with suppress(FileNotFoundError, ValueError):
            return dict(json.loads((self._directory / NAME).read_text()))
        return {}
