"""The Gaussian prior of `bayes`, and its smoothness from the marginal likelihood.

The logarithm of the deviation of Chebyshev coefficient (i, j) of a log field is

    a - b (r - 1) - c log r + d (j - i) - e [i > 0 and j > 0],        r = sqrt(i² + j²),

and that of coefficient m of theta is a - b (m - 1). Each has its own hyperparameters: b for an
analytic field, c for one with edges, d and e for one that varies along one axis or along each
separately. The mean has a wide deviation that is not learnt.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf, dpotri

from parcpm._inverse.parameters import Layout
from parcpm._types import Array

MEAN_DEVIATION = 2.0
UNFELT = 1e-6
"""The data's curvature along a coefficient, relative to the prior's, below which it is left out of
the factorisations. At a high degree most coefficients are."""
# The hyperparameters' own centres and deviations: weak, but enough where the data are silent.
_FIELD = np.array([[np.log(0.3), 0.5, 0.5, 0.0, 0.0], [1.5, 0.8, 1.5, 0.25, 1.0]])
_ANGLE = np.array([[np.log(0.5), 0.7], [1.5, 0.5]])


def _field_features(shape: tuple[int, int]) -> Array:
    j, i = np.indices(shape).reshape(2, -1)
    r = np.maximum(np.hypot(i, j), 1)
    features = np.stack([r**0, 1 - r, -np.log(r), j - i, -np.sign(i * j)], axis=1)
    features[0] = 0
    return features


class Prior:
    """Over the parameters of the fields and of theta."""

    def __init__(self, layout: Layout) -> None:
        blocks = [_field_features(layout.shape)] * len(layout.fields)
        settings = [_FIELD] * len(layout.fields)
        if layout.angle_modes:
            m = np.arange(layout.angle_modes)
            blocks.append(np.stack([m > 0, np.minimum(1 - m, 0)], axis=1))
            settings.append(_ANGLE)
        self.features = block_diag(*blocks)
        self.means = ~self.features.any(axis=1)
        self.centre, self.spread = np.concatenate(settings, axis=1)

    def deviations(self, hyper: Array) -> Array:
        return np.where(self.means, MEAN_DEVIATION, np.exp(np.clip(self.features @ hyper, -40, 3)))


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of the linearised problem, in the unknowns z = (p - centre) / deviations."""

    deviations: Array
    felt: Array
    """The unknowns that the readings feel. The others keep the variance of their prior."""
    matrix: Array
    """Among those: I + the data's curvature."""
    lower: Array
    """Its Cholesky factor."""
    mean: Array
    cost: float
    """-2 log of the marginal likelihood, but for a constant."""

    def times(self, z: Array) -> Array:
        out = z.copy()
        out[self.felt] = self.matrix @ z[self.felt]
        return out

    def solve(self, z: Array) -> Array:
        out = z.copy()
        out[self.felt] = cho_solve((self.lower, True), z[self.felt], check_finite=False)
        return out

    def draw(self, white: Array) -> Array:
        out = white.copy()
        out[self.felt] = solve_triangular(self.lower, white[self.felt], "T", lower=True)
        return out

    @cached_property
    def informed(self) -> Array:
        """I less the covariance, among the unknowns that are felt."""
        triangle = dpotri(self.lower, lower=True)[0]
        triangle *= -1
        informed = triangle + triangle.T
        np.fill_diagonal(informed, 1 + np.diagonal(triangle))
        return informed

    @property
    def information(self) -> Array:
        """For each unknown, the part of its prior variance that the readings remove."""
        return np.bincount(self.felt, np.diagonal(self.informed), len(self.mean))


@dataclass(frozen=True, eq=False)
class Linear:
    """|F + J (p - point)|², with JᵀJ and JᵀF in units of the noise as it is taken to be."""

    matrix: Array
    gradient: Array
    offset: Array
    """The point less the prior's centre."""

    def felt(self, deviations: Array) -> tuple[Array, Array]:
        """Which unknowns the readings feel, and the data's curvature among them."""
        sizes = np.diagonal(self.matrix) * deviations**2
        felt = np.flatnonzero(~(sizes < min(UNFELT, sizes.max())))
        matrix = self.matrix.take(felt, 0).take(felt, 1)
        matrix *= deviations[felt]
        matrix *= deviations[felt, None]
        return felt, matrix

    def posterior(self, deviations: Array) -> Posterior:
        felt, matrix = self.felt(deviations)
        diagonal = np.einsum("ii->i", matrix)
        diagonal += 1 + 1e-13 * diagonal  # keeps it positive under rounding
        lower, failed = dpotrf(matrix.T, lower=True)
        if failed:
            raise np.linalg.LinAlgError
        z = np.divide(self.offset, deviations, out=np.zeros_like(deviations), where=deviations > 0)
        solved, rhs = np.zeros_like(z), deviations * (self.matrix @ self.offset - self.gradient)
        solved[felt] = cho_solve((lower, True), rhs[felt], check_finite=False)
        mean = rhs - deviations * (self.matrix @ (deviations * solved))  # the others follow alone
        mean[felt] = solved[felt]
        # The cost is summed at the mean, where its terms are small, so that nothing cancels.
        step = deviations * (mean - z)
        fit = step @ (2 * self.gradient + self.matrix @ step)
        cost = fit + mean @ mean + 2 * np.log(np.diagonal(lower)).sum()
        return Posterior(deviations, felt, matrix, lower, mean, float(cost))


def most_likely(
    prior: Prior, linear: Linear, others: Array, hyper: Array
) -> tuple[Array, Posterior]:
    """Newton's method on the hyperparameters. `others` are the constants' deviations."""
    features = np.pad(prior.features, ((0, len(others)), (0, 0)))
    stiffness = np.diag(2 / prior.spread**2)

    def at(hyper: Array) -> tuple[Posterior, float]:
        posterior = linear.posterior(np.r_[prior.deviations(hyper), others])
        return posterior, posterior.cost + (((hyper - prior.centre) / prior.spread) ** 2).sum()

    posterior, cost = at(hyper)
    for _ in range(30):
        informed, felt, z = posterior.informed, features[posterior.felt], posterior.mean
        slopes = 2 * (posterior.information - z * z)
        gradient = slopes @ features + stiffness @ (hyper - prior.centre)
        fisher = 4 * felt.T @ informed**2 @ felt
        weighted = felt * z[posterior.felt, None]
        exact = 2 * (features.T * slopes) @ features - fisher + 8 * weighted.T @ informed @ weighted
        curved = np.linalg.eigvalsh(exact + stiffness / 2)[0] > 0
        step = -np.linalg.solve((exact if curved else fisher) + stiffness, gradient)
        if -gradient @ step < 1e-3:
            break
        step /= max(1.0, np.abs(step / prior.spread).max())
        for _ in range(8):
            trial, trial_cost = at(hyper + step)
            if trial_cost < cost:
                break
            step /= 2
        else:
            break
        hyper, posterior, cost = hyper + step, trial, trial_cost
    return hyper, posterior
