"""The command line. Heavy modules are imported only by the command that needs them."""

from .main import main

__all__ = ["main"]
