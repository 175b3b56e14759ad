"""Whatever a table says about itself is used, or else named."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import QTable

import pmsim

from ..support.helpers import config
from .test_spectrum_table import AT, CLEAN, TRUTH, K, P, T, text

H, D_1 = 0.6711, 0.6118057  # the growth factor at z = 1
PLAIN, EARLY, NONLINEAR = (K * H, P / H**3), P * D_1**2, P * (1 + K**2) ** 0.7


@pytest.fixture
def read(tmp_path):
    def read(content, name="table", **initial):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        simulation = pmsim.Simulation(config(initial={"spectrum": tmp_path / name} | initial))
        return simulation.linear_power(AT, 0), " ".join(simulation.plan.start.diagnostics.warnings)

    return read


def saved(save, *arguments, **options):
    save(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


def by_astropy(format, power=PLAIN[1], **meta):
    table = QTable({"k": PLAIN[0] / units.Mpc, "P": power * units.Mpc**3}, meta=meta)
    table.write(buffer := io.StringIO(), format=format)
    return buffer.getvalue()


FRAME = pd.DataFrame({"k": K, "P": P})
CERTAIN = {
    "units in titles": text(*PLAIN, header="k[1/Mpc] P[Mpc^3]\n"),
    "units in a comment": text(*PLAIN, header="# k in Mpc^-1 and P(k) in Mpc**3\n# k P\n"),
    "units in TeX": text(*PLAIN, header="# $k$ [Mpc$^{-1}$], $P$ [Mpc$^3$]\n"),
    "units in a footer": text(*PLAIN) + "# units: 1/Mpc, Mpc³\n",
    "units in a row": text(*PLAIN, header="k;P\n1/Mpc;Mpc^3\n", separator=";"),
    "kpc": text(K / 1e3, P * 1e9, header="k[h/kpc] P[(kpc/h)^3]\n"),
    "ECSV": by_astropy("ascii.ecsv", EARLY / H**3, redshift=1.0),
    "IPAC": by_astropy("ascii.ipac", EARLY / H**3, keywords={"z": {"value": 1.0}}),
    "the usual units": text(K, P, header="# k in h Mpc^-1, P in h^-3 Mpc^3; also Mpc^3/h^3\n"),
    "numbers with units": text(
        K, P, header="# k_pivot = 0.05 1/Mpc or 0.05/Mpc, H0 = 67.11 km/s/Mpc\n"
    ),
    "a title's redshift": text(K, EARLY, header="# made at z = 0\n# k P(k, z=1)\n"),
    "a redshift in a word": text(K, EARLY, header="k pk_z1p0\n"),
    "a scale factor": text(K, EARLY, header="# a = 0.5\n"),
    "a column of redshifts": text(K, EARLY, K * 0 + 1, header="k,P,z\n", separator=","),
    "other redshifts": text(K, EARLY, header="# sigma8(z=0) = 0.9, z_reio = 7.7\n# redshift: 1\n"),
    "denied nonlinearity": text(K, P, header="# do_nonlinear = 0, f_nl = 0, without halofit\n"),
    "a count of rows": "400\n" + CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "npy": saved(np.save, np.stack([K, P])),
    "npy with names": saved(np.save, FRAME[["P", "k"]].to_records(index=False)),
    "npz": saved(np.savez, pk=EARLY[None], kh=K, z=[1.0]),
    "pandas with tabs": FRAME.to_csv(sep="\t"),
    "pandas, printed": FRAME.to_string(float_format="{:.9e}".format),
    "pandas without names": pd.DataFrame(FRAME.values).to_csv(),
}


@pytest.mark.parametrize("name", CERTAIN)
def test_what_is_certain_is_used(read, name):
    power, warnings = read(CERTAIN[name])
    assert power == pytest.approx(TRUTH(AT), rel=1e-3) and not warnings


def test_the_chosen_column_has_its_own_redshift(read):
    table = text(K, EARLY, P, header="# k P(z=1) P(z=0)\n")
    for column in (2, 3):
        assert read(table, spectrum_columns=[1, column])[0] == pytest.approx(TRUTH(AT), rel=1e-3)


def test_a_frame_of_cambs_transfer_functions(read):
    titles = [
        "k/h",
        "CDM",
        "baryon",
        "photon",
        "nu",
        "mass_nu",
        "total",
        "no_nu",
        "total_de",
        "Weyl",
        "v_CDM",
        "v_b",
        "v_b-v_c",
    ]
    frame = pd.DataFrame(dict.fromkeys(titles, T * (1 + K)) | {"k/h": K, "total": T})
    assert read(frame.to_csv(sep="\t"))[0] == pytest.approx(TRUTH(AT) * (0.8 / 0.9) ** 2, rel=1e-3)


def changed(row, factor):
    return text(K, P * np.where(np.arange(400) == row, factor, 1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(*PLAIN, header="# k is in 1/Mpc\n"), "spectrum_units"),
        (text(*PLAIN, header="# no factors of h\n"), "spectrum_units"),
        (text(K, P / H**3, header="k[h/Mpc] P[Mpc^3]\n"), "spectrum_units"),
        (text(K, EARLY, header="# z = 0 and z = 1\n"), "spectrum_redshift"),
        (text(K, NONLINEAR, header="# Non-linear P(k)\n"), "linear spectrum.*spectrum_header"),
        (text(K, NONLINEAR, header="# from HMcode\n"), "linear spectrum"),
        (text(K, NONLINEAR, header="k P_nl\n"), "linear spectrum"),
        (text(K, P, NONLINEAR, header="k linear P_nl\n"), "spectrum_columns"),
        (text(K, np.log10(P) + 4, header="k log10(P)\n"), "logarithm"),
        (CLEAN.replace(" ", "", 1), "on line 1, which should hold 2 numbers"),
        (CLEAN[17:], "on line 1, which should hold 2 numbers"),
        ("#DIV/0!" + CLEAN[16:], "on line 1, which should hold 2 numbers"),
        ("1\t1,024\n2\t512\n3\t300\n4\t200\n", "decimals or thousands"),
        (CLEAN[:-7], "line 400, which is cut short"),
        (CLEAN[:-2], "line 400, which is cut short"),
        (changed(399, 1000), "line 400 that jumps"),
        (changed(398, 10), "line 399 that jumps"),
        (changed(0, 0.1), "line 1 that jumps"),
        (changed(200, 3), "line 201 that jumps"),
        (gzip.compress(CLEAN.encode())[:-50], "damaged gzip"),
        (saved(np.savez, k=K, P=P)[:-50], "no whole .npy"),
        (saved(np.savez, k=K, P=np.stack([P, P])), "shapes"),
    ],
    ids=lambda value: value if len(value) < 35 else "",
)
def test_doubts_and_damage_stop_the_run(read, content, message):
    with pytest.raises(pmsim.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "name", "warning"),
    [
        (CLEAN, "out_pk_nl.dat", "linear spectrum"),
        (changed(200, 1.3), "table", "line 201 that jumps"),
        (text(K, P, header="# Omega_m = 0.25\n"), "table", "omega_m = 0.25"),
        (text(K, EARLY, header="# sigma_8 = 0.9\n"), "table", "sigma8 = 0.9"),
    ],
    ids=lambda value: value if len(value) < 35 else "",
)
def test_hints_draw_a_warning(read, content, name, warning):
    assert warning in read(content, name)[1]


@pytest.mark.parametrize("name", ["matterpower_z1.000.dat", "pk_a0.500.txt"])
def test_a_redshift_in_the_name_alone_must_be_confirmed(read, name):
    with pytest.raises(pmsim.InputError, match=r"suggests z = 1. Set initial\.spectrum_redshift"):
        read(text(K, EARLY), name)
    assert read(text(K, EARLY), name, spectrum_redshift=1)[0] == pytest.approx(TRUTH(AT), rel=1e-3)


def test_extrapolation_stays_sane_when_a_jump_is_accepted(read):
    power, warnings = read(changed(399, 1000), spectrum_format="power")
    assert "jumps" in warnings and power == pytest.approx(TRUTH(AT), rel=1e-3)
    simulation = pmsim.Simulation(
        config(cosmology__sigma8=0.9, initial__spectrum_format="power"),
        spectrum=(K, P * np.r_[np.ones(399), 1000]),
    )
    assert simulation.linear_power(AT, 0) == pytest.approx(TRUTH(AT), rel=0.01)


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "spectrum",
    [(K, P), FRAME.values, FRAME, FRAME.set_index("k"), {"P": P, "k": K}, TRUTH],
    ids=lambda s: type(s).__name__,
)
def test_spectra_from_python_keep_their_amplitude(spectrum):
    simulation = pmsim.Simulation(config(), spectrum=spectrum)
    assert simulation.linear_power(AT, 0) == pytest.approx(TRUTH(AT), rel=1e-3)
    assert simulation.config.cosmology.sigma8 is None
