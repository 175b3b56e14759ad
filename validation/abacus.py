"""Repeats Abacus's example run Mini_N64_L32 from its noise, and compares the results at z = 0.

Abacus (Garrison et al. 2021) ran 64³ particles in 32 Mpc/h. DATA is an .npz file with that run's
white `noise` (64, 64, 64), its linear spectrum of the cold matter at z = 1 as `linear_k` and
`linear_power_z1`, and the final `positions` (64³, 3) in Mpc/h.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
from common import save_table

import pmsim

SIZE = 32.0  # Mpc/h
COSMOLOGY = {"omega_m": 0.315192, "h": 0.6736, "m_nu": 0.06}
WAVE_NUMBERS = (0.5, 1, 2, 3, 4, 6.2)  # h/Mpc; the last is the particles' Nyquist wave number
FEWEST_MEMBERS = (20, 50, 100)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path)
parser.add_argument("--results", type=Path, default=Path("results"))
arguments = parser.parse_args()
arguments.results.mkdir(parents=True, exist_ok=True)
logging.getLogger("pmsim").setLevel(logging.ERROR)  # it would warn of so small a box
data = np.load(arguments.data)
side = len(data["noise"])


def power(matter: pmsim.State | pmsim.Catalogue) -> np.ndarray:
    """P in the bins that lie nearest to the WAVE_NUMBERS."""
    spectrum = pmsim.power_spectrum(matter, mesh=4 * side)
    return spectrum.power[[abs(spectrum.k - k).argmin() for k in WAVE_NUMBERS]]


def counts(matter: pmsim.State | pmsim.Catalogue) -> np.ndarray:
    """The number of halos above each size: by their members, and then by their M200c."""
    halos = pmsim.find_halos(matter, overdensities=["200c"], min_members=10)
    sizes = halos.members, np.round(halos.m200c / halos.particle_mass)
    return np.array([np.sum(size >= least) for size in sizes for least in FEWEST_MEMBERS])


def simulate(preset: str) -> pmsim.State:
    config = pmsim.Config(
        preset=preset,
        box={"size": SIZE, "particles": side},
        cosmology=COSMOLOGY,
        initial={"spectrum_redshift": 1.0},
    )
    spectrum = data["linear_k"], data["linear_power_z1"]
    return pmsim.Simulation(config, noise=data["noise"], spectrum=spectrum).run()


def per_cent(ours: np.ndarray, theirs: np.ndarray) -> list[str]:
    return [f"{error:+.1f}" for error in 100 * (ours / theirs - 1)]


abacus = pmsim.Catalogue(data["positions"], SIZE, redshift=0, cosmology=COSMOLOGY)
states = {preset: simulate(preset) for preset in ("nbody", "pm")}
their_power, their_counts = power(abacus), counts(abacus)
spectra = [[preset, *per_cent(power(state), their_power)] for preset, state in states.items()]
halos = [["nbody", *per_cent(counts(states["nbody"]), their_counts)], ["Abacus", *their_counts]]
if states["nbody"].rank == 0:
    titles = ["Preset", *(f"k = {k}" for k in WAVE_NUMBERS)]
    save_table(arguments.results / "abacus_power.md", titles, spectra)
    titles = ["", *(f"{kind} from {n}" for kind in ("FoF", "M200c") for n in FEWEST_MEMBERS)]
    save_table(arguments.results / "abacus_halos.md", titles, halos)
