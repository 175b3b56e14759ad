import numpy as np
import pytest
from scipy.special import eval_legendre

import pmsim

from ..support.helpers import config, velocities
from ..support.reference import assignment_matrices

pytestmark = pytest.mark.any_ranks
SIZE, FLOW = 40, 50 * np.sqrt(0.3 * 8 + 0.7)  # aH at z = 1


def at_redshift_one(device="cpu"):
    state = pmsim.Simulation(
        config(12, SIZE, time={"steps": 3, "z_end": 1}, compute__device=device)
    ).run()
    return (
        state,
        state.gather(state.local_positions()).reshape(-1, 3),
        velocities(state).reshape(-1, 3),
    )


def multipoles_of(power, axis, k_bins):
    """`power` takes whole wave numbers (modes, 3)."""
    n = np.mgrid[(slice(-k_bins - 1, k_bins + 2),) * 3].reshape(3, -1).T
    radius = np.linalg.norm(n, axis=1)
    n, radius = n[radius > 0], radius[radius > 0]
    weighted = [
        (2 * ell + 1) * power(n) * eval_legendre(ell, n[:, axis] / radius) for ell in (0, 2, 4)
    ]
    return np.array([[w[radius // 1 == b].mean() for b in range(1, k_bins + 1)] for w in weighted])


@pytest.mark.parametrize("axis", ["x", 1, "z"])
def test_multipoles_against_a_direct_sum(device, axis):
    state, x, v = at_redshift_one(device)
    along = axis if axis == 1 else "xyz".index(axis)
    s, weights = x + v * np.eye(3)[along] / FLOW, np.random.default_rng(0).random(len(x))
    options = {
        "velocities": v,
        "redshift": 1,
        "cosmology": {},
        "precision": "double",
        "device": device,
    }
    for matter, w in (
        (state, weights * 0 + 1),
        (pmsim.Catalogue(x, SIZE, weights=weights, **options), weights),
    ):
        expected = multipoles_of(
            lambda n, w=w: SIZE**3 * abs(np.exp(-2j * np.pi / SIZE * n @ s.T) @ w / w.sum()) ** 2,
            along,
            4,
        )
        found = pmsim.multipoles(matter, axis=axis, mesh=48)
        assert np.array(found[1:4])[:, :4] == pytest.approx(expected, abs=1e-4 * expected.max())
        assert found.shot_noise == pytest.approx(SIZE**3 * (w**2).sum() / w.sum() ** 2)


@pytest.mark.parametrize(("z", "size", "f"), [(30, 1000, 1.0), (1, 20000, 0.869)])
def test_kaiser(z, size, f):
    simulation = pmsim.Simulation(
        config(24, size, initial__fixed=True, time={"steps": 2, "z_end": z})
    )
    found = pmsim.multipoles(simulation.run())

    def kaiser(n):
        radius = np.linalg.norm(n, axis=1)
        return (
            simulation.linear_power(2 * np.pi / size * radius)
            * (1 + f * (n[:, 2] / radius) ** 2) ** 2
        )

    expected = multipoles_of(kaiser, 2, 4)
    assert abs((np.array(found[1:4])[:, :4] - expected) / expected[0]).max() < 0.01


@pytest.mark.system
def test_multipoles_against_pylians():
    import MAS_library
    import Pk_library
    import redshift_space_library

    state, x, v = at_redshift_one()
    # Pylians does not interlace, so it needs a fine mesh to be free of aliases.
    x, density = x.astype(np.float32), np.zeros((128,) * 3, np.float32)
    redshift_space_library.pos_redshift_space(x, v.astype(np.float32), SIZE, 2 * FLOW, 1.0, 1)
    MAS_library.MA(x, density, SIZE, "PCS")
    theirs = Pk_library.Pk(density / density.mean() - 1, SIZE, 1, "PCS", 1, verbose=False).Pk[:16].T
    ours = np.array(pmsim.multipoles(state, axis="y", mesh=128)[1:4])[:, :16]
    assert abs((ours - theirs) / theirs[0]).max() < 2e-4


@pytest.mark.thorough
def test_the_bias_of_a_weighted_lattice():
    """Weights of 1 + 2δ at unmoved sites have a bias of 2."""
    simulation = pmsim.Simulation(config(16, 8000, time__steps=1))
    state = simulation.run()
    delta = 1 - state.gather(pmsim.jacobian(state)).ravel()
    q = np.mgrid[:16, :16, :16].reshape(3, -1).T * 500.0
    found = pmsim.bias(pmsim.Catalogue(q, 8000, weights=1 + 2 * delta), state, mesh=32, k_max=0.003)
    assert found.large_scale == pytest.approx(2, rel=0.01) and found.bias[:3] == pytest.approx(
        2, rel=0.01
    )


@pytest.mark.parametrize("size", [2, 7, 30])
def test_grids(device, size):
    state, x, v = at_redshift_one(device)
    windows = assignment_matrices(x * size / SIZE, size, "cic")
    mass = np.einsum("pi,pj,pk->ijk", *windows, optimize=True)
    momentum = np.einsum("pi,pj,pk,pa->ijka", *windows, v, optimize=True)
    found = pmsim.grid(state, size)
    assert found.density == pytest.approx(mass * size**3 / len(x))
    assert found.velocity * mass[..., None] == pytest.approx(momentum, abs=1e-8)


def test_a_catalogue_may_be_whole_or_in_parts(comm):
    points = np.random.default_rng(0).uniform(-SIZE, 2 * SIZE, (500, 3))
    part = points[: 0 if comm.rank else None]
    whole, parts = pmsim.Catalogue(points, SIZE), pmsim.Catalogue(part, SIZE, distributed=True)
    assert pmsim.power_spectrum(parts).power == pytest.approx(
        pmsim.power_spectrum(whole).power, rel=1e-4
    )
    quadrupole = pmsim.multipoles(parts).P2
    assert quadrupole == pytest.approx(pmsim.multipoles(whole).P2, abs=0.1)
    with pytest.raises(pmsim.InputError, match="cosmology"):
        pmsim.multipoles(pmsim.Catalogue(points, SIZE, velocities=points, redshift=1))
    if comm.size > 1:
        with pytest.raises(pmsim.InputError, match="distributed=True"):
            pmsim.Catalogue(part, SIZE)
