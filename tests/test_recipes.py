"""The recipes of docs/architecture.md, each with a toy: a class, its keys, and one list."""

from dataclasses import dataclass

import numpy as np
import pytest

import pmsim
from pmsim import products
from pmsim.force import FORCES, Force
from pmsim.job.outputs import Outputs
from pmsim.mesh.sizes import Memory

from .support.helpers import config, displacements, error

pytestmark = pytest.mark.any_ranks


@dataclass(frozen=True)
class Zeldovich(Force):
    """A = Ψ, which is exact in linear theory."""

    tolerance: float
    name = "zeldovich"

    def memory(self, sizes):
        return Memory(1 << 30)

    def kick(self, lattice, psi, pi, step):
        pi += step.kick * psi


class History(products.Product):
    """The rms of Ψ after every step so far."""

    name = "history_{}.txt"
    switches = ("output.multipoles",)
    keys = ("halos.min_members",)

    def after_step(self, step, now):
        rms, folder = displacements(now.state).std(), self.records(now.directory)
        now.on_root(lambda: folder.mkdir(exist_ok=True))
        now.on_root(lambda: (folder / f"{step.number:03d}").write_text(f"{rms}\n"))

    def write(self, now, paths):
        records = self.records(now.directory)
        now.on_root(
            lambda: paths[0].write_text("".join(p.read_text() for p in sorted(records.iterdir())))
        )


def test_a_new_force(folder, monkeypatch, caplog, comm):
    monkeypatch.setitem(FORCES, Zeldovich.name, Zeldovich)
    stage = {"method": "zeldovich", "tolerance": 0.01}
    settings = config(8, force={"early": stage, "late": stage}, output__directory=folder)
    simulation = pmsim.Simulation(settings)
    assert error(displacements(simulation.run()), displacements(simulation.lpt(1, 0))) < 1e-12
    assert Outputs(simulation.plan).memory(ranks=1).host > 1 << 30 and not caplog.messages

    assert not pmsim.run(settings.replace({"checkpoint.max_minutes": 1e-9}))
    assert "force.late: zeldovich, tolerance 0.01" in (folder / "run.log").read_text()
    with pytest.raises(pmsim.InputError, match=r"force.late.tolerance was 0.01 and is now 0.1"):
        pmsim.run(settings.replace({"force.late.tolerance": 0.1}), resume=True)
    assert pmsim.run(settings.replace({"force.late.split": 2}), resume=True)
    assert comm.any("read them: force.late.split." in caplog.text)


def test_a_new_product(folder, monkeypatch, caplog, comm):
    monkeypatch.setattr(products, "KINDS", (*products.KINDS, History))
    output = {"multipoles": True, "redshifts": [1, 0], "directory": folder}
    settings = config(8, time__steps=4, output=output, halos__min_members=3)
    expected = [displacements(run.state).std() for run in [pmsim.Simulation(settings)] for _ in run]
    caplog.clear()
    for _ in range(3):
        assert not pmsim.run(settings.replace({"checkpoint.max_minutes": 1e-9}), resume=True)
    assert "WARNING" not in caplog.text
    assert pmsim.run(settings.replace({"halos.min_members": 4}), resume=True)
    assert comm.any("stay as they are: history_000.txt" in caplog.text)
    assert np.loadtxt(folder / "history_001.txt") == pytest.approx(expected, rel=1e-12)
    assert not list(folder.glob(".pmsim-history*"))
