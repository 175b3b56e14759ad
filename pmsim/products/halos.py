"""The halos, their abundance and their clustering. A box without any gives empty tables."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from ..analysis.measured_power import Bias, Multipoles, bias, multipoles
from ..analysis.plots import plot_mass_function
from ..config.roles import Role
from ..config.tables import HaloFinder
from ..cosmology.background import particle_mass
from ..diagnostics import Diagnostics
from ..files.results import (
    COLD_MATTER,
    SHOT_NOISE,
    format_multipoles,
    format_table,
    read_table,
    stated_in,
)
from ..force import FORCES
from ..halos.abundance import against_fits, mass_function
from ..halos.corrected_mass import mass_correction
from ..halos.finder import TOO_LOW
from ..halos.groups import Groups
from ..halos.sample import Sample, out_of_reach
from ..halos.spheres import sphere_memory
from ..halos.thresholds import require_thresholds
from ..mesh.sizes import Memory, Sizes
from ..plan.plan import Plan
from .power_tables import poles_in
from .product import MESH, VELOCITIES, OutputTime, Product, Stacked, spectrum_memory

IN_HALOS = 0.6  # the most of the particles that halos are expected to hold
SUBSAMPLE_BYTES = 44  # for each of its particles
LINKING = tuple(f"halos.{key}" for key in HaloFinder.keys_with(Role.LINKING))
SHAPING = (*LINKING, *(f"halos.{key}" for key in HaloFinder.keys_with(Role.MEASURING)))
LISTING = tuple(f"halos.{key}" for key in HaloFinder.keys_with(Role.LISTING))
COUNTING = tuple(f"halos.{key}" for key in HaloFinder.keys_with(Role.COUNTING))
SAMPLING = (*COUNTING, *(f"halos.{key}" for key in HaloFinder.keys_with(Role.SAMPLING)))
LEAST_MASS = "with a least mass of"
NOTHING = np.zeros(0)
NO_BIAS = Bias(k=NOTHING, bias=NOTHING, modes=NOTHING, large_scale=np.nan)
NO_POLES = Multipoles(
    k=NOTHING, P0=NOTHING, P2=NOTHING, P4=NOTHING, modes=NOTHING, shot_noise=np.inf
)


def halo_bytes(settings: HaloFinder) -> float:
    """The bytes of the halos' own columns, for each particle in the box."""
    spheres = len(settings.overdensities)
    halos = (0.1 + 0.5 / settings.min_members) / settings.min_members
    row = 296
    if spheres:
        row += 57 + 16 * spheres
    return halos * row


def finder_memory(settings: HaloFinder, sizes: Sizes) -> Memory:
    """Spheres are measured once the unsorted half of the groups' arrays is gone."""
    groups = Groups.memory(sizes, settings.linking_length)
    spheres = sphere_memory(sizes, IN_HALOS) if settings.overdensities else 0
    items = Groups.items(sizes, settings.linking_length)
    columns = Memory(4 * halo_bytes(settings) * sizes.particles, items=items)
    return columns + (sizes.on_device(groups) | (sizes.on_device(groups / 2) + Memory(spheres)))


def check_spheres(plan: Plan, steps_done: Iterable[int], diagnostics: Diagnostics) -> None:
    """Check the spheres that are to be measured after these steps, and refuse a soft force."""
    steps_done = list(steps_done)
    for number in steps_done:
        a = plan.steps[number - 1].a if number else plan.start.a
        require_thresholds(plan.config.halos.overdensities, plan.cosmology.background, a)
    forces = [plan.forces[plan.steps[n - 1].stage] for n in steps_done if n]
    is_soft = forces and not any(force.resolves_halos for force in forces)
    if plan.config.halos.overdensities and is_soft:
        diagnostics.faults.append(TOO_LOW)


def correction_in(plan: Plan) -> float:
    """The correction of the masses of the halos that a run's late force makes."""
    late = plan.config.force.late
    resolves_halos = FORCES[late.method].resolves_halos
    return mass_correction(plan.config.halos, resolves_halos, late.sharpen_halos > 0)


class HaloFile(Product):
    name = "halos_{}.hdf5"
    keys = (*SHAPING, *COUNTING, *LISTING, VELOCITIES)
    switches = ("output.halos",)

    def is_wanted(self) -> bool:
        """With trees, the product of the subhalos writes this file."""
        return super().is_wanted() and not self.config.output.trees

    def check(self, diagnostics: Diagnostics) -> None:
        check_spheres(self.plan, self.plan.outputs, diagnostics)

    def memory(self, sizes: Sizes) -> Memory:
        settings = self.config.halos
        lists = 4 * SUBSAMPLE_BYTES * settings.subsample
        if settings.member_ids:
            lists += 80 * IN_HALOS
        finder = finder_memory(settings, sizes) + Memory(lists * sizes.particles)
        return self.memory_of_velocities(sizes, finder, components=3)

    def disk(self) -> int:
        settings = self.config.halos
        lists = SUBSAMPLE_BYTES * settings.subsample
        if settings.member_ids:
            lists += 8 * IN_HALOS
        return int((halo_bytes(settings) + lists) * self.config.box.particles**3)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        now.halos.write(paths[0])


