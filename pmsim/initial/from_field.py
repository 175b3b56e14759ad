"""Starts from a linear density field: at the Big Bang, or later by perturbation theory."""

from copy import copy
from typing import Any, Self

import numpy as np

from ..arguments import instance
from ..backend import Array
from ..config.cosmology import Cosmology
from ..config.schema import Resolved
from ..cosmology.linear_power import Spectrum, primordial
from ..errors import InputError
from ..files.paths import expanded
from ..files.shared import require_same_files
from ..mesh.sizes import Memory, Sizes
from ..parallel.communicator import Communicator
from ..parallel.lattice import Lattice
from ..particles.state import State
from . import density_modes
from .fields import Field, split_path
from .lpt import lpt_terms
from .neutrino_force import add_filtered
from .ngenic import NGenIcNoise
from .noise import WhiteNoise
from .non_gaussian import LocalTerm
from .start import Arguments, Start

SAFE_RMS = 0.2  # below this rms, a Gaussian linear field has no peak that folds the sheet
SHAPING_NOISE = ("initial.cutoff", "initial.fixed", "initial.inverted", "cosmology.f_nl")


class BigBang(Start):
    """A start at a = 0, from a given `density`, or from the spectrum and white `noise`."""

    density: Field | None = None
    noise: Field | None = None

    def __init__(self, config: Resolved, comm: Communicator, arguments: Arguments) -> None:
        super().__init__(config, comm, arguments)
        initial = config.initial
        self.keys = {*self.linear.keys, *SHAPING_NOISE}
        if arguments.density is not None or (initial.density and arguments.noise is None):
            # Neutrinos are refused without a spectrum that has them.
            self.keys = {*self.linear.keys} if config.cosmology.m_nu else set()
            self.density, self.rms = self._read("density", arguments.density, comm)
            self.follows_spectrum = False
            if config.cosmology.f_nl:
                raise InputError(
                    "initial.density is used as it is. Remove cosmology.f_nl, or give noise."
                )
        elif arguments.noise is not None or initial.noise:
            self.noise, rms = self._read("noise", arguments.noise, comm)
            if not (arguments.is_trial or 0.8 < rms < 1.25):
                self.diagnostics.warnings.append(
                    f"initial.noise has an rms of {rms:.3g}, where unit white noise has 1"
                )
        else:
            self.keys |= {"initial.seed", "initial.generator"}
            self.unfolded_until = SAFE_RMS / self.rms

    def _read(self, kind: str, array: Any, comm: Communicator) -> tuple[Field, float]:
        initial = self.config.initial
        key = f"initial.{kind}"
        self.keys |= {key if array is None else kind, "initial.field_order"}
        if array is None:
            source = str(expanded(getattr(initial, kind), key))
            array = source
            require_same_files(comm, [comm.on_root(lambda: split_path(source)[0])])
        else:
            instance(
                kind, array, object if hasattr(array, "__array__") else list, "an (N, N, N) array"
            )
        field = Field(
            comm, key, source=array, side=self.config.box.particles, order=initial.field_order
        )
        self.diagnostics.digests[key] = field.digest
        self.diagnostics.notes.append(f"{key}: rms = {field.rms:.4g}")
        return field, field.rms

    def with_noise(self, noise: Any, comm: Communicator) -> Self:
        """A copy of this start with other noise, for a sampler."""
        other = copy(self)
        config = self.config
        other.noise = Field(
            comm,
            key="noise",
            source=noise,
            side=config.box.particles,
            order=config.initial.field_order,
        )
        return other

    @classmethod
    def memory(cls, config: Resolved, sizes: Sizes) -> Memory:
        squaring = 5 * sizes.field if config.cosmology.f_nl else 0
        return super().memory(config, sizes) + sizes.on_device(squaring)

    def state(self, lattice: Lattice, cosmology: Cosmology) -> State:
        delta = self.at_time(lattice, self.linear_density(lattice), 0.0)
        pi = density_modes.zeldovich(lattice, delta)
        return State(lattice, cosmology, 0.0, lattice.zeros(), pi)

    def at_time(self, lattice: Lattice, modes: Array, a: float) -> Array:
        """Weaken today's modes, in place, by what neutrinos add to their growth after `a`."""
        if not self.neutrinos:
            return modes
        table = self.neutrinos.table(self.neutrinos.neutrinos.growth, a)
        return density_modes.scale_radially(lattice, modes, table)

    def linear_density(self, lattice: Lattice) -> Array:
        """The spectrum of the linear density at z = 0."""
        if self.density:
            return density_modes.given_density(lattice, self.density)
        delta = self.gaussian_density(lattice)
        f_nl = self.config.cosmology.f_nl
        if f_nl:
            term = self.local_term(lattice)
            delta += term.of(term.potential(delta), f_nl)
        return delta

    def gaussian_density(self, lattice: Lattice) -> Array:
        white = self.white_modes(lattice)
        if self.config.initial.fixed:
            density_modes.fix_amplitudes(lattice, white)
        return density_modes.scale_radially(lattice, white, self.amplitudes(self.linear.spectrum))

    def local_term(self, lattice: Lattice) -> LocalTerm:
        cosmology = self.config.cosmology
        curvature = primordial(self.linear.A_s or 0, cosmology.n_s, cosmology.alpha_s, cosmology.h)
        return LocalTerm(lattice, *map(self.amplitudes, (self.linear.spectrum, curvature)))

    def white_modes(self, lattice: Lattice) -> Array:
        initial = self.config.initial
        backend = lattice.team.backend
        if self.noise:
            return density_modes.given_modes(lattice, self.noise)
        if initial.generator == "ngenic":
            return density_modes.drawn_modes(
                lattice, NGenIcNoise(lattice.team, initial.seed, lattice.side)
            )
        return density_modes.drawn_modes(lattice, WhiteNoise(backend, initial.seed))

    def amplitudes(self, spectrum: Spectrum) -> np.ndarray:
        """What multiplies the white noise, by |n|²."""
        box = self.config.box
        initial = self.config.initial
        table = density_modes.amplitudes(spectrum, box.particles, box.size, initial.cutoff)
        return -table if initial.inverted else table

    def lpt(self, lattice: Lattice, cosmology: Cosmology, order: int, a: float) -> State:
        """Ψ = Σ Dⁿψₙ and Π = dΨ/dD."""
        background = cosmology.background
        growth = background.growth(a).D
        psi = lattice.zeros()
        pi = lattice.zeros()
        delta = self.at_time(lattice, self.linear_density(lattice), a)
        terms = lpt_terms(lattice, delta, order, background.early_friction)
        del delta
        for n in range(1, order + 1):
            term = next(terms)
            term *= n * growth ** (n - 1)
            pi += term
            term *= growth / n
            psi += term
            del term  # before the next one takes its memory
        if self.neutrinos:
            faster = self.neutrinos.table(self.neutrinos.neutrinos.rate, a) - 1
            add_filtered(lattice, pi, faster, out=pi)
        return State(lattice, cosmology, a, psi, pi, linear_table=self.linear_table)


class FromLPT(BigBang):
    def __init__(self, config: Resolved, comm: Communicator, arguments: Arguments) -> None:
        super().__init__(config, comm, arguments)
        self.a = 1 / (1 + (config.initial.redshift or 0))
        self.keys |= {"initial.redshift", "initial.lpt_order"}

    @classmethod
    def memory(cls, config: Resolved, sizes: Sizes) -> Memory:
        order = config.initial.lpt_order  # half-way fields are 1.5 lattice fields each
        lower = 9 * (order - 1)
        sources = 6 if order > 2 else 1.5
        planes = (9 * order + 6) * 2.25 * sizes.side**2 * sizes.real
        return sizes.on_device(sizes.field * (1 + max(lower + sources, 9)) + planes)

    def state(self, lattice: Lattice, cosmology: Cosmology) -> State:
        return self.lpt(lattice, cosmology, self.config.initial.lpt_order, self.a)
