"""The pictures in a matrix of text, cut into frames, without margins and pixel numbers."""

import bisect
from collections.abc import Sequence

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.messages import counted
from parcpm._readers.options import TextOptions
from parcpm._readers.pictures.matrix import misplaced_label, read_matrix
from parcpm._readers.pictures.stacks import InMemory, Recorded
from parcpm._readers.pictures.titles import recorded_in
from parcpm._readers.sources.rows import Rows
from parcpm._types import Array

Span = tuple[int, int]
"""A range of a matrix's columns: the first, and the last + 1."""

_MOST_LEADING_COLUMNS = 3


class TextFilm(InMemory):
    """The film in a text file or a sheet. `shape` is that of one picture, if the case gives it.

    `span` is given if the file is one of a series: the columns that hold pixels in the series.
    One picture alone does not show whether an empty column is pixels or a margin.
    """

    def __init__(
        self,
        source: Rows,
        options: TextOptions,
        shape: Sequence[int] | None = None,
        span: Span | None = None,
    ) -> None:
        self._source, self._matrix = source, read_matrix(source, options)
        self._notes = self.notes = self._matrix.notes
        self.span = self._matrix.filled
        if span:
            self.span = min(span[0], self.span[0]), max(span[1], self.span[1])
        blocks = self._blocks(shape)
        if shape and (film := self._frame_to_a_row(np.concatenate(blocks), shape)) is not None:
            blocks = list(np.concatenate(blocks)[:, None])
        else:
            if shape and len(blocks) == 1:
                blocks = self._cut(blocks[0], shape[0])
            film = self._pictures(blocks, shape)
        first, last = self._matrix.lines[[blocks[0][0], blocks[-1][-1]]]
        form = f"{self._matrix.form}, from {source.unit} {first} to {last}"
        super().__init__(film, source.path, form)
        if len(film) == len(blocks) > 1:
            self.recorded = self._times(blocks)

    def _blocks(self, shape: Sequence[int] | None) -> list[Array]:
        """The rows of each frame. A title, a label, a blank line or an empty row starts a frame."""
        matrix = self._matrix
        rows = np.flatnonzero(~np.isnan(matrix.values).all(axis=1))
        if not rows.size:
            rows = np.arange(len(matrix.values))
        if shape and len(matrix.values) == shape[0]:
            return [np.arange(shape[0])]
        spacings = np.diff(matrix.lines[rows])
        starts = spacings > spacings.min(initial=2**62)
        if 1 < len(matrix.labels) < rows.size / 2:
            starts |= np.isin(matrix.lines[rows[1:]], list(matrix.labels))
        blocks = np.split(rows, np.flatnonzero(starts) + 1)
        heights = [block.size for block in blocks]
        if len(blocks) > 1 and len(set(heights)) == 1 and heights[0] > 1:
            return blocks
        if len(blocks) > 2 and len(set(heights)) == 2 and min(heights) > 1:
            odd = min(blocks, key=lambda block: heights.count(block.size))
            raise InputError(
                f"{self._source.place(matrix.lines[odd[0]])}: a frame of "
                f"{counted(odd.size, 'row')} among frames of another height; complete or remove it"
            )
        first, last = matrix.lines[rows[[0, -1]]]
        if amid := [row for row in matrix.titles if first < row[0] < last and not row[2]]:
            raise InputError(
                f"{self._source.place(amid[0][0])}: text amid the rows of a picture; remove it, "
                "or set skip if the rows above are part of a heading"
            )
        whole = np.arange(rows[0], rows[-1] + 1)
        is_written = np.isin(np.arange(len(matrix.values)), whole) | matrix.is_written
        return [np.flatnonzero(is_written)]

    def _cut(self, rows: Array, height: int) -> list[Array]:
        """Cut rows into frames of `height`, where no title or blank line separates them. A row that
        is repeated above each frame numbers its columns, and stays with the frame."""
        tops = self._matrix.values[rows[:: height + 1]]
        is_repeated = np.array_equal(tops[1:], tops[:-1], equal_nan=True)
        if is_repeated and rows.size % (height + 1) == 0 and not (tops % 1 > 0).all():
            height += 1
        return np.split(rows, rows.size // height) if rows.size % height == 0 else [rows]

    def _frame_to_a_row(self, rows: Array, shape: Sequence[int]) -> Array | None:
        """The film, if each row holds one frame, perhaps after its number and its time."""
        (left, right), size = self.span, shape[0] * shape[1]
        if min(shape) == 1 or not 0 <= right - left - size <= _MOST_LEADING_COLUMNS:
            return None
        values = self._matrix.values[rows]
        leading = values[:, left : right - size]
        if not (np.diff(leading, axis=0) >= 0).all():
            raise InputError(
                f"{self._source.path}: each row has {counted(leading.shape[1], 'number')} more "
                f"than a picture of {shape[0]} x {shape[1]}, and the surplus is not a frame's "
                "number or time; check shape"
            )
        if _is_axis(values[:, right - size :], False, self._matrix.is_bare[0]):
            raise InputError(f"{self._source.path}: the first row numbers the pixels; set skip")
        for line, numbers in zip(self._matrix.lines[rows], leading[:, -1:], strict=True):
            self._matrix.labels.setdefault(int(line), [f"{each:.15g}" for each in numbers])
        self._notes.append(
            f"each of {counted(len(rows), 'row')} is a frame of {shape[0]} x {shape[1]}, row by row"
            + (f", after {counted(right - size, 'other column')}" if right > size else "")
        )
        return values[:, right - size : right].reshape(-1, *shape)

    def _axes(self, film: Array, shape: Sequence[int] | None) -> tuple[int, int]:
        """How many rows at the top and columns at the left number the pixels: none or one."""
        (left, right), (is_top_bare, is_side_bare) = self.span, self._matrix.is_bare
        first = film[0, :, left:right]
        has_corner = bool(np.isnan(first[0, 0]))
        top = _is_axis(first[:, has_corner:], has_corner, is_top_bare) or (
            first[0, 0] == 0 and _is_axis(first[:, 1:], False, is_top_bare)
        )
        top |= (
            has_corner and min(first.shape) > 2 and _counts(first[0, 1:]) and _counts(first[1:, 0])
        )
        side = (has_corner and top) or _is_axis(first[int(top) :].T, False, is_side_bare)
        if shape:
            top &= film.shape[1] != shape[0]
            side &= not (right - left == shape[1] and right == film.shape[2])
        return int(top), int(side)

    def _pictures(self, blocks: list[Array], shape: Sequence[int] | None) -> Array:
        matrix, notes, (left, right) = self._matrix, self._notes, self.span
        film = matrix.values.take(blocks, axis=0)
        if (lacking := right - film.shape[2]) > 0:
            film = np.pad(film, [(0, 0), (0, 0), (0, lacking)], constant_values=np.nan)
        top, side = self._axes(film, shape)
        start, tops = left + side, {matrix.lines[block[0]] for block in blocks if top}
        for line, labels in matrix.labels.items():
            if labels[-1] and len(labels) > start and line not in tops:
                raise misplaced_label(self._source, line, labels[-1])
        if shape and (lacking := shape[1] - (right - start)) > 0:
            more = min(lacking, film.shape[2] - right)
            start, right = start - (0 if side else min(lacking - more, left)), right + more
        self.span = (min(left, start), right)
        if top or side:
            axes = ["a row of column numbers"] * top + ["a column of row numbers"] * side
            notes.append(f"{' and '.join(axes)} left out")
        self.blank_columns = film.shape[2] - right
        for count, edge in (min(left, start), "left"), (self.blank_columns, "right"):
            if count:
                notes.append(
                    f"{counted(count, 'column')} without numbers at the {edge} left out; "
                    "if pixels belong there, set shape = [rows, columns]"
                )
        film = film[:, top:, start:right]
        if not shape or film.shape[1:] != tuple(shape):
            bottom, end = (_is_axis(each[::-1], False, False) for each in (film[0], film[0].T))
            film = film[:, : film.shape[1] - bottom, : film.shape[2] - end]
            notes += ["the pixels' numbers in the last row or column left out"] * (bottom or end)
        if len(film) > 1:
            notes.append(f"{counted(len(film), 'frame')} stand one below the other")
        return film

    def _times(self, blocks: list[Array]) -> Recorded | None:
        matrix = self._matrix
        lines = [int(matrix.lines[block[0]]) for block in blocks]
        titles: list[list[list[str]]] = [[] for _ in lines]
        for line, cells, _ in matrix.titles:
            if (frame := bisect.bisect_left(lines, line)) < len(lines):
                titles[frame].append(cells[:4])
        for rows, line in zip(titles, lines, strict=True):
            rows.append(matrix.labels.get(line, []))
        return recorded_in(titles, [f"{self._source.unit} {line}" for line in lines])


def _counts(line: Array) -> bool:
    return bool(line[0] % 1 == 0 and set(np.diff(line)) in ({1}, {-1}))


def _is_axis(lines: Array, has_corner: bool, is_bare: bool) -> bool:
    """Whether `lines[0]` holds the numbers or coordinates of the pixels in the other lines.

    Such a line has even steps, and differs from the picture extrapolated by one more line.
    A small difference is enough if it counts in whole numbers above pixels that have decimals.
    """
    if lines.shape[1] < (2 if has_corner else 4) or len(lines) < (2 if has_corner else 3):
        return False
    steps = np.diff(lines[0])
    if not (steps[0] and (np.abs(steps - steps.mean()) <= 0.05 * abs(steps.mean())).all()):
        return False

    def surprise(first: int) -> float:
        """How far a line is from where the next two would lead."""
        line, after = lines[first], lines[first + 1 : first + 3]
        off = np.abs(line - (2 * after[0] - after[-1]))
        return float(np.fmax.reduce(off)) if not np.isnan(off).all() else np.inf

    counts = _counts(lines[0])
    is_parallel = np.allclose(np.diff(lines[1]), steps)
    if counts and is_bare and not is_parallel and (lines[1:3] % 1 > 0).mean() > 0.3:
        return surprise(0) > 1e-6
    is_abrupt = len(lines) > 3 and surprise(0) > 10 * surprise(1) and not is_parallel
    return bool(surprise(0) > np.ptp(lines[0]) / 4 and (has_corner or counts or is_abrupt))
