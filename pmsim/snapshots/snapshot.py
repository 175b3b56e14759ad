"""A snapshot on disk: as matter for the statistics, or as the state that a run starts from."""

import logging
import math
import re
from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np

from ..arguments import whole
from ..backend import ParticleSet
from ..config.cosmology import Cosmology
from ..errors import InputError
from ..files.paths import expanded
from ..files.shared import require_same_files
from ..parallel.communicator import Communicator
from ..parallel.lattice import Lattice
from ..parallel.route import Route
from ..parallel.slabs import Slabs
from ..parallel.team import Team, warn
from ..particles.hashing import scrambled
from ..particles.matter import Matter, wrap
from ..particles.state import State
from .reader import SnapshotFiles

UNRELATED = 0.26  # of the box: sites that are unrelated to positions lie an rms 0.29 from them
TYPES = {"gas": 0, "dm": 1, "stars": 4, "bh": 5, "neutrinos": 6}

log = logging.getLogger("pmsim")


def open_snapshot(
    path: str | PathLike[str],
    *,
    comm: Any = None,
    device: str = "cpu",
    precision: str = "single",
    cosmology: Any = None,
    types: Any = None,
) -> "Snapshot":
    """Open an HDF5 snapshot of pmsim, Gadget, SWIFT, GIZMO or AREPO.

    The particles are read in pieces when a statistic needs them, and are converted to pmsim's
    units.

    Parameters
    ----------
    path : str or path
        Any one of the snapshot's files, or their base name.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.
    device : {"cpu", "gpu"}, default "cpu"
        Where statistics of these points are computed.
    precision : {"single", "double"}, default "single"
        The precision in which they are computed.
    cosmology : dict, optional
        Keys of the table [cosmology] that the file does not state, such as `{"h": 0.7}`.
    types : int, str or list, optional
        The types of particles to take, such as 1 or ["gas", "dm"]. The default is all the matter.

    Returns
    -------
    Snapshot
        The particles, for any statistic.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> finished = pmsim.run(config, resume=True)
    >>> snapshot = pmsim.open_snapshot("output/snapshot_000.hdf5")
    >>> pmsim.power_spectrum(snapshot).k.shape
    (16,)
    """
    team = Team.for_analysis(comm, device, precision)
    source = expanded(path, "the snapshot")
    known = Cosmology.given(cosmology or {}).known
    chosen = _type_numbers(types)
    files = team.comm.on_root(lambda: SnapshotFiles(source, known, chosen))
    require_same_files(team.comm, files.paths)
    if team.comm.is_root:
        log.info(files, extra={"aside": True})
    for warning in files.header.warnings:
        warn(team.comm, warning)
    for key, value in files.header.stated.items():
        if not math.isclose(known.get(key, value), value, rel_tol=1e-3, abs_tol=2e-4):
            warn(
                team.comm,
                f"{key} = {known[key]:g} was given, but the {value:g} of {source} is used",
            )
    return Snapshot(files, team)


def _type_numbers(types: Any) -> set[int]:
    if types is None:
        return set()
    items = re.split(r"[,\s]+", types.strip()) if isinstance(types, str) else types
    items = list(items) if np.iterable(items) else [items]
    words = [
        re.sub("^parttype", "", i.lower()) if isinstance(i, str) else i for i in items or [None]
    ]
    words = [
        TYPES.get(w, int(w) if w.isdecimal() else w) if isinstance(w, str) else w for w in words
    ]
    return {whole(f"each particle type, unless it is {', '.join(TYPES)},", w, 0) for w in words}


