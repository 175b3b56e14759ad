"""Times whole runs and each kernel on one GPU, beside the bandwidth of its memory.

`python benchmarks/benchmark.py gpu --particles 512` runs this. It prints rows for `Bench.report`.
"""

import json
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import cupy
import numpy as np
from bench import PRESETS, SPACING

import pmsim
from pmsim.backend import PairLaw
from pmsim.backend.gpu import kernels
from pmsim.backend.gpu.cufft import Cufft
from pmsim.backend.gpu.pairs import PairKernels
from pmsim.backend.gpu.workspace import pools_of
from pmsim.job.outputs import Outputs

Row = tuple[str, float, str, str]
CONE = {"z_max": 0.3, "nside": 1024}

# A twin of the kernel kick_pairs, which counts the lanes of its loop and the pairs in range.
COUNTING = """
struct Counter {
    const FIXED* positions;
    REAL per_cutoff;
    Bits in_range = 0, lanes = 0;

    __device__ void take(ClusterPair* pairs, int count) {
        const Lane lane;
        const Share share(count, lane.quad);
        lanes += SLOTS * Share(count, 0).count;
        for (int n = share.first; n < share.first + share.count; ++n) {
            Vector<FIXED> own;
            own.read(positions, lane.first_target + target_of(pairs[n]), lane.slot);
            const Relative apart(positions, source_of(pairs[n]), own);
            FOR_EACH(slot, SLOTS) {
                const REAL r2 = apart.dot(apart, slot) * per_cutoff * per_cutoff;
                in_range += r2 > 0 && r2 < 1;
            }
        }
    }
};

extern "C" __global__ void count_lanes(Index count, TREE_PARAMETERS, const FIXED* positions,
                                       REAL per_cutoff, Bits* totals) {
    if (thread_index() >= count) return;
    Counter work = {positions, per_cutoff};
    Search<Counter>{TREE_ARGUMENTS, work}.run();
    totals += 2 * (thread_index() % 4096);
    atomicAdd(totals, work.in_range);
    atomicAdd(totals + 1, work.lanes);
}
"""


def timed(work: Callable[[], object]) -> float:
    cupy.cuda.Device().synchronize()
    start = time.perf_counter()
    work()
    cupy.cuda.Device().synchronize()
    return time.perf_counter() - start


def bandwidth() -> float:
    """Bytes read and written in a second, by a plain copy."""
    source, target = cupy.ones((2, 1 << 30), np.uint8)
    return 2 * source.nbytes / median(timed(lambda: cupy.copyto(target, source)) for _ in range(9))


def kernel_seconds(work: Callable[[], object]) -> Counter[str]:
    """The device's time in each of pmsim's kernels, and in cuFFT."""
    spans = []

    def stamped(method: Callable[..., None], name: Callable[..., str]) -> Callable[..., None]:
        def call(*arguments: Any, **keywords: Any) -> None:
            start = cupy.cuda.get_current_stream().record(cupy.cuda.Event())
            method(*arguments, **keywords)
            end = cupy.cuda.get_current_stream().record(cupy.cuda.Event())
            spans.append((name(*arguments), start, end))

        return call

    with ExitStack() as patches:
        for owner, method, name in (
            (kernels.Kernels, "launch", lambda *arguments: arguments[3]),
            (Cufft, "transform", lambda *_: "cuFFT"),
        ):
            patches.enter_context(
                patch.object(owner, method, stamped(getattr(owner, method), name))
            )
        timed(work)
    seconds: Counter[str] = Counter()
    for name, start, end in spans:
        seconds[name] += cupy.cuda.get_elapsed_time(start, end) / 1000
    return seconds


