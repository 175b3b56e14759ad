"""A survey's part of the cone is that cut of the whole cone, and its halos' masses are smooth."""

import h5py
import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmsim
from pmsim.lightcone.footprint import Mask, Rectangle
from pmsim.lightcone.growth import Abundance, sizes_at
from pmsim.lightcone.pixel_ranges import PixelRanges
from pmsim.parallel.communicator import Communicator

from ..support.helpers import ROOT, config

EDGES = [0, 0.02, 0.035, 0.05]
BASE = config(
    12,
    30,
    preset="pm",
    time__redshifts=[9, 4, 2, 1, 0.5, 0.2, 0.06, 0.04, 0.02, 0.01, 0],
    halos={"min_members": 6},
    lightcone={"z_max": 0.05, "nside": 4, "redshift_edges": EDGES, "halos": True},
    output={"snapshot": "none"},
)
WEDGE = {"ra": [330, 60], "dec": [-20, 45]}
FAR = {"z_min": 0.02, "redshift_edges": EDGES[1:]}


def run(folder, cone=None, changes=None):
    """The maps and the halos."""
    settings = BASE.replace(
        {"output.directory": folder, "lightcone": cone or {}, **(changes or {})}
    )
    if not pmsim.run(settings, resume=True):
        return None
    return [read(folder / name) for name in ("lightcone.hdf5", "lightcone_halos.hdf5")]


def read(path):
    if path.exists():
        with h5py.File(path) as file:
            return {name: dataset[...] for name, dataset in file.items()}


def in_wedge(ra, dec):
    return ((ra >= 330) | (ra <= 60)) & (dec >= -20) & (dec <= 45)


def assert_cut(part, whole, rows):
    assert 10 < rows.sum() < len(rows) and part.keys() == whole.keys()
    for name in whole:
        assert part[name] == pytest.approx(whole[name][rows], rel=1e-6, abs=1e-5), name


@pytest.mark.any_ranks
def test_a_wedge_between_two_redshifts_is_that_cut_across_restarts(folder):
    maps, halos = run(folder / "whole")
    short = {"time.redshifts": BASE.time.redshifts[:-2], "output.plots": True}
    for _ in range(8):
        assert not run(folder / "part", WEDGE | FAR, short | {"checkpoint.max_minutes": 1e-9})
    with pytest.raises(pmsim.InputError, match="cannot resume with this"):
        run(folder / "part", WEDGE | FAR | {"dec": [0, 45]}, short)
    few_maps, few_halos = run(folder / "part", WEDGE | FAR, short)

    pixels = np.flatnonzero(in_wedge(*healpy.pix2ang(4, np.arange(192), lonlat=True)))
    assert np.array_equal(few_maps["pixels"], pixels) and "kappa" not in few_maps
    assert np.array_equal(few_maps["counts"], maps["counts"][1:, pixels])
    assert few_maps["mean_counts"] == pytest.approx(maps["mean_counts"][1:])
    assert_cut(few_halos, halos, in_wedge(halos["ra"], halos["dec"]) & (halos["redshift"] >= 0.02))
    assert (folder / "part/lightcone.png").exists()


@pytest.mark.any_ranks
def test_a_mask_is_that_cut_with_its_convergence(folder, comm):
    mask = np.zeros(768)
    mask[healpy.query_disc(8, [0, -1, -1], 0.7)] = 0.5
    mask[::37] = 1
    nested = healpy.reorder(mask, r2n=True)
    comm.on_root(lambda: healpy.write_map(folder / "mask.fits", nested, nest=True))
    maps, halos = run(folder / "whole")
    few_maps, few_halos = run(folder / "part", {"footprint": folder / "mask.fits"})

    pixels = np.flatnonzero(mask[healpy.vec2pix(8, *healpy.pix2vec(4, np.arange(192)))])
    inner = np.intersect1d(few_maps["pixels"], pixels)
    assert len(inner) > 0.7 * len(pixels), "but for centres on the very edges of the mask's pixels"
    assert np.array_equal(few_maps["counts"], maps["counts"][:, few_maps["pixels"]])
    assert few_maps["kappa"] == pytest.approx(maps["kappa"][few_maps["pixels"]])
    assert_cut(
        few_halos, halos, mask[healpy.ang2pix(8, halos["ra"], halos["dec"], lonlat=True)] > 0
    )


