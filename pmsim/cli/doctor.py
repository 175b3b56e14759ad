"""`pmsim doctor`: what pmsim finds on this machine, and whether it computes correctly there."""

import platform
import socket
from collections import Counter
from collections.abc import Iterator
from importlib import metadata
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import click

import pmsim

from ..errors import InputError, RunError
from ..version import __version__
from .console import say
from .small_runs import GPU_CHECKS, SIZE, mesh_force, timing

if TYPE_CHECKING:
    from ..parallel.team import Team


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
            say(timing(preset, _least_side(team)))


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
        yield name, _difference(team, mesh_force(side, compute), mesh_force(side, {})), 1e-4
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
