"""Shells with the user's edges, and the convergence for any sources."""

import re

import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

import pmsim
from pmsim.diagnostics import Diagnostics
from pmsim.lightcone.sources import all_sources, read_sources

from ..support.helpers import ROOT, STRUCTURE, config
from .test_maps import HUBBLE, images, run

UNIVERSE = FlatLambdaCDM(100, 0.3)
EDGES = [0, 0.03, 0.11, 0.16, 0.2]
Z = np.linspace(0, 0.2, 41)
N = (Z**2 * np.exp(-((Z / 0.07) ** 3)) * 1e3).round(6)
GALAXIES = np.random.default_rng(0).uniform(0, 0.2, 300)


def distance(z):
    return UNIVERSE.comoving_distance(z).value


def lines(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*columns, strict=True))


@pytest.mark.any_ranks
def test_shells_have_the_users_edges(folder, caplog):
    found = run(folder, {"cosmology.sigma8": 1e-9, "lightcone.redshift_edges": EDGES})
    expected = np.histogram(np.linalg.norm(images(400, 3), axis=1), distance(EDGES))[0]
    assert found["counts"].sum(axis=1).tolist() == expected.tolist()
    assert found["redshift_edges"].tolist() == EDGES and "kappa_sources" not in found
    assert found["distance_edges"] == pytest.approx(distance(EDGES))


@pytest.mark.any_ranks
def test_sources_against_astropy_and_across_a_restart(folder, comm):
    import healpy

    comm.on_root(lambda: np.savetxt(folder / "nz.txt", np.c_[Z, N]))
    changes = {"lightcone.redshift_edges": EDGES, "checkpoint.max_minutes": 1e-9}
    for _ in range(4):
        assert run(folder / "out", changes) is None
    with pytest.raises(pmsim.InputError, match="cannot resume"):
        run(folder / "out", {"lightcone.redshift_edges": [0, 0.1, 0.2]})
    found = run(folder / "out", changes | {"lightcone.sources": [0.2, 0.1, folder / "nz.txt"]})

    edges, z = distance(EDGES), np.linspace(1e-6, 0.2, 20_001)
    middles, n = (edges[1:] + edges[:-1]) / 2, np.interp(z, Z, N)
    behind = np.maximum(1 - middles[:, None] / distance(z), 0)
    weights = (
        1.5 * 0.3 / HUBBLE**2 * np.diff(edges) * middles * (1 + np.interp(middles, distance(z), z))
    )
    delta = found["counts"] / found["mean_counts"][:, None] - 1
    table = np.loadtxt(folder / "out" / "lightcone_spectra.txt")[:, -3:]
    for row, efficiency in enumerate((behind[:, -1], behind[:, 10_000], behind @ n / n.sum())):
        kappa = (weights * efficiency) @ delta
        assert found["kappa_sources"][row] == pytest.approx(kappa, abs=1e-4 * kappa.std())
        expected = healpy.anafast(kappa - kappa.mean(), lmax=8, iter=0)
        assert table[1:, row] == pytest.approx(expected[1:], rel=1e-3)
    assert found["kappa_sources"][0] == pytest.approx(found["kappa"])


SAVED = {
    "plain": lines("{} {}", Z, N),
    "titled csv": "z,n(z)\r\n" + lines("{},{}\r", Z, N),
    "pandas": ",redshift,dndz\n" + lines("{},{},{}", range(41), Z, N),
    "german": "z;nz\n" + lines("{};{}", Z, N).replace(".", ","),
    "swapped": "# n_z z_mid\n" + lines("{} {}", N, Z),
    "falling": lines("{} {}", Z[::-1], N[::-1]),
    "unnormalised": lines("{:e} {:e}", Z, 1e7 * N),
    "error bars": "# z nz nz_err\n" + lines("{} {} {}", Z, N, N**0.5),
    "numbered titles": "# [0]-z [1]-dndz [2]-error\n" + lines("{} {} {}", Z, N, 0 * N + 1),
    "prose": "# The sources of our survey\n" + lines("{} {}", Z, N),
    "some notes": "z,n,note\n" + lines("{},{},", Z, N).replace(",\n", ",seen\n", 3),
    "bins": lines("{} {} {}", Z[:-1], Z[1:], N[1:] + N[:-1]),
    "titled bins": "Z_LOW Z_MID Z_HIGH BIN1\n"
    + lines("{} {} {} {}", Z[:-1], Z[:-1] + 0.0025, Z[1:], N[1:] + N[:-1]),
}


