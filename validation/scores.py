"""What users measure in a run, and how far that is from a better run. Errors are in per cent."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import pmsim

REDSHIFTS = (3.0, 2.0, 1.0, 0.5, 0.0)
HALO_COLUMNS = ("members", "centre", "m200c", "velocity_dispersion")
MEMBER_BINS = {20: 50, 50: 100, 100: np.inf}  # each bin's least and most particles
FEWEST_HALOS = 100  # in a bin: the median of fewer scatters by over 2% in M200c
BAND = 3  # shells of P(k) that are averaged

Output = dict[str, np.ndarray]  # spectra, and the columns of halos
Run = dict[float, Output]  # by redshift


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

    def config(self, preset: str | None) -> pmsim.Config:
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
    Box(spacing=4, sigma8=0.6, omega_m=0.2, seed=7),
)


def measure(matter: Any, mesh: int, only_power: bool = False) -> Output:
    """Of a state or a catalogue. The multipoles are the mean of three lines of sight."""
    spectrum = pmsim.power_spectrum(matter, mesh=mesh)
    found = {"k": spectrum.k, "modes": spectrum.modes, "P": spectrum.power}
    if only_power:
        return found
    poles = [pmsim.multipoles(matter, axis=axis, mesh=mesh) for axis in "xyz"]
    found["P0"] = np.mean([pole.P0 for pole in poles], axis=0)
    found["P2"] = np.mean([pole.P2 for pole in poles], axis=0)
    halos = pmsim.find_halos(matter, overdensities=["200c"], min_members=15)
    return found | {name: getattr(halos, name) for name in HALO_COLUMNS}


def simulate(config: pmsim.Config, mesh: int, only_power: bool = False) -> Run:
    simulation = pmsim.Simulation(config)
    return {
        z: measure(simulation.state, mesh, only_power)
        for step in simulation
        for z in REDSHIFTS
        if np.isclose(step.redshift, z)
    }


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
        z, name = key.split()
        run.setdefault(float(z), {})[name] = values.astype(float)
    return run


def worst(errors: Any) -> float:
    """The error that is farthest from zero, or NaN if there is none."""
    return float(max(errors, key=abs, default=np.nan))


def spectrum_error(run: Run, reference: Run, name: str, k_max: float) -> float:
    """The worst band up to k_max, at any redshift. The error of P2 is relative to P0."""
    errors: list[float] = []
    for z, theirs in reference.items():
        shells = slice(np.count_nonzero(theirs["k"] <= k_max))
        scale = theirs["P0" if name == "P2" else name][shells]
        error = (run[z][name][shells] - theirs[name][shells]) / scale
        modes = theirs["modes"][shells]
        starts = np.arange(0, len(modes) - BAND + 1, BAND)
        errors += list(np.add.reduceat(modes * error, starts) / np.add.reduceat(modes, starts))
    return 100 * worst(errors)


def matched(ours: Output, theirs: Output, name: str, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """For each halo that both have: its members, and our value of `name` over theirs."""
    tree = KDTree(ours["centre"] % box.size % box.size, boxsize=box.size)
    distance, twin = tree.query(theirs["centre"] % box.size % box.size)
    is_matched = (distance < box.spacing / 2) & (theirs["m200c"] > 0)
    is_matched &= abs(np.log(ours["members"][twin] / theirs["members"])) < np.log(2)
    members = np.sqrt(theirs["members"] * ours["members"][twin])  # favours neither's scatter
    return members[is_matched], ours[name][twin[is_matched]] / theirs[name][is_matched]


def halo_error(run: Run, reference: Run, name: str, least: int, box: Box) -> float:
    """The worst median of matched halos' ratios, in any bin from `least` particles and redshift."""
    errors = []
    for z, theirs in reference.items():
        if len(theirs["members"]) < FEWEST_HALOS:
            continue
        members, ratios = matched(run[z], theirs, name, box)
        for low, high in MEMBER_BINS.items():
            chosen = ratios[(low <= members) & (members < high)]
            if low >= least and len(chosen) >= FEWEST_HALOS:
                errors.append(np.median(chosen) - 1)
    return 100 * worst(errors)


def count_error(run: Run, reference: Run, least: int) -> float:
    """Of the number of friends-of-friends halos from `least` particles, at the worst redshift."""
    errors = []
    for z, theirs in reference.items():
        expected = np.count_nonzero(theirs["members"] >= least)
        if expected >= FEWEST_HALOS:
            errors.append(np.count_nonzero(run[z]["members"] >= least) / expected - 1)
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
