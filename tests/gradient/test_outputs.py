"""Several outputs, the sky, f_NL and fields by parts, against central differences."""

import h5py
import healpy
import numpy as np
import pytest

import pmsim
from pmsim.lightcone.sharing import Rings

from ..support.helpers import config, displacements, error, velocities
from .test_runs import BY_A_S, DIRECTION, FIELD, power_table, slope, with_parameter

pytestmark = pytest.mark.any_ranks
BASE = config(
    8,
    300,
    time__steps=4,
    cosmology={"w0": -0.9, "wa": 0.1, "sigma8": 0.8},
    force__late__assignment="tsc",
    output__redshifts=[0.1, 2, 0.5],
)
CONES = {
    "even shells": {"z_max": 0.15, "nside": 2, "shells": 3, "observer": [10, 20, 30]},
    "edges": {"z_max": 0.2, "nside": 1, "redshift_edges": [0, 0.04, 0.2], "sources": [0.12]},
}


def weights(name, shape):
    return np.random.default_rng(len(name)).standard_normal(shape)


def wholes(results):
    join = results.states[0].gather
    found = {
        "displacements": np.array([displacements(state) for state in results.states]),
        "velocities": np.array([velocities(state) for state in results.states]),
        "hubble_flow": np.array([state.hubble_flow for state in results.states]),
    }
    maps = ("maps", "kappa", "kappa_sources") * (results.maps is not None)
    return found | {name: join(getattr(results, name).T).T for name in maps}


def loss(settings, names, noise=FIELD):
    found = wholes(pmsim.vjp(settings, noise=noise, outputs=True)[0])
    return sum(np.sum(weights(name, found[name].shape) * found[name]) for name in names)


def gradient(settings, names):
    results, pullback = pmsim.vjp(settings, noise=FIELD, outputs=True)
    given = {name: weights(name, values.shape) for name, values in wholes(results).items()}
    planes = np.s_[:, results.states[0].local_planes]
    parts = {"displacements": planes, "velocities": planes, "hubble_flow": ...}
    return pullback(**{n: given[n][parts.get(n, np.s_[..., results.local_pixels])] for n in names})


def assert_exact(settings, names, parameters):
    found = gradient(settings, names)
    expected = slope(lambda h: loss(settings, names, FIELD + h * DIRECTION), 1e-5)
    assert np.sum(found.noise * DIRECTION) == pytest.approx(expected, rel=1e-6)
    for name in parameters:
        step = {"A_s": 1e-15, "f_nl": 1e-2}.get(name, 1e-6)
        expected = slope(lambda h, n=name: loss(with_parameter(settings, n, h), names), step)
        assert found.cosmology[name] == pytest.approx(expected, rel=1e-4), name


@pytest.mark.parametrize("steps", [4, 14])
def test_several_outputs(steps, device):
    settings = BASE.replace({"time.steps": steps, "compute.device": device})
    assert_exact(settings, ["displacements", "velocities", "hubble_flow"], ["omega_m"])


def test_outputs_are_a_simulations_and_may_be_left_out():
    (results, pullback), simulation = pmsim.vjp(BASE, outputs=True), pmsim.Simulation(BASE)
    states = {round(step.redshift, 9): simulation.state.copy() for step in simulation}
    for state, redshift in zip(results.states, (2, 0.5, 0.1), strict=True):
        assert np.array_equal(velocities(state), velocities(states[redshift]))
    first, to_start = pmsim.vjp(BASE.replace({"time.redshifts": [2], "output.redshifts": [2]}))
    found = pullback([psi := first.local_displacements(), None, None])
    assert error(found.noise, to_start(psi).noise) < 1e-12
    with pytest.raises(pmsim.InputError, match="each of 3"):
        pullback([psi])
    with pytest.raises(pmsim.InputError, match="no maps"):
        pullback(kappa=np.ones(12))


@pytest.mark.parametrize(
    ("cone", "names"), [("edges", ["kappa", "kappa_sources"]), ("even shells", ["maps"])]
)
def test_the_sky(cone, names, device):
    settings = BASE.replace({"lightcone": CONES[cone], "compute.device": device})
    assert_exact(settings, names, ["omega_m", "w0", "sigma8"])


def test_the_sky_within_the_first_step():
    changes = {"time.steps": 1, "output.redshifts": [0], "lightcone": CONES["edges"]}
    assert_exact(BASE.replace(changes), ["maps", "displacements"], ["omega_m"])


