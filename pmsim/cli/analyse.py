"""The commands that measure a snapshot or a file of halos."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from .console import say

if TYPE_CHECKING:
    from ..particles.matter import Matter


def _command(
    function: Callable[..., None], kind: type[click.Command] = click.Command
) -> click.Command:
    """A command on a file, with the options that all of them have."""
    for decorate in (
        _choice("--device", ["cpu", "gpu"], "Where to compute."),
        _choice("--precision", ["single", "double"], "Of the mesh."),
        click.option(
            "--omega-m", type=float, help="Omega_m, for a snapshot that does not state it."
        ),
        click.option("--h", type=float, help="h, for a SWIFT file that does not state it."),
        click.option(
            "--types", help="The types of particles to take, such as 1 or gas,dm [default: all]."
        ),
        click.argument("path", metavar="SNAPSHOT"),
    ):
        function = decorate(function)
    return click.command(cls=kind)(function)


def _choice(name: str, choices: list[str], help: str) -> Callable[..., Any]:
    kind = click.Choice(choices, case_sensitive=False)
    return click.option(name, type=kind, default=choices[0], show_default=True, help=help)


def _output(default: str, help: str) -> Callable[..., Any]:
    return click.option("-o", "--output", default=default, show_default=True, help=help)


_mesh = click.option(
    "--mesh",
    type=click.IntRange(8, 32768),
    help="Cells on each side [default: 2 for each mean spacing].",
)
_table_file = click.option("-o", "--output", help="Write the table here instead of printing it.")
_min_mass = click.option(
    "--min-mass", type=float, help="Take only the halos from this mass on, in Msun/h."
)


class _HalosCommand(click.Command):
    """Has an option for each key of [halos]. That table loads only when this command is used."""

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        from ..config.roles import Help
        from ..config.tables import HaloFinder

        known = {option.name for option in self.params}
        for key, explanation in HaloFinder.marks(Help).items():
            default = None if key == "linking_length" else HaloFinder.model_fields[key].default
            if key not in known:
                option = click.Option(
                    [f"--{key.replace('_', '-')}"],
                    default="" if default == () else default,
                    is_flag=isinstance(default, bool) or None,
                    show_default=bool(default),
                    help=explanation.text,
                )
                self.params.append(option)
        return super().get_params(ctx)


@_command
@_mesh
@_min_mass
@_table_file
@click.option(
    "--cross", metavar="SNAPSHOT", help="Measure the cross-spectrum with this second file."
)
def power(
    path: str, mesh: int | None, output: str | None, cross: str | None, **source: Any
) -> None:
    """Measure a power spectrum or a cross-spectrum.

    SNAPSHOT is a Gadget or SWIFT snapshot, or a halo file.
    """
    from ..analysis.measured_power import cross_spectrum, power_spectrum
    from ..files.results import format_power, format_table

    if cross:
        first, second = _open([path, cross], output, **source)
        result = cross_spectrum(first, second, mesh=mesh)
        titles = ("k [h/Mpc]", "P12 [(Mpc/h)^3]", "modes", "P12/sqrt(P1*P2)", "P1/P2")
        text = format_table(
            "Cross-spectrum",
            _notes(first) or _notes(second),
            dict(zip(titles, result, strict=True)),
        )
    else:
        (first,) = _open([path], output, **source)
        spectrum = power_spectrum(first, mesh=mesh)
        text = format_power(spectrum, _kind(first), first.redshift, _notes(first))
    _deliver(first, text, output)


@_command
@_mesh
@_min_mass
@_table_file
@_choice("--axis", ["z", "x", "y"], "The line of sight.")
def multipoles(path: str, mesh: int | None, output: str | None, axis: str, **source: Any) -> None:
    """Measure P0, P2 and P4 in redshift space.

    SNAPSHOT is a Gadget or SWIFT snapshot, or a halo file.
    """
    from ..analysis import measured_power
    from ..files.results import format_multipoles

    (matter,) = _open([path], output, **source)
    poles = measured_power.multipoles(matter, axis=axis, mesh=mesh)
    text = format_multipoles(poles, _kind(matter), axis, matter.redshift, notes=_notes(matter))
    _deliver(matter, text, output)


@_command
@_mesh
@_min_mass
@_table_file
@click.option(
    "--bins", type=click.IntRange(1), default=12, show_default=True, help="The number of k bins."
)
def bispectrum(path: str, mesh: int | None, output: str | None, bins: int, **source: Any) -> None:
    """Measure the equilateral bispectrum.

    SNAPSHOT is a Gadget or SWIFT snapshot, or a halo file.
    """
    from ..analysis import measured_power
    from ..files.results import format_table

    (matter,) = _open([path], output, **source)
    result = measured_power.bispectrum(matter, mesh=mesh, bins=bins)
    columns = dict(zip(("k [h/Mpc]", "B [(Mpc/h)^6]", "triangles"), result, strict=True))
    title = f"Equilateral bispectrum at redshift z={matter.redshift:.9g}"
    notes = ["Shot noise is not subtracted.", *_notes(matter)]
    _deliver(matter, format_table(title, notes, columns), output)


@partial(_command, kind=_HalosCommand)
@_output("halos.hdf5", "The halo file to write.")
@click.option("--plot", metavar="PICTURE", help="Also draw the mass function here.")
def halos(path: str, output: str, plot: str | None, **options: Any) -> None:
    """Find the halos of a snapshot."""
    from ..analysis.plots import plot_mass_function
    from ..config.roles import Help
    from ..config.tables import HaloFinder
    from ..halos.abundance import against_fits
    from ..halos.finder import settings_for, share_of_halos
    from ..halos.fits import spectrum_for

    chosen = {key: options.pop(key) for key in HaloFinder.marks(Help)}
    (matter,) = _open([path], output, makes="halos", **options)
    settings = settings_for(matter, chosen)
    if plot:
        matter.team.comm.on_root(lambda: _check_output(plot, "picture"))
    found = share_of_halos(matter, settings)
    found.save(output)
    say(f"wrote {found.count} halos to {output}")
    if plot:
        linear, note = spectrum_for(matter, found.members, found.settings.min_members)
        curves = against_fits(found, linear)
        _save(matter, plot, lambda to: plot_mass_function(to, curves, matter.redshift, note))


@_command
@_min_mass
@_output("grid.hdf5", "The grid file to write.")
@click.option("--size", type=click.IntRange(2, 32768), required=True, help="Cells per side.")
def grid(path: str, output: str, size: int, **source: Any) -> None:
    """Put the density and the velocity on a grid.

    SNAPSHOT is a Gadget or SWIFT snapshot, or a halo file.
    """
    from ..files.array_files import save_whole
    from ..files.paths import expanded
    from ..parallel.resources import require_room
    from ..particles.matter import require_matter
    from ..products.grid import write_grid

    (matter,) = _open([path], output, makes="grid", **source)
    require_matter(path, matter)
    require_room(matter.team, 5.25 * size**3 * matter.team.backend.real.itemsize)
    target = expanded(output, "--output")
    save_whole(matter.team.comm, target, lambda temporary: write_grid(matter, size, temporary))
    say(f"wrote {output}")


@_command
@_mesh
@_output("density.png", "The picture: .png, .pdf, .svg or .jpg.")
@click.option("--position", type=click.FloatRange(-1e9, 1e9), default=0.0, help="Its x, in Mpc/h.")
@click.option(
    "--thickness",
    type=click.FloatRange(0, 1e9),
    help="The thickness in Mpc/h [default: 2% of the box].",
)
@click.option("--resample", type=click.IntRange(1, 64), default=1, help="Sheet copies per side.")
def plot(
    path: str,
    mesh: int | None,
    output: str,
    position: float,
    thickness: float | None,
    resample: int,
    **source: Any,
) -> None:
    """Draw a slice through the density of a snapshot."""
    from ..analysis.density import density_slice
    from ..analysis.plots import SLICE_THICKNESS, plot_slice

    (matter,) = _open([path], output, makes="picture", **source)
    thickness = SLICE_THICKNESS * matter.box_size if thickness is None else thickness
    image = density_slice(
        matter, mesh=mesh, position=position, thickness=thickness, resample=resample
    )
    _save(matter, output, lambda to: plot_slice(to, image, matter.box_size, matter.redshift))


def _open(
    paths: list[str],
    output: str | None,
    device: str,
    precision: str,
    makes: str = "table",
    min_mass: float | None = None,
    types: str | None = None,
    **cosmology: float | None,
) -> list["Matter"]:
    """Open snapshots or halo files, and refuse work that could not be saved."""
    from ..files.array_files import kind_of
    from ..files.paths import expanded
    from ..halos.catalogue import read_halos
    from ..halos.subhalos import read_subhalos
    from ..parallel.team import Team, warn
    from ..snapshots.snapshot import open_snapshot

    team = Team.for_analysis(None, device, precision)
    readers: dict[str | None, Any] = {"halos": read_halos, "subhalos": read_subhalos}
    given = {key: value for key, value in cosmology.items() if value is not None}
    kinds = team.comm.on_root(lambda: [kind_of(expanded(path, "the file")) for path in paths])
    if min_mass is not None and not readers.keys() & kinds:
        raise InputError("--min-mass is for a halo file, such as `pmsim halos` writes.")
    unused = [*given, "types"] if types else list(given)
    if {*kinds} <= readers.keys() and unused:
        options = ", ".join(f"--{key.replace('_', '-')}" for key in unused)
        warn(team.comm, f"these options are for snapshots, and have no effect: {options}")
    if output:
        team.comm.on_root(lambda: _check_output(output, makes))
    return [
        readers[kind](path, team, distributed=True).above(min_mass or 0)
        if kind in readers
        else open_snapshot(path, comm=team, cosmology=given, types=types)
        for path, kind in zip(paths, kinds, strict=True)
    ]


def _check_output(output: str, makes: str) -> None:
    from ..files.paths import expanded
    from .targets import require_free

    require_free(expanded(output, "--output"), makes)


def _kind(matter: "Matter") -> str:
    from ..halos.catalogue import Halos

    return "Halo" if isinstance(matter, Halos) else "Matter"


def _notes(matter: "Matter") -> list[str]:
    """The header's lines on the run, and on which matter is measured if there are neutrinos."""
    from ..files.results import matter_notes, origin_notes

    notes = []
    with suppress(InputError):  # its cosmology may be unknown
        if _kind(matter) == "Matter":
            notes = matter_notes(matter.cosmology.m_nu)
    return notes + origin_notes(matter.origin)


def _deliver(matter: "Matter", text: str, output: str | None) -> None:
    if output:
        _save(matter, output, lambda to: to.write_text(text))
    else:
        say(text.rstrip())


def _save(matter: "Matter", output: str, write: Callable[[Path], object]) -> None:
    from ..files.paths import expanded
    from .targets import write_whole

    matter.team.comm.on_root(lambda: write_whole(expanded(output, "--output"), write))
    say(f"wrote {output}")
