"""Halos and lightcones are found on the device, and equal the CPU's."""

import h5py
import numpy as np
import pytest
from ducc0.healpix import Healpix_Base

import pmsim
from pmsim.backend.gpu import crossings
from pmsim.mesh.mesh import Mesh
from pmsim.parallel.team import Team

from ..support.helpers import config

RANKS = pytest.mark.parametrize("ranks", [pytest.param("many", marks=pytest.mark.mpi), "one"])


@RANKS
@pytest.mark.parametrize("kind", ["state", "catalogue"])
def test_every_column_of_the_halos_is_the_cpus(cupy, folder, ranks, kind):
    settings = config(16, 16, preset="nbody", time__steps=8, compute__precision="single")
    state = pmsim.Simulation(settings).run()
    state.save(folder / "state.hdf5")
    found = []
    for device in ("cpu", "gpu"):
        matter = pmsim.load_state(folder / "state.hdf5", device=device)
        if kind == "catalogue":
            x, v = (a.reshape(-1, 3) for a in (state.local_positions(), state.local_velocities()))
            facts = {"redshift": 0, "cosmology": settings.cosmology, "distributed": True}
            matter = pmsim.Catalogue(x, 16, velocities=v, device=device, **facts)
        lists = {"member_ids": True, "subsample": 0.3, "overdensities": ["200m"]}
        found.append(pmsim.find_halos(matter, min_members=8, **lists))
    cpu, gpu = found
    assert len(cpu) > 20
    for name in {*cpu.columns, "member_ids", "subsample_position", "subsample_velocity"}:
        np.testing.assert_allclose(
            getattr(gpu, name), getattr(cpu, name), 1e-9, 1e-11, err_msg=name
        )


def test_what_pads_the_rows_of_a_mesh_does_not_reach_its_modes(cupy):
    """cuFFT reads those cells when it works in place."""
    team = Team.start(device="gpu")
    for size in (18, 21, 64):
        cells = np.random.default_rng(0).normal(size=(size,) * 3)
        mesh = Mesh(team, size)
        mesh.flat.fill(np.nan)
        mesh.cells[...] = team.backend.from_host(cells, np.float32)
        team.backend.to_modes(mesh.cells, mesh.modes, (1, 2))
        assert abs(team.backend.to_host(mesh.modes) - np.fft.rfft2(cells)).max() < 1e-3


@pytest.mark.parametrize("nside", [1, 4, 12, 4096])
def test_pixels_against_ducc0(cupy, nside):
    backend = Team.start(device="gpu").backend
    places = np.random.default_rng(0).normal(size=(3, 20_000))
    places[:2, :2000] *= 1e-3  # near the poles
    places[:, -2:] = [[0, 0], [0, 0], [1, -1]]
    found = backend.sky_pixels(nside, backend.from_host(places, float).swapaxes(0, 1))
    assert np.array_equal(backend.to_host(found), Healpix_Base(nside, "RING").vec2pix(places.T))


@RANKS
@pytest.mark.parametrize("part", [{}, {"z_min": 0.05, "ra": [300, 80], "dec": [-20, 70]}])
@pytest.mark.parametrize("at_a_time", [200, 2000])  # less and more than a rank's particles
def test_the_maps_are_the_cpus(cupy, folder, monkeypatch, ranks, part, at_a_time):
    monkeypatch.setattr(crossings, "IMAGES_AT_A_TIME", at_a_time)
    cone = {"z_max": 0.15, "nside": 8, "shells": 3, "observer": [13, -170, 41]} | part
    settings = config(8, 400, time={"redshifts": [5, 0.3, 0.1, 0]}, lightcone=cone)
    counts = []
    for device in ("cpu", "gpu"):
        pmsim.run(settings.replace({"compute.device": device, "output.directory": folder / device}))
        with h5py.File(folder / device / "lightcone.hdf5") as file:
            counts.append(file["counts"][...])
    assert counts[0].sum() > 500 and np.array_equal(*counts)
