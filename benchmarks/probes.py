"""The measurements of benchmark.py that must be made from inside a run. Prints them as JSON."""

import json
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median

import numpy as np
import psutil
from bench import timed

import pmsim
from pmsim.force.pairs import CORE_PER_PLUMMER, PAIR_CUTOFF, Pairs
from pmsim.force.tree import TreeWalk
from pmsim.job.checkpoints import Checkpoints
from pmsim.job.timings import peak_memory
from pmsim.plan.plan import force_of
from pmsim.stepping.schedule import Step

TWO, GIANT = ("200c", "200m"), 10**6


def sent(simulation: pmsim.Simulation) -> dict[str, float]:
    """In the last step, for each particle."""
    comm = simulation.team.comm
    totals = [comm.bytes_sent for _ in simulation]
    return {"bytes": float(comm.sum(totals[-1] - totals[-2])) / simulation.state.lattice.side**3}


def late_memory(simulation: pmsim.Simulation) -> dict[str, float]:
    for step in simulation:
        if step.stage == "early":
            Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak so far
    return {"bytes": int(simulation.team.comm.sum(peak_memory()))}


def seconds_for(
    simulation: pmsim.Simulation, works: dict[str, Callable[[], object]]
) -> dict[str, float]:
    """Medians, with the works taking turns."""
    comm, seconds = simulation.team.comm, {name: [] for name in works}
    for _ in range(3):
        for name, work in works.items():
            comm.barrier()
            seconds[name].append(float(comm.max(timed(work))))
    return {name: median(values) for name, values in seconds.items()}


def short_range(simulation: pmsim.Simulation) -> dict[str, float]:
    state, lattice = simulation.run(), simulation.lattice
    softening = lattice.spacing / 8
    cutoff = PAIR_CUTOFF * 0.4 * lattice.spacing

    def by_pairs() -> None:
        pairs = Pairs(lattice, state.psi, state.pi, cutoff, core=CORE_PER_PLUMMER * softening)
        with pairs.in_use():
            pairs.kick(0.0)

    tree = TreeWalk(lattice, state.psi, state.pi, 2 * lattice.side, 0.8, softening, 0.5)
    return seconds_for(simulation, {"pairs": by_pairs, "tree": partial(tree.kick, 0.0)})


def halos(simulation: pmsim.Simulation) -> dict[str, float]:
    """Also whole steps with either force, on the same particles."""
    state, team = simulation.run(), simulation.team
    state.resolves_halos = True  # so that spheres are measured, though only their time counts
    pmsim.power_spectrum(state)
    before = peak_memory()
    pmsim.find_halos(state, overdensities=TWO)
    found = {"more bytes": int(team.comm.sum(peak_memory() - before))}

    def step(late: dict[str, object]) -> None:
        config = pmsim.Config(preset="paper", box=simulation.config.box, force={"late": late})
        for _ in range(2):
            team.backend.drift(state.psi, state.pi, 0.0, 0.999999)
        idle = Step(1, 1.0, 1.0, 1.0, p=1.0, stage="late")
        force_of(config.completed(), "late").kick(state.lattice, state.psi, state.pi, idle)

    works = {
        "pm step": partial(step, {}),
        "p3m step": partial(step, {"method": "p3m", "softening": 0.15}),
    }
    found |= seconds_for(simulation, works | _finders(state))
    if state.count > 2 * GIANT:
        giant = seconds_for(simulation, _finders(_with_a_giant(state)))
        found |= {f"{name} with a giant": seconds for name, seconds in giant.items()}
    if find_spec("kdcount"):  # which has one thread, and gets the positions for nothing
        from kdcount import cluster

        positions = state.gather(state.local_positions()).reshape(-1, 3)
        if state.rank == 0:
            length = 0.2 * state.lattice.spacing
            found["kdcount"] = timed(
                lambda: cluster.fof(
                    cluster.dataset(positions, boxsize=state.box_size), length, np=0
                )
            )
    return found


def velocities(simulation: pmsim.Simulation) -> dict[str, float]:
    """The correction of the velocities, and the last step once more."""
    state = simulation.run()
    scratch = state.copy()
    last = simulation.schedule[-1]._replace(p=1.0)

    def step() -> None:
        for _ in range(2):
            state.team.backend.drift(scratch.psi, scratch.pi, 0.0, 0.999999)
        simulation.plan.forces["late"].kick(state.lattice, scratch.psi, scratch.pi, last)

    def correction() -> None:
        state.make_room()
        state.shown_pi(0)

    return {
        name: seconds_for(simulation, {name: work})[name]
        for name, work in (("step", step), ("correction", correction))
    }


def _finders(state: pmsim.State) -> dict[str, Callable[[], object]]:
    find = partial(pmsim.find_halos, state)
    return {"halos": find, "halos and spheres": partial(find, overdensities=TWO)}