class Snapshot(Matter):
    """The particles in a snapshot's files, as `open_snapshot` returns them.

    They need not have begun on a lattice. In a statistic, each particle counts by its mass.

    Attributes
    ----------
    box_size : float
        The edge of the box, in comoving Mpc/h.
    redshift : float
        The redshift of the snapshot.
    count : int
        The number of particles on all ranks.
    particle_mass : float
        The mean mass of a particle, in Msun/h.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> finished = pmsim.run(config, resume=True)
    >>> pmsim.open_snapshot("output/snapshot_000.hdf5").local_positions().shape
    (4096, 3)
    """

    def __init__(self, files: SnapshotFiles, team: Team) -> None:
        self._files = files
        self._team = team
        self.is_weighted = files.is_weighted
        self.has_velocities = files.has_velocities
        run = files.of_the_run  # which only pmsim's own files tell of
        self.preset = files.preset
        self.force = files.force
        self.resolves_halos = bool(run["resolves_halos"][0]) if "resolves_halos" in run else None
        self.is_sharpened = bool(run.get("is_sharpened", [False])[0])
        self.linear_table = run.get("linear_table")

    @property
    def team(self) -> Team:
        return self._team

    @property
    def box_size(self) -> float:
        return self._files.box_size

    @property
    def count(self) -> int:
        return self._files.count

    @property
    def redshift(self) -> float:
        return 1 / self._files.a - 1

    @property
    def cosmology(self) -> Cosmology:
        known = self._files.header.cosmology
        if "omega_m" not in known:
            raise InputError(
                f"this needs omega_m, which {self._files.name} does not give. Pass --omega-m to "
                'the command, or cosmology={"omega_m": ...} to open_snapshot.'
            )
        return Cosmology.stating(known)

    @property
    def particle_mass(self) -> float:
        return self._files.mean_mass or super().particle_mass

    @property
    def total_weight(self) -> float:
        """The sum of the masses, also where neutrinos' weights leave out their smooth part."""
        return self.count

    @property
    def smooth_share(self) -> float:  # type: ignore[override]
        return 1 - self._weight_sums[0] / self.count if self._files.has_weights else 0.0

    def local_positions(self) -> np.ndarray:
        """Read the positions of this rank's share of the particles, in the order of the files.

        Returns
        -------
        ndarray, shape (n, 3)
            Comoving positions in Mpc/h, from 0 up to the box's size.
        """
        return self._local("positions")

    def local_velocities(self) -> np.ndarray:
        """Read the velocities of this rank's share of the particles.

        Returns
        -------
        ndarray, shape (n, 3)
            Peculiar velocities in km/s.
        """
        return self._local("velocities")

    def local_ids(self) -> np.ndarray:
        """Read the IDs of this rank's share of the particles.

        Returns
        -------
        ndarray, shape (n,)
            The IDs in the files.
        """
        return self._local("ids")

    def local_masses(self) -> np.ndarray:
        """Read the masses of this rank's share of the particles.

        Returns
        -------
        ndarray, shape (n,)
            Masses in Msun/h.
        """
        return self._local("masses") * self.particle_mass

    def chunks(self, *fields: str) -> Iterator[list[np.ndarray]]:
        for chunk in self._files.chunks(self.team.comm, *fields):
            if "positions" in fields:
                wrap(chunk[fields.index("positions")], self.box_size)
            yield chunk

    def particle_sets(
        self, resample: int = 1, line_of_sight: int | None = None, momentum: int | None = None
    ) -> Iterator[ParticleSet]:
        if resample == 1:
            return super().particle_sets(1, line_of_sight, momentum)
        side = round(self.count ** (1 / 3))
        if side**3 != self.count or side % 2 or side < self.team.comm.size:
            raise InputError(
                "resampling needs N³ particles, with N even and no less than the number of "
                f"ranks, but {self._files.name} has {self.count}. Leave resampling out."
            )
        any_cosmology = Cosmology()  # it only scales the velocities, which go unused
        lattice = Lattice(self.team, side, self.box_size)
        require_one_species(self._files)
        first_id = require_lattice(self._files, self.team.comm, side)
        return to_state(self._files, lattice, any_cosmology, first_id).particle_sets(resample)

    def _local(self, field: str) -> np.ndarray:
        return np.concatenate([values for (values,) in self.chunks(field)])


def require_one_species(files: SnapshotFiles) -> None:
    if len(files.counts) > 1 or files.is_weighted:
        types = " and ".join(f"PartType{n}" for n in files.counts)
        masses = " with unequal Masses" if files.is_weighted else ""
        raise InputError(
            f"a lattice needs one type of particles of equal mass, but {files.name} has {types}"
            f"{masses}. Use a snapshot of dark matter alone."
        )


def require_lattice(files: SnapshotFiles, comm: Communicator, side: int) -> int:
    """Refuse IDs that do not name the sites of a side³ lattice. Returns the first ID: 0 or 1.

    No rank needs room for all the IDs: each site occurs once if their scrambled sum is right.
    """
    lowest = min(ids.min(initial=1) for (ids,) in files.chunks(comm, "ids"))
    first_id = int(-comm.max(-lowest))
    done = Slabs(files.count, comm.size, comm.rank).start
    mismatch = np.zeros(1, np.uint64)
    squares = np.zeros(3)
    for positions, ids in files.chunks(comm, "positions", "ids"):
        sites = ids - first_id
        _require_sites(files, comm, first_id >= 0 and (sites < files.count).all())
        mismatch += (scrambled(sites) - scrambled(done + np.arange(len(sites)))).sum()
        squares += np.square(_displacements(positions, sites, side, files.box_size)).sum(axis=0)
        done += len(sites)
    rms = np.sqrt(comm.sum(squares).max() / files.count)
    is_complete = sum(comm.allgather(int(mismatch[0]))) % 2**64 == 0
    _require_sites(files, comm, is_complete and rms < UNRELATED * files.box_size)
    return first_id


def _displacements(positions: np.ndarray, sites: np.ndarray, side: int, size: float) -> np.ndarray:
    """Ψ to the nearest image, (n, 3), for particles that began at the sites of these numbers."""
    psi = positions - np.stack(np.unravel_index(sites, (side,) * 3), 1) * (size / side)
    return psi - size * np.round(psi / size)


def to_state(files: SnapshotFiles, lattice: Lattice, cosmology: Cosmology, first_id: int) -> State:
    """Send each particle to the lattice site that its ID names, as `require_lattice` has found."""
    comm = lattice.team.comm
    backend = lattice.team.backend
    plane = lattice.side**2
    fields = np.zeros((2, 3, lattice.slabs.count * plane), backend.real)
    unit = cosmology.background.growth(files.a).velocity_unit
    for positions, velocities, ids in files.chunks(comm, "positions", "velocities", "ids"):
        sites = ids - first_id
        psi = _displacements(positions, sites, lattice.side, lattice.box_size)
        route = Route(comm, lattice.slabs.owners[sites // plane])
        here = route.send(sites) - lattice.slabs.start * plane
        fields[0][:, here] = route.send(psi).T
        fields[1][:, here] = route.send(velocities).T / unit
    psi, pi = (backend.from_host(f.reshape(lattice.shape), backend.real) for f in fields)
    return State(lattice, cosmology, files.a, psi, pi)


def _require_sites(files: SnapshotFiles, comm: Communicator, holds: Any) -> None:
    if comm.any(not holds):
        raise InputError(
            f"the ParticleIDs of {files.name} do not give the lattice sites. Each of "
            "1 + (i·N + j)·N + k must occur once, with i along x and k along z."
        )
