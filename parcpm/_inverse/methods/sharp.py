"""`bayes` under the sharp prior: Gauss-Newton steps, and error bars that allow for the cells."""

from dataclasses import replace
from functools import partial

import numpy as np

from parcpm._case.setup import Inverse
from parcpm._inverse.algebra.factors import Cholesky
from parcpm._inverse.algebra.spectrum import extremes_of
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.driver import BACKTRACK, Iterate, Memory, Method, Proposal
from parcpm._inverse.jacobian.check import Direction
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.methods.bayes import (
    DRAWS,
    noise_variance,
    stalled_since_learnt,
    wide_deviations,
)
from parcpm._inverse.methods.convex import Convex, pull_of_noise
from parcpm._inverse.methods.jumps import Faces, spans_of_mixtures
from parcpm._inverse.methods.prior import Linear, Prior
from parcpm._inverse.methods.step import held_by_bounds
from parcpm._inverse.problem import Fit
from parcpm._inverse.uncertainty import Uncertainty
from parcpm._types import Array

LONGEST_STRIDE = 1.5
SETTLED = 0.1
"""The squared length of a step that is not worth taking, in posterior deviations, for each value
that the readings determine."""
_OF_THE_STRUCTURE, _ROUGHLY = 0.25, 0.05
"""A step is not taken either if it gains less than these fractions: of the structure that cut cells
leave in the residual, and of |F|² on cells that are about to be split."""
_AN_EDGE, _LEAST_EDGE = 10.0, 0.01
"""A jump is an edge if it exceeds both the first over the prior's strength and the second."""
_FOR_EDGES = {False: 1.0, True: 3.0}
"""The accepted error of a coarse JᵀJ along a draw from the posterior, by whether the cells are
about to be split."""
_REUSED_WITHIN = 1.0
_MIXED = 0.005
"""The anisotropy from `spans_of_mixtures` above which a cell counts as cut by an edge."""
_OF_THE_SPLIT = 0.75
"""The part of what splitting the cells has changed that is taken to remain as an error."""


def sharp_method(settings: Inverse, weighed: bool, roughly: bool) -> Method:
    """Build the method. `weighed` says that an earlier round has found the noise correlated, and
    `roughly` that the cells will be split if there are edges."""

    def propose(iterate: Iterate, normal: Normal) -> Proposal:
        return _SharpStep(
            iterate, normal, noise_variance(iterate.fit, settings.tau, weighed), roughly
        )

    stop = partial(stalled_since_learnt, settings)
    return Method(propose, stop, True, True, reused_within=_REUSED_WITHIN, damps_errors=True)


def needs_of(iterate: Iterate) -> tuple[Array, Array]:
    """How much edge runs along each column of cells, and each row; it decides which to split."""
    fit, faces = iterate.fit, Faces.of(iterate.fit.parameters.cells)
    sizes = np.linalg.norm(faces.jumps(_fields(fit, fit.point)), axis=0)
    least = max(_AN_EDGE / float(iterate.memory.get("strength", 1e-9)), _LEAST_EDGE)
    return faces.needs(sizes * (sizes > least))


def _fields(fit: Fit, point: Array) -> Array:
    layout = fit.parameters.layout
    return point[: layout.angle.start].reshape(len(layout.fields), -1)


