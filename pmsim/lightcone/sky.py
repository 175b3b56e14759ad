"""The lightcone's file of maps: the shells, and Born's convergence."""

from pathlib import Path

import numpy as np

from ..cosmology.background import HUBBLE_DISTANCE
from ..files.arrays import file_header, reading
from ..files.hdf5 import Dataset, lay_out, write_at, writing
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs
from .cone import Cone
from .recorder import Recorder


def write_maps(comm: Communicator, recorder: Recorder, path: Path) -> None:
    """Each rank takes its range of pixels through all shells."""
    cone, pixels = recorder.cone, Slabs(recorder.cone.pixels, comm.size, comm.rank)
    means = 4 / 3 * np.pi * np.diff(cone.edges**3) / cone.pixels / cone.plan.config.box.spacing**3
    offsets, kappa = comm.on_root(lambda: _lay_out(path, cone)), np.zeros(pixels.count)
    with comm.together(), writing(path) as descriptor:
        for shell, weight in enumerate(_lensing_weights(cone)):
            counts = recorder.counts_of(shell, pixels.local)
            write_at(
                descriptor, offsets["counts"] + 8 * (shell * cone.pixels + pixels.start), counts
            )
            kappa += weight * (counts / means[shell] - 1)
        write_at(descriptor, offsets["kappa"] + 8 * pixels.start, kappa)
        if comm.is_root:
            write_at(descriptor, offsets["mean_counts"], means)
            write_at(descriptor, offsets["distance_edges"], cone.edges)
            write_at(descriptor, offsets["redshift_edges"], cone.redshift_edges)


def kappa_image(path: Path, rows: int = 500) -> tuple[np.ndarray, float]:
    """κ at even latitudes from the south and longitudes from −π, and the sources' redshift."""
    from ducc0.healpix import Healpix_Base

    middles = (np.arange(2 * rows) + 0.5) * np.pi / rows
    angles = np.meshgrid(np.pi - middles[:rows], (middles - np.pi) % (2 * np.pi), indexing="ij")
    with reading(path, "lightcone") as file:
        pixels = Healpix_Base(int(file.attrs["nside"]), "RING").ang2pix(np.stack(angles, axis=-1))
        kappa = file["kappa"]  # a latitude needs only a ring or two of it
        image = [kappa[row.min() : row.max() + 1][row - row.min()] for row in pixels]
        return np.array(image), float(file.attrs["z_max"])


def _lensing_weights(cone: Cone) -> np.ndarray:
    """κ = Σ weight·δ over the shells, each taken at its middle, for sources at the cone's end."""
    middles = (cone.edges[1:] + cone.edges[:-1]) / 2
    efficiency = middles * (1 - middles / cone.depth) / [cone.scale_factor(r) for r in middles]
    return 1.5 * cone.background.omega_cb / HUBBLE_DISTANCE**2 * np.diff(cone.edges) * efficiency


def _lay_out(path: Path, cone: Cone) -> dict[str, int]:
    facts = cone.settings.model_dump() | {"box_size": cone.box_size, "ordering": "RING"}
    shells = cone.settings.shells
    datasets = {
        "counts": Dataset((shells, cone.pixels), np.int64, {"units": "1"}),
        "mean_counts": Dataset((shells,), float, {"units": "1"}),
        "kappa": Dataset((cone.pixels,), float, {"units": "1"}),
        "distance_edges": Dataset((shells + 1,), float, {"units": "Mpc/h"}),
        "redshift_edges": Dataset((shells + 1,), float, {"units": "1"}),
    }
    return lay_out(
        path, {"/": file_header("lightcone", **cone.plan.cosmology.known, **facts)}, datasets
    )
