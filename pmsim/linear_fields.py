"""The white noise and the linear density of a run, as arrays on its lattice."""

from typing import Any, cast

import numpy as np

from .config.dotted_keys import nested
from .config.schema import Config, require_config
from .errors import InputError
from .initial.from_field import BigBang
from .initial.local_fields import local_density, local_noise
from .initial.start import Arguments
from .parallel.lattice import Lattice
from .parallel.team import Team, warn
from .particles.state import GATHER_LIMIT
from .plan.ranks import plan_on

OF_THE_FIELD = ("box.", "cosmology.", "initial.", "compute.")
OF_A_LATE_START = ("initial.method", "initial.redshift", "initial.lpt_order")


def white_noise(config: Config, *, local: bool = False, comm: Any = None) -> np.ndarray:
    """Draw the white noise that a run gets from its seed.

    A `Simulation` that is given this array as `noise` repeats the run of that seed.

    Parameters
    ----------
    config : Config
        The parameters of the run.
    local : bool, default False
        Whether to return only this rank's `local_planes`, and not the whole field.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.

    Returns
    -------
    ndarray, shape (N, N, N)
        Gaussian noise of unit variance. The modes that no run uses, such as the mean, are zero.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> pmsim.white_noise(config).shape
    (16, 16, 16)
    """
    require_config(config)
    if config.initial.density:
        raise InputError("a run from initial.density has no white noise. Remove that key.")
    start, lattice = _start_of(config, comm, Arguments())
    noise = _joined(lattice, local_noise(start, lattice), local)
    return noise.T if config.initial.field_order == "fortran" else noise


def linear_density(
    config: Config,
    *,
    noise: np.ndarray | None = None,
    spectrum: Any = None,
    local: bool = False,
    comm: Any = None,
) -> np.ndarray:
    """Compute the linear density contrast at z = 0, at the lattice site of each particle.

    Parameters
    ----------
    config : Config
        The parameters of the run.
    noise : ndarray, shape (N, N, N), optional
        White noise of unit variance, in place of the seed.
    spectrum : (k, P), data frame or callable, optional
        The linear power spectrum, in place of `initial.spectrum`. k is in h/Mpc, and P in (Mpc/h)³.
    local : bool, default False
        Whether to return only this rank's `local_planes`, and not the whole field.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.

    Returns
    -------
    ndarray, shape (N, N, N)
        δ, indexed [i, j, k] by lattice site.

    Examples
    --------
    This weights each particle by its linear density, as in a Lagrangian model of galaxy bias.

    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state = pmsim.Simulation(config).run()
    >>> weights = 1 + 0.5 * pmsim.linear_density(config)
    >>> pmsim.grid(state, 8, weights=weights).density.shape
    (8, 8, 8)
    """
    require_config(config)
    start, lattice = _start_of(config, comm, Arguments(noise=noise, spectrum=spectrum))
    return _joined(lattice, local_density(start, lattice), local)


def field_alone(config: Config) -> Config:
    """The parameters that shape the linear field, in a run that needs next to nothing else."""
    if config.initial.method == "snapshot":
        raise InputError("a run that starts from a snapshot has no linear field.")
    values = {
        key: value
        for key, value in config.given.items()
        if key.startswith(OF_THE_FIELD) and key not in OF_A_LATE_START
    }
    values |= {"preset": "paper", "time.steps": 1}
    values |= {"force.early.mesh": config.box.particles, "force.early.resample": 1}
    return Config(**nested(values))


def _start_of(config: Config, comm: Any, arguments: Arguments) -> tuple[BigBang, Lattice]:
    team = Team.start(comm, **config.compute.model_dump())
    start = plan_on(team, field_alone(config), arguments).start
    for warning in start.config.judged(start.diagnostics):
        warn(team.comm, warning)
    return cast(BigBang, start), Lattice(team, config.box.particles, config.box.size)


def _joined(lattice: Lattice, planes: np.ndarray, local: bool) -> np.ndarray:
    comm = lattice.team.comm
    lattice.team.release()
    if local or comm.size == 1:
        return planes
    if planes.itemsize * lattice.side**3 > GATHER_LIMIT:
        raise InputError("the whole field would pass 1 GiB on every rank. Pass local=True.")
    return comm.concatenate(planes)
