"""The sharp prior, and error bars that allow for its cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from parcpm._heat.mesh.discretisation import Edges
from parcpm._heat.mesh.tiling import split
from parcpm._inverse.algebra.spectrum import Extremes, extremes_of
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.jacobian.check import Direction
from parcpm._inverse.posterior import FEW_DRAWS, Posterior, signs, white
from parcpm._inverse.priors.convex import Convex, Group, pulls_of_noise
from parcpm._inverse.priors.decay import Decay
from parcpm._inverse.priors.jumps import faces_of, spans_of_mixtures
from parcpm._inverse.priors.prior import SETTLED, Learnt, Linear, Prior
from parcpm._inverse.priors.smooth import Smooth
from parcpm._inverse.problem import Fit
from parcpm._inverse.unknowns import Unknown, Unknowns
from parcpm._space.tensor import expanded
from parcpm._types import Array, Scalars

LONGEST_STRIDE = 1.5
_MOST_HALVINGS, _CLEARLY = 20, 4.0
_DAMPING = 0.1
"""Marquardt's damping of cells that conduct. Coarse sensitivities miss much of what one does."""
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


def _groups(unknowns: Unknowns) -> list[tuple[Group, Unknown]]:
    """The conductivities together, and each other sharp function; each with its first unknown."""
    lists = [unknowns.conductivities, *([each] for each in unknowns.declared)]
    return [
        (Group(unknowns.slices[own[0].name].start, len(own), faces_of(own[0])), own[0])
        for own in lists
        if own and own[0].prior == "sharp"
    ]


def finer_cells(fit: Fit, learnt: Learnt) -> Edges:
    """The cells, split by how much edge runs along each column and each row. Collective."""
    cells, groups = fit.plate.discretisation.cells, _groups(fit.unknowns)
    needs = {
        v: np.zeros((2, len(edges) - 1)) for v, edges in zip(fit.grid.space, cells, strict=True)
    }
    strengths = np.broadcast_to(1e-9 if learnt.strength is None else learnt.strength, len(groups))
    for (group, like), strength in zip(groups, strengths, strict=True):
        sizes = group.jumps(fit.point, 0.0)[1]
        found = group.faces.needs(sizes * (sizes > max(_AN_EDGE / strength, _LEAST_EDGE)))
        for basis, own in zip(like.bases[::-1], found, strict=True):
            if like.in_space:
                needs[basis.variable] += own
    return split(fit.plate.setup, cells, fit.plate.job.comm.bcast([*needs.values()]))


def _least_risky(convex_at: Callable[..., Convex], counts: Array, one: Array) -> Array:
    """Halve one group's strength, from the noise's pull on, for as long as that lowers the risk.
    The present `counts` stay unless that is clearly better, so that the fit can settle."""
    best = counts * (1 - one)
    while best @ one < _MOST_HALVINGS and convex_at(*(best + one)).risk < convex_at(*best).risk:
        best = best + one
    return best if convex_at(*best).risk < convex_at(*counts).risk - _CLEARLY else counts


