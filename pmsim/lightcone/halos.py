"""Halos on the cone. Those of each step's end serve for the times that are nearest to it.

They move on straight lines in D. An image is theirs if it is inside the cone when those times begin
and not when they end, so two steps judge a halo by its place at one and the same time.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np

from ..cosmology.background import HUBBLE_DISTANCE
from ..files.arrays import file_header, reading, write_arrays
from ..files.hdf5 import Dataset, lay_out, write_at, writing
from ..halos.catalogue import UNITS, Halos
from ..parallel.communicator import Communicator
from ..parallel.route import sort_across
from ..parallel.slabs import Slabs
from .cone import Cone
from .records import Records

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
AT_A_TIME = 1 << 18  # rows that a rank copies


@dataclass(frozen=True)
class HaloCone:
    cone: Cone

    @cached_property
    def spans(self) -> dict[int, tuple[float, float]]:
        """By the number of each step whose halos are used, the scale factors between which."""
        steps, cone = self.cone.plan.steps, self.cone
        middles = [
            cone.background.scale_factor((a.D_end + b.D_end) / 2) for a, b in pairwise(steps)
        ]
        spans = zip(steps, pairwise([0.0, *middles, 1.0]), strict=True)
        return {s.number: (max(a, cone.first_a), b) for s, (a, b) in spans if b > cone.first_a}

    def record(self, step: int, halos: Halos, records: Records) -> None:
        """`halos` is this rank's share. The record is in the order of distance."""
        comm, columns = halos.team.comm, self._crossings(halos, *self.spans[step])
        keys = np.column_stack([columns["distance"], columns["position"]])
        rows = sort_across(comm, keys, *columns.values())[1:]
        units = UNITS | ON_THE_SKY
        arrays = {name: (row, units[name]) for name, row in zip(columns, rows, strict=True)}
        header = file_header(KIND, made_for=records.made_for)
        records.save(comm, step, lambda draft: write_arrays(comm, draft, header, arrays))

    def write(self, comm: Communicator, records: Records, path: Path) -> None:
        """Join the records, the nearest first. Each rank copies its share of each."""
        paths = [records.path(step) for step in sorted(self.spans, reverse=True)]
        offsets, before = comm.on_root(lambda: self._lay_out(path, paths)), 0
        with comm.together(), writing(path) as descriptor:
            for source in paths:
                with reading(source, KIND) as file:
                    _copy_share(comm, file, descriptor, offsets, before)
                    before += len(file["ra"])

    def _crossings(self, halos: Halos, first: float, last: float) -> dict[str, np.ndarray]:
        background, now = (
            self.cone.background,
            self.cone.background.growth(1 / (1 + halos.redshift)),
        )
        times = np.linspace(last, first, TABLE)
        radii, growths = (
            [background.distance(a) for a in times],
            list(map(background.growth, times)),
        )
        lags, pi = np.array([g.D - now.D for g in growths]), halos.velocity / now.velocity_unit
        rows, start = self._images(halos.position, pi, (radii[0], radii[-1]), lags[[0, -1]])

        position = start
        for _ in range(ROUNDS):
            distance = np.linalg.norm(position, axis=1)
            position = start + np.interp(distance, radii, lags)[:, None] * pi[rows]
        distance = np.linalg.norm(position, axis=1)
        a = np.interp(distance, radii, times)
        velocity = (
            pi[rows] * np.interp(distance, radii, [g.velocity_unit for g in growths])[:, None]
        )
        receding = (velocity * position).sum(axis=1) / np.maximum(distance, 1e-300)
        columns = {name: column[rows] for name, column in halos.columns.items()}
        if "centre" in columns:
            offset, size = columns["centre"] - columns["position"], halos.box_size
            columns["centre"] = position + offset - size * np.rint(offset / size)
        x, y, z = position.T
        return columns | {
            "position": position,
            "velocity": velocity,
            "ra": np.degrees(np.arctan2(y, x)) % 360 % 360,  # the first can round up to 360
            "dec": np.degrees(np.arctan2(z, np.hypot(x, y))),
            "distance": distance,
            "redshift": 1 / a - 1,
            "redshift_observed": (1 + receding / (100 * HUBBLE_DISTANCE)) / a - 1,
            "redshift_found": np.full(len(rows), halos.redshift),
        }

    def _images(
        self, x: np.ndarray, pi: np.ndarray, radii: tuple[float, float], lags: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those that cross between two radii: their rows, and their places from the observer."""
        (near, far), (end, start) = radii, (x + lag * pi for lag in lags)
        both = np.concatenate([start, end, np.zeros((1, 3))])
        rows, places = [np.zeros(0, int)], [np.zeros((0, 3))]
        for shift in self.cone.shifts(near, far, both.min(axis=0), both.max(axis=0)):
            inside = np.flatnonzero(np.square(start + shift).sum(axis=1) < far**2)
            rows.append(inside[np.square(end[inside] + shift).sum(axis=1) >= near**2])
            places.append(x[rows[-1]] + shift)
        return np.concatenate(rows), np.concatenate(places)

    def _lay_out(self, path: Path, sources: list[Path]) -> dict[str, int]:
        config, count = self.cone.plan.config, 0
        for source in sources:
            with reading(source, KIND) as file:
                count += len(file["ra"])
                datasets = {
                    name: Dataset((count, *rows.shape[1:]), rows.dtype, dict(rows.attrs))
                    for name, rows in file.items()
                }
        facts = config.halos.model_copy(update={"subsample": 0.0}).facts
        facts |= config.lightcone.model_dump(include={"z_max", "observer"})
        header = file_header(KIND, **self.cone.plan.cosmology.known, **facts)
        return lay_out(path, {"/": header | {"box_size": config.box.size}}, datasets)


def _copy_share(
    comm: Communicator, file: h5py.File, descriptor: int, offsets: dict[str, int], before: int
) -> None:
    share = Slabs(len(file["ra"]), comm.size, comm.rank).local
    for name, offset in offsets.items():
        for start in range(share.start, share.stop, AT_A_TIME):
            rows = file[name][start : min(start + AT_A_TIME, share.stop)]
            write_at(descriptor, offset + (before + start) * rows[0].nbytes, rows)
