"""Where the data begin among the first rows of a file, and which rows name their columns.

The block of rows that is richest in numbers shows what a row of data looks like. The heading is
the row above that holds the wanted names, or else the words just above the first such row.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from parcpm._readers.sources.rows import Row
from parcpm._readers.tables.headings import Headings, is_unit
from parcpm._readers.tables.time_names import is_named_time
from parcpm._readers.values import units
from parcpm._readers.values.cells import gap_words, kind_of, value_width, without_blank_end
from parcpm._readers.values.stamps import HALF_DAY, is_stamp

_GLANCE = 24
"""How many cells of a row tell whether it is data."""
_LETTERS = {"number": "n", "quantity": "q", "stamp": "s", "gap": "-", "text": "w"}
_VALUES = "nqs"
_MOST_HEADING_ROWS = 4


@dataclass(frozen=True)
class Outline:
    """Where a table's heading and data begin. Each row is given by its index in the sample."""

    start: int
    heading: int | None
    other_headings: list[int]
    key: int | None
    """The first column of values. A word in it marks a row that is not data."""
    passed_over: list[int]
    """The rows of numbers above `start`, other than lines of a header."""


class Survey:
    """Finds the `Outline` of a file's first rows from their shapes. A row's shape has a letter for
    the kind of each cell, as in `snn` for a time stamp and two numbers."""

    def __init__(
        self, rows: Sequence[Row], missing: Collection[str], pads_rows: bool, is_list: bool
    ) -> None:
        gaps = gap_words(missing)
        self._rows, self._pads, self._is_list = rows, pads_rows, is_list
        self._shapes = [
            "".join(
                "-" if gaps and cell.strip().casefold() in gaps else _LETTERS[kind_of(cell)]
                for cell in cells[:_GLANCE]
            )
            for _, cells, _ in rows
        ]
        self._take_block(0)

    def _take_block(self, start: int) -> None:
        """Learn what data look like from the block richest in numbers, from row `start` on."""
        rows = self._rows
        block = max(self._blocks(start), key=lambda each: sum(map(self._weight, each)), default=[])
        self._template = self._usual_shape(block)
        self._columns = [c for c, kind in enumerate(self._template) if kind in _VALUES]
        widths: dict[int, float] = defaultdict(float)
        for index in block[-50:]:
            widths[value_width(rows[index][1])] += self._weight(index)
        self._width = max(widths, key=widths.__getitem__, default=0)
        self._has_decimals = any(map(self._is_measured, block[-3:]))
        self._fits = [self._is_data(index) for index in range(len(rows))]
        self._first = next((i for i in block if self._fits[i]), block[0] if block else len(rows))
        self._typical = rows[self._first][1] if block else []

    def _weight(self, index: int) -> float:
        shape = self._shapes[index]
        values = sum(map(shape.count, _VALUES))
        return values and values**2 / (values + shape.count("w"))

    def _blocks(self, first: int) -> list[list[int]]:
        """Runs of rows with values, which either all start with a word or all do not."""

        def start(index: int) -> str:
            return self._shapes[index].lstrip("-")[:1] if self._weight(index) else ""

        later = range(first, len(self._rows))
        shown = (i for i in later if not self._rows[i][2] and self._shapes[i].strip("-"))
        runs = itertools.groupby(shown, lambda index: start(index) and start(index) == "w")
        return [list(run) for kind, run in runs if kind != ""][::-1]

    def _usual_shape(self, block: list[int]) -> str:
        weights: dict[str, float] = defaultdict(float)
        for index in block:
            weights[self._shapes[index].ljust(_GLANCE, "-")] += self._weight(index)

        def usual(column: int) -> str:
            return max(
                "nsqw-", key=lambda kind: sum(w for s, w in weights.items() if s[column] == kind)
            )

        return "".join(map(usual, range(_GLANCE))) if block else ""

    def _kinds(self, index: int) -> str:
        """The letters of a row's shape in the columns of values. A number with a unit counts as a
        word in a column whose data have no unit."""
        shape = self._shapes[index].ljust(_GLANCE, "-")
        return "".join(
            "w" if shape[c] == "q" and self._template[c] != "q" else shape[c] for c in self._columns
        )

    def _is_data(self, index: int) -> bool:
        _, cells, comment = self._rows[index]
        kinds = self._kinds(index)
        is_long = len(cells) >= (min(self._width, 2) if self._pads else self._width)
        if comment or not is_long or kinds.lstrip("-")[:1] == "w":
            return False
        if "w" not in kinds:
            return "w" not in self._shapes[index] or any(
                cell.strip(" -") for c, cell in enumerate(cells[:_GLANCE]) if c in self._columns
            )
        if self._has_decimals and not self._is_measured(index):  # channels go by numbers too
            return False
        numbers = kinds.count("n") + kinds.count("q")
        return numbers >= kinds.count("w") and (kinds[0] == "s") == (self._key_kind == "s")

    @property
    def _key_kind(self) -> str:
        return self._template[self._columns[0]]

    def _is_measured(self, index: int, but: Collection[int] = ()) -> bool:
        """Whether a row holds a stamp or a number that could not be the number of a column.

        Leading stamps do not count: a terminal program writes one before the line of names too.
        """
        cells, shape = self._rows[index][1], self._shapes[index]
        stamps = len(self._template) - len(self._template.lstrip("s"))
        return any(
            kind in "ns" and c not in but and not cells[c].strip().isdigit()
            for c, kind in enumerate(shape)
            if not (kind == "s" and c < stamps)
        )

    def _is_full(self, index: int) -> bool:
        names = without_blank_end(self._rows[index][1])
        return len(names) >= self._width or len(aligned(names, self._typical)) >= self._width

    def _is_words(self, index: int) -> bool:
        has_words = re.search("[wq]", self._shapes[index])
        return bool(has_words) and not (self._fits[index] or self._is_measured(index))

    def _could_be_heading(self, index: int) -> bool:
        return (
            self._is_words(index) and self._is_full(index) and bool(self._kinds(index).strip("-"))
        )

    def _leads_to_data(self, index: int) -> bool:
        later = range(index + 1, len(self._rows))
        starts = (i for i in later if not self._is_words(i) and self._kinds(i)[:1] != "w")
        return self._fits[next((i for i in starts if not self._rows[i][2]), index)]

    def _names(self, index: int, names: Collection[str]) -> tuple[int, bool]:
        """How many of the wanted names a row holds, and whether it names a time."""
        cells = without_blank_end(self._rows[index][1])
        if not (self._is_words(index) or any(cell.strip() in names for cell in cells[:_GLANCE])):
            return 0, False
        headings = Headings(cells)
        named = {column for name in names for column in headings.matches(name)}
        if self._is_measured(index, named) or (self._fits[index] and len(named) < len(names)):
            return 0, False
        if not named and self._is_full(index):
            named = {column for name in names for column in headings.mentions(name)}
        return len(named), any(is_named_time(headings, c) for c in range(min(len(cells), _GLANCE)))

    def outline(self, names: Collection[str], heading: int | None = None) -> Outline:
        """Find the heading and the data. `heading` is the row of names, if the format fixes it."""
        above: list[int] = []
        if heading is None:
            self._pass_settings(names)
            heading = self._named_row(names)
            top = self._top()
            if heading is None and top and self._could_be_heading(top - 1):
                heading = top - 1
            if heading is not None:
                heading, above = self._among_neighbours(heading, names)
        if heading is None:
            start, below = top - self._is_damaged(top - 1), []
        else:
            start = self._below(heading)
            below = [i for i in range(heading + 1, start) if not self._rows[i][2]]
        passed_over = [
            i
            for i in range(start)
            if i != heading
            and not self._rows[i][2]
            and self._weight(i)
            and (
                self._fits[i]
                or "w" not in self._shapes[i]
                or (i in below and not self._is_words(i))
            )
        ]
        others = above + [index for index in below if index not in passed_over]
        key = self._columns[0] if self._columns else None
        return Outline(start, heading, others, key, passed_over)

    def _pass_settings(self, names: Collection[str]) -> None:
        """If a row with all the wanted names lies below the chosen block, that block holds
        settings: choose the block again, below that row."""
        worded = (index for index in range(len(self._rows) - 1) if not self._fits[index])
        named = next((i for i in worded if names and self._names(i, names)[0] == len(names)), 0)
        if named > self._first and any(
            self._kinds(i)[:1] in "ns" and self._weight(i)
            for i in range(named + 1, len(self._rows))
        ):
            self._take_block(named + 1)

    def _named_row(self, names: Collection[str]) -> int | None:
        """The first of the rows with the most wanted names, or with the name of a time."""
        best, found = (0, False, False), None
        for index in range(min(self._first + 1, len(self._rows))):
            count, is_timed = self._names(index, names)
            if not (count or is_timed):
                continue
            is_full = self._is_full(index)
            is_sure = is_full and self._leads_to_data(index)
            is_enough = count + is_timed > 1 or (is_full and count == len(names))
            rank = (count if is_enough else 0, is_sure, is_timed)
            if (rank[0] or (is_sure and is_timed)) and rank > best:
                best, found = rank, index
        return found

    def _top(self) -> int:
        """The first row of data, found by searching upwards from the block as far as a heading."""
        top = self._first
        first_seen: dict[tuple[str, ...], int] = {}
        for index in range(top):
            first_seen.setdefault(tuple(self._rows[index][1]), index)
        for index in reversed(range(top)):
            is_repeated = first_seen[tuple(self._rows[index][1])] < index
            if self._fits[index]:
                top = index
            elif self._could_be_heading(index) and not is_repeated:
                break
        return top

    def _among_neighbours(self, found: int, names: Collection[str]) -> tuple[int, list[int]]:
        """The row of names in a heading of several rows, and the rows of that heading above it."""
        group = [found]
        while group[0] and len(group) < _MOST_HEADING_ROWS:
            if (
                not self._is_words(group[0] - 1)
                or self._rows[group[0] - 1][2] > self._rows[found][2]
            ):
                break
            group.insert(0, group[0] - 1)

        def rank(index: int) -> tuple[int, bool, bool, int]:
            count, is_timed = self._names(index, names)
            is_units = _is_unit_row(self._rows[index][1])
            return count, is_timed, not is_units, -index if count or is_timed else index

        heading = max((i for i in group if i == found or self._is_full(i)), key=rank)
        return heading, [index for index in group if index < heading and self._is_full(index)]

    def _below(self, heading: int) -> int:
        """The first row under a heading that is not a row of units, settings or statistics."""
        for index in range(heading + 1, len(self._rows)):
            cells, kinds = self._rows[index][1], self._kinds(index)
            is_dashes = not cells[0].strip() and {c.strip() for c in cells} == {"", "-"}
            is_rule = all(re.fullmatch(r"[-=_*]{4,}|", cell.strip()) for cell in cells)
            is_label = kinds[:1] == "w" and (
                not self._is_measured(index) or self._counts_rows(heading)
            )
            if kinds[:1] == "-" and index + 1 < len(self._rows):  # numbers of channels
                is_label = not self._is_measured(index) and self._is_words(index + 1)
            has_numbers = re.search("[nq]", kinds)
            is_words = self._is_words(index) and (not has_numbers or kinds[:1] == "w")
            is_heading = (is_label or is_words) and not (has_numbers and self._is_list)
            if not (self._rows[index][2] or is_dashes or is_rule or is_heading):
                return index
        return len(self._rows)

    def _counts_rows(self, heading: int) -> bool:
        """Whether the first column of values is a time or a counter, and not a sensor's."""
        key = self._columns[0]
        cells = [row[1][key].strip() for row in self._rows[self._first :][:3] if key < len(row[1])]
        is_counter = all(cell.isdecimal() and len(cell) < 20 for cell in cells)
        is_counter = is_counter and all(int(a) < int(b) for a, b in itertools.pairwise(cells))
        titles = (
            row[1][key : key + 1] for row in self._rows[heading : max(self._first, heading + 1)]
        )
        is_timed = any(title and is_named_time(Headings(title), 0) for title in titles)
        return self._key_kind == "s" or is_timed or (is_counter and self._template[:key] == "")

    def _is_damaged(self, index: int) -> bool:
        """Whether a row is data except for one word. It is kept, so that reading reports it."""
        if index < 0 or self._rows[index][2] or len(self._rows[index][1]) < self._width:
            return False
        kinds = self._kinds(index)
        return self._is_measured(index) and kinds.count("n") > kinds.count("w") == 1


