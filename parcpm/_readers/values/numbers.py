"""Converting many cells to numbers at once, with one decimal mark for all."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.messages import shown
from parcpm._readers.values.cells import (
    GAPS,
    GROUPED,
    PLAIN,
    as_float,
    gap_words,
    is_marked,
    kind_of,
    marker_values,
    trimmed,
)
from parcpm._readers.values.faults import CODES, OVERLOAD
from parcpm._types import Array

_SURE_MARK = re.compile(r"(?m)^(?! *[-+]?[1-9]\d{0,2}[.,]\d{3} *$)[^.,\n]*[.,]")
"""A point or comma that cannot be separating thousands."""
_NAMES = {".": "point", ",": "comma"}


class Numbers:
    """Converts one table's cells, and sees to it that they agree on the decimal mark."""

    def __init__(self, decimal: str | None, missing: Sequence[str], separator: str | None) -> None:
        self.mark = decimal
        self._declared = decimal is not None
        self._sure = self._declared
        self._has_looked = False
        self._separator = separator
        self._gaps = GAPS | gap_words(missing)
        self._markers = marker_values(missing)

    def load(self, lines: list[str], columns: Sequence[int]) -> Array | None:
        """Parse some columns of unquoted lines with NumPy; None if they need `convert`."""
        separator = None if self._separator == " " else self._separator
        ends = [line.split(separator) for line in (lines[0], lines[-1])]
        width = len(ends[0])
        if len(ends[1]) != width:
            return None
        if not self._sure:
            with suppress(InputError):
                self.convert([cells[column] for cells in ends for column in columns], str)
        used: Any = None if list(columns) == list(range(width)) else columns
        if used and not separator and any(len(line.split()) != width for line in lines):
            return None
        if self.mark != ".":
            text = "\n".join(lines).replace(".", "!")
            lines = (text.replace(",", ".") if self.mark and separator != "," else text).split("\n")
        for attempt in range(2 if separator else 1):
            if attempt and not (lines := _with_gaps_filled(lines, str(separator))):
                break
            with suppress(ValueError):
                values = np.loadtxt(
                    lines, delimiter=separator, usecols=used, comments=None, ndmin=2
                )
                if not (self._sure or self._has_looked) and _is_small_fraction(values).any():
                    self._has_looked = True  # `check_marks` may need what all these cells show
                    return None
                return self._with_gaps(values)
        return None

    def convert(self, cells: list[str], place: Callable[[int], str]) -> Array:
        """The cells as numbers, with NaN for gaps. `place` names a cell for a message."""
        text = "\n".join(cells)
        values = self._convert_plain(text, cells)
        if values is None:
            values = np.empty(len(cells))
            for index, cell in enumerate(cells):
                try:
                    values[index] = self._convert_one(cell)
                except ValueError as error:
                    raise InputError(f"{place(index)}: {shown(cell.strip())} {error}") from None
        if not self._sure and self.mark:
            self._sure = self._is_usual() or _SURE_MARK.search(text) is not None
        return self._with_gaps(values)

    def _with_gaps(self, values: Array) -> Array:
        values[np.isinf(values) | is_marked(values, self._markers)] = np.nan
        return values

    def _is_usual(self) -> bool:
        return self.mark == "." and self._separator != ";"

    def _is_gap(self, cell: str) -> bool:
        return cell.strip().casefold() in self._gaps or kind_of(cell) == "gap"

    def _convert_plain(self, text: str, cells: list[str]) -> Array | None:
        marks = {mark for mark in ".," if mark in text} | ({self.mark} if self.mark else set())
        if len(marks) > 1 or "_" in text or text.count("\n") != len(cells) - 1:
            return None
        plain = cells
        if "," in marks or "+ " in text or "- " in text:
            plain = text.replace(",", ".").replace("+ ", "+").replace("- ", "-").split("\n")
        values: list[float] = []
        rest = iter(plain)
        while True:
            try:
                values.extend(map(float, rest))
                break
            except ValueError:  # `values` keeps what came before the cell
                if not self._is_gap(cells[len(values)]):
                    return None
                values.append(math.nan)
        self.mark = marks.pop() if marks else None
        return np.array(values, float)

    def _convert_one(self, cell: str) -> float:
        cell = trimmed(cell)
        if self._is_gap(cell):
            return math.nan
        grouped, plain = GROUPED.fullmatch(cell), PLAIN.fullmatch(cell)
        if grouped and grouped[1] not in (grouped[2], self.mark) and (self._declared or not plain):
            cell = cell.replace(grouped[1], "")
        elif not plain:
            raise ValueError(
                "is not a number; correct it, name it under missing if it marks a gap, "
                "or set skip if the line is part of a heading"
            )
        if mark := next((mark for mark in ".," if mark in cell), None):
            if self.mark not in (None, mark):
                raise ValueError(
                    f"has a {_NAMES[mark]} where the table has a decimal {_NAMES[self.mark]}; "
                    "use one mark throughout, or set decimal if the other separates thousands"
                )
            self.mark = mark
        return as_float(cell)

    def check_marks(self, values: Array, label: str) -> None:
        """Refuse a table like 998; 1,002 in which every mark could be separating thousands."""
        if self._sure or not self.mark:
            return
        size = np.abs(values)
        is_large = (size >= 100) & (size < OVERLOAD) & (size == size.round())
        jumps = _is_small_fraction(values).any(axis=0)
        jumps[jumps] = (is_large[:, jumps] & ~is_marked(values[:, jumps], CODES)).any(axis=0)
        if self._separator == "," or jumps.any():
            other = "." if self.mark == "," else ","
            raise InputError(
                f"{label}: in numbers like 1{self.mark}234 the {_NAMES[self.mark]} could be a "
                f'decimal mark or separate thousands; set decimal = "{self.mark}" for the first '
                f'or decimal = "{other}" for the second'
            )

    @property
    def mark_in_words(self) -> str:
        return f"decimal {_NAMES[self.mark or '.']}"


def _is_small_fraction(values: Array) -> Array:
    return (np.abs(values) < 10) & (values != values.round())


def _with_gaps_filled(lines: list[str], separator: str) -> list[str]:
    """The lines with `nan` in their empty cells; an empty list if no cell is empty."""
    text = "\n" + "\n".join(lines) + "\n"
    size = len(text)
    for before, after in [(separator, separator)] * 2 + [(separator, "\n"), ("\n", separator)]:
        text = text.replace(before + after, f"{before}nan{after}")
    return text[1:-1].split("\n") if len(text) > size else []
