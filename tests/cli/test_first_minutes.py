"""What a new user is told, what the files say of their run, and which files a command spares."""

import json
import resource
import subprocess

import h5py
import pytest

import pmsim
from pmsim.cli.targets import require_free
from pmsim.parallel.team import Team

from ..support.helpers import command, config, launch
from .test_commands import invoke

PARAMETERS = 'preset = "pm"\nbox = {size = 32, particles = 16}\noutput.halos = true\n'
MASS = 2.7754e11 * 0.3 * 2**3


def test_a_run_tells_the_time_left_what_it_wrote_and_how_right_that_is(tmp_path):
    (tmp_path / "p.toml").write_text(PARAMETERS)
    *_, step, _, _, files, spectra, halos, _ = launch("run", "p.toml", cwd=tmp_path).stdout.split(
        "\n"
    )[:-1]
    assert step.startswith("step 19/20") and step.endswith(" s left")
    assert files.startswith("wrote: ") and "power_000.txt" in files
    assert "up to k = 0.5 h/Mpc" in spectra and "1.3e+13 Msun/h" in halos
    assert "imbalance" in (tmp_path / "output/run.log").read_text()


def test_compiling_is_announced_once(tmp_path):
    script = "from pmsim.cli.console import show_log; show_log(); import pmsim, numpy; "
    script += "pmsim.power_spectrum(pmsim.Catalogue(numpy.eye(3), 2), mesh=8, assignment='ngp')"
    said = [
        launch(cwd=tmp_path, program=("-c", script), NUMBA_CACHE_DIR=str(tmp_path)).stderr
        for _ in range(2)
    ]
    assert [text.count("compiling") for text in said] == [1, 0]


@pytest.mark.parametrize(("name", "value"), [("OMP", "1"), ("OMP", "1,4"), ("NUMBA", "1")])
def test_the_usual_limits_on_threads_hold(name, value, monkeypatch):
    from pmsim.parallel.communicator import Communicator
    from pmsim.parallel.launch import Node

    monkeypatch.setenv(f"{name}_NUM_THREADS", value)
    for asked, expected in ((None, 1), (2, 2)):
        assert Team.on(Communicator(), Node(0, 1, 4), threads=asked).backend.threads == expected


@pytest.mark.any_ranks
@pytest.mark.parametrize(("preset", "force"), [("pm", "pm"), ("nbody", "p3m")])
def test_every_product_states_its_force_and_particle_mass(folder, preset, force):
    output = {"directory": folder, "halos": True, "multipoles": True, "grid": 4}
    cone = {"z_max": 0.003, "nside": 1, "halos": True}
    pmsim.run(config(8, 16, preset=preset, output=output, lightcone=cone, halos__min_members=4))
    found = pmsim.find_halos(pmsim.open_snapshot(folder / "snapshot_000.hdf5"))
    found.save(folder / "again.hdf5")
    tables = [path for path in folder.glob("*.txt") if "gadget4" not in path.name]
    assert len(tables) == 6 and len(list(folder.glob("*.hdf5"))) == 6
    for path in tables:
        assert f"preset {preset}, force {force}, particle mass 6.66" in path.read_text()
    for path in folder.glob("*.hdf5"):
        with h5py.File(path) as file:
            attributes = file["Header"].attrs if "Header" in file else file.attrs
            facts = {name.removeprefix("pmsim_"): value for name, value in attributes.items()}
        assert (facts["preset"], facts["force"]) == (preset, force)
        assert facts["particle_mass"] == pytest.approx(MASS, rel=1e-4)
    assert pmsim.open_halos(folder / "again.hdf5").particle_mass == pytest.approx(MASS, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "file"),
    [("power", "p.txt"), *(("plot", f"p.{ending}") for ending in ("png", "pdf", "svg", "jpg"))],
)
def test_a_command_replaces_only_its_own_kind_of_file(tmp_path, name, file):
    pmsim.run(config(8, time__steps=1, output__directory=tmp_path))
    words = name, tmp_path / "snapshot_000.hdf5", "-o", tmp_path / file
    for _ in range(2):
        assert "wrote" in invoke(*words)
    (tmp_path / file).write_text("# my notes")
    with pytest.raises(pmsim.InputError, match=r"is no .* file of pmsim's"):
        invoke(*words)
    assert (tmp_path / file).read_text() == "# my notes"
    with pytest.raises(pmsim.InputError, match="a run's own files"):
        require_free(tmp_path / "power_000.txt", "table")


@pytest.mark.system
def test_a_report_survives_a_full_disk_and_spares_other_files(tmp_path):
    (tmp_path / "p.toml").write_text(PARAMETERS + "time.z_end = 3")
    (tmp_path / "mine.json").write_text("{}")
    words = "accuracy", "p.toml", "--particles", "16"
    assert launch(*words, "-o", "mine", cwd=tmp_path).returncode == 2
    assert launch(*words, cwd=tmp_path).returncode == 0
    full = subprocess.run(
        command(*words),
        cwd=tmp_path,
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999)),
    )
    assert full.returncode == 1 and b"cannot write accuracy.json" in full.stderr
    assert json.loads((tmp_path / "accuracy.json").read_text())
    assert (tmp_path / "mine.json").read_text() == "{}"
