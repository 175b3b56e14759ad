"""Whole runs with trees: their files, their restarts, and what is refused."""

import shutil
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import pmsim
from pmsim.cli.main import pmsim as commands
from pmsim.parallel.launch import world
from pmsim.plan.plan import make_plan
from pmsim.trees.forest import nodes_by_tree
from pmsim.trees.picture import fitted_growth
from pmsim.trees.tracker import TrackFiles

from ..support.helpers import command, config, launch

STORED = Path(__file__).parents[1] / "data" / "version_6"
REDSHIFTS = [9, 4, 2.5, 1.7, 1.2, 0.8, 0.5, 0.3, 0.15, 0]
OUTPUT = {"trees": True, "snapshot": "none", "power": False, "redshifts": [0.8, 0]}
BASE = config(
    16,
    12,
    preset="nbody",
    time__redshifts=REDSHIFTS,
    cosmology__sigma8=1.3,
    force__late__softening=0.08,
    output=OUTPUT,
    halos={"overdensities": ["200c"], "min_members": 12},
    trees={"min_members": 12, "merger_time": 0.6},
)
RANKS = pytest.mark.parametrize("ranks", [pytest.param("many", marks=pytest.mark.mpi), "one"])


def run(folder, changes=None, **options):
    settings = BASE.replace({"output.directory": folder, **(changes or {})})
    return pmsim.run(settings, resume=True, **options)


def read(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda n, x: found.update({n: x[...]} if hasattr(x, "dtype") else {}))
    return found