class MassFunctionTable(Product):
    """The mass functions as text. All kinds of mass share their bins, to half a particle."""

    name = "mass_function_{}.txt"
    keys = (*SHAPING, *COUNTING)
    switches = ("output.halos",)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        tables = {name: mass_function(now.halos, mass=name) for name in now.halos.counted_masses}
        mass = tables["mass_corrected"].mass
        longest = max((table.mass for table in tables.values()), key=len)
        mass = np.r_[mass, longest[len(mass) :]]
        columns = {"M [Msun/h]": mass}
        for name, table in tables.items():
            kind = "" if name == "mass_corrected" else name.removeprefix("m")
            rest = (0, len(mass) - len(table.mass))
            columns[f"dn/dlnM{kind} [(h/Mpc)^3]"] = np.pad(table.density, rest)
            columns[f"halos by M{kind}" if kind else "halos"] = np.pad(table.counts, rest)
        title = f"Mass function at redshift z={now.state.redshift:.9g}"
        text = format_table(title, now.notes, columns)
        now.on_root(lambda: paths[0].write_text(text))

    @classmethod
    def for_suite(cls, path: Path) -> dict[str, Stacked]:
        """Gather the mass functions.

        Beyond a row's largest halo there are none, so the padding is 0.
        """
        table = read_table(path)
        found = {"mass": Stacked(table["M"])}
        for kind in (title.removeprefix("dn/dlnM") for title in table if "dn/" in title):
            counts = table[f"halos by M{kind}" if kind else "halos"]
            suffix = f"_m{kind}" if kind else ""
            found[f"mass_function{suffix}"] = Stacked(table[f"dn/dlnM{kind}"], 0)
            found[f"halo_counts{suffix}"] = Stacked(counts.astype(np.int64), 0)
        return found


class MassFunctionPlot(Product):
    name = "mass_function_{}.png"
    keys = (*SHAPING, *COUNTING)
    switches = ("output.halos", "output.plots")

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        linear = partial(self.plan.linear_power, a=now.state.a)
        curves = against_fits(now.halos, linear if self.plan.start.follows_spectrum else None)
        now.on_root(lambda: plot_mass_function(paths[0], curves, now.state.redshift))


class _OfTheSample(Product):
    def check(self, diagnostics: Diagnostics) -> None:
        mass = particle_mass(self.plan.cosmology.background, self.config.box.spacing)
        fault = out_of_reach(self.config.halos, mass, correction_in(self.plan))
        if fault:
            diagnostics.faults.append(fault)


class HaloMultipoles(_OfTheSample):
    name = "halo_multipoles_{}.txt"
    keys = (*LINKING, *SAMPLING, MESH, VELOCITIES)
    switches = ("output.halos", "output.multipoles")

    def memory(self, sizes: Sizes) -> Memory:
        return spectrum_memory(sizes, self.mesh)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        halos = now.sample.halos
        with halos.team.timed("analysis"):
            poles = multipoles(halos, mesh=self.mesh) if halos.count else NO_POLES
        notes = [_note_on(now.sample), *now.notes]
        text = format_multipoles(poles, "Halo", "z", halos.redshift, notes=notes)
        now.on_root(lambda: paths[0].write_text(text))

    @classmethod
    def for_suite(cls, path: Path) -> dict[str, Stacked]:
        return {
            "halo_multipoles": poles_in(read_table(path)),
            "halo_shot_noise": Stacked(stated_in(path, SHOT_NOISE)),
            "halo_min_mass": Stacked(stated_in(path, LEAST_MASS)),
        }


class HaloBias(_OfTheSample):
    name = "halo_bias_{}.txt"
    keys = (*LINKING, *SAMPLING)
    switches = ("output.halos", "output.power")

    def memory(self, sizes: Sizes) -> Memory:
        return spectrum_memory(sizes, sizes.side, spectra=2)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        halos = now.sample.halos
        with halos.team.timed("analysis"):
            found = bias(halos, now.state) if halos.count else NO_BIAS
        notes = [
            "The cross power over the matter's. Its mean up to k = 0.1 h/Mpc: "
            f"{found.large_scale:.4f}",
            _note_on(now.sample),
            *now.notes,
        ]
        if self.config.cosmology.m_nu:
            notes.append(f"It is against {COLD_MATTER}.")
        columns = {"k [h/Mpc]": found.k, "bias": found.bias, "modes": found.modes}
        text = format_table(f"Halo bias at redshift z={halos.redshift:.9g}", notes, columns)
        now.on_root(lambda: paths[0].write_text(text))


def _note_on(sample: Sample) -> str:
    return f"The sample is {sample.halos.count} halos, {LEAST_MASS} {sample.min_mass:.9g} Msun/h"
