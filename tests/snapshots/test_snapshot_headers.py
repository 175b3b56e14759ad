"""The same particles, as other codes describe them."""

import h5py
import hdf5plugin
import numpy as np
import pytest

import pmsim

from ..support.helpers import ROOT, config, launch, refusal, sites

RNG = np.random.default_rng(0)
X, V = (
    (sites(8, 100).reshape(-1, 3) + RNG.normal(0, 2, (512, 3))) % 100,
    RNG.normal(0, 99, (512, 3)),
)
MASS, H, MPC = 27.7536627 * 0.3 * 100**3 / 512, 0.7, 3.085678e24  # 1e10 Msun/h
SWIFT_UNITS = {"Unit length in cgs (U_L)": MPC, "Unit time in cgs (U_t)": MPC / 1e5}


def write(
    path,
    length=1.0,
    mass=1.0,
    speed=2**0.5,
    types=None,
    masses=None,
    units=None,
    options=None,
    **header,
):
    """At z = 1. `types` gives each one's rows, and `masses` puts a dataset in the table's place."""
    types, counts, table = types or {1: slice(None)}, np.zeros(6, int), np.zeros(6)
    with h5py.File(path, "w") as file:
        for kind, rows in types.items():
            counts[kind], table[kind] = len(X[rows]), MASS * mass * (masses is None)
            arrays = {
                "Coordinates": X * length,
                "Velocities": V * speed,
                "ParticleIDs": np.arange(512),
            }
            for name, values in (
                arrays | ({} if masses is None else {"Masses": masses * MASS * mass})
            ).items():
                file.create_dataset(f"PartType{kind}/{name}", data=values[rows], **(options or {}))
        known = {"NumPart_Total": counts, "MassTable": table, "Redshift": 1.0, "Omega0": 0.3}
        file.create_group("Header").attrs.update(known | {"BoxSize": 100 * length} | header)
        if units:
            file.create_group("Units").attrs.update(units)
    return path


CONVENTIONS = {
    "Mpc/h by the table": {},
    "Mpc/h by the dataset": {"masses": np.ones(512)},
    "kpc/h by the dataset": {"masses": np.ones(512), "length": 1e3},
    "Mpc/h by Hubble": {"Hubble": 100.0, "HubbleParam": H},
    "Mpc by Hubble": {
        "length": 1 / H,
        "mass": 1 / H,
        "Hubble": 70.0,
        "HubbleParam": 1.0,
        "UnitLength_in_cm": MPC,
    },
    "kpc by Hubble alone": {"length": 1e3 / H, "mass": 1 / H, "Hubble": 0.07, "HubbleParam": 1.0},
    "Mpc by the masses": {"length": 1 / H, "mass": 1 / H, "HubbleParam": H},
    "/Units": {
        "length": 1e3,
        "mass": 1e10,
        "speed": 1e3 * 2**0.5,
        "units": {
            "UnitLength_in_cm": MPC / 1e3,
            "UnitMass_in_g": 1.989e33,
            "UnitVelocity_in_cm_per_s": 100.0,
        },
    },
    "SWIFT without /Cosmology": {
        "length": 1 / H,
        "mass": 1 / H,
        "speed": 1,
        "units": SWIFT_UNITS,
        "HubbleParam": H,
    },
    "two types": {"types": {0: slice(100), 2: slice(100, None)}},
    "blosc": {"options": dict(hdf5plugin.Blosc())},
}


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", CONVENTIONS)
def test_conventions(folder, comm, caplog, name):
    caplog.set_level("INFO", "pmsim")
    snapshot = pmsim.open_snapshot(
        comm.on_root(lambda: write(folder / "s.hdf5", **CONVENTIONS[name]))
    )
    assert (snapshot.box_size, snapshot.redshift) == pytest.approx((100, 1))
    assert comm.concatenate(snapshot.local_positions()) == pytest.approx(X)
    assert comm.concatenate(snapshot.local_velocities()) == pytest.approx(V)
    assert snapshot.local_masses() == pytest.approx(1e10 * MASS)
    assert "WARNING" not in caplog.text and comm.any("100 Mpc/h (a unit of" in caplog.text)


