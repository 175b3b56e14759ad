"""Poisson's equation on slabs with no transpose: FFTs in y and z, and two recursions along x.

This is Hockney's (1965) direct solver, with a compact fourth-order Laplacian.

On each axis k² is taken as s/(1 − s/12), with s = 4·sin²(k/2), which errs by k⁶/240. For one mode
of a plane, with κ² the sum of that over y and z and β = 1 − κ²/12, the equation along x is then

    (2β + κ²)·φ[i] − β·(φ[i−1] + φ[i+1]) = (ρ[i−1] + 10·ρ[i] + ρ[i+1])/12.

Its Green's function falls as r^|i|, with r about exp(−κ). So a slab acts on all others through two
planes of boundary terms, one upward and one downward, and only long waves reach past the next slab.
Lengths are in cells. A solve takes two rounds of messages and one sum, on any number of ranks.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..backend.base import Pieces
from ..backend.operands import SWEEP_GHOSTS, Sweep, decay_of, negligible
from ..domain.ghost_particles import taken
from ..mesh.mesh import Depths, Mesh
from ..mesh.sizes import Sizes
from ..parallel.team import Team

UP = 0
DOWN = 1
FAR = 1  # the tag of messages that pass the next slab, which overlap those that do not
SUMMED = 0.125  # of a plane: the most that all ranks' long waves come to, in each direction


class Stencil(NamedTuple):
    """The taper 1 + linear·s + quadratic·s² on each axis, which along x has five taps."""

    linear: float
    quadratic: float

    @classmethod
    def nearest(cls, taper: Callable[[np.ndarray], np.ndarray]) -> "Stencil":
        """The best fit to a function of k, above all to its long waves.

        It also makes good what `squared` lacks of k², which the lattice's harmonics would feel.
        """
        k = np.linspace(0, np.pi, 33)[1:]
        s = _second_difference(k)
        weights = np.exp(-s / 2) / s
        wanted = taper(k) * squared(k) / k**2
        powers = np.column_stack([s, s * s])
        found = np.linalg.lstsq(powers * weights[:, None], (wanted - 1) * weights)[0]
        return cls(*found.tolist())

    def at(self, k: np.ndarray) -> np.ndarray:
        s = _second_difference(k)
        return 1 + self.linear * s + self.quadratic * s * s

    @property
    def taps(self) -> tuple[float, float, float]:
        """The weights of a plane itself, of its neighbours, and of the next but one."""
        linear, quadratic = self
        return 1 + 2 * linear + 6 * quadratic, -linear - 4 * quadratic, quadratic


def squared(k: np.ndarray) -> np.ndarray:
    """What stands for k² on one axis."""
    s = _second_difference(k)
    return s / (1 - s / 12)


def _second_difference(k: np.ndarray) -> np.ndarray:
    return 4 * np.sin(k / 2) ** 2


class Sweeper:
    """The solver for one size of mesh. Every rank must have at least one plane of it."""

    def __init__(self, team: Team, size: int) -> None:
        self.team = team
        self.size = size
        self._slabs = team.slabs(size)
        self._k = 2 * np.pi / size * np.arange(size)
        self._squares = team.backend.from_host(squared(self._k), np.float64)
        self._far = _FarBoundaryTerms(team, size)

    @staticmethod
    def memory(sizes: Sizes, size: int) -> float:
        """The solver's bytes: the ghost planes, the boundary terms both ways and the messages."""
        planes = 4 * SWEEP_GHOSTS + 4
        if size < 8 * sizes.ranks:  # the boundary terms of thin slabs travel far
            planes += 12
        return planes * size * (size + 2) * sizes.real + sizes.plane_ffts(size)

    def solve(self, mesh: Mesh, stencil: Stencil, scale: float, ghosts: Depths) -> None:
        """Set the mesh ρ to scale·φ, where −∇²φ is ρ tapered on all three axes, less its mean.

        Its `ghosts` are filled too. The planes at the slab's ends are transformed first, so that
        they travel while the others are.
        """
        team = self.team
        backend = team.backend
        modes = mesh.modes
        factors = backend.from_host(stencil.at(self._k), np.float64)
        sweep = Sweep(self._squares, factors, stencil.taps, scale / self.size**2)

        def to_modes(planes: slice) -> None:
            with team.timed("fft"):
                backend.to_modes(mesh.cells[planes], modes[planes], (1, 2))

        def from_modes(planes: slice) -> None:
            with team.timed("fft"):
                backend.from_modes(modes[planes], mesh.cells[planes], (1, 2))

        with team.timed("exchange"):
            ghost_planes = self._ghost_planes(
                modes, meanwhile=_ends_first(to_modes, mesh, SWEEP_GHOSTS)
            )
            means = backend.to_host(modes[:, 0, 0].copy()).real
        with team.timed("sweep"):
            leaving = backend.borrow((2, *modes.shape[1:]), backend.complex)
            backend.boundary_terms(modes, ghost_planes, sweep, leaving)
        with team.timed("exchange"):
            arriving, all_means = self._exchanged(leaving, means)
        with team.timed("sweep"):
            backend.sweep(modes, ghost_planes, arriving, sweep)
            potentials = sweep.scale * self._of_the_means(all_means, stencil)
            modes[:, 0, 0] = backend.from_host(potentials, backend.complex)
        mesh.fill_ghosts(ghosts, meanwhile=_ends_first(from_modes, mesh, max(ghosts)))

    def _ghost_planes(self, modes: Array, meanwhile: Pieces) -> Array:
        """The planes of modes just below this rank's slab, and then those just above."""
        backend = self.team.backend
        slabs = self._slabs
        ghost_planes = backend.borrow((2 * SWEEP_GHOSTS, *modes.shape[1:]), backend.complex)
        sends = []
        receives = []
        neighbours = {
            (slabs.rank + hop) % slabs.ranks for hop in range(-SWEEP_GHOSTS, SWEEP_GHOSTS + 1)
        }
        for rank in sorted(neighbours):
            theirs = slabs.of(rank)
            planes = np.r_[
                theirs.start - SWEEP_GHOSTS : theirs.start, theirs.stop : theirs.stop + SWEEP_GHOSTS
            ]
            for place, plane in enumerate((planes % self.size).tolist()):
                owner = int(slabs.owners[plane])
                if owner == slabs.rank:
                    is_ours = rank == owner
                    copy = (
                        ghost_planes[place : place + 1]
                        if is_ours
                        else backend.borrow(ghost_planes[:1].shape, ghost_planes.dtype)
                    )
                    backend.copy(modes[plane - slabs.start :][:1], copy)
                    if not is_ours:
                        sends.append((rank, copy))
                elif rank == slabs.rank:
                    receives.append((owner, ghost_planes[place]))
        self.team.swap(sends, receives, meanwhile)
        return ghost_planes

    def _exchanged(self, leaving: Array, means: np.ndarray) -> tuple[Array, np.ndarray]:
        """The boundary terms that arrive from all other slabs, and every plane's mean mode."""
        comm = self.team.comm
        backend = self.team.backend
        if comm.size == 1:
            return leaving, means.astype(float)
        arriving = backend.borrow(leaving.shape, leaving.dtype)
        above = (comm.rank + 1) % comm.size
        below = (comm.rank - 1) % comm.size
        far = self._far.post(leaving)
        sends = [(above, leaving[UP]), (below, leaving[DOWN])]
        self.team.swap(sends, [(below, arriving[UP]), (above, arriving[DOWN])])
        return arriving, self._far.add(far, arriving, means)

    def _of_the_means(self, means: np.ndarray, stencil: Stencil) -> np.ndarray:
        """This rank's part of the potential of the planes' means, whose force never decays."""
        green = np.zeros(self.size)
        green[1:] = stencil.at(self._k[1:]) / squared(self._k[1:])
        return np.fft.ifft(np.fft.fft(means) * green).real[self._slabs.local]


