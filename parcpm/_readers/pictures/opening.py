"""Opening a film as a `Stack`: from one file, or from many with a picture each."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.options import TextOptions
from parcpm._readers.pictures.arrays import film_in
from parcpm._readers.pictures.stacks import NpyStack, Stack, Window
from parcpm._readers.pictures.text_film import Span, TextFilm
from parcpm._readers.pictures.tiff import TiffStack
from parcpm._readers.sources.formats import format_of
from parcpm._readers.sources.lines import TextLines
from parcpm._readers.sources.text import TextRows
from parcpm._readers.sources.workbook import SheetRows
from parcpm._types import Array


def open_stack(
    path: Path, options: TextOptions, shape: Sequence[int] | None = None, span: Span | None = None
) -> Stack:
    """The stack of pictures in one file. `TextFilm` explains `shape` and `span`."""
    match form := format_of(path):
        case "npy":
            return NpyStack(path)
        case "tiff":
            return TiffStack(path)
        case "workbook":
            return TextFilm(SheetRows(path, options), options, shape, span)
        case "text":
            return TextFilm(TextRows(TextLines(path, options, ()), options), options, shape, span)
    return film_in(path, form, options.dataset, shape)


class Series(Stack):
    """A film that is stored as one file for each picture."""

    def __init__(
        self, paths: Sequence[Path], options: TextOptions, shape: Sequence[int] | None
    ) -> None:
        self._paths, self._options, self._shape = paths, options, shape
        self._span: Span | None = None
        first = self._open(0)
        if isinstance(first, TextFilm):
            others = (self._open(index) for index in {len(paths) // 2, len(paths) - 1})
            spans = [each.span for each in (first, *others) if isinstance(each, TextFilm)]
            self._span = min(left for left, _ in spans), max(right for _, right in spans)
            first = first if first.span == self._span else self._open(0)
        self._declare((len(paths), *first.shape[1:]), first.dtype, paths[0])
        self.form = f"{paths[0].name} to {paths[-1].name}, the first read as {first.form}"
        self.blank_columns = first.blank_columns
        self.notes = [f"in each file, {note}" for note in first.notes]

    def _open(self, index: int) -> Stack:
        return open_stack(self._paths[index], self._options, self._shape, self._span)

    def read(self, indices: Array, window: Window, out: Array) -> None:
        for position, index in enumerate(indices):
            stack = self._open(index)
            if stack.shape != (1, *self.shape[1:]):
                raise InputError(
                    f"{self._paths[index]}: has the shape {stack.shape} as [picture, row, column] "
                    f"where {(1, *self.shape[1:])} is expected; export it again, narrow the "
                    "pattern, or set shape if pictures have empty rows or columns at their edges"
                )
            stack.read(np.arange(1), window, out[position : position + 1])
