"""Keys without an effect draw one warning, and headers hold only what somebody gave."""

import re
import tomllib

import h5py
import numpy as np
import pytest

import pmsim
from pmsim.config.load import template

from ..support.helpers import ROOT, config

pytestmark = pytest.mark.any_ranks
CUBE = np.random.default_rng(0).standard_normal((8, 8, 8))
K = np.geomspace(1e-4, 100, 200)
TABLE = K, 2e6 * K / (1 + (K / 0.03) ** 2) ** 1.5


@pytest.fixture
def unused(caplog, comm):
    def listed():
        found = [re.search(r"no effect.*?: (.*)\. Remove", text) for text in caplog.messages]
        caplog.clear()
        (names,) = comm.broadcast([match[1].split(", ") for match in found if match]) or [[]]
        return names

    return listed


@pytest.fixture
def snapshot(folder):
    cosmology = {"n_s": 0.9, "omega_b": 0.04}
    pmsim.run(config(8, time__redshifts=[9], cosmology=cosmology, output__directory=folder / "ics"))
    return folder / "ics" / "snapshot_000.hdf5"


@pytest.mark.parametrize(
    ("used", "idle", "arrays"),
    [
        ({"preset": "pm"}, {"force.late.softening": 0.1, "force.late.split": 2}, {}),
        ({"preset": "nbody"}, {"force.late.opening_angle": 0.1, "force.late.modes": 8}, {}),
        ({"force.late.method": "treepm", "force.late.opening_angle": 0.1}, {}, {}),
        ({"force.late.method": "nufft"}, {"force.late.assignment": "tsc"}, {}),
        ({"time.z_end": 49, "time.steps": 1}, {"force.late.method": "p3m"}, {}),
        ({"time.redshifts": [3, 0], "time.z_end": 0}, {"time.steps": 5, "time.spacing": "a"}, {}),
        ({"time.redshifts": [3, 0], "time.steps": 2}, {}, {}),
        ({"time.spacing": "a"}, {"time.z_first": 20, "initial.lpt_order": 3}, {}),
        ({"initial.method": "lpt", "initial.redshift": 9}, {"initial.snapshot": "absent"}, {}),
        ({}, {"initial.spectrum_redshift": 3, "initial.field_order": "fortran"}, {}),
        ({"initial.fixed": True}, {"initial.seed": 2, "initial.noise": "absent"}, {"noise": CUBE}),
        ({}, {"cosmology.sigma8": 0.9, "initial.inverted": True}, {"density": CUBE}),
        (
            {"cosmology.sigma8": 0.7},
            {"cosmology.n_s": 1, "initial.spectrum": "camb"},
            {"spectrum": TABLE},
        ),
        ({"output.snapshot": "none"}, {"output.halos": True, "lightcone.z_max": 0.02}, {}),
        ({}, {"lightcone.z_max": 0.02, "lightcone.maps": False, "lightcone.halos": True}, {}),
        (
            {"initial.lpt_order": 2},
            {"checkpoint.every_steps": 2, "compute.cuda_aware_mpi": True},
            {},
        ),
    ],
)
def test_in_memory(unused, used, idle, arrays):
    pmsim.Simulation(config(8).replace(used | idle), **arrays)
    assert sorted(unused()) == sorted(idle)


def test_with_a_snapshot(unused, snapshot):
    start = {"method": "snapshot", "snapshot": snapshot, "inverted": True}
    pmsim.Simulation(config(8, initial=start), density=np.zeros((3, 3)))
    assert unused() == ["initial.inverted", "the argument density="]


def test_a_run_warns_but_its_own_parameter_file_does_not(folder, unused):
    idle = {"output.particle_types": 2, "halos.min_members": 5}
    used = {"output": {"snapshot": "swift", "grid": 4, "directory": folder}, "time.steps": 2}
    pmsim.run(config(8).replace(used | idle))
    assert unused() == list(idle)
    stored = pmsim.load_config(folder / "parameters.toml")
    pmsim.run(stored, overwrite=True)
    pmsim.Simulation(stored)
    assert unused() == [] and stored.halos.min_members == 5
    pmsim.run(stored.replace({"halos.min_members": 6}), overwrite=True)
    assert unused() == ["halos.min_members"]


def test_the_template_and_older_files_draw_no_warning(folder, unused):
    small = {"box": {"size": 100, "particles": 8}, "preset": "pm", "output.plots": False}
    stored = [
        pmsim.load_config(path) for path in sorted(ROOT.glob("tests/data/v*/parameters.toml"))
    ]
    templates = [pmsim.Config(**tomllib.loads(template(full))) for full in (False, True)]
    for settings in (*(each.replace(small) for each in templates), *stored):
        pmsim.Simulation(settings)
        pmsim.run(settings.replace({"output.directory": folder}), overwrite=True)
        assert unused() == []


def test_configs_are_equal_only_if_their_runs_are():
    nbody = config(preset="nbody")
    assert nbody != nbody.replace({"time.steps": 10, "force.late.method": "pm"})
    assert len({config(), config(time__steps=10)}) == 1


def cosmology_in(path):
    with h5py.File(path) as file:
        return {key: file.attrs[key] for key in ("omega_b", "n_s", "sigma8") if key in file.attrs}


def test_what_a_snapshot_does_not_state_stays_unknown(folder, snapshot):
    pmsim.find_halos(pmsim.open_snapshot(snapshot)).save(folder / "first.hdf5")
    pmsim.open_halos(folder / "first.hdf5").above(0).save(folder / "second.hdf5")
    start = {"method": "snapshot", "snapshot": snapshot}
    output = {"directory": folder / "run", "halos": True, "grid": 4}
    pmsim.run(config(8, initial=start, output=output, time__steps=2))
    again = {"output.directory": folder / "again"}
    pmsim.run(pmsim.load_config(folder / "run" / "parameters.toml", again))
    for name in ("second", "run/halos_000", "run/grid_000", "again/halos_000"):
        assert cosmology_in(folder / f"{name}.hdf5") == {"omega_b": 0.04}
    pmsim.run(config(8, initial=start, output=output, cosmology__n_s=0.9), overwrite=True)
    assert cosmology_in(folder / "run" / "halos_000.hdf5") == {"omega_b": 0.04, "n_s": 0.9}
