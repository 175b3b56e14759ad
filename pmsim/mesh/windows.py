"""Mass-assignment windows and their Fourier transforms."""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..backend import Window

ORDERS = {"ngp": 1, "cic": 2, "tsc": 3, "pcs": 4}

# The shifts of interlaced grids, in cells.
INTERLACING = {
    1: [(0.0, 0.0, 0.0)],
    2: [(0.0, 0.0, 0.0), (0.5, 0.5, 0.5)],
    4: [(0.0, 0.0, 0.0), (0.5, 0.5, 0.0), (0.5, 0.0, 0.5), (0.0, 0.5, 0.5)],
    8: [(x, y, z) for x in (0.0, 0.5) for y in (0.0, 0.5) for z in (0.0, 0.5)],
}


@cache
def spline_window(assignment: str) -> Window:
    """The B-spline of a scheme, from its sum of truncated powers."""
    order = ORDERS[assignment]
    table = np.zeros((order, order))
    for cell in range(order):
        for knot in range(order - cell):
            power = Polynomial([order - cell - knot - 0.5, 1]) ** (order - 1)
            table[::-1, cell] += (-1) ** knot * math.comb(order, knot) * power.coef
    return Window(table / math.factorial(order - 1))


def nufft_width(tolerance: float) -> int:
    """The cells that the window must cover, on a mesh with twice as many cells as modes."""
    return math.ceil(-math.log10(tolerance)) + 2


@cache
def nufft_window(width: int) -> Window:
    """The "exponential of semicircle" of Barnett, Magland & af Klinteberg (2019), of unit mass."""

    def profile(t: np.ndarray, cell: int) -> np.ndarray:
        distance = (t + (width - 1) / 2 - cell) / (width / 2)
        return np.exp(2.30 * width * (np.sqrt(1 - distance**2) - 1))

    fits = (Chebyshev.interpolate(profile, width + 1, (-0.5, 0.5), (n,)) for n in range(width))
    table = np.array([fit.convert(kind=Polynomial).coef[::-1] for fit in fits]).T
    return Window(table / transform(Window(table), np.zeros(1)))


def transform(window: Window, cycles: np.ndarray) -> np.ndarray:
    """The window's Fourier transform along one axis, at `cycles` per cell."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    t = nodes[:, None] / 2
    distance = t + (window.width - 1) / 2 - np.arange(window.width)
    mass = weights[:, None] / 2 * np.polyval(window.table, t)
    return (mass.ravel() * np.cos(2 * np.pi * np.outer(cycles, distance))).sum(axis=1)