@pytest.mark.parametrize("name", SAVED)
def test_tables_as_people_save_them(name, tmp_path):
    (path := tmp_path / "nz.txt").write_bytes(
        SAVED[name].encode("utf-16" if name == "german" else "utf-8")
    )
    (sources,) = read_sources(str(path), diagnostics := Diagnostics())
    mean = np.trapezoid(Z * N) / np.trapezoid(N)
    assert sources.shares @ sources.redshifts == pytest.approx(mean, rel=1e-5)
    assert not diagnostics.warnings


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("0.1 1\n0.2 1\n", 0.15),
        ("0 0\n0.1 0\n0.1 1\n0.14 1\n0.14 0\n", 0.12),
        ("zmin zmax n(z)\n0 0.05 1\n0.05 0.2 1\n", 0.1),
        ("zmin zmax counts\n0 0.05 1\n0.05 0.2 1\n", 0.075),
        ("zlow zhigh Nbin\n0 0.05 1\n0.05 0.2 1\n", 0.075),
        ("# binstart, density\n0 1\n0.05 1\n", 0.05),
        ("z_low n\n0.05 1\n0 1\n", 0.05),
        ("zmax n\n0.1 1\n0.15 1\n", 0.1),
        ("0.05 0.2 1\n0 0.05 1\n", 0.1),
    ],
)
def test_top_hats_and_uneven_bins(text, mean, tmp_path):
    (tmp_path / "nz").write_text(text)
    (sources,) = read_sources(str(tmp_path / "nz"), Diagnostics())
    assert sources.shares @ sources.redshifts == pytest.approx(mean)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("z n dz\n" + lines("{} {} {}", Z, N, 0 * Z + 0.005), "Keep only"),
        ("z bin1 bin2\n" + lines("{} {} {}", Z, 0 * N, N), "empty bins"),
        ("z_phot z_spec n\n" + lines("{} {} {}", Z, 0.9 * Z, N), "does not say"),
        ("z_edges n\n" + lines("{} {}", Z, N), "does not say"),
        ("# z is each bin's left edge\n" + lines("{} {}", Z, N), "z_low"),
        ("z log10(n)\n" + lines("{} {}", Z, N), "logarithm"),
        ("z dN/dlnz\n" + lines("{} {}", Z, N), "logarithm"),
        ("z n[h^3/Mpc^3]\n" + lines("{} {}", Z, N), "volume"),
        ("z nbar\n" + lines("{} {}", Z, N), "volume"),
        ("z cdf\n" + lines("{} {}", Z, N.cumsum()), "cumulative"),
        ("z counts\n" + lines("{} {}", Z**2, N), "uneven bins"),
        ("z,BIN1,BIN2\n0.1,1,\n0.12,2,\n0.14,1,\n0.16,,1\n0.18,,2\n", "line 5.*empty cell"),
        ("z\tBIN1\tBIN2\n0.1\t1\t\n0.12\t\t2\n0.14\t\t1\n", "line 2.*empty cell"),
        ("z,n\n0.05,\n0.1,1\n0.2,1\n", "line 2.*empty cell"),
        ("z_low,z_high,n\nabout 0.0,0.05,3.0\n0.05,0.1,9.0\n0.1,0.2,3.0\n", "line 2"),
        ("z n\n" + lines("{} {}", GALAXIES, 1 + GALAXIES), "out of order"),
        ("z weight\n" + lines("{} {}", Z, N), "catalogue"),
        (lines("{} {}", np.sort(GALAXIES), 1 + GALAXIES), "at random"),
        ("z n\n" + 2 * lines("{} {}", Z, N), "out of order on line 43"),
        ("z n\n" + lines("{0} {1}\n{0} {2}", Z, N, N[::-1]), "repeats"),
        ("z_low z_high n\n" + 2 * lines("{} {} {}", Z[:-1], Z[1:], N[1:]), "repeat or overlap"),
        ("bin,z,nz\n" + lines("{},{},{}", 1 + (Z > 0.1), Z, N), "column bin"),
        ("tracer,z,nz\n" + lines("src{},{},{}", 1 + (Z > 0.1), Z, N), "column tracer"),
        ("# hist\n" + lines("{} {}", Z, N), "not understood"),
        ("z,BIN1,BIN2\n" + lines("{},,{}", Z, N), "not understood"),
        ("x y\n" + lines("{} {}", Z, N), "not understood"),
        ("# 1: low end\n# 2: number of sources\n" + lines("{} {}", Z, N), "not understood"),
        ("# the curve and its uncertainty\n" + lines("{} {} {}", Z, N, 1 + N), "not understood"),
        ("a n\n" + lines("{} {}", 1 / (1 + Z), N), "Give the redshift"),
        (lines("{} {}", N, Z), "first column"),
        (lines("{} {}", Z, 0 * N), "zero"),
        (lines("{} {}", Z[1:20], np.log(N[1:20])), "logarithm"),
        (lines("{} {}", 5 * Z, N), "beyond lightcone.z_max"),
        (lines("{}", Z), "at least 2 rows"),
        (lines("{} {}", Z, np.where(Z == 0.1, np.nan, N)), "line 21"),
    ],
    ids=lambda value: value[:12],
)
def test_unclear_tables_are_refused_before_the_run(text, words, tmp_path):
    (tmp_path / "nz").write_text(text)
    with pytest.raises(pmsim.InputError, match=words):
        run(tmp_path / "out", {"lightcone.sources": tmp_path / "nz"})
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["tracer:NZ:src0", "src0"])
def test_a_table_of_sacc_can_be_named(name, tmp_path):
    from astropy.io import fits
    from astropy.table import Table

    parts = [fits.PrimaryHDU()]
    for tracer, z in (("lens0", [0.1, 0.2]), ("src0", [0.5, 0.7])):
        parts.append(fits.BinTableHDU(Table({"z": z, "nz": [1.0, 1.0]})))
        parts[-1].header.update(EXTNAME=f"tracer:NZ:{tracer}", SACCNAME=tracer)
    fits.HDUList(parts).writeto(tmp_path / "a:b.fits")
    (sources,) = read_sources(f"{tmp_path}/a:b.fits:{name}", Diagnostics())
    assert sources.shares @ sources.redshifts == pytest.approx(0.6)


