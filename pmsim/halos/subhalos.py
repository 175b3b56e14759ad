"""A catalogue of centrals and satellites, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments import number
from ..config.cosmology import Cosmology
from ..errors import InputError
from ..files.array_files import file_header, reading, save_whole, write_arrays
from ..files.paths import expanded
from ..parallel.team import Team
from .rows import Rows

KIND = "subhalos"
UNITS = {
    "track_id": "1",
    "position": "Mpc/h",
    "velocity": "km/s",
    "is_central": "1",
    "host": "1",
    "mass": "Msun/h",
    "mass_is_modelled": "1",
    "v_max": "km/s",
    "m_peak": "Msun/h",
    "v_peak": "km/s",
    "m_infall": "Msun/h",
    "z_infall": "1",
    "z_half": "1",
    "peak_members": "1",
    "core_id": "1",
}


class Subhalos(Rows):
    """A catalogue of centrals and satellites, as `open_subhalos` returns it.

    They are sorted by falling peak mass. Each dataset of the file is an attribute, and the manual's
    page on trees lists them all. `subhalos[mask]` selects some. Every statistic takes the
    catalogue.

    Attributes
    ----------
    position : ndarray, shape (subhalos, 3)
        Comoving positions in Mpc/h.
    velocity : ndarray, shape (subhalos, 3)
        Peculiar velocities in km/s.
    is_central : ndarray of bool, shape (subhalos,)
        Whether each is a central, and not a satellite.
    m_peak, v_peak : ndarray, shape (subhalos,)
        The greatest mass in Msun/h, and the greatest circular velocity in km/s, that each has had.
    box_size, redshift, particle_mass, hubble_flow : float
        The same as for the run's `State` at that output.

    Examples
    --------
    >>> output = {"trees": True, "snapshot": "none", "plots": False}
    >>> finished = pmsim.run(pmsim.Config(box={"size": 48, "particles": 24}, output=output))
    >>> subhalos = pmsim.open_subhalos("output/subhalos_000.hdf5")
    >>> satellites = subhalos[~subhalos.is_central]
    >>> print(satellites.mass_is_modelled.all())
    True
    """

    word = "subhalos"
    masses = ("mass", "m_peak", "m_infall")
    counted_masses = masses
    m_peak: np.ndarray

    def __init__(
        self,
        columns: dict[str, np.ndarray],
        team: Team,
        header: Mapping[str, Any],
        distributed: bool,
    ) -> None:
        """`header` has the attributes of the file, such as its box, redshift and cosmology."""
        self._header = dict(header)
        self.preset = header.get("preset")
        self.force = header.get("force")
        cosmology = Cosmology.stating(self._header)
        super().__init__(
            columns, team, header["box_size"], header["redshift"], cosmology, distributed
        )

    @property
    def particle_mass(self) -> float:
        """The mass of one of the run's particles, in Msun/h."""
        return float(self._header["particle_mass"])

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The arrays by name (internal)."""
        return self._columns

    def above(self, mass: float) -> Subhalos:
        """Select the subhalos from some peak mass on.

        Parameters
        ----------
        mass : float
            The least `m_peak`, in Msun/h.

        Returns
        -------
        Subhalos
            The selected centrals and satellites.
        """
        least = number("mass", value=mass, least=0, unit="Msun/h", h=self.cosmology.known.get("h"))
        return self.taken(np.flatnonzero(self.m_peak >= least))

    def taken(self, rows: np.ndarray) -> Subhalos:
        columns = {name: column[rows] for name, column in self._columns.items()}
        return self._with(columns, self._distributed)

    def _with(self, columns: dict[str, np.ndarray], distributed: bool) -> Subhalos:
        return Subhalos(columns, self.team, self._header, distributed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file of subhalos, as a run does.

        Parameters
        ----------
        path : str or path
            The HDF5 file to write.
        """
        save_whole(self.team.comm, expanded(path, "the file of subhalos"), self.write)

    def write(self, path: Path) -> None:
        """Write the file straight to the path, with no temporary file (internal)."""
        header = self._header | file_header(KIND)
        write_arrays(self.team.comm, path, header, self._arrays(UNITS))


def open_subhalos(
    path: str | PathLike[str], *, comm: Any = None, device: str = "cpu", precision: str = "single"
) -> Subhalos:
    """Read the centrals and satellites that a run with `output.trees` wrote at one output.

    Parameters
    ----------
    path : str or path
        A file such as `output/subhalos_000.hdf5`. Every rank gets the whole catalogue.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.
    device : {"cpu", "gpu"}, default "cpu"
        Where statistics of these points are computed.
    precision : {"single", "double"}, default "single"
        The precision in which they are computed.

    Returns
    -------
    Subhalos
        One array for each dataset of the file, such as `position` (subhalos, 3) in comoving Mpc/h
        and `m_peak` (subhalos,) in Msun/h.

    Examples
    --------
    >>> output = {"trees": True, "snapshot": "none", "plots": False}
    >>> finished = pmsim.run(pmsim.Config(box={"size": 48, "particles": 24}, output=output))
    >>> subhalos = pmsim.open_subhalos("output/subhalos_000.hdf5")
    >>> print(subhalos.m_peak[0] == subhalos.m_peak.max())
    True
    """
    return read_subhalos(path, Team.for_analysis(comm, device, precision), distributed=False)


def read_subhalos(path: str | PathLike[str], team: Team, distributed: bool) -> Subhalos:
    """If `distributed`, each rank reads only its share."""
    source = expanded(path, "the file of subhalos")
    with team.comm.together(), reading(source, KIND) as file:
        missing = UNITS.keys() - {*file}
        if missing:
            raise InputError(f"{source} lacks {', '.join(sorted(missing))}. Restore it.")
        rows = team.slabs(len(file["mass"])).local if distributed else slice(None)
        columns = {name: file[name][rows] for name in UNITS}
        header = dict(file.attrs)
    return Subhalos(columns, team, header, distributed)
