"""Column names as people write them: with units, in any letter case."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property

from parcpm._readers.values.units import seconds_in, temperature_scale

FORMULA_START = re.compile(r"'*[-+=@]")
"""The start of a name that a spreadsheet would run as a formula. Such a name is written after an
apostrophe, which is dropped on reading."""

_UNITS = r"(?:[\u00b0\u00ba]|deg ?)[CFK]?|[CFK]|[u\u03bcm]?s|secs?|seconds|min|h|[u\u03bccm]?m|in|W"
_WITH_UNIT = re.compile(
    rf"(.+?) ?(?:[(\[{{<]([^()\[\]]*)[)\]}}>]|( in |[,/] ?|[ _]|(?=\u00b0))({_UNITS}))",
    re.IGNORECASE,
)
_ALSO_A_NAME = re.compile(r"[a-z]|in|min", re.IGNORECASE)
"""Units that also end ordinary names, as in T_F, T_in and T_min."""
_BETWEEN_PARTS = re.compile(r"[()\[\]{}<>:;,@|=/\\]| [-\u2013] ")
_CHANNEL = (
    r"(?:ch(?:an(?:nel)?)?|ai|tc?|temp|rtd|in(?:put)?|sensor|probe|kanal|canal|voie)[ _.#-]?\d+"
)
_QUANTITY = r"temp(?:erature?)?"
_BEFORE_NAME = re.compile(rf"^(?:{_CHANNEL}|{_QUANTITY}|\d+)[ _.-]+", re.IGNORECASE)
_AFTER_NAME = re.compile(rf"[ _.-]+(?:{_CHANNEL}|{_QUANTITY}|ave\.?|avg|last)$", re.IGNORECASE)
_DERIVED = re.compile(r"(?:alarm|alm|status|flag|std|stdev|sd|min|max|error|set ?point)\b")
"""Words that mark a column as being about a sensor, and not its readings."""


def name_in(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and FORMULA_START.match(cell) else cell


def _normal(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _split(heading: str) -> tuple[str, str, bool]:
    """A heading's stem, its unit, and whether the unit may be just an ending, as in `T_in`."""
    heading = _normal(heading[:200]).lstrip("#\ufeff")
    if not (match := _WITH_UNIT.fullmatch(heading)):
        return heading, "", False
    unit = (match[2] or match[4] or "").strip()
    return match[1], unit, match[3] in (" ", "_") and bool(_ALSO_A_NAME.fullmatch(unit))


def _in_lettered_series(name: str, unit: str, names: Collection[str]) -> bool:
    """Whether a unit is only a letter in a series, as the C of T_C is beside T_B or T_D."""
    if len(unit) != 1 or not unit.isascii():
        return False
    before, _, after = name.rpartition(unit)
    return any(f"{before}{chr(ord(unit) + step)}{after}" in names for step in (-1, 1))


def _parts(heading: str) -> set[str]:
    """The pieces of a name like `201 <centre> (C)` or `CH1: centre`, in lower case."""
    pieces = {piece.strip(" \"'") for piece in _BETWEEN_PARTS.split(_normal(heading[:200]))}
    pieces |= {_split(piece)[0] for piece in pieces if not _split(piece)[2]}
    for piece in list(pieces):
        pieces.add(_AFTER_NAME.sub("", _BEFORE_NAME.sub("", piece)))
        pieces.update(
            m[0].strip(" _.-") for p in (_BEFORE_NAME, _AFTER_NAME) if (m := p.search(piece))
        )
    return {piece.casefold() for piece in pieces if piece}


def is_unit(cell: str) -> bool:
    unit = _normal(cell).strip("()[]")
    return bool(re.fullmatch(_UNITS, unit) or seconds_in(unit) or temperature_scale(unit))


class Headings:
    """The names of the columns. A name is looked up as it is, without its unit, then in any case.

    `below` and `above` are further rows of the heading. They give units and second names.
    """

    def __init__(
        self,
        cells: Sequence[str],
        below: Sequence[Sequence[str]] = (),
        above: Sequence[Sequence[str]] = (),
    ) -> None:
        self.names = [name_in(cell) for cell in cells]
        self.stems: list[str] = []
        """The names without their units."""
        self.units: list[str] = []
        self.doubtful: list[bool] = []
        """For each column, whether its unit may be just the ending of its name, as in `T_in`."""
        self._indexes: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(4)]
        self._other_names = [
            [row[column] for row in (*below, *above) if column < len(row) and row[column].strip()]
            for column in range(len(cells))
        ]
        unit_row = max(below, key=lambda row: sum(map(is_unit, row[:50])), default=())
        known = set(self.names)
        for column, name in enumerate(self.names):
            if not name:
                others = (row[column] for row in (*above[-1:], *below[-1:]) if column < len(row))
                name = self.names[column] = next(filter(None, map(name_in, others)), "")
            stem, unit, doubtful = _split(name)
            if _in_lettered_series(name, unit, known):
                stem, unit, doubtful = _normal(name), "", False
            under = _normal(unit_row[column]).strip("()[]") if column < len(unit_row) else ""
            if under and (doubtful or not unit):
                unit, doubtful = under, False
            self.stems.append(stem)
            self.units.append(unit)
            self.doubtful.append(doubtful)
            keys = (name, stem, _normal(name).casefold(), stem.casefold())
            for index, key in zip(self._indexes, keys, strict=True):
                index[key].append(column)

    def matches(self, name: str, fits: Callable[[str], object] = bool) -> list[int]:
        """The columns called `name`. A doubtful unit is ignored only if `fits` accepts it."""
        normal = _normal(name)
        keys = (name, normal, normal.casefold(), normal.casefold())
        for index, key, by_stem in zip(self._indexes, keys, (False, True) * 2, strict=True):
            found = index.get(key, [])
            if by_stem:
                found = [c for c in found if not self.doubtful[c] or fits(self.units[c])]
            if found:
                return found
        return []

    def add_settings(self, rows: Iterable[Sequence[str]]) -> None:
        """Take second names from a table of channels, whose rows begin like `CH1, centre`."""
        by_channel = defaultdict(list)
        for column, stem in enumerate(self.stems):
            for title in {stem, *map(str.strip, self._other_names[column])}:
                if re.fullmatch(_CHANNEL, title, re.IGNORECASE):
                    by_channel[title].append(column)
                    by_channel[re.sub(r"\D", "", title)].append(column)
        for channel, name, *_ in (row for row in rows if len(row) > 1):
            if len(columns := self.matches(channel.strip()) or by_channel[channel.strip()]) == 1:
                self._other_names[columns[0]].append(name)

    def mentions(self, name: str) -> list[int]:
        """The columns that have a name as one part of theirs, or in another row of the heading.

        If some have a unit of temperature, only those are returned: the others are alarms or such.
        """
        found = self._by_part.get(_normal(name).casefold(), [])
        return [column for column in found if temperature_scale(self.units[column])] or found

    @cached_property
    def _by_part(self) -> dict[str, list[int]]:
        index = defaultdict(list)
        for column, (name, others) in enumerate(zip(self.names, self._other_names, strict=True)):
            parts = set().union(*map(_parts, (name, *others)))
            if not any(map(_DERIVED.match, parts)):
                for part in parts:
                    if "_" in part or not is_unit(part):
                        index[part].append(column)
        return index
