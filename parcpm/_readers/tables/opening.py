"""Choosing the kind of `Table` that suits a file."""

from collections.abc import Collection
from pathlib import Path

from parcpm._errors import InputError
from parcpm._readers.options import TextOptions
from parcpm._readers.sources.formats import format_of
from parcpm._readers.sources.opening import open_rows
from parcpm._readers.tables.array_table import ArrayTable
from parcpm._readers.tables.cell_table import CellTable
from parcpm._readers.tables.table import Table


def open_table(
    path: Path, options: TextOptions, names: Collection[str], is_list: bool = False
) -> Table:
    """Open the table in a file. `names` are those of the wanted columns, other than the time.

    `is_list` means a list, as of sensors, where a word at the start of a row is that row's name.
    """
    form = format_of(path)
    if form == "tiff":
        raise InputError(f"{path}: a TIFF picture is no table; give a camera's pictures as frames")
    if form in ("text", "workbook"):
        return CellTable(open_rows(path, form, options, names), options, names, is_list)
    return ArrayTable(path, form, options, names)
