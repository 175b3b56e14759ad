"""The base class of all forces: its parameters, its memory, its kick and its step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from ..backend import Array
from ..mesh.sizes import Memory, Sizes
from ..parallel.lattice import Lattice
from ..stepping.leapfrog import drift_kick_drift
from ..stepping.schedule import Step


@dataclass(frozen=True)
class Force(ABC):
    """The gravity of one stage of a run, for side³ particles in `box_size` Mpc/h.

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
        """The keys of [force.early] and [force.late] that this kind of force reads."""
        return [key.name for key in fields(cls)[3:]]

    @classmethod
    def defaults(cls, side: int, box_size: float, mesh: int) -> dict[str, Any]:
        """This force's defaults, where they differ from those of the table of parameters."""
        return {}

    def defaults_for_steps(self, longest: float) -> dict[str, Any]:
        """Defaults for keys that are still unset, if a step spans at most `longest` in a."""
        return {}

    @property
    def keys(self) -> list[str]:
        """The declared keys that have an effect with these values."""
        return self.declared_keys()

    @property
    def spacing(self) -> float:
        """The distance d between neighbours on the lattice, in Mpc/h."""
        return self.box_size / self.side

    @property
    def follows_amplitude(self) -> bool:
        """Whether the force depends on `rms`, the amplitude of the linear density."""
        return False

    @property
    def cost(self) -> float:
        """The rough cost of a step, in plain PM steps.

        Progress bars and estimates of time go by it.
        """
        return 1.0

    def describe(self) -> list[str]:
        """The force's settings in words, for the log."""
        return [f"{key} {getattr(self, key)}" for key in self.keys]

    def check(self, table: str, precision: str) -> list[str]:
        """Refuse settings that cannot work. Returns warnings about inaccurate ones."""
        return []

    @abstractmethod
    def memory(self, sizes: Sizes) -> Memory:
        """The memory that one rank needs for this force, beside Ψ and Π."""

    @abstractmethod
    def kick(self, lattice: Lattice, psi: Array, pi: Array, step: Step) -> None:
        """Π += step.kick·A(Ψ), half-way through the step."""

    def advance(
        self, lattice: Lattice, psi: Array, pi: Array, step: Step, midway: Callable[[], None]
    ) -> list[str]:
        """Take one step: drift half, multiply Π by p, call `midway`, kick, and drift again.

        Returns remarks for the log.
        """

        def kick() -> None:
            midway()
            self.kick(lattice, psi, pi, step)

        drift_kick_drift(lattice, psi, pi, step, kick)
        return []
