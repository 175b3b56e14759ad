"""Every product is the same on any ranks, also if some of them hold none of its matter."""

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import pmsim
from pmsim.parallel.communicator import Communicator
from pmsim.parallel.launch import world
from pmsim.parallel.route import Route

from ..support.helpers import config

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def reductions_agree(monkeypatch):
    """Sums of unlike types would be garbage too. A run does not pay for this check."""
    reduce = Communicator._reduce

    def checked(comm, values, operation):
        if comm.size > 1:
            layout = np.asarray(values).dtype, np.shape(values)
            assert len(set(comm.mpi.allgather(layout))) == 1
        return reduce(comm, values, operation)

    monkeypatch.setattr(Communicator, "_reduce", checked)


def contents(folder):
    found = {}
    for path in sorted(folder.glob("*.hdf5")):
        with h5py.File(path) as file:
            names = []
            file.visit(names.append)
            found |= {(path.name, n): file[n][...] for n in names if hasattr(file[n], "shape")}
    for path in sorted({*folder.glob("*.txt")} - {*folder.glob("gadget4*")}):
        rows = [line.split() for line in path.read_text().splitlines() if line[0] != "#"]
        found[path.name, ""] = np.array(rows, float)
    return found


def assert_alike(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert (found[name].dtype, found[name].shape) == (values.dtype, values.shape), name
        scale = np.nanmax(abs(values.astype(float)), initial=0)
        np.testing.assert_allclose(found[name], values, 1e-5, 1e-6 * scale, err_msg=str(name))


@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 99), halos=st.integers(0, 2), depth=st.sampled_from([0.0003, 0.004]))
@example(seed=1, halos=1, depth=0.004)
def test_all_products_of_a_run(seed, halos, depth, folder, comm):
    base = config(8, 10, preset="nbody", time__steps=3, initial__seed=seed)
    sizes = pmsim.find_halos(pmsim.Simulation(base).run(), min_members=2).members
    finder = {"overdensities": ["200m", "vir"], "member_ids": True, "subsample": 0.004}
    output = {"halos": True, "multipoles": True, "grid": 3, "redshifts": [9, 0]}
    cone = {"z_max": depth, "nside": 1, "shells": 2, "halos": True, "sources": [depth]}
    finder["min_members"] = int(np.append(sizes, [1, 1, 1])[halos]) + 1
    everything = base.replace({"halos": finder, "output": output, "lightcone": cone})
    pmsim.run(everything.replace({"output.directory": folder / "all"}), overwrite=True)
    alone = world().Split(comm.rank)
    if comm.is_root:
        one = everything.replace({"output.directory": folder / "one"})
        pmsim.run(one, overwrite=True, comm=alone)
        assert_alike(contents(folder / "all"), contents(folder / "one"))
    comm.barrier()


@settings(max_examples=8)
@given(st.integers(0, 99), st.lists(st.integers(0, 4), min_size=1, max_size=2))
def test_statistics_of_a_catalogue_that_few_ranks_hold(seed, holders):
    rng = np.random.default_rng(seed)
    points = rng.normal(rng.uniform(0, 10, 3), 0.05, (27, 3)) % 10
    columns = {"velocities": rng.normal(0, 300, (27, 3)), "cosmology": {"omega_m": 0.3}}
    owners = np.sort(rng.choice(holders, 27) % world().size)

    def measured(matter):
        halos = pmsim.find_halos(matter, min_members=5, overdensities=["200c"], member_ids=True)
        poles = pmsim.multipoles(matter, mesh=8)
        grid = pmsim.grid(matter, 4)
        found = halos.columns | {"P2": poles.P2, "density": grid.density, "v": grid.velocity}
        return found | {"counts": pmsim.mass_function(halos).counts}

    how = {"precision": "double", "redshift": 0, **columns}
    expected = measured(pmsim.Catalogue(points, 10, comm=world().Split(world().rank), **how))
    mine = owners == world().rank
    how["velocities"] = columns["velocities"][mine]
    assert_alike(measured(pmsim.Catalogue(points[mine], 10, distributed=True, **how)), expected)


@pytest.mark.parametrize("odd", [np.zeros((0, 2), int), np.zeros((0, 3))])
def test_ranks_that_disagree_on_their_rows_are_refused(odd, comm):
    rows = odd if comm.rank == 1 else np.ones((1, 2))
    for send in (Route(comm, np.zeros(len(rows), int)).send, comm.concatenate):
        with pytest.raises(pmsim.RunError, match="ranks disagree"):
            send(rows)
