"""What every product states about itself, and what it is made from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..analysis.spectra import PowerSpectrum, power_spectrum
from ..config.schema import Config
from ..halos.catalogue import Halos
from ..halos.finder import share_of_halos
from ..parallel.sizes import Memory, Sizes
from ..state import State


@dataclass
class Moment:
    """One output time. What several products need is measured once."""

    config: Config
    number: int  # of the output, from 0
    state: State
    linear_power: Callable[[np.ndarray], np.ndarray] | None  # if it is known

    @cached_property
    def spectrum(self) -> PowerSpectrum:
        with self.state.team.timed("analysis"):
            return power_spectrum(self.state, mesh=self.config.force.late.mesh)

    @cached_property
    def halos(self) -> Halos:
        """Each rank has a share."""
        return share_of_halos(self.state, self.config.halos)

    def on_root(self, work: Callable[[], object]) -> None:
        self.state.team.comm.on_root(work)


class Product(ABC):
    """Files that appear together, or not at all."""

    name: str  # of its file, with {} for the output's number

    def __init__(self, config: Config) -> None:
        self.config, self.output = config, config.output
        self.mesh = config.force.late.mesh or 0  # for spectra

    @abstractmethod
    def is_wanted(self) -> bool: ...

    @abstractmethod
    def write(self, moment: Moment, paths: list[Path]) -> None:
        """Fill one path for each of `names`. Every rank calls this."""

    def names(self, number: int) -> list[str]:
        return [self.name.format(f"{number:03d}")]

    def memory(self, sizes: Sizes) -> Memory:
        """What one rank needs beside the state."""
        return Memory()

    def disk(self) -> int:
        """In bytes. The default is a table's or a picture's."""
        return 1 << 20 if self.name.endswith(".png") else 100 * self.mesh


def spectrum_memory(sizes: Sizes, mesh: int, spectra: int = 1) -> Memory:
    return sizes.on_device(sizes.mesh(mesh, 2) + spectra * sizes.mesh(mesh) + sizes.fft(mesh))
