"""The little of MPI that pmsim needs. One rank needs no MPI library at all.

Small agreements are built on reductions and broadcasts, which take about log P messages a rank in
every MPI. Its all-to-alls and non-blocking gathers may take P. Every receive names its source:
MPICH has been seen to hang on one that did not, over TCP.
"""

import itertools
import os
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, RunError
from .watchdog import Watchdog

T = TypeVar("T")
MESSAGE_ELEMENTS = 1 << 27  # longer arrays go in pieces, since many MPIs count in 32 bits
TAG = 0


class Pending(NamedTuple):
    requests: list[Any]
    rank: int | None = None  # at the other end, unless it is a collective


class Communicator:
    """Wraps an mpi4py communicator, or None for a lone process.

    All methods but `send`, `receive`, `poll` and `wait` are collective: every rank must call them.
    """

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = mpi.rank if mpi else 0
        self.size: int = mpi.size if mpi else 1
        self.bytes_sent = 0
        self.watchdog: Watchdog | None = None

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    @contextmanager
    def split(self, size: int) -> Iterator["Communicator"]:
        """This rank's group of `size` consecutive ranks."""
        part = Communicator(self.mpi.Split(self.rank // size) if self.mpi else None)
        part.watchdog = self.watchdog
        yield part
        if part.mpi:  # not after a failure, when the others may never come
            part.mpi.Free()

    def send(self, array: Any, rank: int, tag: int = TAG) -> Pending:
        self.bytes_sent += array.nbytes
        return self._send(array, rank, tag)

    def _send(self, array: Any, rank: int, tag: int = TAG) -> Pending:
        return Pending([self.mpi.Isend(piece, rank, tag) for piece in _pieces(array)], rank)

    def receive(self, array: Any, rank: int, tag: int = TAG) -> Pending:
        return Pending([self.mpi.Irecv(piece, rank, tag) for piece in _pieces(array)], rank)

    def poll(self, requests: list[Pending]) -> None:
        """Let MPI move messages on, which most can do only while they are being called."""
        pending = [request for pieces, _ in requests for request in pieces]
        if pending:
            pending[0].Testall(pending)

    def wait(self, requests: list[Pending]) -> None:
        """Wait for what `send` and `receive` returned, without starving ranks that share a core."""
        pending = [request for pieces, _ in requests for request in pieces]
        dog = self.watchdog
        for _ in dog.polls(lambda: _waiting_for(requests)) if dog else itertools.repeat(None):
            if not pending or pending[0].Testall(pending):
                return
            self.idle()

    def idle(self) -> None:
        """Pass the time between two looks at a message that has not come yet."""
        os.sched_yield()

    def interrupt(self) -> None:
        """End the other ranks' waits for this one. Only ranks that are lent out can."""

    def sum(self, values: ArrayLike) -> Any:
        return self._reduce(values, "SUM")

    def max(self, values: ArrayLike) -> Any:
        return self._reduce(values, "MAX")

    def _reduce(self, values: ArrayLike, operation: str) -> Any:
        result = np.array(values, order="C")
        if self.size > 1:
            from mpi4py import MPI

            reduce = self.mpi.Iallreduce
            how = getattr(MPI, operation)
            self.wait([Pending([reduce(MPI.IN_PLACE, piece, how) for piece in _pieces(result)])])
        return result[()]

    def sum_before(self, count: int) -> int:
        """The sum over the ranks below this one."""
        return int(sum(self.allgather(count)[: self.rank]))

    def any(self, flag: bool) -> bool:
        return bool(self.max(int(flag)))

    def barrier(self) -> None:
        self.any(False)

    def require_alike(self, *arrays: np.ndarray) -> None:
        """Refuse arrays whose rows have another type or shape on some rank.

        They travel as bare bytes, so a rank with an empty array of integers would take the floats
        of the others for integers.
        """
        if self.size == 1:
            return
        layout = ", ".join(f"{array.dtype}{list(array.shape[1:])}" for array in arrays)
        digest = zlib.crc32(layout.encode())
        highest, negated_lowest = self.max([digest, -digest])
        if highest != -negated_lowest:
            layouts = " against ".join(dict.fromkeys(self.allgather(layout)))
            raise RunError(
                f"the ranks disagree on the rows of an array: {layouts}. Give all of them the same "
                "types, or if you did, report this as a fault of pmsim's."
            )

    def alltoall(self, counts: ArrayLike) -> np.ndarray:
        """Give counts[r] to rank r. Returns what each rank gave to this one.

        This is Bruck's algorithm: a count that must go d ranks onward hops once for each bit of d.
        """
        distances = np.arange(self.size)
        held = np.roll(np.asarray(counts, np.int64), -self.rank)
        for hop in (1 << bit for bit in range((self.size - 1).bit_length())):
            hopping = distances & hop != 0
            leaving = held[hopping]
            arriving = np.empty_like(leaving)
            before = (self.rank - hop) % self.size
            after = (self.rank + hop) % self.size
            self.wait([self.receive(arriving, before), self._send(leaving, after)])
            held[hopping] = arriving
        return held[(self.rank - distances) % self.size]

    def allgather(self, item: T) -> list[T]:
        """Every rank's (small, picklable) item, in rank order."""
        if self.size == 1:
            return [item]
        mine = np.frombuffer(pickle.dumps(item), np.uint8)
        ends = self.sum(len(mine) * (np.arange(self.size) == self.rank)).cumsum()
        everything = np.zeros(ends[-1], np.uint8)
        everything[ends[self.rank] - len(mine) : ends[self.rank]] = mine
        parts = np.split(self._reduce(everything, "BOR"), ends[:-1])
        return [pickle.loads(part.data) for part in parts]

    def broadcast(self, item: T) -> T:
        """Rank 0's (picklable) item."""
        if self.size == 1:
            return item
        data = np.frombuffer(bytearray(pickle.dumps(item) if self.is_root else 0), np.uint8)
        data = np.resize(data, self.max(len(data)))
        self.wait([Pending([self.mpi.Ibcast(piece) for piece in _pieces(data)])])
        return item if self.is_root else pickle.loads(data.data)

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        """Every rank's rows in rank order, however many."""
        self.require_alike(rows)
        ends = np.cumsum(self.allgather(len(rows)))
        whole = np.empty((ends[-1], *rows.shape[1:]), rows.dtype)
        parts = np.split(whole, ends[:-1])
        parts[self.rank][...] = rows
        others = [rank for rank in range(self.size) if rank != self.rank]
        parts = [
            part.reshape(-1).view(np.uint8) for part in parts
        ]  # MPI lacks some of NumPy's types
        requests = [self.receive(parts[rank], rank) for rank in others]
        self.wait(requests + [self.send(parts[self.rank], rank) for rank in others])
        return whole

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank any bad input or file error that the block meets on one.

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
        return self.broadcast(result)


def _waiting_for(requests: list[Pending]) -> str:
    late = {rank for pieces, rank in requests if not all(piece.Test() for piece in pieces)}
    ranks = sorted(rank for rank in late if rank is not None)
    return f"rank {', '.join(map(str, ranks[:8]))}" if ranks else "all ranks to agree"


def _pieces(array: Any) -> list[Any]:
    flat = array.reshape(-1)
    return [flat[n : n + MESSAGE_ELEMENTS] for n in range(0, flat.size, MESSAGE_ELEMENTS)]


def _describe(error: OSError) -> str:
    cause = os.strerror(error.errno) if error.errno else str(error)
    return (
        f"cannot use {error.filename or 'a file of the run'}: {cause}. "
        "Check free space, quota and permissions, then run again with --resume."
    )
