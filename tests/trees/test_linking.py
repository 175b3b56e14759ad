"""Clumps on set orbits, whose trees are known. All other particles stay on their lattice."""

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pmsim
from pmsim.trees.listing import subhalos_at
from pmsim.trees.tracker import Tracker, TrackFiles
from pmsim.trees.tracks import Fate
from pmsim.trees.tree_file import write_trees

from ..support.helpers import config, sites

pytestmark = pytest.mark.any_ranks
SIDE = 12  # particles, and Mpc/h
TIMES = np.linspace(0.65, 1, 8)
NEVER = {"trees.merger_time": 1e9, "trees.least_mass_share": 0}
HERE, THERE = np.array([0.1, 6, 11.9]), np.array([5.0, 6, 11.9])  # the first lies on two edges
BESIDE = np.array([0.32, 0, 0])  # where a second clump touches the first, and no more
RANDOM = np.random.default_rng(0)
ORDER = RANDOM.permutation(SIDE**3)
SHAPE = RANDOM.normal(size=(SIDE**3, 3))
SHAPE *= (0.13 * RANDOM.random(SIDE**3) ** 0.6 / np.linalg.norm(SHAPE, axis=1))[:, None]


def clump(first, count, place, width=1.0):
    """So many particles from all over the lattice, and their positions."""
    return ORDER[first : first + count], place + width * SHAPE[first : first + count]


class Orbits:
    """Follows clumps(n), which lists those after step n + 1, and reads the files."""

    def __init__(self, folder, clumps, changes=NEVER, device="cpu"):
        time = {"redshifts": list(1 / TIMES - 1)}
        settings = config(SIDE, SIDE, preset="nbody", time=time, halos__correct_masses=False)
        changes = changes | {"compute.device": device, "output.trees": True}
        simulation = pmsim.Simulation(settings.replace(changes))
        start, self.comm = simulation.state, simulation.team.comm
        self.files = TrackFiles(simulation.plan, folder)
        self.particle = start.particle_mass
        tracker = Tracker(self.files, 1, start)
        for n in range(len(TIMES)):
            psi = np.full((SIDE**3, 3), 0.5)  # between the sites, away from every clump
            for index, places in clumps(n):
                psi[index] = places - sites(SIDE, SIDE).reshape(-1, 3)[index]
            state = start.copy(psi.reshape(SIDE, SIDE, SIDE, 3)[start.local_planes])
            state.a = simulation.schedule[n].a
            state.pi[...] = 0
            tracker.follow(n + 1, state)
        self.halos = pmsim.find_halos(state, correct_masses=False)
        shared = self.halos if self.comm.is_root else None
        mine = self.halos._with(
            {k: v[: None if shared else 0] for k, v in self.halos.columns.items()}, True
        )
        self.subhalos = subhalos_at(self.files, len(TIMES), mine).whole()
        write_trees(self.files, self.comm, folder / "trees.hdf5")
        self.comm.barrier()
        with h5py.File(folder / "trees.hdf5") as file:
            self.nodes = {name: dataset[...] for name, dataset in file["TreeHalos"].items()}
            self.lengths = file["TreeTable/Length"][...].tolist()

    def tracks(self, step):
        return np.concatenate(self.comm.allgather(self.files.read(self.comm, step)))

    def branch(self, row=0):
        """The sizes along a main branch of the first tree, in time order."""
        sizes = []
        while row >= 0:
            sizes.append(int(self.nodes["SubhaloLen"][row]))
            row = self.nodes["TreeFirstProgenitor"][row]
        return sizes[::-1]

    @property
    def mergers(self):
        return int((self.nodes["TreeNextProgenitor"] >= 0).sum())


def infall(n):
    return [clump(0, 300, HERE), clump(300, 60, THERE if n < 3 else HERE + BESIDE * [0.7, 0, 0])]


