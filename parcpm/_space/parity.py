"""Matrices that act on the even and odd parts of a grid line separately, at half the flops."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcpm._space.library import aligned_zeros
from parcpm._types import Array

PADDING = 8


def fold(lines: Array) -> tuple[Array, Array]:
    """Twice the even and odd parts along the last axis, on its first half, the middle included."""
    half = (lines.shape[-1] + 1) // 2
    near, far = lines[..., :half], lines[..., ::-1][..., :half]
    return near + far, near - far


def unfold(even: Array, odd: Array, size: int) -> Array:
    lines = np.empty((*even.shape[:-1], size))
    half = even.shape[-1]
    np.subtract(even, odd, out=lines[..., ::-1][..., :half])
    np.add(even, odd, out=lines[..., :half])
    return lines


def padded(size: int) -> int:
    return -(-size // PADDING) * PADDING


@dataclass(frozen=True, eq=False)
class Blocks:
    """[part, to, from]: a matrix each for the even and the odd part, or one for whole lines."""

    matrices: Array

    @staticmethod
    def of(matrix: Array) -> "Blocks":
        """The blocks of a matrix that commutes or anticommutes with the reversal of a line."""
        size = len(matrix)
        matrices = np.stack(fold(matrix[: (size + 1) // 2])) / 2
        if size % 2:
            matrices[:, :, -1] /= 2  # folding counts the middle node twice
        return Blocks(matrices)

    def apply(self, lines: Array, size: int, folds: bool, unfolds: bool) -> Array:
        """Multiply lines of `size` nodes along the last axis. Unless it `folds`, the input is the
        even part followed by the odd; unless it `unfolds`, so is the output. With both, the matrix
        is a derivative, which swaps the parities."""
        if len(self.matrices) == 1:
            return lines @ self.matrices[0].T
        parts = fold(lines) if folds else np.split(lines, 2, axis=-1)
        images = [part @ matrix.T for part, matrix in zip(parts, self.matrices, strict=True)]
        even, odd = images[::-1] if folds and unfolds else images
        return unfold(even, odd, size) if unfolds else np.concatenate(images, axis=-1)

    @cached_property
    def for_y(self) -> Array:
        """The matrices, padded for the compiled kernels to multiply from the left."""
        return _pad(self.matrices)

    @cached_property
    def for_x(self) -> Array:
        """The matrices for the compiled kernels to multiply from the right: transposed, and cut
        into strips as [part, strip, from, to]."""
        parts, size, _ = self.matrices.shape
        strips = _pad(self.matrices.swapaxes(1, 2)).reshape(parts, size, -1, PADDING).swapaxes(1, 2)
        out = aligned_zeros(*strips.shape)
        out[:] = strips
        return out


def _pad(matrices: Array) -> Array:
    parts, size, _ = matrices.shape
    out = aligned_zeros(parts, size, padded(size))
    out[..., :size] = matrices
    return out
