"""The little of MPI that pmsim needs. One rank needs no MPI library at all."""

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, RunError

T = TypeVar("T")
MESSAGE_ELEMENTS = 1 << 27  # longer arrays go in pieces, since many MPIs count in 32 bits


class Communicator:
    """Wraps an mpi4py communicator, or None for a lone process.

    All methods but `send`, `receive` and `wait` are collective: every rank must call them.
    """

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = mpi.rank if mpi else 0
        self.size: int = mpi.size if mpi else 1
        self.bytes_sent = 0

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def send(self, array: Any, rank: int) -> list[Any]:
        self.bytes_sent += array.nbytes
        return [self.mpi.Isend(piece, rank) for piece in _pieces(array)]

    def receive(self, array: Any, rank: int) -> list[Any]:
        return [self.mpi.Irecv(piece, rank) for piece in _pieces(array)]

    def wait(self, requests: list[Any]) -> None:
        """Wait for what `send` and `receive` returned, without starving ranks that share a core."""
        pending = [request for pieces in requests for request in pieces]
        while pending and not pending[0].Testall(pending):
            os.sched_yield()

    def sum(self, values: ArrayLike) -> Any:
        return self._reduce(values, "SUM")

    def max(self, values: ArrayLike) -> Any:
        return self._reduce(values, "MAX")

    def _reduce(self, values: ArrayLike, operation: str) -> Any:
        result = np.array(values, order="C")
        if self.size > 1:
            from mpi4py import MPI

            self.wait([[self.mpi.Iallreduce(MPI.IN_PLACE, result, getattr(MPI, operation))]])
        return result[()]

    def any(self, flag: bool) -> bool:
        return bool(self.max(int(flag)))

    def barrier(self) -> None:
        self.any(False)

    def alltoall(self, counts: ArrayLike) -> np.ndarray:
        """Give counts[r] to rank r. Returns what each rank gave to this one."""
        given = np.ascontiguousarray(counts, np.int64)
        received = given.copy()
        if self.size > 1:
            self.wait([[self.mpi.Ialltoall(given, received)]])
        return received

    def allgather(self, item: T) -> list[T]:
        """Every rank's (small, picklable) item, in rank order."""
        if self.size == 1:
            return [item]
        mine = np.frombuffer(pickle.dumps(item), np.uint8)
        sizes = self.alltoall(np.full(self.size, len(mine)))
        everything = np.empty(sizes.sum(), np.uint8)
        self.wait([[self.mpi.Iallgatherv(mine, [everything, sizes])]])
        return [pickle.loads(part.data) for part in np.split(everything, sizes.cumsum()[:-1])]

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        """Every rank's rows in rank order, however many."""
        ends = np.cumsum(self.allgather(len(rows)))
        whole = np.empty((ends[-1], *rows.shape[1:]), rows.dtype)
        parts = np.split(whole, ends[:-1])
        parts[self.rank][...] = rows
        others = [rank for rank in range(self.size) if rank != self.rank]
        requests = [self.receive(parts[rank], rank) for rank in others]
        self.wait(requests + [self.send(parts[self.rank], rank) for rank in others])
        return whole

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block meets bad input or a file error on any rank, raise that on every rank.

        The block itself must not communicate.
        """
        failure: Exception | None = None
        try:
            yield
        except (InputError, RunError) as error:
            failure = error
        except OSError as error:
            failure = RunError(_describe(error))
        if self.any(failure is not None):
            raise next(error for error in self.allgather(failure) if error is not None)

    def on_root(self, work: Callable[[], T]) -> T:
        """Do the work on rank 0 alone. Every rank gets its result, or its failure."""
        with self.together():
            result: Any = work() if self.is_root else None
        return self.allgather(result)[0]


def _pieces(array: Any) -> list[Any]:
    flat = array.reshape(-1)
    return [flat[n : n + MESSAGE_ELEMENTS] for n in range(0, flat.size, MESSAGE_ELEMENTS)]


def _describe(error: OSError) -> str:
    cause = os.strerror(error.errno) if error.errno else str(error)
    return (
        f"cannot use {error.filename or 'a file of the run'}: {cause}. "
        "Check free space, quota and permissions, then run again with --resume."
    )
