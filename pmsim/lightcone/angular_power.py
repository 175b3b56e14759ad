"""Angular power spectra of the lightcone's maps, of which no rank holds a whole one.

Each rank transforms some rings along the longitude, and then some orders m along the latitude.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ..files.array_files import reading
from ..files.results import format_table
from ..mesh.sizes import Memory, Sizes
from ..parallel.route import Route
from ..parallel.slabs import length
from ..parallel.team import Team


def spectra_memory(pixels: int, sizes: Sizes) -> Memory:
    """The map in the rings near the equator, and the rings' modes on their way between ranks."""
    return Memory((2 * 8 * 4 / 3 + 4 * 16 * 2 / 3) * pixels / sizes.ranks)


def spectra_table(team: Team, path: Path, more_notes: list[str]) -> str:
    """The spectra of κ and of each shell's δ in a lightcone file."""
    with team.comm.together(), reading(path, "lightcone") as file:
        nside = int(file.attrs["nside"])
        means = file["mean_counts"][...]
        sources = len(file.get("kappa_sources", ()))
        has_kappa = "kappa" in file

    def spectrum(name: str, *shell: int) -> np.ndarray:
        def read(pixels: slice) -> np.ndarray:
            with team.comm.together(), reading(path, "lightcone") as file:
                return file[name][*shell, pixels].astype(float)

        return angular_spectrum(team, nside, read)

    columns = {"ell": np.arange(2 * nside + 1)}
    if has_kappa:
        columns["kappa"] = spectrum("kappa")
    columns |= {f"shell_{n}": spectrum("counts", n) / mean**2 for n, mean in enumerate(means)}
    columns |= {f"kappa_source_{n}": spectrum("kappa_sources", n) for n in range(sources)}
    shot_noise = 4 * np.pi / (means * 12 * nside**2)
    notes = [
        "Of the convergence, and of each shell's density contrast. The pixel window is left in.",
        f"Shot noise of each shell, not subtracted: {' '.join(f'{n:.6g}' for n in shot_noise)}",
    ]
    return format_table("Angular power spectra", notes + more_notes, columns)


def angular_spectrum(team: Team, nside: int, read: Callable[[slice], np.ndarray]) -> np.ndarray:
    """C_ℓ for ℓ from 0 to 2·nside. `read` gives a range of the pixels of a RING map."""
    from ducc0 import healpix, sht

    comm = team.comm
    largest = 2 * nside
    pixels = 12 * nside**2
    rings = healpix.Healpix_Base(nside, "RING").sht_info()
    shares = team.slabs(4 * nside - 1)
    starts = np.append(rings["ringstart"].astype(np.int64), pixels)[shares.start :][
        : shares.count + 1
    ]
    values = read(slice(int(starts[0]), int(starts[-1])))
    values -= comm.sum(values.sum()) / pixels
    modes = np.zeros((largest + 1, shares.thickest), complex)  # by m and by ring
    if shares.count:
        mine = {key: rings[key][shares.local] for key in ("nphi", "phi0")}
        mine["ringstart"] = (starts[:-1] - starts[0]).astype(np.uintp)
        modes[:, : shares.count] = sht.experimental.map2leg(
            map=values[None], mmax=largest, nthreads=team.backend.threads, **mine
        )[0].T
    del values

    orders = np.arange(largest + 1)[comm.rank :: comm.size]
    power = np.zeros(largest + 1)
    modes = Route(comm, np.arange(largest + 1) % comm.size).send(modes)
    if len(orders):
        parts = np.split(modes, comm.size)
        legendre = np.concatenate([p[:, : length(shares.of(r))].T for r, p in enumerate(parts)])
        firsts = np.cumsum([orders[0], *(largest + 1 - orders)])[:-1]  # each order's ℓ = m
        how = {"lmax": largest, "theta": rings["theta"], "nthreads": team.backend.threads}
        transform = partial(sht.experimental.leg2alm, leg=legendre[None], **how)
        try:
            (alm,) = transform(mval=orders.astype("u8"), mstart=(firsts - orders).astype("u8"))
        except RuntimeError:  # ducc0 0.35 takes only signed integers
            (alm,) = transform(mval=orders, mstart=firsts - orders)
        for m, first in zip(orders, firsts, strict=True):
            power[m:] += abs(alm[first : first + largest + 1 - m]) ** 2 * (2 if m else 1)
    return comm.sum(power) * (4 * np.pi / pixels) ** 2 / (2 * np.arange(largest + 1) + 1)
