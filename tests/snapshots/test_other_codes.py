"""Snapshots with gas, neutrinos or tracers, headers in conflict, and formats that are not read."""

import struct

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import pmsim
from pmsim.cli.main import pmsim as commands

from ..support.helpers import config
from ..support.reference import first_bin

pytestmark = pytest.mark.any_ranks
RNG, L, H, N = np.random.default_rng(1), 100.0, 0.7, 1000
X = (RNG.uniform(0, L, (40, 3)).repeat(25, 0) + RNG.normal(0, 1, (N, 3))) % L
V, OTHER = RNG.normal(0, 500, X.shape), RNG.uniform(0, L, (300, 3))
MASS = 27.7536627 * 0.3 * L**3 / N  # 1e10 Msun/h
GADGET = {"BoxSize": 1e3 * L, "Time": 0.5, "Redshift": 1.0, "HubbleParam": H}
OMEGAS = {"Omega0": 0.3, "OmegaLambda": 0.7}
DARK = {
    "Coordinates": 1e3 * X,
    "Velocities": V * 2**0.5,
    "ParticleIDs": np.arange(N),
    "Masses": np.full(N, MASS),
}


@pytest.fixture
def write(folder, comm):
    def write(header, types, name="s.hdf5", **groups):
        counts = [len(next(iter(types.get(n, {0: ()}).values()))) for n in range(7)]
        with h5py.File(folder / name, "w") as file:
            for group, values in {"Header": {"NumPart_Total": counts} | header, **groups}.items():
                file.create_group(group).attrs.update(values)
            for kind, fields in types.items():
                file.update({f"PartType{kind}/{key}": values for key, values in fields.items()})
        return folder / name

    def on_root(*arguments, **more):
        comm.barrier()
        return comm.on_root(lambda: write(*arguments, **more))

    return on_root


def poles(path, **more):
    found = pmsim.multipoles(pmsim.open_snapshot(path, **more), mesh=16)
    return found.P0[0], found.P2[0]


def seen(a):
    return first_bin(X + V * [0, 0, 1] / (100 * a * (0.3 / a**3 + 0.7) ** 0.5), L)


def test_gizmo(write, warned):
    cosmology = {"Omega_Matter": 0.3, "Omega_Lambda": 0.7, "Omega_Baryon": 0.05}
    units = {"UnitLength_In_CGS": 3.085678e24 / H, "UnitMass_In_CGS": 1.989e33 / H}
    header = GADGET | cosmology | units | {"UnitVelocity_In_CGS": 100.0, "BoxSize": L}
    own = {
        "Coordinates": X,
        "Velocities": 1e3 * DARK["Velocities"],
        "Masses": 1e10 * DARK["Masses"],
    }
    snapshot = pmsim.open_snapshot(path := write(header, {1: own}))
    assert poles(path) == pytest.approx(seen(0.5), rel=3e-3) and not warned()
    assert (snapshot.cosmology.omega_b, snapshot.particle_mass) == pytest.approx(
        (0.05, 1e10 * MASS)
    )


def test_arepo_with_gas_and_tracers(write, folder, warned):
    masses = RNG.uniform(0, 1, 300) * MASS
    types = {
        0: {"Coordinates": 1e3 * OTHER, "Velocities": 0 * OTHER, "Masses": masses},
        1: DARK | {"Masses": np.full(N, 0.85 * MASS)},
        2: {"Coordinates": 1e3 * OTHER, "Masses": np.zeros(300)},
        3: {"ParentID": np.arange(50), "TracerID": np.arange(50)},
    }
    path = write(GADGET | OMEGAS | {"MassTable": [0, 0, 0, MASS, 0, 0]}, types)
    expected = first_bin(np.r_[OTHER, X], L, np.r_[masses, types[1]["Masses"]])[0]
    found = pmsim.power_spectrum(pmsim.open_snapshot(path), mesh=16).power[0]
    assert found == pytest.approx(expected, rel=1e-3)
    for choice in (1, "dm", ["PartType1"], np.array([1]), "1"):
        assert poles(path, types=choice) == pytest.approx(seen(0.5), rel=3e-3)
    assert pmsim.open_snapshot(path, types="gas, 1").count == N + 300 and not warned()

    with pytest.raises(pmsim.InputError, match="--types 1"):
        pmsim.find_halos(pmsim.open_snapshot(path))
    arguments = "halos", path, "--types", 1, "-o", folder / "halos.hdf5"
    CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    halos, alone = pmsim.open_halos(folder / "halos.hdf5"), pmsim.Catalogue(X, L, cosmology={})
    assert len(halos) and np.array_equal(halos.members, pmsim.find_halos(alone).members)
    assert halos.mass == pytest.approx(0.85e10 * MASS * halos.members)
    for choice, message in (
        (3, "among the types 0, 1"),
        ("dust", "unless it is gas"),
        ([], "type"),
    ):
        with pytest.raises(pmsim.InputError, match=message):
            pmsim.open_snapshot(path, types=choice)


