"""Whether a uniform material, or an isotropic one, would explain the readings as well.

Simpler and richer materials are fitted to the last linearisation, so this takes no solve. Structure
is called for if one of the richer ones gains more than noise and the known errors could give it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from parcpm._case.setup import PROPERTIES
from parcpm._inverse.algebra.symmetric import held
from parcpm._inverse.jacobian.normal import Quadratic
from parcpm._inverse.problem import Fit
from parcpm._parallel.collectives import inner
from parcpm._parallel.faults import on_root
from parcpm._review.shifts import root_mean_square
from parcpm._space.tensor import expanded
from parcpm._types import Array

_BY_CHANCE = 6.0
"""Minus the logarithm of a bound on the probability with which noise passes one trial."""
_DEGREES, _MOST = (1, 2, 4), 12
"""The richer materials' degrees; the highest degree of a varying isotropic field in a trial."""
_WIDE = 10.0
"""The prior standard deviation of a logarithm that is to be practically free."""
_REPRESENTED = 1e-3
"""The largest error with which the parameters may stand for the logarithm of the first guess."""
_MOSTLY = 1.5
"""The standard errors by which a structure must exceed the threshold to be `noticeable`."""


@dataclass(frozen=True)
class Verdict:
    called_for: bool | None
    gain: float | None = None
    """The best richer material's reduction of |F|², over the reduction that it needed."""
    noticeable: float | None = None
    """The relative size at which the plainest such structure would mostly be called for."""
    reason: str | None = None
    """Why there is no verdict."""


def undecided(fit: Fit, reason: str) -> dict[str, Verdict]:
    questions = ("variation", "anisotropy")[: len(fit.unknowns.conductivities)]
    return dict.fromkeys(questions, Verdict(None, reason=reason))


def verdicts(
    fit: Fit, quadratic: Quadratic, errors: Sequence[Array], determined: float
) -> dict[str, Verdict]:
    """Whether the readings call for a varying field, and for anisotropy. `errors` are shifts that
    the estimate may have; `determined` bounds its degrees of freedom. Collective."""
    if fit.unknowns.declared:
        return undecided(fit, "other functions are unknown too")
    if len(fit.grid.axes) == 3:
        return undecided(fit, "it is not tested in a block")
    trials = _Trials(fit, quadratic, errors, determined)
    if not trials.represents:
        return undecided(fit, "the first guess has a shape that the unknown fields cannot take out")
    try:
        found = {"variation": trials.variation()}
        if len(fit.unknowns.fields) == 2:
            found["anisotropy"] = trials.anisotropy(bool(found["variation"].called_for))
    except np.linalg.LinAlgError:
        return undecided(fit, "the readings cannot tell some of the unknowns apart")
    return found