def _ends_first(work: Callable[[slice], None], mesh: Mesh, depth: int) -> Pieces:
    """Do the work on the planes within `depth` of the slab's ends. Returns what is left to do."""
    ends, middle = mesh.ends_and_middle(depth)
    for planes in ends:
        work(planes)
    return [partial(work, planes) for planes in middle]


class _Post(NamedTuple):
    """The far boundary terms on their way."""

    own: np.ndarray  # (2, modes)
    inboxes: list[np.ndarray]  # for each hop from the second on: (2, its modes)
    requests: list


class _FarBoundaryTerms:
    """The boundary terms of waves that cross a whole slab. They pass through the host.

    Those that reach a few ranks are sent straight to each. The longest are gathered in one sum.
    """

    def __init__(self, team: Team, size: int) -> None:
        self._team = team
        self._slabs = team.slabs(size)
        comm = team.comm
        thinnest = size // comm.size
        squares = squared(2 * np.pi / size * np.arange(size))
        decay = decay_of(squares[:, None] + squares[: size // 2 + 1]).ravel()
        decay[0] = 0  # the mean is solved apart
        tolerance = negligible(team.backend.real)
        chosen = np.flatnonzero(decay > tolerance ** (1 / thinnest))
        chosen = chosen[np.argsort(-decay[chosen], kind="stable")]
        self._index = team.backend.from_host(chosen, np.int32)
        self._decay = decay[chosen]

        # How many of the chosen modes are left at each hop from the second on.
        hops = np.arange(2, comm.size + 1)
        alive = np.searchsorted(-self._decay, -(tolerance ** (1 / (thinnest * (hops - 1)))))
        is_direct = alive * comm.size > SUMMED * len(decay)
        self._direct = alive[is_direct].tolist()
        self._summed = int(alive[~is_direct].max(initial=0))
        thickness = np.bincount(self._slabs.owners)
        self._sources = (comm.rank + np.outer([-1, 1], np.arange(1, comm.size + 1))) % comm.size
        self._distances = np.cumsum(thickness[self._sources], axis=1)[:, :-1]

    def post(self, leaving: Array) -> _Post:
        comm = self._team.comm
        backend = self._team.backend
        own = backend.to_host(taken(self._team, leaving.reshape(2, -1), self._index))
        inboxes = []
        requests = []
        for hop, count in enumerate(self._direct, start=2):
            inboxes.append(own[:, :count].copy())  # which is right as it is once round the box
            for way in (UP, DOWN) if hop < comm.size else ():
                requests.append(comm.receive(inboxes[-1][way], self._sources[way, hop - 1], FAR))
                requests.append(comm.send(own[way, :count], self._sources[1 - way, hop - 1], FAR))
        return _Post(own, inboxes, requests)

    def add(self, post: _Post, arriving: Array, means: np.ndarray) -> np.ndarray:
        """Add the far boundary terms to those of the next slabs.

        The planes' `means` go in the same sum.
        """
        comm = self._team.comm
        backend = self._team.backend
        longest = np.zeros((comm.size, 2, self._summed), post.own.dtype)
        longest[comm.rank] = post.own[:, : self._summed]
        all_means = np.zeros(self._slabs.size, means.dtype)
        all_means[self._slabs.local] = means
        both = comm.sum(np.concatenate([longest.view(means.dtype).ravel(), all_means]))
        comm.bytes_sent += both.nbytes
        longest = both[: -len(all_means)].view(longest.dtype).reshape(longest.shape)
        comm.wait(post.requests)

        totals = np.zeros(post.own.shape, complex)
        direct = len(self._direct)
        for way in (UP, DOWN):
            for inbox, distance in zip(post.inboxes, self._distances[way], strict=False):
                count = inbox.shape[1]
                totals[way, :count] += inbox[way] * self._decay[:count] ** distance
            weights = self._decay[: self._summed] ** self._distances[way, direct:, None]
            theirs = longest[self._sources[way, direct + 1 :], way]
            totals[way, : self._summed] += (theirs * weights).sum(axis=0)
            values = backend.from_host(totals[way], backend.complex)
            backend.add_at(arriving[way].reshape(-1), self._index, values)
        return both[-len(all_means) :].astype(float)


def sweeper(team: Team, size: int) -> Sweeper:
    """The team's solver for a size³ mesh."""
    if ("sweep", size) not in team.plans:
        team.plans["sweep", size] = Sweeper(team, size)
    return team.plans["sweep", size]
