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
        super().__init__(
            self.position,
            box_size,
            velocities=None if team.comm.any(np.isnan(self.velocity).any()) else self.velocity,
            redshift=redshift,
            cosmology=cosmology,
            distributed=distributed,
            comm=team,
        )

    def __len__(self) -> int:
        return self.count

    def above(self, mass: float) -> Halos:
        """Those of at least `mass` Msun/h."""
        count = int((self.mass >= number("mass", mass, 0)).sum())
        ends = dict.fromkeys(self._columns, count) | {"member_ids": self.members[:count].sum()}
        return self._with({name: column[: ends[name]] for name, column in self._columns.items()})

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
        return self._with({name: join(column) for name, column in self._columns.items()})

    def masses_of_all_ranks(self) -> np.ndarray:
        """Internal."""
        return self.team.comm.concatenate(self.mass) if self._distributed else self.mass

    def _with(self, columns: dict[str, np.ndarray]) -> Halos:
        place = self.team, self.box_size, self.redshift, self.cosmology
        return Halos(columns, *place, self._settings)


def open_halos(
    path: str | PathLike[str], *, comm: Any = None, device: str = "cpu", precision: str = "single"
) -> Halos:
    """The halos in a file of pmsim's. Every rank gets them all."""
    team, source = Team.for_analysis(comm, device, precision), expanded(path, "the halo file")
    with team.comm.together(), reading(source, "halos") as file:
        if missing := UNITS.keys() - {*file, "member_ids"}:
            raise InputError(f"{source} lacks {', '.join(sorted(missing))}. Restore it.")
        columns, header = (
            {name: file[name][...] for name in UNITS if name in file},
            dict(file.attrs),
        )
        cosmology = Cosmology.stating(header)
    settings = HaloFinder(
        linking_length=header["linking_length"], min_members=header["min_members"]
    )
    return Halos(columns, team, header["box_size"], header["redshift"], cosmology, settings)
