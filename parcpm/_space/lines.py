"""The operator's and the preconditioner's work in parts, for a plate that several ranks share:
along x on some rows, along y on some columns, and at each node.

Each runs compiled, or else in NumPy. Arrays are [y, x]. A row must be contiguous, but the rows need
not follow one another.
"""

import ctypes
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from parcpm._space.grid import ALL, Axis
from parcpm._space.library import address, aligned_zeros, compiled
from parcpm._space.parity import Blocks, padded
from parcpm._space.tensor import dot
from parcpm._types import Array

_MOST_LINES = 72
"""The most grid lines that a kernel takes at a time; tensor.c has the same number."""
_MOST_JOINED = 48
"""The most nodes of small panels merged into one matrix, whose zeros cost less than more calls."""


class _LinePlan(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("size", "parts", "folds", "swaps", "unfolds")),
        ("for_x", ctypes.c_void_p),
        ("for_y", ctypes.c_void_p),
    )


def rows_of(array: Array) -> tuple[int, int]:
    """The address of the array's first row, and the stride between its rows in doubles."""
    return address(array[:1]), array.strides[0] // 8


class LineMap:
    """`Blocks.apply` on the lines of `size` nodes of a field, or on a `piece` of each line."""

    def __init__(
        self, blocks: Blocks, size: int, folds: bool, unfolds: bool, piece: slice = ALL
    ) -> None:
        self._blocks, self._piece, self._how = blocks, piece, (size, folds, unfolds)
        parts, half, _ = blocks.matrices.shape
        self._work = aligned_zeros(4, _MOST_LINES, padded(half))
        folds, unfolds = folds and parts == 2, unfolds and parts == 2
        self._plan = _LinePlan(size, parts, folds, folds and unfolds, unfolds)

    def _compiled(self, axis: str) -> Callable[..., None] | None:
        if kernel := compiled(f"along_{axis}"):
            setattr(self._plan, f"for_{axis}", address(getattr(self._blocks, f"for_{axis}")))
            return partial(kernel, ctypes.addressof(self._plan), address(self._work))
        return None

    @cached_property
    def _in_x(self) -> Callable[..., None] | None:
        return self._compiled("x")

    @cached_property
    def _in_y(self) -> Callable[..., None] | None:
        return self._compiled("y")

    def along_x(self, field: Array, out: Array) -> None:
        """`out` may be the field itself."""
        field, out = field[:, self._piece], out[:, self._piece]
        if self._in_x:
            self._in_x(len(field), *rows_of(field), *rows_of(out))
        else:
            out[:] = self._blocks.apply(field, *self._how)

    def along_y(self, field: Array, out: Array) -> None:
        """`out` may be the field itself."""
        field, out = field[self._piece], out[self._piece]
        if self._in_y:
            self._in_y(field.shape[1], *rows_of(field), *rows_of(out))
        else:
            out[:] = self._blocks.apply(field.T, *self._how).T


def derivative_maps(axis: Axis, matrix: Array) -> list[LineMap]:
    """The maps that apply a derivative matrix to a broken line, one for each run of panels."""
    if axis.symmetric:
        return [LineMap(Blocks.of(matrix), axis.size, True, True)]
    pieces: list[slice] = []
    for panel in axis.broken_slices:
        joins = pieces and panel.stop - pieces[-1].start <= _MOST_JOINED
        pieces.append(slice(pieces.pop().start, panel.stop) if joins else panel)
    return [
        LineMap(Blocks(matrix[None, piece, piece]), piece.stop - piece.start, False, False, piece)
        for piece in pieces
    ]


def conduct(k: Array, x: Array, y: Array) -> None:
    """Turn a gradient into its flux K (x, y). Only y need not be contiguous."""
    if kernel := compiled("conduct_rows"):
        kernel(*x.shape, address(k), address(x), *rows_of(y))
    else:
        x[:], y[:] = dot(k[0], (x, y)), dot(k[1], (x, y))


def combine(diagonal: Array, u: Array, sign: float, x: Array, y: Array, out: Array) -> None:
    """out = diagonal u + sign (x + y). Only y need not be contiguous."""
    if kernel := compiled("combine_rows"):
        kernel(*x.shape, address(diagonal), address(u), sign, address(x), *rows_of(y), address(out))
    else:
        np.add(diagonal * u, sign * (x + y), out=out)
