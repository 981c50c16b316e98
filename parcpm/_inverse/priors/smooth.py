"""The Gaussian prior of `bayes`, whose `Decay` comes from the marginal likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parcpm._inverse.algebra.factors import Cholesky, cholesky_of
from parcpm._inverse.algebra.spectrum import Extremes, eigenpairs, extremes_of
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.bases import Spectral
from parcpm._inverse.jacobian.check import FOR_ERRORS, Direction
from parcpm._inverse.posterior import Posterior, signs, white
from parcpm._inverse.priors.decay import Decay
from parcpm._inverse.priors.prior import SETTLED, Learnt, Linear, Prior
from parcpm._inverse.problem import Fit
from parcpm._inverse.unknowns import Unknown
from parcpm._parallel.collectives import add_up, inner, share, turned
from parcpm._space.tensor import expanded
from parcpm._types import Array

UNFELT = 1e-6
"""The data's curvature along a coefficient, relative to the prior's, below which it is left out of
the factorisations. At a high degree most coefficients are."""
INFORMED = 0.5
"""How many of a basis's highest coefficients the readings must determine for it to be refined."""
_CHUNK = 1 << 16
"""The number of nodal values that are computed at a time."""


def _felt(linear: Linear, deviations: Array) -> tuple[Array, Symmetric]:
    """Which parameters the readings feel, and the data's curvature among them."""
    sizes = linear.diagonal * deviations**2
    felt = linear.matrix.comm.bcast(np.flatnonzero(~(sizes < min(UNFELT, sizes.max()))))
    return felt, linear.matrix.taken(felt).scaled(deviations[felt])


@dataclass(frozen=True, eq=False)
class Minimum:
    """The linearised problem's minimum, in the unknowns z = (p - centre) / deviations. All methods
    are collective."""

    deviations: Array
    felt: Array
    """The unknowns that the readings feel. The others keep the variance of their prior."""
    factor: Cholesky
    """The Cholesky factor of I + the data's curvature, among the `felt` unknowns."""
    mean: Array
    cost: float
    """-2 log of the marginal likelihood, but for a constant."""

    @staticmethod
    def of(linear: Linear, deviations: Array) -> "Minimum":
        (felt, matrix), times, offset = (
            _felt(linear, deviations),
            linear.matrix.times,
            linear.offset,
        )
        matrix.add_diagonal(1 + 1e-13 * matrix.diagonal())  # keeps it positive under rounding
        factor = cholesky_of(matrix)
        z = np.divide(offset, deviations, out=np.zeros_like(deviations), where=deviations > 0)
        solved, rhs = np.zeros_like(z), deviations * (times(offset) - linear.gradient)
        solved[felt] = factor.solve(rhs[felt])
        mean = rhs - deviations * times(deviations * solved)  # the others follow alone
        mean[felt] = solved[felt]
        # The cost is summed at the mean, where its terms are small, so that nothing cancels.
        step = deviations * (mean - z)
        cost = step @ (2 * linear.gradient + times(step)) + mean @ mean + factor.log_determinant
        return Minimum(deviations, felt, factor, mean, float(cost))

    def solve(self, v: Array) -> Array:
        """Solve with the curvature in the parameters themselves."""
        z = self.deviations * v
        z[self.felt] = self.factor.solve(z[self.felt])
        return self.deviations * z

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


def _most_likely(
    decay: Decay, linear: Linear, others: Array, hyper: Array
) -> tuple[Array, Minimum]:
    """Maximise the marginal likelihood over the hyperparameters by Newton's method, and return them
    with their minimum. `others` are the constants' prior deviations. Collective."""
    comm, features = linear.matrix.comm, np.pad(decay.features, ((0, len(others)), (0, 0)))
    stiffness = np.diag(2 / decay.spread**2)

    def at(hyper: Array) -> tuple[Minimum, float]:
        minimum = Minimum.of(linear, np.r_[decay.deviations(hyper), others])
        cost = minimum.cost + (((hyper - decay.centre) / decay.spread) ** 2).sum()
        return minimum, comm.bcast(cost)

    minimum, cost = at(hyper)
    for _ in range(30 if len(hyper) else 0):
        informed, felt, z = minimum.informed, features[minimum.felt], minimum.mean
        slopes = 2 * (minimum.information - z * z)
        gradient = slopes @ features + stiffness @ (hyper - decay.centre)
        fisher = 4 * inner(felt.T @ informed.columns**2, felt[informed.mine].T, comm)
        weighted = felt * z[minimum.felt, None]
        exact = 2 * (features.T * slopes) @ features - fisher
        exact += 8 * informed.times(weighted.T) @ weighted
        curved = np.linalg.eigvalsh(exact + stiffness / 2)[0] > 0
        step = -np.linalg.solve((exact if curved else fisher) + stiffness, gradient)
        step, gain = comm.bcast((step, -gradient @ step))
        if gain < 1e-3:
            break
        step /= max(1.0, np.abs(step / decay.spread).max())
        for _ in range(8):
            trial, trial_cost = at(hyper + step)
            if trial_cost < cost:
                break
            step /= 2
        else:
            break
        hyper, minimum, cost = hyper + step, trial, trial_cost
    return hyper, minimum


