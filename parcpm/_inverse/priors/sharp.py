"""The sharp prior, and error bars that allow for its cells."""

from dataclasses import replace

import numpy as np

from parcpm._inverse.algebra.spectrum import Extremes, extremes_of
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.bases import Piecewise
from parcpm._inverse.jacobian.check import Direction
from parcpm._inverse.posterior import FEW_DRAWS, Posterior, signs, white
from parcpm._inverse.priors.convex import Convex, pull_of_noise
from parcpm._inverse.priors.jumps import Faces, spans_of_mixtures
from parcpm._inverse.priors.prior import SETTLED, Learnt, Linear, Prior
from parcpm._inverse.priors.smooth import Decay
from parcpm._inverse.problem import Fit
from parcpm._space.tensor import expanded
from parcpm._types import Array

LONGEST_STRIDE = 1.5
_OF_THE_STRUCTURE, _ROUGHLY = 0.25, 0.05
"""A step is not taken if it gains less than these fractions: of the structure that cut cells leave
in the residual, and of |F|² on cells that are about to be split."""
_AN_EDGE, _LEAST_EDGE = 10.0, 0.01
"""A jump is an edge if it exceeds both the first over the prior's strength and the second."""
_FOR_EDGES = {False: 1.0, True: 3.0}
"""The accepted error of a coarse JᵀJ along a draw from the posterior, by whether the cells are
about to be split."""
_MIXED = 0.005
"""The anisotropy from `spans_of_mixtures` above which a cell counts as cut by an edge."""
_OF_THE_SPLIT = 0.75
"""The part of what splitting the cells has changed that is taken to remain as an error."""


def _cells(fit: Fit) -> tuple[Faces, Array]:
    """The faces between the cells, and the fields' parameters as [field, ...]."""
    unknowns = fit.unknowns
    cells = tuple(b.cells for b in unknowns.fields[0].bases[::-1] if isinstance(b, Piecewise))
    return Faces.of(cells), np.array([unknowns.part(each, fit.point) for each in unknowns.fields])


def needs_of(fit: Fit, learnt: Learnt) -> list[Array]:
    """How much edge runs along each column of cells, and each row; it decides which to split."""
    faces, fields = _cells(fit)
    sizes = np.linalg.norm(faces.jumps(fields.reshape(len(fields), -1)), axis=0)
    return faces.needs(sizes * (sizes > max(_AN_EDGE / (learnt.strength or 1e-9), _LEAST_EDGE)))


class Sharp(Prior):
    """The total variation of the fields. Other functions have the smooth prior before it has learnt
    anything. `roughly` says that the cells will be split if there are edges."""

    def __init__(
        self, fit: Fit, linear: Linear, free: Array, learnt: Learnt, roughly: bool
    ) -> None:
        self._fit, self._linear, unknowns = fit, linear, fit.unknowns
        (self._faces, fields), others = (
            _cells(fit),
            Decay(unknowns.in_time),
        )
        self._wide = np.r_[
            np.ones(fields.size), others.deviations(others.centre), linear.wide_deviations(fit)
        ]
        self._units = units = self._wide.copy()
        units[unknowns.of_constants] *= free
        strength = linear.matrix.comm.bcast(pull_of_noise(len(fields), self._faces, linear, units))
        self._convex = convex = Convex(len(fields), self._faces, linear, units, strength)
        self.learnt, self.settled = replace(learnt, strength=strength), learnt.strength is not None
        self.step, self._factor = convex.step(), convex.factor(units)
        self._drawn = draws = self._factor.draws(signs(FEW_DRAWS, len(units))) * units
        self._determined = float(np.sum(linear.matrix.times(draws) * draws))
        self._spread, self._anisotropy = (each.ravel() for each in spans_of_mixtures(fields))
        self._of_cuts = float(linear.diagonal[: fields.size] @ self._anisotropy**2)
        self._rough = roughly and any(each.any() for each in needs_of(fit, learnt))
        squares = fit.squares / linear.variance
        self.left = -2 * convex.foreseen(self.step)
        self.enough = max(
            SETTLED * max(self._determined, 1),
            _OF_THE_STRUCTURE * min(self._of_cuts, fit.correlation * squares),
            _ROUGHLY * squares * self._rough,
        )

    def penalty(self, offset: Array) -> float:
        return self._convex.penalty(offset)

    def pull(self, offset: Array) -> Array:
        return self._convex.pull(offset)

    def solve(self, v: Array) -> Array:
        return self._units * self._factor.solve(self._units * v)

    def extremes(self) -> Extremes:
        return extremes_of(self._factor)

    def shortened(self, length: float) -> tuple[Array, float]:
        """A cell that would change too much does not hold the others back."""
        step, cells = length * self.step, self._fit.unknowns.of_fields
        step[cells] = step[cells].clip(-LONGEST_STRIDE, LONGEST_STRIDE)
        part = LONGEST_STRIDE / max(self._fit.stride(step), LONGEST_STRIDE)
        return part * step, part * length

    def probe(self) -> Direction:
        return self._drawn[0], _FOR_EDGES[self._rough]

    def posterior(self) -> Posterior:
        fit, linear, wide, before = self._fit, self._linear, self._wide, self.learnt.before_split
        unknowns, factor = fit.unknowns, self._convex.factor(wide)
        inverse = factor.inverted()
        shift = (
            self._of_cut_cells(inverse) if before is None else _OF_THE_SPLIT * (fit.point - before)
        )
        bias = wide * inverse.times(wide * self.pull(linear.offset))

        def covariance(some: slice) -> Array:
            added = sum(np.outer(each[some], each[some]) for each in (shift, bias))
            return inverse.among(some) * np.outer(wide[some], wide[some]) + added

        of_cells = (wide**2 * inverse.diagonal() + shift**2 + bias**2)[unknowns.of_fields]
        variances, support = {}, {}
        for each in unknowns.functions:
            modes = each.modes(fit.equations[0])
            if each.in_space:
                variances[each.name] = expanded(
                    unknowns.part(each, of_cells + self._spread**2), modes
                )
                curvature = unknowns.part(each, linear.diagonal).clip(0) / self._faces.areas**2
                support[each.name] = expanded(1 - (1 + curvature) ** -0.5, modes)
            else:
                among = covariance(unknowns.slices[each.name])
                variances[each.name] = np.einsum("mt,mn,nt->t", modes[0], among, modes[0])
        constants = covariance(unknowns.of_constants)
        constants[np.diag(wide[unknowns.of_constants] == 0)] = np.inf
        roots = inverse.times(factor.times(white(len(wide)))) * wide
        return Posterior(
            constants,
            np.r_[roots, [shift, bias]],
            linear.information(unknowns),
            linear.variance,
            variances,
            support,
            determined=self._determined,
            leeway=4 * linear.variance * (self._of_cuts + bias @ linear.matrix.times(bias)),
        )

    def _of_cut_cells(self, inverse: Symmetric) -> Array:
        """A cell that an edge cuts conducts better along the edge than across, which its one value
        cannot show. This returns the parameters' shift if all cut cells had their value along the
        edge."""
        anisotropy, pull = self._anisotropy, np.zeros(len(inverse))
        cut = inverse.comm.bcast(np.flatnonzero(anisotropy > _MIXED))
        pull[cut] = np.linalg.solve(inverse.among(cut), anisotropy[cut])
        return self._wide * inverse.times(pull)
