"""The halos on the lightcone."""

import json
from functools import cached_property
from pathlib import Path

from ..findings import Findings
from ..lightcone.cone import Cone
from ..lightcone.halos import KIND, HaloCone
from ..lightcone.records import Records
from ..parallel.sizes import Memory, Sizes
from ..stepping.schedule import Step
from .halos import SHAPING, check_spheres, finder_memory, halo_bytes
from .product import OutputTime, Product

SKY_SHARE = 1.5  # a row's size, over that in a halo file


class LightconeHalos(Product):
    name = "lightcone_halos.hdf5"
    switches = ("lightcone.z_max", "lightcone.halos")
    keys = ("lightcone.z_max", "lightcone.observer", *SHAPING)

    @cached_property
    def halos(self) -> HaloCone:
        return HaloCone(Cone(self.plan))

    def labels(self) -> dict[int, str]:
        return {len(self.plan.steps): ""}

    def check(self, findings: Findings) -> None:
        findings.notes.append(f"lightcone: halos are found after {len(self.halos.spans)} steps")
        check_spheres(self.plan, self.halos.spans, findings)

    def memory(self, sizes: Sizes) -> Memory:
        """The finder, or else one step's images before, during and after their sorting."""
        cone = self.halos.cone
        spans = (
            [cone.background.distance(a) / cone.depth for a in s] for s in self.halos.spans.values()
        )
        replicas = cone.replicas * max(far**3 - near**3 for far, near in spans)
        images = 4 * SKY_SHARE * halo_bytes(self.config.halos) * replicas * sizes.particles
        return finder_memory(self.config.halos, sizes) | Memory(images)

    def disk(self) -> int:
        """With the steps' own records."""
        images = self.halos.cone.replicas * self.config.box.particles**3
        return int(2 * SKY_SHARE * halo_bytes(self.config.halos) * images)

    def require_records(self, steps_done: int, directory: Path) -> None:
        self._records(directory).require(self.halos.spans, steps_done)

    def after_step(self, step: Step, now: OutputTime) -> None:
        if step.number in self.halos.spans:
            found = now.halos
            with now.state.team.timed("lightcone"):
                self.halos.record(step.number, found, self._records(now.directory))

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        self.halos.write(now.state.team.comm, self._records(now.directory), paths[0])

    def _records(self, directory: Path) -> Records:
        made_for = json.dumps({key: self.config.flat[key] for key in self.keys})
        return Records(self.records(directory), KIND, made_for, "[lightcone] and [halos]")
