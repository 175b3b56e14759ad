"""Link the tracks of one step's halos to the halos of the next step."""

from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..parallel.route import Route
from . import history
from .epoch import Epoch
from .satellites import Evolution
from .tracks import OF_ITS_HALO, TRACK, Fate, has_own_halo, joined, track_ids

LEAST_SHARE = 1 / 3  # of a track's tracers: a halo that has fewer does not hold it
MOST_MISSED = 2  # steps in a row for which a halo may be too small to be found
RIVAL = 0.25  # of the central's claim: a satellite with more may have the halo's densest centre


@dataclass(frozen=True)
class Linker:
    """The rules for the step of this `number`, which began at the scale factor `a_before`."""

    epoch: Epoch
    evolution: Evolution
    number: int
    a_before: float
    was_in_a_halo: Array  # for each of the state's particles, before the step
    unseen_mass: float  # what a new halo is taken to have weighed before the step

    def advance(self, tracks: np.ndarray) -> np.ndarray:
        """This rank's tracks after the step, among them those that end in it."""
        epoch = self.epoch
        comm = epoch.state.team.comm
        tracks = tracks.compress(tracks["fate"] == Fate.ALIVE)
        tracks["position"], tracks["velocity"] = epoch.locate(tracks["tracers"][:, 0])
        hosts, shares = self._vote(tracks["tracers"])
        is_held = hosts >= 0
        route = Route(comm, epoch.rank_of(hosts[is_held]))
        held = route.send(tracks.compress(is_held))
        hosts = route.send(hosts[is_held]) - epoch.first
        claims = route.send(shares[is_held]) * np.where(
            has_own_halo(held), held["m_peak"], held["mass"]
        )
        return joined(self._in_halos(held, hosts, claims), _outside(tracks.compress(~is_held)))

    def _vote(self, tracers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The halo with most of each track's tracers, or −1, and its share of them.

        Between equals, the more bound tracer decides.
        """
        exists = tracers >= 0
        halos = np.full(tracers.shape, -1)
        halos[exists] = self.epoch.read(self.epoch.numbers, tracers[exists])
        votes = (halos[:, :, None] == halos[:, None, :]).sum(axis=2) * (halos >= 0)
        best = np.arange(len(votes)), votes.argmax(axis=1)
        shares = votes[best] / exists.sum(axis=1)
        return np.where(shares >= LEAST_SHARE, halos[best], -1), shares

    def _in_halos(self, tracks: np.ndarray, hosts: np.ndarray, claims: np.ndarray) -> np.ndarray:
        """Make the track with the greatest claim each halo's central, or else begin a new one."""
        halos = self.epoch.halos
        empty = np.flatnonzero(np.bincount(hosts, minlength=len(halos)) == 0)
        tracks = joined(tracks, self._begin(halos.take(empty)))
        hosts = np.r_[hosts, empty]
        claims = np.r_[claims, np.ones(len(empty))]
        order = np.lexsort((tracks["id"], -claims, hosts))
        hosts, claims = (values[order] for values in (hosts, claims))
        firsts = np.searchsorted(hosts, np.arange(len(halos)))
        others = np.delete(np.arange(len(tracks)), firsts)
        has_rival = np.zeros(len(halos), bool)
        has_rival[hosts[others][claims[others] > RIVAL * claims[firsts[hosts[others]]]]] = True

        centrals = self._as_centrals(tracks.take(order[firsts]), has_rival)
        satellites = self._as_satellites(tracks.take(order[others]), centrals.take(hosts[others]))
        # Two tracks with one core would lie at the same place ever after.
        clashes = hosts[others][
            satellites["tracers"][:, 0] == centrals["tracers"][hosts[others], 0]
        ]
        centrals["tracers"][clashes, :2] = centrals["tracers"][clashes, 1::-1]
        return joined(centrals, satellites)

    def _begin(self, halos: np.ndarray) -> np.ndarray:
        """New tracks. One whose tracers were mostly in a halo before has split from that."""
        tracks = np.zeros(len(halos), TRACK)
        tracks["id"] = track_ids(self.number, halos["tracers"][:, 0])
        tracks["m_peak"] = self.unseen_mass
        tracks["reached"] = self.a_before
        exists = halos["tracers"] >= 0
        was_held = np.zeros(exists.shape, bool)
        was_held[exists] = self.epoch.read(self.was_in_a_halo, halos["tracers"][exists])
        has_split = 2 * was_held.sum(axis=1) > exists.sum(axis=1)
        tracks["split_members"] = np.where(has_split, halos["members"], 0)
        return tracks

    def _as_centrals(self, tracks: np.ndarray, has_rival: np.ndarray) -> np.ndarray:
        """Give one track for each halo what is measured of that.

        If the halo's centre is a rival's, the central keeps its own tracers and their place.
        """
        state = self.epoch.state
        halos = self.epoch.halos
        apart = tracks["position"] - halos["position"]
        apart -= state.box_size * np.rint(apart / state.box_size)
        stays = has_rival & (np.linalg.norm(apart, axis=1) > halos["r50"])
        kept = tracks[stays]
        for name, *_ in OF_ITS_HALO:
            tracks[name] = halos[name]
        for name in ("tracers", "position", "velocity"):
            tracks[name][stays] = kept[name]
        tracks["host"] = halos["first_id"]
        tracks["central"] = tracks["id"]
        tracks["mass"] = halos["m_own"]
        history.raise_peaks(tracks, self.a_before, state.a)
        tracks["v_peak"] = np.maximum(tracks["v_peak"], halos["v_own"])
        tracks["peak_members"] = np.maximum(tracks["peak_members"], halos["members"])
        tracks["split_members"][halos["members"] >= 2 * tracks["split_members"]] = 0
        tracks["a_own"] = state.a
        tracks["sunk"] = 0
        tracks["missed"] = 0
        return tracks

    def _as_satellites(self, tracks: np.ndarray, centrals: np.ndarray) -> np.ndarray:
        """`centrals` has the central of each one's host. Newcomers fell in half a step ago."""
        is_new = tracks["a_own"] == np.float32(self.a_before)
        tracks["a_own"][is_new] = (self.a_before + self.epoch.state.a) / 2
        tracks["host"] = centrals["host"]
        tracks["central"] = centrals["id"]
        tracks["was_satellite"] = True
        tracks["missed"] = 0
        has_merged = self.evolution.apply(tracks, centrals["mass"], np.where(is_new, 0.5, 1.0))
        tracks["fate"][has_merged] = Fate.MERGED
        tracks["fate"][tracks["split_members"] > 0] = Fate.REJOINED
        return tracks


def _outside(tracks: np.ndarray) -> np.ndarray:
    """Tracks that no halo holds. A former satellite lives on, as tides explain its loss."""
    tracks["host"] = -1
    tracks["central"] = tracks["id"]
    tracks["missed"][~tracks["was_satellite"]] += 1
    tracks["fate"][tracks["missed"] > MOST_MISSED] = Fate.LOST
    return tracks
