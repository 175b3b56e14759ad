"""Runs a convergence test, and judges its results."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..config.schema import Config, Resolved, require_config
from ..config.tables import HaloFinder
from ..cosmology.background import particle_mass
from ..errors import InputError
from ..initial.start import Arguments
from ..job.logbook import diverted
from ..parallel.communicator import Communicator
from ..parallel.launch import Node
from ..parallel.team import Team, warn
from ..plan.plan import Plan, make_plan
from ..plan.ranks import plan_on
from ..products.halos import correction_in
from ..simulation import MainLoop
from ..suites.checks import naming
from ..suites.rows import Options, Suite
from .advice import advise
from .comparison import SPECTRA, spectrum_errors, twins
from .ends import rows_at_the_ends
from .fair_seed import fair_seed
from .halo_verdicts import HaloComparison, HaloVerdict
from .long_waves import missing_waves
from .measures import Output, Run, measure, observe
from .reach import curve_of, reach_of
from .report import TOLERANCES, Report
from .trials import Trials, scalable, side_of_the_test

FINER = 8  # the reference's particles, for each of the user's
BELOW_THE_CUT = 0.7  # of halos.min_members: smaller groups are found too, as twins of larger ones

Progress = Callable[[float], AbstractContextManager[Callable[[str, float], None]]]
"""Shows progress meanwhile. It takes the total cost, and gives advance(description, cost)."""


@contextmanager
def no_progress(total: float) -> Iterator[Callable[[str, float], None]]:
    yield lambda description, cost: None


def accuracy(
    config: Config,
    table: Any = None,
    *,
    particles: int | None = None,
    spectrum: Any = None,
    comm: Any = None,
) -> Any:
    """Test how far a run can be trusted, as the command `pmsim accuracy` does.

    A small box with the run's own spacing, steps and force is compared with the same box at 8 times
    the particles. No file is written.

    Parameters
    ----------
    config : Config
        The parameters of the run to test. The test takes no longer for a larger box.
    table : path, dict of columns, data frame or list of dicts, optional
        The table of a suite. The rows at the ends of its range are tested.
    particles : int, optional
        The number of particles on each side of the small box. More give a firmer answer. The
        default is from 32 to 48, depending on the spacing.
    spectrum : (k, P), data frame or callable, optional
        The linear power spectrum, in place of `initial.spectrum`. k is in h/Mpc, and P in (Mpc/h)³.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.

    Returns
    -------
    Report or dict
        The report. With a `table`, it is a dictionary with a report for each tested row.

    Examples
    --------
    >>> box = {"size": 4000, "particles": 500}
    >>> config = pmsim.Config(preset="pm", box=box, time={"z_end": 3})
    >>> print(pmsim.accuracy(config, particles=16))
    This test ran 16^3 particles in 128 Mpc/h...
    """
    require_config(config)
    team = Team.start(comm, **config.compute.model_dump())
    if table is None:
        return judge(config, team, particles, spectrum)
    return dict(
        judge_suite(
            config, table, options=Options(), team=team, particles=particles, spectrum=spectrum
        )
    )


def judge_suite(
    config: Config,
    table: Any,
    options: Options,
    team: Team,
    particles: Any,
    spectrum: Any = None,
    progress: Progress = no_progress,
) -> Iterator[tuple[int, Report]]:
    """Test the rows at the ends of a suite's range, one after the other."""
    suite = team.comm.on_root(lambda: Suite.of(config, table, options))
    known: dict[Any, Run] = {}
    for row in team.comm.on_root(lambda: rows_at_the_ends(suite)):
        with naming(suite, row):
            report = judge(
                suite.config(row), team, particles, spectrum, progress=progress, known=known
            )
        yield row, report


def judge(
    config: Config,
    team: Team,
    particles: Any,
    spectrum: Any = None,
    progress: Progress = no_progress,
    known: dict[Any, Run] | None = None,
) -> Report:
    """Test one run. All four small runs are planned before any begins.

    `known` keeps their measurements, for further tests that have some of them in common.
    """
    arguments = Arguments(spectrum=spectrum)
    side = side_of_the_test(config, particles, team.comm.size)
    trials = Trials(make_plan(scalable(config), team.comm, arguments), side)
    for warning in trials.plan.check():
        warn(team.comm, warning)
    trials = replace(trials, seed=team.comm.on_root(lambda: _seed_for(trials)))
    configs = {
        "as it is": trials.as_it_is(),
        "more steps": trials.with_more_steps(),
        "converged": trials.converged(),
        "reference": trials.reference(),
    }
    known = {} if known is None else known
    halos = _halo_settings(trials, trials.as_it_is().completed())
    planned: dict[Any, tuple[str, Plan, Team]] = {}
    for name, each in configs.items():
        if (each.to_toml(), halos) not in known | planned:
            planned[each.to_toml(), halos] = (name, *_planned(name, each, team, arguments))

    total = sum(sum(_costs(plan)) for _, plan, _ in planned.values())
    with progress(total) as advance, diverted():  # their warnings are of what is measured here
        for key, (name, plan, own_team) in planned.items():
            known[key] = _observed(trials, plan, own_team, partial(advance, name))
    return _report(trials, {name: known[each.to_toml(), halos] for name, each in configs.items()})


