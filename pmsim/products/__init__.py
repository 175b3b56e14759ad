"""What a run writes at each output time. A new product is one new file, and a line here."""

from ..config.schema import Config
from .grid import GridFile
from .halos import HaloBias, HaloFile, HaloMultipoles, MassFunctionPlot, MassFunctionTable
from .pictures import PowerPlot, SlicePlot
from .product import Moment, Product
from .snapshot import SnapshotFile, StartingParameters
from .spectra import MultipoleTable, PowerTable

__all__ = ["Moment", "Product", "products_of"]

KINDS: tuple[type[Product], ...] = (
    SnapshotFile,
    StartingParameters,
    PowerTable,
    MultipoleTable,
    GridFile,
    HaloFile,
    MassFunctionTable,
    HaloMultipoles,
    HaloBias,
    PowerPlot,  # pictures come last, so that matplotlib's memory is not part of the peak
    SlicePlot,
    MassFunctionPlot,
)


def products_of(config: Config) -> list[Product]:
    """Those that a completed configuration asks for."""
    return [product for kind in KINDS if (product := kind(config)).is_wanted()]
