"""Find the parameter that each column of a suite's table stands for, from its title."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any, NamedTuple

from ..arguments import instance
from ..config.cosmology import OF_THE_AMPLITUDE, Cosmology, dotted
from ..config.dotted_keys import flatten
from ..config.load import INPUT_FILES
from ..config.schema import Config
from ..config.spellings import bare, without_a_key
from ..cosmology.background import NEUTRINO_EV
from ..errors import InputError

DEFAULTS = flatten(Config(box={"size": 1, "particles": 8}).model_dump())
SEED = "initial.seed"
OF_THE_JOB = ("output.directory", "checkpoint.max_minutes", "compute.fft")
MATTER_H2 = ("omegamh2", "ommh2", "omh2")  # bare titles of Ω_m·h², which needs a column of h
NEUTRINOS_H2 = ("omeganuh2", "omnuh2", "omegancdmh2")
_SPELT = {title: f"cosmology.{key}" for title, key in Cosmology.by_title().items()}
_SPELT |= dict.fromkeys(("seed", "randomseed"), SEED)
_SPELT |= dict.fromkeys(MATTER_H2, "cosmology.omega_m")
_SPELT |= dict.fromkeys(NEUTRINOS_H2, "cosmology.m_nu")
_DOTTED = {key.lower(): key for key in DEFAULTS}
# CLASS writes Ω·h² with a small letter. By the bare title: the usual values, and their key.
_PHYSICAL = {
    "omegab": (0.01, 0.035, "cosmology.omega_b_h2"),
    "omegacdm": (0.03, 0.25, "cosmology.omega_cdm_h2"),
    "omegac": (0.03, 0.25, "cosmology.omega_cdm_h2"),
    "omegam": (0.08, 0.2, None),
}
_TEXT_WITHOUT_DEFAULT = {"output.precision", *INPUT_FILES}
_OF_NEUTRINOS = re.compile(r"neutrino|ncdm|^nu(?!m)|^numass|[mf]nu|massnu|nu$")
LIKENESS = 0.8  # of a title and a key, from which the one is likely a slip for the other


class Column(NamedTuple):
    title: str
    values: list[Any]  # text, if they come from a file


class Problem(NamedTuple):
    words: str  # which follow the column's title
    option: tuple[str, str] | None  # of the command line, with which the table would run


@dataclass(frozen=True)
class Titles:
    """Reads titles, with the user's word on some: the key of a title, or that it is `ignored`."""

    keys: Mapping[str, str] = field(default_factory=dict)
    ignored: Sequence[str] = ()

    @classmethod
    def of(cls, columns: Any, ignore: Any) -> "Titles":
        """Make the titles from a dict or texts TITLE=KEY, and from a list of titles."""
        ignore = [ignore] if isinstance(ignore, str) else ignore or []
        instance("ignore", ignore, (list, tuple, set), 'a list of titles, such as ["Name"]')
        if isinstance(columns, list | tuple):
            columns = dict(_pair(text) for text in columns)
        instance("columns", columns or {}, Mapping, 'a dict, such as {"H": "cosmology.h"}')
        keys = {str(title).strip(): _key(title, key) for title, key in (columns or {}).items()}
        return cls(keys, [str(title).strip() for title in ignore])

    def key_of(self, title: str) -> str | None:
        title = title.strip()
        if title in self.ignored:
            return None
        if title in self.keys:
            return self.keys[title]
        if title == "omega_ncdm":  # which only CLASS says, and so is Ω_ν·h²
            return "cosmology.m_nu"
        return _DOTTED.get(title.lower()) or _SPELT.get(bare(title))

    def is_known(self, title: str) -> bool:
        """Whether a word could be the title of a column, of whatever use that is."""
        return bool(self.key_of(title) or title.strip() in self.ignored or without_a_key(title))

    def is_neutrino_density(self, title: str) -> bool:
        is_spelt = bare(title) in NEUTRINOS_H2 or title == "omega_ncdm"
        return is_spelt and title not in self.keys

    def sort(
        self, columns: Sequence[Column], name: str, base: Config | None = None
    ) -> tuple[dict[str, Column], list[Column]]:
        """The columns of parameters by their keys, and the labels. `name` is the table's."""
        self._require_present([column.title for column in columns], name)
        columns = [column for column in columns if column.title not in self.ignored]
        keyed: dict[str, Column] = {}
        labels = []
        problems = {}
        for column in columns:
            key = self.key_of(column.title)
            problem = self._problem(column, columns)
            if problem:
                problems[column.title] = problem
            elif key is None:
                labels.append(column)
            elif key in keyed:
                words = f"and {keyed[key].title!r} are two columns for {key}"
                problems[column.title] = Problem(words, ("--ignore", column.title))
            else:
                keyed[key] = column
        problems |= _second_amplitudes(keyed)
        if problems:
            options = [(column, problems.get(column.title)) for column in columns]
            offered = {p.option[1].rpartition("=")[2]: c for c, p in options if p and p.option}
            raise InputError(_refusal(name, problems, _for_neutrinos(offered | keyed, base)))
        return keyed, labels

    def as_meant(self, keyed: Mapping[str, Column]) -> dict[str, list[Any]]:
        """Columns of values as their keys take them: H0 as h, and 0 and 1 as false and true."""
        found = {key: column.values for key, column in keyed.items()}
        for key, (title, values) in sorted(keyed.items()):  # so h comes before omega_m
            are_numbers = all(type(value) in (int, float) for value in values)
            if isinstance(DEFAULTS[key], bool):
                found[key] = [bool(value) if value in (0, 1) else value for value in values]
            elif self.is_neutrino_density(title):
                found[key] = [_neutrino_mass(value) for value in values]
            elif not are_numbers:
                continue
            elif key == "cosmology.h" and bare(title).startswith("h0") and min(values) > 2:
                found[key] = [value / 100 for value in values]  # though some write h0 for h
            elif bare(title) in MATTER_H2 and title not in self.keys:
                pairs = zip(values, found["cosmology.h"], strict=True)
                found[key] = [v / h**2 if type(h) in (int, float) and h else v for v, h in pairs]
        return found

    def _require_present(self, titles: list[str], name: str) -> None:
        for option, named in (("--column", self.keys), ("--ignore", self.ignored)):
            for title in named:
                if title not in titles:
                    raise InputError(
                        f"{option} names {title!r}, but {name} has only the titles "
                        f"{', '.join(titles[:40])}. Name one of those, as it is written there."
                    )

    def _problem(self, column: Column, columns: Sequence[Column]) -> Problem | None:
        """What keeps a column from being taken as a parameter or as a label."""
        title = column.title
        key = self.key_of(title)
        ignore = ("--ignore", title)
        if key in OF_THE_JOB:
            return Problem("is one that all rows share. Put it into the parameters", ignore)
        if title in self.keys:
            return None
        if _is_physical(column, columns):
            meant = _PHYSICAL[bare(title)][2]
            words = "has values that look like Ωh², as CLASS means by a small omega"
            if meant is None:
                return Problem(f"{words}. Divide them by h², or title the column Omega_m_h2", None)
            return Problem(words, ("--column", f"{title}={meant}"))
        if bare(title) in MATTER_H2:
            has_h = any(self.key_of(other.title) == "cosmology.h" for other in columns)
            return None if has_h else Problem("is Ω_m·h², which needs a column of h", None)
        if key == "cosmology.A_s" and min(_numbers(column.values), default=0) > 0.01:
            has_sigma8 = any(self.key_of(other.title) == "cosmology.sigma8" for other in columns)
            words = "has values far above 2e-9. If they are 10⁹·A_s, multiply them by 1e-9"
            return Problem(words, ignore if has_sigma8 else None)
        if key:
            return None
        meaning = without_a_key(title)
        if meaning:
            needs_converting = re.search("Convert|Use|Divide", meaning)
            return Problem(meaning, None if needs_converting else ignore)
        is_text = _is_text(column.values)
        if not is_text and _OF_NEUTRINOS.search(bare(title)):
            words = "seems to be about neutrinos, whose summed mass in eV is cosmology.m_nu"
            return Problem(words, None)
        nearest = _nearest(title, is_text)
        if nearest:
            words = f"is no parameter, and the nearest is {' or '.join(nearest)}"
            return Problem(words, ("--column", f"{title}={nearest[0]}"))
        return None if is_text else Problem("is no parameter of pmsim's", ignore)


