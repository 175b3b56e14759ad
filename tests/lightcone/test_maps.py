import h5py
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import pmsim
from pmsim.lightcone import recorder
from pmsim.parallel.launch import world

from ..support.helpers import config, sites

pytestmark = pytest.mark.any_ranks
OBSERVER = [13.0, -170.0, 41.0]
CONE = {"z_max": 0.2, "nside": 4, "shells": 5, "observer": OBSERVER}
BASE = config(
    8, 400, time={"redshifts": [5, 0.5, 0.15, 0.07, 0]}, lightcone=CONE, output__snapshot="none"
)
HUBBLE = 2997.92458


def run(folder, changes=None, **options):
    finished = pmsim.run(
        BASE.replace({"output.directory": folder, **(changes or {})}), resume=True, **options
    )
    if finished:
        with h5py.File(folder / "lightcone.hdf5") as file:
            return {name: dataset[...] for name, dataset in file.items()}


def images(size, reach):
    """Every image's lattice site, as seen by the observer."""
    shifts = size * (np.mgrid[(slice(-reach, reach + 1),) * 3].reshape(3, -1).T)
    return (sites(8, size).reshape(-1, 1, 3) + shifts - OBSERVER).reshape(-1, 3)


@pytest.mark.thorough
def test_a_plane_wave_against_its_exact_crossings(folder, comm, device):
    """In Einstein-de Sitter, D = a = (1 − χ/2c)², and a wave that has not folded moves with D."""
    import healpy

    k = 2 * np.pi / 400
    comm.on_root(lambda: np.save(folder / "wave.npy", 0.3 * np.cos(k * sites(8, 400)[..., 1])))
    early = {"steps": 5, "mesh": 32, "resample": 4}
    changes = {"cosmology.omega_m": 1, "initial.density": folder / "wave.npy", "force.early": early}
    found = run(folder / "out", changes | {"compute.device": device})
    depth, q = 2 * HUBBLE * (1 - 1.2**-0.5), images(400, 3)
    expected, unmoved = np.zeros((2, 5, 192), int)

    def place(site, distance):
        return site - [
            0,
            (1 - distance / (2 * HUBBLE)) ** 2 * 0.3 / k * np.sin(k * (site[1] + OBSERVER[1])),
            0,
        ]

    for site in q[np.linalg.norm(q, axis=1) < depth + 30]:
        distance = brentq(lambda r, s=site: np.linalg.norm(place(s, r)) - r, 0, 2 * depth)
        for counts, x in ((expected, place(site, distance)), (unmoved, site)):
            if (shell := int(np.linalg.norm(x) / depth * 5)) < 5:
                counts[shell, healpy.vec2pix(4, *x)] += 1
    assert abs(found["counts"] - expected).sum() <= 2 and abs(unmoved - expected).sum() > 300
    assert found["distance_edges"] == pytest.approx(np.linspace(0, depth, 6))
    assert found["redshift_edges"] == pytest.approx(
        (1 - found["distance_edges"] / 2 / HUBBLE) ** -2 - 1
    )


def test_every_image_is_counted_once(folder, monkeypatch, caplog, comm):
    monkeypatch.setattr("pmsim.backend.cpu.crossings.AT_A_TIME", 20)
    monkeypatch.setattr(recorder, "ROUND", 500)
    still = run(folder / "still", {"cosmology.sigma8": 1e-9})
    distances = np.linalg.norm(images(400, 3), axis=1)
    assert (
        still["counts"].sum(axis=1).tolist()
        == np.histogram(distances, still["distance_edges"])[0].tolist()
    )
    assert comm.any("more than the box" in caplog.text)


@pytest.mark.parametrize("preset", ["nbody", "pm"])
def test_moving_particles_are_neither_lost_nor_doubled_between_steps(folder, preset):
    """The images within the cone when it opens all cross it, however they move."""
    changes = {
        "preset": preset,
        "cosmology.sigma8": 3,
        "time.redshifts": [5, 0.2, 0.15, 0.1, 0.03, 0],
    }
    found = run(folder, changes)
    simulation = pmsim.Simulation(BASE.replace(changes))
    state = next(simulation.state for step in simulation if step.number == 2)
    moved = np.repeat(state.gather(state.local_displacements()).reshape(-1, 3), 7**3, axis=0)
    assert (
        found["counts"].sum()
        == (np.linalg.norm(images(400, 3) + moved, axis=1) < found["distance_edges"][-1]).sum()
    )


def test_the_same_counts_on_any_ranks_and_after_restarts(folder, comm):
    expected = run(folder / "unbroken")["counts"]
    for _ in range(4):
        assert run(folder / "broken", {"checkpoint.max_minutes": 1e-9}) is None
    with pytest.raises(pmsim.InputError, match=r"with this \[lightcone\]"):
        run(folder / "broken", {"lightcone.nside": 8})
    comm.on_root((folder / "broken" / "checkpoints" / "step_000004" / "manifest.hdf5").unlink)
    assert np.array_equal(run(folder / "broken")["counts"], expected)  # step 4 is taken twice
    assert not (folder / "broken" / ".pmsim-lightcone").exists()
    if comm.size == 3:  # as two ranks, and as one
        found = run(folder / f"few{comm.rank < 2}", comm=world().Split(int(comm.rank < 2)))
        assert np.array_equal(found["counts"], expected)


def test_convergence_and_spectra_against_healpy(folder):
    import healpy

    found = run(folder, {"output.plots": True})
    edges, table = found["distance_edges"], np.loadtxt(folder / "lightcone_spectra.txt")
    delta = found["counts"] / (4 / 3 * np.pi * np.diff(edges**3) / 192 / 50**3)[:, None] - 1

    def distance(z):
        return HUBBLE * quad(lambda z: (0.3 * (1 + z) ** 3 + 0.7) ** -0.5, 0, z)[0]

    middles = (edges[1:] + edges[:-1]) / 2
    redshifts = np.array([brentq(lambda z, r=r: distance(z) - r, 0, 1) for r in middles])
    weights = (
        1.5
        * 0.3
        / HUBBLE**2
        * np.diff(edges)
        * middles
        * (1 - middles / distance(0.2))
        * (1 + redshifts)
    )
    assert found["kappa"] == pytest.approx(weights @ delta)
    for column, pixels in enumerate((found["kappa"], *delta), start=1):
        expected = healpy.anafast(pixels - pixels.mean(), lmax=8, iter=0)
        assert table[1:, column] == pytest.approx(expected[1:], rel=1e-6)
    assert (folder / "lightcone.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cosmology.omega_k": 0.1}, "flat universe"),
        ({"time.redshifts": [5, 0.1]}, "down to z = 0"),
        ({"box.size": 1}, "replicas"),
        ({"lightcone": {"nside": 8192, "shells": 100}}, "pixels|memory"),
    ],
)
def test_refusals(folder, changes, message):
    with pytest.raises(pmsim.InputError, match=message):
        run(folder, changes)
