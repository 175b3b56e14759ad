"""Send rows of host arrays to other ranks, and bring their answers back."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .communicator import Communicator


class Route:
    """Row n of an array goes to rank destinations[n]."""

    def __init__(self, comm: Communicator, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations.astype(np.min_scalar_type(comm.size)), kind="stable")
        self._leaving = np.bincount(destinations, minlength=comm.size)
        self._arriving = comm.alltoall(self._leaving)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that all ranks sent to this one, in rank order."""
        return self._swap(rows.take(self._order, axis=0), self._leaving, self._arriving)

    def send_in_parts(self, rows: np.ndarray, room: int) -> Iterator[np.ndarray]:
        """Send rows in parts of about `room` at most, for when many ranks may aim at one."""
        parts = -(-int(self._comm.max(self._arriving.sum())) // room)
        leaving = self._leaving
        boxes = np.split(rows[self._order], leaving.cumsum()[:-1])
        for n in range(parts):
            begin = leaving * n // parts
            end = leaving * (n + 1) // parts
            part = np.concatenate([box[a:b] for box, a, b in zip(boxes, begin, end, strict=True)])
            arriving = self._arriving * (n + 1) // parts - self._arriving * n // parts
            yield self._swap(part, end - begin, arriving)

    def answer(self, rows: np.ndarray) -> np.ndarray:
        """Return one row for each that arrived. The answers come in the order of the questions."""
        answers = self._swap(rows, self._arriving, self._leaving)
        in_order = np.empty_like(answers)
        in_order[self._order] = answers
        return in_order

    def _swap(self, rows: np.ndarray, leaving: np.ndarray, arriving: np.ndarray) -> np.ndarray:
        comm = self._comm
        if comm.size == 1:
            return rows
        comm.require_alike(rows)
        if rows.dtype.names:  # MPI takes no records, so they travel as bytes
            as_bytes = np.ascontiguousarray(rows).view(np.uint8).reshape(-1, rows.itemsize)
            return self._swap(as_bytes, leaving, arriving).view(rows.dtype).reshape(-1)
        received = np.empty((arriving.sum(), *rows.shape[1:]), rows.dtype)
        inboxes = enumerate(np.split(received, arriving.cumsum()[:-1]))
        outboxes = enumerate(np.split(np.ascontiguousarray(rows), leaving.cumsum()[:-1]))
        requests = [comm.receive(inbox, rank) for rank, inbox in inboxes]
        comm.wait(requests + [comm.send(outbox, rank) for rank, outbox in outboxes])
        return received


class Tally:
    """Combines the rows that have the same label on any rank, at one rank: the label's owner."""

    def __init__(
        self, comm: Communicator, labels: np.ndarray, owners: np.ndarray | None = None
    ) -> None:
        """`owners` are the ranks of the labels that this rank gives. By default they go round."""
        self.owners = (labels % comm.size if owners is None else owners).astype(np.int32)
        self._route = Route(comm, self.owners)
        self.labels, self._where = np.unique(self._route.send(labels), return_inverse=True)
        self._order = np.argsort(self._where, kind="stable")
        self._starts = np.searchsorted(self._where[self._order], np.arange(len(self.labels)))

    def combine(self, rows: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Combine all ranks' rows into one for each of the `labels` that this rank owns."""
        return operation.reduceat(self._route.send(rows)[self._order], self._starts)

    def tell(self, rows: np.ndarray) -> np.ndarray:
        """Take one row for each owned label to one for each label that this rank gave."""
        return self._route.answer(rows[self._where])


class Lookup:
    """A table from whole numbers to rows, which is spread evenly over the ranks."""

    def __init__(self, comm: Communicator, keys: np.ndarray, rows: np.ndarray) -> None:
        self._comm = comm
        self._keys = keys[:0]
        self._rows = rows[:0]
        self.add(keys, rows)

    def add(self, keys: np.ndarray, rows: np.ndarray) -> None:
        """Enter each rank's rows under their keys, which must be new."""
        route = self._route(keys)
        keys = np.concatenate([self._keys, route.send(keys)])
        order = np.argsort(keys, kind="stable")
        self._keys = keys[order]
        self._rows = np.concatenate([self._rows, route.send(rows)]).take(order, axis=0)

    def find(self, keys: np.ndarray, otherwise: Any) -> np.ndarray:
        """The rows of each rank's keys, and `otherwise` for those that are not in the table."""
        route = self._route(keys)
        keys = route.send(keys)
        order = np.argsort(keys)  # in which the search stays in the cache
        places = np.empty_like(order)
        places[order] = np.searchsorted(self._keys, keys[order])
        found = np.flatnonzero(np.append(self._keys, np.iinfo(np.int64).min)[places] == keys)
        rows = np.full((len(keys), *self._rows.shape[1:]), otherwise, self._rows.dtype)
        rows[found] = self._rows.take(places[found], axis=0)
        return route.answer(rows)

    def _route(self, keys: np.ndarray) -> Route:
        """Negative keys stand for nothing and are common, so this rank answers them itself."""
        return Route(self._comm, np.where(keys < 0, self._comm.rank, keys % self._comm.size))


def sort_across(comm: Communicator, keys: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Sort all ranks' rows by their `keys` (n, columns), into about even shares in rank order.

    Returns this rank's share of the keys and of each array.
    """
    everything = [keys, *arrays]
    if comm.size > 1:
        stride = int(comm.sum(len(keys))) // (32 * comm.size) + 1
        samples = np.concatenate(comm.allgather(keys[_order(keys)[::stride]]))
        cuts = np.arange(1, comm.size) if len(samples) else np.zeros(0, int)
        even = cuts * len(samples) // comm.size
        borders = samples[_order(samples)[even]]
        merged = _order(np.concatenate([keys, borders]))
        ranks = np.empty(len(merged), np.int64)
        ranks[merged] = np.cumsum(merged >= len(keys))
        route = Route(comm, ranks[: len(keys)])
        everything = [route.send(array) for array in everything]
    order = _order(everything[0])
    return [array[order] for array in everything]


def places_across(comm: Communicator, keys: np.ndarray) -> np.ndarray:
    """The place of each of this rank's rows among all, if they were sorted by `keys`."""
    origins = np.column_stack([np.full(len(keys), comm.rank), np.arange(len(keys))])
    ranks, rows = sort_across(comm, keys, origins)[1].T
    route = Route(comm, ranks)
    places = np.empty(len(keys), np.int64)
    places[route.send(rows)] = route.send(comm.sum_before(len(rows)) + np.arange(len(rows)))
    return places


def overlaps(edges: np.ndarray, x: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair each row with each rank whose part of the box, between `edges`, x ± reach touches.

    Lengths are in boxes.
    """
    ranks = len(edges) - 1
    starts = np.concatenate([edges[:-1] + n for n in (-1, 0, 1)])
    first, last = (np.searchsorted(starts, x + side * reach, "right") - 1 for side in (-1, 1))
    counts = np.minimum(last + 1 - first, ranks)
    rows = np.repeat(np.arange(len(x)), counts)
    return rows, (first[rows] + np.arange(len(rows)) - (counts.cumsum() - counts)[rows]) % ranks


def _order(keys: np.ndarray) -> np.ndarray:
    return np.lexsort(keys.T[::-1])
