"""pmsim's own FFTs, against NumPy's."""

import numpy as np
import pytest

import pmsim
from pmsim.backend.cpu import transforms
from pmsim.backend.cpu.transforms import Own

from ..support.helpers import config, displacements, error

PRECISIONS = [("f4", 3e-7), ("f8", 1e-15)]
LENGTHS = [128, 144, 160, 240, 256, 400, 1024, 112, 176]  # the library takes the last two


@pytest.mark.parametrize(("real", "limit"), PRECISIONS)
@pytest.mark.parametrize("axes", [(1, 2), (2,)])
def test_planes_go_to_their_modes_and_back_in_place(real, limit, axes):
    for length in LENGTHS:
        memory = np.full((2, length + 1, length + 6), np.nan, real)
        cells = memory[:, :length, 2:-4]
        modes = memory[:, :length, 2:-2].view(np.result_type(real, 1j))
        given = np.random.default_rng(length).normal(size=cells.shape).astype(real)
        cells[...] = given
        Own().to_modes(cells, modes, axes)
        assert error(modes, np.fft.rfftn(given.astype(float), axes=axes)) < limit
        Own().from_modes(modes, cells, axes)
        assert error(cells, given * length ** len(axes)) < 2 * limit
        assert np.isnan(memory[:, -1]).all() and np.isnan(memory[..., [0, 1, -2, -1]]).all()


def test_what_no_real_row_could_have_is_ignored():
    """The imaginary parts of the mean and of the Nyquist mode, which gradients can leave."""
    modes = np.random.default_rng(0).normal(size=(1, 8, 130)).view(complex)
    cells = np.empty((1, 8, 128))
    Own().from_modes(modes.copy(), cells, (2,))
    assert error(cells, np.fft.irfft(modes, norm="forward")) < 1e-15


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("lines", [1, 8, 21])
def test_lines_that_fill_no_whole_vector(axis, lines):
    given = np.random.default_rng(0).normal(size=(3, 240, 2 * lines)).view(complex)
    given = given.swapaxes(axis, 1).copy()
    modes = np.empty_like(given)
    Own().along(given, modes, axis, inverse=False)
    assert error(modes, np.fft.fft(given, axis=axis)) < 1e-15
    Own().along(modes, modes, axis, inverse=True)
    assert error(modes, 240 * given) < 1e-15


@pytest.mark.any_ranks
@pytest.mark.parametrize("preset", ["pm", "paper"])
def test_a_run_is_that_of_a_library_on_any_threads(preset, monkeypatch):
    def run(library, threads):
        compute = {"fft_library": library, "threads": threads, "precision": "double"}
        settings = config(64, 256, preset=preset, time__z_end=9, compute=compute)
        return displacements(pmsim.Simulation(settings).run())

    expected = run("ducc0", 1)
    monkeypatch.setattr(transforms, "SHORTEST_OWN", 64)
    monkeypatch.setattr(transforms.Ducc, "to_modes", None)  # so that it cannot stand in
    found = run("pmsim", 1)
    assert error(found, expected) < 1e-12 and np.array_equal(found, run("pmsim", 3))
