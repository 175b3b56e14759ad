"""The lightcone's maps, and the spectra and the picture that are made from their file."""

from functools import cached_property
from pathlib import Path

from ..analysis.plots import plot_sky
from ..backend import Array
from ..findings import Findings
from ..lightcone.cone import Cone
from ..lightcone.recorder import Recorder
from ..lightcone.sky import check_shells, kappa_image, write_maps
from ..lightcone.sources import all_sources
from ..lightcone.spectra import spectra_memory, spectra_table
from ..parallel.sizes import Memory, Sizes
from ..plan.plan import Plan
from ..stepping.schedule import Step
from .product import OutputTime, Product


class _OnTheSky(Product):
    """Written once, when the cone has closed on the observer."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        shells = "redshift_edges" if self.config.lightcone.redshift_edges else "shells"
        names = "z_max", "nside", "observer", "redshift_edges", shells, "sources"
        self.keys = tuple(f"lightcone.{name}" for name in names)

    def labels(self) -> dict[int, str]:
        return {len(self.plan.steps): ""}

    @cached_property
    def cone(self) -> Cone:
        return Cone(self.plan)


class LightconeFile(_OnTheSky):
    name = "lightcone.hdf5"
    switches = ("lightcone.z_max",)
    _before: Array = None  # Ψ at the start of a step that lies in the cone

    def check(self, findings: Findings) -> None:
        self.cone.check(findings)
        self._sources = all_sources(self.config.lightcone, findings)
        check_shells(self.cone, self._sources, findings)

    def memory(self, sizes: Sizes) -> Memory:
        return Memory((48 + 8 * len(self._sources)) * self.cone.pixels / sizes.ranks)

    def memory_in_steps(self, sizes: Sizes) -> Memory:
        return sizes.on_device(3 * sizes.field) + Recorder.memory(self.cone, sizes)

    def disk(self) -> int:
        """With the steps' own records."""
        shells, kappas = self.cone.shells, 1 + len(self._sources)
        return self.cone.pixels * (8 * (shells + kappas) + 2 * (shells + len(self.cone.spans)))

    def require_records(self, steps_done: int, directory: Path) -> None:
        Recorder(self.cone, self.records(directory)).records.require(self.cone.spans, steps_done)

    def before_step(self, step: Step, now: OutputTime) -> None:
        if step.number in self.cone.spans:
            self._before = now.state.psi.copy()

    def after_step(self, step: Step, now: OutputTime) -> None:
        if step.number in self.cone.spans:
            Recorder(self.cone, self.records(now.directory)).record(step, self._before, now.state)
            self._before = None

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        recorder = Recorder(self.cone, self.records(now.directory))
        write_maps(now.state.team.comm, recorder, self._sources, paths[0])


class LightconeSpectra(_OnTheSky):
    name = "lightcone_spectra.txt"
    switches = ("lightcone.z_max", "output.power")
    source = LightconeFile

    def memory(self, sizes: Sizes) -> Memory:
        return spectra_memory(self.cone.pixels, sizes)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        with now.state.team.timed("lightcone"):
            text = spectra_table(now.state.team, now.directory / LightconeFile.name)
        now.on_root(lambda: paths[0].write_text(text))


class LightconePlot(_OnTheSky):
    name = "lightcone.png"
    switches = ("lightcone.z_max", "output.plots")
    source = LightconeFile

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        now.on_root(lambda: plot_sky(paths[0], *kappa_image(now.directory / LightconeFile.name)))
