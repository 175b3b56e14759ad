"""What Gadget-4 and SWIFT expect of a snapshot, and the parameters that go with it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cosmology.background import CRITICAL_DENSITY, Background
from ..version import __version__
from .hdf5 import Attributes, Dataset

SNAPSHOT_VERSION = 1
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

    @property
    @abstractmethod
    def length_factor(self) -> float:
        """From Mpc/h to the file's unit."""

    @property
    @abstractmethod
    def velocity_factor(self) -> float:
        """From peculiar km/s to the file's unit."""

    @abstractmethod
    def groups(self, count: int) -> dict[str, Attributes]:
        """The attributes of a file that holds `count` particles."""

    @abstractmethod
    def snippet(self, name: str) -> str:
        """Parameters for starting the other code from the snapshot with this base name."""

    @property
    def mass(self) -> float:
        """Of one particle, in 1e10 Msun/h."""
        return CRITICAL_DENSITY * self.background.omega_m * (self.box_size / self.side) ** 3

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
            "pmsim_snapshot_version": np.int32(SNAPSHOT_VERSION),
        }


class Gadget(Format):
    """kpc/h, 1e10 Msun/h, and peculiar velocities over √a."""

    @property
    def length_factor(self) -> float:
        return 1000.0

    @property
    def velocity_factor(self) -> float:
        return 1 / math.sqrt(self.a)

    def _parameters(self) -> dict[str, Any]:
        return {
            "Omega0": self.background.omega_m,
            "OmegaLambda": self.background.omega_de,
            "OmegaBaryon": self.omega_b,
            "HubbleParam": self.h,
            "Hubble": 0.1,
            "BoxSize": self.box_size * self.length_factor,
            "ComovingIntegrationOn": np.int32(1),
            "UnitLength_in_cm": MPC_IN_CM / self.length_factor,
            "UnitMass_in_g": MASS_UNIT_IN_G,
            "UnitVelocity_in_cm_per_s": KM_IN_CM,
        }

    def groups(self, count: int) -> dict[str, Attributes]:
        """yt takes the cosmology from /Header; pynbody and Pylians take it from /Parameters."""
        header = self._header(count) | {
            "NumPart_Total": self._by_type(self.side**3, np.uint64),
            "NumPart_Total_HighWord": self._by_type(0, np.uint32),
            "MassTable": self._by_type(self.mass, np.float64),
            "w0": self.background.w0,
            "wa": self.background.wa,
        }
        # yt takes a Λ of exactly zero to mean that the run is not cosmological.
        parameters = self._parameters() | {"OmegaLambda": self.background.omega_de or 1e-12}
        return {"Header": header | parameters, "Parameters": parameters}

    def datasets(self, count: int) -> dict[str, Dataset]:
        names = ("a_scaling", "h_scaling", "length_scaling", "mass_scaling", "velocity_scaling")
        units = {
            "Coordinates": ((1.0, -1.0, 1.0, 0.0, 0.0), MPC_IN_CM / self.length_factor),
            "Velocities": ((0.5, 0.0, 0.0, 0.0, 1.0), KM_IN_CM),
        }
        datasets = super().datasets(count)
        for name, (powers, to_cgs) in units.items():
            attributes = dict(zip(names, powers, strict=True), to_cgs=to_cgs)
            datasets[name] = datasets[name]._replace(attributes=attributes)
        return datasets

    def snippet(self, name: str) -> str:
        softening = self.box_size * self.length_factor / self.side / 30
        values = {"InitCondFile": name, "ICFormat": 3, "TimeBegin": self.a, "TimeMax": 1.0}
        values |= self._parameters()
        values |= {"SofteningComovingClass0": softening, "SofteningMaxPhysClass0": softening}
        notes = [
            "Merge these lines into your Gadget-4 parameter file.",
            f"Compile with PERIODIC, SELFGRAVITY and NTYPES={self.types}"
            + (", and IDS_64BIT." if self.side**3 >= 2**32 else "."),
        ]
        if (self.background.w0, self.background.wa) != (-1, 0):
            notes.append("This run has dynamical dark energy, which plain Gadget-4 does not model.")
        lines = [f"% {note}" for note in notes] + [f"{k:<26}{v}" for k, v in values.items()]
        return "\n".join(lines) + "\n"


class Swift(Format):
    """Mpc and 1e10 Msun, free of h, and plain peculiar velocities."""

    @property
    def length_factor(self) -> float:
        return 1 / self.h

    @property
    def velocity_factor(self) -> float:
        return 1.0

    def _cosmology(self) -> dict[str, float]:
        return {
            "h": self.h,
            "Omega_cdm": self.background.omega_m - self.omega_b,
            "Omega_b": self.omega_b,
            "Omega_lambda": self.background.omega_de,
            "w_0": self.background.w0,
            "w_a": self.background.wa,
        }

    def groups(self, count: int) -> dict[str, Attributes]:
        high, low = divmod(self.side**3, 2**32)
        header = self._header(count) | {
            "NumPart_Total": self._by_type(low, np.uint32),
            "NumPart_Total_HighWord": self._by_type(high, np.uint32),
            "MassTable": self._by_type(0, np.float64),
            "Flag_Entropy_ICs": np.int32(0),
            "Dimension": np.int32(3),
        }
        units = {
            "Unit length in cgs (U_L)": MPC_IN_CM,
            "Unit mass in cgs (U_M)": MASS_UNIT_IN_G,
            "Unit time in cgs (U_t)": MPC_IN_CM / KM_IN_CM,
            "Unit current in cgs (U_I)": 1.0,
            "Unit temperature in cgs (U_T)": 1.0,
        }
        return {"Header": header, "Units": units, "Cosmology": self._cosmology()}

    def datasets(self, count: int) -> dict[str, Dataset]:
        return super().datasets(count) | {"Masses": Dataset((count,), self.real)}

    def snippet(self, name: str) -> str:
        softening = self.box_size * self.length_factor / self.side / 25
        sections: dict[str, dict[str, Any]] = {
            "InternalUnitSystem": {
                "UnitMass_in_cgs": MASS_UNIT_IN_G,
                "UnitLength_in_cgs": MPC_IN_CM,
                "UnitVelocity_in_cgs": KM_IN_CM,
                "UnitCurrent_in_cgs": 1,
                "UnitTemp_in_cgs": 1,
            },
            "Cosmology": self._cosmology() | {"a_begin": self.a, "a_end": 1.0},
            "Gravity": {
                "comoving_DM_softening": softening,
                "max_physical_DM_softening": softening,
            },
            "InitialConditions": {
                "file_name": f"{name}.hdf5",
                "periodic": 1,
                "cleanup_h_factors": 0,
                "cleanup_velocity_factors": 0,
            },
        }
        lines = ["# Merge these sections into your SWIFT parameter file."]
        for section, values in sections.items():
            lines += [f"{section}:", *(f"  {key}: {value}" for key, value in values.items())]
        return "\n".join(lines) + "\n"


FORMATS: dict[str, type[Format]] = {"gadget": Gadget, "swift": Swift}
