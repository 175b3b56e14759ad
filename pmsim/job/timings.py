"""Collect the time, the bytes sent and the peak memory of a run."""

import resource
import sys
from typing import Any

import numpy as np

from ..parallel.resources import MIB
from ..parallel.team import Team

TIMINGS_VERSION = 1
# Programs may look these up in timings.json, so they are there even if they took no time.
ALWAYS_SHOWN = ("deposit", "fft", "transpose", "exchange", "gather", "sheet", "io")
ALWAYS_STORED = (
    "drift",
    "rungs",  # always 0, but a key of this version of the file
    "sort",
    "pairs",
    "tree",
    "initial",
    "analysis",
    "halos",
    "lightcone",
    "trees",
)


def peak_memory() -> int:
    """This process's largest resident size so far, in bytes."""
    if sys.platform == "linux":  # getrusage would count the parent's memory before exec
        with open("/proc/self/status") as status:  # noqa: PTH123
            return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def collect_timings(team: Team, steps: list[dict[str, Any]], seconds: float) -> dict[str, Any]:
    """The contents of timings.json. The imbalance is the slowest rank's time over the mean."""
    mine = dict(team.timed.seconds), team.comm.bytes_sent, peak_memory()
    times, sent, peaks = zip(*team.comm.allgather(mine), strict=True)
    sections = {}
    timed = sorted({name for rank in times for name in rank})
    for name in dict.fromkeys([*ALWAYS_SHOWN, *ALWAYS_STORED, *timed]):
        each = np.array([rank.get(name, 0.0) for rank in times])
        imbalance = each.max() / each.mean() if each.any() else 1.0
        sections[name] = {"mean": each.mean(), "max": each.max(), "imbalance": imbalance}
    return {
        "version": TIMINGS_VERSION,
        "ranks": team.comm.size,
        "threads": team.backend.threads,
        "device": team.backend.description,
        "seconds": seconds,
        "sections": sections,
        "steps": steps,
        "bytes_sent": {"total": sum(sent), "max": max(sent)},
        "peak_memory": {"total": sum(peaks), "max": max(peaks)},
    }


def summary(timings: dict[str, Any]) -> list[str]:
    lines = [f"{'seconds in':<12}{'mean':>10}{'slowest':>10}{'imbalance':>11}"]
    for name, section in timings["sections"].items():
        if name in ALWAYS_SHOWN or section["max"]:
            mean, slowest, imbalance = section.values()
            lines.append(f"{name:<12}{mean:>10.2f}{slowest:>10.2f}{imbalance:>11.2f}")
    for name in ("bytes_sent", "peak_memory"):
        total, most = (size / MIB for size in timings[name].values())
        label = name.replace("_", " ")
        lines.append(f"{label}: {total:,.0f} MiB in all, at most {most:,.0f} MiB on one rank")
    return lines
