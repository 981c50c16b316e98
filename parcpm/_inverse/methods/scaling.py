"""LᵀL, for the scaling matrix L: the identity, or first or second differences along each axis."""

from functools import cached_property

import numpy as np

from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.parameters import Layout
from parcpm._parallel.collectives import joined, share
from parcpm._types import Array, Comm

_ORDER = {"identity": 0, "first": 1, "second": 2}
_UNIFORM_FIELD, _UNIFORM_TURN = 0.1, 0.25


def _line(size: int, kind: str) -> Array:
    if kind == "spectral":  # about what first differences on the nodes make of each T_m
        return np.diag(2.0 * np.arange(size) ** 2)
    differences = np.diff(np.eye(size), _ORDER[kind], axis=0)
    return differences.T @ differences


class Scaling:
    """LᵀL by blocks: a Kronecker sum of Tx and Ty for a field, one T for theta, 0 for constants.

    Differences do not see a uniform change. Where the readings hardly do either, the step would
    run away along it, so it has a small weight of its own.
    """

    def __init__(self, layout: Layout, kind: str, weighs_levels: bool = True) -> None:
        self.layout = layout
        share = 0.5 if kind == "identity" else 1.0
        self._y, self._x = (share * _line(size, kind) for size in layout.shape)
        self._t = _line(layout.angle_modes, kind)
        for line, weight, count in (
            (self._x, _UNIFORM_FIELD, len(self._x) * len(self._y)),
            (self._t, _UNIFORM_TURN, max(1, len(self._t))),
        ):
            line += (
                np.eye(len(line)) * weighs_levels * weight / (1 if kind == "spectral" else count)
            )

    def add_to(self, matrix: Symmetric, factor: float) -> None:
        layout, numbers = self.layout, np.arange(self.layout.count)
        fields = numbers[: layout.angle.start].reshape(-1, *layout.shape)
        for line, along in (
            (self._x, fields),
            (self._y, fields.swapaxes(1, 2)),
            (self._t, numbers[layout.angle]),
        ):
            rows, columns = np.nonzero(line)
            matrix.add(along[..., rows], along[..., columns], factor * line[rows, columns])

    @cached_property
    def _eigenpairs(self) -> list[tuple[Array, Array]]:
        return [tuple(np.linalg.eigh(line)) for line in (self._x, self._y, self._t)]

    @cached_property
    def values(self) -> Array:
        """The eigenvalues, in the order of `rotate`."""
        x, y, t = (values for values, _ in self._eigenpairs)
        fields = np.tile(np.add.outer(y, x).ravel(), len(self.layout.fields))
        return np.r_[fields, t, np.zeros(len(self.layout.names))].clip(0)

    def rotate(self, v: Array, comm: Comm, back: bool = False) -> Array:
        """Transform v into the orthonormal eigenvectors of LᵀL, or back. Collective."""
        layout = self.layout
        x, y, t = (vectors.T if back else vectors for _, vectors in self._eigenpairs)
        rows = y.T[share(len(y), comm)] @ v[: layout.angle.start].reshape(-1, *layout.shape) @ x
        fields = joined(comm, rows.swapaxes(0, 1)).swapaxes(0, 1)
        return np.concatenate([fields, v[layout.angle] @ t, v[layout.constants]], axis=None)
