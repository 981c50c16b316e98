"""A text file as rows of cells, whatever its encoding and separator."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.cells import kind_of
from parcpm._readers.files import check_size, detect_encoding
from parcpm._readers.options import TextOptions

Row = tuple[int, list[str], bool]
"""The line's number, its cells, and whether it is marked as a comment."""

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = re.compile(r"\s*(?:#+|%|//) +")
_SPACED_CELL = re.compile(
    r'"((?:[^"]|"")*+)"|([(\[][^ \t]*|[^ \t]+(?: [(\[][^\d()\[\]][^()\[\]]{0,12}[)\]])?)'
)
"""A quoted cell, or a word with the unit in brackets that may follow it."""
_LINES_IN_CELL = 50
_SAMPLE_CHARACTERS = 2 * limits.MIB


class TextRows:
    unit = "line"
    pads_rows = False

    def __init__(self, path: Path, options: TextOptions) -> None:
        check_size(path, limits.TABLE_BYTES)
        for line_end in "\n\r":
            _check_count(path, line_end, limits.TABLE_ROWS, "rows")
        self._path, self._skip = path, options.skip or 0
        self._encoding = options.encoding or detect_encoding(path)
        self._guessed = not options.encoding and self._encoding == "cp1252"
        given = {"tab": "\t", "space": " "}.get(options.separator or "", options.separator)
        self.separator: str | None = given or self._detect_separator(options.decimal)
        if self.separator != " ":
            _check_count(path, self.separator, limits.TABLE_CELLS, "cells")
        self.form = f"{self._encoding}, separated by {_SEPARATORS[self.separator]}"
        self.advice = ', or set encoding (as in "cp1251")' if self._guessed else ""

    def _lines(self) -> Iterator[tuple[int, str]]:
        errors = "replace" if self._guessed else "strict"
        try:
            with self._path.open(encoding=self._encoding, errors=errors) as stream:
                for number in itertools.count(1):
                    if not (line := stream.readline(limits.LINE_LENGTH + 1)):
                        return
                    if len(line) > limits.LINE_LENGTH:
                        raise InputError(
                            f"{self._path}: line {number}: longer than the limit of "
                            f"{limits.LINE_LENGTH:,} characters; write one row to a line"
                        )
                    if number > self._skip and (line := line.strip("\n\ufeff\x1a\0")):
                        yield number, line
        except (UnicodeError, LookupError):
            raise InputError(
                f"{self._path}: cannot be decoded as {self._encoding!r}; save it as UTF-8, "
                'or set encoding to its own, as in "cp1252"'
            ) from None

    def _detect_separator(self, decimal: str | None) -> str:
        """Each of the last lines of a sample votes for what leaves the fewest cells of text."""
        sample, size = [], 0
        for _, line in itertools.islice(self._lines(), limits.HEADER_LINES + 20):
            if re.search(r"\d", line):
                sample.append(line[:300])
            if (size := size + len(line)) > _SAMPLE_CHARACTERS:
                break
        votes: Counter[str] = Counter()
        for line in sample[-12:]:
            options = []
            for rank, separator in enumerate(_SEPARATORS):
                if separator not in line or (separator == decimal and '"' not in line):
                    continue
                cells = _split(line, separator)
                kinds = Counter(map(kind_of, cells[:-1] if len(line) == 300 else cells))
                if (values := kinds["number"] + kinds["stamp"]) and len(cells) > 1:
                    options.append((kinds["text"], rank, separator, values))
            if options:
                texts, _, separator, values = min(options)
                votes[separator] += 1 + 10 * values // (1 + texts) ** 2
        if votes:
            return votes.most_common(1)[0][0]
        present = (mark for mark in "\t;|," if mark != decimal and mark in "".join(sample[-12:]))
        return next(present, "\t")

    def __iter__(self) -> Iterator[Row]:
        separator = self.separator or " "
        unclosed = re.compile(rf'(?:^|{re.escape(separator)}) *+"(?:[^"]|"")*+$')
        lines = self._lines()
        for number, line in lines:
            if comment := _COMMENT.match(line):
                line = line[comment.end() :]
            elif line.count('"') % 2 and unclosed.search(line):
                line = self._complete(number, line, lines)
            try:
                cells = _split(line, separator)
            except csv.Error as error:
                raise InputError(f"{self._path}: line {number}: {error}; correct it") from None
            if len(cells) > limits.TABLE_COLUMNS:
                raise InputError(
                    f"{self._path}: line {number}: past the limit of {limits.TABLE_COLUMNS:,} "
                    "columns; give a camera's pictures as frames"
                )
            yield number, cells, comment is not None

    def _complete(self, number: int, line: str, lines: Iterator[tuple[int, str]]) -> str:
        """Join the lines of a quoted cell."""
        for _, more in itertools.islice(lines, _LINES_IN_CELL):
            line += " " + more
            if more.count('"') % 2:
                if re.match(r'[^"]*(?:""[^"]*)*(?<![,;|\t])"\s*(?:$|[,;|\t ])', more):
                    return line
                break
        raise InputError(f"{self._path}: line {number}: a quote is never closed; correct it")


def _check_count(path: Path, character: str, limit: int, noun: str) -> None:
    """Counting bytes refuses a table far sooner than parsing it would."""
    if path.stat().st_size <= limit:
        return
    count = 0
    with path.open("rb") as stream:
        while block := stream.read(limits.MIB):
            if (count := count + block.count(character.encode())) > limit:
                raise InputError(f"{path}: past the limit of {limit:,} {noun}; shorten it")


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        if line.isascii() and not any(mark in line for mark in '"(['):
            return line.split()
        return [quoted.replace('""', '"') or bare for quoted, bare in _SPACED_CELL.findall(line)]
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
