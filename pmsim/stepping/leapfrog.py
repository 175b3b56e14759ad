"""The drift-kick-drift step. It changes Ψ and Π, vector fields in Mpc/h, in place."""

from collections.abc import Callable

from ..backend import Array
from ..errors import RunError
from ..parallel.lattice import Lattice
from .schedule import Step


def drift_kick_drift(
    lattice: Lattice, psi: Array, pi: Array, step: Step, kick: Callable[[], None]
) -> None:
    """Drift through half the step, multiply Π by p, let `kick` add to it, and drift again."""
    drift(lattice, psi, pi, step, interval=step.half, damping=step.p)
    kick()
    drift(lattice, psi, pi, step, interval=step.half)


def drift(
    lattice: Lattice, psi: Array, pi: Array, step: Step, interval: float, damping: float = 1.0
) -> None:
    """Ψ += interval·Π, after which Π is multiplied by `damping`. Refuses a NaN."""
    team = lattice.team
    with team.timed("drift"):
        finite = team.backend.drift(psi, pi, interval, damping)
    with team.timed("exchange"):
        if team.comm.any(not finite):
            raise RunError(
                f"a particle's position became NaN or infinite in step {step.number}. Check "
                'the amplitude of the initial field, or set compute.precision = "double".'
            )
