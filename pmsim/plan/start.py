"""The particles at the start of a run."""

import numpy as np

from ..backend import Array
from ..cosmology.spectrum import Spectrum, primordial
from ..initial import linear
from ..initial.lpt import lpt_terms
from ..initial.ngenic import NGenIcNoise
from ..initial.noise import WhiteNoise
from ..initial.non_gaussian import add_local_term
from ..io.snapshot import to_state
from ..parallel.lattice import Lattice
from ..state import State
from .plan import Plan


def first_state(plan: Plan, lattice: Lattice) -> State:
    if plan.snapshot:
        return to_state(plan.snapshot, lattice, plan.config.cosmology)
    if plan.config.initial.method == "lpt":
        return lpt_state(plan, lattice, plan.config.initial.lpt_order, plan.start)
    pi = linear.zeldovich(lattice, linear_density(plan, lattice))
    return State(lattice, plan.config.cosmology, 0.0, lattice.zeros(), pi)


def linear_density(plan: Plan, lattice: Lattice) -> Array:
    """The spectrum of the linear density at z = 0."""
    if plan.density:
        return linear.given_density(lattice, plan.density)
    cosmology, white = plan.config.cosmology, white_modes(plan, lattice)
    if plan.config.initial.fixed:
        linear.fix_amplitudes(lattice, white)
    amplitudes = amplitudes_of(plan, plan.linear.spectrum)
    delta = linear.scale_radially(lattice, white, amplitudes)
    if cosmology.f_nl:
        curvature = primordial(plan.linear.A_s or 0, cosmology.n_s, cosmology.h)
        add_local_term(lattice, delta, cosmology.f_nl, amplitudes, amplitudes_of(plan, curvature))
    return delta


def white_modes(plan: Plan, lattice: Lattice) -> Array:
    initial, backend = plan.config.initial, lattice.team.backend
    if plan.noise:
        return linear.given_modes(lattice, plan.noise)
    if initial.generator == "ngenic":
        return linear.drawn_modes(lattice, NGenIcNoise(backend, initial.seed, lattice.side))
    return linear.drawn_modes(lattice, WhiteNoise(backend, initial.seed))


def amplitudes_of(plan: Plan, spectrum: Spectrum) -> np.ndarray:
    """What multiplies the white noise, by |n|²."""
    box, initial = plan.config.box, plan.config.initial
    table = linear.amplitudes(spectrum, box.particles, box.size, initial.cutoff)
    return -table if initial.inverted else table


def lpt_state(plan: Plan, lattice: Lattice, order: int, a: float) -> State:
    """Ψ = Σ Dⁿψₙ and Π = dΨ/dD."""
    growth, psi, pi = plan.background.growth(a).D, lattice.zeros(), lattice.zeros()
    terms = lpt_terms(lattice, linear_density(plan, lattice), order, plan.background.early_drag)
    for n in range(1, order + 1):
        term = next(terms)
        term *= n * growth ** (n - 1)
        pi += term
        term *= growth / n
        psi += term
        del term  # before the next one takes its memory
    return State(lattice, plan.config.cosmology, a, psi, pi)
