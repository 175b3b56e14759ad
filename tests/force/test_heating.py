"""The velocities that `pm` shows, against plain NumPy, and that the run never steps on with."""

from itertools import product

import h5py
import numpy as np
import pytest

import pmsim
from pmsim.force import heating

from ..support.helpers import config, error, particles_in, velocities

pytestmark = pytest.mark.any_ranks
SETTINGS = config(12, 18, preset="pm", time__steps=14, time__z_end=0.5)
PLAIN = SETTINGS.replace({"output.correct_velocities": False})


def stretched(x, v, size):
    """From x in cells and v in the unit U, both (n, 3), with a whole mesh for each sum."""
    below = np.floor(x).astype(int)
    corners = [
        (tuple(((below + step) % size).T), (1 - abs(x - below - step)).prod(axis=1))
        for step in product((0, 1), repeat=3)
    ]
    sums = np.zeros((size, size, size, 5))
    for node, weight in corners:
        np.add.at(sums, node, weight[:, None] * np.c_[np.ones(len(v)), v, (v**2).sum(axis=1)])
    result = v.copy()
    for node, weight in corners:
        mass = sums[node][:, :1]
        flow, mean_square = sums[node][:, 1:4] / mass, sums[node][:, 4:] / mass
        variance = (mean_square - (flow**2).sum(axis=1, keepdims=True)) / 3 + heating.FLOOR * mass
        lack = heating.HEAT * mass ** (7 / 8) / (1 + (heating.ONSET / mass) ** 2)
        result += weight[:, None] * (np.sqrt(1 + lack / variance) - 1) * (v - flow)
    return result


@pytest.mark.parametrize(
    ("changes", "limit"),
    [({}, 1e-9), ({"force.late.mesh": 31}, 1e-9), ({"compute.precision": "single"}, 1e-4)],
    ids=str,
)
def test_against_whole_meshes(device, changes, limit):
    changes = changes | {"compute.device": device}
    shown, plain = (pmsim.Simulation(each.replace(changes)).run() for each in (SETTINGS, PLAIN))
    x, v = plain.gather(plain.local_positions()).reshape(-1, 3), velocities(plain).reshape(-1, 3)
    size, unit = shown.heated_mesh, shown.heating.unit * shown.growth.velocity_unit
    expected = unit * stretched(x.astype(float) * size / 18, v / unit, size)
    assert error(velocities(shown).reshape(-1, 3), expected) < limit < 0.1 < error(v, expected)


def test_every_product_has_them(folder):
    output = {"halos": True, "multipoles": True, "grid": 6, "redshifts": [1, 0.5]}
    settings = SETTINGS.replace({"output": output | {"directory": folder}, "halos.min_members": 8})
    assert pmsim.run(settings)
    state = pmsim.Simulation(settings).run()
    x, v = state.gather(state.local_positions()).reshape(-1, 3), velocities(state).reshape(-1, 3)
    points = pmsim.Catalogue(x, 18, velocities=v, redshift=0.5, cosmology={"omega_m": 0.3})

    stored = particles_in(folder / "snapshot_001.hdf5")["Velocities"]
    assert stored * state.a**0.5 == pytest.approx(v)
    poles = pmsim.multipoles(points, mesh=24)
    assert np.loadtxt(folder / "multipoles_001.txt")[:, 1] == pytest.approx(poles.P0, rel=1e-6)
    with h5py.File(folder / "grid_001.hdf5") as file:
        assert file["velocity"][...] == pytest.approx(pmsim.grid(points, 6).velocity, abs=1e-3)
    expected = pmsim.find_halos(points, linking_length=0.18, min_members=8).velocity_dispersion
    found = pmsim.open_halos(folder / "halos_001.hdf5").velocity_dispersion
    assert len(found) and found == pytest.approx(expected)


def test_the_run_does_not_step_on_with_them(folder):
    simulation = pmsim.Simulation(SETTINGS)
    state = simulation.state
    for _ in simulation:
        state.local_velocities()
    plain = pmsim.Simulation(PLAIN).run()
    assert np.array_equal(state.psi, plain.psi) and np.array_equal(state.pi, plain.pi)

    state.save(folder / "state.hdf5")
    for same in (pmsim.load_state(folder / "state.hdf5"), state.copy()):
        assert np.array_equal(same.pi, plain.pi)
        assert np.array_equal(velocities(same), velocities(state))
    assert velocities(state.copy(velocities=state.local_velocities())) == pytest.approx(
        velocities(state)
    )


def test_a_restart_gives_the_same_bits(folder):
    settings = SETTINGS.replace({"output.redshifts": [1, 0.5]})
    assert pmsim.run(settings.replace({"output.directory": folder / "whole"}))
    hurried = settings.replace({"output.directory": folder / "parts"})
    while not pmsim.run(hurried.replace({"checkpoint.max_minutes": 1e-9}), resume=True):
        pass
    for name in ("snapshot_000.hdf5", "snapshot_001.hdf5"):
        assert (folder / "whole" / name).read_bytes() == (folder / "parts" / name).read_bytes()


def test_a_mesh_force_cannot_go_on_from_them(folder):
    for name, settings in (("shown", SETTINGS), ("plain", PLAIN)):
        assert pmsim.run(settings.replace({"output.directory": folder / name}))

    def continued(name, preset):
        start = {"method": "snapshot", "snapshot": str(folder / name / "snapshot_000.hdf5")}
        return pmsim.Simulation(config(12, 18, preset=preset, initial=start))

    with pytest.raises(pmsim.InputError, match="correct_velocities = false"):
        continued("shown", "pm")
    assert continued("plain", "pm").schedule and continued("shown", "nbody").schedule


@pytest.mark.parametrize("preset", ["nbody", "paper"])
def test_other_presets_keep_their_own(preset):
    state = pmsim.Simulation(config(8, 12, preset=preset, time__z_end=1)).run()
    own = np.moveaxis(state.pi, 0, -1) * state.growth.velocity_unit
    assert np.array_equal(state.local_velocities(), own)
