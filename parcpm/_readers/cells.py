"""What a cell of a table holds, and how many cells become numbers at once."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from parcpm._errors import InputError
from parcpm._readers.clock import is_stamp
from parcpm._readers.messages import shown
from parcpm._types import Array

Kind = Literal["number", "stamp", "gap", "text"]

_GAPS = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", "nan", "-nan", "na", "n/a", "null", "none"}
    | {"inf", "+inf", "-inf", "infinity", "-infinity"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
_PLAIN = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'\u2019\u00a0\u202f])\d{3}(?:\1\d{3})*(?:([.,])\d*)?")
_SURE_MARK = re.compile(r"(?m)^(?! *[-+]?[1-9]\d{0,2}[.,]\d{3} *$)[^.,\n]*[.,]")
"""A point or comma that cannot be separating thousands."""
_TO_PYTHON = str.maketrans("\u2212,dD", "-.ee")
_NAMES = {".": "point", ",": "comma"}


def _trimmed(cell: str) -> str:
    return cell.strip().replace("\u2212", "-")


def kind_of(cell: str) -> Kind:
    cell = _trimmed(cell)
    if _PLAIN.fullmatch(cell):
        return "number"
    if cell.casefold() in _GAPS:
        return "gap"
    return "number" if _GROUPED.fullmatch(cell) else "stamp" if is_stamp(cell) else "text"


def is_value(cell: str) -> bool:
    return kind_of(cell) in ("number", "stamp")


def marker_values(missing: Sequence[str], stored_as: DTypeLike = float) -> list[float]:
    """The numbers among the marks of a gap, rounded as a file of that type holds them."""
    numbers = [float(word.translate(_TO_PYTHON)) for word in missing if _PLAIN.fullmatch(word)]
    if np.dtype(stored_as).kind != "f":
        return numbers
    with np.errstate(over="ignore"):
        return np.array(numbers).astype(stored_as).tolist()


def is_marked(values: Array, markers: Sequence[float]) -> Array:
    """Which values are marks of a gap, also after a passage through single precision.

    An instrument that works in single precision exports -999.9 as -999.900024.
    """
    marked = np.zeros(values.shape, bool)
    if not markers:
        return marked
    with np.errstate(over="ignore"):
        single = values.astype(np.float32, copy=False)
        for marker in markers:
            marked |= single == np.float32(marker)
    return marked


class Numbers:
    """Converts one table's cells, and sees to it that they agree on the decimal mark."""

    def __init__(self, decimal: str | None, missing: Sequence[str], separator: str | None) -> None:
        self.mark = decimal
        self._declared = decimal is not None
        self._sure = self._declared
        self._separator = separator
        self._gaps = _GAPS | {word.strip().casefold() for word in missing}
        self._markers = marker_values(missing)

    def convert(self, cells: list[str], place: Callable[[int], str]) -> Array:
        """Gaps become NaN. `place` names a cell by its index, for a message."""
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
        values[np.isinf(values) | is_marked(values, self._markers)] = np.nan
        return values

    def _is_usual(self) -> bool:
        return self.mark == "." and self._separator != ";"

    def _convert_plain(self, text: str, cells: list[str]) -> Array | None:
        marks = {mark for mark in ".," if mark in text} | ({self.mark} if self.mark else set())
        if len(marks) > 1 or "_" in text or text.count("\n") != len(cells) - 1:
            return None
        plain = text.replace(",", ".").split("\n") if "," in marks else cells
        try:
            values = np.fromiter(map(float, plain), float, len(cells))
        except ValueError:
            try:
                filled = ("nan" if cell.casefold() in self._gaps else cell for cell in plain)
                values = np.fromiter(map(float, filled), float, len(cells))
            except ValueError:
                return None
        self.mark = marks.pop() if marks else None
        return values

    def _convert_one(self, cell: str) -> float:
        cell = _trimmed(cell)
        if cell.casefold() in self._gaps:
            return math.nan
        grouped, plain = _GROUPED.fullmatch(cell), _PLAIN.fullmatch(cell)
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
        return float(cell.translate(_TO_PYTHON))

    def check_marks(self, values: Array, label: str) -> None:
        """Refuse a table like 998; 1,002 in which every mark could be separating thousands."""
        if self._sure or not self.mark:
            return
        whole, size = values == np.round(values), np.abs(values)
        jumps = (whole & (size >= 100)).any(axis=0) & (~whole & (size < 10)).any(axis=0)
        if self._separator == "," or jumps.any():
            other = "." if self.mark == "," else ","
            raise InputError(
                f"{label}: in numbers like 1{self.mark}234 the {_NAMES[self.mark]} could be a "
                f'decimal mark or separate thousands; set decimal = "{self.mark}" for the first '
                f'or decimal = "{other}" for the second'
            )
