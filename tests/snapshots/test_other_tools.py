"""Other codes read our files, and get what a plane wave must give."""

import tomllib
import warnings

import h5py
import numpy as np
import pytest
import yaml

import pmsim
from pmsim.cosmology.background import Background
from pmsim.files.hdf5 import lay_out
from pmsim.snapshots.gadget import Gadget
from pmsim.snapshots.swift import Swift

from ..support.helpers import config, particles_in, sites

# An Einstein-de Sitter box at z = 3, worked out by hand in physical units.
H, A, SIZE, SIDE = 0.5, 0.25, 80.0, 8
Q = sites(SIDE, SIZE).reshape(-1, 3)
PSI = -A * 0.5 * SIZE / (2 * np.pi) * np.sin(2 * np.pi * Q / SIZE) * [0, 1, 0]  # Mpc/h
POSITIONS = (Q + PSI) % SIZE * A / H  # proper Mpc
VELOCITIES = 100 * H * A**-1.5 * PSI * A / H  # km/s
G = 4.30091e-9  # Mpc (km/s)² / Msun
MASS = 3 * (100 * H) ** 2 / (8 * np.pi * G) * (SIZE / H / SIDE) ** 3  # Msun


def write(folder, **changes):
    np.save(folder / "wave.npy", 0.5 * np.cos(2 * np.pi * Q[:, 1] / SIZE).reshape((SIDE,) * 3))
    settings = config(
        SIDE,
        SIZE,
        cosmology__omega_m=1,
        cosmology__h=H,
        initial__density=folder / "wave.npy",
        initial__method="lpt",
        initial__redshift=3,
        time__z_end=3,
        output__directory=folder / "out",
        **changes,
    )
    assert pmsim.run(settings)
    return folder / "out"


def check(box, redshift, ids, positions, velocities, masses):
    order = np.argsort(np.asarray(ids))
    assert (float(box), float(redshift)) == pytest.approx((SIZE * A / H, 3), rel=1e-5)
    assert np.asarray(ids)[order].tolist() == list(range(1, SIDE**3 + 1))
    assert np.asarray(positions)[order] == pytest.approx(POSITIONS, rel=1e-5, abs=1e-9)
    assert np.asarray(velocities)[order] == pytest.approx(VELOCITIES, rel=1e-5, abs=1e-9)
    assert np.asarray(masses) == pytest.approx(MASS, rel=5e-4)  # codes differ in Msun


FILES = pytest.mark.parametrize(("format", "files"), [("gadget", 1), ("gadget", 3), ("swift", 1)])


@FILES
def test_yt(tmp_path, format, files, monkeypatch):
    import yt
    from yt.frontends.swift.data_structures import SwiftDataset

    # The manual's remedy: yt 4.4 calls float() on SWIFT's arrays of one, which NumPy 2.4 refuses.
    read = SwiftDataset._get_info_attributes
    monkeypatch.setattr(
        SwiftDataset,
        "_get_info_attributes",
        lambda *a: {k: np.asarray(v).squeeze()[()] for k, v in read(*a).items()},
    )

    name = "snapshot_000.hdf5" if files == 1 else "snapshot_000.0.hdf5"
    snapshot = yt.load(str(write(tmp_path, output__snapshot=format, output__files=files) / name))
    data = snapshot.all_data()
    fields = (("position", "Mpc"), ("velocity", "km/s"), ("mass", "Msun"))
    positions, velocities, masses = (
        data["PartType1", f"particle_{field}"].to(unit) for field, unit in fields
    )
    if format == "swift":  # yt takes the peculiar velocities of any SWIFT file to be comoving
        in_code_units = data["PartType1", "particle_velocity"].to("code_velocity").d
        velocities /= A
        assert in_code_units == pytest.approx(velocities.d, rel=1e-5)
    box, ids = snapshot.domain_width[0].to("Mpc"), data["all", "particle_index"]
    check(box, snapshot.current_redshift, ids, positions, velocities, masses)


@FILES
def test_pynbody(tmp_path, format, files):
    import pynbody

    name = "snapshot_000.hdf5" if files == 1 else "snapshot_000"
    with warnings.catch_warnings(action="ignore"):
        snapshot = pynbody.load(
            str(write(tmp_path, output__snapshot=format, output__files=files) / name)
        )
        snapshot.physical_units("Mpc", "km s^-1", "Msol")
        box = snapshot.properties["boxsize"].in_units("Mpc", **snapshot.conversion_context())
        fields = (snapshot[field] for field in ("iord", "pos", "vel", "mass"))
        check(box, snapshot.properties["z"], *fields)


@pytest.mark.system
@pytest.mark.parametrize("files", [1, 3])
def test_pylians(tmp_path, files):
    import readgadget

    base = str(write(tmp_path, output__files=files) / "snapshot_000")
    header, to_mpc = readgadget.header(base), A / H / 1000
    ids, positions, velocities = (
        readgadget.read_block(base, b, [1]) for b in ("ID  ", "POS ", "VEL ")
    )
    mass = header.massarr[1] * 1e10 / header.hubble
    check(header.boxsize * to_mpc, header.redshift, ids, positions * to_mpc, velocities, mass)


def test_swiftsimio(tmp_path):
    import swiftsimio

    snapshot = swiftsimio.load(write(tmp_path, output__snapshot="swift") / "snapshot_000.hdf5")
    matter, about = snapshot.dark_matter, snapshot.metadata
    assert (about.cosmology.h, about.cosmology.Om0) == pytest.approx((H, 1), rel=1e-5)
    assert float(about.time.to("Gyr")) == pytest.approx(2 / 3 * A**1.5 * 9.7779 / H, rel=1e-3)
    fields = ((matter.coordinates, "Mpc"), (matter.velocities, "km/s"), (matter.masses, "Msun"))
    box = about.boxsize[0].to_physical_value("Mpc")
    check(box, about.z, matter.particle_ids, *(f.to_physical_value(unit) for f, unit in fields))


