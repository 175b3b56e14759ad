"""A user's own statistic in a suite, and the sample of halos whose clustering is measured."""

import h5py
import numpy as np
import pytest

import pmsim
from pmsim.suites.callback import UserStatistics, function_for

from ..support.helpers import ROOT, config
from .test_work import TABLE, base, meddle, results  # noqa: F401 (a fixture)

pytestmark = pytest.mark.any_ranks


def statistics(state, row):
    """The catalogue names no comm, so it must get the ranks of this row."""
    positions = state.gather(state.local_positions()).reshape(-1, 3)
    power = pmsim.power_spectrum(pmsim.Catalogue(positions, state.box_size)).power
    return {"pk": power, "who": [row, state.redshift], "count": len(positions)}


@pytest.fixture
def settings(base):  # noqa: F811
    return base


def test_results_are_gathered_by_row_and_output(settings, folder, comm):
    for ranks in sorted({1, comm.size}):
        assert pmsim.suite(settings, TABLE, each=statistics, ranks_per_run=ranks, overwrite=True)
        found = results(folder)
        assert found["pk"] == pytest.approx(found["power"], rel=1e-3)
        assert found["who"].tolist() == [[[row, 1], [row, 0]] for row in range(4)]
        assert found["count"].tolist() == [[512, 512]] * 4


def test_nothing_is_computed_twice_across_restarts(settings, folder, comm):
    calls = []

    def counted(state, row):
        if state.rank == 0:
            calls.append((row, round(state.redshift)))
        return {"z": state.redshift}

    hurried = settings.replace({"checkpoint.max_minutes": 1e-9})
    tries = [pmsim.suite(hurried, TABLE, each=counted, resume=True) for _ in range(2)]
    with pytest.raises(pmsim.InputError, match="again with --each"):
        pmsim.suite(settings, TABLE, resume=True)
    assert not any(tries) and pmsim.suite(settings, TABLE, each=counted, resume=True)
    meddle(comm, lambda: [(folder / "suite" / n).unlink() for n in ("suite.hdf5", ".pmsim-suite")])
    assert pmsim.suite(settings, TABLE, each=counted, resume=True)
    everyones = [call for part in comm.allgather(calls) for call in part]
    assert sorted(everyones) == [(row, z) for row in range(4) for z in (0, 1)]
    assert results(folder)["z"] == pytest.approx(np.array([[1, 0]] * 4))


def test_a_function_may_be_added_to_a_finished_suite(settings, folder):
    assert pmsim.suite(settings, TABLE)
    assert pmsim.suite(settings, TABLE, resume=True, each=lambda state, row: {"row": row})
    assert results(folder)["row"].tolist() == [[row, row] for row in range(4)]


def test_an_exception_on_one_rank_fails_that_row_alone(settings, folder, comm):
    def brittle(state, row):
        if row == 2 and state.rank == comm.size - 1 and state.redshift == 0:
            raise ValueError("no galaxies")
        return statistics(state, row)

    with pytest.raises(pmsim.RunError, match=r"(?s)failed: 2\..*in brittle.*no galaxies"):
        pmsim.suite(settings, TABLE, each=brittle, ranks_per_run=comm.size)
    found = results(folder)
    assert found["done"].tolist() == [True, True, False, True] and np.isnan(found["pk"][2]).all()
    assert pmsim.suite(
        settings, TABLE, each=statistics, ranks_per_run=comm.size, resume=True, same_function=True
    )
    assert results(folder)["done"].all()


def test_a_call_on_rank_0_alone_is_refused_instead_of_hanging(settings, comm, monkeypatch):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    monkeypatch.setattr("pmsim.suites.shared_communicator.ALONE_SECONDS", 0.3)

    def lonely(state, row):
        return {"pk": pmsim.power_spectrum(state).power} if state.rank == 0 else {}

    with pytest.raises(pmsim.RunError, match="Make it on every rank"):
        pmsim.suite(settings, rows="0:1", each=lonely, ranks_per_run=comm.size)


def test_a_state_may_be_kept_for_the_next_output(settings, folder, comm):
    states = []

    def with_the_first(state, row):
        states.append(state)
        return {"count": len(states[0].gather(states[0].local_positions()).reshape(-1, 3))}

    assert pmsim.suite(settings, rows="0:1", each=with_the_first, ranks_per_run=comm.size)
    assert results(folder)["count"].tolist() == [[512, 512]]


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda row: {"wp": np.zeros(3 + row)}, r"'wp' holds real numbers of the shape"),
        (lambda row: {"power": 1.0}, "'power', which suite.hdf5 keeps"),
        (lambda row: {"a/b": 1.0}, "the name 'a/b'"),
        (lambda row: {"wp": "text"}, "'wp' must be a number"),
        (lambda row: {"wp": [[1], [1, 2]]}, "'wp' must be a number"),
        (lambda row: np.zeros(3), "must return a dict"),
    ],
)
def test_results_that_do_not_fit_are_refused_by_name(settings, result, message):
    with pytest.raises(pmsim.RunError, match=message):
        pmsim.suite(settings, TABLE, each=lambda state, row: result(row))


