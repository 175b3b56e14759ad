"""Sky maps that change smoothly with the particles and the cosmology, and their adjoint."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..cosmology.background import HUBBLE_DISTANCE
from ..parallel.communicator import Communicator
from ..parallel.route import Route
from ..parallel.slabs import Slabs
from ..particles.state import State
from ..plan.plan import Plan
from ..stepping.schedule import Step
from .cone import TABLE, Cone
from .crossings import Crossings, crossings
from .sharing import Rings, Shares, ramp, volume_within
from .sky import lensing_weights
from .sources import Sources

BLUR = 0.1  # of the thinnest shell: the most that an edge is wide


class SmoothCone(Cone):
    """A cone whose edges are blurred by up to a spacing, so that it reaches a little further."""

    def __init__(self, plan: Plan, sources: list[Sources]) -> None:
        super().__init__(plan)
        # In Einstein-de Sitter, so that the width does not move with the cosmology.
        redshifts = np.array(self.settings.redshift_edges or [0, self.settings.z_max], float)
        thinnest = np.diff(-2 * HUBBLE_DISTANCE / np.sqrt(1 + redshifts)).min()
        thinnest /= 1 if self.settings.redshift_edges else self.shells
        self.sources = sources
        self.width = min(plan.config.box.spacing, BLUR * thinnest)
        self.first_a = self.scale_factor(self.depth + self.width / 2)

    @cached_property
    def densities(self) -> np.ndarray:
        """The mean number of crossings in each shell, for each steradian."""
        return (
            np.diff(volume_within(self.edges[1:], self.width), prepend=0)
            / self.plan.config.box.spacing**3
        )

    @cached_property
    def lensing(self) -> np.ndarray:
        """The weight of each shell's δ in each κ: (1 + sources, shells)."""
        return lensing_weights(self, self.sources)

    def radii(self, step: Step) -> np.ndarray:
        """The radii of the step's table of lags."""
        far, near = map(self.background.distance, self.spans[step.number])
        return np.linspace(near, far, TABLE)


class SkyCotangents(NamedTuple):
    """The gradient of a loss with respect to the cone's cosmological numbers."""

    edges: np.ndarray
    densities: np.ndarray  # by their logarithms
    lensing: np.ndarray
    lags: dict[int, np.ndarray]  # by the number of each step, at the `radii`

    def summed(self, comm: Communicator) -> "SkyCotangents":
        lags = {number: comm.sum(values) for number, values in self.lags.items()}
        return SkyCotangents(
            comm.sum(self.edges), comm.sum(self.densities), comm.sum(self.lensing), lags
        )


class _Places(NamedTuple):
    """The places where n crossings count: two shells, and four pixels of each."""

    directions: np.ndarray  # (n, 3)
    edge: np.ndarray  # the nearest, which lies between the shells edge − 1 and edge
    radial: np.ndarray  # (n, 2): the shares of those
    slope: np.ndarray  # of the outer one's share, by distance
    shares: Shares
    counted: np.ndarray  # (n, 2): whether that shell exists and gets a share
    shells: np.ndarray  # (counted,)
    pixels: np.ndarray  # (counted, 4)


