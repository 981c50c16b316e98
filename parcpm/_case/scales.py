"""Columns of temperatures, converted to the unit that the case states."""

import re

from parcpm._case.context import Context
from parcpm._readers.tables.table import Table
from parcpm._readers.values.units import temperature_scale

_TO_KELVIN = {"k": (1.0, 0.0), "c": (1.0, 273.15), "f": (5 / 9, 459.67 * 5 / 9)}
_OF_A_PROPERTY = re.compile(r"[/*·⁻]|-1|\b[kM]?[WJ]\b")


def scale_of(table: Table, column: int) -> str | None:
    """A column's `temperature_scale`. The K of W/(m K) is none, nor is the end of `probe_c`."""
    unit, headings = table.unit(column), table.headings
    doubtful = headings and headings.doubtful[column] and not table.unit_in_cells(column)
    if _OF_A_PROPERTY.search(unit):
        return None
    if headings and doubtful and not re.match(r"(?i)temp|T\b", headings.stems[column]):
        return None
    return temperature_scale(unit)


def conversion(
    table: Table, column: int, context: Context, scaled: bool = False
) -> tuple[float, float]:
    """The factor and the offset that give a column the case's unit, with a note. A column that the
    case has `scaled` itself is left to that."""
    own, wanted = scale_of(table, column), (context.unit or "").lower()
    if not (own and wanted) or own == wanted:
        return 1.0, 0.0
    done = (
        "are left to the case's own scale or offset"
        if scaled
        else f"are converted to {context.unit}"
    )
    context.ledger.notes.append(f"{table.path}: temperatures in {own.upper()} {done}")
    factor, offset = _TO_KELVIN[own]
    return (1.0, 0.0) if scaled else (factor, offset - _TO_KELVIN[wanted][1])
