"""Sphinx's settings, for `make docs`."""

import re

project = "pmsim"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
autodoc_mock_imports = ["jax"]
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_default_options = {"exclude-members": "model_config"}


def as_plain_text(app, kind, name, item, options, lines):
    """In a docstring, |k| is an absolute value and * is a conjugate."""
    lines[:] = [re.sub(r"([|*])", r"\\\1", line) for line in lines]


def is_internal(app, kind, name, item, skip, options):
    return skip or "(internal)" in (getattr(item, "__doc__", None) or "")


def setup(app):
    app.connect("autodoc-process-docstring", as_plain_text)
    app.connect("autodoc-skip-member", is_internal)
