"""The lines of a text file, decoded and within the limits."""

import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.files import check_size
from parcpm._readers.options import TextOptions
from parcpm._readers.sources.encodings import WESTERN, detect_encoding, guess_code_page

LINES_IN_CELL = 50
"""The most lines that a cell in quotes may span."""
_CHUNK = 2**18
_HELD_BYTES = 2 * limits.MIB
"""A file up to this size, such as one frame of many, is decoded once and kept in memory."""
_PADDING = "\ufeff\x1a\0"
_SAMPLE_LINES = 12
_WRAPPED = re.compile(r"(?:[(\[]|b')([^()\[\]\\]*+)(?:[)\]]|(?:\\r)?\\n')")
"""A row as Python prints a tuple, a list or the bytes from a serial port."""


class TextLines:
    """A text file's decoded lines. `names` are words expected in it, which show its code page."""

    def __init__(self, path: Path, options: TextOptions, names: Collection[str]) -> None:
        self.path = path
        check_size(path, limits.TABLE_BYTES)
        for line_end in "\n\r":
            self.check_count(line_end, limits.TABLE_ROWS, "rows")
        self.encoding = options.encoding or detect_encoding(path)
        self.is_guessed = not options.encoding and self.encoding == WESTERN
        if self.is_guessed:
            self.encoding = guess_code_page(path, names)
        self._is_wrapped = False
        self._look(options.skip or 0)
        if self.typical and all(map(_WRAPPED.fullmatch, self.typical[1:] or self.typical)):
            self._is_wrapped = True
            self._look(options.skip or 0)

    def _look(self, skip: int) -> None:
        self._held = list(self._pieces()) if self.path.stat().st_size <= _HELD_BYTES else None
        self.head = self._head(skip + 1)
        with_digits = (line for line in reversed(self.head) if re.search(r"\d", line))
        self.typical = list(itertools.islice(with_digits, _SAMPLE_LINES))[::-1]
        """The last lines of the head that hold a digit, which are most likely data."""

    def check_count(self, character: str, limit: int, noun: str) -> None:
        """Refuse a file with more than `limit` of a character. This is far faster than parsing."""
        if self.path.stat().st_size <= limit:
            return
        count = 0
        with self.path.open("rb") as stream:
            while block := stream.read(limits.MIB):
                count += np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character))
                if count > limit:
                    raise InputError(f"{self.path}: past the limit of {limit:,} {noun}; shorten it")

    def _head(self, start: int) -> list[str]:
        head: list[str] = []
        for _, lines in self.chunks(start):
            head += filter(None, lines)
            if len(head) > limits.HEADER_LINES + 20 or (
                len(head) > 30 and sum(map(len, head)) > _CHUNK // 2
            ):
                break
        return head[: limits.HEADER_LINES + 20]

    def chunks(self, start: int) -> Iterator[tuple[int, list[str]]]:
        """The lines from line `start` on, in chunks, each after the number of its first line."""
        for first, lines in self._held or self._pieces():
            if first + len(lines) > start:
                yield max(first, start), lines[max(start - first, 0) :]

    def _pieces(self) -> Iterator[tuple[int, list[str]]]:
        first = 1
        for text in self._texts():
            lines = text.removesuffix("\n").split("\n")
            if len(text) > limits.LINE_LENGTH:
                self._check_lengths(first, lines)
            if any(mark in text for mark in _PADDING):
                lines = [line.strip(_PADDING) for line in lines]
            if self._is_wrapped:
                lines = [m[1] if (m := _WRAPPED.fullmatch(line)) else line for line in lines]
            yield first, lines
            first += len(lines)

    def _texts(self) -> Iterator[str]:
        """The decoded text, in pieces that end at a line's end outside quotes. The first piece is
        short, since often only the head of the file is wanted."""
        errors, size = "replace" if self.is_guessed else "strict", _CHUNK // 8
        try:
            with self.path.open(encoding=self.encoding, errors=errors) as stream:
                while text := stream.read(size):
                    text += stream.readline(limits.LINE_LENGTH + 1)
                    for _ in range(LINES_IN_CELL if '"' in text else 0):
                        if text.count('"') % 2 == 0 or len(text) > limits.LINE_LENGTH:
                            break
                        text += stream.readline(limits.LINE_LENGTH + 1)
                    yield text
                    size = _CHUNK
        except (ValueError, LookupError):
            raise InputError(
                f"{self.path}: cannot be decoded as {self.encoding!r}; save it as UTF-8, "
                'or set encoding to the one it was saved in, as in "cp1252"'
            ) from None

    def _check_lengths(self, first: int, lines: list[str]) -> None:
        for number, line in enumerate(lines, first):
            if len(line) > limits.LINE_LENGTH:
                raise InputError(
                    f"{self.path}: line {number}: longer than the limit of "
                    f"{limits.LINE_LENGTH:,} characters; write one row to a line"
                )
