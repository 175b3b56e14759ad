"""MPI messages between GPUs, through pinned host memory."""

from typing import Any

import numpy as np

from ..base import Link, Messages, Pieces
from ..batches import PINNED_BYTES

ALIGNMENT = 16


class Staging:
    """Passes messages through pinned host memory, on a stream of their own.

    Each message is sent as soon as it has left the device, while the next is still copying.
    """

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._pinned = np.empty(0, np.uint8)

    def swap(self, link: Link, sends: Messages, receives: Messages, meanwhile: Pieces) -> None:
        """Deliver all messages. The device does the work `meanwhile`, and the host sees to MPI."""
        stream = self._stream
        buffers = self._buffers([array for _, array in (*sends, *receives)])
        outboxes = buffers[: len(sends)]
        inboxes = buffers[len(sends) :]
        arrivals = [
            link.receive(box, rank) for (rank, _), box in zip(receives, inboxes, strict=True)
        ]

        # Earlier kernels may still write what is sent, or use the memory of what is received.
        stream.wait_event(self._cupy.cuda.get_current_stream().record())
        copied = []
        for (_, array), box in zip(sends, outboxes, strict=True):
            array.get(stream=stream, out=box, blocking=False)
            copied.append(stream.record())
        for piece in meanwhile:
            piece()
        departures = []
        for (rank, _), box, event in zip(sends, outboxes, copied, strict=True):
            event.synchronize()
            departures.append(link.send(box, rank))

        for (_, array), box, arrival in zip(receives, inboxes, arrivals, strict=True):
            link.wait([arrival])
            array.set(box, stream=stream)
        link.wait(departures)
        stream.synchronize()  # later kernels read the messages, and the next swap has these buffers

    def _buffers(self, arrays: list[Any]) -> list[np.ndarray]:
        """A twin of each array on the host. Those beyond the limit are not pinned."""
        starts = np.cumsum([0] + [-(-array.nbytes // ALIGNMENT) * ALIGNMENT for array in arrays])
        if self._pinned.size < min(starts[-1], PINNED_BYTES):
            self._pinned = np.empty(0, np.uint8)
            self._cupy.get_default_pinned_memory_pool().free_all_blocks()  # or it keeps the old one
            size = min(1 << int(starts[-1] - 1).bit_length(), PINNED_BYTES)
            self._pinned = np.frombuffer(self._cupy.cuda.alloc_pinned_memory(size), np.uint8, size)
        return [
            self._pinned[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
            if start + array.nbytes <= PINNED_BYTES
            else np.empty(array.shape, array.dtype)
            for start, array in zip(starts, arrays, strict=False)
        ]
