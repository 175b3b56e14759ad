"""The particles, and the parameters that start another code from them."""

from pathlib import Path

import numpy as np

from ..config.schema import Config
from ..io.formats import FORMATS, Format
from ..io.snapshot_writer import write_snapshot
from .product import Moment, Product


class SnapshotFile(Product):
    def is_wanted(self) -> bool:
        return self.output.snapshot != "none"

    def names(self, number: int) -> list[str]:
        parts = [""] if self.output.files == 1 else [f".{n}" for n in range(self.output.files)]
        return [f"snapshot_{number:03d}{part}.hdf5" for part in parts]

    def disk(self) -> int:
        datasets = _format(self.config, 1.0).datasets(1).values()
        row = sum(int(np.prod(shape)) * np.dtype(dtype).itemsize for shape, dtype, _ in datasets)
        return row * self.config.box.particles**3

    def write(self, moment: Moment, paths: list[Path]) -> None:
        write_snapshot(moment.state, _format(self.config, moment.state.a), paths)


class StartingParameters(Product):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.name = "swift_{}.yml" if self.output.snapshot == "swift" else "gadget4_{}.txt"

    def is_wanted(self) -> bool:
        return self.output.snapshot != "none"

    def write(self, moment: Moment, paths: list[Path]) -> None:
        text = _format(self.config, moment.state.a).snippet(f"snapshot_{moment.number:03d}")
        moment.on_root(lambda: paths[0].write_text(text))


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
