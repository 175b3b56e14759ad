"""The clusters of the pair force: their order, their lists and their kicks, against direct sums."""

import tracemalloc

import numpy as np
import pytest

from pmsim.backend import PairLaw
from pmsim.backend.cpu import pair_force, pair_lists
from pmsim.domain import sorted_particles
from pmsim.domain.sorted_particles import SortedParticles
from pmsim.parallel.team import Team

from ..support.helpers import ROOT, collect, error, launch, make_lattice, scatter, sites

LIMITS = [("single", 3e-5), ("double", 1e-11)]


def law_of(cutoff):
    return PairLaw(cutoff, softening=0.2, long_range=PairLaw(0, 1.0, ()).core)


def clumpy(side, width):
    """Positions (side³, 3) in a unit box. Half lie in a clump at the corner, where it wraps."""
    random = np.random.default_rng(side)
    places = random.random((side**3, 3))
    places[::2] = random.normal(0, width, places[::2].shape)
    return places


def state_of(lattice, places, velocities):
    shape = (*(lattice.side,) * 3, 3)
    psi = places.reshape(shape) - sites(lattice.side, 1.0)
    return scatter(lattice, psi), scatter(
        lattice, np.broadcast_to(velocities, places.shape).reshape(shape)
    )


def places_in(lattice, psi):
    return (collect(lattice, psi) + sites(lattice.side, 1.0)).reshape(-1, 3)


def separations(places, targets=slice(None)):
    apart = places[None] - places[targets, None]
    return apart - np.rint(apart)


def direct_sum(places, law, counts=True, targets=slice(None)):
    apart = separations(places, targets) / law.cutoff
    squared = (apart**2).sum(axis=2)
    core = law.softening**2
    newton = np.where(squared < core, np.polyval(law.core, squared), squared.clip(core) ** -1.5)
    strength = np.where(counts & (squared < 1), newton - np.polyval(law.long_range, squared), 0)
    return (strength[..., None] * apart).sum(axis=1)


def test_the_curve_goes_from_each_cell_to_a_neighbour(device):
    backend = Team.start(device=device).backend
    cells = np.random.default_rng(0).permutation(np.indices((16, 16, 16)).reshape(3, -1), axis=1)
    positions = backend.from_host(cells << 23, np.uint32)  # the finest cells, in one corner
    slots, count = backend.slots_along_curve(positions, np.zeros(1, np.int32), cubes=1)
    slots = backend.to_host(slots)
    assert sorted(slots) == list(range(count)) == list(range(16**3))
    assert (abs(np.diff(cells[:, slots.argsort()])).sum(axis=0) == 1).all()


def test_a_gpu_gives_the_cpus_slots(cupy):
    """Some particles coincide, and some layers are left out."""
    positions = (clumpy(12, 0.003).T % 1 * 2**32).astype(np.uint32)
    positions[:, :50] = positions[:, 50:100]
    layer_slots = np.array([0, 0, 1, -1, -1, 2], np.int32)
    found = []
    for device in ("cpu", "gpu"):
        backend = Team.start(device=device).backend
        slots, count = backend.slots_along_curve(backend.from_host(positions, "u4"), layer_slots, 3)
        found.append([*backend.to_host(slots), count])
    assert found[0] == found[1] and -1 in found[0]


@pytest.mark.any_ranks
@pytest.mark.parametrize(("precision", "limit"), LIMITS)
@pytest.mark.parametrize(("side", "cutoff"), [(9, 0.11), (7, 0.33), (9, 0.013)])
def test_a_kick_after_a_long_drift_is_a_direct_sum(device, precision, limit, side, cutoff):
    """So the clusters are far from compact, and the particles have left their ranks' parts."""
    lattice = make_lattice(side, 1.0, precision, device=device)
    moves = np.random.default_rng(1).normal(0, 0.1, (side**3, 3))
    psi, pi = state_of(lattice, clumpy(side, cutoff / 2) - moves, moves)
    copy = SortedParticles(lattice, psi, cutoff)
    with copy.in_use(psi, pi):
        copy.drift(1.0, close=False)
        copy.damp(0.0)
        copy.kick(law_of(cutoff), 1.0)
    places = places_in(lattice, psi)
    assert abs(places - clumpy(side, cutoff / 2)).max() < limit
    kicks = collect(lattice, pi).reshape(-1, 3)
    assert error(kicks, direct_sum(places, law_of(cutoff))) < limit
    assert abs(kicks.sum(axis=0)).max() < limit * abs(kicks).mean() * side**1.5


