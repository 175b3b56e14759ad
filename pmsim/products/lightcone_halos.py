"""The halos on the lightcone."""

import json
import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from ..config.tables import HaloFinder
from ..diagnostics import Diagnostics
from ..files.records import Records
from ..halos.finder import share_of_halos
from ..lightcone.halo_file import HaloConeFile
from ..lightcone.halos import KIND, HaloCone
from ..mesh.sizes import Memory, Sizes
from ..stepping.schedule import Step
from .halos import COUNTING, SHAPING, check_spheres, correction_in, finder_memory, halo_bytes
from .lightcone import PART, OnTheCone
from .product import VELOCITIES, OutputTime

MAY_GROW_FROM = 0.6  # of a halo's mass: the least that it had half a step before
SKY_SHARE = 1.7  # a row's size, over that in a halo file
OF_THE_WHOLE = ("lightcone.z_max", "lightcone.observer", *SHAPING)


class LightconeHalos(OnTheCone):
    name = "lightcone_halos.hdf5"
    switches = ("lightcone.z_max", "lightcone.halos")
    keys = (*OF_THE_WHOLE, *COUNTING, VELOCITIES, *(f"lightcone.{name}" for name in PART))

    @cached_property
    def halos(self) -> HaloCone:
        return HaloCone(self.cone)

    @cached_property
    def _settings(self) -> HaloFinder:
        """Smaller groups are found too, as they may reach halos.min_members before they cross."""
        least = math.ceil(MAY_GROW_FROM * self.config.halos.min_members)
        changes = {"min_members": least, "member_ids": False, "subsample": 0.0}
        return self.config.halos.model_copy(update=changes)

    def check(self, diagnostics: Diagnostics) -> None:
        self.cone.check(diagnostics)
        steps = self._file(Path()).counted_steps
        diagnostics.notes.append(f"lightcone: halos are found after {len(steps)} steps")
        check_spheres(self.plan, steps, diagnostics)

    def memory(self, sizes: Sizes) -> Memory:
        """The finder's memory, or else one step's images before, during and after their sorting."""
        distance = self.cone.background.distance
        replicas = max(
            self.cone.replicas_between(near=distance(last), far=distance(first))
            for first, last in self.halos.spans.values()
        )
        images = 4 * SKY_SHARE * halo_bytes(self._settings) * replicas * sizes.particles
        finder = finder_memory(self._settings, sizes) | Memory(images)
        return self.memory_of_velocities(sizes, finder, components=3)

    def disk(self) -> int:
        """The bytes of the file and of the steps' own records."""
        images = self.cone.replicas * self.config.box.particles**3
        return int(2 * SKY_SHARE * halo_bytes(self._settings) * images)

    def require_records(self, steps_done: int, directory: Path, begun_at: int) -> None:
        file = self._file(directory)
        file.crossings.require(self.halos.spans, steps_done)
        if begun_at > 1:  # before that, the steps may have counted no abundances
            file.abundances.require(file.counted_steps, steps_done)

    def after_step(self, step: Step, now: OutputTime) -> None:
        file = self._file(now.directory)
        if step.number not in file.counted_steps:
            return
        found = share_of_halos(now.state, self._settings, is_checked=True)
        with now.state.team.timed("lightcone"):
            file.count(step.number, found)
            if step.number in self.halos.spans:
                self.halos.record(step.number, found, file.crossings)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        self._file(now.directory).write(now.state.team.comm, paths[0])

    def _file(self, directory: Path) -> HaloConeFile:
        made_for = json.dumps(
            {key: self.config.flat[key] for key in OF_THE_WHOLE} | self.cone.facts
        )
        crossings = Records(self.records(directory), KIND, made_for, "[lightcone] and [halos]")
        abundances = replace(crossings, folder=directory / ".pmsim-lightcone_abundances")
        return HaloConeFile(self.halos, crossings, abundances, correction_in(self.plan))
