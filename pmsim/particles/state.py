"""The particles at one moment."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, cast

import numpy as np

from ..arguments import UserArray, instance
from ..arguments.units import unit_of
from ..backend import Array, ParticleSet
from ..config.cosmology import Cosmology
from ..cosmology.background import Background, Growth
from ..errors import InputError
from ..files.array_files import file_header, reading, save_whole, write_arrays
from ..files.paths import expanded
from ..force.heating import Heating
from ..mesh.sheet import sheet_copies
from ..parallel.lattice import Lattice
from ..parallel.team import Team
from .matter import Matter, wrap

GATHER_LIMIT = 1 << 30  # bytes
# What saved states and snapshots keep of the run, if it is known:
OF_THE_RUN = ("resolves_halos", "is_sharpened", "linear_table", "heated_mesh")


@dataclass(eq=False, repr=False)
class State(Matter):
    """All the particles of a run at one time. `Simulation` and `load_state` make states.

    The N³ particles begin on a cubic lattice. Under MPI, each rank keeps the particles of some of
    its planes in x. The `local_...` methods return this rank's particles, indexed [i, j, k] by
    lattice site, where i counts from the rank's first plane. On one rank, that is every particle.

    Attributes
    ----------
    redshift, a, growth_factor : float
        The redshift, the scale factor, and the linear growth factor D, which is 1 today.
    box_size : float
        The edge of the box, in comoving Mpc/h.
    count : int
        The number of particles on all ranks.
    particle_mass : float
        The mass of one particle, in Msun/h.
    hubble_flow : float
        aH in km/s per comoving Mpc/h. In redshift space, a particle moves by v/(aH).
    cosmology
        The table [cosmology] of the run, read as `cosmology.omega_m`.
    rank : int
        The number of this MPI rank.
    local_planes : slice
        The lattice planes that this rank holds.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state = pmsim.Simulation(config).run()
    >>> state
    <State of 4096 in 200 Mpc/h at z = 0>
    >>> state.gather(state.local_positions()).shape
    (16, 16, 16, 3)
    """

    lattice: Lattice
    universe: Cosmology
    a: float
    psi: Array  # x − q in Mpc/h, never wrapped
    pi: Array  # dΨ/dD, with which the run steps on
    resolves_halos: bool | None = None
    is_sharpened: bool = False
    linear_table: np.ndarray | None = None
    preset: str | None = None
    force: str | None = None
    heated_mesh: int | None = None  # the cells per side, if the velocities need the correction
    _heated: dict[int, Array] | None = field(default=None, init=False)  # Π by axis, once known

    @property
    def team(self) -> Team:
        return self.lattice.team

    @property
    def cosmology(self) -> Cosmology:
        return self.universe

    @property
    def background(self) -> Background:
        return self.universe.background

    @property
    def growth(self) -> Growth:
        return self.background.growth(self.a)

    @property
    def redshift(self) -> float:
        return self.growth.redshift

    @property
    def growth_factor(self) -> float:
        """D, which is 1 today."""
        return self.growth.D

    @property
    def box_size(self) -> float:
        """The edge of the box, in Mpc/h."""
        return self.lattice.box_size

    @property
    def count(self) -> int:
        """The number of particles on all ranks."""
        return self.lattice.side**3

    @property
    def rank(self) -> int:
        return self.team.comm.rank

    @property
    def local_planes(self) -> slice:
        """This rank's lattice planes."""
        return self.lattice.slabs.local

    def local_displacements(self, planes: slice = slice(None)) -> np.ndarray:
        """Return how far each of this rank's particles has moved from its lattice site.

        Parameters
        ----------
        planes : slice, optional
            Some of this rank's planes, counted from its first. The default is all of them.

        Returns
        -------
        ndarray, shape (planes, N, N, 3)
            The displacement Ψ in comoving Mpc/h. It is not wrapped into the box.
        """
        return to_sites(self.team, self.psi[:, _checked(planes)])

    def local_positions(self, planes: slice = slice(None)) -> np.ndarray:
        """Return the positions of this rank's particles.

        Parameters
        ----------
        planes : slice, optional
            Some of this rank's planes, counted from its first. The default is all of them.

        Returns
        -------
        ndarray of float64, shape (planes, N, N, 3)
            Comoving positions in Mpc/h, from 0 up to the box's size.
        """
        return wrap(self.local_displacements(planes) + self.lattice.sites(planes), self.box_size)

    def local_velocities(self, planes: slice = slice(None)) -> np.ndarray:
        """Return the velocities of this rank's particles. Every rank must make this call.

        Under the preset `pm`, they include the random motions in halos that a mesh force lacks.

        Parameters
        ----------
        planes : slice, optional
            Some of this rank's planes, counted from its first. The default is all of them.

        Returns
        -------
        ndarray, shape (planes, N, N, 3)
            Peculiar velocities in km/s.
        """
        components = [self.shown_pi(axis)[_checked(planes)] for axis in range(3)]
        vectors = np.stack(list(map(self.team.backend.to_host, components)), axis=-1)
        return vectors * self.growth.velocity_unit

    @property
    def of_the_run(self) -> dict[str, Any]:
        """What is known of the run that made this state, for the headers of files (internal)."""
        return {name: getattr(self, name) for name in OF_THE_RUN if getattr(self, name) is not None}

    @property
    def heating(self) -> Heating | None:
        """The correction that the velocities of a mesh force get when they are read (internal)."""
        if not self.heated_mesh:
            return None
        side = self.lattice.side
        unit = Heating.unit_at(self.a, self.background, self.box_size, side, self.heated_mesh)
        return Heating(self.lattice, self.heated_mesh, unit)

    def shown_pi(self, axis: int) -> Array:
        """One component of Π as users read it, after any correction (internal)."""
        if not self.heated_mesh:
            return self.pi[axis]
        if self._heated is None or axis not in self._heated:
            self._heated = None
            with self.team.timed("velocities"):
                self._heated = dict(
                    enumerate(cast(Heating, self.heating).applied(self.psi, self.pi))
                )
        return self._heated[axis]

    def make_room(self, line_of_sight: int | None = None) -> None:
        if line_of_sight is None or not self.heated_mesh:
            self._heated = None
        else:
            self._heated = {line_of_sight: self.shown_pi(line_of_sight)}

    def local_ids(self, planes: slice = slice(None)) -> np.ndarray:
        """Return the IDs of this rank's particles.

        Parameters
        ----------
        planes : slice, optional
            Some of this rank's planes, counted from its first. The default is all of them.

        Returns
        -------
        ndarray of uint64, shape (planes, N, N)
            The particle of the lattice site (i, j, k) has the ID 1 + (i·N + j)·N + k.
        """
        side = self.lattice.side
        x = np.arange(side, dtype=np.uint64)[self.local_planes][_checked(planes), None, None]
        return x * side**2 + np.arange(1, side**2 + 1, dtype=np.uint64).reshape(side, side)

    def gather(self, local: np.ndarray) -> np.ndarray:
        """Join the arrays of all ranks along their first axis. Every rank must make this call.

        Parameters
        ----------
        local : ndarray
            This rank's part. All parts together may take up to 1 GiB.

        Returns
        -------
        ndarray
            The whole array, on every rank.
        """
        comm = self.team.comm
        values = np.asarray(local)
        kinds = comm.allgather((values.shape[1:], values.dtype, np.ma.isMA(local)))
        if comm.any(not values.ndim or values.dtype.hasobject) or len({k[0] for k in kinds}) > 1:
            raise InputError(
                "gather takes arrays of numbers whose shapes differ only in the first axis."
            )
        if comm.size > 1 and comm.sum(values.nbytes) > GATHER_LIMIT:
            raise InputError("gather is for arrays of up to 1 GiB. Select a part on each rank.")
        whole = comm.concatenate(values.astype(np.result_type(*(k[1] for k in kinds)), copy=False))
        if any(is_masked for *_, is_masked in kinds):
            return np.ma.array(whole, mask=comm.concatenate(np.ma.getmaskarray(local)))
        return whole if unit_of(local) is None else type(local)(whole, unit_of(local))  # type: ignore[call-arg, arg-type]

    def copy(
        self, displacements: np.ndarray | None = None, velocities: np.ndarray | None = None
    ) -> State:
        """Make a copy that later steps leave alone.

        Parameters
        ----------
        displacements : ndarray, shape (planes, N, N, 3), optional
            New displacements for this rank's particles, in comoving Mpc/h.
        velocities : ndarray, shape (planes, N, N, 3), optional
            New peculiar velocities for them, in km/s.

        Returns
        -------
        State
            The copy.
        """
        if velocities is not None and self.a == 0:
            raise InputError("velocities vanish at a = 0, so they cannot be set there.")

        def own_or(own: Array, name: str, given: Any, unit: str, scale: float) -> Array:
            if given is None:
                return own.copy()
            return from_sites(self.team, self.local_array(name, given, unit).take() / scale)

        psi = own_or(self.psi, "displacements", displacements, "Mpc/h", 1.0)
        pi = own_or(self.pi, "velocities", velocities, "km/s", self.growth.velocity_unit)
        if displacements is None and velocities is None:
            return replace(self, psi=psi, pi=pi)
        for axis in range(3 if velocities is None else 0):  # so that they stay as they were read
            pi[axis] = self.shown_pi(axis)
        return replace(self, psi=psi, pi=pi, heated_mesh=None)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the state into one HDF5 file, which `load_state` reads on any number of ranks.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        comm = self.team.comm
        target = expanded(path, "the state's file")
        facts = self.origin | self.of_the_run | {"a": self.a, "box_size": self.box_size}
        header = file_header("state", **self.cosmology.known, **facts)
        arrays = {n: (to_sites(self.team, getattr(self, n)), "Mpc/h") for n in ("psi", "pi")}
        save_whole(comm, target, lambda path: write_arrays(comm, path, header, arrays))

    def __copy__(self) -> State:
        return self.copy()

    def chunks(self, *fields: str) -> Iterator[list[np.ndarray]]:
        readers: dict[str, Callable[[slice], np.ndarray]] = {
            "positions": lambda planes: self.local_positions(planes).reshape(-1, 3),
            "velocities": lambda planes: self.local_velocities(planes).reshape(-1, 3),
            "ids": lambda planes: self.local_ids(planes).reshape(-1).view(np.int64),
            "weights": lambda planes: np.ones(self.psi[0, planes].size),
        }
        for planes in self.lattice.batches():
            yield [readers[name](planes) for name in fields]

    def components(self, field: str) -> Iterator[Array]:
        if field == "ids":
            first = 1 + self.local_planes.start * self.lattice.side**2
            yield first + self.team.backend.xp.arange(self.psi[0].size, dtype=np.int64)
            return
        for axis in range(3):
            yield self.shown_pi(axis).reshape(-1) * self.growth.velocity_unit

    def selected(self, field: str, index: Array) -> np.ndarray:
        to_host = self.team.backend.to_host
        if field == "velocities":
            pi = [to_host(self.shown_pi(axis).reshape(-1)[index]) for axis in range(3)]
            return np.column_stack(pi) * self.growth.velocity_unit
        i, j, k = np.unravel_index(to_host(index), self.psi.shape[1:])
        sites = np.column_stack([self.local_planes.start + i, j, k]) * self.lattice.spacing
        return wrap(to_host(self.psi.reshape(3, -1)[:, index]).T + sites, self.box_size)

    def particle_sets(
        self, resample: int = 1, line_of_sight: int | None = None, momentum: int | None = None
    ) -> Iterator[ParticleSet]:
        """The particles stay on their device (internal)."""
        if (line_of_sight, momentum) == (None, None):
            yield from sheet_copies(self.lattice, self.psi, resample)
            return
        growth = self.growth
        for planes in self.lattice.batches():
            psi = list(self.psi[:, planes])
            if line_of_sight is not None:  # v/(aH) = f·D·Π
                pi = self.shown_pi(line_of_sight)[planes]
                psi[line_of_sight] = psi[line_of_sight] + growth.f * growth.D * pi
            weights = None
            if momentum is not None:
                weights = self.shown_pi(momentum)[planes].reshape(-1) * growth.velocity_unit
            yield replace(self.lattice.particles(psi, planes.start), weights=weights)

    def local_array(self, name: str, vectors: np.ndarray, unit: str) -> UserArray:
        """A user's vectors at this rank's sites (internal)."""
        shape = (*self.lattice.shape[1:], 3)
        h = self.cosmology.known.get("h")
        return UserArray(
            f"this rank's {name}", value=vectors, shape=shape, unit=unit, h=h, a=self.a
        )


