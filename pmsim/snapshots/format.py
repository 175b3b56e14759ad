"""The base class of the snapshot formats."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..cosmology.background import CRITICAL_DENSITY, NEUTRINO_EV, Background
from ..files.hdf5 import Attributes, Dataset
from ..version import __version__

SNAPSHOT_VERSION = 2  # the newest
MPC_IN_CM = 3.085678e24  # Gadget's values
MASS_UNIT_IN_G = 1.989e43  # 1e10 Msun
KM_IN_CM = 1e5


@dataclass(frozen=True)
class Format(ABC):
    """The layout of one snapshot of side³ particles in a box of `box_size` Mpc/h."""

    side: int
    box_size: float
    a: float
    background: Background
    h: float
    omega_b: float
    real: Any = np.float32
    files: int = 1
    types: int = 6
    version: ClassVar[int]

    @property
    @abstractmethod
    def length_factor(self) -> float:
        """The factor from Mpc/h to the file's unit."""

    @property
    @abstractmethod
    def velocity_factor(self) -> float:
        """The factor from peculiar km/s to the file's unit."""

    @abstractmethod
    def groups(self, count: int) -> dict[str, Attributes]:
        """The attributes of a file that holds `count` particles."""

    @abstractmethod
    def snippet(self, name: str) -> str:
        """Parameters for starting the other code from the snapshot with this base name."""

    @property
    def mass(self) -> float:
        """The mass of one particle, in 1e10 Msun/h."""
        return CRITICAL_DENSITY * self.background.omega_cb * (self.box_size / self.side) ** 3

    @property
    def m_nu(self) -> float:
        """Summed, in eV."""
        return round(self.background.omega_nu * NEUTRINO_EV * self.h**2, 12)

    def datasets(self, count: int) -> dict[str, Dataset]:
        ids = np.uint32 if self.side**3 < 2**32 else np.uint64
        return {
            "Coordinates": Dataset((count, 3), self.real),
            "Velocities": Dataset((count, 3), self.real),
            "ParticleIDs": Dataset((count,), ids),
        }

    def _by_type(self, value: float, dtype: Any) -> np.ndarray:
        """A header's array, in which only dark matter, type 1, is present."""
        return np.array([0, value] + [0] * (self.types - 2), dtype)

    def _header(self, count: int) -> dict[str, Any]:
        return {
            "BoxSize": self.box_size * self.length_factor,
            "NumPart_ThisFile": self._by_type(count, np.uint64),
            "NumFilesPerSnapshot": np.int32(self.files),
            "Time": self.a,
            "Redshift": 1 / self.a - 1,
            "pmsim_version": np.bytes_(__version__),
            "pmsim_snapshot_version": np.int32(self.version),
        } | ({"m_nu": self.m_nu, "OmegaNu": self.background.omega_nu} if self.m_nu else {})
