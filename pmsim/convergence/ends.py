"""Choose the rows of a suite that lie at the ends of its range of parameters."""

from ..parallel.communicator import Communicator
from ..plan.plan import make_plan
from ..suites.checks import naming, without_camb
from ..suites.rows import Suite
from ..suites.titles import SEED
from .trials import scalable

OF_THE_RUN = ("preset", "box.", "time.", "force.", "cosmology.omega_m", "cosmology.omega_cdm_h2")


def rows_at_the_ends(suite: Suite) -> list[int]:
    """The least and the most clustered row, and the ends of Ω_m and of the box, steps and force.

    Clustering is the rms linear density on the lattice, among the rows at the ends of any column.
    """
    ends = {key: _ends_of(suite, key) for key in suite.table.columns if key != SEED}
    candidates = sorted({suite.rows[0]}.union(*ends.values()))
    rms = {row: _rms(suite, row) for row in candidates}
    chosen = {min(rms, key=rms.__getitem__), max(rms, key=rms.__getitem__)}
    return sorted(chosen.union(*(rows for key, rows in ends.items() if key.startswith(OF_THE_RUN))))


def _ends_of(suite: Suite, key: str) -> set[int]:
    """The rows with a column's least and greatest value. Each preset or spectrum gets a row."""
    column = suite.table.columns[key]
    first_rows = {repr(column[row]): row for row in reversed(suite.rows)}
    if len(first_rows) == 1:
        return set()
    if all(isinstance(column[row], int | float) for row in suite.rows):
        return {min(suite.rows, key=column.__getitem__), max(suite.rows, key=column.__getitem__)}
    return set(first_rows.values()) if key.startswith((*OF_THE_RUN, "initial.spectrum")) else set()


def _rms(suite: Suite, row: int) -> float:
    with naming(suite, row):
        return make_plan(without_camb(scalable(suite.config(row))), Communicator()).start.rms
