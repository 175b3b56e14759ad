"""Runs and density grids as JAX functions, for `jit`, `grad`, `vmap` and `scan`.

This is the only module that needs JAX. The work is done by pmsim itself, in callbacks.
"""

import logging
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .arguments import instance, real_array
from .backend.gpu.device import keep_jax_from_filling_the_gpu
from .config.schema import Config, require_config
from .errors import InputError, RunError
from .gradient.pure import PureRun
from .gradient.pure_fields import PureGrid, PureLinearDensity
from .parallel.launch import usable_cores

try:
    import jax
    import jax.numpy as jnp
    from jax._src.xla_bridge import backends_are_initialized
    from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
except ImportError:
    raise ImportError("pmsim.jax needs JAX. Install the `jax` extra.") from None

__all__ = ["Result", "grid", "linear_density", "simulate"]

LEAST_THREADS = 4  # of XLA's, which wait more than they work
COPIED_AT_ONCE = 100 << 10  # bytes: XLA hands the copy of a larger array to one of its threads

log = logging.getLogger("pmsim")


def _give_xla_threads() -> int:
    """Make sure of enough threads if XLA has not started yet. Returns how many it has.

    A callback runs on one of them, and waits for another to copy its arguments.
    """
    stated = [os.environ.get(name, "") for name in ("PJRT_NPROC", "NPROC")]
    threads = next((int(text) for text in stated if text.isdigit()), len(usable_cores()))
    if threads < LEAST_THREADS and not stated[0] and not backends_are_initialized():
        os.environ["PJRT_NPROC"] = str(LEAST_THREADS)
        return LEAST_THREADS
    return threads


_XLA_THREADS = _give_xla_threads()
keep_jax_from_filling_the_gpu()


class Result(NamedTuple):
    """The outputs of a run in time order, as the function from `simulate` returns them.

    Attributes
    ----------
    displacements : Array, shape (outputs, N, N, N, 3)
        How far each particle has moved from its lattice site, in comoving Mpc/h.
    velocities : Array, shape (outputs, N, N, N, 3)
        Peculiar velocities in km/s.
    hubble_flow : Array, shape (outputs,)
        aH in km/s per comoving Mpc/h. In redshift space, a particle moves by v/(aH).
    maps : Array, shape (shells, pixels), or None
        The density contrast in each shell of the lightcone, in HEALPix's RING order.
    kappa : Array, shape (pixels,), or None
        The lensing convergence for sources at `lightcone.z_max`.
    kappa_sources : Array, shape (sources, pixels), or None
        The convergence for each of `lightcone.sources`.

    Examples
    --------
    >>> import pmsim.jax
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> result = pmsim.jax.simulate(config)(pmsim.white_noise(config))
    >>> print(result.hubble_flow)
    [100.]
    """

    displacements: Any
    velocities: Any
    hubble_flow: Any
    maps: Any = None
    kappa: Any = None
    kappa_sources: Any = None


def simulate(config: Config, *, spectrum: Any = None, comm: Any = None) -> Callable[..., Result]:
    """Make a JAX function that runs a simulation from its white noise.

    The function works under `jit`, `grad`, `vmap` and `scan`. It raises `InputError` for a value
    that cannot work. Under `jit`, `vmap` and `scan` it warns and returns NaN instead, so that a
    sampler rejects that proposal.

    Parameters
    ----------
    config : Config
        The parameters of the run. If it names no preset, the run takes `pm`.
    spectrum : (k, P), data frame or callable, optional
        The linear power spectrum, in place of `initial.spectrum`. k is in h/Mpc, and P in (Mpc/h)³.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.

    Returns
    -------
    callable
        `f(noise, cosmology=None)` returns a `Result`. The `noise` has unit variance and the shape
        (N, N, N). The `cosmology` is a dictionary of parameters to vary, such as `{"sigma8": 0.8}`.

    Examples
    --------
    >>> import jax
    >>> import pmsim.jax
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> simulate, noise = pmsim.jax.simulate(config), pmsim.white_noise(config)
    >>> def spread(sigma8):
    ...     return simulate(noise, {"sigma8": sigma8}).displacements.std()
    >>> print(jax.grad(spread)(0.8) > 0)
    True
    """
    _require_precision(config)
    run = PureRun(config, spectrum, comm)
    function = _differentiable(run)

    def simulation(noise: Any, cosmology: Mapping[str, Any] | None = None) -> Result:
        return Result(**function(_inputs(run, config, noise, cosmology)))

    return simulation


def linear_density(config: Config, *, spectrum: Any = None, comm: Any = None) -> Callable[..., Any]:
    """Make a JAX function that computes the linear density from the white noise.

    Parameters
    ----------
    config : Config
        The parameters of the run.
    spectrum : (k, P), data frame or callable, optional
        The linear power spectrum, in place of `initial.spectrum`. k is in h/Mpc, and P in (Mpc/h)³.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.

    Returns
    -------
    callable
        `f(noise, cosmology=None)` takes the same arguments as the function from `simulate`. It
        returns the linear density contrast at z = 0, of shape (N, N, N).

    Examples
    --------
    >>> import pmsim.jax
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> pmsim.jax.linear_density(config)(pmsim.white_noise(config), {"sigma8": 0.7}).shape
    (16, 16, 16)
    """
    _require_precision(config)
    field = PureLinearDensity(config, spectrum, comm)
    function = _differentiable(field)

    def density(noise: Any, cosmology: Mapping[str, Any] | None = None) -> Any:
        return function(_inputs(field, config, noise, cosmology))["density"]

    return density


