"""The benchmark's parts that time whole runs of the presets, beside those of the last release."""

import json
from collections.abc import Sequence
from statistics import median
from typing import Any, get_args

from bench import HERE, JOBS, LAST_RELEASE, PRESETS, SPACING, Bench, last_steps
from cost_model import step_bytes

from pmsim.config.presets import PresetName

DUCC = {"compute.fft_library": "ducc0"}  # which the last release's README installs
NBODY = {"preset": "nbody"} | DUCC
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+bmi,+bmi2,+fma,+popcnt"}
LOADS_ALL = 64  # particles on each side of a run that compiles all the kernels of a larger one


def presets(bench: Bench) -> None:
    """As they are installed, and with the FFTs of the last release."""
    for name in PRESETS:
        changes = {f"{name} on ducc0": {"preset": name} | DUCC, name: {"preset": name}}
        old, run = _compare(bench, changes)
        predicted = bench.predicted_bytes() / run["peak_memory"]["max"]
        idle = bench.run({"box.particles": 16, "preset": name})["peak_memory"]["total"]
        core_seconds = last_steps(run) * bench.ranks / bench.particles**3
        bench.report(f"  a step near z = 0, {name}", 1e9 * core_seconds, "core ns a particle")
        for label, timings in ((name, run), (f"{name} of {LAST_RELEASE}", old)):
            peak = (timings["peak_memory"]["total"] - idle) / bench.particles**3
            bench.report(f"  peak memory, {label}", peak, "bytes a particle")
        bench.report(f"  predicted over the peak, {name}", predicted, "")
        for job, sections in JOBS.items():
            seconds = sum(run["sections"].get(section, {"mean": 0})["mean"] for section in sections)
            bench.report(f"  {job}, {name}", 100 * seconds / run["wall"], "% of the time")


def threads(bench: Bench) -> None:
    """`nbody` on one rank, with a thread in place of each of the others."""
    _compare(bench, {"nbody on threads": NBODY | {"compute.threads": bench.ranks}}, ranks=1)


def fine(bench: Bench) -> None:
    """`nbody` with half the particles on each side, 0.5 Mpc/h apart."""
    side = bench.particles // 2
    box = {"box.particles": side, "box.size": side / 2}
    _, run = _compare(bench, {"nbody at d = 0.5": NBODY | box})
    predicted = bench.predicted_bytes() / run["peak_memory"]["max"]
    idle = bench.run(NBODY | {"box.particles": 16})["peak_memory"]["total"]
    peak = (run["peak_memory"]["total"] - idle) / side**3
    bench.report("  its peak memory", peak, "bytes a particle")
    bench.report("  predicted over that", predicted, "")


def avx2(bench: Bench) -> None:
    """`nbody`, compiled as for a CPU without AVX-512."""
    _compare(bench, {"nbody for AVX2": NBODY}, **AVX2)


def first_run(bench: Bench) -> None:
    """`nbody` with 32³ particles, and nothing compiled."""
    small = {"preset": "nbody", "box.particles": 32, "output.plots": True}

    def seconds(cache: str, **environment: str) -> float:
        return bench.run(small, NUMBA_CACHE_DIR=str(bench.scratch / cache), **environment)["wall"]

    released = bench.release(LAST_RELEASE)
    turns = [(seconds(f"old{n}", **released), seconds(f"new{n}")) for n in range(bench.repeats)]
    old, new = map(median, zip(*turns, strict=True))
    _report_ratio(bench, "a first run", new, old)
    bench.report("  the next run", seconds("new0"), "s")


def ffts(bench: Bench) -> None:
    """Whole runs of `pm` with each library, in turns."""
    keys = {
        name: {"preset": "pm", "compute.fft_library": name} for name in ("pmsim", "mkl", "ducc0")
    }
    bench.run(keys["pmsim"] | {"box.particles": LOADS_ALL})
    turns = [[bench.run(changes) for changes in keys.values()] for _ in range(bench.repeats)]
    runs = [_median_run(runs) for runs in zip(*turns, strict=True)]
    for name, run in zip(keys, runs, strict=True):
        remark = f"{run['wall']:.1f} s, {run['sections']['fft']['mean']:.1f} s of them in FFTs"
        bench.report(
            f"pm with {name}'s FFTs over ducc0's", run["wall"] / runs[-1]["wall"], "", remark
        )


