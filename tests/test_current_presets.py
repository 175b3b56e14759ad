"""The presets nbody and pm on ranks and devices, from any start, and with any outputs."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import pmsim
from pmsim.parallel.communicator import Communicator
from pmsim.parallel.launch import world
from pmsim.plan.plan import make_plan

from .support.helpers import config, displacements, error, velocities

both = pytest.mark.parametrize("preset", ["nbody", "pm"])


def plan(preset, size=32, **changes):
    return make_plan(config(16, size, preset=preset, **changes), Communicator())


def power(settings, **field):
    """Up to k = 1/d."""
    spectrum = pmsim.power_spectrum(pmsim.Simulation(settings, **field).run())
    return spectrum.power[spectrum.k * settings.box.size / settings.box.particles < 1]


@both
@pytest.mark.mpi
def test_any_number_of_ranks_agrees_with_one(preset, device, comm):
    settings = config(14, 28, preset=preset, time__z_end=2)
    alone = pmsim.Simulation(settings, comm=world().Split(comm.rank)).run()
    together = pmsim.Simulation(settings.replace({"compute.device": device})).run()
    assert error(displacements(together), displacements(alone)) < 1e-10
    assert error(velocities(together), velocities(alone)) < 1e-9


@both
def test_the_gpu_agrees_with_the_cpu(preset, cupy):
    settings = config(12, 24, preset=preset, time__z_end=2)
    cpu = pmsim.Simulation(settings).run()
    gpu = pmsim.Simulation(settings.replace({"compute.device": "gpu"})).run()
    assert isinstance(gpu.psi, cupy.ndarray)
    assert error(velocities(gpu), velocities(cpu)) < 1e-9


@both
@pytest.mark.any_ranks
def test_momentum_is_conserved(preset):
    """From after the first step, whose sheet is not the particles that feel its force."""
    settings = config(12, 24, preset=preset, initial={"method": "lpt", "redshift": 9})
    found = velocities(pmsim.Simulation(settings).run()).reshape(-1, 3)
    assert abs(found.mean(axis=0)).max() < 1e-12 * found.std()


@both
def test_every_start_leads_to_the_same_power(preset, tmp_path):
    settings = config(32, 64, preset=preset, time__z_end=1, compute__precision="single")
    expected = power(settings)
    pmsim.run(settings.replace({"time.z_end": 24, "output.directory": tmp_path}))
    snapshot = {"method": "snapshot", "snapshot": tmp_path / "snapshot_000.hdf5"}
    late = {"method": "lpt", "redshift": 12, "lpt_order": 3}
    for initial in ({"method": "lpt", "redshift": 49}, late, snapshot):
        assert power(settings.replace({"initial": initial})) == pytest.approx(expected, rel=0.005)


@both
def test_a_given_density_sets_the_amplitude_that_the_forces_follow(preset):
    density = np.random.default_rng(0).normal(0, 2.5, (16,) * 3)
    settings = config(16, 32, preset=preset, time__z_end=1)
    weak = settings.replace({"cosmology.sigma8": 0.6})
    assert power(weak, density=density) == pytest.approx(power(settings, density=density))


@both
def test_many_outputs_leave_the_last_one_as_it_is(preset):
    settings = config(32, 64, preset=preset, compute__precision="single")
    many = settings.replace({"output.redshifts": [9, 3.02, 3, 2, 1.01, 1, 0.99, 0.3, 0.01, 0]})
    assert power(many) == pytest.approx(power(settings), rel=0.005)


@both
@given(st.sets(st.integers(0, 4000), min_size=1, max_size=12), st.floats(0.3, 10))
@example({3578}, 1.0)
def test_outputs_never_lengthen_a_step(preset, hundredths, spacing):
    redshifts = [n / 100 for n in hundredths]
    plain = plan(preset, size=16 * spacing)
    found = plan(preset, size=16 * spacing, output__redshifts=redshifts)
    reached = [found.steps[n - 1].redshift for n in found.outputs]
    assert reached == pytest.approx(sorted(redshifts, reverse=True), abs=1e-9)
    assert found.steps[0].a < 1.2 * plain.steps[0].a
    first = plain.steps[0].a  # That step is the longest, and an output may cut it in two.
    longest, usual = (np.diff([max(s.a, first) for s in p.steps]).max() for p in (found, plain))
    assert longest < 1.3 * usual


@both
def test_the_steps_do_not_follow_the_cosmology(preset):
    def ends(**cosmology):
        return [(step.a, step.stage) for step in plan(preset, cosmology=cosmology).steps]

    assert ends(sigma8=0.6, omega_m=0.45) == ends(sigma8=1.0, omega_m=0.2, w0=-0.8)


def test_a_crowded_box_takes_the_tree():
    settings = config(12, 0.96, preset="nbody", time__steps=4, time__z_end=10)
    simulation = pmsim.Simulation(settings)
    assert "by a tree" in " ".join(simulation.plan.notes)
    assert simulation.config.force.late.softening == pytest.approx(0.08 / 28.5, rel=1e-3)
    converged = settings.replace({"time.steps": 16})
    assert power(settings) == pytest.approx(power(converged), rel=0.02)


def test_the_papers_method_says_that_it_is_not_made_for_late_times():
    def is_told(found):
        return any("several per cent low" in note for note in found.notes)

    assert is_told(plan("paper")) and not is_told(plan("nbody")) and not is_told(plan("pm"))
    assert not is_told(plan("paper", time={"steps": 1, "z_end": 36}))