def grid(
    config: Config, size: int, *, assignment: str = "cic", comm: Any = None
) -> Callable[..., Any]:
    """Make a JAX function that puts displaced particles on a grid.

    Parameters
    ----------
    config : Config
        The parameters of the run, for its box and its lattice.
    size : int
        The number of cells on each side.
    assignment : {"cic", "tsc", "pcs", "ngp"}, default "cic"
        The mass-assignment scheme.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.

    Returns
    -------
    callable
        `f(displacements, weights=None)` returns 1 + δ, of shape (..., size, size, size). The
        `displacements` are in Mpc/h, of shape (..., N, N, N, 3). The `weights` have the shape (...,
        N, N, N), and act as in `pmsim.grid`. Leading axes are broadcast.

    Examples
    --------
    >>> import pmsim.jax
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> result = pmsim.jax.simulate(config)(pmsim.white_noise(config))
    >>> pmsim.jax.grid(config, 8)(result.displacements[-1]).shape
    (8, 8, 8)
    """
    _require_precision(config)
    function = _differentiable(PureGrid(config, size, assignment, comm))
    cube = (config.box.particles,) * 3

    def density(displacements: Any, weights: Any = None) -> Any:
        leading = (np.ndim(displacements) - 4, np.ndim(weights) - 3)
        if max(leading) > 0:
            axes = [0 if count == max(leading) else None for count in leading]
            return jax.vmap(density, in_axes=axes)(displacements, weights)
        inputs = {"displacements": _array("displacements", displacements, (*cube, 3))}
        if weights is not None:
            inputs["weights"] = _array("weights", weights, cube)
        return function(inputs)["density"]

    return density


def _inputs(
    pure: PureRun | PureLinearDensity, config: Config, noise: Any, cosmology: Any
) -> dict[str, Any]:
    """Check the noise and the parameters, and put them into one dict."""
    cosmology = {} if cosmology is None else cosmology
    instance("cosmology", cosmology, Mapping, 'a dict, such as {"sigma8": 0.8}')
    pure.require_names(cosmology)
    inputs = {name: _array(name, value, ()) for name, value in cosmology.items()}
    return inputs | {"noise": _array("noise", noise, (config.box.particles,) * 3)}


def _require_precision(config: Config) -> None:
    require_config(config)
    if config.compute.precision == "double" and not jax.config.read("jax_enable_x64"):
        raise InputError(
            'compute.precision = "double" needs 64 bits in JAX. First call '
            'jax.config.update("jax_enable_x64", True), or use "single".'
        )


def _array(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    if not isinstance(value, jax.Array):
        value = real_array(name, value)
    if value.shape != shape or jnp.issubdtype(value.dtype, jnp.complexfloating):
        wanted = f"real, with the shape {shape}" if shape else "one real number"
        raise InputError(f"{name} must be {wanted}, not {value.dtype}{list(value.shape)}.")
    return jnp.asarray(value, None if jnp.issubdtype(value.dtype, jnp.floating) else float)


def _differentiable(
    pure: PureRun | PureGrid | PureLinearDensity,
) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """JAX may repeat, reorder or drop a call. So the adjoint pass is given the inputs again."""
    outputs = {name: jax.ShapeDtypeStruct(shape, pure.real) for name, shape in pure.shapes.items()}

    @jax.custom_vjp
    def function(inputs: dict[str, Any]) -> dict[str, Any]:
        return _call(pure.values, outputs, inputs)

    def forward(primals: dict[str, Any]) -> tuple[Any, Any]:
        inputs = custom_vjp_primal_tree_values(primals)
        varied = {name: None for name, primal in primals.items() if primal.perturbed}
        return _call(pure.values_for_gradient, outputs, inputs), (inputs, varied)

    def backward(residuals: Any, cotangents: dict[str, Any]) -> tuple[dict[str, Any]]:
        inputs, varied = residuals
        used = {name: c for name, c in cotangents.items() if not isinstance(c, SymbolicZero)}
        shapes = {
            name: jax.ShapeDtypeStruct(inputs[name].shape, inputs[name].dtype) for name in varied
        }
        found = _call(pure.gradient, shapes, inputs, used, varied)
        return (dict.fromkeys(inputs) | found,)

    function.defvjp(forward, backward, symbolic_zeros=True)
    return function


def _call(work: Callable[..., dict[str, Any]], shapes: dict[str, Any], *arguments: Any) -> Any:
    """An exception within XLA would end the whole computation, where NaN only ends one proposal."""

    def on_host(*arguments: Any) -> dict[str, np.ndarray]:
        found = work(*jax.tree.map(np.asarray, arguments))
        return {name: np.asarray(found[name], shape.dtype) for name, shape in shapes.items()}

    def forgiving(*arguments: Any) -> dict[str, np.ndarray]:
        try:
            return on_host(*arguments)
        except (InputError, RunError) as error:
            log.warning(f"pmsim.jax gives NaN, because {error}")
            return {name: np.full(s.shape, np.nan, s.dtype) for name, s in shapes.items()}

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
        _require_threads(jax.tree.leaves(arguments))
        return jax.pure_callback(forgiving, shapes, *arguments, vmap_method="sequential")
    return jax.tree.map(jnp.asarray, on_host(*arguments))


def _require_threads(arrays: list[Any]) -> None:
    is_large = any(array.size * array.dtype.itemsize >= COPIED_AT_ONCE for array in arrays)
    if is_large and _XLA_THREADS < 2:
        raise InputError(
            "JAX has started with one thread, with which this call would hang. Set the variable "
            f"PJRT_NPROC={LEAST_THREADS}, or import pmsim.jax before JAX computes anything."
        )
