"""Rows of cells, which is what a text file and a sheet have in common."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from parcpm._errors import InputError
from parcpm._readers import limits

Row = tuple[int, list[str], bool]
"""The line's number, its cells, and whether it is marked as a comment."""

_SAMPLE_CELLS = 30_000


@dataclass(frozen=True)
class EvenLines:
    """Consecutive lines that start like numbers and are alike in width, not yet split."""

    first: int
    lines: list[str]
    separator: str | None
    """The separator of the cells; None stands for any white space."""

    @property
    def width(self) -> int:
        return len(self.lines[0].split(self.separator))

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[Row]:
        for number, line in enumerate(self.lines, self.first):
            yield number, line.split(self.separator), False

    def last(self, count: int) -> "EvenLines":
        skipped = max(len(self) - count, 0)
        return EvenLines(self.first + skipped, self.lines[skipped:], self.separator)

    def column(self, index: int) -> list[str]:
        split = (line.split(self.separator, index + 1) for line in self.lines)
        return [cells[index].strip() if index < len(cells) else "" for cells in split]


Batch = list[Row] | EvenLines


class Rows(ABC):
    unit = "line"
    pads_rows = False
    """Whether a row may leave out the empty cells at its end."""
    separator: str | None = None
    guessed_encoding: str | None = None
    form: str

    def __init__(self, path: Path, skip: int | None) -> None:
        self.path, self.skip = path, skip or 0

    @abstractmethod
    def _batches(self, start: int) -> Iterator[Batch]: ...

    def batches(self, start: int) -> Iterator[Batch]:
        """The rows from line `start` on, some at a time."""
        cells = 0
        for batch in self._batches(start):
            if isinstance(batch, EvenLines):
                cells += len(batch) * batch.width
            else:
                cells += sum(len(row[1]) for row in batch)
            if cells > limits.TABLE_CELLS:
                raise InputError(
                    f"{self.path}: past the limit of {limits.TABLE_CELLS:,} cells; shorten it"
                )
            yield batch

    def filled(self, start: int) -> Iterator[Row]:
        rows = itertools.chain.from_iterable(self.batches(start))
        return (row for row in rows if any(map(str.strip, row[1])))

    def sample(self, most_cells: int = _SAMPLE_CELLS) -> list[Row]:
        """The first rows that hold something: enough for a header and some data."""
        head, cells = [], 0
        for row in itertools.islice(self.filled(self.skip + 1), limits.HEADER_LINES + 20):
            head.append(row)
            if (cells := cells + len(row[1])) > most_cells and len(head) >= 8:
                break
        if not head and self.skip:
            raise InputError(f"{self.path}: the file is empty below skip = {self.skip}; lower it")
        if not head:
            raise InputError(f"{self.path}: the file is empty; export the data again")
        return head

    def place(self, line: int) -> str:
        return f"{self.path}: {self.unit} {line}"

    def header_advice(self, head: list[Row]) -> str:
        """Advice to append to a message if the sampled rows may all be header; else empty."""
        if len(head) <= limits.HEADER_LINES:
            return ""
        return f"; if more than {limits.HEADER_LINES:,} {self.unit}s stand above the data, set skip"
