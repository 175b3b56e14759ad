"""Store what a product has gathered so far, in one file for each step.

A step that is taken again after a restart replaces its file. So nothing is counted twice, and
checkpoints need not know of the products.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..parallel.communicator import Communicator
from .array_files import reading, save_whole


@dataclass(frozen=True)
class Records:
    folder: Path
    kind: str  # of the files
    made_for: str  # the settings that shape them, which each holds under that name
    tables: str = "[lightcone]"  # where those are set

    def path(self, step: int) -> Path:
        return self.folder / f"step_{step:06d}.hdf5"

    def save(self, comm: Communicator, step: int, write: Callable[[Path], None]) -> None:
        comm.on_root(lambda: self.folder.mkdir(exist_ok=True))
        save_whole(comm, self.path(step), write)

    def has(self, step: int) -> bool:
        """Whether this step has a record that was made with the present settings."""
        if not self.path(step).is_file():
            return False
        with reading(self.path(step), self.kind) as file:
            return bool(file.attrs["made_for"] == self.made_for)

    def require(self, steps: Iterable[int], steps_done: int) -> None:
        """Refuse to go on if any of these steps of a cone is taken, and has no record."""
        for step in steps:
            if step > steps_done or self.has(step):
                continue
            raise InputError(
                f"cannot resume with this {self.tables}, because step {step} lies in the cone and "
                f"is already taken, but {self.folder} has no record of it. Restore {self.tables} "
                "as it was, or remove the cone."
            )
