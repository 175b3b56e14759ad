import numpy as np

import pmsim
from pmsim.job.checkpoints import Checkpoints, Damaged
from pmsim.parallel.communicator import Communicator

from ..support.helpers import config, flip


def test_no_flipped_byte_goes_unnoticed(tmp_path):
    simulation = pmsim.Simulation(config(8, time__steps=1))
    state, store = simulation.run(), Checkpoints(tmp_path, Communicator())
    path, noticed = store.write(state, 1, {}, keep=1), 0
    for file in path.iterdir():
        for position in [*range(0, 700, 3), *range(700, file.stat().st_size, 211)]:
            flip(file, position)
            try:
                psi, pi = store.read_fields(path, store.read_manifest(path), state.lattice)
                assert np.array_equal(psi, state.psi) and np.array_equal(pi, state.pi)
            except Damaged:
                noticed += 1
            flip(file, position)
    assert noticed > 200
