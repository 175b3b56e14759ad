"""Random-looking numbers that depend on nothing but their input."""

import numpy as np


def scrambled(values: np.ndarray) -> np.ndarray:
    """SplitMix64's mixing (Steele, Lea & Flood 2014) of 64-bit integers, as uint64."""
    bits = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> shift
        bits *= np.uint64(factor)
    return bits ^ bits >> 31
