"""The tables of a parameter file. `all_keys.toml` explains every key."""

from collections.abc import Sequence
from itertools import pairwise
from math import isclose, pi
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..force import FORCES
from .cosmology import Cosmology as Cosmology  # by this name, stored pickles find it
from .presets import STANDARD_LINK
from .removed import OF_RUNGS, RUNG_KEYS
from .roles import Help, Role
from .values import (
    BUILT_IN_SPECTRA,
    MAX_STEPS,
    Assignment,
    Count,
    Flag,
    Gradient,
    Interlace,
    Number,
    Overdensity,
    Positive,
    Precision,
    Redshift,
    Redshifts,
    Resample,
    Table,
    TableFormat,
    Text,
    Whole,
    Word,
    as_list,
    as_words,
    must_be_even,
    redshift_or_path,
    spectrum_name,
    steps_or_auto,
)

Longitude = Annotated[Number, Field(ge=-360, le=720)]  # in degrees
Latitude = Annotated[Number, Field(ge=-90, le=90)]
TWO = Field(min_length=2, max_length=2)
LEAST_MASS = 30  # a mass below this is a logarithm


class Box(Table):
    size: Annotated[Number, Field(ge=1e-3, le=1e6)]
    particles: Annotated[Whole, Field(ge=8, le=16384), AfterValidator(must_be_even)]

    @property
    def spacing(self) -> float:
        """The distance between neighbours on the lattice, in Mpc/h."""
        return self.size / self.particles

    @property
    def nyquist(self) -> float:
        """The lattice's Nyquist wave number, in h/Mpc."""
        return pi / self.spacing


class Initial(Table):
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    generator: Annotated[Literal["pmsim", "ngenic"], Word] = "pmsim"
    spectrum: Annotated[Text, AfterValidator(spectrum_name)] = "eisenstein-hu"
    spectrum_redshift: Redshift | None = None
    spectrum_format: Annotated[TableFormat, Word] = "auto"
    spectrum_columns: Annotated[tuple[Count, Count], BeforeValidator(as_list)] | None = None
    spectrum_units: Annotated[Literal["h/mpc", "1/mpc"], Word] | None = None
    spectrum_header: Flag = True
    spectrum_check: Flag = True
    cutoff: Annotated[Literal["cube", "sphere"], Word] = "cube"
    fixed: Flag = False
    inverted: Flag = False
    noise: Text | None = None
    density: Text | None = None
    field_order: Annotated[Literal["c", "fortran"], Word] = "c"
    method: Annotated[Literal["big-bang", "lpt", "snapshot"], Word] = "big-bang"
    lpt_order: Annotated[Whole, Field(ge=1, le=32)] = 2
    redshift: Redshift | None = None
    snapshot: Text | None = None

    @property
    def has_table(self) -> bool:
        return self.spectrum not in BUILT_IN_SPECTRA

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.generator == "ngenic" and self.seed >= 2**31:
            raise ValueError("N-GenIC's seeds have 31 bits. Keep seed below 2147483648")
        if self.noise and self.density:
            raise ValueError("noise and density exclude each other. Remove one")
        for method, key in (("lpt", "redshift"), ("snapshot", "snapshot")):
            if self.method == method and getattr(self, key) is None:
                raise ValueError(f'method = "{method}" needs initial.{key}')
        if self.method == "big-bang" and (self.redshift is not None or self.snapshot):
            raise ValueError(
                'method = "big-bang" starts at a = 0. Remove redshift and snapshot, or set '
                'method to "lpt" or "snapshot"'
            )
        return self


class Time(Table):
    integrator: Annotated[Literal["powerfrog", "bullfrog", "fastpm"], Word] = "powerfrog"
    steps: Annotated[Whole, Field(ge=1, le=MAX_STEPS)] = 10
    z_end: Redshift = 0.0
    spacing: Annotated[Literal["growth", "a", "log-a", "equal"], Word] = "growth"
    z_first: Redshift = 36.0
    redshifts: Redshifts | None = None

    @property
    def last_redshift(self) -> float:
        return self.redshifts[-1] if self.redshifts else self.z_end

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.redshifts is not None and not _descends(self.redshifts):
            raise ValueError("redshifts must fall strictly, as in [36, 9, 3, 0]")
        return self


def _known_force(method: str) -> str:
    if method not in FORCES:
        raise ValueError(f"must be one of {', '.join(map(repr, FORCES))}")
    return method


