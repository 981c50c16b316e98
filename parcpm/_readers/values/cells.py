"""What a cell of a table holds."""

import functools
import re
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from parcpm._readers.values import units
from parcpm._readers.values.stamps import is_stamp
from parcpm._types import Array

Kind = Literal["number", "quantity", "stamp", "gap", "text"]
"""The kinds of cell. A quantity is a number with its unit; a stamp is a date or a clock time."""

GAPS = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", "nan", "-nan", "na", "n/a", "null", "none"}
    | {"inf", "+inf", "-inf", "infinity", "-infinity"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
_FAULT = re.compile(
    r"[-+*#_?.]{2,}|[<>] ?[-+]?[\d.,]+|[-+]? ?(?:open(?: ?(?:tc|circuit))?|o\.?l\.?|ovld|ovf|ovr"
    r"|(?:over|under)(?:[ _-]?(?:range|load|flow))?|burn ?out|err(?:or)?|fault|1\.#[a-z]+0*)",
    re.IGNORECASE,
)
"""What loggers write for a channel that is open or out of range."""
_DIGITS = r"[-+]? *(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?"
PLAIN = re.compile(_DIGITS)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'\u2019\u00a0\u202f])\d{3}(?:\1\d{3})*(?:([.,])\d*)?")
_QUANTITY = re.compile(rf"{_DIGITS}\s?({units.IN_CELL})")
_TO_PYTHON = str.maketrans("\u2212,dD", "-.ee", " ")
_SUMMARY = re.compile(
    r"\W*(?:min|max|m[ií]nim[oua]m?|m[aá]xim[oua]m?|mean|average|ave|avg|median|mittel(?:wert)?"
    r"|moyenne|m[eé]dia|promedio|st(?:an)?d(?:ard)?\W*(?:dev\w*)?|sd|sum|total|count|range|rms"
    r"|мин|макс|среднее|最[大小][值値]?|平均[值値]?)(?:\W*values?)?\W*",
    re.IGNORECASE,
)


def trimmed(cell: str) -> str:
    return cell.strip().replace("\u2212", "-")


def as_float(cell: str) -> float:
    """The value of a cell that `PLAIN` matches, with either decimal mark."""
    return float(cell.translate(_TO_PYTHON))


@functools.lru_cache(maxsize=8192)
def _kind(cell: str) -> Kind:
    cell = trimmed(cell)
    if PLAIN.fullmatch(cell) or GROUPED.fullmatch(cell):
        return "number"
    if cell.casefold() in GAPS or _FAULT.fullmatch(cell):
        return "gap"
    return "quantity" if _QUANTITY.fullmatch(cell) else "stamp" if is_stamp(cell) else "text"


def kind_of(cell: str) -> Kind:
    return _kind(cell) if len(cell) < 1000 else "text"


def is_value(cell: str) -> bool:
    return kind_of(cell) not in ("gap", "text")


def unit_in(cell: str) -> str:
    """The unit of a cell like `21.3 C`."""
    match = _QUANTITY.fullmatch(trimmed(cell))
    return match[1] if match else ""


def rough_value(cell: str) -> float:
    """A cell's number, or NaN, for a look at a few rows before the decimal mark is known."""
    cell = trimmed(cell).removesuffix(unit_in(cell)).strip()
    return as_float(cell) if PLAIN.fullmatch(cell) else np.nan


def names_a_summary(cell: str) -> bool:
    """Whether a cell is a label like `Mean` or `Max:`."""
    return len(cell) < 40 and _SUMMARY.fullmatch(cell) is not None


def without_blank_end(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def value_width(cells: list[str]) -> int:
    """The number of cells up to the last value."""
    return next((end for end in range(len(cells), 0, -1) if is_value(cells[end - 1])), 0)


def gap_words(missing: Iterable[str]) -> set[str]:
    """The words under the key `missing`, stripped and case-folded for comparison with a cell."""
    return {word.strip().casefold() for word in missing}


def marker_values(missing: Sequence[str], stored_as: DTypeLike = float) -> list[float]:
    """The numbers among the marks of a gap, rounded as a file of that type holds them."""
    numbers = [as_float(word) for word in missing if PLAIN.fullmatch(word)]
    if np.dtype(stored_as).kind != "f":
        return numbers
    with np.errstate(over="ignore"):
        return np.array(numbers).astype(stored_as).tolist()


def is_marked(values: Array, markers: Sequence[float]) -> Array:
    """Which values are marks of a gap, also after a passage through single precision.

    An instrument that works in single precision exports -999.9 as -999.900024.
    """
    if not markers:
        return np.zeros(values.shape, bool)
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32, copy=False), np.array(markers, np.float32))