def assert_same_files(one, other, names=("trees", "subhalos_000", "subhalos_001"), limit=0.0):
    for name in names:
        first, second = (read(folder / f"{name}.hdf5") for folder in (one, other))
        for key, values in first.items():
            is_real = values.dtype.kind == "f"
            assert is_real or np.array_equal(values, second[key]), key
            assert not is_real or abs(values - second[key]).max() <= limit * abs(values).max(), key


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The unbroken run, which each rank takes alone."""
    folder = tmp_path_factory.mktemp("trees")
    assert run(folder, {"output.plots": True}, comm=world() and world().Split(world().rank))
    return folder


def test_the_pointers_agree_with_each_other(whole):
    found = read(whole / "trees.hdf5")
    nodes = {key.removeprefix("TreeHalos/"): values for key, values in found.items()}
    starts, lengths = found["TreeTable/StartOffset"], found["TreeTable/Length"]
    assert starts.tolist() == [0, *lengths.cumsum()[:-1]] and lengths.sum() == len(nodes["SnapNum"])
    offset, snaps = np.repeat(starts, lengths), nodes["SnapNum"]
    assert (nodes["TreeDescendant"][starts] == -1).all() and (
        nodes["TreeNextProgenitor"] >= 0
    ).sum() > 2
    assert (np.diff(nodes["SubhaloMass"][starts][snaps[starts] == 9]) <= 0).all()

    def chain(row, first, further):
        rows = [nodes[first][row]]
        while rows[-1] >= 0:
            rows.append(nodes[further][offset[row] + rows[-1]])
        return offset[row] + np.array(rows[:-1], int)

    for row in range(len(snaps)):
        progenitors = chain(row, "TreeFirstProgenitor", "TreeNextProgenitor")
        pointing = (nodes["TreeDescendant"] == row - offset[row]) & (offset == offset[row])
        assert sorted(progenitors) == np.flatnonzero(pointing).tolist()
        assert (snaps[progenitors] == snaps[row] - 1).all()
        assert (nodes["TrackID"][progenitors[:1]] == nodes["TrackID"][row]).all()
        group = chain(row, "TreeFirstHaloInFOFgroup", "TreeNextHaloInFOFgroup")
        assert row in group and (snaps[group] == snaps[row]).all()
    assert len({*zip(snaps, nodes["SubhaloNr"], strict=True)}) == len(snaps)


def test_the_file_has_the_types_that_sage_reads(whole):
    pointers = "Descendant FirstProgenitor NextProgenitor FirstHaloInFOFgroup NextHaloInFOFgroup"
    types = {f"Tree{name}": "i4" for name in pointers.split()}
    types |= {"SubhaloLen": "i4", "SnapNum": "i4", "SubhaloNr": "i4", "SubhaloIDMostbound": "u4"}
    types |= {f"Subhalo{name}": "f4" for name in ("Pos", "Vel", "VelDisp", "Vmax", "Spin")}
    with h5py.File(whole / "trees.hdf5") as file:
        for name, kind in (types | {"Group_M_Crit200": "f4"}).items():
            assert (
                file["TreeHalos"][name].dtype == kind and np.isfinite(file["TreeHalos"][name]).all()
            )
        assert file["TreeTable/Length"].dtype == "i4" and file["Header"].attrs["NumFiles"] == 1
        assert file["Header"].attrs["Nhalos_Total"] == len(file["TreeHalos/SnapNum"])


@pytest.mark.parametrize("number", [0, 1])
def test_subhalos_lead_to_their_halos_and_into_the_trees(whole, number):
    subhalos = pmsim.open_subhalos(whole / f"subhalos_{number:03d}.hdf5")
    halos = pmsim.open_halos(whole / f"halos_{number:03d}.hdf5")
    centrals = subhalos[subhalos.is_central & (subhalos.host >= 0)]
    assert sorted(centrals.host) == list(range(len(halos))) and (~subhalos.is_central).any()
    assert centrals.mass == pytest.approx(halos.mass_corrected[centrals.host])
    assert (subhalos.m_peak >= subhalos.mass).all() and (subhalos.z_half > subhalos.redshift).all()
    assert len({*subhalos.core_id}) == len(subhalos)
    inside = subhalos[subhalos.host >= 0]
    apart = (inside.position - halos.inner_position[inside.host] + 6) % 12 - 6
    assert (np.linalg.norm(apart, axis=1) < 2 * halos.r98[inside.host]).all()

    nodes = read(whole / "trees.hdf5")
    now = np.isclose(nodes["TreeTimes/Redshift"][nodes["TreeHalos/SnapNum"]], subhalos.redshift)
    rows = dict(zip(nodes["TreeHalos/TrackID"][now], np.flatnonzero(now), strict=True))
    rows = [rows[track] for track in subhalos.track_id]
    assert 1e10 * nodes["TreeHalos/SubhaloMass"][rows] == pytest.approx(subhalos.mass)
    is_large = (subhalos.mass > 100 * subhalos.particle_mass) & subhalos.is_central
    spheres = halos.m200c[subhalos.host[is_large]]
    assert 1e10 * nodes["TreeHalos/Group_M_Crit200"][rows][is_large] == pytest.approx(
        spheres, rel=0.25
    )


def test_ytree_loads_the_trees(whole):
    import ytree

    arbor = ytree.load(str(whole / "trees.hdf5"))
    halos = pmsim.open_halos(whole / "halos_001.hdf5")
    assert arbor.box_size.to("Mpc/h").v == pytest.approx(12) and arbor.size > len(halos) - 1
    assert arbor[0]["mass"].to("Msun/h").v == pytest.approx(halos.mass_corrected[0])
    assert len(arbor[0]["prog", "redshift"]) > 5
    assert arbor[0]["prog", "redshift"].v[:5] == pytest.approx(REDSHIFTS[::-1][:5], abs=1e-6)
    assert arbor[0].tree_size > len(arbor[0]["prog", "mass"])
    assert (whole / "trees.png").read_bytes().startswith(b"\x89PNG")


def test_every_statistic_takes_subhalos(whole, tmp_path):
    subhalos = pmsim.open_subhalos(whole / "subhalos_001.hdf5")
    facts = {"velocities": subhalos.velocity, "redshift": 0, "cosmology": BASE.cosmology}
    plain = pmsim.Catalogue(subhalos.position, 12, **facts)
    assert np.array_equal(*(pmsim.multipoles(m, mesh=8).P2 for m in (subhalos, plain)))
    assert np.array_equal(*(pmsim.grid(m, 4).density for m in (subhalos, plain)))
    assert pmsim.mass_function(subhalos, mass="m_peak").counts.sum() == len(subhalos)
    least = np.sort(subhalos.m_peak)[-5]
    subhalos.above(least).save(tmp_path / "few.hdf5")
    assert pmsim.open_subhalos(tmp_path / "few.hdf5").m_peak.min() == least
    arguments = "power", whole / "subhalos_001.hdf5", "--mesh", 8, "-o", tmp_path / "p"
    CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    expected = pmsim.power_spectrum(subhalos, mesh=8).power
    assert np.loadtxt(tmp_path / "p")[:, 1] == pytest.approx(expected, rel=1e-4)
    with pytest.raises(pmsim.InputError, match="not a whole subhalos file"):
        pmsim.open_subhalos(whole / "halos_001.hdf5")


def test_a_concentration_that_is_not_measured_follows_the_history(tmp_path, monkeypatch):
    monkeypatch.setattr("pmsim.halos.spheres.MEASURABLE", 90)
    run(tmp_path / "plain", {"output.trees": False, "output.halos": True})
    run(tmp_path / "trees")
    plain, halos = (pmsim.open_halos(tmp_path / n / "halos_001.hdf5") for n in ("plain", "trees"))
    subhalos = pmsim.open_subhalos(tmp_path / "trees" / "subhalos_001.hdf5")
    centrals = subhalos[subhalos.is_central & (subhalos.host >= 0)]
    logs = np.log(halos.concentration / plain.concentration)[centrals.host]
    is_measured = halos.concentration_is_measured[centrals.host]
    assert is_measured.any() and not logs[is_measured].any()
    assert 0.1 < logs[~is_measured].std() < 0.5 and abs(logs.mean()) < 0.08
    assert np.corrcoef(logs[~is_measured], centrals.z_half[~is_measured])[0, 1] > 0.7


@pytest.mark.mpi
def test_any_number_of_ranks_gives_the_same_trees(whole, folder):
    run(folder)
    assert_same_files(whole, folder, limit=1e-5)


@RANKS
def test_a_run_that_stops_after_every_step_gives_the_same_trees(whole, folder, comm, ranks):
    """Under MPI, every other job has one rank fewer."""
    for step in range(1, 10):
        fewer = world() and world().Split(int(step % 2 and comm.rank == 1))
        if not (step % 2 and comm.rank == 1):
            assert not run(folder, {"checkpoint.max_minutes": 1e-9}, comm=fewer)
        comm.barrier()
    assert run(folder)
    assert_same_files(whole, folder, limit=1e-5 if comm.size > 1 else 0)


def test_steps_that_are_taken_again_keep_the_tracks_that_are_listed(whole, tmp_path):
    """A kill has left the subhalos of step 6, but only the checkpoint of step 4."""
    for _ in range(7):
        run(tmp_path, {"checkpoint.max_minutes": 1e-9, "checkpoint.keep": 9})
    for step in (5, 6, 7):
        shutil.rmtree(tmp_path / "checkpoints" / f"step_{step:06d}")
    records = sorted((tmp_path / ".pmsim-trees").iterdir())
    before = [path.stat().st_ino for path in records]
    for path in records:
        (tmp_path / path.name).hardlink_to(path)  # so that no new file gets its number
    assert run(tmp_path)
    kept = [path.stat().st_ino == number for path, number in zip(records, before, strict=True)]
    assert kept == [True] * 6 + [False]
    assert_same_files(whole, tmp_path)


@pytest.mark.system
def test_a_killed_run_resumes_on_other_ranks(whole, tmp_path):
    changes = {"output.directory": tmp_path / "out", "checkpoint.every_steps": 2}
    (tmp_path / "p.toml").write_text(BASE.replace(changes).to_toml())
    with subprocess.Popen(command("run", tmp_path / "p.toml"), stdout=subprocess.DEVNULL) as job:
        while job.poll() is None and not any(tmp_path.glob("out/.pmsim-trees/step_000007.hdf5")):
            time.sleep(0.002)
        job.kill()
    assert job.returncode == -signal.SIGKILL and not (tmp_path / "out" / "trees.hdf5").exists()
    assert launch("run", "p.toml", "--resume", cwd=tmp_path, ranks=3).returncode == 0
    assert_same_files(whole, tmp_path / "out", limit=1e-5)


@pytest.mark.mpi
def test_no_rank_sorts_more_than_its_share_and_one_tree(folder, comm):
    run(folder, {"checkpoint.every_steps": 9})
    nodes = nodes_by_tree(TrackFiles(make_plan(BASE, comm), folder), comm, steps=10)
    lengths = read(folder / "trees.hdf5")["TreeTable/Length"]
    assert comm.sum(len(nodes)) == lengths.sum() > 4 * lengths.max()
    assert len(nodes) <= lengths.sum() / comm.size + lengths.max()


@pytest.mark.parametrize("every_steps", [0, 4])
def test_an_extended_run_keeps_its_histories(whole, tmp_path, every_steps):
    changes = {"checkpoint.every_steps": every_steps}
    run(tmp_path, changes | {"time.redshifts": REDSHIFTS[:6], "output.redshifts": [0.8]})
    assert len(read(tmp_path / "trees.hdf5")["TreeTimes/Time"]) == 6
    assert run(tmp_path, changes)
    assert_same_files(whole, tmp_path)
    assert (tmp_path / ".pmsim-trees").exists() == bool(every_steps)


@RANKS
def test_the_gpu_gives_the_cpus_trees(whole, folder, cupy, ranks):
    run(
        folder,
        {"compute.device": "gpu", "time.redshifts": REDSHIFTS[:6], "output.redshifts": [0.8]},
    )
    assert_same_files(whole, folder, names=["subhalos_000"], limit=1e-5)


@pytest.mark.parametrize("change", [{"output.trees": False}, {"trees.merger_time": 2}])
def test_a_resume_without_the_earlier_tracks_is_refused(tmp_path, change):
    for _ in range(2):
        run(tmp_path, change | {"checkpoint.max_minutes": 1e-9})
    with pytest.raises(pmsim.InputError, match="cannot resume with these trees, because step 1"):
        run(tmp_path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"preset": "pm", "halos.overdensities": []}, "hold a satellite"),
        ({"preset": "paper", "halos.overdensities": []}, "hold a satellite"),
        ({"halos.linking_length": 0.8}, "filaments"),
    ],
)
def test_what_cannot_have_trees_is_refused(tmp_path, change, words):
    with pytest.raises(pmsim.InputError, match=words):
        run(tmp_path / "out", change)
    assert not (tmp_path / "out").exists()


@RANKS
def test_a_box_without_halos_gives_empty_files(folder, ranks):
    changes = {"time.redshifts": [30, 12, 10], "output.redshifts": [10], "output.plots": True}
    assert run(folder, changes)
    assert not len(pmsim.open_subhalos(folder / "subhalos_000.hdf5"))
    assert not len(read(folder / "trees.hdf5")["TreeTable/Length"])


def satellites(state, row):
    return {"satellites": (~state.subhalos.is_central).sum()}


def test_a_suites_function_gets_the_subhalos(whole, tmp_path):
    seeds = {"initial.seed": [BASE.completed().initial.seed]}
    pmsim.suite(BASE.replace({"output.directory": tmp_path}), seeds, each=satellites)
    expected = [(~read(whole / f"subhalos_00{n}.hdf5")["is_central"]).sum() for n in (0, 1)]
    assert read(tmp_path / "suite.hdf5")["satellites"].tolist() == [expected]


def test_check_counts_the_time_and_the_disk(tmp_path):
    printed = []
    for trees in (False, True):
        settings = pmsim.Config(box={"size": 512, "particles": 256}, output={"trees": trees})
        (tmp_path / "p.toml").write_text(settings.to_toml())
        printed.append(CliRunner().invoke(commands, ["check", str(tmp_path / "p.toml")]).output)
    without, with_trees = (float(text.split("rough time: ")[1].split()[0]) for text in printed)
    assert 1.1 < with_trees / without < 1.6
    assert "trees.hdf5" in printed[1] and "subhalos_000.hdf5" in printed[1]


def test_the_fit_against_its_rate():
    from astropy.cosmology import FlatLambdaCDM
    from scipy.integrate import solve_ivp

    universe = FlatLambdaCDM(70, 0.3)

    def rate(z, m):
        years = (1 / ((1 + z) * universe.H(z))).to("yr").value
        return -46.1 * (m / 1e12) ** 1.1 * (1 + 1.11 * z) * universe.efunc(z) * years

    expected = solve_ivp(rate, (0.5, 2), [1e14 / 0.7], t_eval=[0.5, 1, 2], rtol=1e-8).y[0]
    found = fitted_growth(1e14, 1 / np.array([3, 2, 1.5]), h=0.7)
    assert found[::-1] == pytest.approx(expected / expected[0], rel=1e-3)


def test_the_stored_files_still_open():
    import ytree

    subhalos = pmsim.open_subhalos(STORED / "subhalos_000.hdf5")
    halos = pmsim.open_halos(STORED / "halos_000.hdf5")
    assert subhalos.mass[0] == pytest.approx(halos.mass_corrected[subhalos.host[0]])
    assert (halos.r25 < halos.r98).all() and pmsim.multipoles(subhalos, mesh=8).P0[0] > 0
    trees = ytree.load(str(STORED / "trees.hdf5"))
    assert trees[0]["mass"].to("Msun/h").v == pytest.approx(halos.mass_corrected[0])


def test_a_stored_run_goes_on_with_its_tracks(tmp_path):
    shutil.copytree(STORED / "stopped", tmp_path / "run")
    settings = pmsim.load_config(tmp_path / "run" / "parameters.toml")
    changes = {"output.directory": tmp_path / "run", "checkpoint.max_minutes": 100}
    assert pmsim.run(settings.replace(changes), resume=True)
    first, second = (read(folder / "trees.hdf5") for folder in (STORED, tmp_path / "run"))
    early = [{*f["TreeHalos/TrackID"][f["TreeHalos/SnapNum"] < 6]} for f in (first, second)]
    assert len(early[0]) > 2 and early[0] == early[1]
