import numpy as np
import pytest

import pmsim
from pmsim.cosmology.linear_power import eisenstein_hu, normalised

from ..support.helpers import config

TRUTH = normalised(eisenstein_hu(0.3, 0.049, 0.6711, 0.9624), 0.9)
K = np.geomspace(1e-4, 50, 400)
P, T = TRUTH(K), np.sqrt(TRUTH(K) / K**0.9624)
AT = np.geomspace(0.07, 0.8, 9)
D_99 = 0.01 / 0.7789810


def text(*columns, header="", separator=" ", number="{:.10e}"):
    rows = (separator.join(map(number.format, row)) for row in zip(*columns, strict=True))
    return header + "\n".join(rows) + "\n"


@pytest.fixture
def read(folder, comm):
    def read(content, **changes):
        content = content if isinstance(content, bytes) else content.encode()
        comm.on_root(lambda: (folder / "table").write_bytes(content))
        return pmsim.Simulation(config(initial__spectrum=folder / "table", **changes))

    return read


CLEAN = text(K, P)
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with Windows line ends": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "legacy title": ("Spectre linéaire\n" + CLEAN).encode("cp1252"),
    "tabs": text(K, P, separator="\t"),
    "commas": text(K, P, header="k,P\n", separator=","),
    "commas and spaces": text(K, P, separator=", "),
    "quoted": text(K, P, separator=",", number='"{:.10e}"'),
    "quoted decimal commas": text(K, P, separator="|", number='"{:.10e}"')
    .replace(".", ",")
    .replace("|", ","),
    "semicolons": text(K, P, header="k;P(k)\n;\n", separator=";").replace(".", ","),
    "tabs and decimal commas": text(K, P, separator="\t").replace(".", ","),
    "thousands": text(K, P, separator="\t", number="{:,.14f}"),
    "titles and blank rows": "Run 12 of 2026\n\nk [h/Mpc]  P [(Mpc/h)^3]\n"
    + CLEAN.replace("\n", "\n\n")
    + "End\n",
    "a column of notes": "k,P,note\n" + text(K, P, separator=",").replace("\n", ",fine\n"),
    "thousands with spaces": text(K, P, separator=";", number="{:,.14f}").replace(",", " "),
    "Fortran": CLEAN.replace("e", "D"),
    "descending": text(K[::-1], P[::-1]),
    "swapped, with titles": text(P, K, header="P k\n"),
    "an index column": text(np.arange(400), K, P, header=",k,P\n", separator=","),
    "log10": text(np.log10(K), np.log10(P)),
    "CLASS at z = 99": text(
        K, P * D_99**2, header="# P(k) at redshift z=99\n# 1:k (h/Mpc) 2:P (Mpc/h)^3\n"
    ),
}


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", SAVED)
def test_tables_as_people_save_them(read, name):
    expected = read(CLEAN).linear_power(AT, 0)
    assert expected == pytest.approx(TRUTH(AT), rel=1e-3)
    assert read(SAVED[name]).linear_power(AT, 0) == pytest.approx(expected, rel=1e-5)


CLASS_TITLES = "# # 1:k (h/Mpc)  2:d_g  3:d_b  4:d_cdm  5:d_tot\n"
DELTA, TILT = -T * K**2, 0.1 * K / (1 + K)


@pytest.mark.parametrize(
    "content",
    [
        text(K, T * (1 + TILT), T, 4 / 3 * T, T, 0 * T, T),
        text(
            K, DELTA, DELTA * (1 - TILT * 0.251), DELTA * (1 + TILT * 0.049), T, header=CLASS_TITLES
        ),
        text(K, T, DELTA, header="# 1:k (h/Mpc)  2:d_tot  3:d_m\n"),
    ],
    ids=["old CAMB", "CLASS by species", "CLASS d_m"],
)
def test_transfer_tables(read, content):
    assert read(content, cosmology__sigma8=0.9).linear_power(AT, 0) == pytest.approx(
        TRUTH(AT), rel=1e-3
    )


