import numpy as np
import pytest

import pmsim
from pmsim.parallel.launch import Node
from pmsim.particles.state import to_sites

from .support.helpers import config, displacements, error, rms, sites, velocities

pytestmark = pytest.mark.any_ranks


@pytest.mark.parametrize(("precision", "limit"), [("double", 1e-6), ("single", 1e-4)])
@pytest.mark.parametrize("integrator", ["powerfrog", "bullfrog"])
def test_one_step_matches_discodj(discodj, precision, limit, integrator):
    settings = config(
        16, 25, time__redshifts=[18], time__integrator=integrator, compute__precision=precision
    )
    state = pmsim.Simulation(settings, density=discodj["delta_lin"]).run()
    assert error(displacements(state), discodj["step_psi"]) < limit
    assert error(state.gather(to_sites(state.team, state.pi)), discodj["step_dpsi_dD"]) < limit


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("integrator", ["powerfrog", "bullfrog", "fastpm"])
def test_a_plane_wave_follows_zeldovich(axis, integrator):
    k, q = 2 * np.pi / 100, sites(16, 100)[..., axis]
    settings = config(time__steps=3, time__integrator=integrator, force__early__steps=3)
    state = pmsim.Simulation(settings, density=0.5 * np.cos(k * q)).run()
    expected = -0.5 / k * np.sin(k * q)[..., None] * np.eye(3)[axis]
    assert error(displacements(state), expected) < 1e-3
    assert error(velocities(state), 100 * 0.5127962 * expected) < 2e-3


def test_momentum_is_conserved():
    speeds = velocities(pmsim.Simulation(config(16, 30, force__early__steps=0)).run())
    assert abs(speeds.mean(axis=(0, 1, 2))).max() < 1e-13 * rms(speeds)


@pytest.mark.thorough
def test_the_ablation_has_the_papers_order_and_sizes():
    def residuals(**changes):
        settings = config(32, 6.25, time__redshifts=[18], **changes)
        state = pmsim.Simulation(settings).run()
        return [pmsim.residual(state, reference) for reference in references]

    references = [pmsim.Simulation(config(32, 6.25)).lpt(order, 18) for order in (1, 2, 3)]
    first, second, third = residuals()
    assert first > 4 * second > 4 * third and 1e-3 < third < 6e-3
    worse = [
        residuals(**changes)[2] / third
        for changes in (
            {"force__early__interlace": 1},
            {"force__early__gradient": "fd4"},
            {"time__integrator": "fastpm"},
            {"force__early__assignment": "cic"},
            {"force__early__deconvolve": False},
            {"force__early__resample": 1},
        )
    ]
    assert worse == sorted(worse)
    assert worse == pytest.approx([1.2, 1.8, 3.9, 6.7, 15, 520], rel=0.35)
    assert residuals(force__early__method="nufft")[2] < 1.1 * third


def test_resampling_a_folded_sheet_warns_once(caplog, comm):
    pmsim.Simulation(config(16, 400, time__steps=3, force__early__steps=3)).run()
    assert not caplog.messages
    pmsim.Simulation(config(16, 20, time__steps=3, force__early__steps=3)).run()
    assert ["folded" in message for message in caplog.messages] == [True] * comm.is_root


def test_a_nan_on_one_rank_stops_all(device, comm):
    simulation = pmsim.Simulation(config(compute__device=device))
    next(iter(simulation))
    if comm.rank == comm.size - 1:
        simulation.state.pi[1, 0, 2, 3] = np.nan
    with pytest.raises(pmsim.RunError, match="NaN or infinite in step 2"):
        simulation.run()
    with pytest.raises(pmsim.RunError, match="interrupted half-way"):
        simulation.run()


def test_the_state_is_local_and_copies_stay():
    simulation = pmsim.Simulation(config(time__steps=2))
    kept = [simulation.state.copy() for _ in simulation]
    state = simulation.state
    assert [copy.growth_factor for copy in kept] == pytest.approx([0.5, 1])
    assert 0.3 < pmsim.residual(kept[0], state) < 0.7
    assert np.array_equal(state.gather(state.local_ids()).ravel(), np.arange(1, 16**3 + 1))
    positions = state.gather(state.local_positions())
    assert positions == pytest.approx((sites(16, 100) + displacements(state)) % 100)
    doubled = state.copy(velocities=2 * state.local_velocities())
    assert pmsim.residual(doubled, state, "velocity") == pytest.approx(1)


@pytest.mark.parametrize("side", [16, 18])
@pytest.mark.parametrize("preset", ["nbody", "pm", "paper"])
def test_threads_change_no_bit(preset, side, monkeypatch):
    found = []
    for cores in (1, 3):
        monkeypatch.setattr(Node, "of", lambda _, cores=cores: Node(0, 1, cores))
        settings = config(side, preset=preset, time__steps=3, compute__precision="single")
        state = pmsim.Simulation(settings).run()
        assert state.team.backend.threads == cores
        found.append((state.psi, pmsim.power_spectrum(state).power))
    assert all(map(np.array_equal, *found))
