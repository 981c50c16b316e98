"""Units of time and temperature, as people and instruments spell them."""

import re
import unicodedata

_SECONDS_IN = {
    r"s|secs?|se[kg]|se[ckg][ou]nd(?:[aeioy]|[eo]?s|en|er)?|с|сек|секунд\w*|秒|초": 1.0,
    r"ms|mse[ckg]s?|mill?i-?(?:s|se[ckg]\w*)|мс|мсек|миллисекунд\w*|毫秒|ミリ秒": 1e-3,
    r"[uμ](?:s|se[ckg]s?)|mi[ck]ro-?(?:s|se[ckg]\w*)|мкс|微秒": 1e-6,
    r"ns|nsecs?|nano-?(?:s|se[ckg]\w*)": 1e-9,
    r"mins?|mn|minuu?t\w*|мин|минут\w*|хв|分[钟鐘]?|분|dk|dakika|perc": 60.0,
    r"h|hrs?|hours?|std|stunden?|heures?|horas?|ore|uur|godz|ч|час\w{0,2}|小[时時]": 3600.0,
    r"d|days?|tage?|jours?|d[ií]as?|giorni|сут|天": 86400.0,
}
_SHORT_FOR_TIME = {"m": 60.0, "時間": 3600.0, "时": 3600.0, "cs": 0.01, "ds": 0.1}
"""Units that measure time only in a column that is known to hold times."""
_MULTIPLE = re.compile(r"[x×*]? ?(\d*[1-9]\d*(?:[.,]\d+)?|0[.,]0*[1-9]\d*)(?:/(10+))? ?(\D+)")
_WORD = re.compile(r"[^\W\d_]+")
_TEMPERATURE = re.compile(r"(?:.*[\W_]|o|deg\w*?)?(?:([cfk])|(c)elsius|(f)ahrenheit|(k)elvin)")

IN_CELL = (
    r"(?:[°º˚*'] ?|[dD]eg(?:\.|rees)? ?|o)?(?:Celsius|Fahrenheit|Kelvin|[CFK])|[℃℉°]|deg"
    r"|[muµμ]?[VAW]|[muµμ]?s|secs?|SECS|min|h|[cm]?m|k?(?:Ω|Ohm)|%"
)
"""A pattern of the units that instruments write after each number."""


def seconds_in(unit: str) -> float | None:
    """The seconds in a unit of time; None for any other unit."""
    unit = unicodedata.normalize("NFKC", unit).casefold().strip(" .")
    return next((size for name, size in _SECONDS_IN.items() if re.fullmatch(name, unit)), None)


def time_unit(name: str, unit: str) -> float | None:
    """The seconds in one unit of a column of times, from its unit or else its name.

    It understands `min.`, `1/100 s`, `elapsed minutes`, `millis` and `timeMs`.
    """
    factor = 1.0
    if multiple := _MULTIPLE.fullmatch(unit):
        factor, unit = float(multiple[1].replace(",", ".")) / int(multiple[2] or 1), multiple[3]
    if size := seconds_in(unit) or _SHORT_FOR_TIME.get(unit.casefold()):
        return factor * size
    if re.match(r"\W*[x×]? ?\d", unit):
        return None
    for text in (unit, name, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)):
        words = _WORD.findall(re.sub(r"(?i)of.?day", "", text))
        if size := next(filter(None, map(seconds_in, reversed(words))), None):
            return size
    return None


def temperature_scale(unit: str) -> str | None:
    """`c`, `f` or `k` for a unit of temperature; None for any other unit."""
    match = _TEMPERATURE.fullmatch(unicodedata.normalize("NFKC", unit).casefold())
    return "".join(match.groups("")) if match else None
