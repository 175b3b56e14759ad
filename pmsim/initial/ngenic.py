"""The white noise that N-GenIC, 2LPTic and FastPM draw from a seed."""

import numpy as np

from ..backend import Array
from ..parallel.team import Team


class NGenIcNoise:
    """N-GenIC's white noise.

    Each column of modes along z has a random stream of its own, seeded from a table.
    """

    def __init__(self, team: Team, seed: int, side: int) -> None:
        from ..backend.cpu.ranlux import uniforms

        self._backend = team.backend
        self._host = team.on_host().backend
        self._uniforms = uniforms
        self._table = (0x7FFFFFFF * uniforms(np.array(seed), side**2)).astype(np.int32)

    def __call__(self, nx: Array, ny: Array, nz: Array) -> Array:
        """Unit complex Gaussians for whole columns: nz must count from 0.

        They are drawn on the host.
        """
        x, y = np.broadcast_arrays(*(self._backend.to_host(n)[..., 0] for n in (nx, ny)))
        if self._host is self._backend:  # then this is one of its threads already
            return self._planes(x, y, len(nz))
        parts = self._host.for_parts(lambda part: self._planes(x[part], y[part], len(nz)), len(x))
        return self._backend.from_host(np.concatenate(parts), np.complex128)

    def _planes(self, x: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
        modes = self._columns(x, y, count)
        mirrored = (x < 0) | ((x == 0) & (y < 0))  # in the plane nz = 0, these are conjugates
        modes[mirrored, 0] = self._columns(-x[mirrored], -y[mirrored], 1)[:, 0].conj()
        return modes

    def _columns(self, nx: np.ndarray, ny: np.ndarray, count: int) -> np.ndarray:
        """The table grows in square rings, so a finer lattice keeps a coarser one's modes."""
        a = np.where(nx < 0, -1 - nx, nx)
        b = np.where(ny < 0, -1 - ny, ny)
        ring = np.maximum(a, b)
        quadrant = (nx < 0) + 2 * (ny < 0)
        draw = 4 * ring**2 + quadrant * (2 * ring + 1) + np.where(b < a, b, ring + a)
        seeds = self._table.take(draw, mode="clip")  # only unused Nyquist modes lie beyond it
        numbers = self._uniforms(seeds, 2 * count + 2)
        for *column, at in np.argwhere(numbers[..., 1::2] == 0):  # an amplitude of 0 is drawn anew
            numbers[*column, 2 * at + 1 : -1] = numbers[*column, 2 * at + 2 :]
        phase = numbers[..., 0 : 2 * count : 2]
        amplitude = numbers[..., 1 : 2 * count : 2]
        return np.sqrt(-np.log(amplitude)) * np.exp(2j * np.pi * phase)
