"""The benchmark's part that times both presets beside other codes, each with its error in P(k).

All take 64³ particles in 128 Mpc/h to z = 0 from the same noise, on one core, without compilation.
"""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from bench import HERE, LAST_RELEASE, Bench
from matplotlib.figure import Figure

import pmsim

SIDE = 64
SIZE = 128.0  # Mpc/h
START = 9  # the redshift of the peers' 2LPT initial conditions
BANDS = {0.5: (0.4, 0.6), 1: (0.9, 1.1)}  # of k, in h/Mpc
PICTURE = HERE.parent / "results" / "peers.png"
TIMED_RUNS = """
import sys, timeit, pmsim
run = lambda: pmsim.Simulation(pmsim.load_config(sys.argv[1])).run()
print(timeit.repeat(run, setup=run, number=1, repeat=int(sys.argv[2])))
"""


class Result(NamedTuple):
    seconds: float
    errors: tuple[float, ...]  # in per cent, in each of the bands


# These are not on PyPI. They were timed once, on an Ice Lake Xeon, beside nbody of 2dd1776.
RELEASE_THEN = 5.0  # seconds
TIMED_ONCE = {
    "Abacus, CPU": Result(55, (-0.9, -2.6)),
    "Gadget-4": Result(189, (-0.9, -2.3)),
    "DISCO-DJ": Result(3.9, (1.5, -3.6)),
    "FastPM, mesh 2N": Result(3.6, (-6.9, -19)),
    "FastPM, mesh 3N": Result(14.6, (-3.7, -12)),
}


def peers(bench: Bench) -> None:
    """The errors are against nbody with 8 times the particles. Also draws the PICTURE."""
    reference = _power(pmsim.Simulation(_config("nbody", 2 * SIDE)).run())

    def errors(matter: Any) -> tuple[float, ...]:
        return tuple(100 * (_power(matter) / reference - 1))

    results = {}
    with _one_core():
        release = _seconds(bench, "nbody", **bench.release(LAST_RELEASE))
        for preset in ("nbody", "pm"):
            state = pmsim.Simulation(_config(preset)).run()
            results[f"pmsim {preset}"] = Result(_seconds(bench, preset), errors(state))
        _write_start(bench.scratch / "start.npz")
        for name in ("JaxPM", "PySCo"):
            script = HERE / f"peer_{name.lower()}.py"
            command = [bench.peers_python.absolute(), script, "start.npz", "end.npz"]
            subprocess.run(command, cwd=bench.scratch, stdout=subprocess.DEVNULL, check=True)
            end = np.load(bench.scratch / "end.npz")
            matter = pmsim.Catalogue(end["positions"].reshape(-1, 3) % SIZE, SIZE)
            results[f"{name}, {end['steps']} steps"] = Result(float(end["seconds"]), errors(matter))
    scaled = {
        name: result._replace(seconds=result.seconds * release / RELEASE_THEN)
        for name, result in TIMED_ONCE.items()
    }
    bench.report(f"nbody of {LAST_RELEASE}", release, "s")
    for name, (seconds, found) in (results | scaled).items():
        remark = ", ".join(f"{e:+.1f}% at k = {k}" for k, e in zip(BANDS, found, strict=True))
        bench.report(name, seconds, "s, scaled" if name in scaled else "s", remark)
    _draw(results, scaled)


def _config(preset: str, side: int = SIDE) -> pmsim.Config:
    return pmsim.Config(preset=preset, box={"size": SIZE, "particles": side})


def _power(matter: Any) -> np.ndarray:
    spectrum = pmsim.power_spectrum(matter, mesh=4 * SIDE)
    inside = [(low < spectrum.k) & (spectrum.k < high) for low, high in BANDS.values()]
    return np.array([np.average(spectrum.power[n], weights=spectrum.modes[n]) for n in inside])


@contextmanager
def _one_core() -> Iterator[None]:
    """For the jobs that are launched meanwhile. JAX has no other way to limit its threads."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    yield
    os.sched_setaffinity(0, cores)


def _seconds(bench: Bench, preset: str, **environment: str) -> float:
    path = bench.parameters({"preset": preset, "box.particles": SIDE})
    arguments = "-c", TIMED_RUNS, path, bench.repeats
    return median(json.loads(bench.launch(1, *arguments, **environment)))


def _write_start(path: Path) -> None:
    """The particles at the start, and twenty of FastPM's steps for a code that has none."""
    start = {"method": "lpt", "lpt_order": 2, "redshift": START}
    time = {"integrator": "fastpm", "steps": 20, "spacing": "a"}
    simulation = pmsim.Simulation(_config("paper").replace({"initial": start, "time": time}))
    state = simulation.state
    np.savez(
        path,
        size=SIZE,
        redshift=START,
        omega_m=simulation.config.cosmology.omega_m,
        positions=state.local_positions(),
        velocities=state.local_velocities(),
        pi=np.moveaxis(state.pi, 0, -1),
        steps=[(step.half, step.p, step.kick) for step in simulation.schedule],
    )


def _draw(results: dict[str, Result], scaled: dict[str, Result]) -> None:
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    axes = figure.subplots()
    for label, group, face in (("timed by the script", results, None), ("timed once", scaled, "w")):
        points = [(seconds, abs(errors[-1])) for seconds, errors in group.values()]
        axes.plot(*np.transpose(points), "o", color="C0", markerfacecolor=face, label=label)
        for name, point in zip(group, points, strict=True):
            weight = "bold" if name.startswith("pmsim") else None
            axes.annotate(
                name, point, (0, 6), textcoords="offset points", ha="center", weight=weight
            )
    axes.set(xscale="log", yscale="log")
    axes.set_xlabel(f"Seconds on one core, for {SIDE}³ particles in {SIZE:g} Mpc/h")
    axes.set_ylabel("Error in P(k) at k = 1 h/Mpc and z = 0 [%]")
    axes.margins(0.12)
    axes.legend(loc="lower right")
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=110)
