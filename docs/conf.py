"""Sphinx's settings, for `make docs`."""

import re

project = "pmsim"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
add_module_names = False  # the modules below `pmsim` are not public
autodoc_mock_imports = ["jax"]
autodoc_typehints = "none"
napoleon_use_ivar = True


def escape_bars(app, kind, name, item, options, lines):
    """In a docstring, |k| is an absolute value."""
    lines[:] = [re.sub(r"\|(\w+)\|", r"\\|\1\\|", line) for line in lines]


def hide_constructor(app, kind, name, item, options, signature, returns):
    """Users make only the classes that document their parameters."""
    is_result = kind == "class" and signature and "Parameters" not in item.__doc__
    return ("", None) if is_result else None


def setup(app):
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-process-signature", hide_constructor)
