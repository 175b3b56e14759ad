"""A survey's mask is read as it is meant, or refused with the cause."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import pmsim
from pmsim.diagnostics import Diagnostics
from pmsim.lightcone.mask_files import read_mask


def table(path, header=None, **columns):
    Table(columns, meta={"NSIDE": 16, "ORDERING": "RING"} | (header or {})).write(path)


MASK = (np.arange(3072) * 7919 % 11 < 4) & (np.arange(3072) > 900)
SAVERS = {
    "ring.fits": lambda path: healpy.write_map(path, MASK.astype(float)),
    "nest.fits.gz": lambda path: healpy.write_map(
        path, healpy.reorder(MASK.astype("u1"), r2n=True), nest=True
    ),
    "unseen.fits": lambda path: healpy.write_map(path, np.where(MASK, 0.3, healpy.UNSEEN)),
    "partial.fits": lambda path: healpy.write_map(
        path, np.where(MASK, 1.0, healpy.UNSEEN), partial=True
    ),
    "minus_one.npy": lambda path: np.save(path, np.where(MASK, 1, -1)),
    "tnull.fits": lambda path: table(path, MASK=np.ma.array(MASK * 0 + 1, mask=~MASK)),
    "bad_data.fits": lambda path: table(
        path, {"BAD_DATA": 1.6375e30}, T=np.where(MASK, 1, 1.6375e30).astype("f4")
    ),
    "redmapper.fits": lambda path: table(
        path, HPIX=np.flatnonzero(MASK), FRACGOOD=MASK[MASK] / 2, M50=MASK[MASK] * 24.0
    ),
    "flags.npy": lambda path: np.save(path, MASK),
    "nan.npy": lambda path: np.save(path, np.where(MASK, 1, np.nan)[None]),
}


@pytest.mark.parametrize("name", SAVERS)
def test_masks_as_people_save_them(tmp_path, name):
    SAVERS[name](tmp_path / name)
    mask = read_mask(tmp_path / name, None, diagnostics := Diagnostics())
    assert not diagnostics.faults
    assert np.array_equal(mask.contains(np.transpose(healpy.pix2vec(16, np.arange(3072)))), MASK)


def test_masks_that_are_refused(tmp_path):
    np.save(tmp_path / "short.npy", np.ones(100))
    np.save(tmp_path / "empty.npy", np.zeros(48))
    (tmp_path / "text.txt").write_text("1\n" * 48)
    healpy.write_map(tmp_path / "two.fits", np.ones((2, 48)))
    healpy.write_map(tmp_path / "ring.fits", np.ones(48))
    data = (tmp_path / "ring.fits").read_bytes()
    (tmp_path / "bare.fits").write_bytes(data.replace(b"ORDERING=", b"SOMEWORD="))
    (tmp_path / "cut.fits").write_bytes(data[:5800])
    table(tmp_path / "moc.fits", {"ORDERING": "NUNIQ"}, UNIQ=[1024])
    table(tmp_path / "pairs.fits", PIXEL=np.arange(4), T=np.ones((4, 2)))
    table(tmp_path / "no_rows.fits", T=np.ones(0))
    fits.BinTableHDU.from_columns([]).writeto(tmp_path / "no_columns.fits")
    sparse = fits.Header({"PIXTYPE": "HEALSPARSE", "NSIDE": 16})
    fits.PrimaryHDU(np.zeros(12), sparse).writeto(tmp_path / "sparse.fits")
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (12 * 2**60,)}
        np.lib.format.write_array_header_1_0(file, header)
    for name, order, message in (
        ("moc.fits", None, "MOC.*mocpy"),
        ("sparse.fits", None, r"healsparse.*fracdet_map\(16\)"),
        ("pairs.fits", None, "8 values for 4 pixels"),
        ("no_rows.fits", None, "no table"),
        ("no_columns.fits", None, "no table"),
        ("huge.npy", None, "whole .npy"),
        ("short.npy", None, "12·nside²"),
        ("empty.npy", None, "no pixel above 0"),
        ("text.txt", None, "neither a FITS"),
        ("two.fits", None, "holds 2 maps"),
        ("ring.fits", "nested", "states the order RING"),
        ("bare.fits", None, "footprint_order"),
        ("cut.fits", None, "damaged"),
    ):
        with pytest.raises(pmsim.InputError, match=message):
            read_mask(tmp_path / name, order, Diagnostics())


def faults_of(path, order=None):
    read_mask(path, order, diagnostics := Diagnostics())
    return " ".join(diagnostics.faults)


def footprint(ra, dec, nside=64):
    longitude, latitude = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    return (longitude < ra) & (dec[0] < latitude) & (latitude < dec[1])


@pytest.mark.parametrize(
    "mask", [footprint(90, (-60, 5)), footprint(15, (20, 35)), footprint(360, (10, 90))]
)
def test_a_map_in_the_other_order_is_refused(tmp_path, mask):
    nested = healpy.reorder(mask, r2n=True)
    for name, values in (("ring", mask), ("nested", nested)):
        np.save(tmp_path / f"{name}.npy", values)
        healpy.write_map(tmp_path / f"{name}.fits", values * 1.0)
    for ending in ("npy", "fits"):
        assert not faults_of(tmp_path / f"ring.{ending}")
        assert "as if it were in nested order" in faults_of(tmp_path / f"nested.{ending}")
    assert not faults_of(tmp_path / "nested.npy", "nested")


def test_ripples_and_tails_are_refused(tmp_path):
    mask = footprint(120, (-60, 5), 32).astype(float)
    rotated = healpy.Rotator(coord="GC").rotate_map_alms(mask, use_pixel_weights=False)
    for values, words in ((rotated, "negative"), (rotated.clip(0, 1), "far below its greatest")):
        np.save(tmp_path / "m.npy", values)
        assert words in faults_of(tmp_path / "m.npy")
    np.save(tmp_path / "m.npy", healpy.ud_grade(footprint(120, (-60, 5), 128) * 1.0, 32))
    assert not faults_of(tmp_path / "m.npy")
