"""The record of the files that a case names."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path

from parcpm._case.setup import Log
from parcpm._readers import limits
from parcpm._readers.files import existing, locate
from parcpm._readers.messages import shown


@dataclass
class Ledger:
    """What was read for one case, and what the user should hear of it."""

    folder: Path
    checksums: dict[str, str] = field(default_factory=dict)
    inputs: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    descriptions: list[str] = field(default_factory=list)
    logs: dict[str, Log] = field(default_factory=dict)
    lacks_readings: bool = False

    def locate(self, written: str) -> Path:
        return locate(self.folder, written)

    def find(self, written: str, label: str) -> Path:
        return existing(self.locate(written), label)

    def note_absent(self, written: str, label: str) -> None:
        """Enter readings that the case names, but that are not there yet."""
        self.lacks_readings = True
        self.notes.append(f"{label}: {shown(written, 200)} does not exist; only invert needs it")

    def protect(self, *paths: Path) -> None:
        """Enter files that the case names, read or not, so that no output replaces them."""
        self.inputs.extend(path.resolve() for path in paths if os.path.isfile(path))

    def record(self, written: str, *paths: Path) -> None:
        """Enter files after they were read, so that one past a limit is never summed."""
        digest = hashlib.sha256()
        self.protect(*paths)
        for path in paths:
            with path.open("rb") as stream:
                while block := stream.read(limits.MIB):
                    digest.update(block)
        self.checksums[written] = digest.hexdigest()

    def describe(self, description: str, notes: list[str]) -> None:
        """Enter how a file was read, and what its reader left out or assumed."""
        self.descriptions.append(description)
        self.notes.extend(notes)
