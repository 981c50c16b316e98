"""A sheet of an .xlsx workbook as rows of cells."""

import datetime
import itertools
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.files import parsing, past_limit
from parcpm._readers.messages import listed, shown, suggestion
from parcpm._readers.options import TextOptions
from parcpm._readers.sources.rows import Batch, Row, Rows
from parcpm._readers.values.cells import is_value

_FORM = "an .xlsx workbook"


class SheetRows(Rows):
    unit = "row"
    pads_rows = True

    def __init__(self, path: Path, options: TextOptions) -> None:
        super().__init__(path, options.skip)
        self._mark = options.decimal or "."
        with parsing(path, _FORM):
            _check_archive(path)
            with self._open() as book:
                self._sheet = self._choose_sheet(book, options.sheet)
        self.form = f"workbook, sheet {self._sheet!r}"

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import openpyxl

        with self.path.open("rb") as stream:
            with parsing(self.path, _FORM):
                book = openpyxl.load_workbook(
                    stream, read_only=True, data_only=True, keep_links=False
                )
            with closing(book):
                yield book

    def _choose_sheet(self, book: Any, wanted: str | None) -> str:
        titles = [sheet.title for sheet in book.worksheets]
        if wanted is not None:
            if wanted not in titles:
                hint = suggestion(wanted, titles)
                raise InputError(f"{self.path}: no sheet is named {shown(wanted)}; {hint}")
            return wanted
        shown_sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        filled = [sheet.title for sheet in shown_sheets if self._holds_numbers(sheet)]
        if len(filled) > 1:
            raise InputError(
                f"{self.path}: several sheets hold numbers ({listed(filled)}); "
                f"choose one with sheet = {filled[0]!r}"
            )
        return (filled or titles)[0]

    def _holds_numbers(self, sheet: Any) -> bool:
        rows = itertools.islice(self._rows(sheet, self.skip + 1), limits.HEADER_LINES)
        return any(sum(map(is_value, cells[:50])) > 1 for _, cells, _ in rows)

    def _batches(self, start: int) -> Iterator[Batch]:
        with self._open() as book:
            rows = self._rows(book[self._sheet], start)
            while True:
                with parsing(self.path, _FORM):
                    some = list(itertools.islice(rows, 50))
                if not some:
                    return
                yield some

    def _rows(self, sheet: Any, start: int) -> Iterator[Row]:
        sheet.reset_dimensions()  # a declared size would pad every row to it
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if number > limits.WORKBOOK_ROWS:
                raise InputError(
                    f"{self.path}: past the limit of {limits.WORKBOOK_ROWS:,} rows; save it as CSV"
                )
            if values and number >= start:
                yield number, ["" if v is None else self._text(v) for v in values], False

    def _text(self, value: Any) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", self._mark)
        if isinstance(value, datetime.timedelta):
            minutes, seconds = divmod(value.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        if isinstance(value, datetime.datetime) and value.time() == datetime.time():
            return str(value.date())
        return str(value)


def _check_archive(path: Path) -> None:
    """Refuse a workbook that unpacks to too much, or has a row too long to hold in memory."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path}: this archive is not {_FORM}; save the table as .xlsx or CSV")
        if (size := sum(part.file_size for part in archive.infolist())) > limits.WORKBOOK_BYTES:
            raise InputError(
                f"{path}: the workbook unpacks to {past_limit(size, limits.WORKBOOK_BYTES)}; "
                "save the sheet as CSV"
            )
        for part in archive.infolist():
            if not part.filename.endswith((".xml", ".rels")) or "chart" in part.filename:
                continue
            with archive.open(part) as stream:
                while block := stream.read(limits.LINE_LENGTH):
                    divided = b"row>" in block or b"si>" in block
                    endless = len(block) == limits.LINE_LENGTH and not divided
                    if b"<!ENTITY" in block or (endless and "calcChain" not in part.filename):
                        raise InputError(
                            f"{path}: {part.filename} holds far more than a table needs; "
                            "save the sheet as CSV"
                        )