def inner_kick(lattice, cutoff=0.05):
    """Π after a list, a drift through its whole interval, and a kick; and what it should be."""
    velocities = np.random.default_rng(1).normal(0, cutoff, (lattice.side**3, 3))
    psi, pi = state_of(lattice, clumpy(lattice.side, cutoff), velocities)
    apart = separations(places_in(lattice, psi))
    moves = velocities[None] - velocities[:, None]
    share = -(apart * moves).sum(axis=2) / (moves**2).sum(axis=2).clip(1e-30)
    nearest = np.linalg.norm(apart + share.clip(0, 1)[..., None] * moves, axis=2)

    copy = SortedParticles(lattice, psi, cutoff)
    with copy.in_use(psi, pi):
        copy.find_close_pairs(0.7 * cutoff, interval=1.0)
        copy.drift(1.0, close=True)
        copy.drift(1.0, close=False)
        copy.damp(0.0)
        copy.kick_close_pairs(law_of(cutoff), 1.0)
    places = places_in(lattice, psi)
    assert abs(places - clumpy(lattice.side, cutoff) - velocities).max() < 1e-6
    return collect(lattice, pi).reshape(-1, 3), direct_sum(
        places, law_of(cutoff), nearest < 0.7 * cutoff
    )


@pytest.mark.parametrize("ranks", [pytest.param("many", marks=pytest.mark.mpi), "one"])
@pytest.mark.parametrize(("precision", "limit"), LIMITS)
def test_the_list_holds_the_pairs_that_come_close(device, precision, limit, ranks, monkeypatch):
    lattice = make_lattice(9, 1.0, precision, device=device)
    listed, expected = inner_kick(lattice)
    assert error(listed, expected) < limit
    monkeypatch.setattr(sorted_particles, "_room_for_lists", lambda *_: 0)
    monkeypatch.setattr(sorted_particles, "SPARE_PLANES", 0)
    without_room, _ = inner_kick(lattice)
    assert error(without_room, listed) <= (0 if device == "cpu" else limit)


def test_threads_change_no_bit_of_tasks_that_outgrow_their_buffers(monkeypatch):
    monkeypatch.setattr(pair_lists, "SMALLEST_TASK", 32)
    monkeypatch.setattr(pair_lists, "USUAL_ROOM", 2048)
    results = []
    for threads, room in ((1, 1e9), (3, 1e9), (3, 40_000)):  # the last holds some of the lists
        monkeypatch.setattr(sorted_particles, "_room_for_lists", lambda *_, room=room: room)
        lattice = make_lattice(10, 1.0, "single")
        lattice.team.backend.threads = threads
        results.append(inner_kick(lattice))
    assert error(*results[0]) < 3e-5
    assert all(np.array_equal(found, results[0][0]) for found, _ in results)


def test_sources_that_are_no_longer_recent_recoil_too():
    """There are more clusters than wait for their recoils, and the range spans most of the box."""
    lattice = make_lattice(20, 1.0)
    places = np.random.default_rng(0).random((20**3, 3))
    psi, pi = state_of(lattice, places, 0.0)
    copy = SortedParticles(lattice, psi, 0.3)
    with copy.in_use(psi, pi):
        copy.kick(law_of(0.3), 1.0)
    assert len(places) > 1.5 * 4 * pair_force.RECENT
    expected = direct_sum(places, law_of(0.3), targets=slice(None, None, 40))
    assert error(collect(lattice, pi).reshape(-1, 3)[::40], expected) < 1e-11


def test_the_list_of_a_dense_clump_is_bounded():
    """All its 32768 particles are close to each other, so a whole list would take 200 MB."""
    lattice = make_lattice(32, 1.0, "single", threads=1)
    psi, pi = state_of(lattice, np.random.default_rng(0).normal(0, 0.001, (32**3, 3)), 0.0)
    copy = SortedParticles(lattice, psi, 0.05)
    with copy.in_use(psi, pi):
        copy.find_close_pairs(1e-6, interval=1.0)  # which compiles the kernels
        tracemalloc.start()
        count = copy.find_close_pairs(0.05, interval=1.0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert count == 8192 * 8193 // 2 and peak < 40e6


@pytest.mark.system
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_other_cpus_get_the_same_sums(name, features):
    arguments = "-q", "-p", "no:cacheprovider", "-k", "cpu- and single", __file__
    target = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    result = launch(*arguments, cwd=ROOT, program=("-m", "pytest"), **target)
    assert result.returncode == 0, result.stdout[-4000:]
