"""The measurements of benchmark.py that must be made from inside a run. Prints them as JSON."""

import json
import os
import sys
import time
from pathlib import Path
from statistics import median

import pmsim
from pmsim.io.checkpoint import Checkpoints
from pmsim.job.timings import peak_memory
from pmsim.plan.forces import make_force


def late_memory(simulation: pmsim.Simulation) -> dict[str, float]:
    for step in simulation:
        if step.stage == "early":
            Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak so far
    return {"bytes": int(simulation.team.comm.sum(peak_memory()))}


def tree(simulation: pmsim.Simulation) -> dict[str, float]:
    state, seconds = simulation.run(), []
    stage = simulation.config.replace({"force.late.method": "treepm"}).completed().force.late
    for _ in range(3):
        start = time.perf_counter()
        make_force(state.lattice, stage).kick(state.psi, state.pi, 0.0)
        seconds.append(float(state.team.comm.max(time.perf_counter() - start)))
    return {"seconds": median(seconds)}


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
    probes = {f.__name__.replace("_", "-"): f for f in (late_memory, tree, checkpoint)}
    simulation = pmsim.Simulation(pmsim.load_config(sys.argv[2]))
    result = probes[sys.argv[1]](simulation)
    if simulation.state.rank == 0:
        print(json.dumps(result))
