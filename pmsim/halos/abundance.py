"""The halo mass function."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import instance, real_array
from ..cosmology.linear_power import Spectrum
from ..errors import InputError
from .catalogue import Halos
from .corrected_mass import corrected
from .fits import Fit, standard_fit
from .rows import Rows
from .subhalos import Subhalos

BINS_A_DECADE = 5
LEAST_MASS = 1e6  # Msun/h: edges below this and below one particle are in another unit


class MassFunction(NamedTuple):
    """The number of halos in bins of mass, as `mass_function` returns it.

    Attributes
    ----------
    mass : ndarray, shape (bins,)
        The geometric middle of each bin, in Msun/h.
    density : ndarray, shape (bins,)
        dn/dlnM in (h/Mpc)³.
    counts : ndarray, shape (bins,)
        The number of halos in each bin.
    edges : ndarray, shape (bins + 1,)
        The edges of the bins, in Msun/h.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 64, "particles": 32})
    >>> state = pmsim.Simulation(config).run()
    >>> halos = pmsim.find_halos(state)
    >>> print(pmsim.mass_function(halos).counts.sum() == len(halos))
    True
    """

    mass: np.ndarray
    density: np.ndarray
    counts: np.ndarray
    edges: np.ndarray


def mass_function(
    halos: Halos | Subhalos, *, edges: ArrayLike | None = None, mass: str = "mass"
) -> MassFunction:
    """Count halos in bins of mass.

    Parameters
    ----------
    halos : Halos or Subhalos
        The catalogue to count.
    edges : array_like, shape (bins + 1,), optional
        The edges of the bins in Msun/h, in rising order. By default there are five bins a decade.
    mass : str, default "mass"
        The kind of mass, such as "m200c" for halos or "m_peak" for subhalos. For halos, "mass"
        means the corrected friends-of-friends mass.

    Returns
    -------
    MassFunction
        The `mass` of each bin in Msun/h, the `density` dn/dlnM in (h/Mpc)³, and the `counts`.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 64, "particles": 32})
    >>> state = pmsim.Simulation(config).run()
    >>> halos = pmsim.find_halos(state)
    >>> pmsim.mass_function(halos, edges=[2e13, 5e13, 2e14]).density.shape
    (2,)
    """
    instance("halos", halos, Rows, "what find_halos, open_halos or open_subhalos gives")
    name = _column(halos, mass)
    masses = halos.columns[name]
    h = halos.cosmology.known.get("h")
    given = edges is not None
    edges = (
        real_array("edges", value=edges, shape=(-1,), unit="Msun/h", h=h)
        if given
        else _default_edges(halos, name)
    )
    if len(edges) > 1 and abs(edges).max() < min(halos.particle_mass or np.inf, LEAST_MASS):
        raise InputError(
            f"edges end at {edges.max():g} Msun/h, far below any halo. They must be masses in "
            "Msun/h: if they are logarithms, pass 10**edges."
        )
    if not len(edges) or edges[0] <= 0 or (np.diff(edges) <= 0).any():
        raise InputError("edges must be positive masses in rising order.")
    counts = halos.team.comm.sum(np.diff(np.searchsorted(np.sort(masses[halos.share]), edges)))
    density = counts / np.diff(np.log(edges)) / halos.box_size**3
    return MassFunction(np.sqrt(edges[1:]) * np.sqrt(edges[:-1]), density, counts, edges)


def _column(halos: Halos | Subhalos, mass: str) -> str:
    instance("mass", mass, str, 'the name of a column, such as "m200c"')
    word = mass.strip().lower()
    for name in halos.counted_masses[:1] if word in ("fof", "mass") else [word, f"m{word}"]:
        if name in halos.counted_masses:
            return name
    remedy = ", or find them anew with other overdensities" if isinstance(halos, Halos) else ""
    raise InputError(
        f"these {halos.word} have no mass {mass!r}, only {', '.join(halos.masses)}. "
        f"Choose one of those{remedy}."
    )


def _default_edges(halos: Halos | Subhalos, name: str) -> np.ndarray:
    """Bins' edges from the least mass at which every kind of mass is complete.

    Each kind has those of the corrected mass, to within half a particle.
    """
    if not halos.count:
        return np.ones(1)
    if isinstance(halos, Subhalos):  # from their least peak mass on
        extremes = halos.columns[name].max(initial=0), -halos.m_peak.min(initial=np.inf)
        most, least = abs(halos.team.comm.max(extremes))
        bins = int(BINS_A_DECADE * np.log10(max(most / least, 1))) + 1
        return least * 10 ** (np.arange(bins + 1) / BINS_A_DECADE)
    particle = halos.one_particle
    mine = [halos.columns[name].max(initial=0) / particle, -halos.members.min(initial=2**62)]
    most, least = abs(halos.team.comm.max(mine))
    if len(halos.counted_masses) > 1:  # lighter spheres may lie in groups that were not kept
        members = np.arange(least, 2 * least + 4)
        least = members[corrected(members - 0.5, halos.mass_correction) >= least - 0.5][0]
    decades = np.arange(BINS_A_DECADE * np.log10(max(most / least, 1)) + 4) / BINS_A_DECADE
    sizes = corrected(np.unique(np.rint(least * 10**decades)) - 0.5, halos.mass_correction)
    if name != "mass_corrected":
        sizes = np.maximum(np.floor(sizes), np.arange(len(sizes))) + 0.5
    return particle * sizes[: max(np.searchsorted(sizes, most), 1) + 1]


def against_fits(
    halos: Halos, linear: Spectrum | None
) -> dict[str, tuple[MassFunction, Fit | None]]:
    """The mass function and its fit, by each kind of mass.

    `linear` is P(k) at the halos' redshift, if that is known.
    """
    found = {name: mass_function(halos, mass=name) for name in halos.counted_masses}
    return {
        name: (table, standard_fit(halos, name, table.edges, linear) if linear else None)
        for name, table in found.items()
    }
