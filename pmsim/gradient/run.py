"""`vjp`: a run, and the pullback of a loss on its results to what it started from."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from ..arguments import UserArray, instance, number
from ..backend import Array
from ..config.schema import Config
from ..errors import InputError
from ..initial.from_field import BigBang
from ..initial.start import Arguments
from ..particles.state import GATHER_LIMIT, State, from_sites
from ..plan.memory import check_memory
from .adjoint import Recording, StateCotangent
from .cosmology import cosmology_gradient
from .setup import gradient_memory, plan_with_gradient


class Gradient:
    """The gradient of a loss with respect to a run's inputs, as the pullback of `vjp` returns it.

    Attributes
    ----------
    noise : ndarray, shape (N, N, N), or None
        ∂loss/∂(white noise). If you gave the noise, the gradient has that array's shape. Otherwise
        it is whole on every rank, or None if it would take over 1 GiB.
    density : ndarray, shape (N, N, N), or None
        ∂loss/∂(linear density), in place of `noise`, for a run that started from a density.
    local : ndarray, shape (planes, N, N)
        This rank's lattice planes of either.
    cosmology : dict
        ∂loss/∂(each cosmological parameter), with the other parameters fixed.

    Examples
    --------
    A higher σ8 moves the particles further, so it raises the loss ΣΨ².

    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state, pullback = pmsim.vjp(config)
    >>> gradient = pullback(displacements=2 * state.local_displacements())
    >>> print(gradient.cosmology["sigma8"] > 0)
    True
    """

    def __init__(self, kind: str, local: np.ndarray, whole: Any, chain: Callable[[], Any]) -> None:
        self.local = local
        self._chain = chain
        self.noise, self.density = (
            whole if kind == name else None for name in ("noise", "density")
        )

    @cached_property
    def cosmology(self) -> dict[str, float]:
        """The gradient with respect to each parameter.

        It is worked out on first use, by any rank alone.
        """
        return self._chain()

    def __repr__(self) -> str:
        field = "noise" if self.density is None else "density"
        return f"<Gradient with respect to the {field} and the cosmology>"


class Results:
    """The particles at all outputs and the maps of the sky, as `vjp(outputs=True)` returns them.

    The maps are in HEALPix's RING order, and are smoothed so that they have a gradient. Without a
    lightcone, all attributes but `states` are None.

    Attributes
    ----------
    states : list of State
        The particles at each of `output.redshifts`, in time order.
    maps : ndarray, shape (shells, pixels)
        The density contrast δ in each shell of the lightcone.
    kappa : ndarray, shape (pixels,)
        The lensing convergence for sources at `lightcone.z_max`.
    kappa_sources : ndarray, shape (sources, pixels)
        The convergence for each of `lightcone.sources`.
    local_pixels : slice
        The pixels that this rank holds.
    window : ndarray, shape (2·nside + 1,)
        The factor by which the smoothing multiplies a_ℓm, from ℓ = 0 on.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> results, pullback = pmsim.vjp(config.replace({"output.redshifts": [1, 0]}), outputs=True)
    >>> results
    <Results at z = 1, 0>
    """

    def __init__(self, recording: Recording) -> None:
        self.states = [state for _, state in sorted(recording.states.items())]
        self.maps = None
        self.kappa = None
        self.kappa_sources = None
        self.local_pixels = None
        sky = recording.sky
        if sky:
            self.maps = sky.overdensities()
            self.local_pixels = sky.pixels.local
            kappas = sky.cone.lensing @ self.maps
            self.kappa = kappas[0]
            self.kappa_sources = kappas[1:]
        self._sky = sky

    @property
    def window(self) -> np.ndarray | None:
        """What the maps' smoothing multiplies a_ℓm by, for ℓ from 0 to 2·nside."""
        return self._sky.rings.window if self._sky else None

    def __repr__(self) -> str:
        redshifts = ", ".join(f"{state.redshift:.4g}" for state in self.states)
        maps = ", with maps" if self._sky else ""
        return f"<Results at z = {redshifts}{maps}>"


