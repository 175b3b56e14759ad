"""`pmsim power`, `bispectrum` and `plot`, on snapshots."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from .console import say

if TYPE_CHECKING:
    from ..io.snapshot_reader import Snapshot


def _snapshot_command(function: Callable[..., None]) -> click.Command:
    """A command on a snapshot, with the options that all of them have."""
    for decorate in (
        click.option("--device", type=click.Choice(["cpu", "gpu"]), default="cpu"),
        click.option("--precision", type=click.Choice(["single", "double"]), default="single"),
        click.option("--mesh", type=click.IntRange(8, 32768), help="Cells per side [default: 2N]."),
        click.argument("path", metavar="SNAPSHOT"),
    ):
        function = decorate(function)
    return click.command()(function)


_table_file = click.option("-o", "--output", help="Write the table here instead of printing it.")


@_snapshot_command
@_table_file
@click.option("--cross", metavar="SNAPSHOT", help="Measure the cross-spectrum with this one.")
def power(
    path: str, mesh: int | None, output: str | None, cross: str | None, **compute: str
) -> None:
    """Measure the power spectrum of a snapshot, or its cross-spectrum with another."""
    from ..analysis.spectra import cross_spectrum, power_spectrum
    from ..io.spectrum_text import format_power, format_table

    snapshot = _open(path, mesh, 3 if cross else 2, output, compute)
    if cross:
        result = cross_spectrum(snapshot, _open(cross, mesh, 0, output, compute), mesh=mesh)
        titles = ("k [h/Mpc]", "P12 [(Mpc/h)^3]", "modes", "P12/sqrt(P1*P2)", "P1/P2")
        text = format_table("Cross-spectrum", [], dict(zip(titles, result, strict=True)))
    else:
        text = format_power(*power_spectrum(snapshot, mesh=mesh), snapshot.redshift)
    _deliver(snapshot, text, output)


@_snapshot_command
@_table_file
@click.option("--bins", type=click.IntRange(1), default=12, show_default=True)
def bispectrum(path: str, mesh: int | None, output: str | None, bins: int, **compute: str) -> None:
    """Measure the equilateral bispectrum of a snapshot."""
    from ..analysis import spectra
    from ..io.spectrum_text import format_table

    snapshot = _open(path, mesh, 2, output, compute)
    result = spectra.bispectrum(snapshot, mesh=mesh, bins=bins)
    columns = dict(zip(("k [h/Mpc]", "B [(Mpc/h)^6]", "triangles"), result, strict=True))
    title = f"Equilateral bispectrum at redshift z={snapshot.redshift:.9g}"
    _deliver(snapshot, format_table(title, ["Shot noise is not subtracted."], columns), output)


@_snapshot_command
@click.option("-o", "--output", default="density.png", show_default=True)
@click.option("--position", type=click.FloatRange(-1e9, 1e9), default=0.0, help="Its x, in Mpc/h.")
@click.option("--thickness", type=click.FloatRange(0, 1e9), help="Mpc/h [default: 2% of the box].")
@click.option("--resample", type=click.IntRange(1, 64), default=1, help="Sheet copies per side.")
def plot(
    path: str,
    mesh: int | None,
    output: str,
    position: float,
    thickness: float | None,
    resample: int,
    **compute: str,
) -> None:
    """Draw a slice through the density of a snapshot."""
    from ..analysis.density import density_slice
    from ..analysis.plots import SLICE_THICKNESS, plot_slice

    if Path(output).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise InputError(f"cannot draw {output}. End its name with .png, .pdf, .svg or .jpg.")
    snapshot = _open(path, mesh, 1, output, compute)
    thickness = SLICE_THICKNESS * snapshot.box_size if thickness is None else thickness
    image = density_slice(
        snapshot, mesh=mesh, position=position, thickness=thickness, resample=resample
    )
    _save(snapshot, output, lambda to: plot_slice(to, image, snapshot.box_size, snapshot.redshift))


def _open(
    path: str, mesh: int | None, meshes: int, output: str | None, compute: dict[str, Any]
) -> "Snapshot":
    """Open the snapshot, and refuse work that would not fit or could not be saved."""
    from ..analysis.density import mesh_size
    from ..api import open_snapshot
    from ..parallel.launch import Node
    from ..plan.memory import available_memory, require_memory

    snapshot = open_snapshot(path, **compute)
    comm, backend = snapshot.team.comm, snapshot.team.backend
    share = meshes * mesh_size(snapshot, mesh) ** 3 * backend.real.itemsize / comm.size
    ranks_here = Node.of(comm).ranks
    with comm.together():
        if compute["device"] == "gpu":
            require_memory(share, backend.free_device_memory(), "on each GPU")
        else:
            require_memory(share * ranks_here, available_memory(), "on this node")
        if output and (not Path(output).parent.is_dir() or Path(output).is_dir()):
            raise InputError(f"cannot write {output}. Name a file in a directory that exists.")
        if output and Path(output).suffix in (".hdf5", ".h5"):
            raise InputError(f"{output} looks like a snapshot's name. Choose another --output.")
    return snapshot


def _deliver(snapshot: "Snapshot", text: str, output: str | None) -> None:
    if output:
        _save(snapshot, output, lambda to: to.write_text(text))
    else:
        say(text.rstrip())


def _save(snapshot: "Snapshot", output: str, write: Callable[[Path], object]) -> None:
    def save() -> None:
        try:
            write(Path(output))
        except OSError as error:
            raise InputError(f"cannot write {output}: {error.strerror}. Try elsewhere.") from None

    snapshot.team.comm.on_root(save)
    say(f"wrote {output}")
