"""A table of cells, in a text file or a workbook."""

import itertools
import re
from collections import Counter, deque
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any

import numpy as np

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.messages import counted, listed, shown
from parcpm._readers.options import TextOptions
from parcpm._readers.sources.rows import Batch, EvenLines, Row, Rows
from parcpm._readers.tables import labview
from parcpm._readers.tables.body import MOST_SUMMARY_ROWS, Body, summary_rows
from parcpm._readers.tables.headings import Headings
from parcpm._readers.tables.outline import Survey, aligned
from parcpm._readers.tables.table import FIRST_ROWS, Columns, Table
from parcpm._readers.tables.time_names import with_name_of_time
from parcpm._readers.values.cells import (
    gap_words,
    is_value,
    kind_of,
    names_a_summary,
    value_width,
    without_blank_end,
)
from parcpm._readers.values.numbers import Numbers
from parcpm._types import Array


class CellTable(Table):
    """A table in a text file or a sheet. `open_table` explains `names` and `is_list`."""

    def __init__(
        self, source: Rows, options: TextOptions, names: Collection[str], is_list: bool
    ) -> None:
        super().__init__(source.path)
        self._source, self._options = source, options
        self._gaps = gap_words(options.missing)
        self._head = head = source.sample()
        self._is_labview = labview.is_labview(head)
        self._pads_rows = source.pads_rows or self._is_labview
        self._later_segments: list[int] = []
        known = labview.heading_row(head) if self._is_labview else None
        outline = Survey(head, options.missing, self._pads_rows, is_list).outline(names, known)
        body = [row for row in head[outline.start :] if not row[2]]
        if not body:
            raise InputError(
                f"{self.path}: no rows of numbers were found; "
                f"check the file's content{source.header_advice(head)}"
            )
        self._first_line, self._key = body[0][0], outline.key
        first_rows = [cells for _, cells, _ in body[:FIRST_ROWS]]
        data = [cells for cells in first_rows if not any(map(names_a_summary, cells[:1]))]
        self.first_rows = first_rows if is_list or not data else data
        self._filled_width = Counter(map(value_width, self.first_rows)).most_common(1)[0][0]
        self.guessed_encoding = source.guessed_encoding
        self.advice = ', or set encoding (as in "cp1251")' if self.guessed_encoding else ""
        self._heading = None if outline.heading is None else head[outline.heading]
        self._heading_rows = [head[index] for index in outline.other_headings]
        if not self._heading:
            self.advice += source.header_advice(head)
            self._heading = self._skipped_heading(names)
        self.width = self._name_columns(self._heading) if self._heading else self._usual_width()
        if passed := [head[index][0] for index in outline.passed_over if not self._is_labview]:
            self._note_left_out(passed, "of numbers above the data")

    def _skipped_heading(self, names: Collection[str]) -> Row | None:
        """The row of names that `skip` passes over, if it holds all that are wanted."""
        skip, rows = self._source.skip, []
        with suppress(InputError):  # `skip` is also the way past lines that cannot be read
            for row in self._source.filled(1) if skip else ():
                if row[0] > min(skip, limits.HEADER_LINES):
                    break
                cells = without_blank_end(row[1])
                if len(cells) == self._usual_width() and all(map(self._is_word, cells[1:24])):
                    rows.append(row)
        for row in reversed(rows):
            headings = Headings(row[1])
            if names and all(len(headings.matches(name)) == 1 for name in names):
                self.notes.append(f"{self.place(row[0])}: skipped, but its names are used")
                self.has_own_order = True
                return row
        if rows:
            self.notes.append(
                f"{self.place(rows[-1][0])}: skip passes over the names "
                f"{listed(rows[-1][1], 6)}, so columns are identified by their position"
            )
        return None

    def _name_columns(self, heading: Row) -> int:
        line = heading[0]
        self.heading_place = self.place(line) if line else str(self.path)
        typical = next(
            cells for cells in self.first_rows if value_width(cells) == self._filled_width
        )
        names = without_blank_end(heading[1])
        if len(names) < self._filled_width:
            names = aligned(names, typical)
        others = [without_blank_end(cells) for _, cells, _ in self._heading_rows]
        if any(len(cells) == self._filled_width for cells in others):
            names += [""] * (self._filled_width - len(names))
        names = with_name_of_time(names, others)
        self.headings = Headings(
            names,
            [cells for number, cells, _ in self._heading_rows if number > line],
            [cells for number, cells, _ in self._heading_rows if number < line],
        )
        self.headings.add_settings(cells for number, cells, _ in self._head if number < line)
        cells = max(map(len, self.first_rows))
        if cells < len(names) and not self._pads_rows:  # a name may hold the separator
            cause = f"{self.place(line)}: {len(names)} names above rows of {counted(cells, 'cell')}"
            if self._source.separator == " ":
                raise InputError(
                    f"{cause}; put names with spaces in quotes, or set skip and columns"
                )
            self.notes.append(f"{cause}; they are matched from the left")
        return len(names)

    def _usual_width(self) -> int:
        if self._pads_rows:
            return max(map(value_width, self.first_rows))
        widths = Counter(len(without_blank_end(cells)) for cells in self.first_rows)
        return max(widths.most_common(1)[0][0], *map(self._width_if_even, self.first_rows))

    def _width_if_even(self, cells: list[str]) -> int:
        """A row's width up to its last value, if it has as many cells as the first rows; else 0. So
        a last column counts even if most rows leave it empty."""
        return value_width(cells) if len({*map(len, self.first_rows[:3]), len(cells)}) == 1 else 0

    def _is_word(self, cell: str) -> bool:
        return kind_of(cell) == "text" and cell.strip().casefold() not in self._gaps

    def place(self, line: int) -> str:
        return self._source.place(line)

    def may_be_one_column(self) -> bool:
        settled = self.headings or self._options.separator or self._options.decimal
        pairs = (
            re.fullmatch(r"[-+ ]*\d+,\d+[^\d,]*", ",".join(cells)) for cells in self.first_rows
        )
        return not settled and self._source.separator == "," and all(pairs)

    def channel_times(self, columns: Sequence[int]) -> list[int] | None:
        if not (self._is_labview and self.headings):
            return None
        starts = self.headings.matches(labview.X_VALUE) or [0]
        taken = columns or [self.width - 1]
        found = sorted({max(start for start in starts if start <= each) for each in taken})
        return found if self.first_value(found[0]) else []

    def spacing(self, columns: Sequence[int]) -> tuple[float, float] | None:
        steps = labview.header_numbers(self._head, "Delta_X", columns)
        starts = labview.header_numbers(self._head, "X0", columns) or {0.0}
        if len(steps) != 1 or len(starts) != 1 or min(steps) <= 0 or self._later_segments:
            return None
        return starts.pop(), steps.pop()

    def read(self, numeric: Sequence[int], text: Sequence[int] = (), log: bool = False) -> Columns:
        numbers = Numbers(self._options.decimal, self._options.missing, self._source.separator)
        needed = max(*numeric, *text, min(self._filled_width, self.width) - 1) + 1
        key = min(self._key or 0, needed - 1) if log else None
        headings = [row[1] for row in (self._heading, *self._heading_rows) if row]
        body = Body(self.width, needed, self._pads_rows, key, headings, self._is_word, self._ragged)
        units = {c: unit for c in numeric if (unit := self.unit_in_cells(c))}
        blocks, line_blocks = [], []
        texts: list[list[str]] = [[] for _ in text]
        last: deque[Row] = deque(maxlen=MOST_SUMMARY_ROWS + 1)
        for batch in self._batches():
            values = None
            if isinstance(batch, EvenLines) and not units and self._is_plain(batch, body):
                values = numbers.load(batch.lines, numeric)
            if isinstance(batch, EvenLines) and values is not None:
                body.count += len(batch)
                line_blocks.append(batch.first + np.arange(len(batch)))
                cells = [batch.column(column) for column in text]
                last.extend(batch.last(MOST_SUMMARY_ROWS + 1))
            elif rows := body.data_in(batch):
                values = self._convert(rows, numeric, units, numbers)
                line_blocks.append(np.array([row[0] for row in rows]))
                cells = [[row[1][column].strip() for row in rows] for column in text]
                last.extend(rows[-MOST_SUMMARY_ROWS - 1 :])
            else:
                continue
            blocks.append(values)
            for kept, more in zip(texts, cells, strict=True):
                kept += more
        footer = [row[0] for row in body.footer()]
        if not blocks:
            raise InputError(f"{self.path}: no complete rows were found; check the file's content")
        values, lines = np.concatenate(blocks), np.concatenate(line_blocks)
        numbers.check_marks(values, str(self.path))
        end = len(values) - (0 if key is None else summary_rows(values, _set_off(last, key, text)))
        self._note_left_out(body.remarks, "of text or statistics amid the data")
        self._note_left_out(lines[end:].tolist(), "holding statistics of the rows above")
        self._note_left_out(footer, "below the last full row of data")
        if units:
            self.notes.append(
                f"{self.path}: the unit {listed(map(shown, sorted(set(units.values()))))} is taken "
                f"off the numbers of {counted(len(units), 'column')}"
            )
        self._describe(lines[:end], numbers)
        return Columns(values[:end], [cells[:end] for cells in texts], lines[:end])

    def _batches(self) -> Iterable[Batch]:
        batches = self._source.batches(self._first_line)
        return (
            labview.without_headers(batches, self._later_segments) if self._is_labview else batches
        )

    def _is_plain(self, batch: EvenLines, body: Body) -> bool:
        """Whether all of some lines are data, provided that their cells are numbers."""
        if body.waiting or batch.width < body.needed:
            return False
        if any(cell for c in range(self.width, batch.width) for cell in batch.column(c)):
            return False
        keys = batch.column(body.key) if body.key else []
        return not any(self._is_word(cell) for cell in keys if not cell[:1].isdigit())

    def _convert(
        self, rows: list[Row], numeric: Sequence[int], units: dict[int, str], numbers: Numbers
    ) -> Array:
        def place(index: int) -> str:
            row, column = divmod(index, len(numeric))
            return f"{self.place(rows[row][0])}, {self.title(numeric[column])}"

        pick: Any = itemgetter(*numeric) if len(numeric) > 1 else lambda row: [row[numeric[0]]]
        cells = list(itertools.chain.from_iterable(pick(row[1]) for row in rows))
        for position, column in enumerate(numeric):
            if unit := units.get(column):
                some = slice(position, None, len(numeric))
                cells[some] = [cell.rstrip().removesuffix(unit) for cell in cells[some]]
        return numbers.convert(cells, place).reshape(len(rows), -1)

    def _note_left_out(self, lines: Sequence[int], kind: str) -> None:
        if lines:
            self.notes.append(
                f"{self.place(lines[0])}: {counted(len(lines), 'row')} {kind} left out"
            )

    def _describe(self, lines: Array, numbers: Numbers) -> None:
        unit, parts = self._source.unit, [self._source.form, numbers.mark_in_words]
        if not self._heading or self._heading[0]:
            parts.append(f"names in {unit} {self._heading[0]}" if self._heading else "no names")
        self.description = (
            f"{self.path}: {'LabVIEW, ' * self._is_labview}{', '.join(parts)}, "
            f"{counted(len(lines), 'row')} of {counted(self.width, 'column')} "
            f"from {unit} {lines[0]} to {lines[-1]}"
        )

    def _ragged(self, row: Row, width: int) -> InputError:
        return InputError(
            f"{self.place(row[0])}: {counted(len(without_blank_end(row[1])), 'cell')} where the "
            f"table has {width} ({self._source.form}); complete or remove the row, and quote "
            "numbers that hold the separator; if the row is part of a heading, set skip"
        )


def _set_off(rows: Sequence[Row], key: int, clocks: Sequence[int]) -> list[bool]:
    """For each row after the last with a clock time, whether it is set off from the rows above by a
    blank line, a label such as `Mean`, or an empty `key` cell."""
    spacings = [after[0] - before[0] for before, after in itertools.pairwise(rows)]
    found: list[bool] = []
    for spacing, (_, cells, _) in zip(spacings, list(rows)[1:], strict=True):
        is_labelled = not cells[key].strip() or any(map(names_a_summary, cells[:50]))
        is_timed = any(is_value(cells[column]) for column in clocks)
        found = [] if is_timed else [*found, is_labelled or spacing > min(spacings)]
    return found
