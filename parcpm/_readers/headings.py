"""Column names as people write them: with units, in any letter case."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

FORMULA_START = re.compile(r"'*[-+=@]")
"""A spreadsheet would run such a name, so it is written after an apostrophe, and read without."""

_UNITS = r"(?:[\u00b0\u00ba]|deg ?)[CFK]?|[CFK]|[u\u03bcm]?s|secs?|seconds|min|h|[u\u03bccm]?m|in|W"
_WITH_UNIT = re.compile(
    rf"(.+?) ?(?:[(\[{{<]([^()\[\]]*)[)\]}}>]|(?: in |[,/] ?|[ _]|(?=\u00b0))({_UNITS}))",
    re.IGNORECASE,
)


def name_in(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and FORMULA_START.match(cell) else cell


def _normal(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def split_unit(heading: str) -> tuple[str, str]:
    """`T1 (degC)` gives `T1` and `degC`."""
    heading = _normal(heading[:200]).lstrip("#\ufeff")
    match = _WITH_UNIT.fullmatch(heading)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (heading, "")


class Headings:
    """A row of names. A name is looked up as it is, then without units, then in any case."""

    def __init__(self, cells: Sequence[str], unit_row: Sequence[str] = ()) -> None:
        self.names = [name_in(cell) for cell in cells]
        split = [split_unit(name) for name in self.names]
        self.bare = [name.casefold() for name, _ in split]
        self.units = [unit for _, unit in split]
        for column, unit in enumerate(unit_row[: len(cells)]):
            self.units[column] = self.units[column] or _normal(unit).strip("()[]")
        self._indexes: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(4)]
        for column, (name, (bare, _)) in enumerate(zip(self.names, split, strict=True)):
            keys = (name, bare, _normal(name).casefold(), bare.casefold())
            for index, key in zip(self._indexes, keys, strict=True):
                index[key].append(column)

    def matches(self, name: str) -> list[int]:
        normal = _normal(name)
        keys = (name, normal, normal.casefold(), normal.casefold())
        found = (index.get(key) for index, key in zip(self._indexes, keys, strict=True))
        return next(filter(None, found), [])