def _draws(factor: Cholesky, units: Array) -> Array:
    """Posterior draws, [draw, parameter], whose outer products add up to about its covariance."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(units), DRAWS)) / DRAWS**0.5
    return factor.draws(signs.T) * units


class _SharpStep(Proposal):
    """A step to the convex problem's minimum. Remembers the strength, and any `before_split`."""

    def __init__(self, iterate: Iterate, normal: Normal, variance: float, roughly: bool) -> None:
        self._fit = fit = iterate.fit
        layout, comm = fit.parameters.layout, fit.parameters.plate.job.comm
        self._memory = {"learnt_from": np.array(iterate.number), **iterate.memory}
        self._faces, self._variance = Faces.of(fit.parameters.cells), variance
        self._centre = np.r_[np.zeros(layout.angle.stop), fit.point[layout.constants]]
        offset = fit.point - self._centre
        self._linear = linear = Linear.of(normal, variance, offset)
        angle = Prior(replace(layout, fields=())) if layout.angle_modes else None
        self._wide = np.r_[
            np.ones(layout.angle.start),
            angle.deviations(angle.centre) if angle else (),
            wide_deviations(fit, linear),
        ]
        units = self._wide * ~held_by_bounds(fit, normal.gradient)
        self._strength = comm.bcast(pull_of_noise(layout, self._faces, linear, units))
        self._convex = convex = Convex(layout, self._faces, linear, units, self._strength)
        self._step, factor = convex.step(), convex.posterior(units)
        self.gradient = linear.gradient + convex.pull(offset)
        self.inverse = lambda v: units * factor.solve(units * v) / variance
        self.row = {"damping": variance, **extremes_of(factor).row}
        self._drawn = draws = _draws(factor, units)
        self._determined = float(np.sum(linear.matrix.times(draws) * draws))
        fields = _fields(fit, fit.point).reshape(-1, *layout.shape)
        self._spread, self._anisotropy = (each.ravel() for each in spans_of_mixtures(fields))
        self._of_cuts = float(linear.diagonal[: fields.size] @ self._anisotropy**2)
        self._rough = roughly and any(each.any() for each in needs_of(iterate))
        squares = fit.squares / variance
        enough = max(
            SETTLED * max(self._determined, 1),
            _OF_THE_STRUCTURE * min(self._of_cuts, fit.correlation * squares),
            _ROUGHLY * squares * self._rough,
        )
        left = -2 * convex.foreseen(self._step)
        self.converged = comm.bcast(left < enough and "strength" in iterate.memory)
        self.nearly_converged = comm.bcast(left < 10 * enough)

    def trial(self, number: int) -> tuple[Array, float]:
        step, cells = BACKTRACK**number * self._step, slice(self._fit.parameters.layout.angle.start)
        step[cells] = step[cells].clip(-LONGEST_STRIDE, LONGEST_STRIDE)
        part = LONGEST_STRIDE / max(self._fit.parameters.stride(step), LONGEST_STRIDE)
        return part * step, part * BACKTRACK**number

    def merit(self, fit: Fit) -> float:
        return fit.cost / self._variance / 2 + self._convex.penalty(fit.point - self._centre)

    def accepted(self, fit: Fit, number: int) -> tuple[Fit, Memory]:
        return fit, {**self._memory, "strength": np.array(self._strength)}

    def probe(self) -> Direction:
        return self._drawn[0], _FOR_EDGES[self._rough]

    def uncertainty(self) -> Uncertainty:
        fit, faces, wide, matrix = self._fit, self._faces, self._wide, self._linear.matrix
        layout, factor = fit.parameters.layout, self._convex.posterior(wide)
        inverse, cells = factor.inverted(), slice(layout.angle.start)
        before = self._memory.get("before_split")
        shift = (
            self._of_cut_cells(inverse) if before is None else _OF_THE_SPLIT * (fit.point - before)
        )
        # The prior's bias.
        shrunk = wide * inverse.times(wide * self._convex.pull(self._linear.offset))
        variances = wide**2 * inverse.diagonal() + shift**2 + shrunk**2

        def covariance(some: slice) -> Array:
            added = sum(np.outer(each[some], each[some]) for each in (shift, shrunk))
            return inverse.among(some) * np.outer(wide[some], wide[some]) + added

        bx, by = fit.parameters.basis(fit.grid)

        def on_nodes(values: Array) -> Array:
            return by.T @ values.reshape(-1, *layout.shape) @ bx

        constants = covariance(layout.constants)
        constants[np.diag(wide[layout.constants] == 0)] = np.inf
        curvature = self._linear.diagonal[cells].reshape(-1, *layout.shape) / faces.areas**2
        return Uncertainty(
            constants=constants,
            angle_information=matrix.among(layout.angle),
            variance=self._variance,
            draws=_draws(factor, wide),
            angle=covariance(layout.angle),
            log_variance=on_nodes(variances[cells] + self._spread**2),
            support=on_nodes(1 - (1 + curvature.clip(0)) ** -0.5),
            determined=self._determined,
            leeway=4 * self._variance * (self._of_cuts + shrunk @ matrix.times(shrunk)),
        )

    def _of_cut_cells(self, inverse: Symmetric) -> Array:
        """A cell that an edge cuts conducts better along the edge than across, which its one value
        cannot show. This returns the parameters' shift if all cut cells had their value along the
        edge."""
        anisotropy, pull = self._anisotropy, np.zeros(len(inverse))
        cut = inverse.comm.bcast(np.flatnonzero(anisotropy > _MIXED))
        pull[cut] = np.linalg.solve(inverse.among(cut), anisotropy[cut])
        return self._wide * inverse.times(pull)