def _seed_for(trials: Trials) -> int:
    alone = Team.on(Communicator(), Node.of(Communicator()), threads=1)
    return fair_seed(trials.plan, trials.box_size, 1 / (1 + trials.redshifts[-1]), alone)


def _planned(name: str, config: Config, team: Team, arguments: Arguments) -> tuple[Plan, Team]:
    """The plan of one small run, and the same ranks in its precision."""
    with diverted():
        team = Team.on(team.comm, team.node, **config.compute.model_dump())
    try:
        plan = plan_on(team, config, arguments)
        plan.check()
    except InputError as error:
        box = config.box
        raise InputError(
            f'the test\'s run "{name}", of {box.particles}^3 particles in {box.size:g} Mpc/h, '
            f"cannot be done: {error}"
        ) from None
    return plan, team


def _costs(plan: Plan) -> list[float]:
    return [plan.config.box.particles**3 * cost for cost in plan.costs[: max(plan.outputs)]]


def _observed(trials: Trials, plan: Plan, team: Team, advance: Callable[[float], None]) -> Run:
    """Take a small run. Its spectra end at the user's Nyquist wave number."""
    halos = _halo_settings(trials, plan.config)
    costs = iter(_costs(plan))
    run = observe(
        MainLoop(plan, team),
        partial(measure, mesh=2 * trials.side, halos=halos),
        on_step=lambda: advance(next(costs)),
    )
    for output in run.values():
        for name in ("k", "modes", *SPECTRA):
            output[name] = output[name][: trials.side // 2]
    return dict(zip(trials.redshifts, run.values(), strict=True))


def _halo_settings(trials: Trials, small: Resolved) -> HaloFinder | None:
    """The finder of a small run. Unless the user has set a linking length, its force does."""
    config = trials.plan.config
    if not (config.output.halos or config.lightcone.halos or config.halos.overdensities):
        return None
    finer = (small.box.particles // trials.side) ** 3
    linking = config if config.is_given("halos.linking_length") else small
    return HaloFinder(
        linking_length=linking.halos.linking_length,
        min_members=max(int(BELOW_THE_CUT * finer * config.halos.min_members), 1),
        overdensities=config.halos.overdensities,
        correct_masses=config.halos.correct_masses,
    )


def _report(trials: Trials, runs: dict[str, Run]) -> Report:
    reference = runs["reference"]
    first_output = reference[trials.redshifts[0]]

    def errors_of(run: str, name: str) -> np.ndarray:
        return np.array([spectrum_errors(runs[run][z], reference[z], name) for z in reference])

    errors = {name: errors_of("as it is", name) for name in SPECTRA}
    curve = partial(curve_of, first_output["k"], first_output["modes"])
    curves = {name: [*map(curve, errors[name], errors_of("converged", name))] for name in SPECTRA}
    reach = {
        name: {
            tolerance: [reach_of(each, tolerance) for each in curves[name]]
            for tolerance in TOLERANCES
        }
        for name in SPECTRA
    }
    same_particles = {
        name: np.array(
            [spectrum_errors(runs["as it is"][z], runs["converged"][z], name) for z in reference]
        )
        for name in SPECTRA
    }
    own_reach = {
        name: [reach_of(curve(each, 0 * each), TOLERANCES[0]) for each in same_particles[name]]
        for name in SPECTRA
    }
    unsure = [name for name in SPECTRA if any(r.doubt for r in reach[name][TOLERANCES[0]])]
    report = Report(
        redshifts=np.array(trials.redshifts),
        k=first_output["k"],
        power=errors["P"],
        P0=errors["P0"],
        P2=errors["P2"],
        curves=curves,
        reach=reach,
        same_particles=same_particles,
        same_particles_reach=own_reach,
        halos={},
        advice=advise(trials, runs, unsure),
        particles=trials.side,
        box_size=trials.box_size,
        seed=trials.as_it_is().initial.seed,
        missing=missing_waves(trials.plan.start.linear.spectrum, trials.plan.config.box.size),
    )
    if "members" not in first_output:
        return report
    by_output = [_halo_verdicts(trials, runs["as it is"][z], reference[z]) for z in reference]
    return replace(report, halos={mass: [at[mass] for at in by_output] for mass in by_output[0]})


def _halo_verdicts(trials: Trials, ours: Output, theirs: Output) -> dict[str, HaloVerdict]:
    config = trials.plan.config
    comparison = HaloComparison(
        ours,
        theirs,
        matched=twins(ours, theirs, trials.box_size, trials.spacing, finer=FINER),
        particle_mass=particle_mass(config.cosmology.background, trials.spacing),
        min_members=config.halos.min_members,
        correction=correction_in(trials.plan),
    )
    masses = ["mass", *(f"m{name}" for name in config.halos.overdensities)]
    return {mass: comparison.verdict(mass) for mass in masses}
