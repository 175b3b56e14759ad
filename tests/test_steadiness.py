"""The presets' results hold whatever the outputs, the spacing, the neutrinos or one likely key."""

from functools import cache

import numpy as np
import pytest

import pmsim
from pmsim.force.p3m import P3M

from .support.helpers import config, velocities

H = 0.6711


@cache
def power_near_1_over_d(preset, spacing=4, z=3, **changes):
    settings = config(24, 24 * spacing, preset=preset, time__z_end=z, compute__precision="single")
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    found = pmsim.power_spectrum(pmsim.Simulation(settings.replace(changes)).run())
    return np.interp(1 / spacing, found.k, found.power)


@pytest.mark.parametrize("preset", ["nbody", "pm"])
@pytest.mark.parametrize(
    "early", [(50,), (127, 80, 50, 30, 20), (10, 8, 6, 5, 4), tuple(np.geomspace(60, 3.2, 25))]
)
def test_outputs_leave_the_later_power_as_it_is(preset, early):
    found = power_near_1_over_d(preset, output__redshifts=(*early, 3))
    assert found == pytest.approx(power_near_1_over_d(preset), rel=0.005)


@pytest.mark.parametrize(
    ("preset", "changes", "limit"),
    [
        ("nbody", {"time__z_first": 49}, 0.005),
        ("nbody", {"time__integrator": "fastpm"}, 0.01),
        ("pm", {"time__integrator": "fastpm"}, 0.01),
        ("pm", {"force__late__mesh": 24}, 0.04),
        ("pm", {"force__late__mesh": 36}, 0.02),
        ("pm", {"force__late__assignment": "tsc"}, 0.015),
    ],
    ids=str,
)
def test_what_a_preset_derives_follows_the_users_key(preset, changes, limit):
    expected = power_near_1_over_d(preset, 2)
    assert power_near_1_over_d(preset, 2, **changes) == pytest.approx(expected, rel=limit)


def test_inner_kicks_follow_a_narrow_softening():
    def kicks(**changes):
        simulation = pmsim.Simulation(config(8, 16, preset="nbody", **changes))
        force, step = simulation.plan.forces["late"], simulation.schedule[5]
        return P3M._inner_kicks(force, step)

    assert kicks(force__late__softening=0.02) == pytest.approx(kicks() * 3.5**1.5, rel=0.15)
    with pytest.raises(pmsim.InputError, match="thousandth of the spacing"):
        kicks(force__late__softening=1e-4)


@pytest.mark.parametrize("preset", ["nbody", "pm"])
@pytest.mark.parametrize("spacing", [24, 40, 100])
def test_a_box_that_stays_nearly_linear_follows_perturbation_theory(preset, spacing):
    simulation = pmsim.Simulation(config(24, 24 * spacing, preset=preset))
    ours, theory = map(pmsim.power_spectrum, (simulation.run(), simulation.lpt(4, 0)))
    long = ours.k <= 1.05 / spacing
    assert ours.power[long] == pytest.approx(theory.power[long], rel=0.01)


@pytest.mark.any_ranks
@pytest.mark.parametrize(("preset", "m_nu"), [("pm", 0.4), ("nbody", 0.15)])
def test_long_waves_with_neutrinos_grow_as_in_camb(preset, m_nu):
    import camb

    def on_the_lattice(z):
        """The power of the displacements along x, and their growth rate, in waves along x."""
        changes = {"cosmology__m_nu": m_nu, "initial__spectrum": "camb", "time__z_end": z}
        changes["cosmology__A_s"] = 1e-13  # so that the waves stay linear
        state = pmsim.Simulation(config(16, 1600, preset=preset, **changes)).run()
        fields = state.gather(state.local_displacements()), velocities(state) / state.hubble_flow
        psi, rate = (np.fft.fft(field[..., 0].mean(axis=(1, 2)))[1:3] for field in fields)
        return abs(psi), (rate / psi).real

    redshifts = [3.01, 3, 2.99, 0.01, 0.005, 0]
    densities = {"ombh2": 0.049 * H**2, "omch2": 0.251 * H**2 - m_nu / 93.14, "mnu": m_nu}
    parameters = camb.set_params(
        H0=100 * H, num_massive_neutrinos=3, redshifts=redshifts, kmax=0.1, WantCls=False,
        **densities,
    )  # fmt: skip
    k, _, power = camb.get_results(parameters).get_linear_matter_power_spectrum(*["delta_nonu"] * 2)
    waves = 2 * np.pi / 1600 * np.array([1, 2])
    logs = np.array([np.interp(waves, k, np.log(row / power[0]) / 2) for row in power[::-1]])
    (early, early_rate), (today, rate) = on_the_lattice(3), on_the_lattice(0)
    assert (early / today) ** 2 == pytest.approx(np.exp(2 * logs[1]), rel=0.01)
    assert early_rate == pytest.approx((logs[2] - logs[0]) / np.log(4.01 / 3.99), rel=0.007)
    assert rate == pytest.approx((logs[5] - logs[3]) / np.log(1.01), rel=0.007)
