"""The file of a lightcone's halos: the steps' records joined, with masses at the crossings."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from ..cosmology.background import particle_mass
from ..files.array_files import file_header, reading, write_arrays
from ..files.hdf5 import Dataset, lay_out, write_at, writing
from ..halos.catalogue import Halos
from ..halos.thresholds import radius_of, thresholds
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs
from ..parallel.team import warn
from .growth import Abundance, sizes_at
from .halos import KIND, HaloCone
from .records import Records

AT_A_TIME = 1 << 18  # rows that a rank copies
RADII = 65  # redshifts at which a sphere's threshold is tabulated, in one step's span
AT_CROSSING = "_at_crossing"
FOUND = "_found"

Abundances = dict[int, dict[str, Abundance]]
"""By the number of the step, and then by the column of mass."""


@dataclass(frozen=True)
class HaloConeFile:
    """Joins the `crossings` of the steps, and grows their masses by the steps' `abundances`."""

    halos: HaloCone
    crossings: Records
    abundances: Records

    @cached_property
    def counted_steps(self) -> list[int]:
        """The steps after which the abundance is needed: those that bracket every crossing."""
        steps = self.halos.cone.plan.steps
        found = set(self.halos.spans)
        for number, (first, last) in self.halos.spans.items():
            a = steps[number - 1].a
            if first < a * (1 - 1e-9) and number > 1:
                found.add(number - 1)
            if last > a * (1 + 1e-9) and number < len(steps):
                found.add(number + 1)
        return sorted(found)

    def count(self, step: int, halos: Halos) -> None:
        """Save the abundance of the box's halos after a step. `halos` is this rank's share."""
        comm = halos.team.comm
        arrays = {}
        for name in halos.masses:
            found = Abundance.of(comm, self._sizes(halos.columns[name]), halos.redshift)
            rows = np.column_stack([found.sizes, found.counts])
            arrays[name] = (rows if comm.is_root else rows[:0], "1")
        header = file_header(KIND, made_for=self.abundances.made_for, redshift=halos.redshift)
        self.abundances.save(comm, step, lambda draft: write_arrays(comm, draft, header, arrays))

    def write(self, comm: Communicator, path: Path) -> None:
        """Join the records, the nearest first. Each rank copies its share of each."""
        steps = sorted(self.halos.spans, reverse=True)
        abundances = comm.on_root(self._read_abundances)
        if not abundances:
            warn(
                comm,
                "the cone's halos get no masses at the crossing, as an earlier pmsim took some of "
                "the steps. Only a new run can add them",
            )
        offsets = comm.on_root(lambda: self._lay_out(path, steps, abundances))
        before = 0
        with comm.together(), writing(path) as descriptor:
            for step in steps:
                with reading(self.crossings.path(step), KIND) as file:
                    share = Slabs(len(file["ra"]), comm.size, comm.rank).local
                    for start in range(share.start, share.stop, AT_A_TIME):
                        part = slice(start, min(start + AT_A_TIME, share.stop))
                        for name, rows in self._columns(file, part, step, abundances).items():
                            skipped = (before + start) * rows[0].nbytes
                            write_at(descriptor, offsets[name] + skipped, rows)
                    before += len(file["ra"])

    @property
    def _particle_mass(self) -> float:
        cone = self.halos.cone
        return particle_mass(cone.background, cone.plan.config.box.spacing)

    def _sizes(self, masses: np.ndarray) -> np.ndarray:
        """Masses in whole particles."""
        return np.rint(masses / self._particle_mass).astype(np.int64)

    def _read_abundances(self) -> Abundances:
        """The abundances of all the counted steps, or none if any is missing."""
        found = {}
        for step in self.counted_steps:
            if not self.abundances.has(step):
                return {}
            with reading(self.abundances.path(step), KIND) as file:
                redshift = float(file.attrs["redshift"])
                found[step] = {
                    name: Abundance(sizes=rows[:, 0], counts=rows[:, 1], redshift=redshift)
                    for name, rows in file.items()
                }
        return found

    def _columns(
        self, file: h5py.File, part: slice, step: int, abundances: Abundances
    ) -> dict[str, np.ndarray]:
        """Read rows of a step's record, and add the masses and radii at their crossings."""
        columns = {name: dataset[part] for name, dataset in file.items()}
        for mass, own in abundances.get(step, {}).items():
            sizes = sizes_at(
                redshifts=columns["redshift"],
                sizes=self._sizes(columns[mass]),
                ids=columns["first_id"],
                own=own,
                neighbours=[abundances[n][mass] for n in (step - 1, step + 1) if n in abundances],
            )
            grown = {mass: self._particle_mass * sizes}
            if mass != "mass":
                sphere = mass.removeprefix("m")
                density = self._threshold(sphere, step, columns["redshift"])
                grown[f"r{sphere}"] = radius_of(grown[mass], density)
            for name, values in grown.items():
                columns[name + AT_CROSSING] = values
                columns[name + FOUND] = columns[name]
                columns[name] = values
        return columns

    def _threshold(self, sphere: str, step: int, redshifts: np.ndarray) -> np.ndarray:
        """The mean density inside a kind of sphere, at redshifts within a step's span."""
        times = np.linspace(*self.halos.spans[step], RADII)
        table = [thresholds(self.halos.cone.background, a)[sphere] for a in times]
        return np.interp(1 / (1 + redshifts), times, table)

    def _lay_out(self, path: Path, steps: list[int], abundances: Abundances) -> dict[str, int]:
        plan = self.halos.cone.plan
        count = 0
        for step in steps:
            with reading(self.crossings.path(step), KIND) as file:
                count += len(file["ra"])
        datasets = {}
        with reading(self.crossings.path(steps[0]), KIND) as file:
            for name, rows in self._columns(file, slice(0), steps[0], abundances).items():
                plain = name.removesuffix(AT_CROSSING).removesuffix(FOUND)
                source = file[name if name in file else plain]
                datasets[name] = Dataset((count, *rows.shape[1:]), rows.dtype, dict(source.attrs))
        facts = plan.config.halos.model_copy(update={"subsample": 0.0}).facts
        facts |= plan.config.lightcone.model_dump(include={"z_max", "observer"})
        facts |= self.halos.cone.facts | {"box_size": plan.config.box.size}
        return lay_out(path, {"/": file_header(KIND, **plan.cosmology.known, **facts)}, datasets)