def test_a_satellite_keeps_its_peak_and_follows_its_core(folder, device):
    found = Orbits(folder, infall, device=device)
    subhalos = found.subhalos
    assert subhalos.is_central.tolist() == [True, False] and subhalos.host.tolist() == [0, 0]
    assert subhalos.m_peak == pytest.approx(found.particle * np.array([360, 60]))
    assert subhalos.mass_is_modelled.tolist() == [False, True]
    assert subhalos.z_infall == pytest.approx([0, 1 / TIMES[2:4].mean() - 1], abs=1e-6)
    index, places = infall(7)[1]
    assert subhalos.position[1] == pytest.approx(
        places[index == subhalos.core_id[1] - 1][0] % SIDE, abs=1e-5
    )
    assert np.linalg.norm(places[index == subhalos.core_id[1] - 1] - places.mean(axis=0)) < 0.05
    assert found.lengths == [16] and found.branch() == [300] * 3 + [360] * 5 and not found.mergers
    assert found.nodes["TreeFirstHaloInFOFgroup"][:2].tolist() == [0, 0]
    assert found.nodes["TreeNextHaloInFOFgroup"][:2].tolist() == [1, -1]
    assert found.nodes["TrackID"][:2].tolist() == subhalos.track_id.tolist()


def contrast(a):
    """Bryan & Norman's, for Ω_m = 0.3."""
    x = 0.3 / (0.3 + 0.7 * a**3) - 1
    return 18 * np.pi**2 + 82 * x - 39 * x**2


def integrated(rate, start):
    """The solution of dy/dt = rate(a, E, y) from the satellite's infall, with t in 1/H0."""

    def by_a(a, y):
        hubble = np.sqrt(0.3 / a**3 + 0.7)
        return rate(a, hubble, y) / (a * hubble)

    return solve_ivp(by_a, (TIMES[2:4].mean(), 1), [start], rtol=1e-8, dense_output=True).sol


def loss(a, hubble, m):
    tau = 1.628 / 1.1 * (contrast(a) / contrast(1)) ** -0.5 / hubble / 9.778
    return -m / tau * (m / 360) ** 0.1


def test_a_satellite_loses_mass_at_the_published_rate(folder):
    found = Orbits(folder, infall)
    left = integrated(loss, 60.0)(1)[0]
    assert 10 < left < 40 and found.subhalos.mass[1] == pytest.approx(
        left * found.particle, rel=0.01
    )
    slowing = 2**0.4 * (left / 60) ** 0.3 / (1 + left / 60) ** 0.4
    slowing *= (TIMES[0] / TIMES[2]) ** 0.5  # as the clump has expanded with the universe
    assert found.subhalos.v_max[1] / found.subhalos.v_peak[1] == pytest.approx(slowing, rel=0.01)


@pytest.mark.parametrize("key", ["merger_time", "least_mass_share"])
def test_a_satellite_merges_when_its_key_says(folder, key):
    def sinking(a, hubble, _):
        crossing = np.sqrt(2 / contrast(a)) / hubble
        return np.log(6) * 2 * 0.43 / ((0.94 * 0.5**0.6 + 0.6) * 5 * crossing)

    values = {
        "merger_time": integrated(sinking, 0.0)(TIMES[4:6].mean())[0],
        "least_mass_share": integrated(loss, 60.0)(TIMES[4:6].mean())[0] / 60,
    }
    found = Orbits(folder, infall, NEVER | {f"trees.{key}": values[key]})
    assert len(found.subhalos) == 1 and found.mergers == 1 and found.lengths == [8 + 5]
    last = found.nodes["TreeNextProgenitor"].max()
    assert found.nodes["SnapNum"][last] == 4 and found.branch(last)[:3] == [60] * 3
    assert found.nodes["TrackID"][found.nodes["TreeDescendant"][last]] == found.subhalos.track_id[0]


