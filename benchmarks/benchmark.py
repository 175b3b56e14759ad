"""Measures pmsim's speed and memory, as ratios to baselines timed in the same run.

    python run/benchmark.py                    # the standard figures: 256^3 particles, 2 ranks
    python run/benchmark.py --device gpu --ranks 1 --particles 512
    python run/benchmark.py sizes thin-slabs engines tree pysco --pysco-python VENV/bin/python

The yardstick Y is one 3-D FFT of the mesh there and back, by ducc0 on all the cores in use, with
arrays allocated beforehand. Each run is a fresh process, and Y is timed right before and after it.
Run it on an idle machine, without mpirun: it launches its own jobs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean, median
from typing import Any

import click
import ducc0
import numpy as np
from cost_model import run_bytes

import pmsim

HERE = Path(__file__).parent
SPACING = 500 / 256  # Mpc/h between particles


@dataclass
class Bench:
    particles: int
    ranks: int
    device: str
    repeats: int
    launcher: str
    scratch: Path
    pysco_python: str | None
    figures: dict[str, float] = field(default_factory=dict)

    def report(self, name: str, value: float, unit: str, remark: str = "") -> None:
        self.figures[name] = value
        print(f"{name:<46}{value:>9.2f} {unit:<18}{remark}".rstrip(), flush=True)

    def yardstick(self) -> float:
        size = 2 * self.particles
        real = np.ones((size,) * 3, np.float32)
        modes = np.ones((size, size, size // 2 + 1), np.complex64)
        back = {"lastsize": size, "forward": False, "inorm": 2, "allow_overwriting_input": True}

        def there_and_back() -> None:
            ducc0.fft.r2c(real, out=modes, nthreads=self.ranks)
            ducc0.fft.c2r(modes, out=real, nthreads=self.ranks, **back)

        return median(timed(there_and_back) for _ in range(3))

    def parameters(self, changes: dict[str, Any]) -> Path:
        particles = changes.get("box.particles", self.particles)
        config = pmsim.Config(
            box={"size": SPACING * particles, "particles": particles},
            output={"directory": self.scratch / "output", "snapshot": "none", "plots": False},
            compute={"device": self.device, "threads": 1},
        )
        path = self.scratch / "parameters.toml"
        path.write_text(config.replace(changes).to_toml())
        return path

    def command(self, ranks: int, *arguments: object) -> list[str]:
        prefix = [*self.launcher.split(), "-n", str(ranks)] if ranks > 1 else []
        return [*prefix, sys.executable, *map(str, arguments)]

    def launch(self, ranks: int, *arguments: object, **environment: str) -> str:
        command = self.command(ranks, *arguments)
        return subprocess.check_output(command, env=os.environ | environment, text=True)

    def run(self, changes: dict[str, Any], ranks: int = 0, **environment: str) -> dict[str, Any]:
        """One whole `pmsim run`: its timings.json, with the wall time and the mean step times."""
        arguments = "-m", "pmsim", "run", self.parameters(changes), "--overwrite"
        wall = timed(lambda: self.launch(ranks or self.ranks, *arguments, **environment))
        timings = json.loads((self.scratch / "output" / "timings.json").read_text())
        for stage in ("early", "late"):
            seconds = [step["seconds"] for step in timings["steps"] if step["stage"] == stage]
            timings[stage] = mean(seconds or [np.nan])
        return timings | {"wall": wall}

    def probe(self, name: str, changes: dict[str, Any], ranks: int = 0) -> dict[str, float]:
        path = self.parameters(changes)
        return json.loads(self.launch(ranks or self.ranks, HERE / "probes.py", name, path))

    def idle_bytes(self, ranks: int = 0) -> float:
        """Peak memory of all ranks for a box so small that only the interpreters count."""
        changes = {"box.particles": max(ranks + ranks % 2, 16), "box.size": 1000, "time.steps": 2}
        return self.run(changes | FULL_OUTPUT, ranks)["peak_memory"]["total"]

    def predicted_bytes(self, ranks: int = 0) -> float:
        """What `pmsim check` says of the last run, for one rank."""
        arguments = "check", self.scratch / "parameters.toml", "--ranks", ranks or self.ranks
        words = self.launch(1, "-m", "pmsim", *arguments).split("memory per rank: ")[1].split()
        return float(words[0].replace(",", "")) * {"MiB": 2**20, "GiB": 2**30}[words[1]]


FULL_OUTPUT = {"output.snapshot": "gadget", "output.plots": True}
LATE_ONLY = {"force.early.steps": 0, "output.power": False}


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def speed(bench: Bench) -> None:
    yardsticks, runs = [bench.yardstick()], []
    for _ in range(bench.repeats):
        runs.append(bench.run({}))
        yardsticks.append(bench.yardstick())
    # A run's only early step is its first, which also pays for touching the meshes' memory.
    _, *repeated = bench.run({"time.redshifts": [48, 36, 24], "output.power": False})["steps"]
    unit = median([*yardsticks, bench.yardstick()])
    bench.report("Y", unit, "s", f"{min(yardsticks):.2f} to {max(yardsticks):.2f}")
    for key, name in (("late", "late step"), ("early", "early step"), ("wall", "whole process")):
        seconds = median(run[key] for run in runs)
        bench.report(name, seconds / unit, "Y", f"{seconds:.2f} s")
    seconds = mean(step["seconds"] for step in repeated)
    bench.report("early step, after the first", seconds / unit, "Y", f"{seconds:.2f} s")
    for name in runs[0]["sections"]:
        if seconds := median(run["sections"][name]["mean"] for run in runs):
            bench.report(f"  of the process: {name}", seconds / unit, "Y")
    sent = runs[0]["bytes_sent"]["total"] / bench.particles**3
    bench.report("sent in the whole run", sent, "bytes a particle")


def scaling(bench: Bench) -> None:
    cores, gains = bench.ranks, []
    for _ in range(bench.repeats):
        layouts = ((1, 1), (cores, 1), (1, cores))
        one, *more = (bench.run(LATE_ONLY | {"compute.threads": t}, r)["late"] for r, t in layouts)
        gains.append([one / seconds for seconds in more])
    for name, gain in zip(("ranks", "threads"), np.median(gains, axis=0), strict=True):
        bench.report(f"late step: {cores} {name} against 1", gain, "times faster")


def memory(bench: Bench) -> None:
    idle, count = bench.idle_bytes(), bench.particles**3
    peak = bench.run(FULL_OUTPUT)["peak_memory"]
    bench.report("peak memory, whole run", (peak["total"] - idle) / count, "bytes a particle")
    bench.report("  pmsim check over measured", bench.predicted_bytes() / peak["max"], "")
    late = bench.probe("late-memory", {})["bytes"]
    late -= bench.probe("late-memory", {"box.particles": 16})["bytes"]
    bench.report("peak memory, late steps", late / count, "bytes a particle")


def start_up(bench: Bench) -> None:
    small = {"box.particles": 32}

    def before_first_step() -> float:
        """Until `pmsim run` logs the redshift of the particles that it has just set up."""
        arguments = "-m", "pmsim", "run", bench.parameters(small), "--overwrite"
        command, launched = bench.command(bench.ranks, *arguments), time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
            (ready,) = (time.perf_counter() for line in job.stdout if "starting from z" in line)
        return ready - launched

    warm = median(before_first_step() for _ in range(bench.repeats))
    bench.report("start-up before the first step, 32^3", warm, "s")
    bench.report("whole 32^3 run", bench.run(small)["wall"], "s")
    cold = bench.run(small, NUMBA_CACHE_DIR=str(bench.scratch / "cache"))
    bench.report("whole 32^3 run, compiling every kernel", cold["wall"], "s")


def checkpoint(bench: Bench) -> None:
    seconds = bench.probe("checkpoint", {})
    remark = f"{seconds['checkpoint']:.2f} s against {seconds['plain']:.2f} s"
    bench.report(
        "checkpoint over plain write", seconds["checkpoint"] / seconds["plain"], "", remark
    )


def engines(bench: Bench) -> None:
    native, fftw = (bench.run({"compute.fft": name}) for name in ("native", "mpi4py-fft"))
    for stage in ("late", "early"):
        bench.report(f"{stage} step: mpi4py-fft over native", fftw[stage] / native[stage], "")
    peak = fftw["peak_memory"]
    bench.report(
        "peak memory: mpi4py-fft over native", peak["max"] / native["peak_memory"]["max"], ""
    )
    bench.report("  pmsim check over measured", bench.predicted_bytes() / peak["max"], "")


def sizes(bench: Bench) -> None:
    def per_particle(side: int) -> np.ndarray:
        run = bench.run({"box.particles": side})
        if side > bench.particles:
            bench.report(f"peak memory, {side}^3", run["peak_memory"]["total"] / 2**30, "GiB")
        return np.array([run["late"], run["early"]]) / side**3

    after = per_particle(bench.particles)
    for side in (bench.particles * 15 // 16, bench.particles * 2):
        before, other, after = after, per_particle(side), per_particle(bench.particles)
        for stage, ratio in zip(("late", "early"), 2 * other / (before + after), strict=True):
            bench.report(f"{stage} step a particle: {side}^3 over {bench.particles}^3", ratio, "")


def thin_slabs(bench: Bench) -> None:
    """With more ranks than cores the timings mean nothing, but the bytes do."""
    for ranks in (2, 8, 32):
        idle, run = bench.idle_bytes(ranks) / ranks, bench.run(FULL_OUTPUT, ranks)
        average, largest = run["peak_memory"]["total"] / ranks, run["peak_memory"]["max"]
        remark = f"above {idle / 2**20:.0f} MiB idle"
        for name, peak in (("mean", average), ("largest", largest)):
            bench.report(f"{ranks} ranks: {name} peak", (peak - idle) / 2**20, "MiB", remark)
        bench.report(
            f"  check over largest, {ranks} ranks", bench.predicted_bytes(ranks) / largest, ""
        )
        sent = run["bytes_sent"]["total"] / bench.particles**3
        bench.report(f"  sent in the whole run, {ranks} ranks", sent, "bytes a particle")
        model = run_bytes(bench.particles, SPACING * bench.particles, ranks) / bench.particles**3
        bench.report(f"  cost model over measured, {ranks} ranks", model / sent, "")


def tree(bench: Bench) -> None:
    """Tree-PM on clustered boxes of one size, so that more particles resolve denser haloes."""
    for side in (bench.particles // 8, bench.particles // 4, bench.particles // 2):
        seconds = bench.probe("tree", {"box.particles": side, "box.size": 100})["seconds"]
        cost = 1e9 * seconds / (side**3 * np.log2(side**3))
        bench.report(f"Tree-PM at z = 0, {side}^3, over N log2 N", cost, "ns", f"{seconds:.2f} s")


def pysco(bench: Bench) -> None:
    if not bench.pysco_python:
        raise click.UsageError("pysco needs --pysco-python, from a venv with pysco-nbody in it")
    arguments = map(str, (bench.particles, SPACING * bench.particles, bench.ranks, bench.scratch))
    command = [bench.pysco_python, str(HERE / "pysco_steps.py"), *arguments]
    answer = subprocess.check_output(command, text=True)
    theirs, ours = median(json.loads(answer.splitlines()[-1])), bench.run(LATE_ONLY)["late"]
    remark = f"{ours:.2f} s against {theirs:.2f} s"
    bench.report("late step against PySCo", theirs / ours, "times faster", remark)


STANDARD = (speed, scaling, memory, start_up, checkpoint)
PARTS = {
    f.__name__.replace("_", "-"): f for f in (*STANDARD, engines, sizes, thin_slabs, tree, pysco)
}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--particles", default=256, show_default=True, help="Per side; the mesh has twice.")
@click.option("--ranks", default=2, show_default=True, help="Also the threads for Y.")
@click.option("--device", type=click.Choice(["cpu", "gpu"]), default="cpu")
@click.option("--repeats", default=3, show_default=True)
@click.option("--launcher", default="mpirun", show_default=True)
@click.option("--pysco-python", help="The Python of a venv that has pysco-nbody.")
@click.option("--json", "json_file", type=click.File("w"), help="Also save the figures here.")
def main(parts: tuple[str, ...], json_file: Any, **options: Any) -> None:
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory(dir=".", prefix="output-benchmark-") as scratch:
        bench = Bench(scratch=Path(scratch).absolute(), **options)
        print(f"{bench.particles}^3 particles, {bench.ranks} rank(s), {bench.device}, float32")
        bench.run({"box.particles": 32} | FULL_OUTPUT)  # compiles the kernels
        for part in [PARTS[name] for name in parts] or STANDARD:
            part(bench)
    if json_file:
        json.dump(bench.figures, json_file, indent=1)


if __name__ == "__main__":
    main()