@pytest.mark.parametrize("masses", [{"M_nu_eV": [0.1, 0.2], "deg_nu": [2.0, 1.0]}, {}])
def test_swift_with_neutrinos(write, masses, warned):
    omega_nu, weights = 0.4 / 93.14 / H**2, RNG.normal(0, 0.3, 300)
    share = omega_nu / 0.3
    groups = {
        "Units": {"Unit length in cgs (U_L)": [3.0857e24], "Unit time in cgs (U_t)": [3.0857e19]},
        "Cosmology": {"h": [H], "Omega_m": [0.3 - omega_nu], "Omega_nu_0": [omega_nu]} | masses,
    }
    cold = DARK | {"Coordinates": X / H, "Masses": np.full(N, MASS * (1 - share) / H)}
    hot = {"Coordinates": OTHER / H, "Masses": np.full(300, MASS * share * N / 300 / H)}
    header = {"BoxSize": [L / H] * 3, "Redshift": [1.0], "Time": [0.006]}
    path = write(header, {1: cold, 6: hot | {"Weights": weights}}, **groups)
    snapshot = pmsim.open_snapshot(path, precision="double")
    each = np.r_[cold["Masses"], hot["Masses"] * weights]
    expected = first_bin(np.r_[X, OTHER], L, each, total=N * MASS / H)[0]
    assert pmsim.power_spectrum(snapshot, mesh=16).power[0] == pytest.approx(expected, rel=1e-3)
    assert pmsim.grid(snapshot, 4).density.mean() == pytest.approx(1)
    assert pmsim.density_slice(snapshot, mesh=8, thickness=L).mean() == pytest.approx(1)
    assert snapshot.team.comm.sum(snapshot.local_masses().sum()) == pytest.approx(1e10 * N * MASS)
    assert (snapshot.cosmology.m_nu, snapshot.cosmology.omega_m) == pytest.approx((0.4, 0.3))
    assert not warned()
    start = {"method": "snapshot", "snapshot": write(header, {1: cold}, **groups)}
    with pytest.raises(pmsim.InputError, match=r"m_nu = 0, but the snapshot .* has 0.4"):
        pmsim.Simulation(config(10, initial=start))


def test_a_snapshot_from_the_future(write):
    header = GADGET | OMEGAS | {"Time": 2.0, "Redshift": -0.5}
    path = write(header, {1: DARK | {"Velocities": V / 2**0.5}})
    assert poles(path) == pytest.approx(seen(2), rel=3e-3)
    assert pmsim.find_halos(pmsim.open_snapshot(path)).redshift == -0.5


@pytest.mark.parametrize(
    ("header", "more", "given", "named"),
    [
        ({"Redshift": 0.0}, {}, None, "the scale factor 0.5, but Redshift = 0"),
        ({"Time": 0.9}, {}, None, "Redshift = 1, but the scale factor 0.9"),
        ({"Omega0": 0.25}, {"Parameters": OMEGAS}, None, "0.3, but /Header/Omega0 = 0.25"),
        ({"BoxSize": L}, {"Parameters": {"BoxSize": 1e3 * L}}, None, "/Header/BoxSize = 100"),
        ({"MassTable": [0, 0.99 * MASS]}, {}, None, "in its MassTable, but"),
        ({}, {}, {"omega_m": 0.1}, "omega_m = 0.1 was given, but the 0.3"),
    ],
)
def test_conflicts_are_named(write, warned, header, more, given, named):
    path = write(GADGET | OMEGAS | header, {1: DARK}, **more)
    assert poles(path, cosmology=given) == pytest.approx(seen(0.5), rel=3e-3) and named in warned()


def test_doubtful_units_are_named(write, warned):
    pmsim.open_snapshot(write(GADGET | OMEGAS, {1: DARK | {"Coordinates": X}}))
    assert "same unit" in warned()
    header = GADGET | OMEGAS | {"UnitLength_in_cm": 3.085678e21}
    pmsim.open_snapshot(write(header, {1: DARK | {"Masses": H**2 * DARK["Masses"]}}))
    assert "only a part" in warned()


def test_pieces_that_are_missing_or_of_another_snapshot(write, folder, comm):
    header = GADGET | OMEGAS | {"NumFilesPerSnapshot": 2, "NumPart_Total": [0, 2 * N]}
    first = write(header, {1: DARK}, "s.0.hdf5")
    write(header | {"Redshift": 0.0, "Time": 1.0}, {1: DARK}, "s.1.hdf5")
    with pytest.raises(pmsim.InputError, match="not of one snapshot"):
        pmsim.open_snapshot(first)

    def make_virtual():
        with h5py.File(path, "r+") as file:
            layout = h5py.VirtualLayout((N, 3), float)
            layout[:] = h5py.VirtualSource("s.0.hdf5", "PartType1/Coordinates", (N, 3))
            del file["PartType1/Coordinates"]
            file.create_virtual_dataset("PartType1/Coordinates", layout)

    path = write(GADGET | OMEGAS, {1: DARK}, "virtual.hdf5")
    comm.on_root(make_virtual)
    assert poles(path) == pytest.approx(seen(0.5), rel=3e-3)
    comm.on_root(first.unlink)
    with pytest.raises(pmsim.InputError, match=r"lacks 'its piece s\.0\.hdf5"):
        pmsim.open_snapshot(path)


def record(order, layout, *values):
    data = struct.pack(order + layout, *values)
    return struct.pack(f"{order}i", len(data)) + data + struct.pack(f"{order}i", len(data))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("name", ["binary format 1", "binary format 2", "tipsy", "GRAFIC"])
def test_binary_formats_are_named(folder, comm, order, name):
    header = record(order, "6i232x", 0, N, 0, 0, 0, 0)
    start = {
        "binary format 1": header,
        "binary format 2": record(order, "4si", b"HEAD", 264) + header,
        "tipsy": struct.pack(f"{order}d6i", 0.5, N + 5, 3, 5, N, 0, 0),
        "GRAFIC": record(order, "3i8f", 8, 8, 8, *[1.0] * 8),
    }[name]
    comm.on_root(lambda: (folder / "snap.0").write_bytes(start + X.tobytes()))
    for path in ("snap", "snap.0"):
        with pytest.raises(pmsim.InputError, match=f"{name}.*pmsim.Catalogue"):
            pmsim.open_snapshot(folder / path)
    with pytest.raises(pmsim.InputError, match=f"{name}.*save it as .npy"):
        pmsim.Simulation(config(8, initial__density=folder / "snap.0"))
