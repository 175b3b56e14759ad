"""The density of halos on the cone, over that of boxes at the same redshifts.

The boxes are the outputs of a second run, at the redshifts where the first hands the cone from one
step to the next, and half-way to those. The cone is so deep that a thin shell holds many boxes.
"""

import h5py
import numpy as np
from common import Experiment, save_table
from scores import worst

import pmsim

experiment = Experiment(__doc__, particles=128)
SIZE = 2 * experiment.side  # Mpc/h
CUTS = (50, 100)  # in particles
WIDTH = 24  # of a shell, in Mpc/h
CONE = {"z_min": 0.5, "z_max": 1.2, "dec": [10, 35], "maps": False, "halos": True}


def on_the_cone(config: pmsim.Config) -> dict[str, np.ndarray]:
    folder = experiment.results / "lightcone_halos"
    output = {"directory": folder, "snapshot": "none", "plots": False, "power": False}
    pmsim.run(config.replace({"lightcone": CONE, "output": output}), overwrite=True)
    with h5py.File(folder / "lightcone_halos.hdf5") as file:
        names = ("distance", "redshift", "redshift_found", "mass", "mass_found")
        return {name: file[name][...] for name in names}


def summary(shells: list[tuple[float, float]]) -> list[str]:
    """Sum up each shell's error, and the Poisson error of its box, in per cent."""
    errors, poisson = 100 * np.transpose(shells)
    rms = np.sqrt(np.mean(errors**2))
    return [f"{value:.1f}" for value in (errors.mean(), rms, worst(errors), poisson.mean())]


def rows_of(preset: str) -> list[list[str]]:
    config = experiment.config.replace({"preset": preset, "box.size": SIZE, "time.z_end": 0.5})
    cone = on_the_cone(config)
    edges = np.flatnonzero(np.diff(cone["redshift_found"]))
    places = np.concatenate([edges, (edges[1:] + 3 * edges[:-1]) // 4])
    redshifts = sorted(cone["redshift"][places], reverse=True)
    simulation = pmsim.Simulation(config.replace({"output.redshifts": redshifts}))
    states = (simulation.state for step in simulation if np.isclose(step.redshift, redshifts).any())
    steradians = 2 * np.pi * np.diff(np.sin(np.radians(CONE["dec"])))[0]

    errors: dict[tuple[str, int], list[tuple[float, float]]] = {}
    for state in states:
        box = pmsim.find_halos(state)
        middle = np.interp(state.redshift, cone["redshift"], cone["distance"])
        for near in (middle - WIDTH, middle):
            inside = (cone["distance"] >= near) & (cone["distance"] < near + WIDTH)
            boxes = steradians * ((near + WIDTH) ** 3 - near**3) / 3 / SIZE**3
            if near < cone["distance"][0] or near + WIDTH > cone["distance"][-1]:
                continue
            for name in ("mass", "mass_found"):
                for cut in CUTS:
                    least = (cut - 0.5) * state.particle_mass
                    expected = np.count_nonzero(box.mass > least)
                    if expected >= 100:
                        ratio = np.count_nonzero(cone[name][inside] > least) / boxes / expected
                        errors.setdefault((name, cut), []).append((ratio - 1, expected**-0.5))
    return [[preset, name, str(cut), *summary(found)] for (name, cut), found in errors.items()]


table = rows_of("pm") + rows_of("nbody")
if experiment.is_root:
    titles = ["preset", "column", "from particles", "mean in %", "rms", "worst", "Poisson"]
    save_table(experiment.results / "lightcone_halos.md", titles, table)
