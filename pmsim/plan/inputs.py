"""The input files that parameters name."""

import glob
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..config.load import INPUT_FILES
from ..config.values import BUILT_IN_SPECTRA, as_list, as_word
from ..errors import InputError
from ..files.paths import expanded
from ..initial.fields import split_path


def input_files(values: Mapping[str, Any], folder: Path = Path()) -> list[Path]:
    """The files that exist of those that these dotted keys name, with paths from `folder`."""
    found: list[Path] = []
    for key in INPUT_FILES:
        for value in as_list(values.get(key)):
            if isinstance(value, str) and as_word(value) not in BUILT_IN_SPECTRA:
                with suppress(InputError):  # which is for whoever reads the file to raise
                    found += _files_of(key, folder / expanded(value, key))
    return [path for path in found if path.is_file()]


def _files_of(key: str, path: Path) -> list[Path]:
    if key == "initial.snapshot":  # any one of its files, or their base name, stands for all
        base = glob.escape(path.name.partition(".")[0])
        return sorted({path, *path.parent.glob(f"{base}.*")})
    return [split_path(str(path))[0]]
