"""Files that appear whole or not at all, even if the machine fails."""

import os
from pathlib import Path


def flush(path: Path) -> None:
    """Force a file, or a directory's list of names, to disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # some file systems cannot flush a directory, and need not
            raise
    finally:
        os.close(descriptor)


def publish(temporary: Path, final: Path) -> None:
    """Give a finished file or directory its final name."""
    flush(temporary)
    temporary.replace(final)
    flush(final.parent)
