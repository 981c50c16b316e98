"""LᵀL, for the scaling matrix L: the identity, or first or second differences along each axis."""

from functools import cached_property, reduce

import numpy as np

from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.unknowns import Unknown, Unknowns
from parcpm._parallel.collectives import joined, share
from parcpm._space.tensor import expanded
from parcpm._types import Array, Comm

_ORDER = {"identity": 0, "first": 1, "second": 2}
_UNIFORM = {False: 0.25, True: 0.1}
"""The weight of a uniform change, by whether the function is one of space."""


def _line(size: int, kind: str) -> Array:
    if kind == "spectral":  # about what first differences on the nodes make of each T_m
        return np.diag(2.0 * np.arange(size) ** 2)
    differences = np.diff(np.eye(size), _ORDER[kind], axis=0)
    return differences.T @ differences


class Roughness:
    """LᵀL by blocks: for a function, a Kronecker sum over its variables; 0 for constants.

    Differences do not see a uniform change. Where the readings hardly do either, the step would
    run away along it, so it has a small weight of its own.
    """

    def __init__(self, unknowns: Unknowns, kind: str, weighs_levels: bool = True) -> None:
        self._unknowns = unknowns
        self._lines: dict[Unknown, list[Array]] = {}
        for each in unknowns.functions:
            shape, share = each.shape, len(each.shape) if kind == "identity" else 1
            self._lines[each] = lines = [_line(size, kind) / share for size in shape]
            weight = weighs_levels * _UNIFORM[each.in_space]
            lines[-1] += np.eye(shape[-1]) * weight / (1 if kind == "spectral" else np.prod(shape))

    def add_to(self, matrix: Symmetric, factor: float) -> None:
        for each, lines in self._lines.items():
            numbers = self._unknowns.part(each, np.arange(len(matrix)))
            for axis, line in enumerate(lines):
                along, (rows, columns) = numbers.swapaxes(axis, -1), np.nonzero(line)
                matrix.add(along[..., rows], along[..., columns], factor * line[rows, columns])

    @cached_property
    def _eigenpairs(self) -> dict[Unknown, list[tuple[Array, Array]]]:
        return {each: [*map(np.linalg.eigh, lines)] for each, lines in self._lines.items()}

    @cached_property
    def values(self) -> Array:
        """The eigenvalues, in the order of `rotate`."""
        blocks = [
            reduce(np.add.outer, [v for v, _ in pairs]) for pairs in self._eigenpairs.values()
        ]
        return np.concatenate([*blocks, np.zeros(len(self._unknowns.constants))], axis=None).clip(0)

    def rotate(self, v: Array, comm: Comm, back: bool = False) -> Array:
        """Transform v into the orthonormal eigenvectors of LᵀL, or back. Collective."""
        blocks = []
        for each, pairs in self._eigenpairs.items():
            first, *others = (vectors.T if back else vectors for _, vectors in pairs)
            mine = [first[:, share(len(first), comm)], *others]
            blocks.append(joined(comm, expanded(self._unknowns.part(each, v), mine)))
        return np.concatenate([*blocks, v[self._unknowns.of_constants]], axis=None)
