"""What every force states about itself, and how it moves the particles through a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from ..backend import Array
from ..errors import RunError
from ..parallel.lattice import Lattice
from ..parallel.sizes import Memory, Sizes
from ..stepping.schedule import Step


@dataclass(frozen=True)
class Force(ABC):
    """One stage's gravity, for side³ particles in `box_size` Mpc/h.

    A subclass's further fields are the keys of [force.early] and [force.late] that it reads. Its
    methods change Ψ and Π, vector fields in Mpc/h, in place.
    """

    side: int
    box_size: float
    rms: float = field(default=0.0, kw_only=True)  # of the linear density on the lattice, today
    name: ClassVar[str]  # the value of the key `method`
    resolves_halos: ClassVar[bool] = False  # whether it is sharp enough for their inner densities

    @classmethod
    def declared_keys(cls) -> list[str]:
        return [key.name for key in fields(cls)[3:]]

    @classmethod
    def defaults(cls, side: int, box_size: float, mesh: int) -> dict[str, Any]:
        """Where they differ from the table's."""
        return {}

    def defaults_for_steps(self, longest: float) -> dict[str, Any]:
        """For keys that are still unset, if a step spans at most `longest` in the scale factor."""
        return {}

    @property
    def keys(self) -> list[str]:
        """Those of the declared keys that have an effect with these values."""
        return self.declared_keys()

    @property
    def spacing(self) -> float:
        return self.box_size / self.side

    @property
    def follows_amplitude(self) -> bool:
        """Whether it depends on `rms`."""
        return False

    @property
    def cost(self) -> float:
        """Of a step, roughly, in plain PM steps. The progress bar goes by it."""
        return 1.0

    def describe(self) -> list[str]:
        """Its settings, for the log."""
        return [f"{key} {getattr(self, key)}" for key in self.keys]

    def check(self, table: str, precision: str) -> list[str]:
        """Refuse settings that cannot work. Returns warnings about inaccurate ones."""
        return []

    @abstractmethod
    def memory(self, sizes: Sizes) -> Memory:
        """What one rank needs beside the state."""

    @abstractmethod
    def kick(self, lattice: Lattice, psi: Array, pi: Array, step: Step) -> None:
        """Π += step.kick·A(Ψ), half-way through the step."""

    def advance(
        self, lattice: Lattice, psi: Array, pi: Array, step: Step, midway: Callable[[], None]
    ) -> list[str]:
        """Drift, damp Π by p, call `midway`, kick and drift. Returns remarks for the log."""
        coast(lattice, psi, pi, step, step.half, step.p)
        midway()
        self.kick(lattice, psi, pi, step)
        coast(lattice, psi, pi, step, step.half)
        return []


def coast(
    lattice: Lattice, psi: Array, pi: Array, step: Step, interval: float, damping: float = 1.0
) -> None:
    """Ψ += interval·Π, after which Π is multiplied by `damping`."""
    team = lattice.team
    with team.timed("drift"):
        finite = team.backend.drift(psi, pi, interval, damping)
    with team.timed("exchange"):
        if team.comm.any(not finite):
            raise RunError(
                f"a particle's position became NaN or infinite in step {step.number}. Check "
                'the amplitude of the initial field, or set compute.precision = "double".'
            )
