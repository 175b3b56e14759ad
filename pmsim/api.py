"""Entry points for scripts that belong to no lower layer."""

from os import PathLike
from pathlib import Path
from typing import Any

from .config.tables import Compute
from .errors import InputError
from .io.snapshot_reader import Snapshot, SnapshotFiles
from .parallel.team import Team


def open_snapshot(
    path: str | PathLike[str], *, comm: Any = None, device: str = "cpu", precision: str = "single"
) -> Snapshot:
    """A Gadget or SWIFT snapshot for the spectra and `density_slice`, read as they need it."""
    try:
        compute = Compute.model_validate({"device": device, "precision": precision})
    except ValueError:
        raise InputError(
            'device must be "cpu" or "gpu", and precision "single" or "double".'
        ) from None
    team = Team.start(comm, **compute.model_dump())
    return Snapshot(team.comm.on_root(lambda: SnapshotFiles(Path(path))), team)
