"""A catalogue of halos, and its file."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments import number
from ..config.tables import Cosmology, HaloFinder
from ..errors import InputError
from ..files.arrays import file_header, reading, save_whole, write_arrays
from ..files.paths import expanded
from ..parallel.team import Team
from ..particles.catalogue import Catalogue

UNITS = {
    "members": "1",
    "mass": "Msun/h",
    "position": "Mpc/h",
    "velocity": "km/s",
    "velocity_dispersion": "km/s",
    "lagrangian_position": "Mpc/h",
    "first_id": "1",
    "member_ids": "1",
}


class Halos(Catalogue):
    """Halos, largest first, with one array for each dataset of a halo file.

    In a statistic each halo counts once. `member_ids`, if it was asked for, holds the `members` IDs
    of one halo after another.
    """

    def __init__(
        self,
        columns: dict[str, np.ndarray],
        team: Team,
        box_size: float,
        redshift: float,
        cosmology: Cosmology,
        settings: HaloFinder,
        distributed: bool = False,
    ) -> None:
        self._columns, self._settings, self._distributed = columns, settings, distributed
        self.members, self.mass = columns["members"], columns["mass"]
        self.position, self.velocity = columns["position"], columns["velocity"]
        self.velocity_dispersion = columns["velocity_dispersion"]
        self.lagrangian_position, self.first_id = (
            columns["lagrangian_position"],
            columns["first_id"],
        )
        self.member_ids = columns.get("member_ids")
        self._team, self._box_size, self._redshift = team, float(box_size), float(redshift)
        self._cosmology, mine = cosmology, self.share
        fields = {"positions": self.position[mine]}
        if not team.comm.any(np.isnan(self.velocity).any()):
            fields["velocities"] = self.velocity[mine]
        self._hold(fields, sum(team.comm.allgather(len(fields["positions"]))[: team.comm.rank]))

    def __len__(self) -> int:
        return self.count

    def above(self, mass: float) -> Halos:
        """Those of at least `mass` Msun/h."""
        least = number("mass", mass, 0, "Msun/h", self.cosmology.known.get("h"))
        count = int((self.mass >= least).sum())
        ends = dict.fromkeys(self._columns, count) | {"member_ids": self.members[:count].sum()}
        columns = {name: column[: ends[name]].copy() for name, column in self._columns.items()}
        return self._with(columns, self._distributed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a halo file, as a run does."""
        save_whole(self.team.comm, expanded(path, "the halo file"), self.write)

    def write(self, path: Path) -> None:
        """The same, straight into the file (internal)."""
        comm, facts = self.team.comm, self._settings.model_dump(exclude={"member_ids"})
        facts |= {"box_size": self.box_size, "redshift": self.redshift}
        mine = slice(None if self._distributed or comm.is_root else 0)
        arrays = {name: (column[mine], UNITS[name]) for name, column in self._columns.items()}
        write_arrays(comm, path, file_header("halos", **self.cosmology.known, **facts), arrays)

    def whole(self) -> Halos:
        """The ranks' shares joined, on every rank (internal)."""
        join = self.team.comm.concatenate
        return self._with({name: join(column) for name, column in self._columns.items()}, False)

    @property
    def share(self) -> slice:
        """The rows of the arrays that this rank counts in a statistic (internal)."""
        return slice(None) if self._distributed else self.team.slabs(len(self.mass)).local

    def _with(self, columns: dict[str, np.ndarray], distributed: bool) -> Halos:
        place = self.team, self.box_size, self.redshift, self.cosmology
        return Halos(columns, *place, self._settings, distributed)


def open_halos(
    path: str | PathLike[str], *, comm: Any = None, device: str = "cpu", precision: str = "single"
) -> Halos:
    """The halos in a file of pmsim's. Every rank gets them all."""
    return read_halos(path, Team.for_analysis(comm, device, precision), distributed=False)


def read_halos(path: str | PathLike[str], team: Team, distributed: bool) -> Halos:
    """If `distributed`, each rank reads only its share, and no IDs of members."""
    source = expanded(path, "the halo file")
    with team.comm.together(), reading(source, "halos") as file:
        if missing := UNITS.keys() - {*file, "member_ids"}:
            raise InputError(f"{source} lacks {', '.join(sorted(missing))}. Restore it.")
        rows = team.slabs(len(file["mass"])).local if distributed else slice(None)
        names = [
            name for name in UNITS if name in file and not (distributed and name == "member_ids")
        ]
        columns, header = {name: file[name][rows] for name in names}, dict(file.attrs)
        cosmology = Cosmology.stating(header)
    settings = HaloFinder(
        linking_length=header["linking_length"], min_members=header["min_members"]
    )
    return Halos(
        columns, team, header["box_size"], header["redshift"], cosmology, settings, distributed
    )
