"""Finds a snapshot's files, and the particles of each type in them."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ..errors import InputError
from ..files.foreign import refuse_foreign
from ..files.hdf5 import open_hdf5, require_filters
from .attributes import Attributes

MASSES_AT_A_TIME = 1 << 22
NEUTRINOS = 6  # SWIFT's type, whose Weights give only their departure from a smooth background
DATASETS = {
    "positions": ("Coordinates",),
    "velocities": ("Velocities", "Velocity"),
    "ids": ("ParticleIDs",),
    "masses": ("Masses", "DynamicalMasses", "Mass"),
    "weights": ("Weights",),
}
CONVERT = (
    "Have its code write HDF5 (Gadget's SnapFormat = 3), or load it with pynbody or yt and pass "
    "the arrays to pmsim.Catalogue"
)


class Block(NamedTuple):
    """The particles of one type in one file."""

    path: Path
    type: int
    size: int
    masses: tuple[float, float, float]  # the least, the mean and the most; 0 if unknown
    fields: frozenset[str]  # of DATASETS
    is_tracer: bool  # such particles follow the gas, and are no matter of their own


def find_blocks(path: Path) -> tuple[Attributes, list[Block]]:
    """Find a snapshot's blocks of particles.

    `path` is the snapshot's only file, any one of its files, or their base name.
    """
    base = re.sub(r"(\.\d+)?\.(hdf5|h5)$", "", str(path))
    suffix = ".h5" if path.suffix == ".h5" else ".hdf5"
    candidates = (path, base + suffix, f"{base}.0{suffix}", f"{base}.0")
    first = next((Path(name) for name in candidates if Path(name).is_file()), path)
    with opened(first) as file:
        says = Attributes(file)
        files = max(int(says.get("NumFilesPerSnapshot", default=1)), 1)
    names = (Path(f"{base}.{n}{suffix}") for n in range(files)) if files > 1 else [first]
    blocks = [block for name in names for block in _blocks_in(name, says, first)]
    return says, sorted(blocks, key=lambda block: block.type)


def _blocks_in(path: Path, says: Attributes, first: Path) -> list[Block]:
    blocks = []
    table = says.by_type("MassTable")
    with opened(path) as file:
        own = Attributes(file)
        for key in ("Redshift", "Time", "BoxSize"):
            if key in own and not math.isclose(
                own.get(key), says.get(key, default=0), rel_tol=1e-6
            ):
                raise InputError(
                    f"{path} and {first} differ in their {key}, so they are not of one snapshot. "
                    "Restore the right one."
                )
        for name, group in file.items():
            found = re.fullmatch(r"PartType(\d+)", name)
            if found and len(group):
                blocks.append(
                    _block(
                        path,
                        kind=int(found[1]),
                        group=group,
                        listed=table.get(int(found[1]), 0),
                        says=says,
                    )
                )
    return [block for block in blocks if block.size]


def _block(path: Path, kind: int, group: h5py.Group, listed: float, says: Attributes) -> Block:
    fields = {field for field, names in DATASETS.items() if any(name in group for name in names)}
    fields -= {"weights"} if kind != NEUTRINOS else set()
    datasets = (item for item in group.values() if getattr(item, "shape", None))
    size = len(dataset(group, "positions") if "positions" in fields else next(datasets, ()))
    masses = (listed, listed, listed)
    is_tracer = "TracerID" in group or "ParentID" in group
    if "masses" in fields and size and listed:  # the table overrules a dataset, as in Gadget
        own = float(dataset(group, "masses")[0])
        if not math.isclose(own, listed, rel_tol=1e-3):
            says.conflicts[f"{listed:g} in its MassTable, but {own:g} in {group.name}'s masses"] = (
                None
            )
    elif "masses" in fields and size:
        masses = _masses(dataset(group, "masses"), size)
        is_tracer |= not masses[2] and kind != 1
    return Block(
        path, type=kind, size=size, masses=masses, fields=frozenset(fields), is_tracer=is_tracer
    )


def _masses(values: h5py.Dataset, count: int) -> tuple[float, float, float]:
    least = np.inf
    total = 0.0
    most = 0.0
    for start in range(0, len(values), MASSES_AT_A_TIME):
        masses = values[start : start + MASSES_AT_A_TIME].astype(float)
        least = min(least, masses.min())
        total = total + masses.sum()
        most = max(most, masses.max())
    if len(values) != count or not (least >= 0 and np.isfinite(total)):
        raise ValueError(f"the values of {values.name[1:]} are negative, not finite or incomplete")
    return float(least), float(total / count), float(most)


def dataset(group: h5py.Group, field: str) -> h5py.Dataset:
    name = next((name for name in DATASETS[field] if name in group), None)
    if name is None:
        raise KeyError(f"{group.name[1:]}/{DATASETS[field][0]}")
    found = group[name]
    require_filters(found)
    # A virtual dataset, such as SWIFT's, would give zeros for a piece that is missing.
    for piece in {s.file_name for s in found.virtual_sources()} - {"."} if found.is_virtual else ():
        if not (Path(group.file.filename).parent / piece).is_file() and not Path(piece).is_file():
            raise KeyError(f"its piece {piece}")
    return found


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    if not h5py.is_hdf5(path):
        refuse_foreign(path, CONVERT)
    if not path.is_file():
        raise InputError(f"the snapshot file {path} does not exist. Check the path.")
    try:
        with open_hdf5(path) as file:
            yield file
    except InputError:
        raise
    except (
        OSError,
        KeyError,
        ValueError,
        IndexError,
        RuntimeError,
        TypeError,
        ZeroDivisionError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"cannot read the snapshot {path}: {cause}. It must be a whole Gadget or SWIFT "
            "HDF5 file."
        ) from None
