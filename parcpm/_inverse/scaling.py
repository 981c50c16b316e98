"""LᵀL, for the scaling matrix L: the identity, or first or second differences along each axis."""

from functools import cached_property

import numpy as np

from parcpm._inverse.parameters import Layout
from parcpm._types import Array

_ORDER = {"identity": 0, "first": 1, "second": 2}


def _line(size: int, kind: str) -> Array:
    differences = np.diff(np.eye(size), _ORDER[kind], axis=0)
    return differences.T @ differences


class Scaling:
    """Each field has Tx (+) Ty, theta has one such T, and the constants have nothing."""

    def __init__(self, layout: Layout, kind: str) -> None:
        self.layout = layout
        share = 0.5 if kind == "identity" else 1.0
        self._y, self._x = (share * _line(size, kind) for size in layout.shape)
        self._t = _line(layout.angle_modes, kind)

    def add_to(self, matrix: Array, factor: float) -> None:
        layout = self.layout
        for number in range(len(layout.fields)):
            block = matrix[layout.field(number), layout.field(number)].reshape(layout.shape * 2)
            np.einsum("jajb->jab", block)[:] += factor * self._x
            np.einsum("aibi->iab", block)[:] += factor * self._y
        matrix[layout.angle, layout.angle] += factor * self._t

    @cached_property
    def _eigenpairs(self) -> list[tuple[Array, Array]]:
        return [tuple(np.linalg.eigh(line)) for line in (self._x, self._y, self._t)]

    @cached_property
    def values(self) -> Array:
        """The eigenvalues, in the order of `rotate`; exactly 0 for what L does not see."""
        x, y, t = (np.where(v > 1e-13, v, 0.0) for v, _ in self._eigenpairs)
        fields = np.tile(np.add.outer(y, x).ravel(), len(self.layout.fields))
        return np.r_[fields, t, np.zeros(len(self.layout.names))]

    def rotate(self, v: Array, back: bool = False) -> Array:
        """Into the orthonormal eigenvectors, or back."""
        layout = self.layout
        x, y, t = (vectors.T if back else vectors for _, vectors in self._eigenpairs)
        fields = y.T @ v[: layout.angle.start].reshape(-1, *layout.shape) @ x
        return np.r_[fields.ravel(), v[layout.angle] @ t, v[layout.constants]]