class Stage(Table):
    """The keys of all forces, of which each reads some. The defaults are `paper`'s late stage."""

    method: Annotated[str, AfterValidator(_known_force), Word] = "pm"
    mesh: Annotated[Whole, Field(ge=8, le=32768)] | None = None
    assignment: Assignment = "cic"
    resample: Resample = 1
    interlace: Interlace = 1
    deconvolve: Flag = False
    gradient: Gradient = "fd4"
    poisson: Annotated[Literal["fft", "sweep"], Word] = "fft"
    sharpen: Annotated[Number, Field(ge=0, le=2)] = 0.0
    sharpen_halos: Annotated[Number, Field(ge=0, le=4)] = 0.0
    modes: Annotated[Whole, Field(ge=8, le=16384)] | None = None
    tolerance: Annotated[Number, Field(ge=1e-13, le=0.1)] = 1e-5
    split: Annotated[Number, Field(ge=0.5, le=16)] = 1.5
    softening: Positive | None = None
    substeps: Annotated[Whole, Field(ge=1, le=64)] = 1
    shell: Annotated[Number, Field(ge=0.01, le=1)] = 0.42
    shell_kicks: Annotated[Whole, Field(ge=0, le=64)] = 0
    lattice_boost: Annotated[Number, Field(ge=0, le=1)] = 0.0
    lattice_pattern: Annotated[Number, Field(ge=0, le=0.25)] = 0.0
    opening_angle: Annotated[Number, Field(ge=0, le=1)] = 0.5

    @classmethod
    def hint_for(cls, unknown_key: str) -> str | None:
        return OF_RUNGS if unknown_key in RUNG_KEYS else None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.substeps > 1 and self.substeps % 2:
            raise ValueError("substeps must be 1, or an even number")
        if self.shell_kicks % 2:
            raise ValueError("shell_kicks must be an even number")
        return self


class EarlyStage(Stage):
    steps: Annotated[Any, AfterValidator(steps_or_auto)] = "auto"
    until: Annotated[Number, Field(ge=0.01, le=2)] | None = None  # the rms linear density
    z_end: Redshift | None = None
    assignment: Assignment = "pcs"
    resample: Resample = 2
    interlace: Interlace = 2
    deconvolve: Flag = True
    gradient: Gradient = "spectral"


class Forces(Table):
    neutrinos: Flag = False
    early: EarlyStage = EarlyStage()
    late: Stage = Stage()


