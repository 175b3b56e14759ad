"""pmsim.jax under each of JAX's transformations."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmsim
import pmsim.jax
from pmsim.gradient import adjoint, pure

from ..support.helpers import error, launch
from .test_outputs import BASE, CONES, wholes
from .test_runs import DIRECTION, FIELD, slope

pytestmark = pytest.mark.any_ranks
SKY = BASE.replace({"lightcone": CONES["edges"]})
COSMOLOGY = {"sigma8": 0.9, "omega_m": 0.33, "f_nl": 500.0}


@pytest.fixture(autouse=True)
def double():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def loss_of(settings):
    simulate, grid = pmsim.jax.simulate(settings), pmsim.jax.grid(settings, 6, assignment="tsc")

    def loss(noise, cosmology=None):
        result = simulate(noise, cosmology)
        shifts = result.velocities[..., 2] / result.hubble_flow[:, None, None, None]
        density = grid(result.displacements.at[..., 2].add(shifts))
        sky = (
            0 if result.maps is None else jnp.sum(result.maps**2) + 1e3 * result.kappa_sources[0, 3]
        )
        return jnp.sum(density**3) + sky

    return loss


def test_the_values_are_those_of_vjp():
    found = jax.jit(pmsim.jax.simulate(SKY))(FIELD, COSMOLOGY)
    expected = wholes(
        pmsim.vjp(SKY.replace({"cosmology": COSMOLOGY}), noise=FIELD, outputs=True)[0]
    )
    assert found.displacements.shape == (3, 8, 8, 8, 3) and found.maps.shape == (2, 12)
    assert all(np.array_equal(getattr(found, name), expected[name]) for name in found._fields)
    state = pmsim.Simulation(BASE, noise=FIELD).run()
    density = pmsim.jax.grid(BASE, 5)(state.gather(state.local_displacements()))
    assert np.array_equal(density, pmsim.grid(state, 5).density)


def test_gradients_under_jit(device):
    loss = loss_of(SKY.replace({"compute.device": device}))
    d_noise, d_cosmology = jax.device_get(jax.jit(jax.grad(loss, (0, 1)))(FIELD, COSMOLOGY))
    expected = slope(lambda h: loss(FIELD + h * DIRECTION, COSMOLOGY), 1e-6)
    assert np.sum(d_noise * DIRECTION) == pytest.approx(float(expected), rel=1e-6)
    for name, value in COSMOLOGY.items():
        expected = slope(
            lambda h, n=name, v=value: loss(FIELD, COSMOLOGY | {n: v + h}), 1e-6 * value
        )
        assert d_cosmology[name] == pytest.approx(float(expected), rel=1e-4)


def test_vmap_scan_and_calls_out_of_order():
    loss, noises, sigmas = loss_of(BASE), np.array([FIELD, DIRECTION]), np.array([0.7, 0.9])
    both = jax.grad(lambda noise, sigma8: loss(noise, {"sigma8": sigma8}), (0, 1))
    expected = [np.array(part) for part in zip(*map(both, noises, sigmas), strict=True)]

    def scanned(noises, sigmas):
        def add(total, row):
            return total + loss(row[0], {"sigma8": row[1]}), None

        return jax.lax.scan(add, 0.0, (noises, sigmas))[0]

    def mapped(noises, sigmas):
        return jax.vmap(loss)(noises, {"sigma8": sigmas}).sum()

    for function in (jax.vmap(both), jax.grad(scanned, (0, 1)), jax.grad(mapped, (0, 1))):
        found = jax.device_get(jax.jit(function)(noises, sigmas))
        assert error(found[0], expected[0]) < 1e-12 and found[1] == pytest.approx(expected[1])
    (_, first), (_, second) = (jax.vjp(loss, noise, {"sigma8": 0.7}) for noise in noises)
    assert (
        error(first(1.0)[0], expected[0][0]) < 1e-12 and error(second(1.0)[0], expected[0][0]) > 0.1
    )


@pytest.mark.system
@pytest.mark.parametrize("has_64_bits", [False, True])
def test_single_precision(has_64_bits):
    expected = jax.grad(loss_of(SKY), (0, 1))(FIELD, COSMOLOGY)
    expected = np.array(expected[0]), {name: float(d) for name, d in expected[1].items()}
    jax.config.update("jax_enable_x64", has_64_bits)
    loss = loss_of(SKY.replace({"compute.precision": "single"}))
    d_noise, d_cosmology = jax.device_get(jax.jit(jax.grad(loss, (0, 1)))(FIELD, COSMOLOGY))
    assert d_noise.dtype == ("f8" if has_64_bits else "f4") and error(d_noise, expected[0]) < 1e-3
    assert d_cosmology == pytest.approx(expected[1], rel=2e-3)


def test_nothing_is_planned_twice_or_kept(monkeypatch):
    plans, make = [], pure.make_plan
    monkeypatch.setattr(pure, "make_plan", lambda *given: plans.append(1) or make(*given))
    simulate = pmsim.jax.simulate(BASE)
    for n in range(5):
        jax.vjp(lambda noise: simulate(noise, {"sigma8": 0.7}).velocities, FIELD + n * DIRECTION)
        simulate(FIELD)
    gc.collect()
    kept = [item for item in gc.get_objects() if type(item) is adjoint.Recording]
    assert len(plans) == 1 and len(kept) == 1


@pytest.mark.parametrize(
    ("noise", "cosmology", "words"),
    [
        (FIELD[1:], {}, "noise must be real, with the shape"),
        (FIELD, {"sigma_8": 0.8}, "'sigma_8' is no parameter"),
        (FIELD, {"h": [0.6, 0.7]}, "h must be one real number"),
        (FIELD, {"h": "big"}, "h must be"),
        (FIELD, 0.8, "cosmology must be a dict"),
        (FIELD, {"omega_m": -1.0}, "cosmology.omega_m = -1"),
        (FIELD, {"sigma8": 0.8, "A_s": 2e-9}, "both set the amplitude"),
    ],
)
def test_bad_arguments_are_named(noise, cosmology, words):
    with pytest.raises(pmsim.InputError, match=words):
        pmsim.jax.simulate(BASE)(noise, cosmology)


def test_under_jit_bad_values_give_nan_and_a_warning(warned):
    function = jax.jit(jax.value_and_grad(loss_of(BASE)))
    value, d_noise = jax.device_get(function(FIELD, {"omega_m": -1.0}))
    assert np.isnan(value) and np.isnan(d_noise).all() and "cosmology.omega_m = -1" in warned()
    assert np.isfinite(jax.device_get(function(FIELD, {"omega_m": 0.3}))[1]).all()
    with pytest.raises(pmsim.InputError, match=r"cosmology\.omega_m"):
        jax.grad(loss_of(BASE), 1)(FIELD, {"omega_m": -1.0})
    pmsim.jax.simulate(BASE.replace({"box.size": 200}))(FIELD, {"sigma8": 0.05})
    assert "laid out otherwise" in warned()


def test_double_precision_needs_64_bits():
    jax.config.update("jax_enable_x64", False)
    with pytest.raises(pmsim.InputError, match="jax_enable_x64"):
        pmsim.jax.simulate(BASE)


@pytest.mark.mpi
def test_ranks_that_disagree_are_told(comm):
    with pytest.raises(pmsim.RunError, match="different calls"):
        pmsim.jax.simulate(BASE)(FIELD + comm.rank)


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
os.environ.pop("PJRT_NPROC", None)
import jax, numpy as np, pmsim
%s
import pmsim.jax
density = pmsim.jax.grid(pmsim.Config(box={"size": 200, "particles": 32}), 8)
print(jax.jit(lambda psi: density(2 * psi).mean())(np.ones((32, 32, 32, 3), np.float32)))
"""


@pytest.mark.system
def test_one_core_never_hangs(tmp_path):
    first, late = (
        launch(cwd=tmp_path, program=("-c", ON_ONE_CORE % line)) for line in ("", "jax.devices()")
    )
    assert float(first.stdout) == pytest.approx(1) and "PJRT_NPROC=4" in late.stderr
