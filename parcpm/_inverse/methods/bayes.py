"""The `bayes` method: Gauss-Newton towards the most probable fields, under a learnt prior."""

from functools import partial

import numpy as np

from parcpm._case.setup import Inverse
from parcpm._inverse.algebra.spectrum import eigenpairs
from parcpm._inverse.driver import BACKTRACK, Iterate, Memory, Method, Proposal, Stop, stalled
from parcpm._inverse.jacobian.check import FOR_ERRORS, Direction
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.methods.prior import Linear, Prior, most_likely
from parcpm._inverse.methods.scaling import Scaling
from parcpm._inverse.methods.step import DampedStep, held_by_bounds
from parcpm._inverse.plan import AUTOMATIC_DEGREE
from parcpm._inverse.problem import Fit
from parcpm._inverse.uncertainty import Uncertainty
from parcpm._parallel.collectives import add_up, inner, share, turned
from parcpm._types import Array

LONGEST_STRIDE = 1.0
SETTLED = 0.1
"""The squared length of a step, in posterior deviations, below which it is not worth taking."""
DEGREE_STEP = 4
NEAR, MOST_DAMPED_STEPS = 3.0, 25
"""The first steps are those of `lm`, until the misfit is `NEAR` or they cease to gain."""
_PLAINLY_CORRELATED = 0.3
DRAWS = 8
_CHUNK = 1 << 16
"""The number of nodal values that are computed at a time."""


def bayes_method(settings: Inverse, weighed: bool) -> Method:
    """Build the method. `weighed` says that an earlier round has found the noise correlated."""

    def propose(iterate: Iterate, normal: Normal) -> Proposal:
        # Far from the answer the linearisation is poor, and a prior learnt from it would be rough.
        far = "hyper" not in iterate.memory and iterate.fit.misfit > NEAR
        if far and iterate.number < min(MOST_DAMPED_STEPS, settings.max_iterations):
            step = DampedStep(Scaling(iterate.fit.parameters.layout, "spectral"), iterate, normal)
            if step.promise > 0.01:
                return step
        return _Step(settings, iterate, normal, noise_variance(iterate.fit, settings.tau, weighed))

    return Method(
        propose, partial(stalled_since_learnt, settings), error_bars=True, seeks_minimum=True
    )


def stalled_since_learnt(settings: Inverse, iterate: Iterate) -> Stop | None:
    """The test for a stall, on the misfits since the learnt prior took over from the damping."""
    learnt_from = int(iterate.memory.get("learnt_from", iterate.number))
    return "stalled" if stalled(iterate.misfits[learnt_from:], settings) else None


def noise_variance(fit: Fit, tau: float, weighed: bool) -> float:
    """The variance to assume for a reading, relative to the stated noise's.

    An unexplained residual counts as noise, and as fewer readings if neighbours share it. So does
    a plainly correlated one, until it has been `weighed`: the fields would ripple to explain it.
    """
    counts = fit.misfit > tau or (fit.correlation > _PLAINLY_CORRELATED and not weighed)
    return max(fit.variance, fit.misfit**2 * fit.readings_as_one * (counts and fit.correlation > 0))


def wide_deviations(fit: Fit, linear: Linear) -> Array:
    """Wide prior deviations that stand in for the constants' flat prior; 0 if one has no effect."""
    columns = fit.parameters.layout.constants
    curvature = linear.diagonal[columns]
    sized = [constant.guess != 0 for constant in fit.parameters.constants]
    most = np.where(sized, 10 * np.maximum(1, np.abs(fit.point[columns])), np.inf)
    wide = np.minimum(1e4 / np.sqrt(np.maximum(curvature, 1e-200)), most)
    return np.where(curvature > 0, wide, 0.0)


