"""The file of a lightcone's halos: the steps' records joined, with masses at the crossings."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from ..cosmology.background import particle_mass
from ..files.array_files import file_header, reading, write_arrays
from ..files.hdf5 import Dataset, lay_out, write_at, writing
from ..files.records import Records
from ..halos.catalogue import Halos
from ..halos.corrected_mass import corrected
from ..halos.thresholds import radius_of, thresholds
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs, clip
from ..parallel.team import warn
from .growth import Abundance, sizes_at
from .halos import KIND, HaloCone

AT_A_TIME = 1 << 18  # rows that a rank copies
RADII = 65  # redshifts at which a sphere's threshold is tabulated, in one step's span
AT_CROSSING = "_at_crossing"
FOUND = "_found"
CORRECTED = "_corrected"

Abundances = dict[int, dict[str, Abundance]]
"""By the number of the step, and then by the column of mass."""


@dataclass(frozen=True)
class HaloConeFile:
    """Joins the `crossings` of the steps, and grows their masses by the steps' `abundances`."""

    halos: HaloCone
    crossings: Records
    abundances: Records
    correction: float  # of the masses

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
        self.abundances.save(comm, step, lambda path: write_arrays(comm, path, header, arrays))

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
        with comm.together():
            mine = [
                sum(len(part["ra"]) for part in self._parts(comm, step, abundances))
                for step in steps
            ]
        counts = np.array(comm.allgather(mine)).T  # (steps, ranks)
        starts = counts.cumsum().reshape(counts.shape) - counts
        offsets = comm.on_root(lambda: self._lay_out(path, steps[0], counts.sum(), abundances))
        with comm.together(), writing(path) as descriptor:
            for step, before in zip(steps, starts[:, comm.rank].tolist(), strict=True):
                for part in self._parts(comm, step, abundances):
                    for name, rows in part.items():
                        write_at(descriptor, offsets[name] + before * rows[0].nbytes, rows)
                    before += len(part["ra"])

    def _parts(
        self, comm: Communicator, step: int, abundances: Abundances
    ) -> Iterator[dict[str, np.ndarray]]:
        """This rank's rows of a step's halos that have halos.min_members when they cross."""
        least = self.halos.cone.plan.config.halos.min_members
        with reading(self.crossings.path(step), KIND) as file:
            share = Slabs(len(file["ra"]), comm.size, comm.rank).local
            for start in range(share.start, share.stop, AT_A_TIME):
                columns = self._columns(file, clip(start, AT_A_TIME, share.stop), step, abundances)
                is_kept = self._sizes(columns["mass"]) >= least
                if is_kept.any():
                    yield {name: rows[is_kept] for name, rows in columns.items()}

    @cached_property
    def _shared(self) -> set[str]:
        """The columns that all records have. An earlier pmsim may have written some."""
        names = []
        for step in self.halos.spans:
            with reading(self.crossings.path(step), KIND) as file:
                names.append({*file})
        return set.intersection(*names)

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
        columns = {name: dataset[part] for name, dataset in file.items() if name in self._shared}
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
        sizes = corrected(self._sizes(columns["mass"]), self.correction)
        return columns | {"mass_corrected": self._particle_mass * sizes}

    def _threshold(self, sphere: str, step: int, redshifts: np.ndarray) -> np.ndarray:
        """The mean density inside a kind of sphere, at redshifts within a step's span."""
        times = np.linspace(*self.halos.spans[step], RADII)
        table = [thresholds(self.halos.cone.background, a)[sphere] for a in times]
        return np.interp(1 / (1 + redshifts), times, table)

    def _lay_out(self, path: Path, step: int, count: int, abundances: Abundances) -> dict[str, int]:
        """Make room for so many rows, with the columns of any one step."""
        plan = self.halos.cone.plan
        datasets = {}
        with reading(self.crossings.path(step), KIND) as file:
            for name, rows in self._columns(file, slice(0), step, abundances).items():
                plain = name.removesuffix(AT_CROSSING).removesuffix(FOUND).removesuffix(CORRECTED)
                source = file[name if name in file else plain]
                shape = (int(count), *rows.shape[1:])
                datasets[name] = Dataset(shape, rows.dtype, dict(source.attrs))
        facts = plan.config.halos.model_copy(update={"subsample": 0.0}).facts
        facts |= plan.config.lightcone.model_dump(include={"z_max", "observer"})
        facts |= self.halos.cone.facts | {"box_size": plan.config.box.size}
        facts |= {"mass_correction": self.correction} | plan.origin(len(plan.steps))
        return lay_out(path, {"/": file_header(KIND, **plan.cosmology.known, **facts)}, datasets)
