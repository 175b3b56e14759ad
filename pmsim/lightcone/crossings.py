"""Finds where this rank's particles cross the cone during one step. That is done on the host."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array
from ..particles.state import State
from ..stepping.schedule import Step
from .cone import Cone

AT_A_TIME = 1 << 16  # crossings that a thread finds before it hands them on


def crossings(cone: Cone, step: Step, before: Array, state: State) -> Iterator[np.ndarray]:
    """The shell and the pixel of each, (n, 2), in pieces. `before` is Ψ at the step's start."""
    from ducc0.healpix import Healpix_Base

    from ..backend.cpu.crossings import GROUP, Paths, Span, crossings_kernel

    backend, host = state.team.backend, state.team.on_host().backend
    start = cone.spans[step.number][0]
    far, near = map(cone.background.distance, cone.spans[step.number])
    span = Span(far, near, cone.lags(step, start), 2 * step.half)
    sphere, kernel = Healpix_Base(cone.settings.nside, "RING"), crossings_kernel(backend.real)

    def search(fields: list[np.ndarray], rows: slice) -> Iterator[np.ndarray]:
        paths = Paths(*(np.ascontiguousarray(field[:, rows]) for field in fields))
        moved = 2 * max(abs(f).max() for f in paths[1:3]) + span.interval * abs(paths.pi).max()
        low, high = paths.sites.min(axis=1) - moved, paths.sites.max(axis=1) + moved
        shifts, cursor = cone.shifts(near, far, low, high), np.zeros(2, np.int64)
        work, room = np.empty((12, GROUP)), np.empty((AT_A_TIME, 4))
        while len(shifts) and cursor[0] < paths.sites.shape[1]:
            if len(found := room[: kernel(paths, shifts, span, cursor, work, room)]):
                yield np.stack([cone.shell_of(found[:, 3]), sphere.vec2pix(found[:, :3])], axis=1)

    def advance(part: slice) -> Any:
        return next(searches[part.start], None)

    for planes in (batch for batch in state.lattice.batches() if batch.stop > batch.start):
        fields = [np.moveaxis(state.lattice.sites(planes), -1, 0)]
        fields += [backend.to_host(field[:, planes]) for field in (before, state.psi, state.pi)]
        fields = [field.reshape(3, -1) for field in fields]
        searches = host.for_parts(partial(search, fields), fields[0].shape[1])  # one a thread
        while found := [f for f in host.for_parts(advance, len(searches)) if f is not None]:
            yield from found