def test_every_name_of_ours_is_kept_from_users(settings, folder):
    more = {"output": {"halos": True, "multipoles": True}, "halos.overdensities": ["200c", "vir"]}
    pmsim.suite(
        settings.replace(more | {"halos.min_members": 4, "force.late.method": "p3m"}), rows="0:1"
    )
    for name in {name.partition("/")[0] for name in results(folder)}:
        with pytest.raises(pmsim.InputError, match="keeps for pmsim's own"):
            pmsim.suites.callback.arrays_in({name: 1})


def test_a_function_in_a_file(tmp_path):
    (tmp_path / "mine.py").write_text("def wp(state, row):\n    return {'wp': row}\n")
    (tmp_path / "broken.py").write_text("import absent_package\n")
    assert function_for(f"{tmp_path}/mine.py:wp")(None, 3) == {"wp": 3}
    for name, message in (
        ("mine.py", "stats.py:measure"),
        ("mine.py:xi", "has no function xi"),
        ("absent.py:wp", "does not exist"),
        ("broken.py:wp", "(?s)line 1.*absent_package"),
    ):
        with pytest.raises(pmsim.InputError, match=message):
            function_for(f"{tmp_path}/{name}")


def test_stored_statistics_still_open():
    found = UserStatistics.for_suite(ROOT / "tests/data/version_4/statistics_000.hdf5")
    assert found["wp"].values.tolist() == [1, 2, 3] and found["count"].values == 512


@pytest.mark.parametrize("cut", [{"min_mass": 2.4e13}, {"number_density": 1.5e-4}], ids=str)
def test_the_sample_of_halos_is_chosen_and_stated(folder, cut):
    output = {"halos": True, "multipoles": True, "snapshot": "none", "directory": folder / "suite"}
    settings = config(20, 50, time__steps=6, output=output, halos=cut | {"min_members": 5})
    pmsim.suite(settings, {"omega_m": [0.25, 0.4]}, first_seed=1)
    found = results(folder)
    for row in range(2):
        halos = pmsim.open_halos(folder / f"suite/000{row}/halos_000.hdf5", precision="double")
        least = found["halo_min_mass"][row, 0]
        if "min_mass" in cut:
            sample = halos.above(cut["min_mass"])
            assert least == cut["min_mass"] and 5 < len(sample) < len(halos)
            poles = pmsim.multipoles(sample, mesh=40)
            assert found["halo_multipoles"][row, 0, 0] == pytest.approx(poles.P0, rel=1e-6)
        else:
            sample = halos[:18]
            assert least == pytest.approx(sample.mass.min())
        assert found["halo_shot_noise"][row, 0] == pytest.approx(50**3 / len(sample))
        assert (
            f"is {len(sample)} halos" in (folder / f"suite/000{row}/halo_bias_000.txt").read_text()
        )
    assert found["shot_noise"] == pytest.approx(2.5**3)
    state = pmsim.Simulation(pmsim.load_config(folder / "suite/0001/parameters.toml")).run()
    assert pmsim.find_halos(state, **settings.halos.model_dump()).mass == pytest.approx(sample.mass)


def test_spectra_with_neutrinos_say_that_they_are_of_the_cold_matter(folder):
    output = {"halos": True, "multipoles": True, "directory": folder / "suite"}
    changes = {"cosmology__m_nu": 0.3, "initial__spectrum": "camb", "lightcone__z_max": 0.005}
    pmsim.suite(
        config(8, 40, time__steps=2, output=output, lightcone__nside=2, **changes), rows="0:1"
    )
    for name in ("power_000", "multipoles_000", "halo_bias_000", "lightcone_spectra"):
        assert "cold matter" in (folder / f"suite/0000/{name}.txt").read_text()
    with h5py.File(folder / "suite/suite.hdf5") as file:
        assert "cold matter" in file["power"].attrs["of"]


MEASURE = """
import numpy as np
BINS = [1, 2]
def scale(x):
    return 2 * x
def measure(state, row, power=1):
    return {"x": scale(np.sum(BINS)) ** power}
"""


@pytest.mark.parametrize(
    ("old", "new"), [("[1, 2]", "[1, 3]"), ("2 * x", "2 + x"), ("=1)", "=2)"), ("sum", "max")]
)
def test_an_edited_function_is_not_mixed_with_the_old(settings, folder, comm, old, new):
    def go_on(text, rows, **options):
        meddle(comm, lambda: (folder / "stats.py").write_text(text))
        each = f"{folder}/stats.py:measure"
        return pmsim.suite(settings, TABLE, rows=range(rows), each=each, resume=True, **options)

    assert go_on(MEASURE, 1) and go_on(f"# A comment\n{MEASURE}\nunused = 3", 2)
    with pytest.raises(pmsim.InputError, match=r"has changed.*--same-function"):
        go_on(MEASURE.replace(old, new), 3)
    assert results(folder)["x"][:2].tolist() == [[6, 6]] * 2
    assert go_on(MEASURE.replace(old, new), 3, same_function=True)
