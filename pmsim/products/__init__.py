"""What a run writes into its directory. A new product is one new file, and a line here."""

from ..plan.plan import Plan
from .grid import GridFile
from .halos import HaloBias, HaloFile, HaloMultipoles, MassFunctionPlot, MassFunctionTable
from .lightcone import LightconeFile, LightconePlot, LightconeSpectra
from .lightcone_halos import LightconeHalos
from .pictures import PowerPlot, SlicePlot
from .power_tables import MultipoleTable, PowerTable
from .product import OutputTime, Product
from .snapshot import SnapshotFile, StartingParameters
from .trees import SubhaloFiles, TreeFile, TreePlot

__all__ = ["KINDS", "OutputTime", "Product", "every_product", "products_of"]

KINDS: tuple[type[Product], ...] = (
    PowerTable,
    HaloFile,  # this and those up to the multipoles share one correction of the velocities
    SubhaloFiles,
    MassFunctionTable,
    SnapshotFile,
    StartingParameters,
    GridFile,
    MultipoleTable,
    HaloMultipoles,
    HaloBias,
    LightconeFile,
    LightconeHalos,
    LightconeSpectra,
    TreeFile,
    PowerPlot,  # pictures come last, so that matplotlib's memory is not part of the peak
    SlicePlot,
    MassFunctionPlot,
    LightconePlot,
    TreePlot,
)


def every_product(plan: Plan) -> list[Product]:
    return [kind(plan) for kind in KINDS]


def products_of(plan: Plan) -> list[Product]:
    """The products that a plan asks for, in the order in which they are written."""
    return [product for product in every_product(plan) if product.is_wanted() and product.labels()]