def test_swift_against_swiftsimio(tmp_path):
    import unyt
    from swiftsimio import Writer, cosmo_array
    from swiftsimio.metadata.writer.unit_systems import cosmo_units

    def quantity(values, unit, power):
        return cosmo_array(values, unit, comoving=True, scale_factor=A, scale_exponent=power)

    writer = Writer(
        unit_system=cosmo_units, boxsize=quantity([SIZE / H] * 3, unyt.Mpc, 1), scale_factor=A
    )
    writer.dark_matter.coordinates = quantity(POSITIONS / A, unyt.Mpc, 1)
    writer.dark_matter.velocities = quantity(VELOCITIES, unyt.km / unyt.s, 0)
    writer.dark_matter.masses = quantity(np.full(SIDE**3, MASS), unyt.Msun, 0)
    writer.write(str(tmp_path / "theirs.hdf5"))
    ours = write(tmp_path, output__snapshot="swift") / "snapshot_000.hdf5"

    def in_cgs(path):
        with h5py.File(path) as file:
            units, header, data = file["Units"].attrs, file["Header"].attrs, particles_in(path)
            L, M, t = (
                np.ravel(units[f"Unit {n} in cgs (U_{s})"])[0]
                for n, s in (("length", "L"), ("mass", "M"), ("time", "t"))
            )
            return (
                {
                    "box": np.ravel(header["BoxSize"])[0] * L,
                    "count": header["NumPart_Total"][1]
                    + 2**32 * int(header["NumPart_Total_HighWord"][1]),
                    "entropy": np.ravel(header["Flag_Entropy_ICs"])[0],
                    "x": data["Coordinates"] * L,
                    "v": data["Velocities"] * L / t,
                    "m": data["Masses"] * M,
                    "ids": data["ParticleIDs"] - data["ParticleIDs"].min(),
                },
                set(units),
                set(data),
            )

    (found, *names), (expected, *their_names) = in_cgs(ours), in_cgs(tmp_path / "theirs.hdf5")
    assert names == their_names
    for key, value in expected.items():
        assert found[key] == pytest.approx(value, rel=5e-4, abs=1e-9 * np.max(value)), key
    snippet = yaml.safe_load(ours.with_name("swift_000.yml").read_text())
    assert snippet["Cosmology"]["a_begin"] == A and snippet["Cosmology"]["h"] == H
    assert snippet["InitialConditions"]["file_name"] == ours.name


@pytest.mark.parametrize("omega_nu", [0, 0.005])
def test_the_swift_text_is_a_whole_parameter_file(omega_nu):
    format = Swift(32, 64.0, A, Background(0.3, omega_nu=omega_nu), H, 0.05)
    text = yaml.safe_load(format.snippet("snapshot_000"))
    required = {
        "TimeIntegration": ["dt_min", "dt_max"],
        "Snapshots": ["scale_factor_first", "delta_time"],
        "Statistics": ["scale_factor_first", "delta_time"],
        "Gravity": ["eta", "theta_cr", "epsilon_fmm", "mesh_side_length", "comoving_DM_softening"],
    }
    assert all(text[section][key] > 0 for section, keys in required.items() for key in keys)
    assert text["Gravity"]["MAC"] == "adaptive" and text["Snapshots"]["basename"] != "snapshot"
    assert min(text[name]["scale_factor_first"] for name in ("Snapshots", "Statistics")) >= A
    assert text.get("Neutrino") == ({"use_model_none": 1} if omega_nu else None)


def test_the_gadget_snippet_matches_its_file(tmp_path):
    folder = write(tmp_path, output__particle_types=2)
    lines = (folder / "gadget4_000.txt").read_text().splitlines()
    snippet = dict(line.split() for line in lines if not line.startswith("%"))
    assert snippet["InitCondFile"] == "snapshot_000" and float(snippet["TimeBegin"]) == A
    assert float(snippet["BoxSize"]) == 1000 * SIZE and "NTYPES=2" in lines[1]
    assert (
        "Leave out NGENIC and CREATE_GRID" in lines[2]
        and snippet["SofteningClassOfPartType1"] == "0"
    )
    for side, is_long in ((1290, False), (1292, True)):  # 2³¹ lies between their cubes
        assert ("IDS_64BIT" in Gadget(side, 1, A, Background(1), H, 0).snippet("x")) == is_long
    with h5py.File(folder / "snapshot_000.hdf5") as file:
        assert file["Header"].attrs["NumPart_Total"].tolist() == [0, SIDE**3]
    assert tomllib.loads((folder / "parameters.toml").read_text())["output"]["particle_types"] == 2


@pytest.mark.parametrize("kind", [Gadget, Swift])
def test_headers_beyond_2_to_the_32(tmp_path, kind):
    """The file is sparse, so it takes no room."""
    format, count = kind(1700, 1000.0, 0.5, Background(0.3), 0.7, 0.05), 1700**3
    offsets = lay_out(tmp_path / "huge.hdf5", format.groups(count), format.datasets(count))
    with (tmp_path / "huge.hdf5").open("r+b") as raw:
        raw.seek(offsets["ParticleIDs"] + 8 * (count - 1))
        raw.write(np.uint64(count).tobytes())
    with h5py.File(tmp_path / "huge.hdf5") as file:
        header = file["Header"].attrs
        assert (
            int(header["NumPart_Total"][1]) + (int(header["NumPart_Total_HighWord"][1]) << 32)
            == count
        )
        assert header["NumPart_ThisFile"][1] == file["ParticleIDs"][-1] == count
    (tmp_path / "huge.hdf5").unlink()
