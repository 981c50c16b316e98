"""Choosing the reader of rows that suits a file."""

from collections.abc import Collection
from pathlib import Path

from parcpm._readers.options import TextOptions
from parcpm._readers.sources.formats import Format
from parcpm._readers.sources.lines import TextLines
from parcpm._readers.sources.pairs import PairRows, pair_names
from parcpm._readers.sources.rows import Rows
from parcpm._readers.sources.text import TextRows
from parcpm._readers.sources.workbook import SheetRows
from parcpm._readers.values.cells import kind_of


def open_rows(path: Path, form: Format, options: TextOptions, names: Collection[str]) -> Rows:
    """The rows of a workbook or a text file. `names` are those of the columns that are wanted."""
    if form == "workbook":
        return SheetRows(path, options)
    lines = TextLines(path, options, names)
    plain = TextRows(lines, options)
    if not (pairs := pair_names(lines)):
        return plain
    # Spaces split `a: 1 b: 2` into four cells, and columns given by number count those.
    cells = lines.typical[-1].split(None if plain.separator == " " else plain.separator)
    is_split = any(cell.endswith((":", "=")) for cell in cells) and kind_of(cells[-1]) != "gap"
    numbers = sum(kind_of(cell) == "number" for cell in cells)
    if not names and is_split and numbers >= sum(name != "clock" for name in pairs):
        return plain
    return PairRows(lines, options, pairs)
