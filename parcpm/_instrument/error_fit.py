"""Least squares for an instrument's errors a: the minimum of |values - B a|² + ridge |a|².

The norm of the values has weights w. The matrix G = Bᵀ w B + ridge is an arrow: a small block for
each place, a diagonal for the flicker, and a border for what a picture's pixels share. Offsets and
flicker are coupled by a matrix of rank one, which is exact if w is a product of time and place.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from parcpm._instrument.errors import Errors
from parcpm._instrument.probe import Change, Probe
from parcpm._parallel.collectives import add_up
from parcpm._parallel.node import summed
from parcpm._space.grid import ALL
from parcpm._types import Array, Comm

Changes = Callable[[slice], Array]
"""Gives [change, time, place] for a chunk of the times."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The least-squares weights of the readings; 0 where there is no reading."""

    at: Change
    chunks: Sequence[slice] = (slice(None),)
    """This rank's share of the times."""
    comm: Comm = field(default_factory=lambda: MPI.COMM_SELF)
    """The ranks that share them."""

    def add_up(self, sums: Array) -> None:
        """Sum an array over the ranks, in place."""
        add_up(self.comm, sums)

    def summed(self, probe: Probe, loads: Array) -> Array:
        """Sum over the ranks the loads that each has spread from its times, in `probe.series`."""
        stages = slice(0, 0)
        if self.chunks:
            before = probe.before[self.chunks[0].start : self.chunks[-1].stop]
            stages = slice(before.min(), before.max() + 2)
        return summed(self.comm, loads, (..., stages, *[ALL] * len(probe.sampler.takes)))


