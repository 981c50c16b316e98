"""The Gaussian prior of `bayes`, and its smoothness from the marginal likelihood.

The logarithm of the deviation of Chebyshev coefficient (i, j) of a log field is

    a - b (r - 1) - c log r + d (j - i) - e [i > 0 and j > 0],        r = sqrt(i² + j²),

and that of coefficient m of theta is a - b (m - 1). Each has its own hyperparameters: b for an
analytic field, c for one with edges, d and e for one that varies along one axis or along each
separately. The mean has a wide deviation that is not learnt.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from parcpm._inverse.algebra.factors import Cholesky, cholesky_of
from parcpm._inverse.algebra.spectrum import Extremes, extremes_of
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.parameters import Layout
from parcpm._parallel.collectives import inner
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
    """The prior of the fields' and theta's parameters, as a function of the hyperparameters."""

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
    """The Gaussian posterior of the linearised problem, in the unknowns z = (p - centre) /
    deviations. All methods are collective."""

    deviations: Array
    felt: Array
    """The unknowns that the readings feel. The others keep the variance of their prior."""
    factor: Cholesky
    """The Cholesky factor of I + the data's curvature, among the `felt` unknowns."""
    mean: Array
    cost: float
    """-2 log of the marginal likelihood, but for a constant."""

    def solve(self, z: Array) -> Array:
        out = z.copy()
        out[self.felt] = self.factor.solve(z[self.felt])
        return out

    def draw(self, white: Array) -> Array:
        out = white.copy()
        out[self.felt] = self.factor.draws(white[None, self.felt])[0]
        return out

    def extremes(self) -> Extremes:
        """The precision's extreme eigenvalues. Any unknown not `felt` makes the smallest 1."""
        found = extremes_of(self.factor)
        return replace(found, smallest=1.0) if len(self.felt) < len(self.mean) else found

    @cached_property
    def informed(self) -> Symmetric:
        """I less the covariance, among the unknowns that are felt."""
        informed = self.factor.inverted()
        informed.columns[:] *= -1
        informed.add_diagonal(1.0)
        return informed

    @cached_property
    def information(self) -> Array:
        """For each unknown, the part of its prior variance that the readings remove."""
        return np.bincount(self.felt, self.informed.diagonal(), len(self.mean))


@dataclass(frozen=True, eq=False)
class Linear:
    """|F + J (p - point)|², with JᵀJ and JᵀF in units of the noise as it is taken to be."""

    matrix: Symmetric
    gradient: Array
    offset: Array
    """The point less the prior's centre."""

    @staticmethod
    def of(normal: Normal, variance: float, offset: Array) -> "Linear":
        assert normal.matrix is not None
        matrix = replace(normal.matrix, columns=normal.matrix.columns / variance)
        return Linear(matrix, normal.gradient / variance, offset)

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def felt(self, deviations: Array) -> tuple[Array, Symmetric]:
        """Which unknowns the readings feel, and the data's curvature among them."""
        sizes = self.diagonal * deviations**2
        felt = self.matrix.comm.bcast(np.flatnonzero(~(sizes < min(UNFELT, sizes.max()))))
        return felt, self.matrix.taken(felt).scaled(deviations[felt])

    def posterior(self, deviations: Array) -> Posterior:
        (felt, matrix), times = self.felt(deviations), self.matrix.times
        matrix.add_diagonal(1 + 1e-13 * matrix.diagonal())  # keeps it positive under rounding
        factor = cholesky_of(matrix)
        z = np.divide(self.offset, deviations, out=np.zeros_like(deviations), where=deviations > 0)
        solved, rhs = np.zeros_like(z), deviations * (times(self.offset) - self.gradient)
        solved[felt] = factor.solve(rhs[felt])
        mean = rhs - deviations * times(deviations * solved)  # the others follow alone
        mean[felt] = solved[felt]
        # The cost is summed at the mean, where its terms are small, so that nothing cancels.
        step = deviations * (mean - z)
        cost = step @ (2 * self.gradient + times(step)) + mean @ mean + factor.log_determinant
        return Posterior(deviations, felt, factor, mean, float(cost))


def most_likely(
    prior: Prior, linear: Linear, others: Array, hyper: Array
) -> tuple[Array, Posterior]:
    """Maximise the marginal likelihood over the hyperparameters by Newton's method, and return them
    with their posterior. `others` are the constants' prior deviations. Collective."""
    comm, features = linear.matrix.comm, np.pad(prior.features, ((0, len(others)), (0, 0)))
    stiffness = np.diag(2 / prior.spread**2)

    def at(hyper: Array) -> tuple[Posterior, float]:
        posterior = linear.posterior(np.r_[prior.deviations(hyper), others])
        cost = posterior.cost + (((hyper - prior.centre) / prior.spread) ** 2).sum()
        return posterior, comm.bcast(cost)

    posterior, cost = at(hyper)
    for _ in range(30):
        informed, felt, z = posterior.informed, features[posterior.felt], posterior.mean
        slopes = 2 * (posterior.information - z * z)
        gradient = slopes @ features + stiffness @ (hyper - prior.centre)
        fisher = 4 * inner(felt.T @ informed.columns**2, felt[informed.mine].T, comm)
        weighted = felt * z[posterior.felt, None]
        exact = 2 * (features.T * slopes) @ features - fisher
        exact += 8 * informed.times(weighted.T) @ weighted
        curved = np.linalg.eigvalsh(exact + stiffness / 2)[0] > 0
        step = -np.linalg.solve((exact if curved else fisher) + stiffness, gradient)
        step, gain = comm.bcast((step, -gradient @ step))
        if gain < 1e-3:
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
