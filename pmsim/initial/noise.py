"""White noise as a pure function of the seed and the wave vector.

So it does not depend on ranks, threads or device, and a finer lattice keeps a coarser one's modes.
Changing anything here changes every user's realisation.
"""

import numpy as np

from ..backend import Array, Backend

FIELD_BITS = 21  # for each component of the wave vector
PHASE_BITS = 16
AMPLITUDE_BITS = 64 - PHASE_BITS


def _scramble(bits: Array) -> Array:
    """The SplitMix64 finaliser: a one-to-one map of uint64 in which each bit affects all."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


class WhiteNoise:
    def __init__(self, backend: Backend, seed: int) -> None:
        self._xp = backend.xp
        self._key = _scramble(np.array([seed], np.uint64) + np.uint64(0x9E3779B97F4A7C15))[0]
        turns = (np.arange(1 << PHASE_BITS) + 0.5) / (1 << PHASE_BITS)
        self._phases = backend.from_host(np.exp(2j * np.pi * turns), np.complex128)

    def __call__(self, nx: Array, ny: Array, nz: Array) -> Array:
        """Complex Gaussians with ⟨|w|²⟩ = 1 and w(−n) = w(n)*, for int64 wave numbers."""
        xp = self._xp
        label = (nz << 2 * FIELD_BITS) + (ny << FIELD_BITS) + nx  # −n has the opposite label
        bits = _scramble(_scramble(abs(label).view(np.uint64)) ^ self._key)
        uniform = ((bits >> np.uint64(PHASE_BITS)).astype(np.float64) + 0.5) / 2**AMPLITUDE_BITS
        turn = (bits & np.uint64((1 << PHASE_BITS) - 1)).view(np.int64)
        phase = self._phases[xp.where(label < 0, (1 << PHASE_BITS) - 1 - turn, turn)]
        return phase * xp.sqrt(-xp.log(uniform))
