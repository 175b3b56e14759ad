"""The attributes of a snapshot file, under any of their names and wherever they stand."""

import math
from typing import Any

import h5py
import numpy as np

GROUPS = ("Units", "Cosmology", "Parameters", "Header")  # in the order in which they are believed
OF_THE_FILE = (
    "Redshift",
    "Time",
    "NumFilesPerSnapshot",
)  # for these, only /Header counts if it has them


class Attributes:
    """The attributes of a snapshot's header, from whichever group has them.

    `conflicts` names the values that were asked for and that the file gives in two ways.
    """

    def __init__(self, file: h5py.File) -> None:
        self._found: dict[str, dict[str, np.ndarray]] = {}
        self.conflicts: dict[str, None] = {}
        for group in (group for group in GROUPS if group in file):
            for key, value in file[group].attrs.items():
                self._found.setdefault(key, {})[group] = np.ravel(value)
        for key in file["Header"].attrs.keys() & OF_THE_FILE:
            self._found[key] = {"Header": self._found[key]["Header"]}
        # Gadget-4 also states its units on each dataset.
        units = getattr(file.get("PartType1/Coordinates"), "attrs", {})
        if "to_cgs" in units:
            self._found.setdefault("UnitLength_in_cm", {"PartType1": np.ravel(units["to_cgs"])})

    def __getitem__(self, key: str) -> np.ndarray:
        return next(iter(self._found[key].values()))

    def __contains__(self, key: str) -> bool:
        return key in self._found

    def array(self, key: str, default: Any) -> Any:
        return next(iter(self._found.get(key, {}).values()), default)

    def get(self, *keys: str, default: Any = None) -> Any:
        """The first number of the first of these synonyms that is there."""
        places = ((k, group, v) for k in keys for group, v in self._found.get(k, {}).items())
        found = [(f"/{group}/{key}", float(value[0])) for key, group, value in places if len(value)]
        for place, value in found[1:]:
            if not math.isclose(value, found[0][1], rel_tol=1e-3, abs_tol=1e-9):
                self.conflicts[f"{found[0][0]} = {found[0][1]:g}, but {place} = {value:g}"] = None
        return found[0][1] if found else default

    def by_type(self, key: str) -> dict[int, Any]:
        """The entries of a header's array that are not zero."""
        return {n: value.item() for n, value in enumerate(self.array(key, ())) if value}

    @property
    def counts(self) -> dict[int, int]:
        """The count of each particle type that is present."""
        low = self["NumPart_Total"]
        high = self.by_type("NumPart_Total_HighWord")
        totals = {n: int(count) | int(high.get(n, 0)) << 32 for n, count in enumerate(low)}
        return {n: count for n, count in totals.items() if count}
