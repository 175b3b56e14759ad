"""A catalogue of halos, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ..arguments import number
from ..backend.operands import PERCENTILES
from ..config.cosmology import Cosmology
from ..config.tables import HaloFinder
from ..config.values import Overdensity
from ..errors import InputError
from ..files.array_files import file_header, reading, save_whole, write_arrays
from ..files.paths import expanded
from ..parallel.team import Team
from .corrected_mass import corrected
from .rows import Rows

ALWAYS = {
    "members": "1",
    "mass": "Msun/h",
    "position": "Mpc/h",
    "velocity": "km/s",
    "velocity_dispersion": "km/s",
    "lagrangian_position": "Mpc/h",
    "first_id": "1",
}
CORRECTED = {"mass_corrected": "Msun/h"}  # which follows from the mass and the members
STRUCTURE = {  # which files from before they were measured lack
    "inner_position": "Mpc/h",
    "inner_velocity": "km/s",
    **{f"r{percent}": "Mpc/h" for percent in PERCENTILES},
    "angular_momentum": "Mpc/h km/s",
    "axis_lengths": "Mpc/h",
    "major_axis": "1",
    "minor_axis": "1",
}
SPHERES = get_args(Overdensity)
OF_SPHERES = {
    **{f"m{name}": "Msun/h" for name in SPHERES},
    **{f"r{name}": "Mpc/h" for name in SPHERES},
    "centre": "Mpc/h",
    "v_max": "km/s",
    **dict.fromkeys(("concentration", "concentration_is_measured", "id", "parent"), "1"),
}
SUBSAMPLE = {"subsample_ids": "1", "subsample_position": "Mpc/h", "subsample_velocity": "km/s"}
COUNTERS = ("member_ids", "subsample_start", "subsample_count")
UNITS = ALWAYS | CORRECTED | STRUCTURE | OF_SPHERES | SUBSAMPLE | dict.fromkeys(COUNTERS, "1")
# The lists of particles, halo after halo, each with the column that counts a halo's rows in it.
LISTS = {"member_ids": "members"} | dict.fromkeys(SUBSAMPLE, "subsample_count")


class Halos(Rows):
    """A catalogue of halos, largest first, as `find_halos` and `open_halos` return it.

    Each dataset of a halo file is an attribute, and the manual's page on halos lists them all.
    `halos[mask]` selects some halos. Every statistic takes the catalogue, and counts each halo
    once.

    Attributes
    ----------
    position : ndarray, shape (halos, 3)
        The centre of mass, in comoving Mpc/h.
    velocity : ndarray, shape (halos, 3)
        The peculiar velocity of the centre of mass, in km/s.
    members : ndarray, shape (halos,)
        The number of particles.
    mass, mass_corrected : ndarray, shape (halos,)
        The mass of those particles in Msun/h, and that mass corrected for their finite number.
    member_ids : ndarray or None
        The IDs of the particles of one halo after another, if you asked for them.
    box_size, redshift, particle_mass, hubble_flow : float
        The same as for the `State` in which the halos were found.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 64, "particles": 32})
    >>> state = pmsim.Simulation(config).run()
    >>> halos = pmsim.find_halos(state)
    >>> halos[:3]
    <Halos of 3 in 64 Mpc/h at z = 0>
    >>> print(halos.above(5e13).mass_corrected.min() >= 5e13)
    True
    """

    word = "halos"

    def __init__(
        self,
        columns: dict[str, np.ndarray],
        team: Team,
        box_size: float,
        redshift: float,
        cosmology: Cosmology,
        settings: HaloFinder,
        distributed: bool = False,
        correction: float = 0.0,
        origin: Mapping[str, Any] | None = None,
    ) -> None:
        members = columns["members"]
        share = corrected(members, correction) / members
        columns = columns | {"mass_corrected": share * columns["mass"]}
        counts = columns.get("subsample_count")
        if counts is not None:
            before = team.comm.sum_before(counts.sum()) if distributed else 0
            columns = columns | {"subsample_start": before + counts.cumsum() - counts}
        self.settings = settings
        self.mass_correction = correction
        self._origin = dict(origin or {})
        self.preset = self._origin.get("preset")
        self.force = self._origin.get("force")
        self.member_ids = None
        super().__init__(columns, team, box_size, redshift, cosmology, distributed)

    def __getattr__(self, name: str) -> Any:
        """Say how to get a column that these halos lack."""
        key = "overdensities" if name in OF_SPHERES else "subsample"
        hint = f". Find them anew, with {key} set for it" if name in UNITS else ""
        if name in STRUCTURE:
            hint = ", as an earlier pmsim found them. Find them anew"
        raise AttributeError(f"these halos have no {name}{hint}")

    @property
    def particle_mass(self) -> float:
        """The mass of one of the halos' particles, in Msun/h."""
        return float(self._origin.get("particle_mass") or self.one_particle)

    def above(self, mass: float) -> Halos:
        """Select the halos from some mass on.

        Parameters
        ----------
        mass : float
            The least `mass_corrected`, in Msun/h.

        Returns
        -------
        Halos
            The selected halos.
        """
        least = number("mass", value=mass, least=0, unit="Msun/h", h=self.cosmology.known.get("h"))
        return self.taken(np.flatnonzero(self.mass_corrected >= least))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a halo file, as a run does.

        Parameters
        ----------
        path : str or path
            The HDF5 file to write.
        """
        save_whole(self.team.comm, expanded(path, "the halo file"), self.write)

    def write(self, path: Path) -> None:
        """Write a halo file straight to the path, with no temporary file (internal)."""
        comm = self.team.comm
        facts = self.settings.facts | {"mass_correction": self.mass_correction}
        facts |= self.origin | {"box_size": self.box_size, "redshift": self.redshift}
        header = file_header("halos", **self.cosmology.known, **facts)
        write_arrays(comm, path, header, self._arrays(UNITS))

    def replaced(self, **columns: np.ndarray) -> Halos:
        """The same halos, with other values in some columns (internal)."""
        return self._with(self._columns | columns, self._distributed)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The halos' own columns, without those that belong to lists of particles (internal)."""
        own = ALWAYS | CORRECTED | STRUCTURE | OF_SPHERES
        return {name: column for name, column in self._columns.items() if name in own}

    @property
    def masses(self) -> list[str]:
        """The names of the measured masses, which are whole numbers of particles (internal)."""
        return ["mass", *(f"m{name}" for name in self.settings.overdensities)]

    @property
    def counted_masses(self) -> list[str]:
        """The names of the masses by which halos are counted (internal)."""
        return ["mass_corrected", *self.masses[1:]]

    @cached_property
    def one_particle(self) -> float:
        """The mass of one particle in Msun/h, or 0 if there are no halos (internal)."""
        return float(self.team.comm.max((self.mass[:1] / self.members[:1]).sum()))

    def taken(self, rows: np.ndarray) -> Halos:
        """The halos in these rows of this rank. Lists keep the particles of no halo (internal)."""
        columns = {}
        for name, column in self._columns.items():
            if name in LISTS:
                counts = self._columns[LISTS[name]]
                skipped = (counts.cumsum() - counts)[rows] - (counts[rows].cumsum() - counts[rows])
                own = np.repeat(skipped, counts[rows]) + np.arange(counts[rows].sum())
                columns[name] = column[np.r_[own, counts.sum() : len(column)]]
            else:
                columns[name] = column[rows]
        return self._with(columns, self._distributed)

    def _with(self, columns: dict[str, np.ndarray], distributed: bool) -> Halos:
        return Halos(
            columns,
            team=self.team,
            box_size=self.box_size,
            redshift=self.redshift,
            cosmology=self.cosmology,
            settings=self.settings,
            distributed=distributed,
            correction=self.mass_correction,
            origin=self._origin,
        )


