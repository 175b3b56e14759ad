"""The small runs with which `pmsim doctor` compares devices and libraries, and times a GPU."""

from collections import Counter
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

import pmsim

if TYPE_CHECKING:
    from ..config.schema import Config
    from ..particles.state import State
    from ..stepping.schedule import Step

TIMED_SECONDS = 0.5
MOST_TIMED = 10**7  # particles on each GPU: a larger box is not doubled
SIZE = 100.0  # of the test boxes, Mpc/h
NSIDE = 64


def _small_run(side: int, compute: dict[str, str], **late: Any) -> "Config":
    from ..config.schema import Config

    box = {"size": 8 * side, "particles": side}
    time = {"redshifts": [18, 3, 1]}
    return Config(preset="paper", box=box, time=time, compute=compute, force={"late": late})


def mesh_force(side: int, compute: dict[str, str], **late: Any) -> Any:
    return pmsim.Simulation(_small_run(side, compute, **late)).run().local_displacements()


def _preset(name: str, side: int, compute: dict[str, str]) -> Any:
    """Far enough that some particles take inner kicks, and not so far that rounding has grown."""
    box = {"size": 2 * side, "particles": side}
    config = pmsim.Config(preset=name, box=box, time={"z_end": 4}, compute=compute)
    return pmsim.Simulation(config).run().local_displacements()


def timing(name: str, side: int) -> str:
    """Time a preset's steps on the GPUs, in boxes that double until a run takes long enough."""
    while True:
        box = {"size": 2 * side, "particles": side}
        simulation = pmsim.Simulation(pmsim.Config(preset=name, box=box, compute={"device": "gpu"}))
        simulation.take_step()
        start = perf_counter()
        team = simulation.run().team
        seconds = float(team.comm.max(perf_counter() - start))
        if seconds > TIMED_SECONDS or side**3 >= MOST_TIMED * team.comm.size:
            break
        side *= 2
    each = 1e9 * seconds / (len(simulation.schedule) - 1) / side**3
    slowest = Counter(team.timed.seconds).most_common(4)
    shares = ", ".join(f"{section} {time:.2f} s" for section, time in slowest)
    return (
        f"{name}, {side}^3 particles: {seconds:.2f} s, {each:.3g} ns a particle and step ({shares})"
    )


def _statistics(side: int, compute: dict[str, str]) -> Any:
    """Weighted deposits, and sums over modes."""
    state = pmsim.Simulation(_small_run(side, compute)).run()
    return _joined(*pmsim.multipoles(state)[1:4], pmsim.grid(state, 8).velocity)


def _halos(side: int, compute: dict[str, str]) -> Any:
    """The same clumps on both devices, since a group can change with the last bit of a run."""
    import numpy as np

    random = np.random.default_rng(0)
    positions = random.uniform(0, SIZE, (side, 1, 3)) + random.normal(0, 0.5, (side, 100, 3))
    clumps = pmsim.Catalogue(positions.reshape(-1, 3), SIZE, cosmology={}, device=compute["device"])
    halos = pmsim.find_halos(clumps, overdensities=["200m"])
    names = "members", "position", "first_id", "r50", "axis_lengths", "m200m", "v_max"
    return _joined(*(getattr(halos, name) for name in names))


def _lightcone(side: int, compute: dict[str, str]) -> Any:
    """Sums over the crossings, which hardly change if rounding moves one to another pixel."""
    import numpy as np

    from ..initial.start import Arguments
    from ..lightcone.cone import Cone
    from ..lightcone.crossings import ConeListener, Crossings, crossings
    from ..simulation import MainLoop, plan_in_memory

    changes = {"time.redshifts": [18, 3, 0], "lightcone.z_max": 0.05}
    config = _small_run(side, compute).replace(changes)
    loop = MainLoop(*plan_in_memory(config, None, Arguments(), also_read=changes))
    cone = Cone(loop.plan)
    totals = np.zeros(4)

    def sums(found: Crossings) -> list[float]:
        pixels = loop.team.backend.sky_pixels(NSIDE, found.places)
        return [len(pixels), *(float(v.sum()) for v in (pixels, found.distances, found.lags))]

    def record(step: "Step", before: Any, state: "State") -> None:
        totals[:] += sum(map(np.array, crossings(cone, step, before, state, digest=sums)))

    loop.listeners.append(ConeListener(cone, record))
    loop.run()
    expected = cone.replicas * side**3
    return loop.team.comm.sum(totals) / expected / [1, 12 * NSIDE**2, cone.depth, 1]


def _unlisted_pairs(side: int, compute: dict[str, str]) -> Any:
    """A kick by close pairs whose list has no room, as in the densest halos."""
    import numpy as np

    from ..backend.operands import FULL, GROUP, SLOTS, Clusters, PairLaw
    from ..parallel.team import Team

    backend = Team.start(device=compute["device"]).backend
    places = np.random.default_rng(0).integers(1 << 28, size=(GROUP, 3, SLOTS))
    positions, velocities = (backend.borrow(places.shape, kind) for kind in ("u4", "f4"))
    positions[...] = backend.from_host(places, np.uint32)
    velocities.fill(0)
    clusters = Clusters(positions, velocities, backend.from_host([FULL] * GROUP, np.uint8), GROUP)
    law = PairLaw(cutoff=0.03, softening=0.2, long_range=(0.0, 0.0, 1.0))
    backend.close_pairs(clusters, law.cutoff, ahead=0.0, room=0).kick(clusters, law, factor=1.0)
    return backend.to_host(velocities)


def _joined(*parts: Any) -> Any:
    """One array, in which all parts have the same weight."""
    import numpy as np

    return np.concatenate([np.ravel(part) / np.linalg.norm(np.ravel(part)) for part in parts])


def _gradient(side: int, compute: dict[str, str]) -> Any:
    import numpy as np

    state, pullback = pmsim.vjp(_small_run(side, compute, assignment="pcs"))
    found = pullback(displacements=state.local_displacements())
    return np.append(found.local, found.cosmology["omega_m"] / side**3)


GPU_CHECKS: dict[str, Any] = {  # together they use every kernel
    "mesh force": mesh_force,
    "pair force": partial(mesh_force, method="p3m"),
    "nbody": partial(_preset, "nbody"),
    "pm": partial(_preset, "pm"),
    "unlisted pairs": _unlisted_pairs,
    "statistics": _statistics,
    "halos": _halos,
    "lightcone": _lightcone,
    "gradient": _gradient,
}
