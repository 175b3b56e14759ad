"""Place halos on the lightcone. Those found after a step serve for the times nearest to it.

They move on straight lines in the growth factor D. A periodic image belongs to that step if it is
inside the cone when those times begin, and outside when they end. So two neighbouring steps judge a
halo by its position at one and the same time.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..cosmology.background import HUBBLE_DISTANCE
from ..files.array_files import file_header, write_arrays
from ..files.records import Records
from ..halos.catalogue import UNITS, Halos
from ..parallel.route import sort_across
from .cone import Cone
from .footprint import sky_angles

KIND = "lightcone_halos"
ON_THE_SKY = {
    "ra": "degrees",
    "dec": "degrees",
    "distance": "Mpc/h",
    "redshift": "1",
    "redshift_observed": "1",
    "redshift_found": "1",
}
TABLE = 513  # times in a span
ROUNDS = 6  # of the search for a crossing; each gains a factor v/c


@dataclass(frozen=True)
class HaloCone:
    """Finds where the halos of each step cross the cone."""

    cone: Cone

    @cached_property
    def spans(self) -> dict[int, tuple[float, float]]:
        """The scale factors between which each step's halos serve, by the step's number."""
        cone = self.cone
        steps = cone.plan.steps
        middles = [
            cone.background.scale_factor((a.D_end + b.D_end) / 2) for a, b in pairwise(steps)
        ]
        return {
            step.number: (max(first, cone.first_a), min(last, cone.last_a))
            for step, (first, last) in zip(steps, pairwise([0.0, *middles, 1.0]), strict=True)
            if last > cone.first_a and first < cone.last_a
        }

    def record(self, step: int, halos: Halos, records: Records) -> None:
        """Save the crossings of one step's halos by distance. `halos` is this rank's share."""
        comm = halos.team.comm
        columns = self._crossings(halos, *self.spans[step])
        keys = np.column_stack([columns["distance"], columns["position"]])
        rows = sort_across(comm, keys, *columns.values())[1:]
        units = UNITS | ON_THE_SKY
        arrays = {name: (row, units[name]) for name, row in zip(columns, rows, strict=True)}
        header = file_header(KIND, made_for=records.made_for)
        records.save(comm, step, lambda path: write_arrays(comm, path, header, arrays))

    def _crossings(self, halos: Halos, first: float, last: float) -> dict[str, np.ndarray]:
        """The columns of the images that cross between two scale factors."""
        background = self.cone.background
        now = background.growth(1 / (1 + halos.redshift))
        times = np.linspace(last, first, TABLE)
        radii = np.array([background.distance(a) for a in times])
        growths = [background.growth(a) for a in times]
        lags = np.array([growth.D - now.D for growth in growths])
        pi = halos.velocity / now.velocity_unit
        rows, position = self._images(halos.position, pi, radii, lags)

        distance = np.linalg.norm(position, axis=1)
        a = np.interp(distance, radii, times)
        velocity_unit = np.interp(distance, radii, [growth.velocity_unit for growth in growths])
        velocity = pi[rows] * velocity_unit[:, None]
        receding = (velocity * position).sum(axis=1) / np.maximum(distance, 1e-300)
        columns = {name: column[rows] for name, column in halos.columns.items()}
        del columns["mass_corrected"]  # which will follow the mass at the crossing
        for name in columns.keys() & {"centre", "inner_position"}:
            offset = columns[name] - columns["position"]
            offset -= halos.box_size * np.rint(offset / halos.box_size)
            columns[name] = position + offset
        columns["inner_velocity"] += velocity - columns["velocity"]
        ra, dec = sky_angles(position)
        return columns | {
            "position": position,
            "velocity": velocity,
            "ra": ra,
            "dec": dec,
            "distance": distance,
            "redshift": 1 / a - 1,
            "redshift_observed": (1 + receding / (100 * HUBBLE_DISTANCE)) / a - 1,
            "redshift_found": np.full(len(rows), halos.redshift),
        }

    def _images(
        self, x: np.ndarray, pi: np.ndarray, radii: np.ndarray, lags: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the images that cross within the footprint, and their places when they do.

        When the cone has each of the rising `radii`, a halo is at x + lag·Π.
        """
        near = radii[0]
        far = radii[-1]
        start = x + lags[-1] * pi
        end = x + lags[0] * pi
        both = np.concatenate([start, end, np.zeros((1, 3))])
        all_rows = [np.zeros(0, int)]
        all_places = [np.zeros((0, 3))]
        for shift in self.cone.shifts(near, far, both.min(axis=0), both.max(axis=0)):
            rows = np.flatnonzero(np.square(start + shift).sum(axis=1) < far**2)
            rows = rows[np.square(end[rows] + shift).sum(axis=1) >= near**2]
            places = _on_the_cone(x[rows] + shift, pi[rows], radii, lags)
            if self.cone.footprint:
                is_seen = self.cone.footprint.contains(places)
                rows = rows[is_seen]
                places = places[is_seen]
            all_rows.append(rows)
            all_places.append(places)
        return np.concatenate(all_rows), np.concatenate(all_places)


def _on_the_cone(x: np.ndarray, pi: np.ndarray, radii: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Go to the time at which the cone has each halo's distance, again and again."""
    places = x
    for _ in range(ROUNDS):
        lag = np.interp(np.linalg.norm(places, axis=1), radii, lags)
        places = x + lag[:, None] * pi
    return places