class Output(Table):
    directory: Text = "output"
    redshifts: Redshifts | None = None
    snapshot: Annotated[Literal["gadget", "swift", "none"], Word] = "gadget"
    files: Annotated[Whole, Field(ge=1, le=16384)] = 1
    precision: Precision | None = None
    particle_types: Annotated[Whole, Field(ge=2, le=16)] = 6
    power: Flag = True
    plots: Flag = True
    halos: Flag = False
    trees: Flag = False
    multipoles: Flag = False
    correct_velocities: Flag = False
    grid: Annotated[Whole, Field(ge=2, le=32768)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.snapshot == "swift" and self.files > 1:
            raise ValueError("SWIFT reads its initial conditions from one file. Set files = 1")
        return self


class HaloFinder(Table):
    linking_length: Annotated[
        Number,
        Field(ge=1e-3, le=100),
        Role.LINKING,
        Help("In mean spacings [default: 0.2, or 0.18 for a snapshot of the preset pm]."),
    ] = STANDARD_LINK
    min_members: Annotated[Count, Role.LINKING, Help("Of the smallest halo kept.")] = 20
    member_ids: Annotated[
        Flag, Role.LISTING, Help("Also store the IDs of each halo's particles.")
    ] = False
    overdensities: Annotated[
        tuple[Overdensity, ...],
        BeforeValidator(as_words),
        Role.MEASURING,
        Help("Spherical masses too, such as 200c,200m."),
    ] = ()
    subsample: Annotated[
        Number, Field(ge=0, le=1), Role.LISTING, Help("Also store this share of all the particles.")
    ] = 0.0
    correct_masses: Annotated[Flag, Role.COUNTING] = True
    min_mass: Annotated[Annotated[Number, Field(ge=0)] | None, Role.SAMPLING] = None
    number_density: Annotated[Positive | None, Role.SAMPLING] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_mass is not None and self.number_density is not None:
            raise ValueError("min_mass and number_density both choose the sample. Remove one")
        if self.min_mass and self.min_mass < LEAST_MASS:
            raise ValueError(f"min_mass is in Msun/h. For a logarithm, write 1e{self.min_mass:.0f}")
        return self

    @property
    def facts(self) -> dict[str, Any]:
        """The settings for a file's header. Its datasets show the rest (internal)."""
        keys = {"linking_length", "min_members"}
        if self.subsample:
            keys.add("subsample")
        return self.model_dump(include=keys)


class Trees(Table):
    min_members: Annotated[Whole, Field(ge=3)] = 20
    merger_time: Positive = (
        1.0  # in units of the time in which dynamical friction sinks a satellite
    )
    least_mass_share: Annotated[Number, Field(ge=0, le=1)] = 0.01  # of a satellite's peak mass


class Lightcone(Table):
    z_max: Annotated[Number, Field(ge=1e-6, le=1100)] | None = None
    z_min: Redshift = 0.0
    ra: Annotated[tuple[Longitude, ...], TWO, BeforeValidator(as_list)] | None = None
    dec: Annotated[tuple[Latitude, ...], TWO, BeforeValidator(as_list)] | None = None
    footprint: Text | None = None
    footprint_order: Annotated[Literal["ring", "nested"], Word] | None = None
    maps: Flag = True
    nside: Annotated[Whole, Field(ge=1, le=8192)] = 256
    shells: Annotated[Whole, Field(ge=1, le=1000)] = 20
    observer: Annotated[
        tuple[Number, ...], Field(min_length=3, max_length=3), BeforeValidator(as_list)
    ] = (0.0, 0.0, 0.0)
    redshift_edges: Annotated[Redshifts, Field(max_length=1001)] | None = None
    sources: Annotated[
        tuple[Annotated[Any, AfterValidator(redshift_or_path)], ...],
        Field(max_length=100),
        BeforeValidator(as_list),
    ] = ()
    halos: Flag = False

    @property
    def cuts(self) -> dict[str, Any]:
        """The keys that ask for only a part of the cone, with their values (internal)."""
        values = {key: getattr(self, key) for key in ("z_min", "ra", "dec", "footprint")}
        return {key: value for key, value in values.items() if value}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.model_fields_set and "z_max" not in self.model_fields_set:
            raise ValueError("a lightcone needs its z_max. Add that")
        if not (self.maps or self.halos):
            raise ValueError("with maps = false the cone holds nothing. Set halos = true")
        self._check_redshifts()
        self._check_sky()
        return self

    def _check_redshifts(self) -> None:
        start = self.z_min
        end = self.z_max or 0
        if self.z_max and start >= end:
            raise ValueError(f"z_min must be below z_max = {end:g}")
        edges = self.redshift_edges
        spans = edges and isclose(edges[0], start) and isclose(edges[-1], end)
        if edges is not None and not (spans and _descends(edges[::-1])):
            example = f"[{start:g}, {(start + end) / 2:g}, {end:g}]"
            first = "z_min" if start else "0"
            raise ValueError(f"redshift_edges must rise from {first} to z_max, as in {example}")
        if self.sources and start:
            raise ValueError(
                "the convergence (kappa) of sources needs all the shells in front of them, which "
                "z_min leaves out. Remove z_min or sources"
            )
        if self.sources and not self.maps:
            raise ValueError("sources ask for maps of convergence. Remove them, or maps = false")
        beyond = [z for z in self.sources if isinstance(z, float) and z > end * (1 + 1e-9)]
        if beyond:
            raise ValueError(
                f"sources has z = {max(beyond):g}, but the cone ends at {end:g}. Raise z_max"
            )

    def _check_sky(self) -> None:
        if self.footprint and (self.ra or self.dec):
            raise ValueError("footprint takes the place of ra and dec. Remove it, or them")
        if self.ra and not 0 < abs(self.ra[1] - self.ra[0]) <= 360:
            raise ValueError("ra must span from above 0 to 360 degrees, as [330, 60] does")
        if self.ra and self.ra[0] - self.ra[1] == 360:
            raise ValueError("ra spans nothing. For the whole circle write [0, 360]")
        if self.dec and self.dec[0] >= self.dec[1]:
            raise ValueError("dec must rise from south to north, as in [-20, 45]")


class Checkpoint(Table):
    every_minutes: Annotated[Number, Field(ge=0)] = 30.0
    every_steps: Annotated[Whole, Field(ge=0)] = 0
    keep: Count = 2
    max_minutes: Positive | None = None
    stall_minutes: Positive | None = None


class Compute(Table):
    device: Annotated[Literal["cpu", "gpu"], Word] = "cpu"
    precision: Precision = "single"
    fft: Annotated[Literal["native", "mpi4py-fft"], Word] = "native"
    fft_library: Annotated[Literal["auto", "pmsim", "ducc0", "mkl"], Word] = "auto"
    threads: Count | None = None
    cuda_aware_mpi: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.device == "gpu" and self.fft != "native":
            raise ValueError('mpi4py-fft cannot run on a GPU. Set fft = "native"')
        return self


def _descends(values: Sequence[float]) -> bool:
    return len(values) > 0 and all(before > after for before, after in pairwise(values))
