"""A state in one file, to the last bit."""

from os import PathLike
from typing import Any

from ..errors import InputError
from ..files.paths import expanded
from ..parallel.lattice import Lattice
from ..parallel.team import Team
from ..state import State, from_sites, to_sites
from .arrays import cosmology_in, file_header, reading, save_whole, write_arrays


def save_state(state: State, path: str | PathLike[str]) -> None:
    team, header = state.team, file_header("state", state.cosmology, a=state.a)
    header["box_size"] = state.box_size
    arrays = {name: (to_sites(team, getattr(state, name)), "Mpc/h") for name in ("psi", "pi")}
    target = expanded(path, "the state's file")
    save_whole(team.comm, target, lambda draft: write_arrays(team.comm, draft, header, arrays))


def load_state(path: str | PathLike[str], *, comm: Any = None, device: str = "cpu") -> State:
    """The state that `State.save` wrote, in the precision that it had."""
    source = expanded(path, "the state's file")
    with Team.start(comm).comm.together(), reading(source, "state") as file:
        side, precision = len(file["psi"]), {4: "single", 8: "double"}[file["psi"].dtype.itemsize]
    team = Team.for_analysis(comm, device, precision)
    if team.comm.size > side:
        raise InputError(f"{source} has {side} planes, so at most that many ranks can share it.")
    with team.comm.together(), reading(source, "state") as file:
        lattice = Lattice(team, side, float(file.attrs["box_size"]))
        psi, pi = (from_sites(team, file[name][lattice.slabs.local]) for name in ("psi", "pi"))
        return State(lattice, cosmology_in(file), float(file.attrs["a"]), psi, pi)