@pytest.mark.parametrize("nside", [1, 3, 8])
def test_each_pixel_collects_what_it_says(nside):
    rings, fine = Rings(nside), 12 * 128**2
    shares = rings.shares(np.transpose(healpy.pix2vec(128, np.arange(fine))))
    collected = np.bincount(shares.pixels.ravel(), shares.weights.ravel()) * 4 * np.pi / fine
    assert collected == pytest.approx(rings.solid_angles(slice(0, 12 * nside**2)), rel=4e-3)
    at_centres = rings.shares(
        np.transpose(healpy.pix2vec(nside, pixels := np.arange(12 * nside**2)))
    )
    assert (at_centres.weights * (at_centres.pixels == pixels[:, None])).sum(1) == pytest.approx(1)


def test_smooth_maps_have_the_spectra_of_counted_ones(folder):
    """Those are counted in finer pixels, which alias less. Their window is that of a square."""
    cone = {"z_max": 0.1, "nside": 16, "shells": 3, "sources": [0.08]}
    settings = config(48, 400, preset="pm", time__steps=3, lightcone=cone)
    output = {"directory": folder, "snapshot": "none", "power": False}
    pmsim.run(settings.replace({"output": output, "lightcone.nside": 64}))
    smooth = wholes(results := pmsim.vjp(settings, outputs=True)[0])
    with h5py.File(folder / "lightcone.hdf5") as file:
        delta = file["counts"][1:] / file["mean_counts"][1:][:, None] - 1
        counted = [*delta, file["kappa"][:], *file["kappa_sources"]]
    ell = np.arange(33)
    square = np.exp(-ell * (ell + 1) * healpy.nside2pixarea(64) / 24)
    ours = [*smooth["maps"][1:], smooth["kappa"], *smooth["kappa_sources"]]
    for first, second in zip(ours, counted, strict=True):
        powers = healpy.anafast(first, lmax=32), healpy.anafast(second, lmax=32)
        ratios = powers[0] / results.window**2 / (powers[1] / square**2)
        assert ratios[3:].reshape(2, -1).mean(axis=1) == pytest.approx(1, abs=0.04)
    assert abs(smooth["maps"][2].mean() - delta[1].mean()) < 1e-3


@pytest.mark.parametrize(
    ("changes", "names"),
    [
        ({"cosmology.f_nl": 3000}, ["f_nl", "sigma8", "n_s", "omega_m"]),
        ({"cosmology": BY_A_S | {"f_nl": -3000}, "initial.inverted": True}, ["A_s", "h"]),
        ({"cosmology.f_nl": 3000, "initial.fixed": True, "compute.device": "gpu"}, ["f_nl"]),
        ({"cosmology.f_nl": 0}, ["f_nl"]),
        ({"cosmology": BY_A_S | {"f_nl": 3000}, "initial": power_table}, ["A_s", "n_s", "f_nl"]),
    ],
    ids=["sigma8", "A_s", "gpu", "none", "table"],
)
def test_f_nl(changes, names, cupy, comm, folder):
    changes = {
        k: comm.on_root(lambda v=v: v(folder)) if callable(v) else v for k, v in changes.items()
    }
    assert_exact(BASE.replace(changes), ["displacements"], names)


@pytest.mark.parametrize(("kind", "order"), [("noise", "c"), ("density", "fortran")])
def test_by_parts(kind, order, device):
    settings = BASE.replace({"initial.field_order": order, "compute.device": device})
    planes = pmsim.local_planes(settings)
    part, found = np.s_[planes] if order == "c" else np.s_[:, :, planes], []
    for field in (FIELD, FIELD[part]):
        state, pullback = pmsim.vjp(settings, **{kind: field})
        density, to_particles = pmsim.grid_vjp(state, 6, local=field is not FIELD)
        found.append(getattr(pullback(**to_particles(density**2)), kind))
    limit = 1e-12 if device == "gpu" else 0  # its atomic additions have no fixed order
    again = pmsim.Simulation(settings, **{kind: FIELD[part]}).run()
    assert error(found[0][part], found[1]) <= limit and planes == state.local_planes
    assert error(displacements(state), displacements(again)) <= limit
    with pytest.raises(pmsim.InputError, match="has the shape"):
        pmsim.Simulation(settings, **{kind: FIELD[:7]})


@pytest.mark.mpi
def test_no_rank_holds_a_whole_field(comm, monkeypatch):
    join = type(comm).concatenate

    def join_only_lists(self, rows):
        assert rows.ndim < 3
        return join(self, rows)

    monkeypatch.setattr(type(comm), "concatenate", join_only_lists)
    state, pullback = pmsim.vjp(BASE, noise=(mine := FIELD[pmsim.local_planes(BASE)]))
    density, to_particles = pmsim.grid_vjp(state, 8, local=True)
    assert density.shape == pullback(**to_particles(density)).noise.shape == mine.shape
