"""Gadget-4's snapshots and parameter files."""

import math
from typing import Any

import numpy as np

from ..files.hdf5 import Attributes, Dataset
from .format import KM_IN_CM, MASS_UNIT_IN_G, MPC_IN_CM, Format

# Gadget-4 has no defaults, and insists on the SPH keys even without gas.
RUN_SETTINGS = {
    "OutputDir": "gadget4-output",
    "SnapshotFileBase": "snapshot",
    "SnapFormat": 3,
    "NumFilesPerSnapshot": 1,
    "MaxFilesWithConcurrentIO": 1,
    "OutputListOn": 0,
    "OutputListFilename": "unused.txt",
    "TimeOfFirstSnapshot": 0.25,
    "TimeBetSnapshot": 2.0,
    "TimeBetStatistics": 0.05,
    "TimeLimitCPU": 86400,
    "CpuTimeBetRestartFile": 7200,
    "MaxMemSize": 2000,
    "ErrTolIntAccuracy": 0.01,
    "MaxSizeTimestep": 0.01,
    "MinSizeTimestep": 0,
    "TypeOfOpeningCriterion": 1,
    "ErrTolTheta": 0.7,
    "ErrTolThetaMax": 1.0,
    "ErrTolForceAcc": 0.002,
    "TopNodeFactor": 3.0,
    "ActivePartFracForNewDomainDecomp": 0.01,
    "ActivePartFracForPMinsteadOfEwald": 0.05,
    "GravityConstantInternal": 0,
    "CourantFac": 0.3,
    "DesNumNgb": 64,
    "MaxNumNgbDeviation": 1,
    "ArtBulkViscConst": 1.0,
    "MinEgySpec": 0,
    "InitGasTemp": 0,
}


class Gadget(Format):
    """Gadget's format: kpc/h, 1e10 Msun/h, and peculiar velocities over √a."""

    version = 1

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
        """The header's groups.

        The cosmology is in /Header for yt, and in /Parameters for pynbody and Pylians.
        """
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
        values |= {f"SofteningClassOfPartType{n}": 0 for n in range(self.types)} | RUN_SETTINGS
        options = ["PERIODIC", "SELFGRAVITY", f"NTYPES={self.types}", "NSOFTCLASSES=1"]
        options += [f"PMGRID={2 * self.side}", "TREEPM_NOTIMESPLIT"]
        if self.side**3 >= 2**31:  # an ID's top bit is a flag
            options.append("IDS_64BIT")
        notes = [
            "A whole parameter file for Gadget-4. Set MaxMemSize (MB a rank) and the output times.",
            f"Put these in Config.sh, one on each line: {' '.join(options)}",
            "Leave out NGENIC and CREATE_GRID: with them Gadget-4 ignores this snapshot.",
        ]
        if self.m_nu:
            notes.append(
                f"Omega0 includes smooth neutrinos of {self.m_nu:g} eV that no particle carries. "
                "Plain Gadget-4 lacks those: add neutrino particles, or use a version that models "
                "them."
            )
        if (self.background.w0, self.background.wa) != (-1, 0):
            notes.append("This run has dynamical dark energy, which plain Gadget-4 does not model.")
        lines = [f"% {note}" for note in notes] + [f"{k:<36}{v}" for k, v in values.items()]
        return "\n".join(lines) + "\n"