class ErrorFit:
    """The design matrix B, whose columns are the terms' `shapes` times their deviations, and the
    factors of G. Making one is collective.

    The moments Bᵀ w `values` come from the same pass over the readings, and are kept as `given`.
    """

    def __init__(
        self,
        errors: Errors,
        shapes: Mapping[str, Change],
        weights: Weights,
        ridge: float,
        values: Change | None = None,
    ) -> None:
        self.errors, self.shapes, self.weights, self.ridge = errors, shapes, weights, ridge
        terms = list(errors.slices)
        gram = np.zeros((len(terms) + 1, errors.size))
        for chunk in weights.chunks:
            columns, w = self.columns(chunk), weights.at(chunk)
            for out, term in zip(gram, terms, strict=False):
                self._add_moments(out[None], chunk, (w * columns[term])[None], columns)
            if values:
                self._add_moments(gram[-1:], chunk, (w * values(chunk))[None], columns)
        weights.add_up(gram)
        self._gram, self.given = gram[:-1], gram[-1]
        self._factor(self._gram)

    def stiffened(self, diagonal: Array) -> "ErrorFit":
        """This fit with `diagonal` added to the diagonal of G."""
        if not diagonal.any():
            return self
        other, gram = copy(self), self._gram.copy()
        for row, part in zip(gram, self.errors.slices.values(), strict=True):
            row[part] += diagonal[part]
        other._factor(gram)
        return other

    def _factor(self, gram: Array) -> None:
        """Factor G, given gram[term]: the moments Bᵀ w of the sum of that term's columns."""
        errors, ridge, own, places = (
            self.errors,
            self.ridge,
            len(self.errors.own),
            self.errors.places,
        )
        self._own = slice(own * places)
        self._shared = slice(errors.size - len(errors.shared), errors.size)
        self._frames = slice(self._own.stop, self._shared.start)
        blocks = gram[:own, self._own].reshape(own, own, places).T
        self._inverses = _inverse(blocks, ridge)
        self._by_time, self._by_place = np.zeros(0), np.zeros(own * places)
        if "flicker" in errors.slices:
            self._diagonal = gram[own, self._frames] + ridge
            self._by_time, self._by_place = gram[:own, self._frames].sum(0), gram[own, self._own]
            self._by_time = self._by_time / (self._by_time.sum() or 1.0)
        border = gram[len(gram) - len(errors.shared) :]
        self._border = border[:, : self._shared.start]
        self._through = self._solve_within(self._border)
        self._corner = _inverse(border[:, self._shared] - self._through @ self._border.T, ridge)

    def columns(self, chunk: slice) -> dict[str, Array]:
        """B's entries by term, each as [time, place] or as an array that broadcasts to it."""
        columns = {}
        for term, deviation in self.errors.deviations.items():
            if term == "flicker" and deviation.ndim:
                deviation = deviation[chunk, None]
            columns[term] = self.shapes[term](chunk) * deviation
        return columns

    def _add_moments(
        self, out: Array, chunk: slice, weighted: Array, columns: Mapping[str, Array]
    ) -> None:
        for term, part in self.errors.slices.items():
            column = np.broadcast_to(columns[term], weighted.shape[1:])
            if term == "flicker":
                out[:, part][:, chunk] += weighted.sum(axis=2) * column[:, 0]
            elif term in self.errors.own:
                out[:, part] += np.einsum("vtp,tp->vp", weighted, column)
            else:
                out[:, part.start] += weighted.reshape(len(out), -1) @ column.ravel()

    def _solve_own(self, b: Array) -> Array:
        by_term = b.reshape(len(b), len(self.errors.own), self.errors.places)
        return np.einsum("pkl,vlp->vkp", self._inverses, by_term).reshape(b.shape)

    def _solve_within(self, b: Array) -> Array:
        """Solve with G less its border. Sherman and Morrison's formula adds the coupling."""
        own, by_time = self._solve_own(b[:, self._own]), self._by_time
        if not by_time.size:
            return own
        reach, slope = self._solve_own(self._by_place[None])[0], by_time / self._diagonal
        strength = reach @ self._by_place
        frames = (b[:, self._frames] - np.outer(own @ self._by_place, by_time)) / self._diagonal
        left = max(1 - strength * (by_time @ slope), 1e-14)
        frames += np.outer(frames @ by_time, slope) * (strength / left)
        return np.hstack([own - np.outer(frames @ by_time, reach), frames])

    def solve(self, b: Array) -> Array:
        """G⁻¹ b, for b[vector, error]."""
        within = self._solve_within(b[:, : self._shared.start])
        shared = (b[:, self._shared] - within @ self._border.T) @ self._corner
        return np.hstack([within - shared @ self._through, shared])

    def fitted(self, changes: Changes, count: int) -> Array:
        """[change, error]: the errors that best explain each of the changes. Collective."""
        moments = np.zeros((count, self.errors.size))
        for chunk in self.weights.chunks if moments.size else ():
            weighted = changes(chunk) * self.weights.at(chunk)
            self._add_moments(moments, chunk, weighted, self.columns(chunk))
        self.weights.add_up(moments)
        return self.solve(moments)

    def subtract(self, values: Array, vectors: Array, chunk: slice) -> Array:
        """values[vector, time, place] - B a."""
        for term, column in self.columns(chunk).items():
            a = vectors[:, self.errors.slices[term]]
            values = values - column * (a[:, chunk, None] if term == "flicker" else a[:, None])
        return values

    def variances(self) -> Array:
        """The diagonal of ridge G⁻¹, without the coupling of offsets and flicker."""
        within = np.einsum("pkk->kp", self._inverses).ravel()
        if self._by_time.size:
            within = np.r_[within, 1 / self._diagonal]
        within = within + np.einsum("se,st,te->e", self._through, self._corner, self._through)
        return self.ridge * np.r_[within, np.diagonal(self._corner)]


def _inverse(matrices: Array, ridge: float) -> Array:
    """The inverses of symmetric matrices + ridge I, even if rounding has made them indefinite."""
    if matrices.shape[-1] < 2:
        return 1 / (np.abs(matrices) + ridge)
    scales = (np.abs(np.einsum("...kk->...k", matrices)) + ridge) ** -0.5
    scales = scales[..., None] * scales[..., None, :]
    values, vectors = np.linalg.eigh((matrices + ridge * np.eye(matrices.shape[-1])) * scales)
    values = np.maximum(np.abs(values), 1e-14)
    return (vectors / values[..., None, :]) @ np.swapaxes(vectors, -1, -2) * scales
