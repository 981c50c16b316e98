"""Whether a film's rate agrees with the numbers and times that its files carry.

Frames get their times by counting, so a stray or missing file would shift all later ones.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.pictures.listing import natural_key
from parcpm._readers.pictures.stacks import Recorded
from parcpm._readers.values.clock import DAY, unwrapped
from parcpm._readers.values.units import seconds_in
from parcpm._types import Array

_DATE = r"(?:(?:19|20)\d\d([-_.]?)[01]\d\2[0-3]\d|[0-3]\d[-_.][0-3]\d[-_.](?:19|20)\d\d)[-_ T]?"
_STAMPED = re.compile(
    rf"(.*?)(?<!\d)(?:{_DATE}|(?=\d\d[-:h]\d\d[-:m]))(?P<h>[01]\d|2[0-3])[-_.:h]?(?P<m>[0-5]\d)"
    r"[-_.:m]?(?P<s>[0-5]\d)(?:[-_.,]?(?P<fraction>\d{3,6}))?(?!\d)"
)
_GIVE_TIMES = "give each frame's time in the experiment's times in place of a rate"
_UNITS_OF_CASES = (1.0, 1e-3, 60.0, 3600.0)
_LONGEST_HOLE = 30
"""The longest accepted step between two frames' numbers, unless the film has more frames than this.
A longer step more likely means that the files are out of order."""


def frame_numbers(paths: Sequence[Path], rate: float, label: str) -> Array:
    """Each file's frame number, in steps of 1/rate after the first, as the names show it."""
    counted = np.arange(len(paths))
    stamps = [match for path in paths if (match := _STAMPED.match(path.stem))]
    keys = [natural_key(path) for path in paths]
    is_stamped = len(stamps) == len(paths) and len({stamp[1] for stamp in stamps}) == 1
    if is_stamped and len({stamp[0] for stamp in stamps}) > 1:
        if _has_counter(keys):
            return counted
        return steps_of_rate(_clock_times(stamps, paths), rate, label)
    if _has_repeats_numbered(paths) or _has_repeats_lettered(paths):
        return counted
    usual = Counter(tuple(key[::2]) for key in keys).most_common(1)[0][0]
    for path, key in zip(paths, keys, strict=True):
        if tuple(key[::2]) != usual and len(usual) > 1:
            raise InputError(
                f"{label}: {path} is not named like the other frames; narrow the pattern, "
                "or give the files as a list"
            )
    varying = [i for i in range(1, len(usual) * 2 - 1, 2) if len({key[i] for key in keys}) > 1]
    names = [path.name for path in paths]
    if rate <= 1 and (seconds := _seconds_across_minutes(paths)) is not None:
        return steps_of_rate(Recorded(seconds, 1.0, names), rate, label)
    if len(varying) != 1:
        return counted
    numbers = [key[varying[0]] for key in keys]
    offsets = np.array([float(number - numbers[0]) for number in numbers])
    digits = max(-number.as_tuple().exponent for number in numbers)
    after = re.match(r"[ _]?([a-z\u00b5]*)", usual[varying[0] // 2 + 1])
    unit = seconds_in(after[1]) if after and after[1] not in ("d", "h") else None
    steps = np.diff(offsets)
    if not unit and not steps.all():
        raise _uneven(names, int(steps.argmin()), label)
    least = steps[steps > 0].min()
    unit = unit or next((u for u in (1.0, 1e-3) if abs(least * u * rate - 1) < 0.05), None)
    if unit or digits:
        size = unit or 1.0
        return steps_of_rate(Recorded(offsets * size, size * 10.0**-digits, names), rate, label)
    if (steps >= 2 * least).any():
        raise _uneven(names, int((steps >= 2 * least).argmax()), label)
    return counted


def steps_of_rate(recorded: Recorded, rate: float, label: str) -> Array:
    """The number of each frame, with holes where the recorded times skip whole steps."""
    seconds, counted = recorded.seconds - recorded.seconds[0], np.arange(recorded.seconds.size)

    def fits(numbers: Array, step: float) -> bool:
        off = seconds - numbers * step
        slack = max(0.999 * recorded.resolution, step / 2)
        return np.abs(np.diff(off)).max() <= slack and np.ptp(off) <= slack + 0.005 * seconds[-1]

    if any(fits(counted, unit / rate) for unit in _UNITS_OF_CASES):
        return counted
    steps = np.diff(seconds) * rate
    whole = np.round(steps)
    is_fine = recorded.resolution * rate <= 1.001
    if whole.max() > max(counted.size, _LONGEST_HOLE):
        index = int(whole.argmax())
        raise InputError(
            f"{label}: {steps[index] / rate:g} s lie between {recorded.names[index]} and "
            f"{recorded.names[index + 1]}; list the frames' files in their order, or {_GIVE_TIMES}"
        )
    if is_fine and whole.min() == 1 and np.abs(steps - whole).max() < 0.1:
        return np.r_[0, np.cumsum(whole)]
    if seconds[-1] > 0 and fits(counted, seconds[-1] / counted[-1]):
        raise InputError(
            f"{label}: by their own times, from {recorded.names[0]} to {recorded.names[-1]}, the "
            f"frames come at {counted[-1] / seconds[-1]:.4g} a second, not at rate = {rate:g}; "
            f"correct rate, or {_GIVE_TIMES}"
        )
    raise _uneven(recorded.names, int(np.abs(steps - 1).argmax()), label)


def _uneven(names: Sequence[str], index: int, label: str) -> InputError:
    return InputError(
        f"{label}: the numbering is uneven from {names[index]} to {names[index + 1]}, "
        f"as if a frame were missing or doubled; correct the files, or {_GIVE_TIMES}"
    )


def _clock_times(stamps: Sequence[re.Match[str]], paths: Sequence[Path]) -> Recorded:
    """The clock times in files' names. Digits after the seconds are taken as their fraction, unless
    they count the frames."""
    whole = np.array([3600.0 * int(s["h"]) + 60 * int(s["m"]) + int(s["s"]) for s in stamps])
    digits = [stamp["fraction"] or "" for stamp in stamps]
    steps = {int(b) - int(a) for a, b in itertools.pairwise(digits) if a and b and b > a}
    size = len(digits[0]) if len(set(map(len, digits))) == 1 and steps != {1} else 0
    fraction = np.array([float(f"0.{each}") for each in digits]) if size else 0.0
    seconds = unwrapped(whole % DAY + fraction, is_dated=False).seconds
    return Recorded(seconds, 10.0**-size, [path.name for path in paths])


def _seconds_across_minutes(paths: Sequence[Path]) -> Array | None:
    """The seconds in names like 21-59, 22-00 or 2159, 2200; None unless a carry at 60 shows that
    the numbers are a clock."""
    fields = [re.findall(r"\d+", path.stem) for path in paths]
    columns = [list(each) for each in zip(*fields, strict=False) if len(set(each)) > 1]
    if len(columns) == 1 and 4 <= len(columns[0][0]) <= 6:
        number = np.array(columns[0], float)
        parts = np.array([number // 10_000, number // 100 % 100, number % 100])
    elif 2 <= len(columns) <= 3 and all(len(cell) <= 2 for each in columns for cell in each):
        parts = np.array(columns, float)
    else:
        return None
    seconds = 60.0 ** np.arange(len(parts))[::-1] @ parts
    steps, carries = np.diff(seconds), np.diff(parts[-1]) < 0
    if parts[1:].max() > 59 or steps.min() <= 0 or carries.all() or not carries.any():
        return None
    is_even = steps[carries].min() <= 5 * np.median(steps[~carries]) and steps[carries].min() < 30
    is_count = len(columns) == 1 and np.ptp(np.diff(number)) <= np.ptp(steps)
    return seconds if is_even and not is_count else None


def _has_counter(keys: Sequence[list]) -> bool:
    """Whether the first or last number of the names counts the frames one by one, beside a time.

    Such a time may be that of the export. Seconds that repeat do not pass for a counter.
    """
    if len({len(key) for key in keys}) > 1:
        return False
    varying = [i for i in range(1, len(keys[0]), 2) if len({key[i] for key in keys}) > 1]
    counters = [i for i in varying if all(b[i] - a[i] == 1 for a, b in itertools.pairwise(keys))]
    return bool(counters) and len(varying) > 1


def _has_repeats_numbered(paths: Sequence[Path]) -> bool:
    """Whether the names go like 57, 57_0, 57_1, 58, 58_0: each plain name, then its repeats."""
    plain, repeats = paths[0].stem, Counter[str]()
    for path in paths[1:]:
        if re.fullmatch(re.escape(plain) + r"(?:[-_ ]?\(\d+\)|[-_ ]\d+|[-_ ]?[a-z])", path.stem):
            repeats[plain] += 1
        elif re.sub(r"\d+", "0", path.stem) == re.sub(r"\d+", "0", plain):
            plain = path.stem
        else:
            return False
    return len(repeats) > 1 and len(paths) - repeats.total() <= len(repeats) + 2


def _has_repeats_lettered(paths: Sequence[Path]) -> bool:
    """Whether the names go like 57a, 57b, 58a."""
    forms = {re.sub(r"\d+", "0", path.stem) for path in paths}
    is_lettered = all(re.search(r"0[-_ ]?[a-z]$", form) for form in forms)
    return is_lettered and len(forms) > 1 == len({form[:-1] for form in forms})