def vjp(
    config: Config,
    *,
    noise: np.ndarray | None = None,
    density: np.ndarray | None = None,
    spectrum: Any = None,
    comm: Any = None,
    outputs: bool = False,
) -> tuple[Any, Callable[..., Gradient]]:
    """Run a simulation, and return its result with a pullback that computes gradients.

    The name stands for vector-Jacobian product. Gradients cover the presets `pm` and `paper`. If
    `config` names no preset, this function takes `pm`.

    Parameters
    ----------
    config : Config
        The parameters of the run.
    noise : ndarray, shape (N, N, N), optional
        White noise of unit variance, in place of the seed. Each rank may give only its
        `local_planes`.
    density : ndarray, shape (N, N, N), optional
        The linear density contrast at z = 0, in place of the seed and the spectrum.
    spectrum : (k, P), data frame or callable, optional
        The linear power spectrum, in place of `initial.spectrum`. k is in h/Mpc, and P in (Mpc/h)³.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.
    outputs : bool, default False
        Whether to return the states at all of `output.redshifts`, and the maps of any lightcone.

    Returns
    -------
    result : State or Results
        The final particles, or the `Results` if `outputs` is true.
    pullback : callable
        It returns a `Gradient`, and may be called any number of times. Its arguments
        `displacements` and `velocities` are the gradients of your loss with respect to this rank's
        `local_displacements()` and `local_velocities()`, of shape (planes, N, N, 3). `hubble_flow`
        is that with respect to aH. If `outputs` is true, each of these is a list with an item or
        None for each state, and it also takes `maps`, `kappa` and `kappa_sources`.

    Examples
    --------
    This is the gradient of the loss ΣΨ² with respect to the initial white noise.

    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state, pullback = pmsim.vjp(config)
    >>> pullback(displacements=2 * state.local_displacements()).noise.shape
    (16, 16, 16)
    """
    instance(
        "outputs", outputs, (bool, np.bool_), "True or False; output.redshifts names the times"
    )
    arguments = Arguments(density, noise, spectrum)
    plan, team, cone = plan_with_gradient(config, comm, arguments, bool(outputs))
    start = cast(BigBang, plan.start)
    kept = plan.outputs if outputs else (len(plan.steps),)
    field = start.density or start.noise
    is_given = noise is not None or density is not None
    is_part = bool(field and field.is_part)
    is_whole = team.comm.any(not is_part) and (
        is_given or 8 * config.box.particles**3 <= GATHER_LIMIT
    )
    memory = gradient_memory(
        plan,
        ranks=team.comm.size,
        threads=team.backend.threads,
        is_whole=is_whole,
        states=len(kept),
        cone=cone,
    )
    check_memory(team, memory)
    recording = Recording(plan, team, kept, cone)

    def pull_back(given: list[tuple[Any, Any, Any]], maps: tuple[Any, Any, Any]) -> Gradient:
        with team.comm.together():
            by_state = {
                steps: _checked(recording.states[steps], *cotangent)
                for steps, cotangent in zip(sorted(kept), given, strict=True)
            }
            by_maps = _checked_maps(recording, *maps)
        uses_maps = team.comm.any(any(part is not None for part in maps))

        def taken(steps: int) -> StateCotangent:
            *arrays, flow = by_state.pop(steps)
            with team.comm.together():
                psi, velocities = (_field(recording.states[steps], array) for array in arrays)
            return StateCotangent(psi, velocities, flow)

        local, cotangents = recording.pull_back(taken, by_maps if uses_maps else None)
        whole = team.comm.concatenate(local) if is_whole else None
        whole = local if is_part else whole
        if whole is not None and field and config.initial.field_order == "fortran":
            whole = np.transpose(whole)
        chain = partial(cosmology_gradient, plan, cotangents)
        return Gradient("density" if start.density else "noise", local, whole, chain)

    def of_the_end(
        displacements: Any = None, velocities: Any = None, hubble_flow: float = 0.0
    ) -> Gradient:
        """Pull back a gradient with respect to the final state.

        `hubble_flow` is the gradient with respect to the final aH, from `grid_vjp` in redshift
        space.
        """
        return pull_back([(displacements, velocities, hubble_flow)], (None, None, None))

    def of_all(
        displacements: Any = None,
        velocities: Any = None,
        hubble_flow: Any = None,
        *,
        maps: Any = None,
        kappa: Any = None,
        kappa_sources: Any = None,
    ) -> Gradient:
        named = {
            "displacements": displacements,
            "velocities": velocities,
            "hubble_flow": hubble_flow,
        }
        with team.comm.together():
            lists = [_for_each_state(name, value, len(kept)) for name, value in named.items()]
        return pull_back(list(zip(*lists, strict=True)), (maps, kappa, kappa_sources))

    return (Results(recording), of_all) if outputs else (recording.states[kept[0]], of_the_end)


def _for_each_state(name: str, given: Any, count: int) -> list[Any]:
    if given is None:
        return [None] * count
    if not (isinstance(given, list | tuple) or np.ndim(given)) or len(given) != count:
        raise InputError(
            f"{name} must be a list, with an item or None for each of {count} state(s)."
        )
    return list(given)


def _checked(state: State, displacements: Any, velocities: Any, flow: Any) -> tuple[Any, ...]:
    psi, velocities = (
        None if given is None else state.local_array(name, given, "1")
        for name, given in (("displacements", displacements), ("velocities", velocities))
    )
    return psi, velocities, 0.0 if flow is None else number("hubble_flow", flow)


def _field(state: State, given: UserArray | None) -> Array:
    """What is masked has no part in the loss."""
    if given is None:
        return None
    field = state.lattice.zeros()
    for planes in state.lattice.batches():
        field[:, planes] = from_sites(state.team, given.take(planes, masked_as=0))
    return field


def _checked_maps(
    recording: Recording, maps: Any, kappa: Any, kappa_sources: Any
) -> tuple[np.ndarray, np.ndarray] | None:
    """A user's gradient with respect to δ and all the κ."""
    sky = recording.sky
    if not sky:
        if any(given is not None for given in (maps, kappa, kappa_sources)):
            raise InputError("this run has no maps. Set lightcone.z_max.")
        return None

    def taken(name: str, given: Any, *rows: int) -> np.ndarray:
        shape = *rows, sky.pixels.count
        if given is None:
            return np.zeros(shape)
        return UserArray(f"this rank's {name}", given, shape).take(masked_as=0)

    kappas = [taken("kappa", kappa), *taken("kappa_sources", kappa_sources, len(sky.cone.sources))]
    return taken("maps", maps, sky.cone.shells), np.array(kappas)
