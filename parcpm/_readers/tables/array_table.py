"""A table made of the vectors and matrices of a binary file."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.messages import counted, listed
from parcpm._readers.options import TextOptions
from parcpm._readers.sources.formats import Format
from parcpm._readers.sources.variables import FORM_NAMES, Variable, list_variables, load_numbers
from parcpm._readers.tables.headings import Headings
from parcpm._readers.tables.table import FIRST_ROWS, Columns, Table
from parcpm._readers.tables.time_names import is_named_time
from parcpm._readers.values.cells import is_marked, marker_values
from parcpm._types import Array


class ArrayTable(Table):
    """A table whose columns are a file's vectors of one length, and the columns or rows of its
    matrices that have that length."""

    other_remedy = ", or choose a group with dataset"

    def __init__(
        self, path: Path, form: Format, options: TextOptions, names: Collection[str]
    ) -> None:
        super().__init__(path)
        self.heading_place, self._form = str(path), FORM_NAMES[form]
        variables = list_variables(path, form, options.dataset)
        self._length, self._chosen = self._choose(variables, names)
        if sum(math.prod(each.shape) for each in self._chosen) > limits.TABLE_CELLS:
            raise InputError(f"{path}: past the limit of {limits.TABLE_CELLS:,} cells; shorten it")
        lists = [each for each in variables if each.words]
        self._columns: list[Array] = []
        self._owners: list[Variable] = []
        titles: list[str] = []
        for variable in self._chosen:
            lines = self._lines(variable, options)
            self._columns += list(lines)
            self._owners += [variable] * len(lines)
            titles += self._titles(variable, len(lines), lists)
        self.width = len(titles)
        if self.width > limits.TABLE_COLUMNS:
            raise InputError(f"{path}: past the limit of {limits.TABLE_COLUMNS:,} columns")
        if any(titles):
            paths = [owner.name for owner in self._owners]
            self.headings = Headings(titles, [[owner.unit for owner in self._owners]], [paths])
            self.has_own_order = not all(titles)
        self.first_rows = np.array(
            [self._texts(c, FIRST_ROWS) for c in range(self.width)]
        ).T.tolist()

    def _choose(
        self, variables: list[Variable], names: Collection[str]
    ) -> tuple[int, list[Variable]]:
        """The number of rows, and the arrays of that length. Lengths are ranked by how many wanted
        names their arrays have, then by having a time, then by their number of values."""
        groups = defaultdict(list)
        for each in variables:
            if len(each.sizes) in (1, 2) and not (each.words and names and "name" not in names):
                for length in set(each.sizes):
                    groups[length].append(each)

        def rank(length: int) -> tuple[int, bool, int, int]:
            vectors = Headings([each.own_name for each in groups[length] if len(each.sizes) == 1])
            is_timed = any(is_named_time(vectors, c) for c in range(len(vectors.names)))
            size = sum(math.prod(each.shape) for each in groups[length] if not each.words)
            return sum(bool(vectors.matches(name)) for name in names), is_timed, size, length

        ranks = {length: rank(length) for length in groups}
        if not ranks or not ranks[length := max(ranks, key=ranks.__getitem__)][2]:
            held = listed(each.name for each in variables)
            raise InputError(f"{self.path}: holds no vector or matrix among [{held}]")
        alike = [each for each in groups if ranks[each][:2] == ranks[length][:2] >= (1, False)]
        if len(alike) > 1:
            raise InputError(
                f"{self.path}: holds {len(alike)} runs, with "
                f"{listed(groups[each][0].name for each in alike)}; choose one with dataset"
            )
        if others := [
            v.name for v in variables if v.sizes and v not in groups[length] and not v.words
        ]:
            self.notes.append(
                f"{self.path}: {counted(len(others), 'array')} of another length than {length:,} "
                f"left out: {listed(others)}"
            )
        return length, groups[length]

    def _lines(self, variable: Variable, options: TextOptions) -> Array:
        """The variable's values as [column, row], with NaN in the gaps."""
        if variable.words:
            return np.array([variable.words])
        stored = load_numbers(variable, self.path).reshape(variable.sizes)
        with np.errstate(all="ignore"):
            lines = np.array(stored.T if len(stored) == self._length else stored, float, ndmin=2)
            is_gap = is_marked(lines, marker_values(options.missing, stored.dtype))
        lines[is_gap | ~np.isfinite(lines)] = np.nan
        return lines

    def _titles(self, variable: Variable, count: int, lists: list[Variable]) -> list[str]:
        """The names of a variable's columns. Those of a matrix are blank, unless the file has
        exactly one list of as many words."""
        if len(variable.sizes) == 1 or variable.words:
            return [variable.own_name]
        fitting = [each.words for each in lists if len(each.words) == count]
        return list(fitting[0]) if len(fitting) == 1 else [""] * count

    def _texts(self, column: int, count: int | None = None) -> list[str]:
        return [str(value).removesuffix(".0") for value in self._columns[column][:count].tolist()]

    def title(self, column: int) -> str:
        owner = self._owners[column]
        return (
            super().title(column)
            if len(owner.sizes) > 1
            else f"column {column + 1} ({owner.name[:60]})"
        )

    def place(self, line: int) -> str:
        return f"{self.path}: row {line}"

    def channel_times(self, columns: Sequence[int]) -> list[int] | None:
        headings = self.headings
        is_timed = headings and any(is_named_time(headings, c) for c in range(self.width))
        is_waveform = all(self._owners[c].timing for c in columns or range(self.width))
        return [] if is_waveform and not is_timed else None

    def spacing(self, columns: Sequence[int]) -> tuple[float, float] | None:
        timings = {self._owners[column].timing for column in columns}
        return timings.pop() if len(timings) == 1 else None

    def read(self, numeric: Sequence[int], text: Sequence[int] = (), log: bool = False) -> Columns:
        for column in numeric:
            if self._owners[column].words:
                raise InputError(f"{self.path}: {self.title(column)} holds words, not numbers")
        self.description = (
            f"{self.path}: {self._form}, {counted(self._length, 'row')} of "
            f"{counted(self.width, 'column')} from {listed(each.name for each in self._chosen)}"
        )
        numbers = np.column_stack([self._columns[column] for column in numeric])
        return Columns(numbers, [self._texts(c) for c in text], 1 + np.arange(self._length))
