"""The benchmark's parts for pairs, halos, lightcones, gradients, suites and hosts."""

import json
import sys
from importlib.util import find_spec
from statistics import median
from typing import Any

from bench import HERE, PRESETS, SPACING, Bench, last_steps, timed
from cost_model import step_seconds

import pmsim

sys.path.insert(0, str(HERE.parent))  # for the tests' hosts


def pairs(bench: Bench) -> None:
    """A kick by all pairs on one core, and how four ranks share it."""
    one, four = (json.loads(bench.launch(n, HERE / "pair_kernel.py")) for n in (1, 4))
    bench.report("in a cluster", 1e9 * one["pair"], "ns a pair")
    bench.report("in a void", 1e9 * one["particle"], "ns a particle")
    bench.report("slowest of 4 ranks over their mean", four["imbalance"], "")


def halos(bench: Bench) -> None:
    """On the particles of `pm`, whose halos are about as many and as large as `nbody`'s."""
    bench.probe("halos", {"box.particles": 32, "preset": "pm"})
    tenth = 2 * round(bench.particles / 10 ** (1 / 3) / 2)
    small, large = (
        bench.probe("halos", {"box.particles": side, "preset": "pm"})
        for side in (tenth, bench.particles)
    )
    for name in sorted(large.keys() - {"pm step", "kdcount", "more bytes"}):
        seconds = large[name]
        bench.report(
            f"{name} at z = 0", seconds / large["pm step"], "late steps", f"{seconds:.2f} s"
        )
    if "kdcount" in large:
        bench.report("halos against kdcount", large["kdcount"] / large["halos"], "times faster")
    for name in ("halos", "halos and spheres"):
        ratio = large[name] / small[name] * (tenth / bench.particles) ** 3
        bench.report(f"{name}: a particle, over {tenth}^3", ratio, "")
    bench.report(
        "they raise the peak by", large["more bytes"] / bench.particles**3, "bytes a particle"
    )


def velocities(bench: Bench) -> None:
    """What the correction of pm's velocities costs, with all the products that read them."""
    found = bench.probe("velocities", {"preset": "pm"})
    bench.report("correcting pm's velocities", found["correction"] / found["step"], "late steps")
    output = {"snapshot": "gadget", "halos": True, "multipoles": True}
    changes = {"preset": "pm"} | {f"output.{key}": value for key, value in output.items()}
    bench.run(changes | {"box.particles": 64})  # the compiler would add to the peak
    without, corrected = (
        bench.run(changes | {"output.correct_velocities": is_on})["peak_memory"]
        for is_on in (False, True)
    )
    bench.report("  peak memory, over that without", corrected["total"] / without["total"], "")
    bench.report("  predicted over that", bench.predicted_bytes() / corrected["max"], "")


def survey(bench: Bench) -> None:
    """A cone half a box deep, with its maps and with halos that have two overdensities."""
    changes = {
        "preset": "nbody",
        "halos.overdensities": ["200c", "200m"],
        "lightcone.halos": True,
    }
    bench.run(changes | {"box.particles": 32, "lightcone.z_max": 0.01})
    changes["lightcone.z_max"] = _redshift_at(SPACING * bench.particles / 2)
    runs = [(bench.run(changes), bench.run({"preset": "nbody"})) for _ in range(bench.repeats)]
    added = [100 * (cone["wall"] / plain["wall"] - 1) for cone, plain in runs]
    bench.report(
        "a halo lightcone adds to nbody",
        median(added),
        "%",
        f"{min(added):.0f} to {max(added):.0f}",
    )
    cone, plain = (run["peak_memory"]["total"] / bench.particles**3 for run in runs[0])
    bench.report("  it raises the peak by", cone - plain, "bytes a particle")


def trees(bench: Bench) -> None:
    changes = {"preset": "nbody", "output.trees": True}
    bench.run(changes | {"box.particles": 32})
    runs = [(bench.run({"preset": "nbody"}), bench.run(changes)) for _ in range(bench.repeats)]
    ratios = [followed["wall"] / plain["wall"] for plain, followed in runs]
    remark = f"{min(ratios):.2f} to {max(ratios):.2f}"
    bench.report("nbody with trees, over without: time", median(ratios), "", remark)
    plain, followed = (run["peak_memory"] for run in runs[-1])
    bench.report("  peak memory", followed["total"] / plain["total"], "")
    bench.report("  predicted over that", bench.predicted_bytes() / followed["max"], "")


def footprint(bench: Bench) -> None:
    """A tenth of the sky over the whole, for the maps and halos of a cone two boxes deep."""
    cone = {"z_max": _redshift_at(2 * SPACING * bench.particles), "halos": True}
    seconds = []
    sizes = []
    for part in ({}, {"ra": [330, 38], "dec": [-20, 45]}):
        run = bench.run({"preset": "pm", "lightcone": cone | part, "output.power": False})
        seconds.append(run["sections"]["lightcone"]["max"])
        sizes.append(sum(path.stat().st_size for path in bench.scratch.glob("output/lightcone*")))
    bench.report("a tenth of the sky over the whole: time", seconds[1] / seconds[0], "")
    bench.report("  disk space", sizes[1] / sizes[0], "")


