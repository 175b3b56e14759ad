"""What users measure in a run, and how far that is from a better run. Errors are in per cent."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pmsim
from pmsim.convergence import measures
from pmsim.convergence.comparison import spectrum_errors, twin_ratios, twins
from pmsim.convergence.measures import Output, Run, observe
from pmsim.halos.finder import settings_for

REDSHIFTS = (3.0, 2.0, 1.0, 0.5, 0.0)
FEWEST_MEMBERS = 15  # of the halos that are found, in the box's own particles
FINER = 27  # the particles of the finer run, for each of those
MEMBER_BINS = {20: 50, 50: 100, 100: np.inf}  # each bin's least and most particles
FEWEST_HALOS = 100  # in a bin: the median of fewer scatters by over 2% in M200c
FEWEST_COUNTED = 200  # halos: the count of fewer scatters by over 4%
BAND = 3  # k bins of P(k) that are averaged


@dataclass(frozen=True)
class Box:
    spacing: float  # Mpc/h
    sigma8: float
    omega_m: float
    seed: int
    side: int = 64

    @property
    def size(self) -> float:
        return self.spacing * self.side

    @property
    def name(self) -> str:
        return "_".join(f"{value:g}" for value in vars(self).values())

    def config(self, preset: str) -> pmsim.Config:
        return pmsim.Config(
            preset=preset,
            box={"size": self.size, "particles": self.side},
            cosmology={"sigma8": self.sigma8, "omega_m": self.omega_m},
            initial={"seed": self.seed},
            output={"redshifts": REDSHIFTS},
        )

    def finer(self) -> pmsim.Config:
        """The same waves with 27 times the particles, and nearly twice the steps."""
        config = self.config("nbody")
        steps = round(1.8 * config.completed().time.steps)
        return config.replace({"box.particles": 3 * self.side, "time.steps": steps})

    def converged(self) -> pmsim.Config:
        """The same particles with thrice the steps, 12 kicks in each for all pairs, and FFTs."""
        config = self.config("nbody")
        late = {"shell_kicks": 0, "substeps": 12, "poisson": "fft", "softening": self.spacing / 33}
        return config.replace({"time.steps": 3 * config.completed().time.steps, "force.late": late})


CLUSTERS = Box(spacing=2, sigma8=0.8, omega_m=0.3, seed=264)
BOXES = (
    Box(spacing=1, sigma8=0.8, omega_m=0.3, seed=2),
    CLUSTERS,
    Box(spacing=2, sigma8=1.0, omega_m=0.45, seed=5),
    Box(spacing=2, sigma8=0.8, omega_m=0.15, seed=3),
    Box(spacing=4, sigma8=0.6, omega_m=0.2, seed=7),
)


def measure(matter: Any, mesh: int, finer: int = 1) -> Output:
    """Measure a state or a catalogue, with halos that have M200c."""
    chosen = {"overdensities": ["200c"], "min_members": finer * FEWEST_MEMBERS}
    halos = settings_for(matter, chosen | {"linking_length": None})
    found = measures.measure(matter, mesh, halos=halos)
    if isinstance(matter, pmsim.State):
        at_rest = matter.copy(velocities=0 * matter.local_displacements())
        poles = [pmsim.multipoles(at_rest, axis=axis, mesh=mesh).P4 for axis in "xyz"]
        found["P4 at rest"] = np.mean(poles, axis=0)
    return found


def simulate(config: pmsim.Config, mesh: int, finer: int = 1) -> Run:
    """Run a box, and measure it at each of its outputs."""
    return observe(pmsim.Simulation(config), partial(measure, mesh=mesh, finer=finer))


def save(path: Path, run: Run) -> None:
    arrays: dict[str, Any] = {
        f"{z} {name}": values.astype(np.float32)
        for z, output in run.items()
        for name, values in output.items()
    }
    np.savez_compressed(path, **arrays)


def load(path: Path) -> Run:
    run: Run = {}
    for key, values in np.load(path).items():
        z, name = key.split(maxsplit=1)
        run.setdefault(float(z), {})[name] = values.astype(float)
    return run


def worst(errors: Any) -> float:
    """The error that is farthest from zero, or NaN if there is none."""
    return float(max(errors, key=abs, default=np.nan))


def spectrum_error(run: Run, reference: Run, name: str, k_max: float) -> float:
    """The worst band up to k_max, at any redshift. The error of P2 is relative to P0."""
    errors: list[float] = []
    for z, theirs in reference.items():
        k_bins = slice(np.count_nonzero(theirs["k"] <= k_max))
        error = spectrum_errors(run[z], theirs, name)[k_bins]
        modes = theirs["modes"][k_bins]
        starts = np.arange(0, len(modes) - BAND + 1, BAND)
        errors += list(np.add.reduceat(modes * error, starts) / np.add.reduceat(modes, starts))
    return 100 * worst(errors)


def matched(ours: Output, theirs: Output, name: str, box: Box, least: int) -> np.ndarray:
    """Our value of `name` over theirs, for the halos that both have in the bin from `least`."""
    pairs = twins(ours, theirs, box.size, box.spacing)
    return twin_ratios(ours, theirs, pairs, name, members=(least, MEMBER_BINS[least]))


def halo_error(run: Run, reference: Run, name: str, least: int, box: Box) -> float:
    """The worst median of matched halos' ratios, in any bin from `least` particles and redshift."""
    errors = []
    for z, theirs in reference.items():
        if len(theirs["members"]) < FEWEST_HALOS:
            continue
        for low in (low for low in MEMBER_BINS if low >= least):
            ratios = matched(run[z], theirs, name, box, low)
            if len(ratios) >= FEWEST_HALOS:
                errors.append(np.median(ratios) - 1)
    return 100 * worst(errors)


