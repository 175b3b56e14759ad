"""Runs a simulation into its output directory."""

import json
import logging
import time
from collections.abc import Callable
from typing import Any

from ..config.schema import Config, require_config
from ..errors import InputError, RunError
from ..files.leases import Lease
from ..files.paths import expanded
from ..initial.start import Arguments
from ..parallel.team import Team, warn
from ..parallel.watchdog import Watchdog
from ..particles.listener import Listener
from ..particles.state import State
from ..plan.expectations import duration, trust
from ..plan.memory import check_lists, check_memory
from ..plan.plan import Plan
from ..plan.ranks import plan_on
from ..plan.used_keys import unused_warnings
from ..products import OutputTime, Product
from ..simulation import MainLoop
from ..stepping.schedule import Step
from ..version import __version__
from .directory import RunDirectory
from .limits import Deadlines, Limits
from .logbook import logbook
from .outputs import Extras, Outputs, write_due, written
from .restart import LOG, TIMINGS, Work, mark_finished, take_over, to_resume
from .stopping import STOP_FILE, obey
from .timings import collect_timings, summary

log = logging.getLogger("pmsim")


def run(
    config: Config,
    *,
    resume: bool = False,
    overwrite: bool = False,
    comm: Any = None,
    spectrum: Any = None,
) -> bool:
    """Run a simulation and write its files, as the command `pmsim run` does.

    Parameters
    ----------
    config : Config
        The parameters of the run. Its files go into `output.directory`.
    resume : bool, default False
        Whether to continue the run that is in that directory, if there is one.
    overwrite : bool, default False
        Whether to replace that run.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.
    spectrum : (k, P), data frame or callable, optional
        The linear power spectrum, in place of `initial.spectrum`. k is in h/Mpc, and P in (Mpc/h)³.

    Returns
    -------
    bool
        True if the run has finished, and False if it has stopped early with a checkpoint.

    Raises
    ------
    InputError
        If the run cannot start, as when the directory holds a run and neither flag is set.
    RunError
        If the run fails on its way.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> pmsim.run(config, resume=True)
    True
    >>> k, power, modes = np.loadtxt("output/power_000.txt", unpack=True)
    """
    return run_job(
        config,
        resume,
        overwrite,
        comm,
        started=time.time(),
        request=lambda: None,
        spectrum=spectrum,
    )


def run_job(
    config: Config,
    resume: bool,
    overwrite: bool,
    comm: Any,
    started: float,
    request: Callable[[], str | None],
    on_start: Callable[[MainLoop], None] = lambda _: None,
    spectrum: Any = None,
    deadlines: Deadlines | None = None,
    lease: Lease | None = None,
    extras: Extras = (),
) -> bool:
    """Run a simulation into its directory. Returns True if it has finished.

    `request` gives a reason if this rank has been asked to stop. `started` is a `time.time`. A
    suite gives each row the job's `deadlines`, on rank 0 the `lease` on its directory, and any
    `extras`: products of the suite's own.
    """
    require_one_way(resume, overwrite)
    require_config(config)
    with logbook() as book:
        team = Team.start(comm, **config.compute.model_dump())
        deadlines = deadlines or Deadlines(config.checkpoint, team.comm, request, started)
        _watch(team, config, deadlines.overdue)
        path = team.comm.on_root(lambda: expanded(config.output.directory, "output.directory"))
        if resume:
            config = team.comm.on_root(lambda: to_resume(config, path))
        arguments = Arguments(spectrum=spectrum)
        plan = plan_on(team, config, arguments)
        with team.comm.together():  # a product may read an input file
            outputs, warnings = review(plan, arguments)
        memory = outputs.memory(team.comm.size, team.backend.threads)
        check_memory(team, memory)
        for warning in warnings + check_lists(memory):
            warn(team.comm, warning)
        if not team.comm.is_root:
            log.setLevel(logging.WARNING)  # rank 0 tells the story
        directory = RunDirectory(path, team.comm, lease)
        with directory.locked():
            work = take_over(
                plan, team, directory, resume=resume, overwrite=overwrite, extras=extras
            )
            if not work:
                log.info(f"the run in {directory.path} is already finished")
                return True
            if team.comm.is_root:
                book.write_to(directory.path / LOG)
            on_start(work.loop)
            try:
                return _Job(work, directory, started, deadlines).run()
            except (InputError, RunError) as error:
                book.handle(logging.makeLogRecord({"msg": f"error: {error}", "levelno": 0}))
                raise


