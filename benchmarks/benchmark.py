"""Measures pmsim's speed and memory, as ratios to baselines timed in the same run.

    python benchmarks/benchmark.py             # the presets, beside peers and the last release
    python benchmarks/benchmark.py limits halos lightcone survey gradient
    python benchmarks/benchmark.py gpu --particles 512

The yardstick F is one 3-D FFT of the mesh there and back on all the cores in use, by the faster of
ducc0 and MKL. It is timed between the runs. Run this on an idle machine, without mpirun: it
launches its own jobs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import click
import numpy as np
from bench import FULL_OUTPUT, HERE, LATE_ONLY, SPACING, Bench
from cost_model import run_bytes
from peers import peers
from presets import (
    avx2,
    ffts,
    fine,
    first_run,
    limits,
    predictions,
    preset_sizes,
    presets,
    sent,
    threads,
)
from science import (
    footprint,
    gradient,
    halos,
    hosts,
    lightcone,
    pairs,
    phases,
    suite,
    survey,
    trees,
    velocities,
)


def speed(bench: Bench) -> None:
    """The variants take turns, so that a slow spell of the machine meets them all."""
    variants: dict[str, dict] = {
        "": {},
        ", ducc0": {"compute.fft_library": "ducc0"},
        ", pm": {"preset": "pm"},
    }
    bench.run({"box.particles": 32, "preset": "pm"})
    yardsticks, runs = [bench.yardstick()], {name: [] for name in variants}
    for _ in range(bench.repeats):
        for name, changes in variants.items():
            runs[name].append(bench.run(changes))
        yardsticks.append(bench.yardstick())
    bench.report(
        "F", unit := median(yardsticks), "s", f"{min(yardsticks):.2f} to {max(yardsticks):.2f}"
    )
    for key, what in (("late", "late step"), ("early", "early step"), ("wall", "whole process")):
        for name, repeats in runs.items():
            seconds = [run[key] for run in repeats]
            remark = f"{median(seconds):.2f} s, from {min(seconds):.2f} to {max(seconds):.2f}"
            bench.report(what + name, median(seconds) / unit, "F", remark)
    for name in runs[""][0]["sections"]:
        if seconds := median(run["sections"][name]["mean"] for run in runs[""]):
            bench.report(f"  of the process: {name}", seconds / unit, "F")
    for name in ("", ", pm"):
        sent = runs[name][0]["bytes_sent"]["total"] / bench.particles**3
        bench.report(f"sent in the whole run{name}", sent, "bytes a particle")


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
    for side in (bench.particles * n // 16 for n in (4, 8, 15, 32)):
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
    """Both short-range forces in one small box, so that more particles resolve denser halos."""
    for side in (bench.particles // 8, bench.particles // 4, bench.particles // 2):
        found = bench.probe(
            "short-range", {"box.particles": side, "box.size": 16, "time.steps": 20}
        )
        for name, seconds in found.items():
            bench.report(
                f"{name} at z = 0, {16 / side:g} Mpc/h apart",
                1e6 * seconds / side**3,
                "μs a particle",
            )


def gpu(bench: Bench) -> None:
    for row in json.loads(bench.launch(1, HERE / "gpu.py", bench.particles, bench.repeats)):
        bench.report(*row)


STANDARD = (peers, presets)
PARTS = {
    f.__name__.replace("_", "-"): f
    for f in (
        *STANDARD,
        threads,
        fine,
        avx2,
        first_run,
        ffts,
        limits,
        speed,
        scaling,
        memory,
        start_up,
        checkpoint,
        preset_sizes,
        predictions,
        sent,
        pairs,
        halos,
        lightcone,
        survey,
        trees,
        velocities,
        footprint,
        phases,
        gradient,
        suite,
        hosts,
        engines,
        sizes,
        thin_slabs,
        tree,
        gpu,
    )
}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--particles", default=256, show_default=True, help="Per side; the mesh has twice.")
@click.option("--ranks", default=2, show_default=True, help="Also the threads for F.")
@click.option("--device", type=click.Choice(["cpu", "gpu"]), default="cpu")
@click.option("--repeats", default=3, show_default=True)
@click.option("--launcher", default="mpirun", show_default=True)
@click.option(
    "--peers-python",
    type=Path,
    default=HERE.parent / ".venv-peers/bin/python",
    help="That of a venv with the `peers` extra, which `make benchmark` creates.",
)
@click.option("--json", "json_file", type=click.File("w"), help="Also save the figures here.")
def main(parts: tuple[str, ...], json_file: Any, **options: Any) -> None:
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory(dir=".", prefix="output-benchmark-") as scratch:
        bench = Bench(scratch=Path(scratch).absolute(), **options)
        if parts != ("gpu",):  # which has one rank, and needs none of the CPU's kernels
            print(f"{bench.particles}^3 particles, {bench.ranks} rank(s), {bench.device}, float32")
            bench.run({"box.particles": 64} | FULL_OUTPUT)  # compiles the kernels
        for part in [PARTS[name] for name in parts] or STANDARD:
            part(bench)
    if json_file:
        json.dump(bench.figures, json_file, indent=1)


if __name__ == "__main__":
    main()