def test_a_fly_by_breaks_no_branch_and_adds_no_merger(folder):
    def clumps(n):
        return [clump(0, 300, HERE), clump(300, 60, HERE + 0.7 * BESIDE if n in (3, 4) else THERE)]

    found = Orbits(folder, clumps, {})
    assert found.lengths == [8, 8] and not found.mergers and found.subhalos.is_central.all()
    assert found.subhalos.mass == pytest.approx(found.particle * np.array([300, 60]))
    assert (found.nodes["TreeFirstHaloInFOFgroup"] == found.nodes["TreeIndex"]).all()


def test_a_denser_visitor_does_not_take_the_hosts_branch(folder):
    """While they touch, the centre of the whole is the visitor's."""

    def clumps(n):
        visitor = clump(300, 200, HERE + BESIDE if n in (3, 4) else THERE, width=0.3)
        return [clump(0, 300, HERE, width=1.5), visitor]

    found = Orbits(folder, clumps)
    assert found.lengths == [8, 8] and found.branch() == [300] * 3 + [500] * 2 + [300] * 3
    apart = (found.nodes["SubhaloPos"][:8] - HERE + 6) % SIDE - 6
    assert abs(apart).max() < 0.08


@pytest.mark.parametrize("piece", [80, 160])
def test_a_halo_that_splits_and_falls_back_adds_no_merger(folder, piece):
    """Even the larger piece is only a fragment, if the core is in the other."""

    def clumps(n):
        core = clump(0, 300 - piece, HERE, width=0.3)
        return [core, clump(300, piece, THERE if n in (3, 4) else HERE + 0.6 * BESIDE)]

    found = Orbits(folder, clumps, {})
    assert found.lengths == [8] and found.branch() == [300] * 3 + [300 - piece] * 2 + [300] * 3
    assert len(found.subhalos) == 1 and Fate.REJOINED in found.tracks(6)["fate"]


def test_a_piece_that_stays_away_is_a_halo_of_its_own(folder):
    def clumps(n):
        return [clump(0, 220, HERE, 0.3), clump(300, 80, THERE if n > 4 else HERE + 0.6 * BESIDE)]

    found = Orbits(folder, clumps, {})
    assert found.lengths == [8, 3] and found.subhalos.host.tolist() == [0, 1]


@pytest.mark.parametrize(("gone", "lengths"), [((3,), [8]), ((3, 4), [8]), ((2, 3, 4), [3])])
def test_a_halo_may_dip_under_the_least_size_for_two_steps(folder, gone, lengths):
    found = Orbits(folder, lambda n: [clump(0, 9 if n in gone else 25, HERE)], {})
    assert found.lengths == lengths and found.branch() == [25] * lengths[0] and not found.mergers
    assert found.nodes["SubhaloMassIsModelled"].sum() == (len(gone) if lengths == [8] else 0)


def test_a_satellites_satellite_stays_one(folder):
    def clumps(n):
        middle = THERE if n < 5 else HERE + 0.7 * BESIDE
        small = clump(700, 30, np.array([9.0, 3, 3]) if n < 2 else middle + np.array([0, 0.2, 0]))
        return [clump(0, 400, HERE), clump(400, 100, middle), small]

    found = Orbits(folder, clumps)
    assert found.subhalos.peak_members.tolist() == [530, 130, 30] and found.lengths == [24]
    assert found.subhalos.host.tolist() == [0, 0, 0]
    assert 1 / (1 + found.subhalos.z_infall[1:]) == pytest.approx([0.875, 0.725])


def test_the_half_mass_time_of_a_steady_growth(folder):
    sizes = np.rint(400 * np.exp(5 * (TIMES - 1))).astype(int)
    found = Orbits(folder, lambda n: [clump(0, sizes[n], HERE)])
    assert found.branch() == sizes.tolist()
    assert 1 / (1 + found.subhalos.z_half[0]) == pytest.approx(1 - np.log(2) / 5, abs=2e-3)
