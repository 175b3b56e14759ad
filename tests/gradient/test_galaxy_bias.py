"""The linear field as arrays, and grids of particles that are weighted by it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmsim
import pmsim.jax

from ..support.helpers import config, displacements, error, sites

pytestmark = pytest.mark.any_ranks
BASE = config(10, 80, time__steps=2, initial__seed=4)
WEIGHTS, DIRECTION = np.random.default_rng(1).normal(size=(2, 10, 10, 10))
COTANGENT = np.random.default_rng(2).normal(size=(6, 6, 6))


@pytest.mark.parametrize(
    "changes",
    [
        {"initial": {"fixed": True, "inverted": True}, "cosmology.f_nl": 300},
        {"initial.generator": "ngenic"},
        {"initial.field_order": "fortran", "preset": "nbody", "time.z_end": 9},
    ],
    ids=str,
)
def test_the_seeds_noise_repeats_its_run(changes):
    settings = BASE.replace(changes)
    noise = pmsim.white_noise(settings)
    again = pmsim.Simulation(settings, noise=noise).run()
    assert error(displacements(again), displacements(pmsim.Simulation(settings).run())) < 1e-10
    assert noise.std() == pytest.approx(0.9**1.5, rel=0.07)
    assert (
        error(pmsim.linear_density(settings, noise=noise), pmsim.linear_density(settings)) < 1e-12
    )


def test_the_linear_density_is_the_noise_times_the_root_of_the_spectrum():
    simulation = pmsim.Simulation(BASE)
    n = np.fft.fftfreq(10, 1 / 10)
    k = 2 * np.pi / 80 * np.sqrt(n[:, None, None] ** 2 + n[:, None] ** 2 + n**2)
    power = simulation.linear_power(np.maximum(k, 1e-3), redshift=0)
    expected = np.fft.ifftn(np.fft.fftn(pmsim.white_noise(BASE)) * np.sqrt(power / 8**3)).real
    assert error(pmsim.linear_density(BASE), expected) < 1e-12
    planes = pmsim.local_planes(BASE)
    assert error(pmsim.linear_density(BASE, local=True), expected[planes]) < 1e-12
    assert np.array_equal(pmsim.white_noise(BASE, local=True), pmsim.white_noise(BASE)[planes])


def test_a_weighted_grid_is_a_histogram(device):
    state = pmsim.Simulation(BASE.replace({"compute.device": device})).run()
    positions = (state.gather(state.local_positions()).reshape(-1, 3) + 80 / 12) % 80
    counts, _ = np.histogramdd(positions, 6, [(0, 80)] * 3, weights=WEIGHTS.ravel())
    for weights in (WEIGHTS, WEIGHTS[state.local_planes]):
        found = pmsim.grid(state, 6, assignment="ngp", weights=weights)
        assert found.density == pytest.approx(counts * 6**3 / 10**3, abs=1e-10)
    for wrong in (WEIGHTS[:, :5], np.full_like(WEIGHTS, np.nan)):
        with pytest.raises(pmsim.InputError, match="weights"):
            pmsim.grid(state, 6, weights=wrong)


@pytest.mark.parametrize("axis", ["y", None])
def test_the_gradient_of_a_weighted_grid_against_differences(device, axis):
    state = pmsim.Simulation(BASE.replace({"compute.device": device})).run()
    options = {"assignment": "tsc", "axis": axis}
    moves = np.stack([DIRECTION, WEIGHTS, DIRECTION.T], axis=-1)

    def loss(step, move):
        moved = state.copy(state.local_displacements() + move * moves[state.local_planes])
        weights = WEIGHTS + step * DIRECTION
        return np.sum(pmsim.grid(moved, 6, weights=weights, **options).density * COTANGENT)

    found = pmsim.grid_vjp(state, 6, weights=WEIGHTS, **options)[1](COTANGENT)
    assert np.sum(found["weights"] * DIRECTION) == pytest.approx(loss(1, 0) - loss(0, 0))
    by_moves = np.sum(state.gather(found["displacements"]) * moves)
    assert by_moves == pytest.approx((loss(0, 1e-5) - loss(0, -1e-5)) / 2e-5, rel=1e-5)
    planes = WEIGHTS[state.local_planes]
    part = pmsim.grid_vjp(state, 6, weights=planes, **options)[1](COTANGENT)["weights"]
    assert np.array_equal(part, found["weights"][state.local_planes])


def test_a_model_of_bias_under_jax_against_differences():
    jax.config.update("jax_enable_x64", True)
    try:
        settings = BASE.replace({"cosmology.f_nl": 100})
        simulate = pmsim.jax.simulate(settings)
        linear = pmsim.jax.linear_density(settings)
        grid = pmsim.jax.grid(settings, 6, assignment="tsc")
        assert error(linear(pmsim.white_noise(settings)), pmsim.linear_density(settings)) < 1e-12

        def loss(x):
            noise = WEIGHTS + x[0] * DIRECTION
            cosmology = {"sigma8": 0.8 + x[1], "omega_m": 0.3 + x[2], "f_nl": 100 + 1e3 * x[3]}
            delta = linear(noise, cosmology)
            fields = jnp.stack([1 + (1 + x[4]) * delta, delta**2])
            return jnp.sum(grid(simulate(noise, cosmology).displacements[0], fields) * COTANGENT)

        differences = [(loss(1e-5 * step) - loss(-1e-5 * step)) / 2e-5 for step in np.eye(5)]
        found = jax.jit(jax.grad(loss))(np.zeros(5))
        assert np.asarray(found) == pytest.approx(np.array(differences), rel=1e-4)
    finally:
        jax.config.update("jax_enable_x64", False)


def test_points_in_redshift_space_need_no_velocities():
    positions = sites(10, 80).reshape(-1, 3) + 3 * WEIGHTS.reshape(-1, 1)
    speeds = 300 * np.stack([DIRECTION.ravel()] * 3, axis=1)
    moving = pmsim.Catalogue(positions, 80, velocities=speeds, redshift=0, precision="double")
    moved = pmsim.Catalogue(positions + speeds * [0, 1, 0] / 100, 80, precision="double")
    expected, found = (pmsim.multipoles(points, axis="y") for points in (moving, moved))
    assert np.array(found[:4]) == pytest.approx(np.array(expected[:4]), rel=1e-8)
