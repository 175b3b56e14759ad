"""The base class of all that a run writes, and the output time that a product is shown."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from ..analysis.density import parts_of_a_spectrum
from ..analysis.measured_power import PowerSpectrum, power_spectrum
from ..diagnostics import Diagnostics
from ..files.results import origin_notes
from ..force.heating import Heating
from ..halos.catalogue import Halos
from ..halos.finder import share_of_halos
from ..halos.sample import Sample, sample_of
from ..mesh.sizes import Memory, Sizes
from ..parallel.team import warn
from ..particles.state import State
from ..plan.plan import Plan
from ..stepping.schedule import Step
from ..trees.listing import with_histories
from ..trees.tracker import TrackFiles

MESH = "force.late.mesh"  # which also serves the spectra and pictures
VELOCITIES = "output.correct_velocities"


@dataclass
class OutputTime:
    """The run between two steps. What several products need is measured once."""

    plan: Plan
    state: State
    steps_done: int
    directory: Path

    @cached_property
    def spectrum(self) -> PowerSpectrum:
        with self.state.team.timed("analysis"):
            return power_spectrum(self.state, mesh=self.plan.config.force.late.mesh)

    @cached_property
    def halos(self) -> Halos:
        """This rank's share of the halos."""
        halos = share_of_halos(self.state, self.plan.config.halos, is_checked=True)
        if self.plan.config.output.trees:
            return with_histories(self.tracks, self.steps_done, halos)
        return halos

    @property
    def tracks(self) -> TrackFiles:
        return TrackFiles(self.plan, self.directory)

    @cached_property
    def sample(self) -> Sample:
        """The halos whose clustering is measured."""
        sample = sample_of(self.halos, self.plan.config.halos, self.state.particle_mass)
        if sample.fault:
            warn(self.state.team.comm, f"{sample.fault}. The tables of their clustering stay empty")
        return sample

    @property
    def notes(self) -> list[str]:
        """The line in a table's header that tells of the run."""
        return origin_notes(self.plan.origin(self.steps_done))

    def on_root(self, work: Callable[[], object]) -> None:
        self.state.team.comm.on_root(work)


class Stacked(NamedTuple):
    """What one file gives to a dataset of suite.hdf5."""

    values: np.ndarray
    padding: float = np.nan  # where another row has more values
    is_axis: bool = False  # then it is the same at all outputs, and is stored once a row


class Product(ABC):
    """Files that appear together, or not at all. Every rank makes each call that gets the state.

    Its `keys` decide what the files hold. If one changes on a restart, the files that exist stay,
    and the user is told. A product that follows the steps keeps what a restart needs in `records`.
    """

    name: str  # of its file, with {} for the output's number
    switches: tuple[str, ...]  # the dotted keys that must all be on for it
    keys: tuple[str, ...] = ()
    source: ClassVar["type[Product] | None"] = None  # an earlier one, whose files this describes
    is_cumulative = False  # whether it tells of all steps, so that a run which goes on rewrites it

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.config = plan.config
        self.mesh = plan.config.force.late.mesh or 0

    def is_wanted(self) -> bool:
        values = (attrgetter(key)(self.config) for key in self.switches)
        return all(value and value != "none" for value in values)

    def labels(self) -> dict[int, str]:
        """The label in the file's name at each time when it is written, by the steps then done."""
        return {steps: f"{number:03d}" for number, steps in enumerate(self.plan.outputs)}

    def names(self, label: str) -> list[str]:
        return [self.name.format(label)]

    def check(self, diagnostics: Diagnostics) -> None:  # noqa: B027
        """Refuse settings that cannot work, and add notes and warnings."""

    def memory(self, sizes: Sizes) -> Memory:
        """What one rank needs beside the state, to write it."""
        return Memory()

    def memory_of_velocities(self, sizes: Sizes, beside: Memory, components: int) -> Memory:
        """The memory to correct the velocities, and then to use so many of their components."""
        if not any(map(self.plan.heated_mesh, self.plan.steps)):
            return beside
        return Heating.memory(sizes, self.mesh) | beside + sizes.on_device(components * sizes.field)

    def memory_in_steps(self, sizes: Sizes) -> Memory:
        """What one rank needs beside the force, to follow the steps."""
        return Memory()

    def disk(self) -> int:
        """The bytes that it writes each time. The default is a table's or a picture's."""
        return 1 << 20 if self.name.endswith(".png") else 100 * self.mesh

    def records(self, directory: Path) -> Path:
        """A folder of its own, which survives restarts and is removed when the run ends."""
        return directory / f".pmsim-{Path(self.name.format('')).stem}"

    def keeps_records(self, has_checkpoints: bool) -> bool:
        """Whether the records outlast the run's end, as it could still be extended."""
        return False

    def require_records(self, steps_done: int, directory: Path, begun_at: int) -> None:  # noqa: B027
        """Refuse a restart for which the records of the steps so far are missing. On rank 0.

        `begun_at` is the version of the parameters with which the run took its first step.
        """

    def before_step(self, step: Step, now: OutputTime) -> None:  # noqa: B027
        """Look at the start of each step, for as long as any of its files are still to come."""

    def after_step(self, step: Step, now: OutputTime) -> None:  # noqa: B027
        """Look at the end of each such step.

        A restart may take it again, which must replace its record.
        """

    @classmethod
    def for_suite(cls, path: Path) -> dict[str, Stacked]:
        """What suite.hdf5 gathers from one of its files, by dataset. Large ones give nothing."""
        return {}

    @classmethod
    def is_gathered(cls) -> bool:
        """Whether suite.hdf5 takes anything from its files."""
        return any("for_suite" in vars(kind) for kind in cls.__mro__ if kind is not Product)

    @abstractmethod
    def write(self, now: OutputTime, paths: list[Path]) -> None:
        """Fill one path for each of `names`."""


def spectrum_memory(sizes: Sizes, mesh: int, spectra: float = 1) -> Memory:
    """The memory for one spectrum, or for the cross power of two."""
    if spectra == 1:
        spectra /= parts_of_a_spectrum(mesh, sizes.real, sizes.ranks, sizes.engine)
    return sizes.on_device(sizes.mesh(mesh, 2) + spectra * sizes.mesh(mesh) + sizes.fft(mesh))
