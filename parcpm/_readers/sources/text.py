"""A text file as rows of cells, whatever separates them."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.options import TextOptions
from parcpm._readers.sources.lines import LINES_IN_CELL, TextLines
from parcpm._readers.sources.rows import Batch, EvenLines, Row, Rows
from parcpm._readers.values.cells import is_value, kind_of

LEADING_STAMP = re.compile(
    r"\[?(?:(\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[ T])?(\d\d?:\d\d:\d\d(?:[.,:]\d+)?(?: ?[AP]M)?)"
    r"(?:\]? *(?:-+>|=>|>+|\u2192|:(?= ))|\]| (?=\S)) *"
)
"""The date and the time that a terminal program writes before each line that it receives."""

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = re.compile(r"\s*(?:#+|%|//) +")
_SPACED_CELL = re.compile(
    r'"((?:[^"]|"")*+)"|([(\[][^ \t]*|[^ \t]+(?: [(\[][^\d()\[\]][^()\[\]]{0,12}[)\]])?)'
)
"""A quoted cell, or a word with the unit in brackets that may follow it."""
_LONE_SIGN = re.compile(r"(?<!\S)([-+]) +(?=\d)")
_NUMBER_STARTS = frozenset("0123456789+-.,;|\t")
_LEAST_EVEN_LINES = 4
_GLANCE = 300
"""How many characters of a line are examined to find its separator."""


class TextRows(Rows):
    def __init__(self, lines: TextLines, options: TextOptions) -> None:
        super().__init__(lines.path, options.skip)
        self._lines = lines
        given = {"tab": "\t", "space": " "}.get(options.separator or "", options.separator)
        typical = [line[:_GLANCE] for line in lines.typical]
        present = (mark for mark in "\t;|," if mark != options.decimal and mark in "".join(typical))
        self._separator = given or _vote(typical, options.decimal) or next(present, "\t")
        self._stamp_cells = self._width = 0
        self._keeps_stamps = not getattr(options, "rate", None)
        self._find_leading_stamps(given, options.decimal)
        self.separator = self._separator
        self._joins_signs = self.separator == " " and any(" + " in f" {line}" for line in typical)
        if self.separator != " ":
            lines.check_count(self.separator, limits.TABLE_CELLS, "cells")
        self.form = f"{lines.encoding}, separated by {_SEPARATORS[self.separator]}"
        if self._stamp_cells:
            self.form += " after a time"
        if lines.is_guessed:
            self.guessed_encoding = lines.encoding

    def _find_leading_stamps(self, given: str | None, decimal: str | None) -> None:
        """Find lines like `10:21:56 -> 21.3,20.8`, where the time is set off in its own way."""
        typical = self._lines.typical
        stamped = [match for match in map(LEADING_STAMP.match, typical) if match]
        if 2 * len(stamped) <= len(typical):
            return
        rests = [match.string[match.end() :] for match in stamped]
        inner = given or _vote([rest[:_GLANCE] for rest in rests], decimal) or self._separator

        def garbles(match: re.Match[str]) -> bool:
            line = match.string[:_GLANCE]
            texts = [c for c in _split(line, self._separator)[:4] if kind_of(c) == "text"]
            return not is_value(_split(line, inner)[0]) and bool(re.search(r"\d", "".join(texts)))

        if 2 * sum(map(garbles, stamped)) > len(typical):
            self._separator, self._stamp_cells = inner, 2 if stamped[-1][1] else 1
            self._keeps_stamps |= stamped[-1][0].rstrip()[-1] not in ">\u2192"
            widths = Counter(len(_split(rest[: 100 * _GLANCE], inner)) for rest in rests)
            self._width = self._stamp_cells + widths.most_common(1)[0][0]

    def _batches(self, start: int) -> Iterator[Batch]:
        for first, lines in self._lines.chunks(start):
            plain = None if self._stamp_cells or self._joins_signs else self._unquoted(lines)
            if plain is None:
                yield self._rows(first, lines)
                continue
            separator = None if self._separator == " " else self._separator
            done = 0
            for begin, end in _even_stretches(plain, separator):
                if done < begin:
                    yield self._rows(first + done, lines[done:begin])
                even = EvenLines(first + begin, plain[begin:end], separator)
                self._check_width(even.first, even.width)
                yield even
                done = end
            if done < len(lines):
                yield self._rows(first + done, lines[done:])

    def _unquoted(self, lines: list[str]) -> list[str] | None:
        """The lines without their quotes, if splitting them then gives the same cells."""
        text, separator = "\n".join(lines), self._separator
        if separator == " ":
            return lines if text.isascii() and not any(mark in text for mark in '"([') else None
        if '"' not in text:
            return lines
        pieces = f"\n{text}\n".split('"')
        inside = "".join(pieces[1::2])
        if len(pieces) % 2 == 0 or separator in inside or "\n" in inside:
            return None
        borders = {piece[:1] for piece in pieces[::2]} | {piece[-1:] for piece in pieces[::2]}
        return text.replace('"', "").split("\n") if borders <= {separator, "\n"} else None

    def _rows(self, first: int, lines: list[str]) -> list[Row]:
        rows: list[Row] = []
        numbered = (each for each in enumerate(lines, first) if each[1])
        for number, line in numbered:
            if comment := _COMMENT.match(line):
                line = line[comment.end() :]
            elif line.count('"') % 2:
                line = self._complete(number, line, numbered)
            cells = self._cells(line)
            self._check_width(number, len(cells))
            rows.append((number, cells, comment is not None))
        return rows

    def _cells(self, line: str) -> list[str]:
        if self._joins_signs:
            line = _LONE_SIGN.sub(r"\1", line)
        if not self._stamp_cells:
            return _split(line, self._separator)
        match = LEADING_STAMP.match(line)
        cells = _split(line[match.end() :] if match else line, self._separator)
        if not self._keeps_stamps:
            return cells
        if match:
            return [match[1] or "", match[2]][-self._stamp_cells :] + cells
        return [""] * min(self._stamp_cells, self._width - len(cells)) + cells

    def _check_width(self, line: int, width: int) -> None:
        if width > limits.TABLE_COLUMNS:
            raise InputError(
                f"{self.place(line)}: past the limit of {limits.TABLE_COLUMNS:,} "
                "columns; give a camera's pictures as frames, one to a file"
            )

    def _complete(self, number: int, line: str, lines: Iterator[tuple[int, str]]) -> str:
        """Join the lines of a quoted cell, if the line leaves one open."""
        if not re.search(rf'(?:^|{re.escape(self._separator)}) *+"(?:[^"]|"")*+$', line):
            return line
        for _, more in itertools.islice(lines, LINES_IN_CELL):
            line += " " + more
            if more.count('"') % 2:
                if re.match(r'[^"]*(?:""[^"]*)*(?<![,;|\t])"\s*(?:$|[,;|\t ])', more):
                    return line
                break
        raise InputError(f"{self.place(number)}: a quote is never closed; correct it")


def _vote(lines: list[str], decimal: str | None) -> str | None:
    """The separator that most lines favour. A line favours the one that leaves it the fewest cells
    of text, and weighs more the more values it then has."""
    votes: Counter[str] = Counter()
    for line in lines:
        options = []
        for rank, separator in enumerate(_SEPARATORS):
            if separator not in line or (separator == decimal and '"' not in line):
                continue
            cells = _split(line, separator)
            kinds = Counter(map(kind_of, cells[:-1] if len(line) == _GLANCE else cells))
            if (values := kinds["number"] + kinds["quantity"] + kinds["stamp"]) and len(cells) > 1:
                options.append((kinds["text"], rank, separator, values))
        if options:
            texts, _, separator, values = min(options)
            votes[separator] += 1 + 10 * values // (1 + texts) ** 2
    return votes.most_common(1)[0][0] if votes else None


def _even_stretches(lines: list[str], separator: str | None) -> Iterator[tuple[int, int]]:
    """The (start, stop) of each run of lines that begin like numbers and are equally wide."""
    mark = separator or "\n"
    blank = mark + " \t"
    counts = [
        line.count(mark) if line.lstrip(" ")[:1] in _NUMBER_STARTS and line.lstrip(blank) else -1
        for line in lines
    ]
    begin = 0
    for count, alike in itertools.groupby(counts):
        end = begin + len(list(alike))
        if count >= 0 and end - begin >= _LEAST_EVEN_LINES:
            yield begin, end
        begin = end


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        if line.isascii() and not any(mark in line for mark in '"(['):
            return line.split() or [""]
        cells = _SPACED_CELL.findall(line)
        return [quoted.replace('""', '"') or bare for quoted, bare in cells] or [""]
    try:
        if '"' in line:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell too long to be a name or a number
        pass
    return line.split(separator)
