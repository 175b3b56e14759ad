"""The lightcone's file of maps: the shells, and Born's convergence."""

from pathlib import Path

import numpy as np

from ..cosmology.background import HUBBLE_DISTANCE
from ..files.arrays import file_header, reading
from ..files.hdf5 import Dataset, lay_out, write_at, writing
from ..findings import Findings
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs
from .cone import Cone
from .recorder import Recorder
from .sources import Sources

FINE_SHELLS = 64  # that stand for a smooth kernel
ROUGH = 0.1  # an error of κ's rms that draws a warning


def write_maps(comm: Communicator, recorder: Recorder, sources: list[Sources], path: Path) -> None:
    """Each rank takes its range of pixels through all shells."""
    cone, pixels = recorder.cone, Slabs(recorder.cone.pixels, comm.size, comm.rank)
    means = 4 / 3 * np.pi * np.diff(cone.edges**3) / cone.pixels / cone.plan.config.box.spacing**3
    weights = comm.on_root(lambda: lensing_weights(cone, sources))
    offsets, kappas = (
        comm.on_root(lambda: _lay_out(path, cone, sources)),
        np.zeros((len(weights), pixels.count)),
    )
    with comm.together(), writing(path) as descriptor:

        def put(name: str, row: int, values: np.ndarray) -> None:
            write_at(descriptor, offsets[name] + 8 * (row * cone.pixels + pixels.start), values)

        for shell in range(cone.shells):
            put("counts", shell, counts := recorder.counts_of(shell, pixels.local))
            delta = counts / means[shell] - 1
            for kappa, weight in zip(kappas, weights[:, shell], strict=True):
                kappa += weight * delta
        put("kappa", 0, kappas[0])
        for row, kappa in enumerate(kappas[1:]):
            put("kappa_sources", row, kappa)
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


def lensing_weights(cone: Cone, sources: list[Sources]) -> np.ndarray:
    """κ = Σ weight·δ over the shells, each taken at its middle. Row 0 is for the cone's end."""
    middles = (cone.edges[1:] + cone.edges[:-1]) / 2
    behind = [1 - middles / cone.depth, *(s.efficiency(cone.background, middles) for s in sources)]
    efficiency = middles * np.array(behind) / [cone.scale_factor(r) for r in middles]
    return 1.5 * cone.background.omega_cb / HUBBLE_DISTANCE**2 * np.diff(cone.edges) * efficiency


def check_shells(cone: Cone, sources: list[Sources], findings: Findings) -> None:
    """Warn of sources whose lensing kernel the shells' middles do not trace."""
    middles = (cone.edges[1:] + cone.edges[:-1]) / 2
    for each in sources:
        farthest = min(cone.background.distance(1 / (1 + each.redshifts.max())), cone.depth)
        fine = (np.arange(FINE_SHELLS) + 0.5) * farthest / FINE_SHELLS
        radii = np.concatenate([middles, fine])
        squares = np.square(radii * each.efficiency(cone.background, radii))
        ours = squares[: cone.shells] @ np.diff(cone.edges)
        ratio = np.sqrt(ours / (squares[cone.shells :].mean() * farthest))
        if abs(ratio - 1) > ROUGH:
            findings.warnings.append(
                f"the shells are too thick for the sources {each.name}, whose κ comes out about "
                f"{ratio:.2f} times as strong as it should. Put more shells in front of them, with "
                "lightcone.shells or redshift_edges"
            )


def _lay_out(path: Path, cone: Cone, sources: list[Sources]) -> dict[str, int]:
    shells = cone.shells
    facts = cone.settings.model_dump(include={"z_max", "nside", "observer"})
    facts |= {"shells": shells, "box_size": cone.box_size, "ordering": "RING"}
    datasets = {
        "counts": Dataset((shells, cone.pixels), np.int64, {"units": "1"}),
        "mean_counts": Dataset((shells,), float, {"units": "1"}),
        "kappa": Dataset((cone.pixels,), float, {"units": "1"}),
        "distance_edges": Dataset((shells + 1,), float, {"units": "Mpc/h"}),
        "redshift_edges": Dataset((shells + 1,), float, {"units": "1"}),
    }
    if sources:
        about = {"units": "1", "sources": [each.name for each in sources]}
        datasets["kappa_sources"] = Dataset((len(sources), cone.pixels), float, about)
    return lay_out(
        path, {"/": file_header("lightcone", **cone.plan.cosmology.known, **facts)}, datasets
    )
