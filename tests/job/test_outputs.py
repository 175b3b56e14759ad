import json

import h5py
import numpy as np
import pytest

import pmsim

from ..support.helpers import config, error, particles_in, sites

pytestmark = pytest.mark.any_ranks


def test_each_output_has_the_growth_and_velocities_of_its_redshift(folder):
    growth = {36: 0.03469507, 18: 0.06756047, 0: 1.0}
    settings = config(
        24,
        4000,
        initial__fixed=True,
        time__steps=6,
        output__redshifts=[0, 36, 18],
        output__directory=folder,
    )
    assert pmsim.run(settings)
    simulation = pmsim.Simulation(settings)
    psi_1 = simulation.state.gather(simulation.lpt(1, 0).local_displacements()).reshape(-1, 3)
    n = np.linalg.norm(np.mgrid[-3:4, -3:4, -3:4], axis=0)
    for index, (z, D) in enumerate(growth.items()):
        _, power, _ = np.loadtxt(folder / f"power_{index:03d}.txt").T
        linear = [
            simulation.linear_power(2 * np.pi / 4000 * n[n // 1 == b], 0).mean() for b in (1, 2, 3)
        ]
        assert power[:3] == pytest.approx(D**2 * np.array(linear), rel=0.01)

        path = folder / f"snapshot_{index:03d}.hdf5"
        with h5py.File(path) as file:
            assert file["Header"].attrs["Redshift"] == pytest.approx(z)
        data, matter = particles_in(path), 0.3 * (1 + z) ** 3
        psi = (data["Coordinates"] / 1000 - sites(24, 4000).reshape(-1, 3) + 2000) % 4000 - 2000
        rate = 100 * np.sqrt(matter + 0.7) * (matter / (matter + 0.7)) ** 0.555 / (1 + z)
        assert error(psi, D * psi_1) < 0.02
        assert error(data["Velocities"] / np.sqrt(1 + z), rate * D * psi_1) < 0.04


def test_the_directory_holds_what_the_manual_says(folder, comm):
    settings = config(time__steps=2, output__directory=folder, output__plots=True, output__files=2)
    pmsim.run(settings)
    assert {path.name for path in folder.glob("[!.]*")} == {
        *("snapshot_000.0.hdf5", "snapshot_000.1.hdf5", "gadget4_000.txt", "power_000.txt"),
        *(
            "power_000.png",
            "density_000.png",
            "parameters.toml",
            "run.log",
            "run.json",
            "timings.json",
        ),
    }
    assert pmsim.load_config(folder / "parameters.toml") == settings.completed()
    assert (folder / "run.log").read_text().count(" force, ") == 2
    timings = json.loads((folder / "timings.json").read_text())
    for name in ("deposit", "fft", "transpose", "exchange", "gather", "sheet", "io"):
        assert (
            timings["sections"][name]["max"] > 0 and timings["sections"][name]["imbalance"] > 0.99
        )
    assert (timings["bytes_sent"]["total"] > 0) == (comm.size > 1)


def test_overwrite_removes_only_what_pmsim_wrote(folder, comm):
    settings = config(time__steps=3, output__directory=folder, checkpoint__every_steps=1)
    pmsim.run(settings.replace({"output.redshifts": [1, 0]}))
    mine = [
        folder / name for name in ("notes", "snapshot_007.hdf5", "checkpoints/step_000002/notes")
    ]
    comm.on_root(lambda: [path.write_text("mine") for path in mine])
    with pytest.raises(pmsim.InputError, match="already holds a run"):
        pmsim.run(settings)
    pmsim.run(settings, overwrite=True)
    assert [path.read_text() for path in folder.rglob("notes")] == ["mine"] * 2
    assert mine[1].exists() and not (folder / "snapshot_001.hdf5").exists()


def test_files_of_others_are_never_replaced(folder, comm):
    comm.on_root(lambda: (folder / "power_000.txt").write_text("mine"))
    with pytest.raises(pmsim.InputError, match="did not write it"):
        pmsim.run(config(output__directory=folder), overwrite=True)
    assert (folder / "power_000.txt").read_text() == "mine"


def test_overwrite_spares_the_snapshot_that_the_run_starts_from(folder):
    pmsim.run(config(time__redshifts=[9], output__directory=folder))
    path = folder / "snapshot_000.hdf5"
    with pytest.raises(pmsim.InputError, match="from which this run starts"):
        pmsim.run(
            config(initial__method="snapshot", initial__snapshot=path, output__directory=folder),
            overwrite=True,
        )
    assert path.exists()


def test_an_unwritable_directory(folder, comm):
    comm.on_root((folder / "file").touch)
    with pytest.raises(pmsim.InputError, match="cannot write to the output directory"):
        pmsim.run(config(output__directory=folder / "file" / "below"))
