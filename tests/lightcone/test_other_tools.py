"""The lightcone's maps in GLASS, and their lensing weights against pyccl."""

from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

import pmsim

from ..support.helpers import config

pytestmark = pytest.mark.system
Z = np.linspace(0, 0.5, 101)
N = np.exp(-(((Z - 0.35) / 0.05) ** 2))


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cone")
    np.savetxt(folder / "nz.txt", np.c_[Z, N])
    edges, sources = 0.5 * np.linspace(0, 1, 26) ** 1.2, [0.3, folder / "nz.txt"]
    cone = {"z_max": 0.5, "nside": 8, "redshift_edges": edges, "sources": sources}
    pmsim.run(config(32, 1400, preset="pm", lightcone=cone, output__directory=folder))
    with h5py.File(folder / "lightcone.hdf5") as file:
        found = {name: dataset[...] for name, dataset in file.items()}
    return SimpleNamespace(**found, delta=found["counts"] / found["mean_counts"][:, None] - 1)


def test_glass_gives_the_same_convergence_from_our_shells(maps):
    import glass

    universe = FlatLambdaCDM(100, 0.3)

    def between(first, second=None):
        distances = [universe.comoving_distance(z).value for z in (first, second or 0)]
        return abs(distances[0] - distances[1])

    cosmology = SimpleNamespace(
        Omega_m0=0.3,
        hubble_distance=2997.92458,
        H_over_H0=universe.efunc,
        transverse_comoving_distance=between,
    )
    windows, kappas = glass.tophat_windows(maps.redshift_edges, dz=1e-5), []
    convergence = glass.MultiPlaneConvergence(cosmology)
    for delta, window in zip(maps.delta, windows, strict=True):
        convergence.add_window(delta, window)
        kappas.append(convergence.kappa.copy())
    shares = np.interp([window.zeff for window in windows], Z, N) * np.diff(maps.redshift_edges)
    expected = shares @ kappas / shares.sum()
    assert np.std(maps.kappa_sources[1] - expected) < 0.01 * expected.std()


def test_the_weights_of_the_shells_are_the_kernels_of_pyccl(maps):
    import pyccl

    theory = pyccl.Cosmology(
        Omega_c=0.251, Omega_b=0.049, h=0.6711, n_s=0.96, sigma8=0.8, transfer_function="bbks"
    )
    edges = maps.distance_edges / 0.6711
    tracers = (
        pyccl.CMBLensingTracer(theory, z_source=0.3, n_samples=2000),
        pyccl.WeakLensingTracer(theory, dndz=(Z, N)),
    )
    for kappa, tracer in zip(maps.kappa_sources, tracers, strict=True):
        weights = np.linalg.lstsq(maps.delta.T, kappa)[0]
        expected = tracer.get_kernel((edges[1:] + edges[:-1]) / 2)[0] * np.diff(edges)
        assert weights == pytest.approx(expected, abs=0.002 * expected.max())
