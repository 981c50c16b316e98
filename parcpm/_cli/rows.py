"""Rows of named values, as CSV for a spreadsheet and as aligned columns for the terminal."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

from parcpm._output.tables import FORMULA_START

Record = Mapping[str, Any]


def to_csv(rows: Sequence[Record]) -> str:
    """The rows as CSV. Missing values are empty, and text that looks like a formula is escaped."""
    names = _names(rows)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_guarded, names))
    for row in rows:
        writer.writerow(_guarded(row.get(name)) for name in names)
    return text.getvalue()


def to_columns(rows: Sequence[Record]) -> str:
    columns = [[name, *(_shown(row.get(name)) for row in rows)] for name in _names(rows)]
    aligned = []
    for column in columns:
        is_text = any(isinstance(row.get(column[0]), str) for row in rows)
        pad, width = str.ljust if is_text else str.rjust, max(map(len, column))
        aligned.append([pad(cell, width) for cell in column])
    return "\n".join("  ".join(line).rstrip() for line in zip(*aligned, strict=True))


def _names(rows: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and FORMULA_START.match(cell.lstrip()) else cell


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
    return "-" if value is None else str(value)
