"""The Cauchy invariants at z = 18, which vanish for the exact flow."""

import numpy as np
from common import PLAIN, Experiment, first_plane, save_slices, save_table

import pmsim

experiment = Experiment(__doc__, particles=128)
REDSHIFT = 18


def step_with_lpt_kick() -> pmsim.State:
    """PowerFrog's first step, kicked by A = Dψ₁ + (7/3)D²ψ₂: the field at x = q + Dψ₁."""
    first, second = (experiment.lpt(order, 0).local_displacements() for order in (1, 2))
    zeldovich = experiment.lpt(1, REDSHIFT)
    p, half = -5 / 7, zeldovich.growth_factor / 2
    pi = p * first + (1 - p) * (first + 7 / 3 * half * (second - first))
    speed_per_pi = np.linalg.norm(zeldovich.local_velocities()) / np.linalg.norm(first)
    return zeldovich.copy(half * (first + pi), speed_per_pi * pi)


states = {
    "2LPT": lambda: experiment.lpt(2, REDSHIFT),
    "5LPT": lambda: experiment.lpt(5, REDSHIFT),
    "PowerFrog, LPT kick": step_with_lpt_kick,
    "PowerFrog, suppressed": lambda: experiment.step(REDSHIFT),
    "PowerFrog, plain": lambda: experiment.step(
        REDSHIFT, PLAIN | {"force.early.mesh": experiment.side}
    ),
}
table, panels = [], {}
for name, make in states.items():
    state = make()
    invariants = pmsim.cauchy_invariants(state)
    panels[name] = first_plane(state, invariants)[..., 0]
    table.append([name, np.sqrt(state.gather((invariants**2).mean(axis=(1, 2, 3))).mean())])

if state.rank == 0:
    save_table(experiment.results / "cauchy.md", ["state", "rms of the invariants"], table)
    save_slices(experiment.results / "cauchy.png", experiment.size, {"Cx": panels})
