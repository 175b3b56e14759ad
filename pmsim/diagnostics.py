"""The notes, warnings and faults that the checks before a run collect for the user."""

from dataclasses import dataclass, field


@dataclass
class Diagnostics:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # wrong results, for which a run is refused
    digests: dict[str, str] = field(default_factory=dict)  # of each input file, by its key

    def add(self, other: "Diagnostics") -> None:
        """Take over other diagnostics. Nothing is said twice."""
        self.notes += [note for note in other.notes if note not in self.notes]
        self.warnings += [text for text in other.warnings if text not in self.warnings]
        self.faults += [text for text in other.faults if text not in self.faults]
        self.digests |= other.digests