def count_error(run: Run, reference: Run, least: int) -> float:
    """Of the number of halos above the corrected mass of our `least` members, at the worst z."""
    errors = []
    for z, theirs in reference.items():
        ours = run[z]
        is_counted = ours["members"] >= least
        if is_counted.sum() >= FEWEST_COUNTED:
            cut = (ours["mass"][is_counted].min() + ours["mass"][~is_counted].max()) / 2
            errors.append(is_counted.sum() / np.count_nonzero(theirs["mass"] > cut) - 1)
    return 100 * worst(errors)


def bias_error(run: Run, reference: Run) -> float:
    """Of the halos from 20 members against as many of the reference's, in the mean up to z = 1."""
    errors = []
    for z in (1, 0.5, 0):
        ours = run[z]["surroundings"][run[z]["members"] >= 20]
        if len(ours) >= FEWEST_COUNTED:
            errors.append(ours.mean() / reference[z]["surroundings"][: len(ours)].mean() - 1)
    return 100 * float(np.mean(errors)) if errors else np.nan


def concentration_error(run: Run, finer: Run, box: Box) -> float:
    """Of the median that halos of 20 to 300 particles are given, at z = 1 and 0.

    The finer run measures its own.
    """
    errors = []
    for z in (1, 0):
        pairs = twins(run[z], finer[z], box.size, box.spacing, FINER)
        ratios = twin_ratios(run[z], finer[z], pairs, "concentration", members=(20, 300))
        if len(ratios) >= FEWEST_HALOS:
            errors.append(np.median(ratios) - 1)
    return 100 * worst(errors)


def spread_error(run: Run, reference: Run, box: Box) -> float:
    """The false spread of P between the lattice's axes and its diagonals around k = 1/d.

    A cubic pattern's spread is 5/3 of its P4 about an axis, in real space.
    """
    errors = []
    for z, theirs in reference.items():
        k_bins = abs(theirs["k"] * box.spacing - 1) < 0.2
        false = (run[z]["P4 at rest"] - theirs["P4 at rest"]) / theirs["P"]
        errors.append(5 / 3 * false[k_bins].mean())
    return 100 * worst(errors)


def largest_jump(config: pmsim.Config, name: str, values: np.ndarray) -> float:
    """Of P at z = 1, from k = 0.5 to 1 over the spacing, as one parameter goes through even values.

    A jump is the change between two neighbours, less the mean of the changes on either side.
    """
    spacing = config.box.size / config.box.particles
    powers = []
    for value in values:
        changes = {f"cosmology.{name}": value, "time.z_end": 1, "output.redshifts": [1]}
        spectrum = pmsim.power_spectrum(pmsim.Simulation(config.replace(changes)).run())
        powers.append(spectrum.power[abs(spectrum.k * spacing - 0.75) < 0.25].mean())
    return 100 * float(abs(np.diff(np.log(powers), 3)).max()) / 2