class Sharp(Prior):
    """The total variation of the sharp functions. The others have the smooth prior, which learns if
    any function is declared. `roughly` says that the cells will be split if there are edges."""

    def __init__(
        self, fit: Fit, linear: Linear, free: Array, learnt: Learnt, roughly: bool
    ) -> None:
        self._fit, self._linear, unknowns = fit, linear, fit.unknowns
        groups, self._decay = dict(_groups(unknowns)), Decay(unknowns.functions)
        self._cells, self._spread, self._anisotropy, self._damping = np.zeros((4, unknowns.count))
        for group, like in groups.items():
            fields = fit.point[group.cells].reshape(-1, *like.shape)
            spread, anisotropy = (each.ravel() for each in spans_of_mixtures(fields))
            self._cells[group.cells], self._spread[group.cells] = 1, spread
            if like.in_space and fit.equations[0].enter([like.name])[0]:
                self._anisotropy[group.cells] = anisotropy * like.logarithmic
                self._damping[group.cells] = _DAMPING * linear.diagonal[group.cells]
        self.learnt, self.settled = learnt, learnt.strength is not None
        self._finest: dict[str, Array] = {}
        self._convex = convex = self._learn(groups, free)
        self._units = self._scales(free)[0]
        self.step, self._factor = convex.step, convex.factor(self._units)
        self._drawn = draws = self._factor.draws(signs(FEW_DRAWS, unknowns.count)) * self._units
        self._determined = float(np.sum(linear.matrix.times(draws) * draws))
        self._of_cuts = float(linear.diagonal @ self._anisotropy**2)
        self._rough = roughly and finer_cells(fit, learnt) != fit.plate.discretisation.cells
        squares = fit.squares / linear.variance
        self.left = -2 * convex.foreseen(self.step)
        self.enough = max(
            SETTLED * max(self._determined, 1),
            _OF_THE_STRUCTURE * min(self._of_cuts, fit.correlation * squares),
            _ROUGHLY * squares * self._rough,
        )

    def _learn(self, groups: Mapping[Group, Unknown], free: Array) -> Convex:
        """The noise's pull is strongest in the longest waves. Along one variable these outweigh the
        rest, though the first few jumps take them up; so there the strength is searched for."""
        pulls = np.array(pulls_of_noise([*groups], self._linear, self._scales(free)[0]))
        counts = self.learnt.halvings
        counts = (
            np.isinf([each.reach for each in groups.values()]) * 1 if counts is None else counts
        )

        def halved(counts: Array) -> list[Group]:
            pairs = zip(groups, (pulls / 2.0**counts).tolist(), strict=True)
            return [replace(group, strength=strength) for group, strength in pairs]

        @cache
        def convex_at(*counts: int) -> Convex:
            return Convex(
                halved(np.array(counts)), self._linear, *self._scales(free), self._damping
            )

        unknowns = self._fit.unknowns
        if unknowns.declared and any(each.prior != "sharp" for each in unknowns.functions):
            smooth = self._smooth(halved(counts), free)
            self.learnt, self.degrees = (
                replace(self.learnt, hyper=smooth.learnt.hyper),
                smooth.degrees,
            )
            self.settled &= smooth.settled
            self._finest = {each.name: smooth.finest(each) for each in unknowns.functions}
        for one, like in zip(np.eye(len(groups), dtype=int), groups.values(), strict=True):
            if like.strength_is_searched:
                counts = _least_risky(convex_at, counts, one)
        self.learnt = replace(self.learnt, strength=pulls / 2.0**counts, halvings=counts)
        return convex_at(*counts)

    def _scales(self, free: Scalars) -> tuple[Array, Array]:
        """The units and the ridge of a `Convex`, given which constants are free."""
        hyper = self._decay.centre if self.learnt.hyper is None else self.learnt.hyper
        constants = self._linear.wide_deviations(self._fit) * free
        deviations = np.r_[self._decay.deviations(hyper), constants]
        return np.where(self._cells, 1, deviations), 1 / np.where(self._cells, deviations, 1) ** 2

    def _smooth(self, groups: Sequence[Group], free: Array) -> Smooth:
        """The smooth prior, with a Gaussian for the jumps counted among the readings."""
        linear = self._linear
        jumps = replace(linear.matrix, columns=0 * linear.matrix.columns)
        for group in groups:
            group.add_gaussian(jumps, linear.offset)
        gradient = linear.gradient + jumps.times(linear.offset)
        jumps.columns[:] += linear.matrix.columns
        return Smooth(
            self._fit, replace(linear, matrix=jumps, gradient=gradient), free, self.learnt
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
        step, unknowns = length * self.step, self._fit.unknowns
        for each in (each for each in unknowns.functions if each.prior == "sharp"):
            cells, most = unknowns.slices[each.name], LONGEST_STRIDE * each.reach
            step[cells] = step[cells].clip(-most, most)
        part = LONGEST_STRIDE / max(self._fit.stride(step), LONGEST_STRIDE)
        return part * step, part * length

    def probe(self) -> Direction:
        return self._drawn[0], _FOR_EDGES[self._rough]

    def embedded(self, finer: Unknowns) -> Learnt:
        before = self.learnt.before_split
        if before is None:
            return self.learnt
        return replace(self.learnt, before_split=self._fit.unknowns.embedded(before, finer))

    def posterior(self) -> Posterior:
        fit, linear, before = self._fit, self._linear, self.learnt.before_split
        wide, hyper = self._scales(1.0)[0], self.learnt.hyper
        unknowns, factor = fit.unknowns, self._convex.factor(wide)
        inverse = factor.inverted()
        shift = (
            wide * self._of_cut_cells(inverse)
            if before is None
            else _OF_THE_SPLIT * (fit.point - before)
        )
        bias = wide * inverse.times(wide * self.pull(linear.offset))

        def covariance(some: slice) -> Array:
            added = sum(np.outer(each[some], each[some]) for each in (shift, bias))
            return inverse.among(some) * np.outer(wide[some], wide[some]) + added

        of_cells = wide**2 * inverse.diagonal() + shift**2 + bias**2 + self._spread**2
        variances, support, lasting = {}, {}, {}
        for each in unknowns.functions:
            modes = each.modes(fit.equations[0])
            if each.prior == "sharp":
                variances[each.name] = expanded(unknowns.part(each, of_cells), modes)
                if each.declared:
                    lasting[each.name] = expanded(
                        unknowns.part(each, shift**2 + self._spread**2), modes
                    )
                curvature = unknowns.part(each, linear.diagonal).clip(0) / faces_of(each).areas ** 2
                support[each.name] = expanded(1 - (1 + curvature) ** -0.5, modes)
            else:
                values, vectors = np.linalg.eigh(covariance(unknowns.slices[each.name]))
                terms = (vectors * values.clip(0) ** 0.5).T.reshape(-1, *each.shape)
                variance = sum(expanded(term, modes) ** 2 for term in terms)
                variances[each.name] = variance = np.add(variance, self._decay.beyond(each, hyper))
                support[each.name] = self._decay.support(each, hyper, modes, variance)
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
            lasting,
            determined=self._determined,
            finest=self._finest,
            leeway=4 * linear.variance * (self._of_cuts + float(bias @ linear.matrix.times(bias))),
        )

    def _of_cut_cells(self, inverse: Symmetric) -> Array:
        """A cell that an edge cuts conducts better along the edge than across, which its one value
        cannot show. This returns the parameters' shift if all cut cells had their value along the
        edge."""
        anisotropy, pull = self._anisotropy, np.zeros(len(inverse))
        cut = inverse.comm.bcast(np.flatnonzero(anisotropy > _MIXED))
        pull[cut] = np.linalg.solve(inverse.among(cut), anisotropy[cut])
        return inverse.times(pull)