def _compare(
    bench: Bench, variants: dict[str, dict[str, Any]], ranks: int = 0, **environment: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Time the last release on the first variant, in turn with all the variants.

    Returns the median runs of the release and of the last variant.
    """
    released = environment | bench.release(LAST_RELEASE)
    jobs = [(next(iter(variants.values())), released)]
    jobs += [(changes, environment) for changes in variants.values()]
    for changes, where in jobs:
        bench.run(changes | {"box.particles": LOADS_ALL, "box.size": 128}, ranks, **where)
    turns = [[bench.run(c, ranks, **where) for c, where in jobs] for _ in range(bench.repeats)]
    old, *runs = (_median_run(runs) for runs in zip(*turns, strict=True))
    for name, run in zip(variants, runs, strict=True):
        _report_ratio(bench, name, run["wall"], old["wall"])
    return old, runs[-1]


def _report_ratio(bench: Bench, name: str, seconds: float, released: float) -> None:
    remark = f"{seconds:.1f} s against {released:.1f} s"
    bench.report(f"{name} over that of {LAST_RELEASE}", seconds / released, "", remark)


def limits(bench: Bench) -> None:
    """The parts of a late step of `nbody` on one core, with half the particles on each side."""
    found = json.loads(bench.launch(1, HERE / "limits.py", bench.particles // 2))
    bench.report("the arithmetic of one pair", 1e9 * found["pair"], "ns")
    bench.report("the memory's bandwidth", 1e-9 / found["byte"], "GB/s")
    for job, (seconds, limit) in found["parts"].items():
        bench.report(job, 1e9 * seconds, "ns a particle", f"its limit is {1e9 * limit:.0f}")


def predictions(bench: Bench) -> None:
    """What `pmsim check` says of a rank's memory, over the peak of a whole run of each preset."""
    for name in get_args(PresetName):
        bench.run(
            {"box.particles": LOADS_ALL, "preset": name}
        )  # the compiler would add to the peak
        peak = bench.run({"preset": name})["peak_memory"]["max"]
        bench.report(f"predicted memory over the peak, {name}", bench.predicted_bytes() / peak, "")


def _median_run(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return sorted(runs, key=lambda run: run["wall"])[len(runs) // 2]


def sent(bench: Bench) -> None:
    """The bytes of the last step, for 96^3 particles on 6 ranks."""
    for name in ("paper", *PRESETS):
        found = bench.probe("sent", {"preset": name, "box.particles": 96}, ranks=6)["bytes"]
        model = step_bytes(96, SPACING * 96, 6, name) / 96**3
        bench.report(f"a late step sends, {name}", found, "bytes a particle", f"model: {model:.0f}")


def preset_sizes(bench: Bench) -> None:
    """Whole runs from a quarter of the side to twice the side, at the same spacing."""
    for name in PRESETS:
        unit = _whole_run(bench, name, bench.particles)["wall"] / bench.particles**3
        for side in (bench.particles * n // 4 for n in (1, 2, 4, 8)):
            run = _whole_run(bench, name, side)
            label = f"{name}, a particle: {side}^3 over {bench.particles}^3"
            bench.report(label, run["wall"] / side**3 / unit, "", f"{run['wall']:.1f} s")
            remark = f"{run['peak_memory']['total'] / 2**30:.2f} GiB in all"
            bench.report(
                f"  peak memory, {name}, {side}^3", run["bytes"], "bytes a particle", remark
            )


def _whole_run(bench: Bench, preset: str, side: int) -> dict[str, Any]:
    """Its timings, and the `bytes` a particle. They take minutes, so the parts share them."""
    if (preset, side) not in bench.whole_runs:
        # The first compiles the kernels. In the second, only the interpreters take memory.
        sides = [LOADS_ALL, 16] + [side] * (bench.repeats if side < bench.particles else 1)
        _, idle, *runs = (bench.run({"preset": preset, "box.particles": n}) for n in sides)
        run = _median_run(runs)  # short ones scatter most
        run["bytes"] = (run["peak_memory"]["total"] - idle["peak_memory"]["total"]) / side**3
        bench.whole_runs[preset, side] = run
    return bench.whole_runs[preset, side]
