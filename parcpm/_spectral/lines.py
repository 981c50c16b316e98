"""The operator's and the preconditioner's work in parts, for a grid that several ranks share: along
x on some rows, along y on some columns, and at each node. Each runs compiled, or else in NumPy.

Arrays are [y, x]. A row must be contiguous, but the rows need not follow one another.
"""

import ctypes
from functools import cached_property

from parcpm._spectral.grid import ALL, Axis
from parcpm._spectral.library import address, aligned_zeros, compiled
from parcpm._spectral.parity import Blocks, padded
from parcpm._types import Array

_MOST_ROWS = 272
"""That the kernel along x takes at a time. The one along y takes fewer columns."""
_MOST_JOINED = 48
"""Nodes of small panels that one call takes, since a call costs more than the zeros."""


class _LinePlan(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("size", "parts", "folds", "swaps", "unfolds")),
        ("for_x", ctypes.c_void_p),
        ("for_y", ctypes.c_void_p),
    )


def _rows(array: Array) -> tuple[int, int]:
    """Where they start, and how far apart they are."""
    return array.ctypes.data, array.strides[0] // 8


class LineMap:
    """`Blocks.apply` on the lines of `size` nodes of a field, or on a `piece` of each line."""

    def __init__(
        self, blocks: Blocks, size: int, folds: bool, unfolds: bool, piece: slice = ALL
    ) -> None:
        self._blocks, self._piece, self._how = blocks, piece, (size, folds, unfolds)
        parts, self._half, _ = blocks.matrices.shape
        folds, unfolds = folds and parts == 2, unfolds and parts == 2
        self._plan = _LinePlan(size, parts, folds, folds and unfolds, unfolds)

    @cached_property
    def _work(self) -> Array:
        return aligned_zeros(4, _MOST_ROWS, padded(self._half))

    def along_x(self, field: Array, out: Array) -> None:
        """`out` may be the field itself."""
        field, out = field[:, self._piece], out[:, self._piece]
        if not (kernel := compiled("along_x")):
            out[:] = self._blocks.apply(field, *self._how)
            return
        self._plan.for_x = address(self._blocks.for_x)
        step = -(-len(field) // (1 + len(field) // _MOST_ROWS))
        for first in range(0, len(field), step or 1):
            some, into = field[first : first + step], out[first:]
            plan, work = ctypes.addressof(self._plan), address(self._work)
            kernel(plan, len(some), *_rows(some), *_rows(into), work)

    def along_y(self, field: Array, out: Array) -> None:
        """`out` may be the field itself."""
        field, out = field[self._piece], out[self._piece]
        if not (kernel := compiled("along_y")):
            out[:] = self._blocks.apply(field.T, *self._how).T
            return
        self._plan.for_y = address(self._blocks.for_y)
        plan = ctypes.addressof(self._plan)
        kernel(plan, field.shape[1], *_rows(field), *_rows(out), address(self._work))


def derivative_maps(axis: Axis, matrix: Array) -> list[LineMap]:
    """A derivative on the broken line, by runs of panels."""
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
    """Turn a gradient into its flux (k0 x + k1 y, k2 x + k3 y). Only y need not be contiguous."""
    if kernel := compiled("conduct_rows"):
        kernel(*x.shape, address(k), address(x), *_rows(y))
    else:
        x[:], y[:] = k[0] * x + k[1] * y, k[2] * x + k[3] * y
