"""The merger trees, their picture, and the subhalos at each output."""

from functools import cached_property
from pathlib import Path

from ..diagnostics import Diagnostics
from ..errors import InputError
from ..mesh.sizes import Memory, Sizes
from ..stepping.schedule import Step
from ..trees.epoch import found_from
from ..trees.forest import NODE
from ..trees.listing import subhalos_at
from ..trees.picture import plot_trees
from ..trees.tracker import KEYS, Tracker, TrackFiles
from ..trees.tracks import ID_BITS, TRACK
from ..trees.tree_file import write_trees
from .halos import HaloFile, finder_memory
from .product import OutputTime, Product

LONGEST_LINK = 0.3  # in spacings: longer links join halos into filaments, and then span the box
MOST_PARTICLES = 2**ID_BITS  # whose IDs fit into those of the tracks
TRACKS = 0.16  # for each particle, at z = 0, times the members from which halos count
TIME_SHARE = 0.5  # the mean number of tracks in a step, over that at z = 0
ROW_BYTES = 115  # of a subhalo in its file, or of a node in that of the trees


class SubhaloFiles(HaloFile):
    """The subhalos appear together with the halos, to whose rows they point."""

    name = "subhalos_{}.hdf5"
    switches = ("output.trees",)
    keys = (*HaloFile.keys, *KEYS)

    def is_wanted(self) -> bool:
        return self.config.output.trees

    def names(self, label: str) -> list[str]:
        return [self.name.format(label), HaloFile.name.format(label)]

    def disk(self) -> int:
        listed = TRACKS / self.config.trees.min_members * self.config.box.particles**3
        return super().disk() + int(ROW_BYTES * listed)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        now.halos.write(paths[1])
        with now.state.team.timed("trees"):
            subhalos = subhalos_at(now.tracks, now.steps_done, now.halos)
        subhalos.write(paths[0])


class _OfTheWholeRun(Product):
    is_cumulative = True

    def labels(self) -> dict[int, str]:
        return {len(self.plan.steps): ""}


class TreeFile(_OfTheWholeRun):
    name = "trees.hdf5"
    switches = ("output.trees",)
    keys = KEYS
    _tracker: Tracker | None = None
    _settled: int | None = None

    def check(self, diagnostics: Diagnostics) -> None:
        plan = self.plan
        if not (plan.steps and plan.forces[plan.steps[-1].stage].resolves_halos):
            raise InputError(
                "output.trees needs a force that can hold a satellite together, which a mesh alone "
                'cannot. Use preset = "nbody", or set output.trees = false.'
            )
        if self.config.halos.linking_length > LONGEST_LINK:
            raise InputError(
                f"with a halos.linking_length above {LONGEST_LINK}, groups are filaments and have "
                "no merger trees. Lower it, or set output.trees = false."
            )
        if self.config.box.particles**3 >= MOST_PARTICLES:
            raise InputError("trees can follow fewer than 2⁴⁰ particles. Lower box.particles.")
        least = TrackFiles(plan, Path()).particle_mass * self.config.trees.min_members
        diagnostics.notes.append(
            f"trees: halos are found after all {len(plan.steps)} steps, and listed from a peak of "
            f"{self.config.trees.min_members} particles, or {least:.2g} Msun/h"
        )

    def memory(self, sizes: Sizes) -> Memory:
        """That of the finder in each step, or else of all nodes, sorted and with their pointers."""
        settings = self.config.halos.model_copy(
            update={"min_members": self._found_from, "overdensities": ()}
        )
        tables = Memory(4 * TRACK.itemsize * TRACKS / self._found_from * sizes.particles)
        nodes = Memory(3 * NODE.itemsize * self._nodes * sizes.particles)
        return finder_memory(settings, sizes) + tables + self.memory_in_steps(sizes) | nodes

    def memory_in_steps(self, sizes: Sizes) -> Memory:
        tracks = Memory(TRACK.itemsize * TRACKS / self._found_from * sizes.particles)
        return tracks + sizes.on_device(sizes.particles)

    def disk(self) -> int:
        """The bytes of the file, and of the steps' own tables."""
        tables = TRACK.itemsize * self._nodes * self.config.trees.min_members / self._found_from
        return int((ROW_BYTES * self._nodes + tables) * self.config.box.particles**3)

    @cached_property
    def _found_from(self) -> int:
        return found_from(self.config)

    @property
    def _nodes(self) -> float:
        """Those of the file, for each particle."""
        return TIME_SHARE * len(self.plan.steps) * TRACKS / self.config.trees.min_members

    def require_records(self, steps_done: int, directory: Path, begun_at: int) -> None:
        TrackFiles(self.plan, directory).require(steps_done)

    def keeps_records(self, has_checkpoints: bool) -> bool:
        return has_checkpoints or self.plan.steps[-1].a < 1

    def before_step(self, step: Step, now: OutputTime) -> None:
        if self._settled is None:
            self._settled = now.state.team.comm.on_root(lambda: self._last_listed(now))
        if step.number > self._settled and not self._tracker:
            self._tracker = Tracker(now.tracks, step.number, now.state)

    def after_step(self, step: Step, now: OutputTime) -> None:
        if self._tracker:
            self._tracker.follow(step.number, now.state)

    def _last_listed(self, now: OutputTime) -> int:
        """The last step whose subhalos are written. Until then, the tracks must stay as they are.

        Other ranks or a GPU may round a step otherwise when they take it again, and some tracks
        would then get other IDs than that file has.
        """
        subhalos = SubhaloFiles(self.plan)
        written = [
            steps
            for steps, label in subhalos.labels().items()
            if (now.directory / subhalos.name.format(label)).exists()
        ]
        last = max(written, default=0)
        return 0 if any(now.tracks.missing(last)) else last

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        now.state.team.release()
        with now.state.team.timed("trees"):
            write_trees(now.tracks, now.state.team.comm, paths[0])


class TreePlot(_OfTheWholeRun):
    name = "trees.png"
    switches = ("output.trees", "output.plots")

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        now.on_root(lambda: plot_trees(paths[0], now.directory / TreeFile.name))