def aligned(names: list[str], cells: list[str]) -> list[str]:
    """The names, with a blank one inserted for each cell that continues the cell before it.

    Spaces split `2025-05-14 10:21:56 PM 21.3 C` into five cells, which stand under two names.
    """
    cells = [cell.strip() for cell in without_blank_end(cells)]
    if not 0 < len(names) < len(cells) <= 4 * len(names):
        return names
    follows = [False, *itertools.starmap(_follows, itertools.pairwise(cells))]
    joins = [False, *(is_stamp(f"{a} {b}") for a, b in itertools.pairwise(cells))]
    for blanks in (follows, [a or b for a, b in zip(follows, joins, strict=True)]):
        if blanks.count(False) == len(names):
            spread = iter(names)
            return ["" if blank else next(spread) for blank in blanks]
    return names


def _follows(before: str, cell: str) -> bool:
    if kind_of(before) == "stamp":
        return bool(HALF_DAY.fullmatch(cell)) or cell == "->"
    return kind_of(before) in ("number", "gap") and bool(re.fullmatch(units.IN_CELL, cell))


def _is_unit_row(row: list[str]) -> bool:
    """Whether a row looks like units: its words repeat, stand in brackets or are known units."""
    cells = [cell.strip() for cell in without_blank_end(row)]
    is_bracketed = all(cell[0] in "([" for cell in cells if cell)
    named = list(filter(None, cells))
    return (
        is_bracketed or len(set(named)) < len(named) or 2 * sum(map(is_unit, named)) >= len(named)
    )