def test_files_that_camb_writes(read, tmp_path):
    import camb

    (tmp_path / "camb.ini").write_text(
        f"output_root = {tmp_path}/out\nget_scalar_cls = F\nget_transfer = T\nhubble = 67.11\n"
        "ombh2 = 0.022068\nomch2 = 0.113044\nomnuh2 = 0\nomk = 0\nmassless_neutrinos = 3.044\n"
        "nu_mass_eigenstates = 0\nmassive_neutrinos = 0\nhelium_fraction = 0.245\n"
        "initial_power_num = 1\nscalar_amp(1) = 2.1e-9\nscalar_spectral_index(1) = 0.9624\n"
        "reionization = F\ntransfer_high_precision = T\ntransfer_kmax = 10\n"
        "transfer_k_per_logint = 0\n"
        "transfer_num_redshifts = 1\ntransfer_redshift(1) = 0\ntransfer_interp_matterpower = T\n"
        "transfer_filename(1) = transfer.dat\ntransfer_matterpower(1) = power.dat\n"
    )
    camb.run_ini(str(tmp_path / "camb.ini"))
    expected = pmsim.Simulation(config(initial__spectrum="camb")).linear_power(AT, 0)
    for name, format in (("power", "power"), ("transfer", "camb-transfer")):
        simulation = read((tmp_path / f"out_{name}.dat").read_text(), cosmology__sigma8=0.8)
        assert simulation.linear_power(AT, 0) == pytest.approx(expected, rel=0.01)
        assert (
            f"format {format}, redshift z = 0, sigma8 = 0.8"
            in simulation.plan.start.diagnostics.notes[0]
        )


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("content", "base", "key", "value"),
    [
        (text(K, P * D_99**2), {}, "spectrum_redshift", 99),
        (text(K, P, header="# z=9\n"), {"initial__spectrum_redshift": 0}, "spectrum_header", False),
        (text(K, 2 * P, P), {}, "spectrum_columns", [1, 3]),
        (text(K, P, 2 * P, header="k P_lin P_nl\n"), {}, "spectrum_columns", [1, 2]),
        (text(K, T), {"cosmology__sigma8": 0.9}, "spectrum_format", "camb-transfer"),
        (text(K * 0.6711, P / 0.6711**3, header="k [1/Mpc]  P\n"), {}, "spectrum_units", "1/Mpc"),
    ],
    ids=["amplitude", "header", "columns", "two spectra", "T(k)", "units"],
)
def test_a_doubt_names_the_key_that_settles_it(read, content, base, key, value):
    with pytest.raises(pmsim.InputError, match=key):
        read(content, **base)
    settled = read(content, **base, **{f"initial__{key}": value})
    assert settled.linear_power(AT, 0) == pytest.approx(TRUTH(AT), rel=1e-3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(K[:200], P[:200]), "the box needs"),
        (text(K[250:], P[250:]), "the box needs"),
        (text(K, K**3 * P), "Δ²"),
        (CLEAN + CLEAN, "turns back on line 401"),
        (CLEAN + "60.0\n", "line 401"),
        (CLEAN.replace("\n", "\n1e-4 oops\n", 1), "line 2"),
        (text(K, np.where(K > 40, np.nan, P)), "'nan'"),
        (text(K, -P), "positive"),
        ("", "at least 4 rows"),
        ("1 2\n" * 300_000, "more than 200000 lines"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_tables(read, content, message):
    with pytest.raises(pmsim.InputError, match=message):
        read(content)


@pytest.mark.parametrize("absent", [[], ["idm_dr"], ["idm", "idr"]])
@pytest.mark.parametrize("m_nu", [0, 0.1])
def test_class_writing_in_cambs_format(absent, m_nu, read):
    """Absent species hold zeros, and the total is diluted by dark energy."""
    cold = 0.3 - m_nu / 93.14 / 0.6711**2
    columns = {"cdm": T * (1 + TILT * 0.049), **dict.fromkeys(absent, 0 * T)}
    columns |= {"b": T * (1 - TILT * (cold - 0.049)), "g": 4 / 3 * T, "ur": 4 / 3 * T}
    columns |= {"ncdm": T * bool(m_nu), "tot": 0.3 * T * (1 + TILT)}
    titles = "".join(f"  {n}:-T_{name}/k2" for n, name in enumerate(columns, 2))
    content = text(K, *columns.values(), header=f"# 1:k (h/Mpc){titles}\n")
    found = read(content, cosmology={"sigma8": 0.9, "m_nu": m_nu}).linear_power(AT, 0)
    assert found == pytest.approx(TRUTH(AT), rel=1e-3)