def test_a_cone_may_begin_within_a_step_and_do_without_maps(folder, warned):
    edges = [0, 0.027, 0.05]
    maps, halos = run(folder / "whole", {"redshift_edges": edges})
    far, _ = run(folder / "far", {"z_min": 0.027, "redshift_edges": edges[1:]})
    assert np.array_equal(far["counts"], maps["counts"][1:])
    assert "kappa" not in (folder / "far/lightcone_spectra.txt").read_text().splitlines()[3]

    cone = {"z_max": 0.05, "z_min": 0.027, "maps": False, "halos": True}
    alone = BASE.given | {"output.directory": folder / "alone"}
    alone = {key: value for key, value in alone.items() if not key.startswith("lightcone")}
    warned()
    pmsim.run(config().replace(alone | {"lightcone": cone}))
    assert "no effect" not in warned() and not (folder / "alone/lightcone.hdf5").exists()
    assert_cut(read(folder / "alone/lightcone_halos.hdf5"), halos, halos["redshift"] >= 0.027)


def test_the_stored_part_of_a_cone_is_still_what_a_run_writes(folder):
    stored = ROOT / "tests/data/version_4"
    pmsim.run(
        pmsim.load_config(stored / "cone.toml", {"preset": "paper", "output.directory": folder})
    )
    old, new = read(stored / "lightcone.hdf5"), read(folder / "lightcone.hdf5")
    assert old.keys() == new.keys() and all(old[name] == pytest.approx(new[name]) for name in old)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lightcone": FAR | {"sources": [0.04]}}, "needs all the shells in front"),
        ({"lightcone": {"z_min": 0.05}}, "z_min must be below"),
        ({"lightcone": {"z_min": 0.02}}, "must rise from z_min"),
        ({"lightcone": {"maps": False, "halos": False}}, "holds nothing"),
        ({"lightcone": {"ra": [10, 10]}}, "ra must span"),
        ({"lightcone": {"dec": [45, -20]}}, "south to north"),
        ({"lightcone": {"dec": [0, 120]}}, "dec"),
        ({"lightcone": {"ra": [1, 2], "dec": [1, 2]}}, "no pixel"),
        ({"lightcone": WEDGE | {"footprint": "mask.npy"}}, "takes the place of ra and dec"),
        ({"lightcone": {"footprint": "absent.fits"}}, "does not exist"),
        ({"lightcone": FAR, "time.redshifts": [9, 1, 0.03]}, "time.z_end = 0.02"),
    ],
)
def test_cones_that_cannot_be_made(folder, changes, message):
    with pytest.raises(pmsim.InputError, match=message):
        pmsim.run(BASE.replace(changes | {"output.directory": folder}))


def test_gradients_refuse_a_part_of_the_cone():
    with pytest.raises(pmsim.InputError, match=r"Remove lightcone\.ra and"):
        pmsim.vjp(BASE.replace({"lightcone": WEDGE}), outputs=True)


DIRECTIONS = np.random.default_rng(0).normal(size=(20000, 3))
DIRECTIONS /= np.linalg.norm(DIRECTIONS, axis=1, keepdims=True)


def assert_no_ball_is_lost(footprint, radius):
    """A ball around a point at most its radius from the footprint must not be skipped."""
    inside = DIRECTIONS[footprint.contains(DIRECTIONS)]
    assert footprint.may_meet(inside + radius * DIRECTIONS[::-1][: len(inside)], radius).all()
    assert len(inside) / len(DIRECTIONS) == pytest.approx(footprint.share, abs=0.02)


@given(st.integers(0, 359), st.integers(1, 359), st.integers(-90, 89), st.floats(0.001, 1.5))
def test_no_work_near_a_rectangle_is_skipped(west, width, south, radius):
    assert_no_ball_is_lost(
        Rectangle((west, (west + width) % 360), (south, min(south + 50, 90))), radius
    )


@pytest.mark.parametrize("nside", [1, 4, 64])
def test_work_is_skipped_only_far_from_a_mask(nside):
    mask = Mask(nside, "RING", PixelRanges.of_pixels(healpy.query_disc(nside, [1, 0, 0], 0.5)))
    assert_no_ball_is_lost(mask, 0.05)
    assert not mask.may_meet(DIRECTIONS[DIRECTIONS[:, 0] < -0.2], 0.05).any()


