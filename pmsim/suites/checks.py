"""Checks every row of a suite before any runs.

Each row's values are validated. Planning a run takes a thousand times as long, so that is done once
for each kind of row, and for the rows with the least and the greatest value of each number.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, NamedTuple

from ..config.cosmology import Cosmology
from ..config.dotted_keys import nested
from ..config.roles import Role
from ..config.schema import Config
from ..config.values import Table
from ..errors import InputError
from ..initial.start import Arguments
from ..job.job import review
from ..job.outputs import Outputs
from ..mesh.sizes import Memory
from ..parallel.communicator import Communicator
from ..parallel.slabs import Slabs
from ..plan.plan import make_plan
from ..plan.ranks import check_ranks
from .rows import Suite
from .titles import DEFAULTS, SEED

FEW_KINDS = 256  # up to so many, each combination of numbers outside [cosmology] is its own kind
SHAPING_A_SPECTRUM = Cosmology.keys_with(Role.TRANSFER)


class Needs(NamedTuple):
    """The memory and the disk space of one row, or of a suite."""

    memory: Memory  # of one rank, in the most demanding row
    disk: int  # bytes, for the products of all rows
    checkpoints: int  # bytes, in the most demanding row
    warnings: list[str]


@contextmanager
def naming(suite: Suite, row: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{suite.table.place(row)}: {error}") from None


def share_of(rows: Sequence[int], comm: Communicator) -> Sequence[int]:
    """Consecutive, so that the lowest rank's complaint is about the first bad row."""
    return rows[Slabs(len(rows), comm.size, comm.rank).local]


def check_suite(suite: Suite, comm: Communicator, ranks_per_run: int, threads: int = 1) -> Needs:
    """Check every row, and return what the suite needs. The ranks share the work."""
    with comm.together():
        _validate(suite, share_of(suite.rows, comm))
    kinds = _kinds(suite)
    samples = [_extremes(suite, rows) for rows in kinds]
    with comm.together():
        planned = share_of(sorted({row for rows in samples for row in rows}), comm)
        mine = {row: _rehearse(suite, row, ranks_per_run, threads) for row in planned}
    found = {row: needs for part in comm.allgather(mine) for row, needs in part.items()}
    memory = Memory()
    warnings = dict[str, str]()
    for row, needs in found.items():
        memory |= needs.memory
        warnings |= {text: f"row {row}: {text}" for text in needs.warnings if text not in warnings}
    sizes = (max(found[row].disk for row in rows) for rows in samples)
    disk = sum(len(rows) * size for rows, size in zip(kinds, sizes, strict=True))
    checkpoints = max(needs.checkpoints for needs in found.values())
    return Needs(
        memory,
        disk,
        checkpoints,
        [*suite.table.warnings, *_suite_warnings(suite), *warnings.values()],
    )


def _validate(suite: Suite, rows: Sequence[int]) -> None:
    """Validate the rows' values.

    Only the tables that the columns touch are made, which is quicker.
    """
    displaced = suite.base.displaced_by(suite.table.columns)
    given = {key: value for key, value in suite.base.given.items() if key not in displaced}
    for name, table in suite.base:
        keys = [key for key in suite.table.columns if key.partition(".")[0] == name]
        if not (keys and isinstance(table, Table)):
            continue
        shared = {key: given[key] for key in given if key.partition(".")[0] == name}
        for row in rows:
            values = {key: suite.table.columns[key][row] for key in keys}
            try:
                type(table)(**nested(shared | values)[name])
            except ValueError:
                with naming(suite, row):
                    suite.config(row)


def _kinds(suite: Suite) -> list[list[int]]:
    """The rows in groups. Those of a group differ only in numbers, and agree on which are 0."""

    def grouped(is_exact: Callable[[str], bool]) -> list[list[int]]:
        traits = [
            [repr(v) if is_exact(key) or not _is_number(v) else v == 0 for v in column]
            for key, column in suite.table.columns.items()
            if key != SEED
        ]
        groups: dict[tuple[Any, ...], list[int]] = {}
        for row in suite.rows:
            groups.setdefault(tuple(column[row] for column in traits), []).append(row)
        return list(groups.values())

    kinds = grouped(lambda key: not key.startswith("cosmology."))
    return kinds if len(kinds) <= FEW_KINDS else grouped(lambda _: False)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _extremes(suite: Suite, rows: list[int]) -> set[int]:
    numbers = [column for column in suite.table.columns.values() if _is_number(column[rows[0]])]
    return {rows[0], *(end(rows, key=c.__getitem__) for c in numbers for end in (min, max))}


def _rehearse(suite: Suite, row: int, ranks: int, threads: int) -> Needs:
    with naming(suite, row):
        config = without_camb(suite.config(row))
        check_ranks(config, ranks)
        outputs, warnings = review(make_plan(config, Communicator()), Arguments())
    return Needs(outputs.memory(ranks, threads), *_disk(outputs), warnings)


def without_camb(config: Config) -> Config:
    """The parameters with a fit for CAMB, which takes seconds and gives much the same plan."""
    if config.initial.spectrum != "camb" or not find_spec("camb"):
        return config
    cosmology = {"cosmology.omega_m": config.cosmology.omega_m, "cosmology.m_nu": 0}
    return config.overruled({"initial.spectrum": "eisenstein-hu"} | cosmology)


def _disk(outputs: Outputs) -> tuple[int, int]:
    *products, checkpoints = (count * size for _, count, size in outputs.disk())
    return sum(products), checkpoints


def _suite_warnings(suite: Suite) -> list[str]:
    """About what the rows have in common."""
    columns = suite.table.columns
    initial = suite.base.initial
    rows = suite.rows
    varied = {key for key, values in columns.items() if any(v != values[0] for v in values)}
    warnings = []
    seed = columns[SEED][rows[0]] if SEED in columns else initial.seed
    fields = "initial.noise", "initial.density", "initial.snapshot"
    draws = not any(key in columns or suite.base.given.get(key) for key in fields)
    is_a_pair = "initial.inverted" in varied  # whose two runs must share their seed
    if draws and len(suite) > 1 and SEED not in varied and not is_a_pair:
        warnings.append(
            f"all rows share the seed {seed}, and so their phases. For a seed of its own in each, "
            "add a column seed, or --first-seed 0 for the row's number"
        )
    if (
        len(columns) == 1
        and SEED in columns
        and initial.seed not in (DEFAULTS[SEED], seed - rows[0])
    ):
        warnings.append(
            f"initial.seed = {initial.seed} has no effect, as each row has its own. To begin "
            f"there, use --first-seed {initial.seed}"
        )
    shaping = [name for name in SHAPING_A_SPECTRUM if f"cosmology.{name}" in varied]
    if shaping and initial.has_table and "initial.spectrum" not in columns:
        warnings.append(
            f"the rows differ in {', '.join(shaping)}, but share the spectrum {initial.spectrum}. "
            'Set initial.spectrum = "camb", or add a column of tables'
        )
    return warnings
