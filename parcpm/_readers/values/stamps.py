"""The ways to write a date and a clock time: which characters of a stamp hold which field."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

_MONTHS = (
    *("jan|ene|gen|jän", "feb|f[eé]v", "mar|mär|mrz|mrt", "apr|abr|avr", "ma[yijg]|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|ago|ao[uû]", "sep|set", "o[ck]t|ott|out", "nov"),
    "d[eé][cz]|dic",
)
_MONTH = re.compile(
    r"(?<![^\W\d])(?:" + "|".join(f"({names})" for names in _MONTHS) + r")[^\W\d_]{0,7}", re.I
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}|\([^\W\d]+\)", re.I)
_AM = r"a\.?\s?m|vorm|f\.?m|dop|ap|de|sa|öö|pg|π\.?μ|ص|上午|午前|오전"
_PM = r"p\.?\s?m|nachm|e\.?m|odp|ip|du|ch|ös|ptg|μ\.?μ|م|下午|午後|오후"
HALF_DAY = re.compile(rf"(?<![a-z])(?:{_AM}|(?P<pm>{_PM}))(?![a-z])\.?", re.I)
_DATES = (
    r"(?P<year>0000)(?:[-/.年년]|:(?=00:00 0)) ?(?P<month>00?)[-/.:月월] ?(?P<day>00?)[.日일]?",
    r"(?P<left>00?)[-/.] ?(?P<middle>00?)[-/.] ?(?P<year>0000|00)(?![:.]0)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?=[T_ -]0)",
)
_DATE = [re.compile(rf"(?<![0:]){pattern}(?:(?<!0)|(?!0))") for pattern in _DATES]
_CLOCK = re.compile(
    r"(?<![0:])(?:(?P<days>0{1,3})(?:(?<=000):(?=00:00:00(?!0))| ?d(?:ays?)?,? ?))?"
    r"(?P<first>0{1,4})(?:: ?| ?[h時时시] ?)(?P<second>00|0(?=[:'m分분]))"
    r"(?:(?:: ?|'| ?(?:min|[m分분]) ?)(?P<third>00?))?"
    r"(?:(?:[.,]|:(?=000))(?P<fraction>0+))?(?!0)(?: ?[s秒초](?![a-zA-Z]))?"
)
_CLOCK_BESIDE_DATE = re.compile(
    r"(?<!0)(?P<first>00?)([-._]?)(?P<second>00)\2(?P<third>00)(?:[.,_-](?P<fraction>0+))?(?!0)"
)
_ZONE = re.compile(
    r"\s*(?:Z|(?:UTC|GMT)?(?P<sign>[-+])(?P<zone>00?)(?::?(?P<zone_minutes>00))?"
    r"|UTC|GMT|(?P<name>[A-Z]{2,3}T))(?![0A-Za-z])"
)
_FILLING = re.compile(r"'?[\s,./_T-]*")
_TO_ZEROS = str.maketrans("123456789", "000000000")

_DAY, _MON, _HOUR = r"(0[1-9]|[12]\d|3[01])", r"(0[1-9]|1[0-2])", r"([01]\d|2[0-3])"
_YEAR, _SIXTY = r"((?:19|20)\d\d)", r"([0-5]\d)"
_TIME = rf"{_HOUR}{_SIXTY}{_SIXTY}(?:[.,](?=\d)|(?=\d{{3}}$)|$)(\d*)"
_RUNS_OF_DIGITS = {
    rf"{_YEAR}{_MON}{_DAY}{_TIME}": "{}-{}-{} {}:{}:{}.{}0",
    rf"{_DAY}{_DAY}{_YEAR}{_TIME}": "{}/{}/{} {}:{}:{}.{}0",
    rf"(\d\d){_MON}{_DAY}{_TIME}": "20{}-{}-{} {}:{}:{}.{}0",
    rf"{_YEAR}{_MON}{_DAY}{_HOUR}{_SIXTY}": "{}-{}-{} {}:{}",
    rf"{_DAY}{_DAY}(\d\d){_HOUR}{_SIXTY}{_SIXTY}": "{}/{}/{} {}:{}:{}",
    rf"{_YEAR}{_MON}{_DAY}": "{}-{}-{}",
}


@dataclass(frozen=True)
class StampForm:
    """The layout of a stamp, which all stamps share that differ only in their digits."""

    spans: dict[str, slice]
    """Each field's slice. A date has `day`, or `left` and `middle` if their order is unknown."""
    month: int = 0
    """The month, if it is written as a word."""
    afternoon: bool | None = None
    zone_sign: int = 0
    zone_name: str = ""

    @property
    def is_dated(self) -> bool:
        return "year" in self.spans

    @property
    def is_short(self) -> bool:
        """Whether it is a bare 12:30, which may be minutes and seconds."""
        return not ("third" in self.spans or self.is_dated) and self.afternoon is None


def zeroed(text: str) -> str:
    return text.translate(_TO_ZEROS)


def form_of(stamp: str) -> StampForm | None:
    return _form(zeroed(stamp)) if len(stamp) < 80 else None


def is_stamp(cell: str) -> bool:
    return form_of(cell) is not None


@functools.lru_cache(maxsize=1024)
def _form(rest: str) -> StampForm | None:
    """The form of a stamp whose digits are all 0; None if any part of it is not recognised."""
    spans: dict[str, slice] = {}

    def take(match: re.Match[str] | None) -> re.Match[str] | None:
        nonlocal rest
        if match:
            fields = (name for name, text in match.groupdict().items() if text and text[0] == "0")
            spans.update({name: slice(*match.span(name)) for name in fields})
            rest = rest[: match.start()] + " " * len(match[0]) + rest[match.end() :]
        return match

    date = take(next(filter(None, (pattern.search(rest) for pattern in _DATE)), None))
    clock = take(_CLOCK.search(rest) or (date and _CLOCK_BESIDE_DATE.search(rest)))
    half = take(HALF_DAY.search(rest)) if clock else None
    zone = take(_ZONE.match(rest, clock.end())) if clock else None
    weekday = take(_WEEKDAY.search(rest))
    month = None if date else take(_MONTH.search(rest))
    if month:
        numbers = list(re.finditer("0+", rest))
        sizes = [len(number[0]) for number in numbers]
        if sizes not in ([1, 2], [2, 2], [1, 4], [2, 4], [4, 1], [4, 2]):
            return None
        day, year = numbers[::-1] if sizes[0] == 4 else numbers
        spans.update(day=slice(*day.span()), year=slice(*year.span()))
        rest = rest.replace("0", " ")
    if not (date or month) and (weekday or rest.removeprefix("'").strip()):
        return None
    if not spans or not _FILLING.fullmatch(rest):
        return None
    return StampForm(
        spans,
        (month.lastindex or 0) if month else 0,
        bool(half["pm"]) if half else None,
        int(zone["sign"] + "1") if zone and zone["sign"] else 0,
        (zone["name"] or "") if zone else "",
    )


def spelled_out(cells: Sequence[str]) -> list[str] | None:
    """Runs of digits like 20250514102156 as stamps; None unless all are dates of one form."""
    for pattern, template in _RUNS_OF_DIGITS.items():
        fullmatch, stamps = re.compile(pattern).fullmatch, []
        for cell in cells:
            if not (match := fullmatch(cell)):
                break
            stamps.append(template.format(*match.groups()))
        else:
            return stamps or None
    return None
