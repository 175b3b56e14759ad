"""The lightcone's file of maps: the shells, and Born's convergence."""

from pathlib import Path

import numpy as np

from ..cosmology.background import HUBBLE_DISTANCE
from ..diagnostics import Diagnostics
from ..files.array_files import PART_OF_A_CONE, file_header, reading
from ..files.hdf5 import Dataset, lay_out, write_at, writing
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs
from .cone import Cone
from .footprint import healpix
from .recorder import Recorder
from .sources import Sources

FINE_SHELLS = 64  # that stand for a smooth kernel
ROUGH = 0.1  # an error of κ's rms that draws a warning


def write_maps(comm: Communicator, recorder: Recorder, sources: list[Sources], path: Path) -> None:
    """Write the file of maps. Each rank takes its range of pixels through all shells."""
    cone = recorder.cone
    pixels = Slabs(cone.pixels, comm.size, comm.rank)
    volumes = 4 / 3 * np.pi * np.diff(cone.edges**3) / (12 * cone.settings.nside**2)
    means = volumes / cone.plan.config.box.spacing**3
    weights = np.zeros((0, cone.shells))
    if not cone.settings.z_min:
        weights = comm.on_root(lambda: lensing_weights(cone, sources))
    offsets = comm.on_root(lambda: _lay_out(path, cone, sources))
    kappas = np.zeros((len(weights), pixels.count))
    with comm.together(), writing(path) as descriptor:

        def put(name: str, row: int, values: np.ndarray) -> None:
            write_at(descriptor, offsets[name] + 8 * (row * cone.pixels + pixels.start), values)

        for shell in range(cone.shells):
            counts = recorder.counts_of(shell, pixels.local)
            put("counts", shell, counts)
            delta = counts / means[shell] - 1
            for kappa, weight in zip(kappas, weights[:, shell], strict=True):
                kappa += weight * delta
        if len(kappas):
            put("kappa", 0, kappas[0])
        for row, kappa in enumerate(kappas[1:]):
            put("kappa_sources", row, kappa)
        if cone.footprint:
            put("pixels", 0, cone.seen.pixels_at(pixels.local))
        if comm.is_root:
            write_at(descriptor, offsets["mean_counts"], means)
            write_at(descriptor, offsets["distance_edges"], cone.edges)
            write_at(descriptor, offsets["redshift_edges"], cone.redshift_edges)


def sky_image(cone: Cone, path: Path, rows: int = 500) -> tuple[np.ndarray, str, str]:
    """κ, or without it the first shell's δ, with a title and a symbol for a picture.

    The image has even latitudes from the south and longitudes from −π, and NaN off the footprint.
    """
    middles = (np.arange(2 * rows) + 0.5) * np.pi / rows
    angles = np.meshgrid(np.pi - middles[:rows], (middles - np.pi) % (2 * np.pi), indexing="ij")
    places = cone.seen.places_of(healpix(cone.settings.nside).ang2pix(np.stack(angles, axis=-1)))
    image = np.full(places.shape, np.nan)
    with reading(path, "lightcone") as file:
        for line, wanted in zip(image, places, strict=True):
            inside = wanted[wanted >= 0]
            if len(inside):  # a latitude needs only a ring or two of the map
                span = slice(inside.min(), inside.max() + 1)
                values = file["kappa"][span] if "kappa" in file else file["counts"][0, span]
                line[wanted >= 0] = values[inside - span.start]
        if "kappa" in file:
            return image, f"Convergence for sources at redshift {cone.settings.z_max:.3g}", "κ"
        near, far = cone.redshift_edges[:2]
        return image / file["mean_counts"][0] - 1, f"Redshifts {near:.3g} to {far:.3g}", "δ"


def lensing_weights(cone: Cone, sources: list[Sources]) -> np.ndarray:
    """κ = Σ weight·δ over the shells, each taken at its middle. Row 0 is for the cone's end."""
    middles = (cone.edges[1:] + cone.edges[:-1]) / 2
    behind = [1 - middles / cone.depth, *(s.efficiency(cone.background, middles) for s in sources)]
    efficiency = middles * np.array(behind) / [cone.scale_factor(r) for r in middles]
    return 1.5 * cone.background.omega_cb / HUBBLE_DISTANCE**2 * np.diff(cone.edges) * efficiency


def check_shells(cone: Cone, sources: list[Sources], diagnostics: Diagnostics) -> None:
    """Refuse default shells whose middles do not trace a lensing kernel. Warn of the user's own."""
    are_own = any(map(cone.plan.config.is_given, ["lightcone.shells", "lightcone.redshift_edges"]))
    middles = (cone.edges[1:] + cone.edges[:-1]) / 2
    for each in sources:
        farthest = min(cone.background.distance(1 / (1 + each.redshifts.max())), cone.depth)
        fine = (np.arange(FINE_SHELLS) + 0.5) * farthest / FINE_SHELLS
        radii = np.concatenate([middles, fine])
        squares = np.square(radii * each.efficiency(cone.background, radii))
        ours = squares[: cone.shells] @ np.diff(cone.edges)
        ratio = np.sqrt(ours / (squares[cone.shells :].mean() * farthest))
        if abs(ratio - 1) > ROUGH:
            (diagnostics.warnings if are_own else diagnostics.faults).append(
                f"the shells are too thick for the sources {each.name}, whose κ comes out about "
                f"{ratio:.2f} times as strong as it should. Put more shells in front of them, with "
                "lightcone.shells or redshift_edges"
            )


def _lay_out(path: Path, cone: Cone, sources: list[Sources]) -> dict[str, int]:
    shells = cone.shells
    facts = cone.settings.model_dump(include={"z_max", "nside", "observer"})
    facts |= {"shells": shells, "box_size": cone.box_size, "ordering": "RING"}
    facts |= cone.plan.origin(len(cone.plan.steps))
    datasets = {
        "counts": Dataset((shells, cone.pixels), np.int64, {"units": "1"}),
        "mean_counts": Dataset((shells,), float, {"units": "1"}),
        "distance_edges": Dataset((shells + 1,), float, {"units": "Mpc/h"}),
        "redshift_edges": Dataset((shells + 1,), float, {"units": "1"}),
    }
    if not cone.settings.z_min:
        datasets["kappa"] = Dataset((cone.pixels,), float, {"units": "1"})
    if sources:
        about = {"units": "1", "sources": [each.name for each in sources]}
        datasets["kappa_sources"] = Dataset((len(sources), cone.pixels), float, about)
    if cone.footprint:
        datasets["pixels"] = Dataset((cone.pixels,), np.int64, {"units": "1"})
    header = file_header("lightcone", **cone.plan.cosmology.known, **facts, **cone.facts)
    if cone.facts:
        header["format_version"] = PART_OF_A_CONE
    return lay_out(path, {"/": header}, datasets)
