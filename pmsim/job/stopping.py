"""The file with which a user stops a job for good."""

import os
from contextlib import suppress
from pathlib import Path

STOP_FILE = "stop"


def obey(stop_file: Path, is_last: bool = True) -> None:
    """Tell the job's script not to requeue, if the file is there. The last job to obey removes it.

    The exit status is the same as at a time limit. So the SLURM templates name a file in
    PMSIM_STOPPED, and look for that.
    """
    if not stop_file.exists():
        return
    marker = os.environ.get("PMSIM_STOPPED")
    if marker:
        with suppress(OSError):
            Path(marker).touch()
    if is_last:
        stop_file.unlink(missing_ok=True)
