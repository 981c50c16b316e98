"""The times that the titles and labels of frames state, in a file that holds many."""

import re
from collections.abc import Sequence

import numpy as np

from parcpm._readers.pictures.stacks import Recorded
from parcpm._readers.values.cells import as_float
from parcpm._readers.values.clock import read_stamps
from parcpm._readers.values.stamps import form_of

_TIME_OR_NUMBER = re.compile(
    r"\W*(?:(?:t|time|zeit|frame|image)(?: ?[(\[]\w+[)\]])?[ #:=]*)?(\d+(?:[.,](\d+))?) ?\w{0,3}",
    re.IGNORECASE,
)


def recorded_in(titles: Sequence[list[list[str]]], places: Sequence[str]) -> Recorded | None:
    """The frames' times from clock times in their titles, else from plain numbers, else None.
    `titles` holds, for each frame, the cells of its title rows and its label."""
    return _clocks(titles, places) or _numbers(titles, places)


def _clocks(titles: Sequence[list[list[str]]], places: Sequence[str]) -> Recorded | None:
    stamps = []
    for rows in titles:
        cells = (cell.strip() for row in rows for cell in row)
        clocks = [cell for cell in cells if (form := form_of(cell)) and "third" in form.spans]
        if len(clocks) != 1:
            return None
        stamps += clocks
    form = form_of(stamps[0])
    digits = len(stamps[0][form.spans["fraction"]]) if form and "fraction" in form.spans else 0
    times = read_stamps(stamps, None, False, places.__getitem__)
    return Recorded(times.seconds, 10.0**-digits, places)


def _numbers(titles: Sequence[list[list[str]]], places: Sequence[str]) -> Recorded | None:
    """The frames' times from plain numbers in their titles. None if these are whole numbers that
    rise evenly, which only count the frames."""
    found = []
    for rows in titles:
        matches = [m for row in rows if (m := _TIME_OR_NUMBER.fullmatch(" ".join(row).strip()))]
        if not matches:
            return None
        found.append(matches[-1])
    numbers = np.array([as_float(match[1]) for match in found])
    steps = np.diff(numbers)
    if steps.min() <= 0 or (np.ptp(steps) == 0 and not (numbers % 1).any()):
        return None
    return Recorded(numbers, 10.0 ** -max(len(match[2] or "") for match in found), places)
