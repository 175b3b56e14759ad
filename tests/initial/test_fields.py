import h5py
import numpy as np
import pytest

import pmsim
from pmsim.initial.fields import Field

from ..support.helpers import config, displacements

pytestmark = pytest.mark.any_ranks
VALUES = np.random.default_rng(0).standard_normal((10, 10, 10)).astype(np.float32)


def save(path, **arrays):
    if path.suffix == ".npy":
        return np.save(path, *arrays.values())
    with h5py.File(path, "w") as file:
        file.update(arrays)


def start(**changes):
    return displacements(pmsim.Simulation(config(10, **changes)).lpt(1, 0))


@pytest.mark.parametrize("kind", ["density", "noise"])
@pytest.mark.parametrize(
    ("name", "array", "order"),
    [
        ("a.npy", VALUES, "c"),
        ("a.npy", np.asfortranarray(VALUES.astype(">f8")), "c"),
        ("a.h5", VALUES.astype(">f4"), "C"),
        ("a.hdf5", VALUES.T.astype("<f8"), "Fortran"),
    ],
)
def test_every_layout_gives_the_same_field(folder, comm, kind, name, array, order):
    comm.on_root(lambda: save(folder / name, field=array))
    expected = displacements(pmsim.Simulation(config(10), **{kind: VALUES}).lpt(1, 0))
    assert np.array_equal(
        start(**{f"initial__{kind}": folder / name}, initial__field_order=order), expected
    )


def test_a_file_with_several_datasets_needs_a_name(folder, comm):
    comm.on_root(lambda: save(folder / "a.h5", one=VALUES, **{"deep/two": -VALUES}))
    with pytest.raises(pmsim.InputError, match="deep/two, one"):
        start(initial__density=folder / "a.h5")
    one, two = (start(initial__density=f"{folder}/a.h5:{name}") for name in ("one", "/deep/two"))
    assert np.array_equal(one, -two)


def test_each_rank_reads_only_its_slab(folder, comm, monkeypatch):
    comm.on_root(lambda: save(folder / "a.npy", field=VALUES))
    planes, read = set(), Field.__call__
    monkeypatch.setattr(Field, "__call__", lambda f, p: planes.update(range(10)[p]) or read(f, p))
    state = pmsim.Simulation(config(10, initial__density=folder / "a.npy")).state
    assert planes == set(range(10)[state.local_planes])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (VALUES[:9], r"shape \(9, 10, 10\)"),
        (np.where(VALUES[9, 2, 3] == VALUES, np.inf, VALUES), r"inf at \[9, 2, 3\]"),
        (VALUES * 1j, "complex"),
        (None, "cannot read"),
    ],
)
def test_bad_fields(folder, comm, array, message):
    path = folder / "a.npy"
    comm.on_root(lambda: path.write_text("1 2 3") if array is None else save(path, field=array))
    with pytest.raises(pmsim.InputError, match=message):
        start(initial__density=path)