class _Step(Proposal):
    """A Gauss-Newton step with the prior in place of damping. Remembers the hyperparameters."""

    def __init__(
        self, settings: Inverse, iterate: Iterate, normal: Normal, variance: float
    ) -> None:
        self._learnt_from = iterate.memory.get("learnt_from", np.array(iterate.number))
        fit = iterate.fit
        self._fit, self._parameters = fit, fit.parameters
        layout, comm = fit.parameters.layout, fit.parameters.plate.job.comm
        self._prior = prior = Prior(layout)
        self._variance = variance
        # Constants have no prior: theirs is wide, and moves with them.
        self._centre = np.r_[np.zeros(layout.angle.stop), fit.point[layout.constants]]
        self._linear = linear = Linear.of(normal, variance, fit.point - self._centre)
        free = ~held_by_bounds(fit, normal.gradient)[layout.constants]
        hyper = iterate.memory.get("hyper", prior.centre)
        self._hyper, posterior = most_likely(
            prior, linear, wide_deviations(fit, linear) * free, hyper
        )
        self._precision = np.divide(
            1, posterior.deviations**2, out=0 * fit.point, where=posterior.deviations > 0
        )
        self._step: Array = posterior.deviations * posterior.mean - linear.offset
        self.gradient = linear.gradient + self._precision * linear.offset
        deviations = posterior.deviations
        self.inverse = lambda v: deviations * posterior.solve(deviations * v) / variance
        self._posterior = posterior
        self.row = {"damping": self._variance, **posterior.extremes().row}
        self._degree = layout.degree if settings.degree else self._finer()
        left = comm.bcast(-self.gradient @ self._step)
        self.converged = bool(left < SETTLED) and self._degree == layout.degree
        self.nearly_converged = bool(left < 10 * SETTLED)

    def _finest(self) -> tuple[float, float]:
        """How many coefficients of the two highest degrees the data determine, in x and in y."""
        layout = self._parameters.layout
        informed = self._posterior.information[: layout.angle.start].reshape(-1, *layout.shape)
        along_y = informed[:, -2:].sum() if layout.degree[1] else 0.0
        return float(informed[:, :, -2:].sum()), float(along_y)

    def _finer(self) -> tuple[int, int]:
        """A higher degree along each axis whose highest coefficients the data still inform."""
        layout, ends = self._parameters.layout, self._finest()
        x, y = (
            min(degree + DEGREE_STEP, n, AUTOMATIC_DEGREE) if end > 0.5 else degree
            for degree, n, end in zip(layout.degree, layout.most, ends, strict=True)
        )
        return x, y

    def trial(self, number: int) -> tuple[Array, float]:
        stride = max(self._parameters.stride(self._step), LONGEST_STRIDE)
        length = BACKTRACK**number * LONGEST_STRIDE / stride
        return length * self._step, length

    def merit(self, fit: Fit) -> float:
        penalty = self._precision @ (fit.point - self._centre) ** 2
        return (fit.cost / self._variance + penalty) / 2

    def accepted(self, fit: Fit, number: int) -> tuple[Fit, Memory]:
        return fit.with_degree(self._degree), {
            "hyper": self._hyper,
            "learnt_from": self._learnt_from,
        }

    def probe(self) -> Direction:
        """A draw from the posterior, which weighs alike all directions the readings inform."""
        posterior, layout = self._posterior, self._parameters.layout
        white = np.random.default_rng(0).choice([-1.0, 1.0], layout.count)
        draw = posterior.deviations * posterior.draw(white)
        return draw, FOR_ERRORS

    def uncertainty(self) -> Uncertainty:
        layout, matrix = self._parameters.layout, self._linear.matrix
        deviations = np.r_[
            self._prior.deviations(self._hyper), wide_deviations(self._fit, self._linear)
        ]
        felt, curvature = self._linear.felt(deviations)
        values, vectors = eigenpairs(curvature)
        values, comm = np.maximum(values, 0), matrix.comm
        # This rank takes some of the vectors, whole.
        vectors = turned(comm, vectors)
        roots, mine = np.zeros((len(vectors), layout.count)), share(len(felt), comm)
        roots[:, felt] = vectors * deviations[felt] / np.sqrt(1 + values[mine])[:, None]
        rest = deviations**2  # covariance = rootsᵀ roots + diag(rest)
        rest[felt] = 0
        fields, (bx, by) = slice(layout.angle.start), self._parameters.basis(self._fit.grid)

        def on_nodes(variances: Array) -> Array:
            return (by**2).T @ variances[fields].reshape(-1, *layout.shape) @ bx**2

        variance = on_nodes(rest) * (comm.rank == 0)
        for some in np.array_split(roots, 1 + variance.size * len(roots) // _CHUNK):
            series = some[:, fields].reshape(len(some), len(layout.fields), *layout.shape)
            variance += ((by.T @ series @ bx) ** 2).sum(axis=0)
        add_up(comm, variance)
        before = on_nodes(np.where(self._prior.means[fields], 0, deviations[fields]) ** 2)

        def covariance(columns: slice) -> Array:
            return inner(roots[:, columns].T, roots[:, columns].T, comm) + np.diag(rest[columns])

        constants = covariance(layout.constants)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (DRAWS, layout.count))
        draws = inner(signs[:, felt] @ vectors.T, roots.T, comm)  # whatever the vectors' signs
        constants[np.diag(deviations[layout.constants] == 0)] = np.inf
        return Uncertainty(
            constants=constants,
            angle_information=matrix.among(layout.angle),
            variance=self._variance,
            draws=(draws + signs * np.sqrt(rest)) / DRAWS**0.5,
            angle=covariance(layout.angle),
            log_variance=variance,
            support=np.clip(1 - np.sqrt(variance / np.maximum(before, 1e-300)), 0, 1),
            spectrum=np.pad(values, (0, layout.count - len(felt))),
            finest=max(self._finest()),
            determined=float((values / (1 + values)).sum()),
        )
