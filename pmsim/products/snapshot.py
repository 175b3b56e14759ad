"""The particles, and the parameters that start another code from them."""

from pathlib import Path

import numpy as np

from ..config.schema import Config
from ..diagnostics import Diagnostics
from ..errors import InputError
from ..mesh.sizes import Memory, Sizes
from ..plan.plan import Plan
from ..snapshots.format import Format
from ..snapshots.writer import FORMATS, write_snapshot
from .product import VELOCITIES, OutputTime, Product


class SnapshotFile(Product):
    name = "snapshot_{}.hdf5"
    switches = ("output.snapshot",)

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.keys = ("output.snapshot", "output.files", "output.precision", VELOCITIES)
        if self.config.output.snapshot == "gadget":
            self.keys += ("output.particle_types",)

    def names(self, label: str) -> list[str]:
        files = self.config.output.files
        if files == 1:
            return [self.name.format(label)]
        return [self.name.format(f"{label}.{n}") for n in range(files)]

    def check(self, diagnostics: Diagnostics) -> None:
        output = self.config.output
        count = self.config.box.particles**3
        if output.files > count:
            raise InputError("output.files exceeds the number of particles. Lower it.")
        needed = -(-count // (2**31 - 1))
        if output.snapshot == "gadget" and output.files < needed:
            diagnostics.warnings.append(
                "Gadget-4 cannot read a file of 2³¹ particles or more. For it, raise output.files "
                f"to at least {needed}"
            )

    def memory(self, sizes: Sizes) -> Memory:
        return self.memory_of_velocities(sizes, Memory(), components=3)

    def disk(self) -> int:
        datasets = _format(self.config, 1.0).datasets(1).values()
        row = sum(int(np.prod(shape)) * np.dtype(dtype).itemsize for shape, dtype, _ in datasets)
        return row * self.config.box.particles**3

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        write_snapshot(now.state, _format(self.config, now.state.a), paths)


class StartingParameters(Product):
    name = "gadget4_{}.txt"
    switches = ("output.snapshot",)
    source = SnapshotFile

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.name = "swift_{}.yml" if self.config.output.snapshot == "swift" else self.name

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        snapshot = f"snapshot_{self.labels()[now.steps_done]}"
        text = _format(self.config, now.state.a).snippet(snapshot)
        now.on_root(lambda: paths[0].write_text(text))


def _format(config: Config, a: float) -> Format:
    output = config.output
    is_double = (output.precision or config.compute.precision) == "double"
    return FORMATS[output.snapshot](
        side=config.box.particles,
        box_size=config.box.size,
        a=a,
        background=config.cosmology.background,
        h=config.cosmology.h,
        omega_b=config.cosmology.omega_b,
        real=np.float64 if is_double else np.float32,
        files=output.files,
        types=output.particle_types if output.snapshot == "gadget" else 6,
    )
