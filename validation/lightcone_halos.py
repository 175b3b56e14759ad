"""Whether halos are lost or seen twice where one step hands the cone to the next."""

import h5py
import numpy as np
from common import Experiment, save_table
from scipy.spatial import KDTree

import pmsim

experiment = Experiment(__doc__, particles=96)
folder, size, WIDTH = experiment.results / "lightcone_halos", 2 * experiment.side, 10
cone = {"z_max": 0.3, "nside": 1, "shells": 1, "halos": True}
output = {"directory": folder, "snapshot": "none", "plots": False}
config = experiment.config.replace({"preset": "balanced-v2", "box.size": size, "output": output})
pmsim.run(config.replace({"lightcone": cone}), overwrite=True)
with h5py.File(folder / "lightcone_halos.hdf5") as file:
    found = {name: dataset[...] for name, dataset in file.items()}
distance, epochs = found["distance"], found["redshift_found"]

simulation = pmsim.Simulation(config)
states = (simulation.state for step in simulation if np.isclose(step.redshift, epochs).any())
boxes = [pmsim.find_halos(state) for state in states][::-1]


def density(near: float, far: float) -> float:
    """In halos a box."""
    return (
        ((near <= distance) & (distance < far)).sum()
        * size**3
        / (4 / 3 * np.pi * (far**3 - near**3))
    )


rows = []
for z, box, later in zip(np.unique(epochs)[1:], boxes[1:], boxes, strict=False):
    edge, far = distance[epochs == z][[0, -1]]
    before, after = (
        (epochs == e) & (abs(distance - edge) < 2) for e in (z, epochs[epochs < z].max())
    )
    twice = KDTree(found["position"][before]).query(found["position"][after])[0] < 0.4
    mean, across = (len(box) + len(later)) / 2, density(edge - WIDTH, edge + WIDTH)
    error = (across * 8 * np.pi * edge**2 * WIDTH / size**3) ** -0.5
    growth = [len(later.above(mass)) / len(box.above(mass)) for mass in (0, 1e14)]
    ratios = density(edge, far) / len(box), across / mean, error, *growth
    rows.append(
        [f"{edge:.0f}", *(f"{r:.3f}" for r in ratios), f"{twice.sum()} of {(epochs == z).sum()}"]
    )
if experiment.is_root:
    titles = ["edge", "shell over box", "at the edge", "Poisson", "growth", "above 1e14", "twice"]
    save_table(experiment.results / "lightcone_halos.md", titles, rows)
