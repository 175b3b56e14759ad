"""Springs between neighbours on the lattice, which take its cubic pattern out of the force.

On a cubic lattice of point masses with the spacing d, the force of a long wave along the direction
n is too strong by LATTICE_PATTERN·(kd)²·(Σnᵢ⁴ − 3/5). A mesh alone feels only a part of that.
"""

from ..backend import Array
from ..parallel.lattice import Lattice
from ..parallel.slabs import clip

LATTICE_PATTERN = 0.14  # the cubic term of the lattice's dynamical matrix
MEAN_PATTERN = 3 / 5  # Σnᵢ⁴, in the mean over directions


def add_springs(lattice: Lattice, psi: Array, factor: float, out: Array) -> None:
    """Add factor·d²·(∂ᵢ² − (3/5)·∇²)Ψᵢ to each component i of `out`, by second differences.

    That weakens a wave's force by factor·(kd)²·(Σnᵢ⁴ − 3/5), and so leaves means over directions
    as they are. The springs are their own adjoint.
    """
    if not factor:
        return
    for axis in range(3):
        strengths = [factor * (1 - MEAN_PATTERN if n == axis else -MEAN_PATTERN) for n in range(3)]
        _add_second_differences(lattice, psi[axis], strengths, out[axis])


def _add_second_differences(
    lattice: Lattice, values: Array, strengths: list[float], out: Array
) -> None:
    """Add those along x, y and z of a scalar field, each times its strength."""
    team = lattice.team
    xp = team.backend.xp
    with team.timed("exchange"):
        below, above = _planes_beside(lattice, values)
    step = max(team.backend.cached_values // lattice.side**2, 1)

    def add(share: slice) -> None:
        for start in range(share.start, share.stop, step):
            planes = clip(start, step, share.stop)
            own = values[planes]
            first = values[start - 1 : start] if start else below
            last = values[planes.stop : planes.stop + 1] if planes.stop < len(values) else above
            along_x = xp.concatenate([first, own, last])
            total = strengths[0] * (along_x[:-2] + along_x[2:])
            for axis in (1, 2):
                total += strengths[axis] * (xp.roll(own, 1, axis) + xp.roll(own, -1, axis))
            out[planes] += total - 2 * sum(strengths) * own

    with team.timed("drift"):
        team.backend.for_parts(add, len(values))


def _planes_beside(lattice: Lattice, values: Array) -> tuple[Array, Array]:
    """The plane of a field on the lattice just below this rank's slab, and that just above."""
    team = lattice.team
    comm = team.comm
    if comm.size == 1:
        return values[-1:], values[:1]
    below, above = (team.backend.borrow(values[:1].shape, values.dtype) for _ in range(2))
    lower = (comm.rank - 1) % comm.size
    upper = (comm.rank + 1) % comm.size
    team.swap([(upper, values[-1:]), (lower, values[:1])], [(lower, below), (upper, above)])
    return below, above
