import numpy as np
import pytest

import pmsim
from pmsim.initial.density_modes import given_density
from pmsim.initial.lpt import lpt_terms

from ..support.helpers import collect, config, displacements, error, make_lattice, rms, velocities

pytestmark = pytest.mark.any_ranks


def test_terms_match_discodj(discodj, device):
    lattice = make_lattice(16, 25.0, device=device)
    delta = given_density(lattice, lambda planes: discodj["delta_lin"][planes])
    errors = [
        error(collect(lattice, term), discodj[f"psi_{n}"])
        for n, term in enumerate(lpt_terms(lattice, delta, 4), start=1)
    ]
    assert len(errors) == 4 and max(errors) < 1e-10


def test_an_lpt_start_sums_the_series(discodj):
    start = {"initial__method": "lpt", "initial__redshift": 18, "initial__lpt_order": 3}
    state = pmsim.Simulation(config(16, 25, **start), density=discodj["delta_lin"]).state
    D, terms = float(discodj["D_end"]), {n: discodj[f"psi_{n}"] for n in (1, 2, 3)}
    assert error(displacements(state), sum(D**n * psi for n, psi in terms.items())) < 1e-6
    hubble = np.sqrt(0.3 * 19**3 + 0.7)
    unit = 100 / 19 * hubble * (0.3 * 19**3 / hubble**2) ** (6 / 11)
    assert error(velocities(state), unit * sum(n * D**n * psi for n, psi in terms.items())) < 1e-6


def smooth_simulation(side):
    """Modes so long that five orders of products still fit the lattice."""
    modes = np.zeros((side,) * 3, complex)
    longest = np.ix_(*[[-1, 0, 1]] * 3)
    modes[longest] = np.random.default_rng(3).standard_normal((3, 3, 3, 2)) @ [1, 1j]
    density = np.fft.ifftn(modes).real
    return pmsim.Simulation(config(side, cosmology__omega_m=1), density=density / density.std())


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_cauchy_invariants_scale_with_the_order(order):
    simulation = pmsim.Simulation(config(14, cosmology__omega_m=1))  # its fine grid is odd
    states = (simulation.lpt(order, redshift) for redshift in (39, 19))
    early, late = (rms(state.gather(pmsim.cauchy_invariants(state))) for state in states)
    if order == 1:
        assert late < 1e-14
    else:
        assert np.log2(late / early) == pytest.approx(order, abs=0.05)


def test_fifth_order_solves_the_equation_of_motion():
    """In Einstein-de Sitter, J·div_x(D²Ψ'' + 1.5·DΨ') = 1.5(J − 1), up to the next order."""
    lattice = make_lattice(14, 100.0)
    density = smooth_simulation(14).plan.start.density
    terms = [collect(lattice, t) for t in lpt_terms(lattice, given_density(lattice, density), 5)]
    k = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(14, 100 / 14)] * 3, indexing="ij"))

    def gradient(psi):
        modes = (
            np.fft.fftn(psi, axes=(0, 1, 2))[..., None] * np.moveaxis(1j * k, 0, -1)[..., None, :]
        )
        return np.fft.ifftn(modes, axes=(0, 1, 2)).real

    def imbalance(D):
        matrix = np.eye(3) + gradient(sum(D**n * t for n, t in enumerate(terms, 1)))
        pull = gradient(sum(n * (n + 0.5) * D**n * t for n, t in enumerate(terms, 1)))
        divergence = np.trace(pull @ np.linalg.inv(matrix), axis1=-2, axis2=-1)
        return rms(np.linalg.det(matrix) * (divergence - 1.5) + 1.5)

    assert np.log2(imbalance(0.05) / imbalance(0.025)) == pytest.approx(6, abs=0.05)
