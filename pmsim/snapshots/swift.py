"""SWIFT's initial conditions, with what swiftsimio, pynbody and yt need of its snapshots."""

from typing import Any

import numpy as np

from ..files.hdf5 import Attributes, Dataset
from .format import KM_IN_CM, MASS_UNIT_IN_G, MPC_IN_CM, Format

LARGEST_MESH = 1280  # beyond 1290 cells a side, SWIFT's mesh must be a distributed one


class Swift(Format):
    """Mpc and 1e10 Msun, free of h, and plain peculiar velocities."""

    version = 2

    @property
    def length_factor(self) -> float:
        return 1 / self.h

    @property
    def velocity_factor(self) -> float:
        return 1.0

    def _cosmology(self) -> dict[str, float]:
        return {
            "h": self.h,
            "Omega_cdm": self.background.omega_cb - self.omega_b,
            "Omega_b": self.omega_b,
            "Omega_lambda": self.background.omega_de,
            "w_0": self.background.w0,
            "w_a": self.background.wa,
        }

    def groups(self, count: int) -> dict[str, Attributes]:
        high, low = divmod(self.side**3, 2**32)
        hubble = 100 * self.h  # in the file's unit of time
        header = self._header(count) | {
            "Code": np.bytes_("SWIFT"),  # by which yt knows the format
            "BoxSize": np.full(3, self.box_size * self.length_factor),
            "Time": [self.background.age(self.a) / hubble],
            "Redshift": [1 / self.a - 1],
            "Scale-factor": [self.a],
            "NumFilesPerSnapshot": np.ones(1, np.int32),
            "NumPart_Total": self._by_type(low, np.uint32),
            "NumPart_Total_HighWord": self._by_type(high, np.uint32),
            "MassTable": self._by_type(0, np.float64),
            "Flag_Entropy_ICs": np.int32(0),
            "Dimension": np.full(1, 3, np.int32),
        }
        units = {
            "Unit length in cgs (U_L)": MPC_IN_CM,
            "Unit mass in cgs (U_M)": MASS_UNIT_IN_G,
            "Unit time in cgs (U_t)": MPC_IN_CM / KM_IN_CM,
            "Unit current in cgs (U_I)": 1.0,
            "Unit temperature in cgs (U_T)": 1.0,
        }
        cosmology = self._cosmology() | {
            "Omega_m": self.background.omega_cb,
            "Omega_nu_0": self.background.omega_nu,
            "Omega_k": self.background.omega_k,
            "Omega_r": 0.0,
            "H0 [internal units]": hubble,
            "Scale-factor": self.a,
            "Redshift": 1 / self.a - 1,
            "Cosmological run": 1,
        }
        parameters = {f"Cosmology:{key}": value for key, value in self._cosmology().items()}
        parameters["InitialConditions:periodic"] = 1
        return {
            "Header": header,
            "Units": _as_arrays(units),
            "InternalCodeUnits": _as_arrays(units),
            "Cosmology": _as_arrays(cosmology),
            "Parameters": {key: np.bytes_(str(value)) for key, value in parameters.items()},
            "Policy": {"cosmological integration": np.int32(1)},
            "HydroScheme": {},  # yt insists on these two
            "SubgridScheme": {},
            "Cells/Counts/PartType1": {},  # pynbody takes the types from the names here
        }

    def datasets(self, count: int) -> dict[str, Dataset]:
        datasets = super().datasets(count) | {"Masses": Dataset((count,), self.real)}
        powers = {"Coordinates": (1, 0, 0, 1), "Velocities": (1, 0, -1, 0), "Masses": (0, 1, 0, 0)}
        return {
            name: dataset._replace(attributes=self._units(*powers.get(name, (0, 0, 0, 0))))
            for name, dataset in datasets.items()
        }

    def _units(self, length: int, mass: int, time: int, a: int) -> Attributes:
        cgs = MPC_IN_CM**length * MASS_UNIT_IN_G**mass * (MPC_IN_CM / KM_IN_CM) ** time
        powers = {
            "U_L": length,
            "U_M": mass,
            "U_t": time,
            "U_I": 0,
            "U_T": 0,
            "a-scale": a,
            "h-scale": 0,
        }
        return _as_arrays(
            {f"{name} exponent": float(power) for name, power in powers.items()}
            | {
                "Conversion factor to CGS (not including cosmological corrections)": cgs,
                "Conversion factor to physical CGS (including cosmological corrections)": cgs
                * self.a**a,
            }
        )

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
            "TimeIntegration": {"dt_min": "1.0e-10", "dt_max": 0.01},
            "Snapshots": {
                "basename": "swift-output",
                "scale_factor_first": max(self.a, 0.25),
                "delta_time": 2.0,
            },
            "Statistics": {"scale_factor_first": self.a, "delta_time": 1.05},
            "Gravity": {
                "eta": 0.025,
                "MAC": "adaptive",
                "theta_cr": 0.7,
                "epsilon_fmm": 0.001,
                "mesh_side_length": min(max(self.side, 64), LARGEST_MESH),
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
        lines = [
            "# A whole parameter file for `swift --cosmology --self-gravity`. Set the outputs."
        ]
        if self.m_nu:
            lines.append(
                "# No particle carries the neutrinos. SWIFT counts them in its background."
            )
            neutrinos = {"N_nu": 1, "M_nu_eV": self.m_nu / 3, "deg_nu": 3.0, "N_ur": 0.00641}
            sections["Cosmology"] |= neutrinos | {"T_nu_0": 1.9514}
            sections["Neutrino"] = {"use_model_none": 1}
        for section, values in sections.items():
            lines += [f"{section}:", *(f"  {key}: {value}" for key, value in values.items())]
        return "\n".join(lines) + "\n"


def _as_arrays(values: dict[str, Any]) -> Attributes:
    """SWIFT stores a single number as an array of one, and its readers count on that."""
    return {key: [value] for key, value in values.items()}
