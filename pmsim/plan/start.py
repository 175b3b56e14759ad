"""The particles at the start of a run."""

from ..backend import Array
from ..initial.linear import gaussian_density, given_density, zeldovich
from ..initial.lpt import lpt_terms
from ..io.snapshot import to_state
from ..parallel.lattice import Lattice
from ..state import State
from .plan import Plan


def first_state(plan: Plan, lattice: Lattice) -> State:
    if plan.snapshot:
        return to_state(plan.snapshot, lattice, plan.config.cosmology)
    if plan.config.initial.method == "lpt":
        return lpt_state(plan, lattice, plan.config.initial.lpt_order, plan.start)
    pi = zeldovich(lattice, linear_density(plan, lattice))
    return State(lattice, plan.config.cosmology, 0.0, lattice.zeros(), pi)


def linear_density(plan: Plan, lattice: Lattice) -> Array:
    initial = plan.config.initial
    if plan.density:
        return given_density(lattice, plan.density)
    noise = plan.noise or initial.seed
    return gaussian_density(
        lattice, plan.spectrum, noise, initial.cutoff, initial.fixed, initial.inverted
    )


def lpt_state(plan: Plan, lattice: Lattice, order: int, a: float) -> State:
    """Ψ = Σ Dⁿψₙ and Π = dΨ/dD."""
    growth, psi, pi = plan.background.growth(a).D, lattice.zeros(), lattice.zeros()
    terms = lpt_terms(lattice, linear_density(plan, lattice), order)
    for n in range(1, order + 1):
        term = next(terms)
        term *= n * growth ** (n - 1)
        pi += term
        term *= growth / n
        psi += term
        del term  # before the next one takes its memory
    return State(lattice, plan.config.cosmology, a, psi, pi)
