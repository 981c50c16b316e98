"""The rows of pixels in a text file or a sheet, without the titles and labels around them."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.messages import counted, shown
from parcpm._readers.options import TextOptions
from parcpm._readers.sources.rows import EvenLines, Row, Rows
from parcpm._readers.values.cells import (
    gap_words,
    kind_of,
    names_a_summary,
    unit_in,
    without_blank_end,
)
from parcpm._readers.values.numbers import Numbers
from parcpm._types import Array

_GLANCE = 12
_SAMPLE_CELLS = 4000
_MOST_LABELS = 3


@dataclass
class Matrix:
    """All cells of the rows of pixels, with NaN for a label. Margins are not yet cut off."""

    values: Array
    lines: Array
    is_written: Array
    """Whether a row holds more than separators."""
    labels: dict[int, list[str]]
    """The cells up to the last label of each row that has one, by its line."""
    titles: list[Row]
    """The rows that hold no pixels, such as titles and comments."""
    filled: tuple[int, int]
    """The range (start, stop) of the columns that hold a number or a word for a gap."""
    is_bare: tuple[bool, bool]
    """Whether the first row, and the first column, are written without a decimal mark."""
    form: str
    notes: list[str] = field(default_factory=list)


class _Reader:
    def __init__(self, source: Rows, options: TextOptions) -> None:
        self._source = source
        self._gaps = gap_words(options.missing)
        self._unit: str | None = None
        self._numbers = Numbers(options.decimal, options.missing, source.separator)
        self._head = head = source.sample(_SAMPLE_CELLS)
        rich = [cells for _, cells, comment in head if not comment and self._numbers_in(cells)]
        if not rich:
            raise InputError(
                f"{source.path}: no rows of numbers were found; "
                f"check the file's content{source.header_advice(head)}"
            )
        widths: Counter[int] = Counter()
        for cells in rich:
            widths[len(cells)] += len(without_blank_end(cells)) ** 2 // (1 + self._labels(cells))
        self._width = max(widths) if source.pads_rows else widths.most_common(1)[0][0]
        usual = [cells for cells in rich if len(cells) == self._width]
        self._needed = Counter(len(without_blank_end(c)) for c in usual).most_common(1)[0][0]
        self._unit = next(filter(None, map(unit_in, usual[-1][_MOST_LABELS:_GLANCE])), "")
        self._has_decimals = any(mark in "".join(usual[-1][:_GLANCE]) for mark in ".,")
        self._labels_found: dict[int, list[str]] = {}
        self._titles: list[Row] = []
        self._written = np.zeros(self._width, bool)

    def _is_word(self, cell: str) -> bool:
        if kind_of(cell) == "quantity":
            return self._unit not in (None, unit_in(cell))
        return kind_of(cell) in ("text", "stamp") and cell.strip().casefold() not in self._gaps

    def _numbers_in(self, cells: list[str]) -> bool:
        return any(kind_of(cell) in ("number", "quantity") for cell in cells if cell)

    def _labels(self, cells: list[str]) -> int:
        """How many cells at the start of a row are labels."""
        ends = (end for end, cell in enumerate(cells[:_MOST_LABELS], 1) if self._is_word(cell))
        return max(ends, default=0)

    def _is_counts(self, cells: list[str]) -> bool:
        """Whether cells are like a frame's number or size, which a spreadsheet pads to a row."""
        is_few = self._has_decimals and len(cells) <= _MOST_LABELS
        return is_few and all(cell.strip().isdigit() for cell in cells)

    def _pixels(self, row: Row) -> list[str] | None:
        """A row's cells with its labels blanked, or None if it is a title."""
        line, cells, comment = row
        labels, filled = self._labels(cells), without_blank_end(cells)
        rest = [cell for cell in filled[labels:] if cell.strip()]
        words = sum(map(self._is_word, rest[:_GLANCE]))
        if comment or 2 * words > len(rest[:_GLANCE]) or any(map(names_a_summary, cells[:labels])):
            return None
        if labels and (2 * len(rest) < self._needed - labels + 1 or not self._numbers_in(rest)):
            return None
        if 0 < 2 * len(filled) < self._needed and self._is_counts(filled):
            return None
        if len(cells) < self._needed and not (self._source.pads_rows and len(rest) > 2):
            return None
        if labels:
            found = [cell.strip() for cell in cells[:labels]]
            if extra := min(labels, max(len(cells) - self._width, 0)):  # they take no column
                found = [" ".join(found[:extra]), *found[extra:], ""]
            self._labels_found[line] = found
            cells = [""] * (labels - extra) + cells[labels:]
        if any(map(str.strip, cells[self._width :])):
            raise ragged(self._source, row, self._needed)
        cells = cells[: self._width] + [""] * (self._width - len(cells))
        return [cell.rstrip().removesuffix(self._unit) for cell in cells] if self._unit else cells

    def _convert(self, rows: Sequence[Row] | EvenLines) -> tuple[Array, Array, Array]:
        kept: list[tuple[int, list[str]]] = []
        for row in rows:
            if (cells := self._pixels(row)) is not None:
                kept.append((row[0], cells))
                for column in (
                    *range(min(_MOST_LABELS, self._width)),
                    *np.flatnonzero(~self._written),
                ):
                    self._written[column] |= bool(cells[column].strip())
            elif any(map(str.strip, row[1])):
                self._titles.append(row)

        def place(index: int) -> str:
            row, column = divmod(index, self._width)
            return f"{self._source.place(kept[row][0])}, column {column + 1}"

        cells = list(itertools.chain.from_iterable(cells for _, cells in kept))
        values = self._numbers.convert(cells, place) if kept else np.empty(0)
        lines = np.array([line for line, _ in kept], int)
        is_written = np.array([any(map(str.strip, cells)) for _, cells in kept], bool)
        return values.reshape(-1, self._width), lines, is_written

    def _load(self, batch: EvenLines) -> Array | None:
        """Parse lines of plain numbers at once; None if they must be read cell by cell. Edge
        columns that are blank in all the lines are skipped."""
        cells = batch.lines[0].split(batch.separator)
        left = next((c for c, cell in enumerate(cells) if cell.strip()), 0)
        right = len(without_blank_end(cells))
        if len(cells) != self._width or self._unit or not right:
            return None
        if batch.separator:
            start, end = batch.separator * left, batch.separator * (self._width - right)
            if not all(
                line.startswith(start) and line.rstrip(" ").endswith(end) for line in batch.lines
            ):
                left, right = 0, self._width
        if (loaded := self._numbers.load(batch.lines, range(left, right))) is None:
            return None
        values = np.full((len(batch), self._width), np.nan)
        values[:, left:right] = loaded
        if self._needed > 2 and np.isnan(values[:, self._needed // 2 :]).all(axis=1).any():
            return None  # such a row may be a title
        self._written |= ~np.isnan(values).all(axis=0) | [bool(cell.strip()) for cell in cells]
        return values

    def read(self) -> Matrix:
        blocks = []
        for batch in self._source.batches(self._source.skip + 1):
            if isinstance(batch, EvenLines) and (values := self._load(batch)) is not None:
                blocks.append(
                    (values, batch.first + np.arange(len(batch)), np.ones(len(batch), bool))
                )
            else:
                blocks.append(self._convert(batch))
        values, lines, is_written = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        path = self._source.path
        if not (written := np.flatnonzero(self._written)).size:
            raise InputError(f"{path}: no rows of numbers were found; check the file's content")
        if written.size > 2 and self._take_numbers_as_labels(values, lines, is_written, written[0]):
            written = written[1:]
        self._numbers.check_marks(values[1:], str(path))  # the first row may number the pixels
        self._check_titles(lines[is_written])
        form = f"{self._source.form}, {self._numbers.mark_in_words}"
        filled = (int(written[0]), int(written[-1]) + 1)
        notes = [f"the unit {self._unit!r} is taken off the numbers"] if self._unit else []
        labels, is_bare = self._labels_found, self._is_bare(lines[is_written])
        return Matrix(values, lines, is_written, labels, self._titles, filled, is_bare, form, notes)

    def _take_numbers_as_labels(
        self, values: Array, lines: Array, is_written: Array, column: int
    ) -> bool:
        """Turn a column into labels if it is empty but for a number beside the first row of each
        frame. Returns whether it did."""
        cells = values[is_written, column : column + 2]
        rows = np.flatnonzero(~np.isnan(cells[:, 0]))
        if not 0 < 4 * rows.size <= len(cells) or np.isnan(cells[:, 1]).mean() > 0.5:
            return False
        if not np.array_equal(rows * rows.size, len(cells) * np.arange(rows.size)):
            return False
        for line, number in zip(lines[is_written][rows], cells[rows, 0], strict=True):
            self._labels_found[int(line)] = [""] * column + [f"{number:.15g}"]
        values[:, column] = np.nan
        return True

    def _is_bare(self, lines: Array) -> tuple[bool, bool]:
        rows = [
            [cell.strip() for cell in cells[:_GLANCE] if kind_of(cell) == "number"]
            for line, cells, _ in self._head
            if line in lines[:2]
        ]
        if len(rows) < 2 or not all(rows):
            return False, False
        return all(map(str.isdigit, rows[0])), rows[1][0].isdigit()

    def _check_titles(self, lines: Array) -> None:
        """Refuse a title of numbers alone below the first row of pixels: it is a row cut short.

        Only a frame's number or time may stand there, with another frame after it.
        """
        for row in self._titles:
            line, cells, comment = row
            cells = without_blank_end(cells)
            if comment or line < lines[0] or any(map(self._is_word, cells[:_GLANCE])):
                continue
            is_axis = len(cells) == self._needed - 1 and all(c.strip().isdigit() for c in cells)
            if line > lines[-1] or (len(cells) > _MOST_LABELS and not is_axis):
                raise ragged(self._source, row, self._needed)


def read_matrix(source: Rows, options: TextOptions) -> Matrix:
    return _Reader(source, options).read()


def ragged(source: Rows, row: Row, width: int) -> InputError:
    return InputError(
        f"{source.place(row[0])}: {counted(len(without_blank_end(row[1])), 'cell')} where the "
        f"picture has {width} ({source.form}); complete or remove the row; if it is part of a "
        "heading, set skip"
    )


def misplaced_label(source: Rows, line: int, label: str) -> InputError:
    return InputError(
        f"{source.place(line)}: {shown(label)} is not a number; correct it, name it under missing "
        "if it marks a gap, or set skip if the line is part of a heading"
    )
