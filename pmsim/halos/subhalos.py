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
    """Centrals and satellites by falling peak mass, with one array for each dataset of their file.

    In a statistic each counts once. `subhalos[mask]` selects some.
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
        """Those whose `m_peak` is at least `mass` Msun/h."""
        least = number("mass", value=mass, least=0, unit="Msun/h", h=self.cosmology.known.get("h"))
        return self.taken(np.flatnonzero(self.m_peak >= least))

    def taken(self, rows: np.ndarray) -> Subhalos:
        columns = {name: column[rows] for name, column in self._columns.items()}
        return self._with(columns, self._distributed)

    def _with(self, columns: dict[str, np.ndarray], distributed: bool) -> Subhalos:
        return Subhalos(columns, self.team, self._header, distributed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file of subhalos, as a run does."""
        save_whole(self.team.comm, expanded(path, "the file of subhalos"), self.write)

    def write(self, path: Path) -> None:
        """Write the file straight to the path, with no draft (internal)."""
        header = self._header | file_header(KIND)
        write_arrays(self.team.comm, path, header, self._arrays(UNITS))


def open_subhalos(
    path: str | PathLike[str], *, comm: Any = None, device: str = "cpu", precision: str = "single"
) -> Subhalos:
    """Read the centrals and satellites that a run with `output.trees` wrote at one output.

    Parameters
    ----------
    path : str or path
        A file such as `output/subhalos_000.hdf5`.
    comm : mpi4py communicator, optional
        The ranks that make this call. Each gets the whole catalogue.
    device : {"cpu", "gpu"}
        Where statistics of the catalogue are computed.
    precision : {"single", "double"}
        That of those statistics.

    Returns
    -------
    Subhalos
        One array for each dataset of the file, such as `position` (n, 3) in comoving Mpc/h and
        `m_peak` (n,) in Msun/h. Every statistic takes it, as it takes halos.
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
