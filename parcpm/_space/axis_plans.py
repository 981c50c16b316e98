"""An axis's panels and their matrices, packed for the compiled kernels: `axis` in tensor.c."""

import ctypes
from functools import lru_cache

import numpy as np

from parcpm._space.grid import Axis
from parcpm._space.library import address
from parcpm._space.parity import PADDING
from parcpm._types import Array


class AxisPlan:
    """`inner` and `outer` hold each panel's square matrix in turn."""

    def __init__(
        self, sizes: Array, owners: Array, inner: Array, outer: Array, before: Array, after: Array
    ) -> None:
        self.size, nodes = len(owners), np.arange(len(owners))
        counts, starts = sizes.repeat(sizes), (sizes.cumsum() - sizes).repeat(sizes)
        to = nodes.repeat(counts)
        of = np.arange(len(to)) + (starts + counts - counts.cumsum()).repeat(counts)
        inner, outer = inner * before[of], after[to] * outer
        self._fields: list[Array | int] = [
            *(int(owners[-1]) + 1, len(owners), len(sizes)),
            *(sizes, owners, inner, outer, before, after),
            *_band(nodes, owners, before),
            *_band(to, owners[of], inner),
            *_band(owners[to], of, outer),
            *_band(owners, nodes, after),
        ]
        words = [each if isinstance(each, int) else address(each) for each in self._fields]
        self._plan = (ctypes.c_int64 * len(words))(*words)
        self.address = ctypes.addressof(self._plan)


def _band(to: Array, of: Array, entries: Array) -> tuple[int, Array, Array, Array]:
    """The `band` with these entries, which are in the rising order of `to`."""
    strips = to // PADDING
    starts = np.flatnonzero(np.diff(strips, prepend=-1))
    first = np.minimum.reduceat(of, starts)
    depth = np.maximum.reduceat(of, starts) + 1 - first
    places = (of + (depth.cumsum() - depth - first)[strips]) * PADDING + to % PADDING
    return len(first), first, depth, np.bincount(places, entries, depth.sum() * PADDING)


ONE_NODE = AxisPlan(*(np.array([value]) for value in (1, 0, 0.0, 0.0, 1.0, 1.0)))
"""What stands for a rod's y."""


def plan_of(axis: Axis, inner: Array, outer: Array, transposed: bool) -> AxisPlan:
    blocks = [matrix[piece, piece] for matrix in (inner, outer) for piece in axis.broken_slices]
    return _plan(axis, np.concatenate(blocks, axis=None).tobytes(), transposed)


@lru_cache(maxsize=16)
def _plan(axis: Axis, blocks: bytes, transposed: bool) -> AxisPlan:
    weights = (np.ones(len(axis.owners)), axis.fractions)[:: -1 if transposed else 1]
    return AxisPlan(
        np.add(axis.degrees, 1), axis.owners, *np.frombuffer(blocks).reshape(2, -1), *weights
    )
