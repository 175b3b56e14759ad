"""The RANLUX generator (Lüscher 1994), with the numbers of GSL's ranlxd1, in 48-bit integers."""

from functools import cache
from typing import Any

import numpy as np

from ..operands import Array
from .jit import helper, kernel

WORDS = 12
UPDATES = 202  # after which the newest words are given out
MASK = (1 << 48) - 1


def uniforms(seeds: np.ndarray, count: int) -> np.ndarray:
    """The first `count` numbers in [0, 1) of each seed's stream: (*seeds.shape, count)."""
    out = np.empty((seeds.size, -(-count // WORDS) * WORDS))
    _kernel()(seeds.astype(np.int64).ravel(), np.empty(WORDS + UPDATES, np.int64), out)
    return out[:, :count].reshape(*seeds.shape, count)


@cache
def _kernel() -> Any:
    return kernel(_fill)


def _fill(seeds: Array, words: Array, out: Array) -> None:
    for stream in range(len(seeds)):
        _seed(words, seeds[stream] or 1)
        borrow = 0
        for start in range(0, out.shape[1], WORDS):
            for n in range(WORDS, WORDS + UPDATES):
                difference = words[n - 5] - words[n - 12] + borrow
                words[n] = difference & MASK
                borrow = difference >> 63  # which is −1 or 0
            for n in range(WORDS):
                words[n] = words[UPDATES + n]
                out[stream, start + n] = words[n] * 2.0**-48


@helper
def _seed(words: Array, seed: int) -> None:
    """Fill the words from a shift register that starts with the seed's 31 bits."""
    register = seed & 0x7FFFFFFF
    for n in range(WORDS):
        word = 0
        for _ in range(48):
            word = word << 1 | ~register & 1
            register = register >> 1 | ((register ^ register >> 18) & 1) << 30
        words[n] = word
