"""The files of a film, in the order in which people number them."""

import glob
import itertools
import os
import re
from collections import Counter
from decimal import Decimal
from pathlib import Path
from typing import Any

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.files import locate

_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?)")


def natural_key(path: Path) -> list[Any]:
    parts = _NUMBER.split(str(path).casefold())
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


def check_numbering(paths: list[Path], label: str) -> None:
    """Frames get their times by counting, so a stray or missing file would shift the later ones."""
    keys = [natural_key(path) for path in paths]
    usual = Counter(tuple(key[::2]) for key in keys).most_common(1)[0][0]
    for path, key in zip(paths, keys, strict=True):
        if tuple(key[::2]) != usual and len(usual) > 1:
            raise InputError(
                f"{label}: {path} is not named like the other frames; narrow the pattern, "
                "or give the files as a list"
            )
    if len(usual) == 1:
        return
    varying = [i for i in range(1, len(keys[0]), 2) if len({key[i] for key in keys}) > 1]
    if len(varying) != 1:
        return
    steps = [after[varying[0]] - before[varying[0]] for before, after in itertools.pairwise(keys)]
    least = min(filter(None, steps))
    for index, step in enumerate(steps):
        if step == 0 or (step >= 2 * least and 2 * steps.count(least) >= len(steps)):
            raise InputError(
                f"{label}: the numbering is uneven from {paths[index].name} to "
                f"{paths[index + 1].name}, as if a frame were missing or doubled; mend that, "
                "or give each frame's time in the experiment's times in place of a rate"
            )
