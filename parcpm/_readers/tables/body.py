"""Which rows below the heading are data, and which are remarks, statistics or a footer."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.sources.rows import Row
from parcpm._readers.values.cells import (
    is_marked,
    is_value,
    kind_of,
    names_a_summary,
    without_blank_end,
)
from parcpm._readers.values.faults import CODES, OVERLOAD
from parcpm._types import Array

_LONGEST_FOOTER = 1000
MOST_SUMMARY_ROWS = 8


@dataclass
class Body:
    """Separates the rows of data from the others, batch by batch. An odd row (too short, or led by
    a word) is held back, since what it is depends on whether data follow it."""

    width: int
    needed: int
    """The fewest cells of a row of data."""
    pads_rows: bool
    key: int | None
    """In a log, the column in which a word marks a row that is not data."""
    headings: Sequence[list[str]]
    is_word: Callable[[str], bool]
    ragged: Callable[[Row, int], InputError]
    count: int = 0
    remarks: list[int] = field(default_factory=list)
    waiting: list[Row] = field(default_factory=list)

    def data_in(self, rows: Iterable[Row]) -> list[Row]:
        data: list[Row] = []
        key, needed = self.key, self.needed
        for row in rows:
            line, cells, comment = row
            if comment or not any(map(str.strip, cells)):
                continue
            is_plain = len(cells) >= needed and cells[key or 0][:1].isdigit()
            if cells in self.headings and not all(map(is_value, cells)):
                continue
            if not is_plain and self._is_odd(cells):
                self.waiting.append(row)
                if len(self.waiting) > _LONGEST_FOOTER:
                    data += self._amid_data(len(data))
                continue
            if self.waiting:
                data += self._amid_data(len(data))
            data.append(row if len(cells) == needed else self._fitted(line, cells))
        self.count += len(data)
        return data

    def _fitted(self, line: int, cells: list[str]) -> Row:
        if any(map(is_value, cells[self.width :])):
            raise self.ragged((line, cells, False), self.width)
        return line, cells + [""] * (self.needed - len(cells)), False

    def _is_short(self, cells: list[str]) -> bool:
        return len(cells) < self.needed and not (self.pads_rows and any(map(is_value, cells)))

    def _is_odd(self, cells: list[str]) -> bool:
        if self._is_short(cells):
            return True
        if self.key is None:
            return False
        lead = next((cell for cell in cells[: self.key + 1][::-1] if cell.strip()), "")
        if not lead:
            return not any(map(is_value, cells)) and any(map(self.is_word, cells))
        return self.is_word(lead) and (lead in cells[self.key :][:1] or self._is_remark(cells))

    def _is_remark(self, cells: list[str]) -> bool:
        """Whether a row is labelled statistics, a heading, or words that do not fill a row."""
        filled = [cell for cell in cells if cell.strip()]
        if any(map(names_a_summary, filled[:1])) and self.needed > 1:
            return True
        words = [cell for cell in filled if kind_of(cell) != "stamp"]
        is_partial = len(without_blank_end(cells)) < self.needed or len(filled) == 1 < self.needed
        is_heading = not cells[0].strip() and len(filled) > 1 and all(map(self.is_word, filled))
        return is_heading or (is_partial and bool(words) and not is_value(words[0]))

    def _amid_data(self, pending: int) -> list[Row]:
        """Classify the held-back rows, now that data follow them, and return those to read. Remarks
        are noted, and other rows that are too short are refused."""
        data = []
        is_settled = bool(self.headings) or self.count + pending > 2
        for row in self.waiting:
            if self.key is not None and is_settled and self._is_remark(row[1]):
                self.remarks.append(row[0])
            elif self._is_short(row[1]):
                raise self.ragged(row, self.needed)
            else:
                data.append(self._fitted(row[0], row[1]))
        self.waiting.clear()
        return data

    def footer(self) -> list[Row]:
        """The odd rows after the last data. Numbers among them are refused except in a log."""
        if self.key is None:
            for row in self.waiting:
                if any(map(is_value, row[1])):
                    raise self.ragged(row, self.needed)
        elif len(self.waiting) > 1 and all(is_value(row[1][0]) for row in self.waiting[:2]):
            raise self.ragged(self.waiting[1], self.needed)
        return self.waiting


def summary_rows(values: Array, is_set_off: Sequence[bool]) -> int:
    """How many of the last rows hold statistics of the rows above, though no label says so.

    `is_set_off` tells for the last few rows whether they look unlike the row before. The first
    row of statistics is set off, or else the readings jump in rows that are all statistics.
    """
    most = min(MOST_SUMMARY_ROWS, len(values) - 4, len(is_set_off))
    if most < 1:
        return 0
    steps = np.nan_to_num(np.abs(np.diff(values[-most - 4 :], axis=0)))
    for count in range(most, 0, -1):
        usual = steps[:-count][-6:].max(axis=0)
        is_jump = ((steps[-count:] > 4 * usual).any(axis=0) & (usual > 0)).mean() >= 0.5
        if is_set_off[-count] or is_jump:
            rows, above = values[-count:], values[:-count]
            sound = np.where(is_marked(above, CODES) | (np.abs(above) > OVERLOAD), np.nan, above)
            found = list(map(set.union, _statistics_in(rows, above), _statistics_in(rows, sound)))
            kinds = set().union(*found)
            if kinds == {"count"} or len(kinds) < sum(map(bool, found)):  # a row of data by chance
                continue
            is_sure = all(found) and ("mean" in kinds or {"min", "max"} <= kinds)
            is_likely = all(found) or (found[0] and "mean" in kinds)
            if (is_likely and is_set_off[-count]) or (is_sure and is_jump):
                return count
    return 0


def _statistics_in(rows: Array, above: Array) -> list[set[str]]:
    """For each row, the statistics of the rows above that it equals, as far as it is rounded."""
    varies = np.fmax.reduce(above) > np.fmin.reduce(above)
    rows, above = rows[:, varies], above[:, varies]
    if not varies.any():
        return [set() for _ in rows]
    count, total = (~np.isnan(above)).sum(axis=0), np.nansum(above, axis=0)
    squares = np.nansum((above - total / count) ** 2, axis=0)
    low, high = np.fmin.reduce(above), np.fmax.reduce(above)
    statistics = [("min", low), ("max", high), ("range", high - low), ("sum", total)]
    statistics += [("mean", total / count), ("median", np.nanmedian(above, axis=0))]
    statistics += [("count", count), *(("sd", np.sqrt(squares / n)) for n in (count, count - 1))]
    found = []
    for row in rows:
        filled = ~np.isnan(row)
        digits = next((d for d in range(6) if np.allclose(row, row.round(d), 0, 1e-9, True)), 6)
        near = [(name, np.abs(row - each) <= 0.51 * 10.0**-digits) for name, each in statistics]
        found.append({name for name, close in near if filled.any() and close[filled].all()})
    return found
