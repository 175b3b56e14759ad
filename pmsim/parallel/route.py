"""Sends rows of host arrays to other ranks, and answers back."""

import numpy as np

from .communicator import Communicator


class Route:
    """Row n of an array goes to rank destinations[n]."""

    def __init__(self, comm: Communicator, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._leaving = np.bincount(destinations, minlength=comm.size)
        self._arriving = comm.alltoall(self._leaving)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that all ranks sent to this one, in rank order."""
        return self._swap(rows[self._order], self._leaving, self._arriving)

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
        received = np.empty((arriving.sum(), *rows.shape[1:]), rows.dtype)
        inboxes = enumerate(np.split(received, arriving.cumsum()[:-1]))
        outboxes = enumerate(np.split(np.ascontiguousarray(rows), leaving.cumsum()[:-1]))
        requests = [comm.receive(inbox, rank) for rank, inbox in inboxes]
        comm.wait(requests + [comm.send(outbox, rank) for rank, outbox in outboxes])
        return received
