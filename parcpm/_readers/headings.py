"""Column names as people write them: with units, in any letter case."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

FORMULA_START = re.compile(r"'*[-+=@]")
"""A spreadsheet would run such a name, so it is written after an apostrophe, and read without."""

_UNITS = r"(?:[\u00b0\u00ba]|deg ?)[CFK]?|[CFK]|[u\u03bcm]?s|secs?|seconds|min|h|[u\u03bccm]?m|in|W"
_WITH_UNIT = re.compile(
    rf"(.+?) ?(?:[(\[{{<]([^()\[\]]*)[)\]}}>]|( in |[,/] ?|[ _]|(?=\u00b0))({_UNITS}))",
    re.IGNORECASE,
)
_ALSO_A_NAME = re.compile(r"[a-z]|in|min", re.IGNORECASE)
"""Units that also end ordinary names, as in T_F, T_in and T_min."""


def name_in(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and FORMULA_START.match(cell) else cell


def _normal(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _split(heading: str) -> tuple[str, str, bool]:
    """The stem, the unit, and whether that may be just the name's ending, as in `T_in`."""
    heading = _normal(heading[:200]).lstrip("#\ufeff")
    if not (match := _WITH_UNIT.fullmatch(heading)):
        return heading, "", False
    unit = (match[2] or match[4] or "").strip()
    return match[1], unit, match[3] in (" ", "_") and bool(_ALSO_A_NAME.fullmatch(unit))


def _in_lettered_series(name: str, unit: str, names: Collection[str]) -> bool:
    """Whether the unit is a letter that counts, as the C of T_C does beside T_B or T_D."""
    if len(unit) != 1 or not unit.isascii():
        return False
    before, _, after = name.rpartition(unit)
    return any(f"{before}{chr(ord(unit) + step)}{after}" in names for step in (-1, 1))


class Headings:
    """A row of names. A name is looked up as it is, then without its unit, then in any case."""

    def __init__(self, cells: Sequence[str], unit_row: Sequence[str] = ()) -> None:
        self.names = [name_in(cell) for cell in cells]
        self.stems: list[str] = []
        """The names without their units."""
        self.units: list[str] = []
        self.doubtful: list[bool] = []
        """Whether a unit may be just the name's ending."""
        self._indexes: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(4)]
        known = set(self.names)
        for column, name in enumerate(self.names):
            stem, unit, doubtful = _split(name)
            if _in_lettered_series(name, unit, known):
                stem, unit, doubtful = _normal(name), "", False
            below = _normal(unit_row[column]).strip("()[]") if column < len(unit_row) else ""
            if below and (doubtful or not unit):
                unit, doubtful = below, False
            self.stems.append(stem)
            self.units.append(unit)
            self.doubtful.append(doubtful)
            keys = (name, stem, _normal(name).casefold(), stem.casefold())
            for index, key in zip(self._indexes, keys, strict=True):
                index[key].append(column)

    def matches(self, name: str, fits: Callable[[str], object] = bool) -> list[int]:
        """The columns of that name. A doubtful unit is left off a name only if it `fits`."""
        normal = _normal(name)
        keys = (name, normal, normal.casefold(), normal.casefold())
        for index, key, by_stem in zip(self._indexes, keys, (False, True) * 2, strict=True):
            found = index.get(key, [])
            if by_stem:
                found = [c for c in found if not self.doubtful[c] or fits(self.units[c])]
            if found:
                return found
        return []
