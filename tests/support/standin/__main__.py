"""`python -m tests.support.standin ...` is `pmsim ...` with the stand-in for CuPy."""

import sys

from pmsim.cli import main

from . import modules

sys.modules.update(modules())
main()
