"""Compares `nbody` with Gadget-4 at z = 0, in real space, in redshift space and halo by halo.

Gadget-4 continued pmsim's own particles from z = 11. What `scores.measure` finds in its final
particles is stored with the tests. Orbits in halos are chaotic, so each row is the mean of a few
runs whose σ8 differ only by rounding.
"""

import argparse
from pathlib import Path

import numpy as np
from common import save_table
from scores import MEMBER_BINS, Box, load, matched, simulate, spectrum_error

from pmsim.parallel.communicator import Communicator
from pmsim.parallel.launch import world

BOX = Box(spacing=2, sigma8=0.8, omega_m=0.3, seed=2026)
SPECTRA = (("P", 0.5), ("P", 1), ("P", 2), ("P0", 0.5), ("P2", 0.5))  # each up to a k in h/Mpc
HALOS = [(name, least) for name in ("velocity_dispersion", "m200c") for least in MEMBER_BINS]
LATTICES = {"corrected": {}, "as in Gadget-4": {"lattice_boost": 0, "lattice_pattern": 0}}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=4, help="default 4")
parser.add_argument("--results", type=Path, default=Path("results"))
arguments = parser.parse_args()
arguments.results.mkdir(parents=True, exist_ok=True)
gadget = load(Path(__file__).parents[1] / "tests/data/gadget4_128_measured.npz")


def errors(late_force: dict[str, float], number: int) -> list[float]:
    """The errors of one run, in per cent."""
    changes = {"output.redshifts": [0], "cosmology.sigma8": BOX.sigma8 + 3e-7 * number}
    config = BOX.config("nbody").replace(changes | {"force.late": late_force})
    run = simulate(config, mesh=2 * BOX.side)
    ratios = [np.median(matched(run[0], gadget[0], name, BOX, least)) for name, least in HALOS]
    spectra = [spectrum_error(run, gadget, name, k_max) for name, k_max in SPECTRA]
    return [*spectra, *(100 * (ratio - 1) for ratio in ratios)]


rows = []
for lattice, late_force in LATTICES.items():
    means = np.mean([errors(late_force, n) for n in range(arguments.runs)], axis=0)
    rows.append([lattice, *(f"{mean:+.1f}" for mean in means)])
if Communicator(world()).is_root:
    titles = [f"{name} to {k}" for name, k in SPECTRA] + [f"{name} from {n}" for name, n in HALOS]
    save_table(arguments.results / "gadget4.md", ["Lattice", *titles], rows)
