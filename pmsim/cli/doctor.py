"""`pmsim doctor`: what pmsim finds on this machine, and whether it computes correctly there."""

import platform
import socket
from collections import Counter
from collections.abc import Iterator
from functools import partial
from importlib import metadata
from importlib.util import find_spec
from time import perf_counter
from typing import TYPE_CHECKING, Any

import click

import pmsim

from ..errors import InputError, RunError
from ..version import __version__
from .console import say

if TYPE_CHECKING:
    from ..config.schema import Config
    from ..parallel.team import Team

TIMED_SECONDS = 1.0
MOST_TIMED = 4 * 10**6  # particles on each GPU: a larger box is not doubled
SIZE = 100.0  # of the test boxes, Mpc/h


@click.command()
def doctor() -> None:
    """Test this installation.

    This reports MPI, threads, FFT libraries and GPUs, and checks the physics across the ranks.
    """
    from ..parallel.team import Team

    team = Team.start()
    has_mpi, mpi = _mpi()
    has_fftw = has_mpi and find_spec("mpi4py_fft") is not None
    has_gpu, gpu = _gpus()
    hosts = Counter(team.comm.allgather(socket.gethostname()))
    fftw = f"mpi4py-fft {metadata.version('mpi4py-fft')}" if has_fftw else "no mpi4py-fft"
    say(f"pmsim {__version__} on Python {platform.python_version()}")
    say(f"MPI: {mpi}")
    say(f"ranks: {team.comm.size} on {len(hosts)} node(s), {_span(hosts.values())} per node")
    say(f"threads per rank: {_span(team.comm.allgather(team.backend.threads))}")
    say(f"FFT engines: native ({team.backend.fft_library}), {fftw}")
    say(f"GPUs: {gpu}")

    failed = False
    for name, error, limit in _self_tests(team, has_fftw, has_gpu):
        failed |= not error < limit
        say(f"{name}: error {error:.1e}, limit {limit:.0e}: {'ok' if error < limit else 'FAILED'}")
    if failed:
        raise RunError("the self-test failed. Do not trust results from this installation.")
    if has_gpu:
        say("Timings on the GPUs, which we would be glad to be sent with the lines above:")
        for preset in ("pm", "nbody"):
            say(_timing(preset, _least_side(team)))


def _least_side(team: "Team") -> int:
    return max(16, team.comm.size + team.comm.size % 2)


def _span(values: Any) -> str:
    low = min(values)
    high = max(values)
    return f"{low}" if low == high else f"{low} to {high}"


def _mpi() -> tuple[bool, str]:
    from ..parallel.launch import load_mpi

    try:
        name, version = load_mpi().get_vendor()
    except InputError:
        return False, "none found, so only one process can run"
    return True, f"{name} {'.'.join(map(str, version))}"


def _gpus() -> tuple[bool, str]:
    from ..parallel.team import Team

    try:
        team = Team.start(device="gpu")
    except InputError as error:
        return False, f"none ({error})"
    devices = Counter(team.comm.allgather(team.backend.description))
    return True, ", ".join(f"{ranks} rank(s) on {name}" for name, ranks in devices.items())


def _self_tests(team: "Team", fftw: bool, gpu: bool) -> Iterator[tuple[str, float, float]]:
    side = _least_side(team)
    yield "plane waves against Zel'dovich", _plane_wave_error(side), 1e-3
    others = {"mpi4py-fft against native": {"fft": "mpi4py-fft"}} if fftw else {}
    for name, compute in others.items():
        yield name, _difference(team, _mesh_force(side, compute), _mesh_force(side, {})), 1e-4
    yield "FFTs against NumPy's", _fft_error(team), 1e-5
    for name, result in GPU_CHECKS.items() if gpu else ():
        on_gpu, on_cpu = (result(side, {"device": device}) for device in ("gpu", "cpu"))
        yield f"{name}, GPU against CPU", _difference(team, on_gpu, on_cpu), 1e-4


def _fft_error(team: "Team") -> float:
    """Of a plane that is large enough for pmsim's own FFTs to take it."""
    import numpy as np

    plane = np.random.default_rng(0).standard_normal((1, 240, 240), np.float32)
    modes = np.empty((1, 240, 121), np.complex64)
    team.backend.to_modes(plane, modes, axes=(1, 2))
    return _difference(team, modes.view(np.float32), np.fft.rfft2(plane).view(np.float32))


def _difference(team: "Team", found: Any, expected: Any) -> float:
    squares = team.comm.sum([float(((found - expected) ** 2).sum()), float((expected**2).sum())])
    return float(squares[0] / squares[1]) ** 0.5


def _small_run(side: int, compute: dict[str, str], **late: Any) -> "Config":
    from ..config.schema import Config

    box = {"size": 8 * side, "particles": side}
    time = {"redshifts": [18, 3, 1]}
    return Config(preset="paper", box=box, time=time, compute=compute, force={"late": late})


def _mesh_force(side: int, compute: dict[str, str], **late: Any) -> Any:
    return pmsim.Simulation(_small_run(side, compute, **late)).run().local_displacements()


def _preset(name: str, side: int, compute: dict[str, str]) -> Any:
    """Far enough that some particles take inner kicks, and not so far that rounding has grown."""
    box = {"size": 2 * side, "particles": side}
    config = pmsim.Config(preset=name, box=box, time={"z_end": 4}, compute=compute)
    return pmsim.Simulation(config).run().local_displacements()


def _timing(name: str, side: int) -> str:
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
    """Weighted deposits, sums over modes, and fixed-point positions for halos."""
    import numpy as np

    state = pmsim.Simulation(_small_run(side, compute)).run()
    halos = pmsim.find_halos(state, linking_length=1e-3, min_members=1)
    parts: list[Any] = [
        *pmsim.multipoles(state)[1:4],
        pmsim.grid(state, 8).velocity,
        halos.position,
    ]
    return np.concatenate([np.ravel(part) / np.linalg.norm(np.ravel(part)) for part in parts])


def _gradient(side: int, compute: dict[str, str]) -> Any:
    import numpy as np

    state, pullback = pmsim.vjp(_small_run(side, compute, assignment="pcs"))
    found = pullback(displacements=state.local_displacements())
    return np.append(found.local, found.cosmology["omega_m"] / side**3)


GPU_CHECKS: dict[str, Any] = {  # together they use every kernel
    "mesh force": _mesh_force,
    "pair force": partial(_mesh_force, method="p3m"),
    "nbody": partial(_preset, "nbody"),
    "pm": partial(_preset, "pm"),
    "statistics": _statistics,
    "gradient": _gradient,
}


def _plane_wave_error(side: int) -> float:
    """The error of a run with a plane wave.

    Before shell crossing, Ψ = D·ψ₁ is exact for a wave along any one axis.
    """
    import numpy as np

    config = pmsim.Config(
        preset="paper",
        box={"size": SIZE, "particles": side},
        time={"steps": 2},
        force={"early": {"steps": 2}},
    )
    phase = 2 * np.pi * np.arange(side) / side
    amplitude = 0.3
    errors = []
    for axis in range(3):
        wave = np.broadcast_to(np.moveaxis(phase[:, None, None], 0, axis), (side,) * 3)
        line = np.moveaxis(amplitude * np.cos(phase)[:, None, None], 0, axis)
        state = pmsim.Simulation(config, density=np.broadcast_to(line, wave.shape)).run()
        error = state.local_displacements() / (amplitude * SIZE / (2 * np.pi))
        error[..., axis] += np.sin(wave[state.local_planes])
        errors.append(float(state.team.comm.max(abs(error).max())))
    return max(errors)