@pytest.mark.parametrize("end", [0.21, 0.26, 0.32])
def test_sources_beyond_the_cone_are_refused_if_their_convergence_would_be_wrong(end, tmp_path):
    """For sources at one distance, a lens at the share x of it adds x²(1 − x)² to the variance."""
    (tmp_path / "nz").write_text(f"{end - 1e-4} 1\n{end} 1\n")
    cone = config(lightcone={"z_max": 0.2, "sources": [str(tmp_path / "nz")]})
    all_sources(cone.lightcone, cone.cosmology.background, diagnostics := Diagnostics())
    x = distance(0.2) / distance(end)
    lost = 1 - 10 * x**3 + 15 * x**4 - 6 * x**5
    said = (diagnostics.faults or diagnostics.notes)[-1]
    assert float(re.search(r"lacks about (.*)%", said)[1]) == pytest.approx(100 * lost, abs=0.3)
    assert bool(diagnostics.faults) == (lost > 0.01) and not diagnostics.warnings


def test_default_shells_that_are_too_thick_are_refused(tmp_path, warned):
    cone = {"z_max": 0.2, "nside": 1, "sources": [0.008]}
    settings = config(8, time__steps=2, lightcone=cone, output__directory=tmp_path)
    with pytest.raises(pmsim.InputError, match=r"too thick.*lightcone\.shells"):
        pmsim.run(settings)
    assert pmsim.run(settings.replace({"lightcone.shells": 20})) and "too thick" in warned()


@pytest.mark.parametrize(
    ("cone", "words"),
    [
        ({"redshift_edges": [0.1, 0.2]}, "rise from 0 to z_max"),
        ({"redshift_edges": [0, 0.1]}, "rise from 0 to z_max"),
        ({"redshift_edges": [0, 0.1, 0.1, 0.2]}, "rise from 0 to z_max"),
        ({"redshift_edges": []}, "rise from 0 to z_max"),
        ({"sources": [1100]}, "Raise z_max"),
        ({"sources": [-1]}, "above 0"),
        ({"sources": [True]}, "above 0"),
    ],
)
def test_wrong_keys_are_refused(cone, words):
    with pytest.raises(pmsim.InputError, match=words):
        config(lightcone={"z_max": 0.2} | cone)


