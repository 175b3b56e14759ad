"""What Gadget-4 and SWIFT expect of a snapshot, and the parameters that go with it."""

from .base import Format
from .gadget import Gadget
from .swift import Swift

__all__ = ["FORMATS", "Format", "Gadget", "Swift"]

FORMATS: dict[str, type[Format]] = {"gadget": Gadget, "swift": Swift}
