"""A digested residual, regressed on what the fit explains and on what the case may have missed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from parcpm._instrument.error_fit import ErrorFit, Weights
from parcpm._instrument.errors import Errors
from parcpm._review.residuals.correlation import Noise, spectra
from parcpm._review.residuals.remedies import Remedy
from parcpm._types import Array

WIDE = 2.5e-5
"""The ridge of a suspect, relative to its columns' squares. What the fit can mimic to within the
root of this is beyond the precision of the columns. It damps their sizes, and is no cost."""
_DRAWN = 100_000
"""The number of white-noise values drawn to measure how much the instrument's errors absorb."""
_REFINEMENTS = 4
"""The steps of iterative refinement for offsets with flicker, whose coupling gaps make inexact."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """One experiment's digest. Arrays are [..., time, place], of temperatures."""

    residual: Array
    """reading - model, with the instrument's errors in it and the discretisation's taken out."""
    weights: Array
    order: Array
    """Sorts the places so that neighbours follow each other."""
    errors: Errors
    shapes: Mapping[str, Array]
    """The derivative of the readings with respect to each term of a calibration."""
    ridge: float
    fitted: Array
    """The columns of J for the unknown constants."""
    given: Mapping[str, Array]
    """What one deviation of each uncertain, given constant changes."""
    draws: Array
    """Their outer products add up to about what the unknown fields have taken from the noise."""
    inputs: Sequence[Array] = ()
    """What one deviation of each slow part of a logged input's noise changes."""

    def whitened(self, values: Array) -> Array:
        return values * np.sqrt(self.weights)


@dataclass(frozen=True, eq=False)
class Suspect:
    """A possible cause: wide priors for terms of the calibration, or columns to regress on."""

    cause: str
    freedom: int
    remedy: Callable[[Array], Remedy | None]
    """Is given the `sizes` that were found. It gives None if those are not possible."""
    deviations: Mapping[str, Array] = field(default_factory=dict)
    columns: Sequence[Array] = ()
    places: tuple[int, ...] = ()
    """The sensors that it concerns, if not all."""
    trials: int = 1
    """The number of similar suspects among which this one was the best."""
    averaged_out: float = 0.0
    """What else it explains, within the digest's means."""
    given: str | None = None
    """The uncertain constant that it frees, if any."""


def _times_of(patterns: Array, chunk: slice) -> Array:
    return patterns[:, chunk]


