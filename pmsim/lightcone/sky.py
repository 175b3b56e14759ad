"""The lightcone's files: shells, Born convergence, angular spectra and a picture."""

from pathlib import Path

import numpy as np

from ..analysis.plots import plot_sky
from ..config.schema import Config
from ..cosmology.background import HUBBLE_DISTANCE
from ..io.arrays import file_header
from ..io.hdf5 import Dataset, lay_out, write_at, writing
from ..io.results import format_table
from .cone import Cone
from .recorder import Recorder

SHELLS, SPECTRA, PICTURE = "lightcone.hdf5", "lightcone_spectra.txt", "lightcone.png"


def file_names(config: Config) -> list[str]:
    names = [SHELLS] + [SPECTRA] * config.output.power + [PICTURE] * config.output.plots
    return names if config.lightcone.z_max else []


def disk(config: Config) -> int:
    """In bytes, with the steps' own records."""
    cone = config.lightcone
    return 12 * cone.nside**2 * (8 * (cone.shells + 1) + 2 * (cone.shells + config.time.steps))


def write_sky(recorder: Recorder, paths: list[Path]) -> None:
    """One path for each of `file_names`. The ranks take the shells in turn, one at a time."""
    config, cone, team = recorder.config, recorder.cone, recorder.team
    comm, by_name = team.comm, dict(zip(file_names(config), paths, strict=True))
    means = 4 / 3 * np.pi * np.diff(cone.edges**3) / cone.pixels / config.box.spacing**3
    offsets = comm.on_root(lambda: _lay_out(by_name[SHELLS], config, cone))
    kappa, spectra = np.zeros(cone.pixels), np.zeros((len(means), 2 * cone.settings.nside + 1))
    with comm.together(), writing(by_name[SHELLS]) as descriptor:
        for shell, weight in list(enumerate(_lensing_weights(cone)))[comm.rank :: comm.size]:
            counts = recorder.counts_of(shell)
            write_at(descriptor, offsets["counts"] + shell * counts.nbytes, counts)
            kappa += weight * (delta := counts / means[shell] - 1)
            if SPECTRA in by_name:
                spectra[shell] = angular_spectrum(delta, team.backend.threads)
    kappa, spectra = comm.sum(kappa), comm.sum(spectra)

    def finish() -> None:
        rest = {"kappa": kappa, "distance_edges": cone.edges, "redshift_edges": cone.redshift_edges}
        with writing(by_name[SHELLS]) as descriptor:
            for name, values in (rest | {"mean_counts": means}).items():
                write_at(descriptor, offsets[name], values)
        if SPECTRA in by_name:
            of_kappa = angular_spectrum(kappa, team.backend.threads)
            by_name[SPECTRA].write_text(
                _table(of_kappa, spectra, 4 * np.pi / (means * cone.pixels))
            )
        if PICTURE in by_name:
            plot_sky(by_name[PICTURE], kappa, cone.settings.z_max or 0)

    comm.on_root(finish)


def angular_spectrum(pixels: np.ndarray, threads: int = 1) -> np.ndarray:
    """C_ℓ of a RING map for ℓ from 0 to 2·nside, with the pixel window left in."""
    from ducc0 import healpix, sht

    nside = round((len(pixels) / 12) ** 0.5)
    rings, largest = healpix.Healpix_Base(nside, "RING").sht_info(), 2 * nside
    weighted = (pixels - pixels.mean())[None] * (4 * np.pi / len(pixels))
    (alm,) = sht.experimental.adjoint_synthesis(
        map=weighted, lmax=largest, spin=0, nthreads=threads, **rings
    )
    m, ell = np.triu_indices(largest + 1)  # the order of the coefficients
    return np.bincount(ell, abs(alm) ** 2 * np.where(m, 2, 1)) / (2 * np.arange(largest + 1) + 1)


def _lensing_weights(cone: Cone) -> np.ndarray:
    """κ = Σ weight·δ over the shells, each taken at its middle, for sources at the cone's end."""
    middles = (cone.edges[1:] + cone.edges[:-1]) / 2
    efficiency = middles * (1 - middles / cone.depth) / [cone.scale_factor(r) for r in middles]
    return 1.5 * cone.background.omega_cb / HUBBLE_DISTANCE**2 * np.diff(cone.edges) * efficiency


def _lay_out(path: Path, config: Config, cone: Cone) -> dict[str, int]:
    facts = cone.settings.model_dump() | {"box_size": config.box.size, "ordering": "RING"}
    shells = cone.settings.shells
    datasets = {
        "counts": Dataset((shells, cone.pixels), np.int64, {"units": "1"}),
        "mean_counts": Dataset((shells,), float, {"units": "1"}),
        "kappa": Dataset((cone.pixels,), float, {"units": "1"}),
        "distance_edges": Dataset((shells + 1,), float, {"units": "Mpc/h"}),
        "redshift_edges": Dataset((shells + 1,), float, {"units": "1"}),
    }
    return lay_out(path, {"/": file_header("lightcone", config.cosmology, **facts)}, datasets)


def _table(of_kappa: np.ndarray, of_shells: np.ndarray, shot_noise: np.ndarray) -> str:
    columns = {"ell": np.arange(len(of_kappa)), "kappa": of_kappa}
    columns |= {f"shell_{n}": spectrum for n, spectrum in enumerate(of_shells)}
    notes = [
        "Of the convergence, and of each shell's density contrast. The pixel window is left in.",
        f"Shot noise of each shell, not subtracted: {' '.join(f'{n:.6g}' for n in shot_noise)}",
    ]
    return format_table("Angular power spectra", notes, columns)
