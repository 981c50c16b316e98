"""The files of a film, in the order in which people number them."""

import glob
import itertools
import os
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

from parcpm._readers import limits
from parcpm._readers.files import locate

_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?)")


def natural_key(path: Path) -> list[Any]:
    """A sort key that orders numbers by value, and `a.csv` before `a (1).csv` and `a-1.csv`."""
    suffix = "" if path.suffix[1:].isdigit() else path.suffix
    parts = _NUMBER.split((str(path).removesuffix(suffix) + "\0" + suffix).casefold())
    return [Decimal(part) if index % 2 else part for index, part in enumerate(parts)]


def matching(folder: Path, pattern: str) -> list[Path]:
    """The files that a path, a folder or a pattern with * and ? stands for; perhaps none."""
    path = locate(folder, pattern)
    if os.path.isfile(path):
        return [path]
    if os.path.isdir(path):
        found = glob.iglob(os.path.join(glob.escape(str(path)), "*"))
    else:
        inner = os.path.expanduser(pattern.replace("\\", "/").replace("\0", "?"))
        found = glob.iglob(os.path.join(glob.escape(str(folder)), inner))
    paths = map(Path, filter(os.path.isfile, itertools.islice(found, limits.FRAMES + 1)))
    return sorted(paths, key=natural_key)
