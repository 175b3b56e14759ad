"""Halos on the lightcone."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM

import pmsim
from pmsim.files.records import Records
from pmsim.halos.finder import share_of_halos
from pmsim.lightcone.cone import Cone
from pmsim.lightcone.halo_file import HaloConeFile
from pmsim.lightcone.halos import KIND, HaloCone
from pmsim.parallel.launch import world

from ..support.helpers import config, sites

pytestmark = pytest.mark.any_ranks
OBSERVER = np.array([13.0, -170.0, 41.0])
BASE = config(
    16,
    40,
    preset="nbody",
    time__redshifts=[9, 4, 2, 1, 0.5, 0.2, 0.05, 0.025, 0],
    halos={"min_members": 8, "overdensities": ["200c"]},
    lightcone={"z_max": 0.05, "nside": 1, "shells": 1, "observer": OBSERVER, "halos": True},
    output={"snapshot": "none", "power": False},
)


def read(path):
    with h5py.File(path) as file:
        return {name: dataset[...] for name, dataset in file.items()}


def run(folder, changes=None, **options):
    if pmsim.run(
        BASE.replace({"output.directory": folder, **(changes or {})}), resume=True, **options
    ):
        return read(folder / "lightcone_halos.hdf5")


def test_each_image_of_a_drifting_halo_is_seen_once_where_it_crosses(folder, comm):
    """In Einstein-de Sitter D = a = (1 − χ/2c)². Fast clumps drift, so that many change steps."""
    changes = {"cosmology.omega_m": 1, "box": {"size": 400, "particles": 8}, "lightcone.z_max": 0.3}
    steps = {"time.redshifts": [9, 0.4, 0.25, 0.2, 0.1, 0], "halos.min_members": 2}
    simulation = pmsim.Simulation(BASE.replace(changes | steps))
    today, pi = np.random.default_rng(0).uniform(0, 400, (2, 256, 3)) - [[[0]], [[200]]]
    cone, records = HaloCone(Cone(simulation.plan)), Records(folder / "records", KIND, "")
    file = HaloConeFile(cone, records, Records(folder / "none", KIND, ""), correction=0)
    for step in simulation.schedule:
        x, v = (
            np.repeat(f, 2, 0).reshape(8, 8, 8, 3)
            for f in (today + (step.a - 1) * pi, 100 * step.a**0.5 * pi)
        )
        state, mine = replace(simulation.state, a=step.a), simulation.state.local_planes
        if step.number in cone.spans:
            state = state.copy((x - sites(8, 400))[mine], v[mine])
            halos = share_of_halos(
                state, simulation.config.halos.model_copy(update={"linking_length": 0.001})
            )
            cone.record(step.number, halos, records)
    file.write(comm, folder / "cone.hdf5")
    found = read(folder / "cone.hdf5")

    shifts = 400 * np.mgrid[-4:5, -4:5, -4:5].reshape(3, -1).T - OBSERVER
    ends, pi = (today[:, None] + shifts).reshape(-1, 3), np.repeat(pi, len(shifts), 0)
    a = np.ones(len(ends))
    for _ in range(30):
        a = (1 - np.linalg.norm(x := ends + (a - 1)[:, None] * pi, axis=1) / 5995.84916) ** 2
    seen = np.argsort(-a)[: (a > 1 / 1.3).sum()]
    assert len(found["ra"]) == len(seen) > 5000 and len({*found["redshift_found"]}) == 4
    x, a, v = x[seen], a[seen], 100 * (a[:, None] ** 0.5 * pi)[seen]
    sky = SkyCoord(*x.T, representation_type="cartesian").spherical
    assert found["position"] == pytest.approx(x, abs=1e-4)
    assert found["velocity"] == pytest.approx(v, rel=1e-6)
    assert found["ra"] == pytest.approx(sky.lon.deg, abs=1e-4)
    assert found["dec"] == pytest.approx(sky.lat.deg, abs=1e-4)
    assert found["redshift"] == pytest.approx(1 / a - 1, abs=1e-7)
    doppler = 1 + (v * x).sum(axis=1) / sky.distance.value / 299792.458
    assert found["redshift_observed"] == pytest.approx(doppler / a - 1, abs=1e-7)


def test_a_runs_counts_follow_the_box_and_survive_restarts(folder, comm):
    found = run(folder / "unbroken", {"output.halos": True, "output.redshifts": [0.05, 0.025, 0]})
    *earlier, box = (pmsim.open_halos(folder / "unbroken" / f"halos_00{n}.hdf5") for n in range(3))
    expected = FlatLambdaCDM(100, 0.3).comoving_distance(found["redshift"]).value
    assert found["distance"] == pytest.approx(expected, abs=1e-4)
    density = len(found["ra"]) / (4 / 3 * np.pi * expected.max() ** 3)
    count = np.average([*map(len, earlier), len(box)], weights=[17, 14, 1])  # by the cone's volume
    assert density == pytest.approx(count / 40**3, rel=0.1) and len(box) > 15
    late = (found["redshift_found"] == 0) & (found["members"] >= 8)
    for name in ("m200c_found", "members", "concentration", "first_id"):
        in_box = getattr(box, name.removesuffix("_found"))
        assert late.any() and np.array_equal(found[name][late], in_box[found["id"][late]])
    assert np.linalg.norm(found["centre"] - found["position"], axis=1).max() < 2

    for _ in range(8):
        assert run(folder / "broken", {"checkpoint.max_minutes": 1e-9}) is None
    with pytest.raises(pmsim.InputError, match=r"this \[lightcone\] and \[halos\]"):
        run(folder / "broken", {"halos.min_members": 9})
    comm.on_root((folder / "broken" / "checkpoints" / "step_000008" / "manifest.hdf5").unlink)
    resumed = run(folder / "broken")  # step 8 is taken twice
    assert all(np.array_equal(resumed[name], found[name]) for name in found)
    assert not list((folder / "broken").glob(".pmsim-lightcone*"))
    if comm.size == 3:  # as two ranks, and as one
        few = run(folder / f"few{comm.rank < 2}", comm=world().Split(int(comm.rank < 2)))
        assert all(few[name] == pytest.approx(found[name], abs=1e-6) for name in found)


def test_a_cone_that_was_begun_without_a_column_is_finished_without_it(folder, comm):
    def remove_it():
        records = [*(folder / "broken").glob(".pmsim-lightcone*/*")]
        for path in filter(h5py.is_hdf5, records):
            with h5py.File(path, "r+") as file:
                file.pop("r50", None)

    whole = run(folder / "whole")
    for _ in range(8):
        assert run(folder / "broken", {"checkpoint.max_minutes": 1e-9}) is None
    comm.on_root(remove_it)
    resumed = run(folder / "broken")
    assert {*resumed} == {*whole} - {"r50"}
    assert all(np.array_equal(resumed[name], whole[name]) for name in resumed)


def test_a_cone_without_halos_is_a_valid_file(folder):
    found = run(folder, {"cosmology.sigma8": 0.01, "box.particles": 8})
    assert found["ra"].shape == (0,) and found["centre"].shape == (0, 3)
