"""What every table offers, whatever its format: named columns that can be read as numbers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parcpm._errors import InputError
from parcpm._readers.messages import listed, shown, suggestion
from parcpm._readers.tables.headings import Headings
from parcpm._readers.values.cells import is_value, kind_of, unit_in
from parcpm._types import Array

FIRST_ROWS = 50


@dataclass(frozen=True)
class Columns:
    numbers: Array
    """The numeric columns as [row, column], with NaN in the gaps."""
    texts: list[list[str]]
    """The cells of the text columns, as one list for each column."""
    lines: Array


class Table(ABC):
    headings: Headings | None = None
    width: int
    first_rows: list[list[str]]
    """Some rows as text, by which to tell what the columns hold."""
    heading_place: str
    advice = ""
    """Advice appended to the message when a column's name is not found."""
    other_remedy = ""
    """A further way to say which column is meant, appended to the remedy in `find`."""
    guessed_encoding: str | None = None
    has_own_order = False
    """Whether the columns may be taken as the time and then the sensors, though they have names."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self.description = ""

    @abstractmethod
    def read(self, numeric: Sequence[int], text: Sequence[int] = (), log: bool = False) -> Columns:
        """Read some columns in one pass. A `log` may hold remarks, and end in statistics."""

    @abstractmethod
    def place(self, line: int) -> str: ...

    def channel_times(self, columns: Sequence[int]) -> list[int] | None:
        """The time columns that the format assigns to `columns`, or None if it assigns none. An
        empty list means that the times come from `spacing`."""
        return None

    def spacing(self, columns: Sequence[int]) -> tuple[float, float] | None:
        """The first time and the step that the file states for these columns."""
        return None

    def may_be_one_column(self) -> bool:
        """Whether every row is like 20,5, so that its comma may be a decimal mark."""
        return False

    def title(self, column: int) -> str:
        name = self.headings.names[column] if self.headings else ""
        return f"column {column + 1}" + (f" ({name[:40]})" if name else "")

    def first_values(self, column: int) -> list[str]:
        """The numbers and clock times among the first rows of a column."""
        return list(filter(is_value, self._first_cells(column)))

    def first_value(self, column: int) -> str:
        return next(filter(is_value, self._first_cells(column)), "")

    def _first_cells(self, column: int) -> Iterator[str]:
        return (row[column].strip() for row in self.first_rows if column < len(row))

    def unit(self, column: int) -> str:
        """The unit that stands after a column's numbers, or else in its heading."""
        return self.unit_in_cells(column) or (self.headings.units[column] if self.headings else "")

    def unit_in_cells(self, column: int) -> str:
        """The first unit after a number in a column's top rows; a fault's code may lack it."""
        cells = (row[column] for row in self.first_rows[:10] if column < len(row))
        return next((unit_in(cell) for cell in cells if kind_of(cell) == "quantity"), "")

    def find(
        self,
        wanted: Any,
        label: str,
        remedy: str = "give its number",
        fits: Callable[[str], object] = bool,
    ) -> int:
        """A column's index, from its name or its number counted from 1. See `Headings.matches`."""
        if isinstance(wanted, int) and not isinstance(wanted, bool):
            if 1 <= wanted <= self.width:
                return wanted - 1
            raise InputError(f"{label}: {self.path} has columns 1 to {self.width}, not {wanted}")
        if not isinstance(wanted, str):
            raise InputError(f"{label}: a column is a name or a number, not {shown(wanted)}")
        remedy += self.other_remedy
        if not self.headings:
            raise InputError(
                f"{label}: {self.path} has no row of column names; {remedy}{self.advice}"
            )
        matches = self.headings.matches(wanted, fits)
        if not matches and len(matches := self.headings.mentions(wanted)) == 1:
            self.notes.append(f"{self.path}: {wanted!r} is read from {self.title(matches[0])}")
        if len(matches) == 1:
            return matches[0]
        if matches:
            titles = listed(map(self.title, matches))
            raise InputError(
                f"{self.heading_place}: {wanted!r} could be any of {titles}; rename one or {remedy}"
            )
        raise InputError(
            f"{self.heading_place}: no column is named {shown(wanted)} "
            f"({suggestion(wanted, filter(None, self.headings.names))}); "
            f"correct the name or {remedy}{self.advice}"
        )
