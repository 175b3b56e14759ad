"""The rival ways to state a cosmology, and the running."""

import numpy as np
import pytest

import pmsim
from pmsim.config.cosmology import Cosmology
from pmsim.config.roles import Role
from pmsim.config.tables import HaloFinder

from ..support.helpers import config, launch

PLANCK = {"h": 0.6736, "omega_b_h2": 0.02237, "omega_cdm_h2": 0.12, "ln_1e10_A_s": 3.044}
K = np.array([0.02, 0.1, 0.5])


def test_physical_densities_and_the_running_against_camb():
    import camb

    cosmology = PLANCK | {"m_nu": 0.06, "alpha_s": -0.04, "n_s": 0.96}
    settings = config(cosmology=cosmology, initial__spectrum="camb")
    assert settings.cosmology.omega_m == pytest.approx(0.315192, abs=1e-6)
    theirs = camb.set_params(
        H0=67.36, ombh2=0.02237, omch2=0.12, mnu=0.06, num_massive_neutrinos=3, ns=0.96,
        As=2.0989e-9, nrun=-0.04, redshifts=[0], kmax=3, WantCls=False,
    )  # fmt: skip
    power = camb.get_results(theirs).get_matter_power_interpolator(
        False, "delta_nonu", "delta_nonu"
    )
    assert pmsim.Simulation(settings).linear_power(K, 0) == pytest.approx(power.P(0, K), rel=3e-3)


def test_the_running_bends_the_fit_about_the_pivot():
    plain, bent = (config(cosmology=PLANCK | {"alpha_s": a}) for a in (0, 0.05))
    ratio = pmsim.Simulation(bent).linear_power(K, 0) / pmsim.Simulation(plain).linear_power(K, 0)
    assert ratio == pytest.approx(np.exp(0.025 * np.log(K * 0.6736 / 0.05) ** 2))


@pytest.mark.any_ranks
def test_a_run_restarts_and_repeats_with_them(folder, warned):
    settings = config(8, cosmology=PLANCK, time__steps=3, output__directory=folder / "a")
    assert not pmsim.run(settings.replace({"checkpoint.max_minutes": 1e-9}))
    with pytest.raises(pmsim.InputError, match=r"omega_cdm_h2 was 0\.12 "):
        pmsim.run(settings.replace({"cosmology.omega_cdm_h2": 0.13}), resume=True)
    assert pmsim.run(settings, resume=True) and not warned()
    header = pmsim.open_snapshot(folder / "a/snapshot_000.hdf5").cosmology
    assert header.omega_m == pytest.approx(0.14237 / 0.6736**2)
    other = pmsim.load_config(folder / "a/parameters.toml", {"cosmology.h": 0.7}).cosmology
    assert (other.omega_m, other.A_s) == pytest.approx((0.14237 / 0.49, 2.0989e-9), rel=1e-4)


@pytest.mark.parametrize(
    ("cosmology", "words"),
    [
        ({"omega_b": 0.05, "omega_b_h2": 0.022}, "omega_b and omega_b_h2 both"),
        ({"omega_m": 0.3, "omega_cdm_h2": 0.12}, "omega_m and omega_cdm_h2 both"),
        ({"A_s": 2e-9, "ln_1e10_A_s": 3.1}, "A_s and ln_1e10_A_s both"),
        ({"sigma8": 0.8, "ln_1e10_A_s": 3.1}, "ln_1e10_A_s and sigma8 both"),
        ({"omega_cdm_h2": 12}, "gives omega_m = 26"),
        ({"ombh2": 0.022}, "Did you mean cosmology.omega_b_h2"),
        ({"N_eff": 3.7}, "N_eff.* which pmsim lacks"),
        ({"omega_cdm": 0.12}, "omega_cdm_h2"),
    ],
)
def test_refusals(cosmology, words):
    with pytest.raises(pmsim.InputError, match=words):
        config(cosmology=cosmology)


def test_an_omega_b_that_looks_physical_is_refused_with_both_meanings(tmp_path, warned):
    with pytest.raises(pmsim.InputError, match=r"omega_b_h2 = 0\.0224 .* omega_b_h2 = 0\.0100884"):
        pmsim.Simulation(config(cosmology__omega_b=0.0224))
    meant = pmsim.Simulation(config(cosmology__omega_b_h2=0.0100884)).config.cosmology
    assert meant.omega_b == pytest.approx(0.0224, rel=1e-5) and not warned()
    design = {"Omega_b": [0.0224, 0.05]}
    assert pmsim.suite(config(8, time__steps=1, output__directory=tmp_path), design)


def test_every_key_has_a_role(tmp_path):
    assert {*Cosmology.keys_with(Role.BACKGROUND, Role.FIELD)} == {*Cosmology.model_fields}
    options = launch("halos", "--help", cwd=tmp_path).stdout
    for key in HaloFinder.keys_with(Role.LINKING, Role.MEASURING, Role.LISTING):
        assert f"--{key.replace('_', '-')}" in options
