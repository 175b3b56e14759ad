"""A user's own statistic: a function that is called at every output of every row."""

import re
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments.values import shown
from ..errors import InputError, RunError, Stalled
from ..files.array_files import file_header, reading, write_arrays
from ..files.paths import expanded
from ..halos.subhalos import Subhalos, read_subhalos
from ..parallel.communicator import Communicator
from ..particles.state import State
from ..plan.plan import Plan
from ..products import OutputTime, Product
from ..products.product import Stacked
from ..products.trees import SubhaloFiles
from .shapes import Shapes
from .shared_communicator import Interrupted, shared

KIND = "statistics"
ALARM = ".pmsim-alarm"  # in the row's folder, while a rank's exception ends the others' calls
LIMIT_VALUES = 1 << 27  # in one array
OURS = re.compile(
    r"k|modes|power|multipoles|shot_noise|redshift|mass|done|failed|finished_at|parameters|labels"
    r"|inputs|halo_(multipoles|min_mass|shot_noise)|(mass_function|halo_counts)(_m\w+)?"
)

Each = Callable[[State, int], Any]


def function_for(given: Any) -> Each | None:
    """The function itself, or the one that "file.py:function" names."""
    if given is None or callable(given):
        return given
    file, _, name = given.rpartition(":") if isinstance(given, str) else ("", "", "")
    if not (file and name):
        raise InputError(
            f"each must be a function(state, row), or name one as in stats.py:measure, not "
            f"{shown(given)}."
        )
    path = expanded(file, "--each")
    if not path.is_file():
        raise InputError(f"{path}, which --each names, does not exist. Check the path.")
    sys.path.append(str(path.absolute().parent))  # so that it can import its neighbours
    try:
        function = runpy.run_path(str(path), run_name=f"pmsim_each_{path.stem}").get(name)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} cannot be loaded. Mend it:\n{_users_traceback(error)}") from None
    if not callable(function):
        raise InputError(f"{path} has no function {name}. Check the name after the colon.")
    return function


@dataclass(eq=False, repr=False)
class StateWithSubhalos(State):
    """What the function gets in a run with trees."""

    subhalo_file: Path = Path()

    @cached_property
    def subhalos(self) -> Subhalos:
        """All of this output's subhalos, on every rank of the row. They must all ask."""
        return read_subhalos(self.subhalo_file, self.team, distributed=False)


class UserStatistics(Product):
    """What the function returns at one output. Once it is on disk, it is not computed again."""

    name = "statistics_{}.hdf5"
    switches = ()

    def __init__(self, plan: Plan, function: Each, row: int, shapes: Shapes) -> None:
        super().__init__(plan)
        self._function = function
        self._row = row
        self._shapes = shapes

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        state = now.state
        if self.config.output.trees:
            path = now.directory / SubhaloFiles.name.format(self.labels()[now.steps_done])
            given = {f.name: getattr(state, f.name) for f in fields(state) if f.init}
            state = StateWithSubhalos(**given, subhalo_file=path)
        result = self._call(state, alarm=now.directory / ALARM)

        def save() -> None:
            arrays = arrays_in(result)
            self._shapes.require_same(arrays)
            header = file_header(
                KIND, redshift=now.state.redshift, **now.plan.origin(now.steps_done)
            )
            rows = {name: (values[None], "unknown") for name, values in arrays.items()}
            write_arrays(Communicator(), paths[0], header, rows)

        now.on_root(save)

    def _call(self, state: State, alarm: Path) -> Any:
        """Call the function on every rank of the row. If it fails on any, so do all."""
        result = None
        failure = None
        with shared(state.team, alarm) as team:
            try:
                result = self._function(
                    replace(state, lattice=replace(state.lattice, team=team)), self._row
                )
            except Interrupted:
                pass
            except Stalled:
                raise
            except (Exception, SystemExit) as error:
                failure = _users_traceback(error)
                team.comm.interrupt()
        with state.team.comm.together():
            if failure:
                raise RunError(f"your function failed at z = {state.redshift:.4g}:\n{failure}")
        return result

    @classmethod
    def for_suite(cls, path: Path) -> dict[str, Stacked]:
        with reading(path, KIND) as file:
            return {name: Stacked(np.asarray(dataset[0])) for name, dataset in file.items()}


def arrays_in(result: Any) -> dict[str, np.ndarray]:
    """What the function has returned, as floats. A masked value becomes NaN."""
    if not isinstance(result, Mapping):
        raise InputError(
            f'your function must return a dict, such as {{"wp": values}}, not {shown(result)}.'
        )
    return {_checked_name(name): _as_floats(name, value) for name, value in result.items()}


def _checked_name(name: Any) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w .+-]{0,99}", name)):
        raise InputError(
            f"your function returned the name {shown(name)}. Use letters, digits and underscores."
        )
    if OURS.fullmatch(name):
        raise InputError(
            f"your function returned the name {name!r}, which suite.hdf5 keeps for pmsim's own "
            f"results. Choose another, such as 'my_{name}'."
        )
    return name


def _as_floats(name: str, value: Any) -> np.ndarray:
    try:
        values = np.asarray(value)
    except (ValueError, TypeError):
        values = np.array(None)
    if values.dtype.kind not in "biufc" or not 0 < values.size <= LIMIT_VALUES:
        raise InputError(
            f"your function's {name!r} must be a number, or an array of 1 to {LIMIT_VALUES:,} "
            f"numbers, not {shown(value)}."
        )
    values = values.astype(complex if values.dtype.kind == "c" else float)
    if np.ma.isMA(value):
        values[np.ma.getmaskarray(value)] = np.nan
    return values


def _users_traceback(error: BaseException) -> str:
    """The traceback from the first frame that is the user's."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__") in (__name__, "runpy"):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
