"""Runs a simulation into its output directory."""

import json
import logging
import shutil
import time
from collections.abc import Callable
from typing import Any

from ..config.schema import Config, require_config
from ..errors import InputError, RunError
from ..files.paths import expanded
from ..io.directory import RunDirectory
from ..lightcone import sky
from ..lightcone.recorder import Recorder
from ..parallel.team import Team
from ..parallel.watchdog import Watchdog
from ..simulation import Simulation
from ..version import __version__
from .changes import identity
from .limits import Limits
from .logbook import logbook
from .outputs import write_outputs
from .restart import LOG, TIMINGS, mark_finished, take_over
from .timings import collect_timings, summary

STOP_FILE = "stop"

log = logging.getLogger("pmsim")


def run(
    config: Config,
    *,
    resume: bool = False,
    overwrite: bool = False,
    comm: Any = None,
    spectrum: Any = None,
) -> bool:
    """Do what `pmsim run` does. Returns True if finished, False if stopped with a checkpoint."""
    return run_job(config, resume, overwrite, comm, time.time(), lambda: None, spectrum=spectrum)


def run_job(
    config: Config,
    resume: bool,
    overwrite: bool,
    comm: Any,
    started: float,
    request: Callable[[], str | None],
    on_start: Callable[[Simulation], None] = lambda _: None,
    spectrum: Any = None,
) -> bool:
    """`request` gives a reason if this rank has been asked to stop. `started` is a `time.time`."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other. Choose one.")
    require_config(config)
    with logbook() as book:
        team = Team.start(comm, **config.compute.model_dump())
        _watch(team, config, request)
        simulation = Simulation(config, comm=team, spectrum=spectrum)
        if not team.comm.is_root:
            log.setLevel(logging.WARNING)  # rank 0 tells the story
        path = team.comm.on_root(lambda: expanded(config.output.directory, "output.directory"))
        directory = RunDirectory(path, team.comm)
        with directory.locked():
            if not take_over(simulation, directory, resume, overwrite):
                log.info(f"the run in {directory.path} is already finished")
                return True
            if team.comm.is_root:
                book.write_to(directory.path / LOG)
            on_start(simulation)
            try:
                return _Job(simulation, directory, started, request).work()
            except (InputError, RunError) as error:
                book.handle(logging.makeLogRecord({"msg": f"error: {error}", "levelno": 0}))
                raise


def _watch(team: Team, config: Config, request: Callable[[], str | None]) -> None:
    minutes = config.checkpoint.stall_minutes
    team.comm.watchdog = Watchdog(
        team.comm.rank,
        minutes and 60 * minutes,
        lambda: team.timed.current,
        request,
        team.node.rank < 2,
    )


class _Job:
    def __init__(
        self,
        simulation: Simulation,
        directory: RunDirectory,
        started: float,
        request: Callable[[], str | None],
    ) -> None:
        self.simulation, self.directory, self.started = simulation, directory, started
        self.team, config = simulation.team, simulation.config
        self.stop_file = directory.path / STOP_FILE
        size = 6 * config.box.particles**3 * self.team.backend.real.itemsize
        self.limits = Limits(
            config.checkpoint, self.team.comm, self.stop_file, request, started, size
        )
        _watch(self.team, config, self.limits.overdue)
        self.steps: list[dict[str, Any]] = []

    def work(self) -> bool:
        """At least one step is always taken, so that restarts cannot loop for ever."""
        simulation, total = self.simulation, len(self.simulation.schedule)
        self._introduce()
        if simulation.steps_done == 0:
            log.info(f"starting from z = {simulation.state.redshift:.6g}")
            write_outputs(simulation, self.directory)
        cone, clock, reason = self._lightcone(), time.perf_counter(), None
        for step in cone.following(simulation, simulation.state) if cone else simulation:
            seconds = time.perf_counter() - clock
            self.steps.append({"step": step.number, "stage": step.stage, "seconds": seconds})
            line = f"step {step.number}/{total}: z = {step.redshift:.4g}, {step.stage} force"
            log.info(f"{line}, {seconds:.2f} s", extra={"step": step})
            write_outputs(simulation, self.directory)
            if step.number < total and (reason := self._between_steps(step.number, seconds)):
                break
            clock = time.perf_counter()
        if cone and reason is None:
            with (
                self.team.timed("lightcone"),
                self.directory.publishing(sky.file_names(cone.config)) as paths,
            ):
                sky.write_sky(cone, paths)
            log.info(f"lightcone: {', '.join(path.name for path in paths)}")
        self._conclude(reason)
        return reason is None

    def _lightcone(self) -> Recorder | None:
        """Unless none is wanted, or it is written already."""
        simulation, names = self.simulation, sky.file_names(self.simulation.config)
        if self.team.comm.on_root(lambda: self.directory.existing(names)) == names:
            return None
        folder = self.directory.lightcone_steps
        return Recorder(
            simulation.config, self.team, simulation.schedule, simulation.steps_done, folder
        )

    def _introduce(self) -> None:
        box, backend = self.simulation.config.box, self.team.backend
        log.info(
            f"pmsim {__version__}: {box.particles}^3 particles in {box.size:g} Mpc/h, on "
            f"{self.team.comm.size} rank(s) x {backend.threads} thread(s), {backend.description}, "
            f"{backend.real.name}, FFTs by {self.team.fft_name}"
        )
        for note in self.simulation.plan.findings.notes:
            log.info(note)

    def _between_steps(self, step: int, seconds: float) -> str | None:
        simulation = self.simulation
        due, reason = self.limits.decide(step, seconds, step + 1 in simulation.plan.outputs)
        if due:
            clock, keep = time.perf_counter(), simulation.config.checkpoint.keep
            with self.team.timed("io"):
                store = self.directory.checkpoints
                path = store.write(simulation.state, step, identity(simulation.plan), keep)
            self.limits.note_checkpoint(seconds := time.perf_counter() - clock)
            log.info(f"checkpoint: {path}, {seconds:.2f} s")
        return reason

    def _conclude(self, reason: str | None) -> None:
        timings = collect_timings(self.team, self.steps, time.time() - self.started)

        def write() -> None:
            self.directory.write_text(TIMINGS, json.dumps(timings, indent=1))
            self.stop_file.unlink(missing_ok=True)  # it has been obeyed
            if reason is None:
                mark_finished(self.directory)
                shutil.rmtree(self.directory.lightcone_steps, ignore_errors=True)

        self.team.comm.on_root(write)
        for line in summary(timings):
            log.info(line)
        if reason is None:
            log.info(f"finished in {timings['seconds']:.1f} s: see {self.directory.path}")
        else:
            log.info(f"stopped by {reason}, with a checkpoint: continue with --resume")
