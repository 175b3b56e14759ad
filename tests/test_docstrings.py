"""Everything in the API reference documents its arguments, and has an example that works."""

import doctest
import inspect
import re
from pkgutil import resolve_name

import numpy as np
import pytest

import pmsim
import pmsim.jax

from .support.helpers import ROOT

PAGE = (ROOT / "docs" / "api.md").read_text()
ENTRIES = dict(re.findall(r"\.\. auto\w+:: ([\w.]+).*(?:\n +:members: (.*))?", PAGE))
METHODS = [f"{name}.{each}" for name in ENTRIES for each in re.findall(r"\w+", ENTRIES[name])]
MADE_BY_USERS = ("pmsim.Simulation", "pmsim.Catalogue")


def names_under(heading, item):
    """The names that one section of a docstring describes, in their order."""
    section = re.search(rf"(?ms)^{heading}\n-+\n(.*?)(?=\n\n|\Z)", inspect.getdoc(item))
    lines = re.findall(r"(?m)^(\w.*?)(?: : |$)", section[1]) if section else []
    return [name for line in lines for name in line.split(", ")]


def test_the_reference_has_every_public_name():
    public = {f"pmsim.{name}" for name in pmsim.__all__ if name != "__version__"}
    public |= {f"pmsim.jax.{name}" for name in pmsim.jax.__all__}
    assert public <= set(ENTRIES)


@pytest.mark.parametrize("name", [*ENTRIES, *METHODS])
def test_arguments_and_results_are_described(name):
    item = resolve_name(name)
    if inspect.isfunction(item) or name in MADE_BY_USERS:
        signature = inspect.signature(item)
        assert names_under("Parameters", item) == [p for p in signature.parameters if p != "self"]
        has_result = signature.return_annotation not in (None, "None")
        assert bool(names_under("Returns", item)) == has_result
    elif not issubclass(item, Exception | pmsim.Config):
        assert names_under("Attributes", item)


@pytest.mark.parametrize("name", ENTRIES)
def test_the_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(resolve_name(name))
    example = doctest.DocTestParser().get_doctest(text, {"np": np, "pmsim": pmsim}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted and not outcome.failed
