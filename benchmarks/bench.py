"""Launches and times pmsim's runs. Each is a fresh process."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean, median
from typing import Any

import numpy as np
import tomli_w

from pmsim.config.dotted_keys import assign

HERE = Path(__file__).parent
SPACING = 2.0  # Mpc/h between particles
LAST_RELEASE = "2dd1776"
FULL_OUTPUT = {"output.snapshot": "gadget", "output.plots": True}
LATE_ONLY = {"force.early.steps": 0, "output.power": False}
PRESETS = ("pm", "nbody")
JOBS = {  # the sections of timings.json that belong to each
    "Poisson's equation": ("fft", "transpose", "sweep"),
    "deposit, gather and sheet": ("deposit", "gather", "sheet"),
    "outer pairs": ("pairs",),
    "close pairs": ("close pairs",),
    "sorting and drifts": ("sort", "drift"),
    "exchange": ("exchange",),
}


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def last_steps(timings: dict[str, Any]) -> float:
    """The seconds of a step near the end of a run."""
    return median(step["seconds"] for step in timings["steps"][-3:])


@dataclass
class Bench:
    particles: int
    ranks: int
    device: str
    repeats: int
    launcher: str
    scratch: Path
    peers_python: Path
    figures: dict[str, float] = field(default_factory=dict)
    whole_runs: dict[tuple[str, int], dict[str, Any]] = field(default_factory=dict)

    def report(self, name: str, value: float, unit: str, remark: str = "") -> None:
        self.figures[name] = value
        print(f"{name:<46}{value:>9.2f} {unit:<18}{remark}".rstrip(), flush=True)

    def yardstick(self) -> float:
        """F, in seconds."""
        return min(
            json.loads(
                self.launch(1, HERE / "yardstick.py", 2 * self.particles, self.ranks)
            ).values()
        )

    def release(self, commit: str) -> dict[str, str]:
        """The environment in which runs use that commit, from this clone's history."""
        if not (folder := self.scratch / commit).exists():
            folder.mkdir()
            archive = subprocess.check_output(["git", "archive", commit, "pmsim"], cwd=HERE.parent)
            subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        return {"PYTHONPATH": str(folder)}

    def parameters(self, changes: dict[str, Any]) -> Path:
        """A parameter file. Its method is the paper's, unless the changes name another preset."""
        particles = changes.get("box.particles", self.particles)
        tables = {
            "preset": "paper",
            "box": {"size": SPACING * particles, "particles": particles},
            "output": {
                "directory": str(self.scratch / "output"),
                "snapshot": "none",
                "plots": False,
            },
            "compute": {"device": self.device, "threads": 1},
        }
        for key, value in changes.items():
            assign(tables, key, value)
        (path := self.scratch / "parameters.toml").write_text(tomli_w.dumps(tables))
        return path

    def command(self, ranks: int, *arguments: object) -> list[str]:
        prefix = [*self.launcher.split(), "-n", str(ranks)] if ranks > 1 else []
        return [*prefix, sys.executable, *map(str, arguments)]

    def launch(self, ranks: int, *arguments: object, **environment: str) -> str:
        command = self.command(ranks, *arguments)
        return subprocess.check_output(
            command, env=os.environ | environment, text=True, cwd=self.scratch
        )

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
