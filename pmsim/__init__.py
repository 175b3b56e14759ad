"""Cosmological particle-mesh simulations that start at the Big Bang.

The public interface is what `__all__` lists. Names load on first use, so that the command line
starts quickly and importing pmsim never starts MPI.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError as InputError
from .errors import RunError as RunError
from .version import __version__ as __version__

_MODULES = {
    "analysis.density": ["density_slice"],
    "analysis.grids": ["grid", "grid_vjp"],
    "analysis.lagrangian": ["cauchy_invariants", "jacobian", "residual", "residual_spectrum"],
    "analysis.measured_power": [
        "bias",
        "bispectrum",
        "cross_spectrum",
        "multipoles",
        "power_spectrum",
    ],
    "particles.catalogue": ["Catalogue"],
    "config.load": ["load_config"],
    "config.schema": ["Config"],
    "convergence.accuracy": ["accuracy"],
    "gradient": ["vjp"],
    "halos.abundance": ["mass_function"],
    "halos.catalogue": ["open_halos"],
    "halos.finder": ["find_halos"],
    "halos.subhalos": ["open_subhalos"],
    "linear_fields": ["linear_density", "white_noise"],
    "snapshots.snapshot": ["open_snapshot"],
    "job.job": ["run"],
    "suites.work": ["suite"],
    "simulation": ["Simulation", "local_planes"],
    "particles.state": ["State", "load_state"],
}
__all__ = ["InputError", "RunError", "__version__"]
__all__ += [name for names in _MODULES.values() for name in names]
sys.modules["pmsim.state"] = sys.modules[__name__]  # where the first stored pickles look for State

if TYPE_CHECKING:
    from .analysis.density import density_slice as density_slice
    from .analysis.grids import grid as grid
    from .analysis.grids import grid_vjp as grid_vjp
    from .analysis.lagrangian import cauchy_invariants as cauchy_invariants
    from .analysis.lagrangian import jacobian as jacobian
    from .analysis.lagrangian import residual as residual
    from .analysis.lagrangian import residual_spectrum as residual_spectrum
    from .analysis.measured_power import bias as bias
    from .analysis.measured_power import bispectrum as bispectrum
    from .analysis.measured_power import cross_spectrum as cross_spectrum
    from .analysis.measured_power import multipoles as multipoles
    from .analysis.measured_power import power_spectrum as power_spectrum
    from .config.load import load_config as load_config
    from .config.schema import Config as Config
    from .convergence.accuracy import accuracy as accuracy
    from .gradient import vjp as vjp
    from .halos.abundance import mass_function as mass_function
    from .halos.catalogue import open_halos as open_halos
    from .halos.finder import find_halos as find_halos
    from .halos.subhalos import open_subhalos as open_subhalos
    from .job.job import run as run
    from .linear_fields import linear_density as linear_density
    from .linear_fields import white_noise as white_noise
    from .particles.catalogue import Catalogue as Catalogue
    from .particles.state import State as State
    from .particles.state import load_state as load_state
    from .simulation import Simulation as Simulation
    from .simulation import local_planes as local_planes
    from .snapshots.snapshot import open_snapshot as open_snapshot
    from .suites.work import suite as suite


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module 'pmsim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