def _redshift_at(distance: float) -> float:
    background = pmsim.Config(box={"size": 1, "particles": 8}).cosmology.background
    return next(
        n / 1e4 for n in range(1, 10**5) if background.distance(1 / (1 + n / 1e4)) >= distance
    )


def lightcone(bench: Bench) -> None:
    bench.run({"box.particles": 32, "lightcone.z_max": 0.01})
    for boxes in (0.5, 1, 2):
        depth = _redshift_at(boxes * SPACING * bench.particles)
        run = bench.run({"preset": "pm", "lightcone.z_max": depth})
        extra = sum(run["sections"][name]["max"] for name in ("lightcone", "io"))
        crossings = 4.18879 * (boxes * bench.particles) ** 3
        remark = f"{1e9 * extra / crossings:.0f} ns a crossing"
        bench.report(
            f"a cone {boxes} boxes deep adds", 100 * extra / (run["wall"] - extra), "%", remark
        )


def phases(bench: Bench) -> None:
    changes = {"initial.generator": "ngenic", "time.steps": 3, "force.early.steps": 0}
    bench.run(changes | {"box.particles": 32})
    run = bench.run(changes)
    bench.report(
        "initial field with N-GenIC's phases",
        run["sections"]["initial"]["max"] / run["late"],
        "late steps",
    )


def gradient(bench: Bench) -> None:
    """At half the side. Memory is above that of a box of 16^3."""
    side = bench.particles // 2
    idle = [
        bench.probe(name, {"box.particles": 16})["bytes"] for name in ("forward", "gradient") * 2
    ][2:]
    runs = [
        [bench.probe(name, {"box.particles": side}) for name in ("forward", "gradient")]
        for _ in range(bench.repeats)
    ]
    bench.report(
        "forward and gradient over forward",
        median(b["seconds"] / a["seconds"] for a, b in runs),
        "",
    )
    for name, run, base in zip(("forward", "with the gradient"), runs[0], idle, strict=True):
        bench.report(f"  peak memory, {name}", (run["bytes"] - base) / side**3, "bytes a particle")
    if find_spec("jax"):
        found = bench.probe("under-jax", {"box.particles": side // 2}, ranks=1)
        bench.report(f"under jax.jit over pmsim.vjp, {side // 2}^3", found["ratio"], "")
        bench.report("  memory after 1000 calls, over that after 100", found["growth"], "")


def suite(bench: Bench) -> None:
    """At a quarter of the side, with one rank for each row."""

    def run(changes: dict, rows: int) -> tuple[float, list[dict]]:
        folder = bench.scratch / f"suite-{rows}"
        path = bench.parameters(changes | {"preset": "pm", "output.directory": str(folder)})
        command = "-m", "pmsim", "suite", path, "--rows", f"0:{rows}", "--overwrite"
        wall = timed(lambda: bench.launch(bench.ranks, *command))
        return wall, [json.loads(p.read_text()) for p in sorted(folder.glob("*/timings.json"))]

    def work(row: dict) -> float:
        """All that the timers cover: the initial field, the steps and the products."""
        return sum(section["max"] for section in row["sections"].values())

    run({"box.particles": 16, "output.halos": True}, 2)
    runs = [run({"box.particles": bench.particles // 4}, 64) for _ in range(bench.repeats)]
    ratio = median(wall * bench.ranks / sum(map(work, rows)) for wall, rows in runs)
    remark = f"{median(wall for wall, _ in runs):.1f} s"
    bench.report("64 rows over their steps and products", ratio, "", remark)
    _, rows = run({"box.particles": 8, "output.halos": True}, 500)
    early, late = (max(r["peak_memory"]["max"] for r in part) for part in (rows[:100], rows))
    bench.report("peak memory after 500 rows, over that after 100", late / early, "")


def hosts(bench: Bench) -> None:
    """Over throttled links: the cost model against late steps, and whole runs. It needs root."""
    from tests.support.hosts import three_hosts

    def throttled(changes: dict[str, Any], count: int, megabits: int) -> dict[str, Any]:
        with three_hosts(bench.scratch) as network:
            network.throttle(megabits)
            run = "-m", "pmsim", "run", bench.parameters(changes), "--overwrite"
            network.run([1] * count, *run).check_returncode()
        return json.loads((bench.scratch / "output" / "timings.json").read_text())

    for preset in PRESETS:
        changes = {"box.particles": 64, "preset": preset}
        bench.run(changes)
        for count in (2, 3):
            computing = last_steps(bench.run(changes, ranks=count))
            timings = throttled(changes, count, 50)
            model = step_seconds(64, SPACING * 64, count, computing, 50e6 / 8, preset)
            name = f"model over measured: {preset}, {count} hosts, 50 Mbit/s"
            bench.report(name, model / last_steps(timings), "", f"{last_steps(timings):.2f} s")
    for side in (64, 96, 128):  # sweeps send planes, where transposes send the whole mesh
        changes = {"box.particles": side, "preset": "pm"}
        turns = [
            [
                throttled(changes | {"force.late.poisson": solver}, 3, 50)["seconds"]
                for solver in ("fft", "sweep")
            ]
            for _ in range(bench.repeats)
        ]
        slow, quick = map(median, zip(*turns, strict=True))
        remark = f"{quick:.1f} s against {slow:.1f} s"
        bench.report(f"pm on 3 hosts, {side}^3: sweeps over transposes", quick / slow, "", remark)