class Smooth(Prior):
    """The constants that are not `free` keep their values."""

    def __init__(self, fit: Fit, linear: Linear, free: Array, learnt: Learnt) -> None:
        self._fit, self._linear, self._decay = fit, linear, Decay(fit.unknowns.functions)
        hyper = self._decay.centre if learnt.hyper is None else learnt.hyper
        self._hyper, self._minimum = _most_likely(
            self._decay, linear, linear.wide_deviations(fit) * free, hyper
        )
        deviations = self._minimum.deviations
        self._precision = np.divide(1, deviations**2, out=0 * fit.point, where=deviations > 0)
        self.learnt, self.step = (
            Learnt(self._hyper),
            deviations * self._minimum.mean - linear.offset,
        )
        self.left = -float(self.step.dot(linear.gradient + self.pull(linear.offset)))
        self.degrees = {each.name: self._finer(each) for each in fit.unknowns.functions}
        self.enough, self.settled = SETTLED, self.degrees == fit.unknowns.degrees

    def finest(self, function: Unknown) -> Array:
        """For each variable, how many of the highest coefficients the data determine. The
        conductivities count together, and so keep one degree."""
        unknowns, counts = self._fit.unknowns, np.zeros(len(function.bases))
        for each in unknowns.conductivities if function in unknowns.conductivities else [function]:
            informed = unknowns.part(each, self._minimum.information)
            for axis, basis in enumerate(each.bases):
                if isinstance(basis, Spectral) and basis.degree:
                    counts[axis] += informed.swapaxes(0, axis)[basis.finest].sum()
        return counts

    def _finer(self, function: Unknown) -> tuple[int, ...]:
        """A higher degree in each variable whose highest coefficients the data still inform."""
        return tuple(
            max(b.degree, min(b.finer, b.most))
            if isinstance(b, Spectral) and n > INFORMED
            else b.degree
            for b, n in zip(function.bases, self.finest(function), strict=True)
        )

    def penalty(self, offset: Array) -> float:
        return float(self._precision @ offset**2) / 2

    def pull(self, offset: Array) -> Array:
        return self._precision * offset

    def solve(self, v: Array) -> Array:
        return self._minimum.solve(v)

    def extremes(self) -> Extremes:
        found, all_felt = (
            extremes_of(self._minimum.factor),
            len(self._minimum.felt) == len(self.step),
        )
        return found if all_felt else replace(found, smallest=1.0)

    def shortened(self, length: float) -> tuple[Array, float]:
        length /= max(self._fit.stride(self.step), 1.0)
        return length * self.step, length

    def probe(self) -> Direction:
        draw, felt = signs(1, len(self.step)), self._minimum.felt
        draw[:, felt] = self._minimum.factor.draws(draw[:, felt])
        return self._minimum.deviations * draw[0], FOR_ERRORS

    def posterior(self) -> Posterior:
        fit, linear, comm = self._fit, self._linear, self._linear.matrix.comm
        unknowns, columns = fit.unknowns, fit.unknowns.of_constants
        deviations = np.r_[self._decay.deviations(self._hyper), linear.wide_deviations(fit)]
        felt, curvature = _felt(linear, deviations)
        values, vectors = eigenpairs(curvature)
        values, vectors = np.maximum(values, 0), turned(comm, vectors)
        # This rank has some of the vectors. The covariance is rootsᵀ roots + diag(rest).
        roots, rest = np.zeros((len(vectors), unknowns.count)), deviations**2
        roots[:, felt] = (
            vectors * deviations[felt] / np.sqrt(1 + values[share(len(felt), comm), None])
        )
        rest[felt] = 0
        variances, support = {}, {}
        for each in unknowns.functions:
            modes = each.modes(fit.equations[0])
            squares = [mode**2 for mode in modes]
            variances[each.name] = variance = expanded(unknowns.part(each, rest), squares) * (
                comm.rank == 0
            )
            for some in np.array_split(roots, 1 + variance.size * len(roots) // _CHUNK):
                variance += (expanded(unknowns.part(each, some), modes) ** 2).sum(axis=0)
            add_up(comm, variance)
            variance += self._decay.beyond(each, self._hyper)
            support[each.name] = self._decay.support(each, self._hyper, modes, variance)
        constants = inner(roots[:, columns].T, roots[:, columns].T, comm) + np.diag(rest[columns])
        constants[np.diag(deviations[columns] == 0)] = np.inf
        noise = white(unknowns.count)
        drawn = inner(noise[:, felt] @ vectors.T, roots.T, comm)  # whatever the vectors' signs
        return Posterior(
            constants,
            drawn + noise * np.sqrt(rest),
            linear.information(unknowns),
            linear.variance,
            variances,
            support,
            spectrum=np.pad(values, (0, unknowns.count - len(felt))),
            determined=float((values / (1 + values)).sum()),
            finest={each.name: self.finest(each) for each in unknowns.functions},
        )