class _Trials:
    """Fits simpler and richer materials to the quadratic model of |F|². A field is log k itself
    here, as a row over the parameters that this rank holds."""

    def __init__(
        self, fit: Fit, quadratic: Quadratic, errors: Sequence[Array], determined: float
    ) -> None:
        self._fit, self._quadratic, self._determined = fit, quadratic, determined
        unknowns, grid, like = fit.unknowns, fit.grid, fit.unknowns.fields[0]
        self._cells = cells = unknowns.of_fields.stop
        self._variance = max(fit.variance, fit.misfit**2 * fit.readings_as_one)
        self._comm = comm = fit.plate.job.comm
        self._mine = held(unknowns.count, comm)
        numbers, modes = np.arange(unknowns.count)[self._mine], cells // len(unknowns.fields)
        self._field, self._mode = np.divmod(numbers[numbers < cells], modes)
        shifts = np.reshape(errors, (-1, unknowns.count))[:, self._mine]
        self._pulls = quadratic.product(shifts)
        self._doubt = abs(float(np.trace(inner(shifts, self._pulls, comm))))
        """The sum of |J shift|² over the shifts in `errors`."""
        # Without a gradient, what the fit has left of the signal is not known.
        self._left = abs(fit.correlation) * fit.squares * (quadratic.gradient is None)
        equation, series = fit.equations[0], fit.series(fit.point)
        bases = like.modes(equation)
        onto = [np.linalg.pinv(each, 1e-8) for each in bases]
        changes = [series[each.name] for each in unknowns.fields]
        fields = (getattr(equation.material, PROPERTIES[each.name][0]) for each in unknowns.fields)
        on_nodes = np.log([grid.beyond_breaks(equation.nodes.value(each, 0.0)) for each in fields])
        guesses = on_nodes - changes
        levels = guesses.reshape(len(guesses), -1)[:, 0]
        shapes = expanded((guesses.T - levels).T, onto).reshape(len(levels), -1)
        self._guess = shapes + np.outer(levels, like.uniform)
        rest = expanded(self._guess.reshape(-1, *like.shape), bases) - guesses
        self.represents = comm.bcast(root_mean_square(rest) < _REPRESENTED)
        self._estimate = self._guess + fit.point[:cells].reshape(len(levels), -1)
        self._means = grid.mean(on_nodes)
        self._spread = root_mean_square(on_nodes.T - self._means)
        lines = [
            axis.polynomials(min(basis.degree, _MOST)).T @ matrix
            for basis, axis, matrix in zip(like.bases, grid.axes[::-1], onto, strict=True)
        ]
        self._level = reduce(np.kron, (line[0] for line in lines))
        indices = np.unravel_index(self._mode, like.shape)
        self._factors = [line[:, index] for line, index in zip(lines, indices, strict=True)]
        self._orders = np.indices([len(line) for line in lines]).sum(axis=0).ravel()

    def _modes(self, numbers: Array | int) -> Array:
        """[number, parameter]: polynomials, numbered like `_orders`."""
        degrees = np.unravel_index(np.atleast_1d(numbers), [len(each) for each in self._factors])
        return np.prod([each[n] for each, n in zip(self._factors, degrees, strict=True)], axis=0)

    def _spanned(self, factors: Array, shapes: Array) -> Array:
        """Each shape in the fields, times each row of factors[row, field]."""
        rows = np.zeros((len(factors), len(shapes), self._mine.stop - self._mine.start))
        np.multiply(factors[:, None, self._field], shapes, out=rows[..., : len(self._field)])
        return rows.reshape(len(factors) * len(shapes), rows.shape[2])

    def _verdict(self, centre: Array, simple: Array, factors: Array, lowest: int) -> Verdict:
        """Test a simple material, `centre` plus multiples of the rows of `simple` (one prior
        deviation each), against the estimate and against added polynomials from order `lowest`."""
        fit, quadratic, cells, unknowns = (
            self._fit,
            self._quadratic,
            self._cells,
            self._fit.unknowns,
        )
        others = _WIDE * np.eye(unknowns.count - cells, unknowns.count, cells)
        comm, mine = self._comm, self._mine
        order = np.argsort(self._orders, kind="stable")
        order = order[(self._orders[order] >= lowest) & (self._orders[order] <= _DEGREES[-1])]
        richer = [self._spanned(factors, _WIDE * self._modes(n)) for n in order]
        rows, own = np.concatenate([simple, others[:, mine], *richer]), len(simple) + len(others)
        start = np.r_[(centre - self._guess).ravel(), fit.point[cells:]]
        about, gradient = quadratic.point, quadratic.gradient
        if gradient is None:
            about, gradient = fit.point, np.zeros(unknowns.count)
        away, gradient = (np.array([start, fit.point]) - about)[:, mine], gradient[mine]
        images = quadratic.product(np.r_[away, rows])
        at_start, at_estimate = np.diagonal(inner(away, 2 * gradient + images[:2], comm))
        matrix = inner(rows, images[2:], comm)
        slopes = inner(rows, np.r_[[gradient + images[0]], self._pulls], comm)
        np.einsum("ii->i", matrix)[:] += self._variance + 1e-10 * np.diagonal(matrix)
        lower = on_root(comm, lambda: cholesky(matrix, lower=True, check_finite=False))
        parts = solve_triangular(lower, slopes, lower=True) ** 2
        gains, doubts = np.cumsum(parts[own:, 0]), np.cumsum(parts[own:, 1:].sum(axis=1))
        unused = (unknowns.of_constants.start - cells) * (lowest == 0)  # theta, without anisotropy
        orders = np.repeat(self._orders[order], len(factors))
        counts = sorted({int((orders <= degree).sum()) for degree in (0, *_DEGREES)} - {0})
        needs = [self._needed(n + unused, doubts[n - 1]) for n in counts]
        of_estimate = at_start - parts[:own, 0].sum() - at_estimate
        ratios = [gains[n - 1] / need**2 for n, need in zip(counts, needs, strict=True)]
        gain = max(0, *ratios, of_estimate / self._needed(self._determined, self._doubt) ** 2)
        if not counts:
            return Verdict(None, reason="the case allows only uniform fields")
        if (gain := comm.bcast(gain)) > 1:
            return Verdict(True, float(gain))
        plainest = slice(own, own + counts[0])
        variance = np.diagonal(cho_solve((lower[plainest, plainest], True), np.eye(counts[0])))
        # Both a change from side to side and a ratio are twice their coefficient.
        size = 2 * _WIDE * variance.max() ** 0.5 * (needs[0] + _MOSTLY * self._variance**0.5)
        return Verdict(False, float(gain), float(np.expm1(min(size, 10))))

    def _needed(self, freedom: float, doubt: float) -> float:
        """The root of the needed fall of |F|², by Laurent and Massart's chi-square bound."""
        chance = freedom + 2 * (_BY_CHANCE * freedom) ** 0.5 + 2 * _BY_CHANCE
        return float((chance * self._variance) ** 0.5 + (doubt + self._left) ** 0.5)

    def variation(self) -> Verdict:
        each, centre = np.eye(len(self._means)), self._means[:, None] * self._level
        return self._verdict(centre, self._spanned(each, _WIDE * self._modes(0)), each, 1)

    def anisotropy(self, varying: bool) -> Verdict:
        """Test for anisotropy. A varying field can mimic it, as where the readings see k11 better
        than k22, so the isotropic field may then vary as either does, and as much again."""
        shapes, centre = _WIDE * self._modes(0), self._means.mean() * self._level
        if varying:
            smooth = (
                self._spread * self._modes(np.arange(1, len(self._orders))) / self._orders[1:, None]
            )
            own = (self._estimate - self._means[:, None] * self._level)[:, self._mode]
            shapes, centre = np.r_[shapes, own, smooth], self._estimate.mean(axis=0)
        return self._verdict(centre, self._spanned(np.ones((1, 2)), shapes), np.array([[1, -1]]), 0)
