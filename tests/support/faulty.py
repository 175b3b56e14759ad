"""`python -m tests.support.faulty ...` is `pmsim ...` with a fault on one rank.

FAULT is "action rank moment count". The action is a signal's name or "raise". It happens at
the count-th force ("step"), or file operation on a path that contains the moment.
"""

import os
import signal
from pathlib import Path

from pmsim.cli import main
from pmsim.force.particle_mesh import ParticleMesh
from pmsim.parallel.launch import launcher_rank

action, rank, moment, count = os.environ["FAULT"].split()
remaining = int(count)


def strike():
    global remaining
    remaining -= 1
    if remaining == 0 and action == "raise":
        raise ZeroDivisionError("injected")
    if remaining == 0:
        os.kill(os.getpid(), signal.Signals[action])


def watch(owner, name, is_moment):
    original = getattr(owner, name)

    def watched(*args, **kwargs):
        if is_moment(args[0]):
            strike()
        return original(*args, **kwargs)

    setattr(owner, name, watched)


def is_watched_file(file):
    return moment in str(Path(f"/proc/self/fd/{file}").resolve() if isinstance(file, int) else file)


if launcher_rank() == int(rank):
    watch(ParticleMesh, "kick", lambda _: moment == "step")
    for operation in ("pwrite", "fsync", "replace", "rename", "unlink") * (moment != "step"):
        watch(os, operation, is_watched_file)
main()
