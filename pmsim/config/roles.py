"""Label each parameter with what it affects, so that lists of such parameters need no upkeep."""

from dataclasses import dataclass
from enum import Enum


class Role(Enum):
    BACKGROUND = "describes the universe in which the particles move"
    GROWTH = "shapes the growth of structure, beside omega_m"
    TRANSFER = "shapes the transfer function"
    FIELD = "only describes the linear field"
    TILT = "shapes the primordial spectrum"
    DIFFERENCED = "has a gradient that comes from central differences"
    OPTIONAL_GRADIENT = "is among a run's gradients only if the user has given it"
    EXACT_GRADIENT = "has a gradient that comes straight from the adjoint pass"
    LINKING = "decides which particles form a halo"
    MEASURING = "adds columns to the halos"
    COUNTING = "decides the mass by which halos are counted"
    SAMPLING = "chooses the halos whose clustering is measured"
    LISTING = "adds lists of particles to a halo file"


@dataclass(frozen=True)
class Sets:
    """Marks rival keys, which set one quantity in different ways. The `usual` one is always known.

    A run reads the usual key. If a rival is given, the usual key's value is worked out from it.
    """

    quantity: str
    usual: str | None = None  # the key whose value follows from this one


@dataclass(frozen=True)
class Spelt:
    """The titles that tables give this quantity, as `spellings.bare` leaves them, with spaces."""

    titles: str


@dataclass(frozen=True)
class Help:
    """The explanation of the key's option on the command line."""

    text: str