class Projection:
    """Takes an instrument's errors out of patterns."""

    def __init__(self, evidence: Evidence, suspects: Sequence[Suspect] = ()) -> None:
        deviations = dict(evidence.errors.deviations)
        for term, wide in (item for each in suspects for item in each.deviations.items()):
            deviations[term] = np.maximum(deviations.get(term, 0), wide)
        self.evidence, self.errors = evidence, replace(evidence.errors, deviations=deviations)
        shapes = {term: shape.__getitem__ for term, shape in evidence.shapes.items()}
        weights = Weights(evidence.weights.__getitem__)
        self.error_fit = ErrorFit(self.errors, shapes, weights, evidence.ridge)

    def __call__(self, patterns: Array) -> tuple[Array, Array]:
        """The patterns less the instrument errors fitted to them, whitened; and those errors."""
        error_fit, count, ridge = self.error_fit, len(patterns), self.evidence.ridge
        if not (count and self.errors.size):
            return self.evidence.whitened(patterns), np.zeros((count, self.errors.size))
        a, rest = np.zeros((count, self.errors.size)), patterns
        for _ in range(1 + _REFINEMENTS * ({"offset", "flicker"} <= self.errors.slices.keys())):
            a += error_fit.fitted(partial(_times_of, rest), count) - ridge * error_fit.solve(a)
            rest = error_fit.subtract(patterns, a, slice(None))
        return self.evidence.whitened(rest), a

    def lifted(self, patterns: Array) -> Array:
        """The patterns as vectors whose squared norm is the least cost, prior included."""
        rest, a = self(patterns)
        return np.hstack([rest.reshape(len(a), rest[:1].size), self.evidence.ridge**0.5 * a])

    @cached_property
    def known(self) -> Array:
        """The residual, and the columns of J, the uncertain constants and the inputs; lifted."""
        evidence = self.evidence
        return self.lifted(
            np.array(
                [evidence.residual, *evidence.fitted, *evidence.given.values(), *evidence.inputs]
            )
        )

    @cached_property
    def hidden(self) -> Array:
        """[frequency, place]: the fraction of white noise that this projection takes out."""
        weights = self.evidence.weights
        if not self.errors.size:
            return np.zeros(1)
        count = int(np.clip(_DRAWN // weights.size, 1, 32))
        white = np.random.default_rng(0).standard_normal((count, *weights.shape)) * (weights > 0)
        rest = self(white / np.sqrt(np.maximum(weights, 1e-300)))[0]
        return (spectra(white) * spectra(white - rest)).mean(axis=0)


class Regression:
    """A least-squares fit of the residual to the constants' columns and the suspects. `cost` is the
    least sum of squares, priors included; `rest` is the residual that is left."""

    def __init__(
        self, projection: Projection, suspects: Sequence[Suspect] = (), refit: bool = True
    ) -> None:
        """With `refit` false, the unknown constants keep their values."""
        self.projection, self.suspects, evidence = projection, tuple(suspects), projection.evidence
        extra = [column for suspect in suspects for column in suspect.columns]
        residual, columns = projection.known[0], projection.known[1:]
        if extra:
            columns = np.r_[columns, projection.lifted(np.array(extra))]
        ridges = np.r_[
            np.full(len(evidence.fitted), 0.0 if refit else 1e200),
            np.full(len(evidence.given) + len(evidence.inputs), evidence.ridge),
            [WIDE * np.sum(evidence.weights * column**2) for column in extra],
        ]
        gram = columns @ columns.T + np.diag(ridges)
        scales = (np.diagonal(gram) + 1e-300) ** -0.5
        values, vectors = np.linalg.eigh(np.pad(gram * scales * scales[:, None], (0, 1)))
        mixing = (vectors[:-1, values > 1e-10] / np.sqrt(values[values > 1e-10])).T * scales
        roots, size = mixing @ columns, evidence.weights.size
        self._coefficients = (parts := roots @ residual) @ mixing
        left = residual - parts @ roots
        priors = (ridges * self._coefficients**2)[: len(ridges) - len(extra)]
        self.cost = float(left @ left + priors.sum())
        self.rest = left[:size].reshape(evidence.weights.shape)
        self.terms = projection.errors.unpacked(left[size:] / evidence.ridge**0.5)
        """The instrument's fitted errors, by term."""
        self.departures = dict(
            zip(evidence.given, self._coefficients[len(evidence.fitted) :], strict=False)
        )
        """The fitted changes of the uncertain, given constants, in their standard deviations."""
        self._roots = roots[:, :size].reshape(-1, *self.rest.shape)

    def sizes(self, suspect: Suspect) -> Array:
        """The factors on a suspect's columns; or its [term, place], NaN where it has none."""
        if suspect.deviations:
            own = suspect.deviations.items()
            return np.array([np.where(wide > 0, self.terms[term], np.nan) for term, wide in own])
        later = self.suspects[self.suspects.index(suspect) :]
        start = len(self._coefficients) - sum(len(each.columns) for each in later)
        sizes = self._coefficients[start : start + len(suspect.columns)]
        return sizes + self.departures.get(suspect.given or "", 0.0)

    @property
    def change(self) -> Array:
        """What its suspects add to the model's readings."""
        evidence, total = self.projection.evidence, np.zeros(self.rest.shape)
        for suspect in self.suspects:
            for term, size in zip(
                suspect.deviations, np.nan_to_num(self.sizes(suspect)), strict=False
            ):
                total += evidence.shapes[term] * (size[:, None] if term == "flicker" else size)
            total += sum(map(np.multiply, suspect.columns, self.sizes(suspect)))
        return total

    @property
    def refitted(self) -> Array:
        """What its own change of the unknown constants adds to them."""
        fitted = self.projection.evidence.fitted
        return np.tensordot(self._coefficients[: len(fitted)], fitted, 1)

    @cached_property
    def noise(self) -> Noise:
        evidence, roots = self.projection.evidence, self._roots
        draws = self.projection(evidence.draws)[0]
        draws -= np.tensordot(np.tensordot(draws, roots, ((1, 2), (1, 2))), roots, 1)
        read, hidden = evidence.weights > 0, self.projection.hidden
        return Noise(self.rest, read, evidence.order, hidden, np.r_[roots, draws])