def _with_a_giant(state: pmsim.State) -> pmsim.State:
    """Some particles from everywhere become an isothermal sphere of 200 times the mean density."""
    random, psi = np.random.default_rng(state.rank), state.local_displacements()
    chosen = random.random(psi.shape[:3]) < GIANT / state.count
    directions = random.normal(size=(chosen.sum(), 3))
    r = random.random(len(directions)) * state.lattice.spacing * (GIANT / 838) ** (1 / 3)
    x = state.box_size / 2 + directions * (r / np.linalg.norm(directions, axis=1))[:, None]
    psi[chosen] += x - state.local_positions()[chosen]
    return state.copy(psi)


def forward(simulation: pmsim.Simulation) -> dict[str, float]:
    return _whole(simulation, lambda config: pmsim.Simulation(config).run())


def gradient(simulation: pmsim.Simulation) -> dict[str, float]:
    def there_and_back(config: pmsim.Config) -> dict[str, float]:
        state, pullback = pmsim.vjp(config)
        return pullback(state.local_displacements(), state.local_velocities()).cosmology

    return _whole(simulation, there_and_back)


def under_jax(simulation: pmsim.Simulation) -> dict[str, float]:
    """The same gradient both ways, in turns. Then the memory over many calls in a tiny box."""
    import jax

    import pmsim.jax

    def gradient_for(config: pmsim.Config) -> tuple[Callable[..., object], np.ndarray]:
        simulate, shape = pmsim.jax.simulate(config), (config.box.particles,) * 3
        noise = np.random.default_rng(0).standard_normal(shape, np.float32)
        return lambda noise: (simulate(noise).displacements ** 2).sum(), noise

    def directly() -> None:
        state, pullback = pmsim.vjp(simulation.config, noise=noise)
        pullback(2 * state.local_displacements())

    loss, noise = gradient_for(simulation.config)
    compiled = jax.jit(jax.grad(loss))
    pairs = [(timed(lambda: np.asarray(compiled(noise))), timed(directly)) for _ in range(8)][1:]
    loss, noise = gradient_for(simulation.config.replace({"box.particles": 16, "time.steps": 2}))
    compiled, unasked, peaks = jax.jit(jax.grad(loss)), jax.jit(lambda n: jax.vjp(loss, n)[0]), []
    for n in range(1000):
        np.asarray((compiled if n % 2 else unasked)(noise + n * 1e-3))
        peaks.append(psutil.Process().memory_info().rss)
    return {"ratio": np.median([a / b for a, b in pairs]), "growth": peaks[-1] / peaks[99]}


def _whole(
    simulation: pmsim.Simulation, work: Callable[[pmsim.Config], object]
) -> dict[str, float]:
    work(simulation.config.replace({"box": {"particles": 16, "size": 32}}))  # loads the kernels
    seconds, comm = timed(lambda: work(simulation.config)), simulation.team.comm
    return {"seconds": float(comm.max(seconds)), "bytes": int(comm.sum(peak_memory()))}


def checkpoint(simulation: pmsim.Simulation) -> dict[str, float]:
    state, comm = simulation.state, simulation.team.comm
    folder = Path(simulation.config.output.directory).with_name("checkpoints")
    folder.mkdir(exist_ok=True)
    state.psi += state.pi  # pages that were never written would be quicker to read
    arrays = [simulation.team.backend.to_host(field) for field in (state.psi, state.pi)]

    def plain(step: int) -> None:
        with (folder / f"plain_{step}_{comm.rank}").open("wb") as file:
            for array in arrays:
                file.write(array.data)
            file.flush()
            os.fsync(file.fileno())
        (folder / f"plain_{step - 1}_{comm.rank}").unlink(missing_ok=True)

    def ours(step: int) -> None:
        Checkpoints(folder, comm).write(state, step, {}, keep=1)

    seconds: dict[str, list[float]] = {"plain": [], "checkpoint": []}
    for step in range(5):
        for name, write in zip(seconds, (plain, ours), strict=True):
            comm.barrier()
            start = time.perf_counter()
            write(step)
            seconds[name].append(float(comm.max(time.perf_counter() - start)))
    return {name: median(values) for name, values in seconds.items()}


if __name__ == "__main__":
    probes = {
        f.__name__.replace("_", "-"): f
        for f in (
            sent,
            late_memory,
            short_range,
            halos,
            velocities,
            forward,
            gradient,
            under_jax,
            checkpoint,
        )
    }
    simulation = pmsim.Simulation(pmsim.load_config(sys.argv[2]))
    result = probes[sys.argv[1]](simulation)
    if simulation.state.rank == 0:
        print(json.dumps(result))
