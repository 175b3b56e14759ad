"""The base class of all ways to start a run: from the Big Bang, from LPT or from a snapshot."""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..config.cosmology import Cosmology
from ..config.roles import Role
from ..config.schema import Origin, Resolved
from ..cosmology.linear_power import TABLED_K
from ..cosmology.neutrinos import Neutrinos
from ..diagnostics import Diagnostics
from ..mesh.sizes import Memory, Sizes
from ..parallel.communicator import Communicator
from ..parallel.lattice import Lattice
from ..particles.state import State
from ..spectrum.linear import linear_theory
from .density_modes import expected_rms
from .neutrino_force import NeutrinoForce

OF_THE_FIELD = Cosmology.keys_with(Role.FIELD)


class Arguments(NamedTuple):
    """What a script passes in place of the input files of the same name."""

    density: Any = None
    noise: Any = None
    spectrum: Any = None
    is_trial: bool = False  # an optimiser's noise is not white on its way, and need not be told so


def neutrino_force(config: Resolved) -> NeutrinoForce | None:
    """The force of the neutrinos, if they have a mass and are not taken to be smooth."""
    cosmology = config.cosmology
    if not (cosmology.m_nu and config.force.neutrinos):
        return None
    neutrinos = Neutrinos(cosmology.background, cosmology.m_nu)
    return NeutrinoForce(neutrinos, config.box.particles, config.box.size)


class Start(ABC):
    """Making one reads and checks its inputs. Only `state` does heavy work."""

    a = 0.0  # the first scale factor
    keys: set[str]  # the dotted keys, and the names of the arguments, that it reads
    follows_spectrum = True  # whether the linear spectrum is that of its particles

    def __init__(self, config: Resolved, comm: Communicator, arguments: Arguments) -> None:
        self.config = config
        self.diagnostics = Diagnostics()
        box = config.box
        self.linear = linear_theory(config, comm, self.diagnostics, arguments.spectrum)
        self.rms = expected_rms(
            self.linear.spectrum, box.particles, box.size, config.initial.cutoff
        )
        self._expected_rms = self.rms
        self.neutrinos = neutrino_force(config)
        self.unfolded_until = 0.0  # the growth factor up to which the sheet cannot have folded
        self.defaults: dict[str, Any] = {}  # that the inputs imply, by dotted key
        is_typed = config.origin("cosmology.omega_b") is Origin.USER and not arguments.is_trial
        is_shaping = arguments.spectrum is None and not config.initial.has_table
        messages = self.diagnostics.faults if is_typed and is_shaping else self.diagnostics.warnings
        messages += config.cosmology.warnings
        if arguments.spectrum is not None:  # which has an amplitude of its own, like a table
            self.defaults["cosmology.sigma8"] = None

    @property
    def sigma8(self) -> float:
        """The amplitude.

        For a given density, that of a spectrum with the same rms on the lattice.
        """
        return self.linear.sigma8 * self.rms / self._expected_rms

    @cached_property
    def linear_table(self) -> np.ndarray:
        """The linear P today at TABLED_K, with the particles' own amplitude, in (Mpc/h)³."""
        return self.linear.spectrum(TABLED_K) * (self.rms / self._expected_rms) ** 2

    @property
    def unknown(self) -> list[str]:
        """The keys of [cosmology] whose defaults say nothing about these particles."""
        return [key for key in OF_THE_FIELD if f"cosmology.{key}" not in self.keys]

    @property
    def paths(self) -> list[Path]:
        """Input files that might be a run's outputs."""
        return []

    @classmethod
    def memory(cls, config: Resolved, sizes: Sizes) -> Memory:
        """What one rank needs beside the state. It is known before any input is read."""
        return sizes.on_device(sizes.field + sizes.fft(sizes.side))

    @abstractmethod
    def state(self, lattice: Lattice, cosmology: Cosmology) -> State: ...