def _pair(text: Any) -> tuple[str, str]:
    title, equals, key = str(text).rpartition("=")
    if not (equals and title):
        raise InputError(f"--column {text}: expected TITLE=KEY, such as H=cosmology.h.")
    return title, key


def _key(title: Any, key: Any) -> str:
    word = str(key).strip().lower()
    found = _DOTTED.get(word) or _DOTTED.get(f"cosmology.{word}")
    if found:
        return found
    hint = "".join(f" The nearest is {near}." for near in _nearest(word, is_text=None)[:1])
    raise InputError(f"--column {title}={key}: {key} is no key, such as cosmology.h is.{hint}")


def _numbers(values: list[Any]) -> list[float]:
    """The values, or the cells, that are numbers."""
    found = []
    for value in values:
        try:
            found.append(float(str(value).lower().replace(",", ".").replace("d", "e")))
        except ValueError:
            continue
    return found


def _is_text(values: list[Any]) -> bool:
    """Whether most of the filled cells are words, and not numbers, lists or truth values."""
    cells = [str(value).strip().lower() for value in values]
    cells = [cell for cell in cells if cell not in ("", "nan", "none")]
    others = len(_numbers(cells)) + sum(c in ("true", "false") or c[0] == "[" for c in cells)
    return 2 * others < len(cells) or not cells


