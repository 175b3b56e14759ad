"""The sizes of the batches that each device works on. Memory predictions read them too."""

from typing import NamedTuple

LONG_ROUND = {"cpu": 8, "gpu": 1}  # blocks in a round of a transpose, where memory allows
CACHE_BYTES = 1 << 20  # work on this much at a time stays in a core's cache
PINNED_BYTES = 256 << 20  # for messages between GPUs; CuPy rounds to a power of two
IMAGES_AT_A_TIME = 1 << 22  # of particles, which a GPU tests against the lightcone


class Batches(NamedTuple):
    block_bytes: int  # of a batch of planes, or of transposed rows
    round_particles: int  # the most particles to look at in one round of an exchange


def batches_for(device: str, threads: int) -> Batches:
    if device == "gpu":
        return Batches(128 << 20, 1 << 24)
    return Batches(threads * (9 << 18), 1 << 20)  # each thread has two rows of a 512³ mesh


def round_size(particles: int, limit: int) -> int:
    """Particles in a round: few enough that the buffers stay small beside the rank's own."""
    return min(max(particles // 16, 1 << 16), limit)
