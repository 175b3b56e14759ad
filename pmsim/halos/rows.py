"""The base class of halo and subhalo catalogues: named columns, and the selection of rows."""

from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np
import xxhash

from ..config.cosmology import Cosmology
from ..errors import InputError
from ..files.array_files import Arrays
from ..parallel.team import Team
from ..particles.catalogue import Catalogue


class Rows(Catalogue):
    """Objects with an array for each column. Every rank has all, unless they are distributed."""

    __iter__ = None  # or Python would try rows[0], rows[1], ...
    word: ClassVar[str]  # for them, in messages
    position: np.ndarray
    velocity: np.ndarray
    mass: np.ndarray

    def __init__(
        self,
        columns: dict[str, np.ndarray],
        team: Team,
        box_size: float,
        redshift: float,
        cosmology: Cosmology,
        distributed: bool,
    ) -> None:
        self._columns = columns
        self._distributed = distributed
        vars(self).update(columns)
        self._team = team
        self._box_size = float(box_size)
        self._redshift = float(redshift)
        self._cosmology = cosmology
        mine = self.share
        fields = {"positions": self.position[mine]}
        if not team.comm.any(np.isnan(self.velocity).any()):
            fields["velocities"] = self.velocity[mine]
        self._hold(fields, team.comm.sum_before(len(fields["positions"])))

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, which: Any) -> Self:
        """Select some by a mask, a slice or an array of rows, the same on every rank."""
        with self.team.comm.together():
            rows = self._rows(which)
        if len({*self.team.comm.allgather(xxhash.xxh3_64_intdigest(rows.tobytes()))}) > 1:
            raise InputError(
                f"the ranks chose different {self.word}. Give the same mask on every rank."
            )
        return self.taken(rows)

    @abstractmethod
    def taken(self, rows: np.ndarray) -> Self:
        """Those in these rows of this rank (internal)."""

    @abstractmethod
    def _with(self, columns: dict[str, np.ndarray], distributed: bool) -> Self:
        """A catalogue like this one, with other columns."""

    def whole(self) -> Self:
        """The ranks' shares joined, on every rank (internal)."""
        join = self.team.comm.concatenate
        return self._with({name: join(column) for name, column in self._columns.items()}, False)

    @property
    def share(self) -> slice:
        """The rows of the arrays that this rank counts in a statistic (internal)."""
        return slice(None) if self._distributed else self.team.slabs(len(self.mass)).local

    def _arrays(self, units: Mapping[str, str]) -> Arrays:
        """What this rank writes of each column."""
        mine = slice(None if self._distributed or self.team.comm.is_root else 0)
        return {name: (column[mine], units[name]) for name, column in self._columns.items()}

    def _rows(self, which: Any) -> np.ndarray:
        """What is masked in a masked array is not chosen."""
        count = len(self.mass)
        with suppress(IndexError, TypeError, ValueError):
            if np.ma.isMA(which):
                which = which.filled(False) if which.dtype == bool else which.compressed()
            rows = np.arange(count)[which]
            if rows.ndim == 1:
                return rows
        word = self.word
        raise InputError(
            f"{word}[...] takes a mask of {count} truth values, a slice or an array of rows, as in "
            f"{word}[{word}.mass > 1e13]. A column is an attribute, such as {word}.mass."
        )