def count_lanes(simulation: pmsim.Simulation) -> np.ndarray:
    """Run it. Returns each outer kick's pairs in range, and the lanes that it took for them."""
    backend = simulation.team.backend
    pairs = PairKernels(backend, kernels.Kernels(cupy), pools_of(cupy))
    kick = backend.kick_pairs
    with_counting = kernels.source("pairs") + COUNTING
    counts = []

    def counted(clusters: Any, law: PairLaw, factor: float) -> None:
        totals = cupy.zeros((4096, 2), np.uint64)
        tree = backend._pairs.tree(clusters, law.cutoff, ahead=0.0)
        arguments = *tree, clusters.positions, np.float32(2.0**-32 / law.cutoff), totals
        with patch.object(kernels, "source", lambda _: with_counting):
            pairs.on_pairs("count_lanes", 4 * clusters.own, 3, *arguments)
        counts.append(totals.get().sum(axis=0))
        kick(clusters, law, factor)

    with patch.object(backend, "kick_pairs", counted):
        simulation.run()
    return np.array(counts)


def in_use() -> int:
    free, total = cupy.cuda.runtime.memGetInfo()
    return total - free


def rows_of(config: pmsim.Config, repeats: int, speed: float) -> Iterator[Row]:
    """The first run compiles the kernels, and is the one in which they are timed."""
    name, count = config.preset, config.box.particles**3
    simulation = pmsim.Simulation(config)
    peak = max(in_use() for _ in zip(simulation.schedule[1:], simulation, strict=False))
    in_kernels = kernel_seconds(simulation.take_step)
    predicted = Outputs(simulation.plan).memory(ranks=1).device
    del simulation

    runs = [timed(lambda: pmsim.Simulation(config).run()) for _ in range(repeats)]
    yield f"{name}: whole run", median(runs), "s", f"{min(runs):.2f} to {max(runs):.2f}"
    yield "  device memory", peak / 2**30, "GiB", f"{predicted / 2**30:.2f} predicted"
    for kernel, seconds in in_kernels.most_common():
        if seconds > 0.005 * in_kernels.total():
            copied = f"as long as moving {seconds * speed / count:,.0f} bytes a particle"
            yield f"  {name}'s last step: {kernel}", 1e3 * seconds, "ms", copied


def product_rows(config: pmsim.Config) -> Iterator[Row]:
    side = config.box.particles
    simulation = pmsim.Simulation(config)
    useful, lanes = count_lanes(simulation).T
    remark = f"{useful.sum() / lanes.sum():.0%} in the whole run"
    yield "useful lanes in the last outer kick", 100 * useful[-1] / lanes[-1], "%", remark
    state = simulation.state
    for name, work in (("P(k)", pmsim.power_spectrum), ("halos", pmsim.find_halos)):
        work(state)
        yield f"{name} at z = 0", timed(lambda work=work, state=state: work(state)), "s", ""
    del state, simulation
    seconds = job_timings(config, {"lightcone": CONE})["sections"]["lightcone"]["mean"]
    yield f"crossings of a cone to z = {CONE['z_max']}", seconds, "s", "in all steps"
    half = config.replace({"box.size": config.box.size / 2, "box.particles": side // 2})
    plain, trees = (job_timings(half, {"output.trees": on})["seconds"] for on in (False, True))
    yield f"with trees over without, {side // 2}^3", trees / plain, "", f"{trees:.1f} s"


def job_timings(config: pmsim.Config, changes: dict[str, Any]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(dir=".") as folder:
        output = {"directory": folder, "snapshot": "none", "plots": False, "power": False}
        pmsim.run(config.replace({"output": output}).replace(changes))
        return json.loads(Path(folder, "timings.json").read_text())


def main(side: int, repeats: int) -> Iterator[Row]:
    speed = bandwidth()
    cupy.get_default_memory_pool().free_all_blocks()
    device = cupy.cuda.runtime.getDeviceProperties(0)["name"].decode()
    yield "bandwidth of a copy", speed / 1e12, "TB/s", device
    box = {"size": SPACING * side, "particles": side}
    for preset in PRESETS:
        config = pmsim.Config(preset=preset, box=box, compute={"device": "gpu"})
        yield from rows_of(config, repeats, speed)
    yield from product_rows(config)


if __name__ == "__main__":
    print(json.dumps(list(main(*map(int, sys.argv[1:])))))
