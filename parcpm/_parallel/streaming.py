"""Passes through an array that a node's ranks share, so that no rank holds all of it at once."""

import mmap
from collections.abc import Callable, Iterator

import numpy as np

from parcpm._types import Array

_RELEASED_AT = 1 << 22
"""The bytes of a shared array that a rank touches before it releases their pages."""


class SharedMemory(mmap.mmap):
    """A mapping of shared memory, whose content stays when this rank releases its pages."""


def _memory_of(array: Array) -> SharedMemory | None:
    base: object = array
    while isinstance(base, np.ndarray | memoryview):
        base = base.base if isinstance(base, np.ndarray) else base.obj
    return base if isinstance(base, SharedMemory) else None


def is_shared(array: Array) -> bool:
    return _memory_of(array) is not None


def let_go(array: Array) -> None:
    """Release this rank's pages of a shared array, so that they no longer count as its memory."""
    if memory := _memory_of(array):
        memory.madvise(mmap.MADV_DONTNEED)


def streamed(array: Array) -> Iterator[slice]:
    """Yield slices of the first axis, and release the array's pages after each."""
    step = max(1, _RELEASED_AT * len(array) // max(array.nbytes, 1))
    for first in range(0, len(array), step):
        yield slice(first, first + step)
        let_go(array)


def by_pieces(function: Callable[[Array], Array], array: Array) -> Array:
    """Apply a function to the array piece by piece. The function must keep the first axis."""
    return np.concatenate([function(array[piece]).copy() for piece in streamed(array)])


def extremes_by_stage(u: Array) -> Array:
    """The lowest and the highest value of each stage of u, as [2, stage]."""
    space = tuple(range(1, u.ndim))
    return by_pieces(lambda some: np.c_[some.min(space), some.max(space)], u).T


def copy_into(target: Array, source: Array) -> None:
    for piece in streamed(target):
        target[piece] = source[piece]
        let_go(source)
