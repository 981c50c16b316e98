"""How much of an unknown's variance comes from which cause, with the noise as it is correlated.

An unknown q errs by z . (noise + B a) and by its priors, where z = W J (JᵀWJ + priors)⁻¹ e_q, and W
takes out the instrument's errors a. So the noise gives zᵀ Σ z, and those errors |Bᵀ z|².
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from parcpm._instrument.errors import KINDS
from parcpm._inverse.posterior import Posterior
from parcpm._inverse.problem import Fit
from parcpm._review.residuals.correlation import SIGNIFICANT, Power, surprise
from parcpm._review.residuals.leftover import QUIETEST
from parcpm._review.residuals.regression import Regression
from parcpm._types import Array

_AVERAGES_BADLY = 1.25
"""The variance of means over that which independent readings would give them, above which the
readings are correlated within a mean."""


def is_correlated_within(means: Power, scatter: float) -> bool:
    """Whether a digest's means vary more than readings of that variance would make them."""
    variance, freedom = means
    ratio = variance / max(scatter, QUIETEST)
    return ratio > _AVERAGES_BADLY and surprise(ratio, freedom, 1e9) > SIGNIFICANT


class Budget:
    """Sums the variance by cause along directions: one for each constant, then posterior draws."""

    def __init__(self, fit: Fit, directions: Array) -> None:
        self._fit, self._constants = fit, len(fit.unknowns.constants)
        self._white = max(1.0, fit.misfit**2)
        self._squares, self._lasting = np.zeros((2, len(directions)))
        """|z|², and the same times the factor by which correlation raises the noise's part."""
        self._causes: dict[str, Array] = defaultdict(lambda: np.zeros(len(directions)))
        for column, each in enumerate(fit.unknowns.constants, fit.unknowns.of_constants.start):
            if slope := fit.departures[1, column]:
                self._causes[each.name] += (fit.variance * slope * directions[:, column]) ** 2

    def add(self, regression: Regression, images: Array, scatter: float, averages: bool) -> Array:
        """Add an experiment. `images` are J times the directions, and `scatter` is the variance of
        its single residuals. Returns its part of each constant's |z|²."""
        projection, noise = regression.projection, regression.noise
        patterns, errors = projection(images)
        for term, part in projection.errors.slices.items():
            self._causes[KINDS[term]] += ((self._fit.variance * errors[:, part]) ** 2).sum(axis=1)
        squares, factors = (patterns**2).sum(axis=(1, 2)), np.ones(len(images))
        if noise.lasts or noise.shared or (averages and is_correlated_within(noise.mean, scatter)):
            levels = [noise.along(pattern).variance for pattern in patterns]
            factors = np.maximum(1, levels / np.clip(scatter, QUIETEST, self._white))
        self._squares += squares
        self._lasting += squares * factors
        return squares[: self._constants]

    @property
    def _factors(self) -> Array:
        return np.divide(
            self._lasting, self._squares, out=np.ones_like(self._squares), where=self._squares > 0
        )

    @property
    def inflation(self) -> float:
        """The factor by which correlation raises the noise's variance, averaged over unknowns."""
        factors = self._factors
        if len(factors) > self._constants:
            return float(factors[self._constants :].mean())
        return float(np.exp(np.log(factors).mean())) if len(factors) else 1.0

    def applied(self, posterior: Posterior, explained: Array) -> Posterior:
        """The uncertainty widened for correlated noise, with the constants' variances split by
        cause. The given one has counted the readings with its `variance`. What the model's
        error and the inputs' noise leave in the residual looks like correlation, so the variances
        that they have `explained` are not counted twice."""
        count, counted = self._constants, posterior.variance
        before = np.diagonal(posterior.constants)
        known = np.where(np.isfinite(before), before, 0.0)
        parts = {"noise": counted * self._squares[:count]}
        stated = {cause: part[:count] for cause, part in self._causes.items()}
        total = parts["noise"] + sum(stated.values())
        if not self._fit.unknowns.functions:
            scale = np.divide(known, total, out=np.zeros(count), where=total > 0)
        else:  # the rest is due to the fields' prior
            scale = np.divide(known, total, out=np.ones(count), where=total > known)
        rest = np.maximum(known - scale * total, 0)
        # What a method has added for a residual that it cannot explain stays in.
        least = counted / self._white if counted > 1.001 * self._fit.variance else 1.0
        white = scale * self._white * self._squares[:count]
        budget = {
            "noise": white + rest,
            "correlation": np.maximum(
                white * (np.maximum(self._factors[:count], least) - 1) - explained, 0
            ),
        }
        for cause, part in stated.items():
            budget[cause] = budget.get(cause, 0) + scale * part
        ratios = np.divide(sum(budget.values()), known, out=np.ones(count), where=known > 0) ** 0.5
        budget["noise"] = np.where(np.isfinite(before), budget["noise"], np.inf)
        wider = max(1.0, self.inflation * self._white / counted)
        return replace(posterior.scaled(self._fit.unknowns, wider**0.5, ratios), budget=budget)