class SmoothMaps:
    """The smooth maps of a cone.

    Each rank holds a range of pixels. The crossings are shared out on the host.
    """

    def __init__(self, cone: SmoothCone, comm: Communicator) -> None:
        self.cone = cone
        self.rings = Rings(cone.settings.nside)
        self._comm = comm
        self.pixels = Slabs(cone.pixels, comm.size, comm.rank)
        self._counts = np.zeros((cone.shells, self.pixels.count))

    def record(self, step: Step, before: Array, state: State) -> None:
        """Add a step's crossings. `before` is Ψ at the step's start, and `state` is at its end."""
        for found in self._in_rounds(step, before, state):
            places = self._places(found)
            weights = (places.radial[..., None] * places.shares.weights[:, None])[places.counted]
            route, cells = self._route(places)
            np.add.at(self._counts.reshape(-1), cells, route.send(weights.ravel()))

    def overdensities(self) -> np.ndarray:
        """δ in each shell: (shells, this rank's pixels)."""
        return self._counts / self._means() - 1

    def _means(self) -> np.ndarray:
        return self.cone.densities[:, None] * self.rings.solid_angles(self.pixels.local)

    def pull_back(
        self, d_delta: np.ndarray, d_kappas: np.ndarray
    ) -> tuple[np.ndarray, SkyCotangents]:
        """The gradient with respect to the counts, and this rank's part of the rest.

        Steps add to that.
        """
        cone = self.cone
        delta = self.overdensities()
        d_delta = d_delta + cone.lensing.T @ d_kappas
        d_densities = -np.sum(d_delta * (delta + 1), axis=1)
        lags = {number: np.zeros(TABLE) for number in cone.spans}
        rest = SkyCotangents(np.zeros(cone.shells + 1), d_densities, d_kappas @ delta.T, lags)
        return d_delta / self._means(), rest

    def pull_back_step(
        self, step: Step, before: Array, state: State, d_counts: np.ndarray, rest: SkyCotangents
    ) -> np.ndarray:
        """∂loss/∂Ψ before the step and after it, and ∂loss/∂(ΔD·Π): (3, 3, particles).

        A crossing lies at x = after − λ·ΔD·Π + λ²·(before − after + ΔD·Π), where the lag λ is that
        at which the cone has the radius |x|. So λ moves with the path, and with the cosmology.
        """
        radii = self.cone.radii(step)
        lags = self.cone.lags(step, self.cone.spans[step.number][0])
        totals = np.zeros((3, 3, before[0].size), before.dtype)
        for found in self._in_rounds(step, before, state):
            places = self._places(found)
            d_x = self._pull_back_places(places, found, d_counts, rest)
            place = (found.distances - radii[0]) / (radii[1] - radii[0])
            cell = np.minimum(place.astype(int), TABLE - 2)
            inward = (np.diff(lags) / np.diff(radii))[cell, None] * places.directions
            d_lag = np.sum(d_x * found.rates, axis=1) / (1 - np.sum(inward * found.rates, axis=1))
            rest.lags[step.number] += np.bincount(cell, d_lag * (cell + 1 - place), TABLE)
            rest.lags[step.number] += np.bincount(cell + 1, d_lag * (place - cell), TABLE)
            d_x = d_x + d_lag[:, None] * inward
            lag = found.lags
            for total, factor in zip(totals, (lag**2, 1 - lag**2, lag**2 - lag), strict=True):
                for axis in range(3):
                    values = (factor * d_x[:, axis]).astype(total.dtype)
                    np.add.at(total[axis], found.particles, values)
        return totals

    def _pull_back_places(
        self, places: _Places, found: Crossings, d_counts: np.ndarray, rest: SkyCotangents
    ) -> np.ndarray:
        """The gradient with respect to each crossing's position, (n, 3)."""
        route, cells = self._route(places)
        shares = places.shares
        x, y, z = places.directions.T
        values = np.zeros((len(x), 2, 4))
        values[places.counted] = route.answer(d_counts.reshape(-1)[cells]).reshape(-1, 4)
        d_distance = places.slope * np.sum((values[:, 1] - values[:, 0]) * shares.weights, axis=1)
        rest.edges[:] -= np.bincount(places.edge, d_distance, len(rest.edges))
        in_both = np.einsum("ns,nsk->nk", places.radial, values)
        d_height = np.sum(in_both * shares.by_height, axis=1)
        d_longitude = np.sum(in_both * shares.by_longitude, axis=1) / np.maximum(x**2 + y**2, 1e-30)
        sideways = np.column_stack([-y * d_longitude, x * d_longitude, d_height])
        sideways -= (d_height * z)[:, None] * places.directions
        distances = np.maximum(found.distances, 1e-30)
        return d_distance[:, None] * places.directions + sideways / distances[:, None]

    def _places(self, found: Crossings) -> _Places:
        cone = self.cone
        edges = self.cone.edges
        directions = found.places / np.linalg.norm(found.places, axis=1, keepdims=True)
        edge = 1 + np.digitize(
            np.asarray(found.distances), (edges[2:] + edges[1:-1]) / 2, right=True
        )
        outer, slope = ramp(found.distances - edges[edge], cone.width)
        counted = np.column_stack([outer < 1, (outer > 0) & (edge < cone.shells)])
        shares = self.rings.shares(directions)
        rows, side = np.nonzero(counted)
        return _Places(
            directions=directions,
            edge=edge,
            radial=np.column_stack([1 - outer, outer]),
            slope=slope,
            shares=shares,
            counted=counted,
            shells=edge[rows] - 1 + side,
            pixels=shares.pixels[rows],
        )

    def _route(self, places: _Places) -> tuple[Route, np.ndarray]:
        """The route to the pixels' owners, and the places in this rank's counts of what arrives."""
        route = Route(self._comm, self.pixels.owner_of(places.pixels.ravel()))
        cells = route.send((places.shells[:, None] * self.cone.pixels + places.pixels).ravel())
        shells, pixels = np.divmod(cells, self.cone.pixels)
        return route, shells * self.pixels.count + pixels - self.pixels.start

    def _in_rounds(self, step: Step, before: Array, state: State) -> Iterator[Crossings]:
        """Yield a step's crossings in pieces, as many on every rank."""
        to_host = state.team.backend.to_host
        pieces = crossings(
            self.cone, step, before, state, digest=lambda found: Crossings(*map(to_host, found))
        )
        while True:
            piece = next(pieces, None)
            if not self._comm.any(piece is not None):
                return
            yield piece or Crossings.none()