def require_one_way(resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other. Choose one.")


def review(plan: Plan, arguments: Arguments) -> tuple[Outputs, list[str]]:
    """Refuse forces and products that cannot work. Also returns all warnings about the run."""
    warnings = plan.check()
    outputs = Outputs(plan)
    unused = unused_warnings(plan, arguments, outputs.keys)
    return outputs, warnings + plan.config.judged(outputs.diagnostics) + unused


def _watch(team: Team, config: Config, overdue: Callable[[], str | None]) -> None:
    minutes = config.checkpoint.stall_minutes
    team.comm.watchdog = Watchdog(
        team.comm.rank,
        deadline=minutes and 60 * minutes,
        section=lambda: team.timed.current,
        overdue=overdue,
        speaks=team.node.rank < 2,
    )


class _Job(Listener):
    """Listens to the main loop: it logs each step, and passes it on to the products."""

    def __init__(
        self, work: Work, directory: RunDirectory, started: float, deadlines: Deadlines
    ) -> None:
        self.work = work
        self.loop = work.loop
        self.team = work.loop.team
        self.plan = work.loop.plan
        self.directory = directory
        self.started = started
        self.stop_file = directory.path / STOP_FILE
        config = self.plan.config
        size = 6 * config.box.particles**3 * self.team.backend.real.itemsize
        self.limits = Limits(
            config.checkpoint, self.team.comm, self.stop_file, deadlines, checkpoint_bytes=size
        )
        self.steps: list[dict[str, Any]] = []  # the timings of those that this job has taken
        self._step_began = 0.0

    def run(self) -> bool:
        """Run until the end or a limit. One step is always taken, so restarts make progress."""
        self._introduce()
        if self.loop.steps_done == 0:
            log.info(f"starting from z = {self.loop.state.redshift:.6g}")
        write_due(self.work.due, self._now(), self.directory)
        reason = None
        self.loop.listeners.append(self)
        try:
            for step in self.loop:
                if step != self.plan.steps[-1]:
                    reason = self._between_steps(step.number, self.steps[-1]["seconds"])
                if reason:
                    break
        finally:
            self.loop.listeners.remove(self)  # or the particles would wait for the collector
        self._conclude(reason)
        return reason is None

    def before_step(self, step: Step, state: State) -> None:
        self._step_began = time.perf_counter()
        for product in self._products_following(step):
            product.before_step(step, self._now())

    def after_step(self, step: Step, state: State) -> None:
        now = self._now()
        for product in self._products_following(step):
            product.after_step(step, now)
        seconds = time.perf_counter() - self._step_began
        self.steps.append({"step": step.number, "stage": step.stage, "seconds": seconds})
        line = f"step {step.number}/{len(self.plan.steps)}: z = {step.redshift:.4g}"
        words = [line, f"{step.stage} force", f"{seconds:.2f} s", *self.loop.remarks]
        if len(self.steps) > 1 and step != self.plan.steps[-1]:
            words.append(f"about {duration(self._seconds_left(step))} left")
        log.info(", ".join(words), extra={"step": step})
        write_due(self.work.due, now, self.directory)

    def _seconds_left(self, step: Step) -> float:
        """From the faster of the last two steps, since one may have compiled kernels."""
        costs = self.plan.costs
        pace = min(taken["seconds"] / costs[taken["step"] - 1] for taken in self.steps[-2:])
        return float(pace * sum(costs[step.number :]))

    def _products_following(self, step: Step) -> list[Product]:
        """The products that have files to write after this step, or later."""
        due = (files.product for files in self.work.due if files.steps_done >= step.number)
        return list(dict.fromkeys(due))

    def _now(self) -> OutputTime:
        return OutputTime(self.plan, self.loop.state, self.loop.steps_done, self.directory.path)

    def _introduce(self) -> None:
        box = self.plan.config.box
        backend = self.team.backend
        log.info(
            f"pmsim {__version__}: {box.particles}^3 particles in {box.size:g} Mpc/h, on "
            f"{self.team.comm.size} rank(s) x {backend.threads} thread(s), {backend.description}, "
            f"{backend.real.name}, FFTs by {self.team.fft_name}"
        )
        for note in self.plan.notes + self.work.outputs.diagnostics.notes:
            log.info(note)

    def _between_steps(self, step: int, seconds: float) -> str | None:
        output_next = any(files.steps_done == step + 1 for files in self.work.due)
        due, reason = self.limits.decide(step, seconds, output_next)
        if due:
            clock = time.perf_counter()
            keep = self.plan.config.checkpoint.keep
            self.team.comm.on_root(self.directory.lease.require)
            with self.team.timed("io"):
                store = self.directory.checkpoints
                path = store.write(self.loop.state, step, self.work.identity, keep)
            seconds = time.perf_counter() - clock
            self.limits.note_checkpoint(seconds)
            log.info(f"checkpoint: {path}, {seconds:.2f} s")
        return reason

    def _conclude(self, reason: str | None) -> None:
        timings = collect_timings(self.team, self.steps, time.time() - self.started)

        def write() -> None:
            self.directory.write_text(TIMINGS, json.dumps(timings, indent=1))
            obey(self.stop_file)
            if reason is None:
                mark_finished(self.directory)
                has_checkpoints = bool(self.directory.checkpoints.newest_first())
                kept = [p for p in self.work.outputs.products if p.keeps_records(has_checkpoints)]
                self.directory.remove_records([p.records(self.directory.path) for p in kept])

        self.team.comm.on_root(write)
        for line in summary(timings):
            log.info(line, extra={"for_the_file": True})
        if reason is None:
            for line in [*written(self.work.outputs), *trust(self.plan)]:
                log.info(line)
            log.info(f"finished in {timings['seconds']:.1f} s: see {self.directory.path}")
        else:
            log.info(f"stopped by {reason}, with a checkpoint: continue with --resume")
