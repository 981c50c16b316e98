"""Lines of `name:value` pairs, as microcontrollers print them, as rows under their names."""

import re
from collections import Counter
from collections.abc import Iterator

from parcpm._readers.options import TextOptions
from parcpm._readers.sources.lines import TextLines
from parcpm._readers.sources.rows import Batch, Row, Rows
from parcpm._readers.sources.text import LEADING_STAMP
from parcpm._readers.values import units

_NUMBER = r"[-+\u2212]?(?:\d+(?:\.\d*|,\d+(?![.\d]))?|\.\d+)(?:[eE][-+]?\d+)?"
_STAMP = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?Z?"
_END = r"(?![^\s,;|}\]&\"])"
_VALUE = rf"(?:{_STAMP}|{_NUMBER}(?: ?(?:{units.IN_CELL})(?! *[:=]))?){_END}"
_ITEM = re.compile(
    rf'[\s,;|{{}}\[\]>&]*+(?:"?(?P<name>[^\W\d][^:=,;|\t"]{{0,60}}?)"? *[:=] *+'
    rf'"?(?P<value>{_VALUE}|(?![^\s,;|}}&"]*+ *[:=])[^\s,;|}}&"]*+)"?|(?P<bare>{_VALUE})|$)'
)
_LONGEST = 20_000
_CLOCK = "clock"

Items = dict[str, str]


def _items(line: str) -> Items:
    """A line's values by name, or nothing if it is other text. A bare value is named `#1`, ..."""
    items: Items = {}
    position = bare = 0
    if line.startswith("{"):
        line = line.replace("'", '"')
    if stamp := LEADING_STAMP.match(line):
        items[_CLOCK], position = " ".join(filter(None, stamp.groups())), stamp.end()
    while position < len(line):
        if len(line) > _LONGEST or not (item := _ITEM.match(line, position)):
            return {}
        if item["name"]:
            name = item["name"].strip()
            items[name + " " * sum(each.strip() == name for each in items)] = item["value"]
        elif item["bare"]:
            items[f"#{(bare := bare + 1)}"] = item["bare"]
        position = item.end()
    return items


def _named(items: Items) -> list[str]:
    return [name for name in items if name != _CLOCK and name[0] != "#"]


def pair_names(lines: TextLines) -> list[str]:
    """The names of the columns if the file's lines hold name:value pairs; else an empty list."""

    def holds_pairs(line: str) -> bool:
        items = _items(line) if re.search(r"[^\d\s] *[:=]|\w *=|\d: |[^\W\d]\w*:", line) else {}
        named = _named(items)
        return any(items[name][-1:] for name in named) and 2 * len(named) > len(items) - 1

    if 2 * sum(map(holds_pairs, lines.typical)) <= len(lines.typical):
        return []
    records = [_items(line) for line in lines.head]
    counts = Counter(name for items in records if _named(items) for name in items)
    usual = counts.most_common(2)[-1][1]
    if usual < min(2, len(lines.typical)) or 2 * usual * len(counts) < len(lines.typical):
        return []  # a header of settings: no name comes again
    fullest = max(records, key=lambda items: sum(map(counts.__getitem__, items)))
    in_order = dict.fromkeys([*fullest, *counts] if len(_named(fullest)) > 1 else counts)
    return [name for name in in_order if counts[name] > 1 or usual == 1]


class PairRows(Rows):
    """One row for each line, or for each round of lines if every line holds one sensor's value."""

    def __init__(self, lines: TextLines, options: TextOptions, names: list[str]) -> None:
        super().__init__(lines.path, options.skip)
        self._lines, self._columns = lines, {name: index for index, name in enumerate(names)}
        sensors = set(_named(dict.fromkeys(names, "")))
        self._spans_lines = not any(sensors <= set(_items(line)) for line in lines.head)
        self.form = f"{lines.encoding}, name:value pairs"

    def _batches(self, start: int) -> Iterator[Batch]:
        if start <= self.skip + 1:
            yield [(0, [name.strip() for name in self._columns], False)]
        row: Row | None = None
        last = 0
        for first, lines in self._lines.chunks(max(start, self.skip + 1)):
            rows: list[Row] = []
            for number, line in enumerate(lines, first):
                items = _items(line)
                places = [self._columns[name] for name in _named(items) if name in self._columns]
                if row and not (self._spans_lines and (not places or min(places) > last)):
                    rows.append(row)
                    row = None
                if not places:
                    if not (row or self._spans_lines) and line.strip():
                        rows.append((number, [f"'{line}'"], False))
                    continue
                row, last = row or (number, [""] * len(self._columns), False), max(places)
                for name, value in items.items():
                    if name in self._columns and not row[1][self._columns[name]]:
                        row[1][self._columns[name]] = value or "nan"
            yield rows
        if row:
            yield [row]
