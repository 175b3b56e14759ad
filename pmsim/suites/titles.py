"""What the title over a column of a suite's table stands for."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from ..config.keys import flatten
from ..config.schema import Config
from ..errors import InputError

DEFAULTS = flatten(Config(box={"size": 1, "particles": 8}).model_dump())
SEED = "initial.seed"
OF_THE_JOB = ("output.directory", "checkpoint.max_minutes", "compute.fft")
_SPELLINGS = {  # as `_bare` leaves them
    "cosmology.omega_m": "omegam omegam0 omega0m omega0 omegamatter om om0",
    "cosmology.omega_b": "omegab omegab0 omega0b omegabaryon ob ob0",
    "cosmology.omega_k": "omegak omegak0 ok ok0",
    "cosmology.h": "h littleh hubbleparam h0 h0km/s/mpc",
    "cosmology.n_s": "ns",
    "cosmology.sigma8": "sigma8 sig8",
    "cosmology.A_s": "as",
    "cosmology.w0": "w0 w w0fld",
    "cosmology.wa": "wa wafld",
    "cosmology.m_nu": "mnu summnu mnuev summnuev",
    "cosmology.f_nl": "fnl fnlloc fnllocal",
    SEED: "seed randomseed",
}
_KEYS = {word: key for key, words in _SPELLINGS.items() for word in words.split()}
_DOTTED = {key.lower(): key for key in DEFAULTS}
_SYMBOLS = str.maketrans({"ω": "omega", "σ": "sigma", "ν": "nu", "∑": "sum", "₀": "0", "₈": "8"})
_PHYSICAL = {"cosmology.omega_b": (0.01, 0.035), "cosmology.omega_m": (0.08, 0.2)}  # usual Ωh²


def _bare(title: str) -> str:
    """Without capitals, Greek letters, LaTeX, underscores and brackets."""
    title = title.replace("Σ", "∑").lower().translate(_SYMBOLS)
    return re.sub(r"\\(?:mathrm|rm|text)|[\s_\\${}^()\[\],]", "", title)


def key_of(title: str) -> str | None:
    return _DOTTED.get(title.strip().lower()) or _KEYS.get(_bare(title))


def keyed(titles: Sequence[str], name: str) -> list[str]:
    """The key of each column. `name` is the table's, for messages."""
    keys: list[str] = []
    for title in titles:
        if (key := key_of(title)) is None:
            raise InputError(
                f"{name} has the title {title[:60]!r}, which is no parameter. The nearest is "
                f"{_nearest(title)}: use that if the column holds this very quantity, or remove it."
            )
        if key in keys:
            raise InputError(f"{name} has two columns for {key}. Remove one.")
        if key in OF_THE_JOB:
            raise InputError(f"{name} has {key}, which all rows share. Put it into the parameters.")
        keys.append(key)
    return keys


def _nearest(title: str) -> str:
    names = {_bare(key.rpartition(".")[2]): key for key in DEFAULTS}
    words = {_bare(key): key for key in DEFAULTS} | names | _KEYS
    return words[get_close_matches(_bare(title)[:60], words, n=1, cutoff=0)[0]]


def as_meant(title: str, key: str, values: list[Any], name: str) -> list[Any]:
    """A column as its key takes it: H0 as h, and 0 and 1 as false and true."""
    if isinstance(DEFAULTS[key], bool):
        return [bool(value) if value in (0, 1) else value for value in values]
    if not all(type(value) in (int, float) for value in values):
        return values
    if _bare(title).startswith("h0") and min(values) > 2:  # some write h0 for h
        return [value / 100 for value in values]
    low, high = _PHYSICAL.get(key, (0, 0))
    is_small = title.strip("$\\ ").startswith(("omega", "ω"))
    if is_small and low < min(values) and max(values) < high:
        raise InputError(
            f"{name} has the title {title!r}, and values that look like Ωh², which CLASS calls so. "
            f"Divide them by h², and title the column {key}."
        )
    return values