@pytest.mark.any_ranks
def test_unequal_masses_are_weighted_or_refused(folder, comm):
    masses = np.where(np.arange(512) % 4, 0.5, 2.5)
    types = {1: slice(300), 2: slice(300, None)}
    path = comm.on_root(lambda: write(folder / "s.hdf5", types=types, masses=masses))
    found = pmsim.power_spectrum(pmsim.open_snapshot(path), mesh=32)
    n = np.mgrid[-1:2, -1:2, -1:2].reshape(3, -1).T[np.arange(27) != 13]
    expected = 100**3 * abs(np.exp(2j * np.pi / 100 * n @ X.T) @ masses / 512) ** 2
    assert found.power[0] == pytest.approx(expected.mean(), rel=1e-4)
    assert found.shot_noise == pytest.approx(100**3 * np.mean(masses**2) / 512)
    with pytest.raises(pmsim.InputError, match="PartType1 and PartType2 with unequal Masses"):
        pmsim.Simulation(config(8, initial={"method": "snapshot", "snapshot": path}))
    with pytest.raises(pmsim.InputError, match="equal masses"):
        pmsim.find_halos(pmsim.open_snapshot(path))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"UnitLength_in_cm": MPC / 1e3}, "times the mean density"),
        ({"BoxSize": [100, 100, 50]}, "no cube"),
        ({"units": SWIFT_UNITS}, "does not give h. Pass --h"),
        (
            {"types": {0: slice(9), 1: slice(9, None)}, "MassTable": np.eye(6)[1]},
            "no masses for PartType0",
        ),
    ],
)
def test_contradictions_and_gaps(tmp_path, header, message):
    with pytest.raises(pmsim.InputError, match=message):
        pmsim.open_snapshot(write(tmp_path / "s.hdf5", **header))


def test_a_swift_file_without_h_takes_the_runs(tmp_path):
    path = write(tmp_path / "s.hdf5", length=1 / H, mass=1 / H, speed=1, units=SWIFT_UNITS)
    state = pmsim.Simulation(
        config(8, cosmology__h=H, initial={"method": "snapshot", "snapshot": path})
    ).state
    assert state.local_positions().reshape(-1, 3) == pytest.approx(X)
    assert pmsim.open_snapshot(path, cosmology={"h": H}).box_size == pytest.approx(100)


@pytest.mark.parametrize("format", ["gadget", "swift"])
@pytest.mark.parametrize(("key", "value"), [("w0", -0.8), ("wa", 0.2), ("omega_k", 0.1)])
def test_a_start_compares_dark_energy_and_curvature(tmp_path, format, key, value):
    first = config(
        8,
        time__redshifts=[9],
        output={"directory": tmp_path, "snapshot": format},
        cosmology={key: value},
    )
    pmsim.run(first)
    second = config(8, initial={"method": "snapshot", "snapshot": tmp_path / "snapshot_000.hdf5"})
    with pytest.raises(pmsim.InputError, match=f"cosmology.{key} = .* has {value}"):
        pmsim.Simulation(second)
    assert pmsim.Simulation(
        second.replace({"cosmology": {key: value}})
    ).state.redshift == pytest.approx(9)


def test_ids_of_48_bits(tmp_path):
    with h5py.File(write(tmp_path / "s.hdf5"), "r+") as file:
        del file["PartType1/ParticleIDs"]
        kind, space = h5py.h5t.NATIVE_UINT64.copy(), h5py.h5s.create_simple((512,))
        kind.set_size(6)
        h5py.h5d.create(file["PartType1"].id, b"ParticleIDs", kind, space).write(
            space, space, np.arange(512) + 2**40
        )
    assert pmsim.open_snapshot(tmp_path / "s.hdf5").local_ids().tolist() == list(
        2**40 + np.arange(512)
    )


def test_a_filter_is_loaded_or_named(tmp_path):
    path = write(tmp_path / "s.hdf5", options=dict(hdf5plugin.Blosc()))
    assert launch("power", path, cwd=ROOT).returncode == 0
    script = "import sys; sys.modules['hdf5plugin'] = None; from pmsim.cli import main; main()"
    assert "(blosc). Install hdf5plugin" in refusal(
        launch("power", path, cwd=ROOT, program=("-c", script))
    )
