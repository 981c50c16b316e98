"""A table in a text file or workbook: where its heading and its data are, and its columns."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from parcpm._errors import InputError
from parcpm._readers import labview, limits
from parcpm._readers.cells import Numbers, is_value, kind_of
from parcpm._readers.files import signature
from parcpm._readers.headings import Headings
from parcpm._readers.messages import counted, listed, shown, suggestion
from parcpm._readers.options import TextOptions
from parcpm._readers.text import Row, TextRows
from parcpm._readers.workbook import SheetRows
from parcpm._types import Array

_BLOCK_CELLS = 100_000
_GLANCE = 24
"""How many cells of a row tell whether it is data."""


@dataclass(frozen=True)
class Columns:
    numbers: Array
    """[row, column], with NaN in the gaps."""
    texts: list[list[str]]
    """One list a column."""
    lines: Array


class Table:
    """`expected` are names that tell the heading from whatever else stands above the data."""

    def __init__(self, path: Path, options: TextOptions, expected: Collection[str] = ()) -> None:
        self.path, self._options = path, options
        self._source = _open_rows(path, options)
        self.notes: list[str] = []
        self.description = ""
        self.later_segments: list[int] = []
        self.head = self._sample()
        self.is_labview = labview.is_labview(self.head)
        start = self._first_data_row()
        heading = self._heading_row(start, expected)
        self.headings: Headings | None = None
        self._heading: Row | None = None
        if heading is not None:
            self._heading, start = self.head[heading], heading + 1
            while start < len(self.head) and _is_unit_row(self._blanked(self.head[start][1])):
                start += 1
            units = self.head[heading + 1][1] if start > heading + 1 else ()
            self.headings = Headings(_trimmed(self._heading[1]), units)
        body = [row for row in self.head[start:] if not row[2]]
        if not body:
            raise InputError(f"{path}: no rows of numbers were found; check the file's content")
        self._first_line = body[0][0]
        self._sample_rows = [cells for _, cells, _ in body[:50]]
        self._filled_width = Counter(map(_value_width, self._sample_rows)).most_common(1)[0][0]
        self.width = len(self.headings.names) if self.headings else self._headless_width()
        if self._heading and not (self._source.pads_rows or self.is_labview):
            self._check_heading_width(self._heading[0])

    def _check_heading_width(self, line: int) -> None:
        """A name that holds the separator would shift every name after it."""
        cells = max(map(len, self._sample_rows))
        if cells >= self.width:
            return
        cause = f"{self.place(line)}: {self.width} names above rows of {counted(cells, 'cell')}"
        if self._source.separator == " ":
            raise InputError(f"{cause}; put names with spaces in quotes, or set skip and columns")
        self.notes.append(f"{cause}; they are matched from the left")

    def _sample(self) -> list[Row]:
        head, cells = [], 0
        for row in itertools.islice(self._rows(), limits.HEADER_LINES + 20):
            head.append(row)
            if (cells := cells + len(row[1])) > 30_000 and len(head) >= 8:
                break
        if not head:
            raise InputError(f"{self.path}: the file is empty; export the data again")
        return head

    def _rows(self) -> Iterator[Row]:
        cells = 0
        for row in self._source:
            if (cells := cells + len(row[1])) > limits.TABLE_CELLS:
                raise InputError(
                    f"{self.path}: past the limit of {limits.TABLE_CELLS:,} cells; shorten it"
                )
            if any(map(str.strip, row[1])):
                yield row

    def _blanked(self, cells: list[str]) -> list[str]:
        """With the user's own marks of a gap made empty."""
        gaps = {word.casefold() for word in self._options.missing}
        return ["" if cell.strip().casefold() in gaps else cell for cell in cells]

    def _first_data_row(self) -> int:
        """The first row that starts as the last rows of the sample do, and is not a title."""
        last = [cells for _, cells, comment in self.head[-12:] if not comment]
        most = max((sum(map(is_value, cells[:_GLANCE])) for cells in last), default=0)
        width = max((_value_width(cells[:_GLANCE]) for cells in last), default=0)
        labelled = not any(_starts_with_value(cells) for cells in last)
        for index, (_, cells, comment) in enumerate(self.head):
            cells = self._blanked(cells[:_GLANCE])
            kinds = Counter(map(kind_of, cells))
            values = kinds["number"] + kinds["stamp"]
            if comment or (len(_trimmed(cells)) == 1 and most > 1 and len(cells) < most):
                continue
            if kinds["text"] > values and len(_trimmed(cells)) < width:
                continue
            measured = sum(kind_of(c) == "number" and not c.strip().isdigit() for c in cells)
            if labelled:
                is_data = values >= max(most, 1)
            else:
                damaged = measured > kinds["text"] and len(cells) >= most
                is_data = _starts_with_value(cells) or damaged or not kinds["text"]
            if is_data:
                return index
        return len(self.head)

    def _heading_row(self, start: int, expected: Collection[str]) -> int | None:
        """The row with the most expected names, else a full row just above the data."""
        if self.is_labview:
            return labview.heading_row(self.head)
        width = _value_width(self.head[start][1]) if start < len(self.head) else 0
        best, found = 0, None
        for index, (_, cells, _) in enumerate(self.head[: start + 100] if expected else ()):
            if index > start and all(kind_of(cell) != "text" for cell in cells[:_GLANCE]):
                continue
            headings = Headings(_trimmed(cells))
            named = {column for name in expected for column in headings.matches(name)}
            if any(_is_measured(cells[c]) for c in set(range(len(cells))[:_GLANCE]) - named):
                continue
            is_full = index <= start and len(headings.names) >= width
            if len(named) > max(best, 0 if is_full else 1):
                best, found = len(named), index
            if best == len(headings.names) > 1 and index >= start:
                break
        if found is not None:
            return found
        above = range(max(start - 2, 0), start)
        full = [index for index in above if len(_trimmed(self.head[index][1])) >= width]
        if len(full) == 2 and _is_unit_row(self.head[start - 1][1], strictly=True):
            return start - 2
        return start - 1 if start - 1 in full else None

    def _headless_width(self) -> int:
        if self._source.pads_rows:
            return max(map(_value_width, self._sample_rows))
        widths = Counter(len(_trimmed(cells)) for cells in self._sample_rows)
        return widths.most_common(1)[0][0]

    def may_be_one_column(self) -> bool:
        """Whether rows like 20,5 are all there is to say that commas separate cells."""
        settled = self.headings or self._options.separator or self._options.decimal
        pairs = (re.fullmatch(r"-?\d+,\d+", ",".join(cells)) for cells in self._sample_rows)
        return not settled and self._source.separator == "," and all(pairs)

    def title(self, column: int) -> str:
        name = self.headings.names[column] if self.headings else ""
        return f"column {column + 1}" + (f" ({name[:40]})" if name else "")

    def place(self, line: int) -> str:
        return f"{self.path}: {self._source.unit} {line}"

    def first_value(self, column: int) -> str:
        """The first number or clock time in a column, if the sample has one."""
        cells = (row[column].strip() for row in self._sample_rows if column < len(row))
        return next(filter(is_value, cells), "")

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
        if not (self.headings and self._heading):
            raise InputError(f"{label}: {self.path} has no row of column names; {remedy}")
        matches = self.headings.matches(wanted, fits)
        if len(matches) == 1:
            return matches[0]
        place = self.place(self._heading[0])
        if matches:
            titles = listed(map(self.title, matches))
            raise InputError(
                f"{place}: {wanted!r} could be any of {titles}; rename one or {remedy}"
            )
        raise InputError(
            f"{place}: no column is named {shown(wanted)} "
            f"({suggestion(wanted, filter(None, self.headings.names))}); "
            f"correct the name or {remedy}{self._source.advice}"
        )

    def read(self, numeric: Sequence[int], text: Sequence[int] = (), log: bool = False) -> Columns:
        """Some columns, in one pass. A `log` may end in a row that was cut short."""
        options = self._options
        numbers = Numbers(options.decimal, options.missing, self._source.separator)
        pick: Any = itemgetter(*numeric)
        if list(numeric) == list(range(numeric[0], numeric[-1] + 1)):
            pick = itemgetter(slice(numeric[0], numeric[-1] + 1))
        blocks, line_blocks = [], []
        texts: list[list[str]] = [[] for _ in text]
        rows = self._data_rows(max([*numeric, *text]) + 1, log)
        while block := list(itertools.islice(rows, 1 + _BLOCK_CELLS // self.width)):

            def place(index: int, block: list[Row] = block) -> str:
                row, column = divmod(index, len(numeric))
                return f"{self.place(block[row][0])}, {self.title(numeric[column])}"

            cells = list(itertools.chain.from_iterable(pick(row[1]) for row in block))
            blocks.append(numbers.convert(cells, place).reshape(len(block), -1))
            line_blocks.append(np.array([row[0] for row in block]))
            for kept, column in zip(texts, text, strict=True):
                kept.extend(row[1][column].strip() for row in block)
        if not blocks:
            raise InputError(f"{self.path}: no complete rows were found; check the file's content")
        values = np.concatenate(blocks)
        numbers.check_marks(values, str(self.path))
        self._describe(len(values), numbers.mark)
        return Columns(values, texts, np.concatenate(line_blocks))

    def _describe(self, rows: int, mark: str | None) -> None:
        unit = self._source.unit
        heading = f"names in {unit} {self._heading[0]}" if self._heading else "no names"
        self.description = (
            f"{self.path}: {'LabVIEW, ' * self.is_labview}{self._source.form}, "
            f"decimal {'comma' if mark == ',' else 'point'}, {heading}, {counted(rows, 'row')} "
            f"of {counted(self.width, 'column')} from {unit} {self._first_line}"
        )

    def _data_rows(self, needed: int, log: bool) -> Iterator[Row]:
        rows: Iterator[Row] = (row for row in self._rows() if row[0] >= self._first_line)
        if self.is_labview:
            rows = labview.without_headers(rows, self.later_segments)
        needed = max(needed, min(self._filled_width, self.width))
        pads = self._source.pads_rows or self.is_labview
        heading = self._heading[1] if self._heading else None
        short: list[Row] = []
        for row in rows:
            line, cells, comment = row
            if comment or (cells == heading and not all(map(is_value, cells))):
                continue
            is_short = len(cells) < needed and not (pads and any(map(is_value, cells)))
            if is_short or (log and needed > 1 and self._is_remark(cells)):
                short.append(row)
                if len(short) <= 20:
                    continue
            if short:
                raise self._ragged(short[0], needed)
            if len(cells) > self.width and any(map(is_value, cells[self.width :])):
                raise self._ragged(row, self.width)
            yield (line, cells + [""] * (needed - len(cells)), False) if pads else row
        for row in short:
            if any(map(is_value, row[1])) and not (log and row is short[0]):
                raise self._ragged(row, needed)
        if short:
            self.notes.append(f"{self.place(short[0][0])}: not a full row; left out from here on")

    def _is_remark(self, cells: list[str]) -> bool:
        """Text alone in its row, which a spreadsheet pads with separators."""
        if any(cells[-1:]) or len(_trimmed(cells)) > 1:
            return False
        return kind_of(self._blanked(cells[:1])[0]) == "text"

    def _ragged(self, row: Row, width: int) -> InputError:
        return InputError(
            f"{self.place(row[0])}: {counted(len(_trimmed(row[1])), 'cell')} where the table "
            f"has {width} ({self._source.form}); complete or remove the row, and quote numbers "
            "that hold the separator; if the row is part of a heading, set skip"
        )


def _open_rows(path: Path, options: TextOptions) -> TextRows | SheetRows:
    start = signature(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old or encrypted workbook; save it as plain .xlsx or CSV")
    return SheetRows(path, options) if start.startswith(b"PK\3\4") else TextRows(path, options)


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _value_width(cells: list[str]) -> int:
    return next((end for end in range(len(cells), 0, -1) if is_value(cells[end - 1])), 0)


def _is_measured(cell: str) -> bool:
    """A value that would not number a column."""
    return is_value(cell) and not cell.strip().isdigit()


def _starts_with_value(cells: list[str]) -> bool:
    kinds = (kind for kind in map(kind_of, cells) if kind != "gap")
    return next(kinds, "text") != "text"


def _is_unit_row(row: list[str], strictly: bool = False) -> bool:
    """Words without numbers. `strictly` asks for more: short ones that repeat, or brackets."""
    cells = [cell.strip() for cell in _trimmed(row)]
    if any(re.search(r"(?<![m^])\d", cell) for cell in cells):
        return False
    if strictly:
        bracketed = all(cell[0] in "([" for cell in cells if cell)
        return bracketed or len(set(cells)) < len(cells) or cells[0] in ("s", "ms", "min")
    words = sum(kind_of(cell) == "text" for cell in cells)
    if not words:
        return set(cells) == {"", "-"} and not cells[0]
    return words > 1 or kind_of(cells[0]) == "gap" or cells[0][0] in "(["