def _is_physical(column: Column, columns: Sequence[Column]) -> bool:
    """Whether a density has CLASS's title for Ω·h², and values to match."""

    def has_title(other: Column) -> bool:
        is_small = other.title.strip("$\\ ").startswith(("omega", "ω"))
        return is_small and bare(other.title) in _PHYSICAL

    def has_values(other: Column) -> bool:
        low, high, _ = _PHYSICAL[bare(other.title)]
        numbers = _numbers(other.values)
        return bool(numbers) and low < min(numbers) and max(numbers) < high

    def is_cold(other: Column) -> bool:
        return bare(other.title).startswith("omegac")

    if not has_title(column):
        return False
    if is_cold(column):  # whose values would do for Ω_cdm too, unless those of the baryons tell
        baryons = [other for other in columns if bare(other.title) == "omegab"]
        return has_values(column) and all(has_title(b) and has_values(b) for b in baryons)
    return has_values(column)


def _nearest(title: str, is_text: bool | None) -> list[str]:
    """The keys for which a title is likely a slip. A column of text can only be for such a key."""
    word = bare(title)[:60]
    if word.startswith("omega"):  # one letter makes it another density
        return []
    names: dict[str, list[str]] = {}
    for key, default in DEFAULTS.items():
        takes_text = isinstance(default, str) or key in _TEXT_WITHOUT_DEFAULT
        if is_text is None or takes_text == is_text:
            names.setdefault(bare(key), []).append(key)
            names.setdefault(bare(key.rpartition(".")[2]), []).append(key)
    if not is_text:
        names |= {spelling: [key] for spelling, key in _SPELT.items()}
    likeness = LIKENESS if len(word) > 4 else 1.0
    matches = get_close_matches(word, names, n=1, cutoff=likeness)
    return list(dict.fromkeys(names[matches[0]])) if matches else []


def _second_amplitudes(keyed: Mapping[str, Column]) -> dict[str, Problem]:
    """A published table often gives σ8 beside the A_s from which it follows."""
    present = [keyed[key].title for key in dotted(OF_THE_AMPLITUDE) if key in keyed]
    words = "sets the amplitude, as {!r} does"
    return {t: Problem(words.format(present[-1]), ("--ignore", t)) for t in present[:-1]}


def _neutrino_mass(density: Any) -> Any:
    """The summed mass in eV, from Ω_ν·h², or from a list with that of each species."""
    species = density if isinstance(density, list) else [density]
    if all(type(value) in (int, float) for value in species):
        return NEUTRINO_EV * sum(species)
    return density


def _for_neutrinos(keyed: Mapping[str, Column], base: Config | None) -> list[tuple[str, str]]:
    """The option that a table with massive neutrinos needs, if the spectrum has none."""
    masses = keyed["cosmology.m_nu"].values if "cosmology.m_nu" in keyed else []
    has_mass = any(re.match(r"[^eE]*[1-9]", str(mass)) for mass in masses)
    is_fit = base and base.initial.spectrum == "eisenstein-hu" and "initial.spectrum" not in keyed
    return [("--set", "initial.spectrum=camb")] if has_mass and is_fit else []


def _refusal(name: str, problems: Mapping[str, Problem], more: list[tuple[str, str]]) -> str:
    """One message with all the causes, and the options that settle them."""
    by_words: dict[str, list[str]] = {}
    for title, problem in problems.items():
        by_words.setdefault(problem.words, []).append(repr(title[:60]))
    causes = [
        f"{'each of ' if len(titles) > 1 else ''}{', '.join(titles)} {words}."
        for words, titles in by_words.items()
    ]
    options = [problem.option for problem in problems.values() if problem.option]
    listed = " ".join(shlex.join(option) for option in options + more)
    message = (
        f"{name} has columns that cannot be taken as they are: {' '.join(causes)} "
        "--column TITLE=KEY says what a column is, and --ignore TITLE leaves it out."
    )
    if len(options) == len(problems):
        return f"{message} If that is what you mean, it runs with: {listed}"
    return message
