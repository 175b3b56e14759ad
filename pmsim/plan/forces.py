"""The forces that a configuration asks for."""

from ..config.tables import Box, Stage
from ..errors import InputError
from ..force import Force
from ..force.nufft import OVERSAMPLING, nufft_force
from ..force.pm import REACH, ParticleMesh, sharpening
from ..force.windows import nufft_width, spline_window
from ..parallel.lattice import Lattice

CROWDED = 0.3  # the spacing, in Mpc/h, below which halos hold so many pairs that a tree is faster


def make_force(lattice: Lattice, stage: Stage) -> Force:
    assert stage.mesh, "the configuration must be completed"
    if stage.method == "nufft":
        return nufft_force(lattice, stage.modes or stage.mesh, stage.tolerance, stage.resample)
    mesh = ParticleMesh(
        lattice,
        stage.mesh,
        spline_window(stage.assignment),
        stage.resample,
        stage.interlace,
        stage.deconvolve,
        stage.gradient,
        sharpening(stage.sharpen, stage.mesh),
    )
    if stage.method == "pm":
        return mesh
    from ..force.pairs import PairForce  # these import SciPy, which is slow to load
    from ..force.split import SplitForce, smoothed
    from ..force.tree import TreeForce

    assert stage.softening
    near: Force
    if uses_tree(stage, lattice.spacing):
        near = TreeForce(lattice, stage.mesh, stage.split, stage.softening, stage.opening_angle)
    else:
        near = PairForce(lattice, stage.split * lattice.box_size / stage.mesh, stage.softening)
    return SplitForce(smoothed(mesh, stage.split), near)


def uses_tree(stage: Stage, spacing: float) -> bool:
    return stage.method == "treepm" or (stage.method == "p3m" and spacing < CROWDED)


def mesh_layout(stage: Stage) -> tuple[int, int, bool]:
    """The size of the stage's mesh, its ghost cells, and whether its gradient is spectral."""
    assert stage.mesh, "the configuration must be completed"
    if stage.method == "nufft":
        return OVERSAMPLING * (stage.modes or stage.mesh), nufft_width(stage.tolerance) // 2, True
    ghosts = spline_window(stage.assignment).width // 2 + REACH[stage.gradient]
    return stage.mesh, ghosts, stage.gradient == "spectral"


def check_force(name: str, stage: Stage, box: Box, precision: str) -> list[str]:
    """Refuse a force that cannot work. Returns warnings about one that will be inaccurate."""
    assert stage.mesh, "the configuration must be completed"
    table, sources = f"[force.{name}]", stage.resample * box.particles
    if stage.method == "p3m":
        return []
    if stage.method == "treepm":
        _check_tree(table, stage, box.size / stage.mesh)
        return []
    is_nufft, warnings = stage.method == "nufft", []
    size = (stage.modes or stage.mesh) if is_nufft else stage.mesh
    if (is_nufft or stage.deconvolve or stage.gradient == "spectral") and sources < size:
        remedy = "modes" if is_nufft else 'mesh, or use deconvolve = false and gradient = "fd4"'
        warnings.append(
            f"{table} amplifies the harmonics of the particle lattice, because resample × "
            f"particles = {sources} is below {size}. Raise resample to "
            f"{-(-size // box.particles)}, or lower {remedy}."
        )
    if not is_nufft and stage.resample > 1 and sources % size:
        warnings.append(
            f"{table} makes beats between the sheet and the mesh, because resample × particles = "
            f"{sources} is no multiple of mesh = {size}. Change resample or mesh so that it is."
        )
    if is_nufft and precision == "single" and stage.tolerance < 1e-6:
        warnings.append(f'{table} tolerance is beyond single precision. Set precision = "double".')
    return warnings


def _check_tree(table: str, stage: Stage, cell: float) -> None:
    from ..force.tree import RANGE, SPLINE_PER_PLUMMER

    assert stage.mesh and stage.softening
    if RANGE * stage.split > stage.mesh:
        raise InputError(
            f"{table}: the tree would reach across the box. Lower split or raise mesh."
        )
    if stage.softening > (largest := RANGE * stage.split * cell / SPLINE_PER_PLUMMER):
        raise InputError(
            f"{table}: softening exceeds the tree's range. Keep it below {largest:.3g}."
        )