def test_a_table_is_found_beside_the_parameter_file_and_from_the_runs_own(tmp_path):
    stored = ROOT / "tests" / "data" / "version_3"
    assert pmsim.run(
        pmsim.load_config(stored / "parameters.toml", {"output.directory": tmp_path / "a"})
    )
    assert pmsim.run(
        pmsim.load_config(tmp_path / "a/parameters.toml", {"output.directory": tmp_path / "b"})
    )
    with (
        h5py.File(stored / "lightcone.hdf5") as then,
        h5py.File(tmp_path / "b/lightcone.hdf5") as now,
    ):
        assert {*then} == {*now} and now["mean_counts"][...] == pytest.approx(then["mean_counts"])
        # That run was on rungs, so its orbits differ a little.
        for key in ("counts", "kappa_sources"):
            assert np.corrcoef(now[key][...].ravel(), then[key][...].ravel())[0, 1] > 0.95
    name = "lightcone_halos.hdf5"
    with h5py.File(stored / name) as then, h5py.File(tmp_path / "b" / name) as now:
        assert {*then} == {
            key
            for key in {*now} - STRUCTURE
            if not key.endswith(("_at_crossing", "s_found", "c_found", "r_found", "_corrected"))
        }
        assert now["members"][...].sum() == pytest.approx(then["members"][...].sum(), rel=0.15)


BINS = {f"BIN{n}": np.exp(-(((Z - 0.04 * n - 0.02) / 0.015) ** 2)) for n in (1, 2, 3)}
SURVEY = {"Z_LOW": Z, "Z_MID": Z + 0.0025, "Z_HIGH": Z + 0.005} | BINS


def save_survey(path):
    from astropy.io import fits
    from astropy.table import Table

    values = np.column_stack(list(SURVEY.values()))
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".txt":
        np.savetxt(path, values, header=" ".join(SURVEY))
    else:
        lenses = fits.BinTableHDU(Table({"Z_MID": Z, "BIN1": N}), name="nz_lens")
        sources = fits.BinTableHDU(Table(SURVEY), name="nz_source")
        fits.HDUList([fits.PrimaryHDU(), lenses, sources]).writeto(path)


@pytest.mark.parametrize("name", ["nz.txt", "nz.npy", "nz.fits", "nz.fits.gz"])
def test_a_surveys_file_gives_each_of_its_bins(name, tmp_path):
    save_survey(tmp_path / name)
    found = read_sources(str(tmp_path / name), Diagnostics())
    means = [sources.shares @ sources.redshifts for sources in found]
    assert means == pytest.approx([0.0625, 0.1025, 0.1425], rel=1e-5)


def test_empty_cells_of_a_fits_table(tmp_path):
    from astropy.table import Table

    counts = np.ma.array([5, 9, 7, 2], mask=[0, 0, 1, 0])
    Table({"z": [0.1, 0.2, 0.3, 0.4], "nz": counts}).write(tmp_path / "nz.fits")
    with pytest.raises(pmsim.InputError, match="empty cells in nz"):
        read_sources(f"{tmp_path}/nz.fits", Diagnostics())


def test_another_table_of_a_fits_file(tmp_path):
    save_survey(tmp_path / "nz.fits")
    assert len(read_sources(f"{tmp_path}/nz.fits:nz_lens", Diagnostics())) == 1
    with pytest.raises(pmsim.InputError, match="NZ_LENS, NZ_SOURCE"):
        read_sources(f"{tmp_path}/nz.fits:other", Diagnostics())


@pytest.mark.any_ranks
def test_bins_give_maps_in_order_and_an_edited_table_is_named(folder, comm, warned):
    def save(*columns):
        comm.on_root(lambda: np.savetxt(folder / "nz.txt", np.column_stack([Z, *columns])))

    changes = {"lightcone.sources": [folder / "nz.txt", 0.2]}
    save(N, N)
    assert run(folder / "out", changes | {"checkpoint.max_minutes": 1e-9}) is None
    save(BINS["BIN2"], BINS["BIN3"])
    assert "changed" not in warned()
    maps = run(folder / "out", changes)["kappa_sources"]
    assert "nz.txt in lightcone.sources have changed" in warned()
    assert len(maps) == 3 and maps[0].std() < maps[1].std() < maps[2].std()
    save(BINS["BIN3"])
    assert run(folder / "one", changes)["kappa_sources"] == pytest.approx(maps[1:])
    warned()
    assert np.array_equal(run(folder / "out", changes)["kappa_sources"], maps)
    assert "have changed, but files that are already written" in warned()


@pytest.mark.parametrize(("shells", "is_rough"), [(1, True), (40, False)])
def test_sources_that_the_shells_are_too_thick_for(shells, is_rough, tmp_path, warned):
    run(tmp_path, {"lightcone.shells": shells, "lightcone.sources": [0.08]})
    assert ("too thick for the sources 0.08" in warned()) == is_rough
