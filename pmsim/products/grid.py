"""The density and the velocity on a grid."""

from pathlib import Path

from ..analysis.grids import local_grid
from ..files.array_files import file_header, write_arrays
from ..mesh.sizes import Memory, Sizes
from ..mesh.windows import spline_window
from ..particles.matter import Matter
from .product import VELOCITIES, OutputTime, Product


class GridFile(Product):
    name = "grid_{}.hdf5"
    switches = ("output.grid",)
    keys = ("output.grid", VELOCITIES)

    @property
    def size(self) -> int:
        return self.config.output.grid or 0

    def memory(self, sizes: Sizes) -> Memory:
        grids = sizes.on_device(sizes.mesh(self.size, 1)) + Memory(4.25 * sizes.mesh(self.size))
        return self.memory_of_velocities(sizes, grids, components=3)

    def disk(self) -> int:
        return 4 * self.size**3 * (8 if self.config.compute.precision == "double" else 4)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        write_grid(now.state, self.size, paths[0])


def write_grid(matter: Matter, size: int, path: Path) -> None:
    facts = {"box_size": matter.box_size, "redshift": matter.redshift, "assignment": "cic"}
    header = file_header("grid", **matter.cosmology.known, **matter.origin, **facts)
    with matter.team.timed("analysis"):
        density, velocity = local_grid(matter, size, spline_window("cic"))
    arrays = {"density": (density, "1")}
    if velocity is not None:
        arrays["velocity"] = velocity, "km/s"
    write_arrays(matter.team.comm, path, header, arrays)