def test_masses_between_two_steps_have_the_abundance_between():
    """Each halo grows as exp(−0.8 z), and there are 1e7/M of them above the mass M."""

    def sizes(z):
        grown = np.rint(1e7 / (np.arange(10**6) + 0.5) * np.exp(-0.8 * z)).astype(int)
        return grown[grown >= 20]

    early, late = (Abundance.of(Communicator(), sizes(z), z) for z in (0.5, 0.1))
    for own, other, z in ((early, late, 0.32), (late, early, 0.28), (late, early, 0.1)):
        found = sizes(own.redshift)
        grown = sizes_at(np.full(len(found), z), found, np.arange(len(found)), own, [other])
        for cut in (30, 50, 51, 400):
            assert (grown >= cut).sum() == pytest.approx((sizes(z) >= cut).sum(), rel=0.003)
    assert np.array_equal(grown, found)


@pytest.mark.parametrize("preset", ["pm", "nbody"])
def test_the_density_of_halos_does_not_jump_between_steps(folder, preset):
    """The two sides of the edge at which one step hands over to the next."""
    box = config(32, 96, preset=preset, compute__precision="single", output__snapshot="none")
    steps = {"time.redshifts": [9, 4, 2.5, 1.7, 1.2, 0.9, 0.7, 0.5]}
    cone = {"z_min": 0.57, "z_max": 0.63, "ra": [0, 25], "dec": [0, 25], "maps": False}
    changes = {"lightcone": cone | {"halos": True}}
    if preset == "nbody":
        changes["halos.overdensities"] = ["200m"]
    pmsim.run(box.replace(steps | changes | {"output.directory": folder}))
    halos = read(folder / "lightcone_halos.hdf5")
    assert np.array_equal(halos["mass"], halos["mass_at_crossing"])
    assert halos["mass_found"] == pytest.approx(halos["members"] * 2.7754e11 * 0.3 * 27, rel=1e-4)

    particle = 2.7754e11 * 0.3 * 27
    (edge,) = np.flatnonzero(np.diff(halos["redshift_found"])) + 1
    volume = np.diff(halos["distance"][[0, edge, -1]] ** 3)

    def jump(masses, least):
        near, far = ((part > least * particle).sum() for part in np.split(masses, [edge]))
        return near / far * volume[1] / volume[0] - 1

    limit = 0.4 * jump(halos["members"] * particle, 29.5)
    assert abs(jump(halos["mass"], 29.5)) < limit and abs(jump(halos["mass"], 0)) < limit
    assert halos["mass"].min() == pytest.approx(20 * particle, rel=1e-4)
    assert halos["members"].min() < 20 and (halos["mass_corrected"] != halos["mass"]).all()
    if preset == "nbody":
        assert halos["m200m_at_crossing"] == pytest.approx(
            200 * particle / 27 * 4 / 3 * np.pi * halos["r200m_at_crossing"] ** 3, rel=1e-4
        )


@pytest.mark.parametrize("frame", ["G", "E", "C"])
def test_a_mask_in_other_coordinates_is_refused(folder, comm, frame):
    import healpy

    comm.on_root(lambda: healpy.write_map(folder / "m.fits", np.arange(48.0) % 2, coord=frame))
    cone = {"z_max": 0.01, "nside": 2, "footprint": str(folder / "m.fits")}
    settings = config(8, time__steps=2, lightcone=cone, output__directory=folder / "run")
    if frame == "C":
        assert pmsim.run(settings)
        return
    with pytest.raises(pmsim.InputError, match=f'Rotator.coord="{frame}C"'):
        pmsim.run(settings)


@pytest.mark.any_ranks
def test_a_resume_with_a_lower_end_loses_no_halos(folder, comm):
    """The stop falls within the cone, where the new end would move the next step."""
    cone = {"z_min": 0.65, "z_max": 1.2, "ra": [20, 26], "dec": [20, 26], "maps": False}
    changes = {"lightcone": cone | {"halos": True}, "halos.min_members": 5, "time.z_end": 0.65}
    output = {"directory": folder, "redshifts": [1], "snapshot": "none"}
    settings = config(20, 96, preset="pm", output=output).replace(changes)
    while not comm.on_root((folder / "power_000.txt").exists):
        assert not pmsim.run(settings.replace({"checkpoint.max_minutes": 1e-9}), resume=True)
    assert pmsim.run(settings.replace({"time.z_end": 0}), resume=True)
    redshifts = np.sort(read(folder / "lightcone_halos.hdf5")["redshift"])
    assert len(redshifts) > 500 and np.diff(redshifts).max() < 0.01
