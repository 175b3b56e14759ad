"""Starts from the particles of a snapshot."""

import math
from pathlib import Path

from ..config.cosmology import Cosmology
from ..config.roles import Role
from ..config.schema import Resolved
from ..errors import InputError
from ..files.paths import expanded
from ..files.shared import require_same_files
from ..mesh.sizes import Memory, Sizes
from ..parallel.communicator import Communicator
from ..parallel.lattice import Lattice
from ..particles.state import State
from ..snapshots.reader import SnapshotFiles
from ..snapshots.snapshot import require_lattice, require_one_species, to_state
from .start import OF_THE_FIELD, Arguments, Start

SHAPING_GROWTH = Cosmology.keys_with(Role.GROWTH)


class FromSnapshot(Start):
    """The linear spectrum only tells how long the early force lasts."""

    def __init__(self, config: Resolved, comm: Communicator, arguments: Arguments) -> None:
        super().__init__(config, comm, arguments)
        path = expanded(config.initial.snapshot, "initial.snapshot")
        files = comm.on_root(lambda: SnapshotFiles(path, config.cosmology.known))
        self.files = files
        require_same_files(comm, files.paths)
        require_one_species(files)
        self._compare()
        self._first_id = require_lattice(files, comm, config.box.particles)
        self.a = files.a
        self.keys = {"initial.snapshot", "initial.cutoff", *self.linear.keys}
        if 0 <= files.header.stated.get("omega_b", -1) < config.cosmology.background.omega_cb:
            self.defaults["cosmology.omega_b"] = files.header.stated["omega_b"]
        self.diagnostics.digests["initial.snapshot"] = files.digest(comm)
        self.diagnostics.notes.append(str(files))
        self.diagnostics.warnings += files.header.warnings

    def _compare(self) -> None:
        box = self.config.box
        cosmology = self.config.cosmology
        files = self.files
        stated = cosmology.known | files.header.stated
        for key, ours, theirs, tolerance in (
            ("box.particles", box.particles, files.count ** (1 / 3), 1e-14 * box.particles),
            ("box.size", box.size, files.box_size, 1e-6 * box.size),
            ("cosmology.omega_m", cosmology.omega_m, stated["omega_m"], 1e-3 * cosmology.omega_m),
            *((f"cosmology.{k}", getattr(cosmology, k), stated[k], 2e-3) for k in SHAPING_GROWTH),
        ):
            if abs(ours - theirs) > tolerance:
                raise InputError(
                    f"{key} = {ours:g}, but the snapshot {files.name} has {theirs:.10g}. Make them "
                    "agree."
                )
        if not math.isclose(cosmology.h, stated["h"], rel_tol=1e-3):
            self.diagnostics.warnings.append(
                f"cosmology.h = {cosmology.h:g} goes into the outputs, but the snapshot has "
                f"{stated['h']:g}. Make them agree."
            )

    @property
    def unknown(self) -> list[str]:
        return [*OF_THE_FIELD, *{"h", "omega_b"} - self.files.header.stated.keys()]

    @property
    def paths(self) -> list[Path]:
        return self.files.paths

    @classmethod
    def memory(cls, config: Resolved, sizes: Sizes) -> Memory:
        """The memory beside the state.

        For a GPU, the particles are first put in order on the host.
        """
        on_host = sizes.state if sizes.device == "gpu" else 0
        return super().memory(config, sizes) + Memory(on_host)

    def state(self, lattice: Lattice, cosmology: Cosmology) -> State:
        return to_state(self.files, lattice, cosmology, self._first_id)
