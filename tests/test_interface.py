"""What scripts may count on: copies, pickles, reprs, and `InputError` for any wrong argument."""

import copy
import pickle

import click
import numpy as np
import pytest

import pmsim
from pmsim.cli.main import pmsim as commands
from pmsim.parallel.launch import world

from .support.helpers import config

pytestmark = pytest.mark.any_ranks


@pytest.fixture(scope="module")
def simulation():
    (simulation := pmsim.Simulation(config(8, 10, time={"steps": 2, "z_end": 1}))).run()
    return simulation


def assert_same(state, other):
    assert (state.a, state.cosmology, state.box_size) == (other.a, other.cosmology, other.box_size)
    assert not np.may_share_memory(state.psi, other.psi)
    assert np.array_equal(state.psi, other.psi) and np.array_equal(state.pi, other.pi)


def test_states_are_saved_copied_and_pickled(simulation, folder, comm):
    state = simulation.state
    state.save(folder / "state.hdf5")
    for other in (pmsim.load_state(folder / "state.hdf5"), copy.copy(state), copy.deepcopy(state)):
        assert_same(state, other)
    alone = pmsim.load_state(folder / "state.hdf5", comm=world() and world().Split(comm.rank))
    assert np.array_equal(alone.local_positions(), state.gather(state.local_positions()))
    assert_same(alone, woken := pickle.loads(pickle.dumps(alone)))
    assert pmsim.power_spectrum(woken).power == pytest.approx(pmsim.power_spectrum(state).power)
    assert (
        pickle.loads(pickle.dumps(simulation.config)).replace({"box.particles": 10}).force.late.mesh
        == 20
    )
    if comm.size > 1:
        with pytest.raises(pmsim.InputError, match="save method"):
            pickle.dumps(state)


def test_reprs(simulation):
    assert repr(simulation) == "<Simulation of 8³ particles in 10 Mpc/h, 2 of 2 steps done>"
    assert repr(simulation.state) == "<State of 512 in 10 Mpc/h at z = 1>"
    assert eval(repr(simulation.config), {"Config": pmsim.Config}).completed() == simulation.config


@pytest.mark.parametrize(
    "call",
    [
        "pmsim.Simulation('run.toml')",
        "pmsim.Simulation(simulation.config, comm=3)",
        "pmsim.Simulation(simulation.config, noise='white.npy')",
        "pmsim.Simulation(simulation.config, spectrum='table.txt')",
        "pmsim.Simulation(simulation.config, spectrum=lambda: 1)",
        "pmsim.Simulation(simulation.config, spectrum=([1, 2, 3, 4], [1]))",
        "pmsim.run({'box': {}})",
        "pmsim.vjp(None)",
        "pmsim.Config({'box': {}})",
        "pmsim.load_config(None)",
        "pmsim.open_snapshot(state)",
        "pmsim.open_snapshot('x', device='tpu')",
        "pmsim.open_halos('absent')",
        "pmsim.load_state(__file__)",
        "simulation.config.replace('time.steps')",
        "simulation.config.replace({3: 4})",
        "simulation.lpt('two', 9)",
        "simulation.lpt(2, None)",
        "simulation.linear_power('k')",
        "simulation.linear_power(1, -2)",
        "state.local_positions(0)",
        "state.copy(displacements='none')",
        "state.gather(3)",
        "pmsim.power_spectrum('snapshot.hdf5')",
        "pmsim.power_spectrum(simulation)",
        "pmsim.power_spectrum(state, mesh=32.5)",
        "pmsim.power_spectrum(state, mesh=30000)",
        "pmsim.power_spectrum(state, assignment=2)",
        "pmsim.cross_spectrum(state, None)",
        "pmsim.bispectrum(state, bins='many')",
        "pmsim.multipoles(state, axis=3)",
        "pmsim.density_slice(state, position=np.nan)",
        "pmsim.grid(state, 0)",
        "pmsim.grid_vjp(state, 8)[1](np.zeros(3))",
        "pmsim.find_halos(state, linking_length=-1)",
        "pmsim.mass_function(state)",
        "pmsim.Catalogue(np.zeros((3, 5)), 10)",
        "pmsim.Catalogue(np.zeros((5, 3)), 10, velocities=np.zeros((5, 3)))",
        "pmsim.residual(state, simulation)",
        "pmsim.residual_spectrum(state, field=None)",
        "pmsim.jacobian(simulation)",
        "pmsim.cauchy_invariants([])",
    ],
)
def test_a_wrong_argument(simulation, call):
    with pytest.raises(pmsim.InputError):
        eval(call, globals(), {"simulation": simulation, "state": simulation.state})


def test_ranks_with_other_parameters_are_named(comm):
    if comm.size > 1:
        with pytest.raises(pmsim.InputError, match=r"rank 1 on the host .* initial.seed = 1"):
            pmsim.Simulation(config(initial__seed=comm.rank))
    assert pmsim.power_spectrum(pmsim.Simulation(config(8)).state, mesh=16.0).k.size == 8


def test_every_command_and_option_has_whole_help():
    listing = commands.get_help(click.Context(commands, terminal_width=80))
    assert "..." not in listing.partition("Commands:")[2]
    for command in commands.commands.values():
        assert all(option.help for option in command.params if isinstance(option, click.Option))