def load_state(path: str | PathLike[str], *, comm: Any = None, device: str = "cpu") -> State:
    """Read a state that `State.save` wrote, with exactly the values that it had.

    Parameters
    ----------
    path : str or path
        The file to read.
    comm : mpi4py communicator, optional
        The ranks that make this call together. The default is all the ranks that were launched.
    device : {"cpu", "gpu"}, default "cpu"
        Where the particles are kept.

    Returns
    -------
    State
        The particles, in the precision in which they were saved.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> state = pmsim.Simulation(config).run()
    >>> state.save("state.hdf5")
    >>> pmsim.residual(pmsim.load_state("state.hdf5"), state)
    0.0
    """
    source = expanded(path, "the state's file")
    with Team.start(comm).comm.together(), reading(source, "state") as file:
        side = len(file["psi"])
        precision = {4: "single", 8: "double"}[file["psi"].dtype.itemsize]
    team = Team.for_analysis(comm, device, precision)
    if team.comm.size > side:
        raise InputError(f"{source} has {side} planes, so at most that many ranks can share it.")
    with team.comm.together(), reading(source, "state") as file:
        lattice = Lattice(team, side, float(file.attrs["box_size"]))
        psi, pi = (from_sites(team, file[name][lattice.slabs.local]) for name in ("psi", "pi"))
        facts = {name: file.attrs[name] for name in OF_THE_RUN if name in file.attrs}
        facts = {name: value if value.ndim else value.item() for name, value in facts.items()}
        facts |= {name: file.attrs.get(name) for name in ("preset", "force")}
        cosmology = Cosmology.stating(file.attrs)
        return State(lattice, cosmology, float(file.attrs["a"]), psi, pi, **facts)


def _checked(planes: slice) -> slice:
    instance("planes", planes, slice, "a slice")
    return planes


def from_sites(team: Team, vectors: np.ndarray) -> Array:
    """A host array (..., 3) as a new vector field (3, ...) of the back end."""
    return team.backend.from_host(np.moveaxis(vectors, -1, 0).copy(), team.backend.real)


def to_sites(team: Team, field: Array) -> np.ndarray:
    """A vector field (3, ...) of the back end as a new host array (..., 3)."""
    return np.stack(list(team.backend.to_host(field)), axis=-1)
