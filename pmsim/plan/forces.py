"""The forces that a configuration asks for."""

from ..config.tables import SHORT_RANGE_METHODS, Box, Stage
from ..errors import InputError
from ..force import Force, pairs, tree
from ..force.nufft import OVERSAMPLING, nufft_force
from ..force.pairs import PairForce
from ..force.pm import REACH, ParticleMesh, sharpening
from ..force.split import SplitForce, smoothed
from ..force.tree import TreeForce
from ..force.windows import nufft_width, spline_window
from ..parallel.exchange import ghosts_for
from ..parallel.lattice import Lattice
from ..parallel.sizes import Memory, Sizes

FD4_LOSS = 0.03  # of the force, in (kΔ)⁴. It matters for P³M, whose split is so narrow
CROWDED = 0.1  # the spacing, in Mpc/h, below which halos hold so many pairs that a tree is faster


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
    assert stage.softening
    if uses_tree(stage, lattice.spacing):
        walk = TreeForce(lattice, stage.mesh, stage.split, stage.softening, stage.opening_angle)
        return SplitForce(smoothed(mesh, stage.split), walk)
    near = PairForce(lattice, stage.split * lattice.box_size / stage.mesh, stage.softening)
    return SplitForce(smoothed(mesh, stage.split, FD4_LOSS * (stage.gradient == "fd4")), near)


def forces_of_a_step(lattice: Lattice, stage: Stage) -> tuple[Force, list[Force]]:
    """The force that kicks half-way through a step, and those that kick during each half."""
    force = make_force(lattice, stage)
    if isinstance(force, SplitForce) and stage.substeps > 1:
        return force.long_range, [force.short_range] * (stage.substeps // 2)
    return force, []


def uses_tree(stage: Stage, spacing: float) -> bool:
    return stage.method == "treepm" or (stage.method == "p3m" and spacing < CROWDED)


def force_memory(stage: Stage, sizes: Sizes) -> Memory:
    assert stage.mesh, "the configuration must be completed"
    size, spectral = stage.mesh, stage.gradient == "spectral"
    ghosts = ghosts_for(spline_window(stage.assignment), REACH[stage.gradient])
    if stage.method == "nufft":
        size, spectral = OVERSAMPLING * (stage.modes or size), True
        ghosts = nufft_width(stage.tolerance) // 2
    need = sizes.on_device(ParticleMesh.memory(sizes, size, ghosts, spectral, stage.resample))
    if uses_tree(stage, sizes.box_size / sizes.side):
        return need + Memory(TreeForce.memory(sizes, size, stage.split))
    if stage.method == "p3m":
        return need + sizes.on_device(PairForce.memory(sizes, stage.split * sizes.box_size / size))
    return need


def describe_force(name: str, stage: Stage, box: Box) -> str:
    """One line, for `pmsim check` and the log."""
    if stage.method == "nufft":
        return f"force.{name}: nufft, {stage.modes}^3 modes, resample {stage.resample}"
    words = [
        f"force.{name}: {stage.method}",
        f"mesh {stage.mesh}^3",
        stage.assignment,
        stage.gradient,
    ]
    words += [f"{key} {n}" for key in ("resample", "interlace") if (n := getattr(stage, key)) > 1]
    words += [f"sharpen {stage.sharpen:.3g}"] * bool(stage.sharpen)
    if stage.method in SHORT_RANGE_METHODS:
        words += [f"{stage.substeps} substeps"] * (stage.substeps > 1)
        words.append(f"softening {stage.softening:.3g} Mpc/h")
        tree = "by a tree on the CPU" + f", as particles are under {CROWDED} Mpc/h apart" * (
            stage.method == "p3m"
        )
        words.append(f"pairs summed {tree if uses_tree(stage, box.spacing) else 'directly'}")
    return ", ".join(words)


def softening_for(stage: Stage, box: Box, longest: float) -> float:
    """P³M's default, Plummer-equivalent in Mpc/h, for steps that span at most `longest` in a.

    A force sharper than the steps can follow throws particles out of halos. Close pairs set the
    limit on a coarse lattice, and the cores of clusters do on one finer than 2 Mpc/h.
    """
    assert stage.mesh
    length = max(box.spacing, (4 * box.spacing) ** (1 / 3))
    reach = pairs.RANGE * stage.split * box.size / stage.mesh
    core = min(1.25 * length * (longest / stage.substeps) ** 0.5, 0.7 * reach)
    return float(f"{core / pairs.CORE_PER_PLUMMER:.3g}")


def check_force(name: str, stage: Stage, box: Box, precision: str) -> list[str]:
    """Refuse a force that cannot work. Returns warnings about one that will be inaccurate."""
    assert stage.mesh, "the configuration must be completed"
    table, sources = f"[force.{name}]", stage.resample * box.particles
    is_nufft, warnings = stage.method == "nufft", []
    if stage.substeps > 1 and stage.method not in SHORT_RANGE_METHODS:
        raise InputError(f'{table}: substeps are for method "p3m" or "treepm". Remove that key.')
    if stage.sharpen and stage.method != "pm":
        raise InputError(f'{table}: sharpen is for method = "pm". Remove that key.')
    if stage.mesh < box.particles and not (is_nufft and stage.modes != stage.mesh):
        warnings.append(
            f"{table} has mesh = {stage.mesh}, which is coarser than the {box.particles} particles "
            "per side. Remove that key to get the default, of twice as many cells as particles."
        )
    if stage.method in SHORT_RANGE_METHODS:
        _check_short_range(table, stage, box)
        return warnings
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


def _check_short_range(table: str, stage: Stage, box: Box) -> None:
    assert stage.mesh and stage.softening
    if uses_tree(stage, box.spacing):
        reach, per_plummer, cells = tree.RANGE * stage.split, tree.SPLINE_PER_PLUMMER, 1
    else:
        reach, per_plummer, cells = pairs.RANGE * stage.split, pairs.CORE_PER_PLUMMER, 3
    if cells * reach > stage.mesh:
        raise InputError(
            f"{table}: the short-range force would reach across the box. Lower split or raise mesh."
        )
    if stage.softening > (largest := reach * box.size / stage.mesh / per_plummer):
        raise InputError(
            f"{table}: softening exceeds the short-range force's range. Keep it below "
            f"{largest:.3g}, or raise split."
        )