def open_halos(
    path: str | PathLike[str], *, comm: Any = None, device: str = "cpu", precision: str = "single"
) -> Halos:
    """Read a halo file that pmsim wrote. Every rank gets all the halos.

    Parameters
    ----------
    path : str or path
        A file such as `output/halos_000.hdf5`.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.
    device : {"cpu", "gpu"}, default "cpu"
        Where statistics of these points are computed.
    precision : {"single", "double"}, default "single"
        The precision in which they are computed.

    Returns
    -------
    Halos
        One array for each dataset of the file, such as `position` (halos, 3) in comoving Mpc/h and
        `mass` (halos,) in Msun/h.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 64, "particles": 32})
    >>> state = pmsim.Simulation(config).run()
    >>> halos = pmsim.find_halos(state)
    >>> halos.save("halos.hdf5")
    >>> len(pmsim.open_halos("halos.hdf5")) == len(halos)
    True
    """
    return read_halos(path, Team.for_analysis(comm, device, precision), distributed=False)


def read_halos(path: str | PathLike[str], team: Team, distributed: bool) -> Halos:
    """Read a halo file.

    If `distributed`, each rank reads only its share, and no lists of particles.
    """
    source = expanded(path, "the halo file")
    with team.comm.together(), reading(source, "halos") as file:
        missing = ALWAYS.keys() - {*file}
        if missing:
            raise InputError(f"{source} lacks {', '.join(sorted(missing))}. Restore it.")
        rows = team.slabs(len(file["mass"])).local if distributed else slice(None)
        names = [name for name in UNITS if name in file and not (distributed and name in LISTS)]
        columns = {name: file[name][rows] for name in names}
        header = dict(file.attrs)
        cosmology = Cosmology.stating(header)
    settings = HaloFinder(
        **{key: header[key] for key in HaloFinder.model_fields if key in header},
        overdensities=tuple(name for name in SPHERES if f"m{name}" in columns),
    )
    return Halos(
        columns,
        team,
        box_size=header["box_size"],
        redshift=header["redshift"],
        cosmology=cosmology,
        settings=settings,
        distributed=distributed,
        correction=float(header.get("mass_correction", 0.0)),
        origin={key: header[key] for key in ("preset", "force", "particle_mass") if key in header},
    )
