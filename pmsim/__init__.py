"""Cosmological particle-mesh simulations that start at the Big Bang.

The public interface is what `__all__` lists. Names load on first use, so that the command line
starts quickly and importing pmsim never starts MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, RunError
from .version import __version__

if TYPE_CHECKING:
    from .analysis.density import density_slice
    from .analysis.lagrangian import cauchy_invariants, jacobian, residual, residual_spectrum
    from .analysis.spectra import bispectrum, cross_spectrum, power_spectrum
    from .api import open_snapshot
    from .config.load import load_config
    from .config.schema import Config
    from .job.job import run
    from .simulation import Simulation
    from .state import State

__all__ = [
    "Config",
    "InputError",
    "RunError",
    "Simulation",
    "State",
    "__version__",
    "bispectrum",
    "cauchy_invariants",
    "cross_spectrum",
    "density_slice",
    "jacobian",
    "load_config",
    "open_snapshot",
    "power_spectrum",
    "residual",
    "residual_spectrum",
    "run",
]

_HOMES = {
    "analysis.density": ["density_slice"],
    "analysis.lagrangian": ["cauchy_invariants", "jacobian", "residual", "residual_spectrum"],
    "analysis.spectra": ["bispectrum", "cross_spectrum", "power_spectrum"],
    "api": ["open_snapshot"],
    "config.load": ["load_config"],
    "config.schema": ["Config"],
    "job.job": ["run"],
    "simulation": ["Simulation"],
    "state": ["State"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module 'pmsim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
