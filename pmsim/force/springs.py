"""Springs between neighbours on the lattice, which take its cubic pattern out of the force.

On a cubic lattice of point masses with the spacing d, the force of a long wave along the direction
n is too strong by LATTICE_PATTERN·(kd)²·(Σnᵢ⁴ − 3/5). A mesh alone feels only a part of that.
"""

from ..backend import Array
from ..parallel.lattice import Lattice

LATTICE_PATTERN = 0.14  # the cubic term of the lattice's dynamical matrix
MEAN_PATTERN = 3 / 5  # Σnᵢ⁴, in the mean over directions


def add_springs(lattice: Lattice, psi: Array, factor: float, out: Array) -> None:
    """Add factor·d²·(∂ᵢ² − (3/5)·∇²)Ψᵢ to each component i of `out`, by second differences.

    That weakens a wave's force by factor·(kd)²·(Σnᵢ⁴ − 3/5), and so leaves means over directions
    as they are. The springs are their own adjoint.
    """
    if not factor:
        return
    team = lattice.team
    for axis in range(3):
        strengths = [factor * (1 - MEAN_PATTERN if n == axis else -MEAN_PATTERN) for n in range(3)]
        with team.timed("exchange"):
            beside = _planes_beside(lattice, psi[axis])
        with team.timed("drift"):
            team.backend.add_second_differences(psi[axis], beside, strengths, out[axis])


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
