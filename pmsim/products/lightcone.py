"""The lightcone's maps, and the spectra and the picture that are made from their file."""

from functools import cached_property
from pathlib import Path

from ..analysis.plots import plot_sky
from ..diagnostics import Diagnostics
from ..files.results import matter_notes
from ..lightcone.angular_power import spectra_memory, spectra_table
from ..lightcone.cone import Cone
from ..lightcone.crossings import ConeListener
from ..lightcone.recorder import Recorder
from ..lightcone.sky import check_shells, sky_image, write_maps
from ..lightcone.sources import all_sources
from ..mesh.sizes import Memory, Sizes
from ..plan.plan import Plan
from ..stepping.schedule import Step
from .product import OutputTime, Product

PART = ("z_min", "ra", "dec", "footprint", "footprint_order")  # the keys that cut the cone


class OnTheCone(Product):
    """A product that is written once, at the end of the run."""

    def labels(self) -> dict[int, str]:
        return {len(self.plan.steps): ""}

    @cached_property
    def cone(self) -> Cone:
        return Cone(self.plan)


class _OfTheMaps(OnTheCone):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        shells = "redshift_edges" if self.config.lightcone.redshift_edges else "shells"
        names = ("z_max", "nside", "observer", "redshift_edges", shells, "sources", *PART)
        self.keys = tuple(f"lightcone.{name}" for name in names)


class LightconeFile(_OfTheMaps):
    name = "lightcone.hdf5"
    switches = ("lightcone.z_max", "lightcone.maps")
    _listener: ConeListener

    def check(self, diagnostics: Diagnostics) -> None:
        self.cone.check(diagnostics)
        self.cone.check_maps(diagnostics)
        self._sources = all_sources(self.config.lightcone, self.cone.background, diagnostics)
        check_shells(self.cone, self._sources, diagnostics)
        if self.cone.footprint and self.config.output.power:
            diagnostics.notes.append("lightcone: no angular spectra, as they need the whole sky")

    def memory(self, sizes: Sizes) -> Memory:
        return Memory((48 + 8 * len(self._sources)) * self.cone.pixels / sizes.ranks)

    def memory_in_steps(self, sizes: Sizes) -> Memory:
        return sizes.on_device(3 * sizes.field) + Recorder.memory(self.cone, sizes)

    def disk(self) -> int:
        """The file's bytes, with the steps' own records."""
        shells = self.cone.shells
        kappas = 1 + len(self._sources)
        return self.cone.pixels * (8 * (shells + kappas) + 2 * (shells + len(self.cone.spans)))

    def require_records(self, steps_done: int, directory: Path, begun_at: int) -> None:
        Recorder(self.cone, self.records(directory)).records.require(self.cone.spans, steps_done)

    def before_step(self, step: Step, now: OutputTime) -> None:
        recorder = Recorder(self.cone, self.records(now.directory))
        self._listener = ConeListener(self.cone, recorder.record)
        self._listener.before_step(step, now.state)

    def after_step(self, step: Step, now: OutputTime) -> None:
        self._listener.after_step(step, now.state)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        recorder = Recorder(self.cone, self.records(now.directory))
        write_maps(now.state.team.comm, recorder, self._sources, paths[0])


class LightconeSpectra(_OfTheMaps):
    name = "lightcone_spectra.txt"
    switches = (*LightconeFile.switches, "output.power")
    source = LightconeFile

    def is_wanted(self) -> bool:
        return super().is_wanted() and self.config.lightcone.cuts.keys() <= {"z_min"}

    def memory(self, sizes: Sizes) -> Memory:
        return spectra_memory(self.cone.pixels, sizes)

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        source = now.directory / LightconeFile.name
        with now.state.team.timed("lightcone"):
            text = spectra_table(
                now.state.team, source, matter_notes(self.config.cosmology.m_nu) + now.notes
            )
        now.on_root(lambda: paths[0].write_text(text))


class LightconePlot(_OfTheMaps):
    name = "lightcone.png"
    switches = (*LightconeFile.switches, "output.plots")
    source = LightconeFile

    def write(self, now: OutputTime, paths: list[Path]) -> None:
        source = now.directory / LightconeFile.name
        now.on_root(lambda: plot_sky(paths[0], *sky_image(self.cone, source)))
