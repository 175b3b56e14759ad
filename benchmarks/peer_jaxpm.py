"""`python peer_jaxpm.py START END`: JaxPM's force, with FastPM's steps, as `peers.py` asks."""

import sys

import jax
import numpy as np
from bench import timed
from jaxpm.pm import pm_forces

start = np.load(sys.argv[1])
side = len(start["positions"])
cell = start["size"] / side  # its force fails on a mesh that is finer than the particles


def take_step(state: tuple, step: jax.Array) -> tuple[tuple, None]:
    positions, pi = state
    half, damping, kick = step
    positions += half * pi
    pi = damping * pi + kick * pm_forces(positions, mesh_shape=(side,) * 3)
    return (positions + half * pi, pi), None


@jax.jit
def evolve(positions: jax.Array, pi: jax.Array) -> jax.Array:
    return jax.lax.scan(take_step, (positions, pi), start["steps"].astype("f4"))[0][0]


given = [(start[name] / cell).astype("f4") for name in ("positions", "pi")]
positions = cell * np.asarray(evolve(*given))  # which compiles
seconds = timed(lambda: evolve(*given).block_until_ready())
np.savez(sys.argv[2], positions=positions, seconds=seconds, steps=len(start["steps"]))
