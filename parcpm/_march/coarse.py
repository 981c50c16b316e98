"""Sensitivities on a coarser grid with longer steps, by Galerkin's method.

Their sources come from the fine temperatures. They are projected in space onto the coarse
polynomials, in the fine grid's inner product, and averaged over each long step. So unknowns whose
effects cancel on the fine grid cancel on the coarse one too.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import reduce
from math import ceil, floor

import numpy as np

from parcpm._heat.equation import Equation
from parcpm._heat.schedule import Schedule
from parcpm._heat.stage import tangent
from parcpm._march.sources import Source, Sources
from parcpm._space.grid import ALL, Axis, Grid, shared
from parcpm._space.legendre import Legendre
from parcpm._space.operator import Closure
from parcpm._space.tensor import along_each
from parcpm._types import Array, Stages

Counts = tuple[int, ...]


def coarse_equation(equation: Equation, degrees: tuple[Counts, ...], steps: Counts) -> Equation:
    """The model on the same panels and spans of time, with these degrees and numbers of steps."""
    closure, schedule = equation.closure, equation.schedule
    if degrees != tuple(axis.degrees for axis in closure.grid.axes):
        pairs = zip(closure.grid.axes, degrees, strict=True)
        axes = tuple(shared(replace(axis, degrees=own, panel=Legendre)) for axis, own in pairs)
        closure = Closure(Grid(axes), "penalty", closure.dirichlet)
    if steps != schedule.counts:
        # A long step would ring after the sources set in.
        schedule = replace(schedule, counts=steps, damped_steps=1)
    coarse = Equation(
        closure,
        equation.material,
        equation.experiment,
        equation.constants,
        schedule,
        equation.blends,
    )
    coarse.pin = equation.pin
    return coarse


def coarse_tangent(coarse: Equation, fine: Equation, u: Stages) -> Equation:
    """The coarse equation's tangent about the fine temperatures, at its own nodes and times."""
    if not coarse.nonlinear:
        return coarse
    pairs = zip(fine.grid.axes, coarse.grid.axes, strict=True)
    matrices, found = [axis.interpolation(other.nodes) for axis, other in pairs], []
    for place in np.interp(coarse.schedule.t, fine.schedule.t, range(len(u))).tolist():
        before, after = u[floor(place)], u[ceil(place)]
        found.append(along_each(matrices, before + place % 1 * (after - before)))
    return tangent(coarse, np.array(found))


def _restriction(fine: Axis, coarse: Axis) -> Array:
    """The restriction [coarse node, fine node]. It keeps integrals against coarse polynomials."""
    return coarse.interpolation(fine.nodes).T * fine.masses / coarse.masses[:, None]


def _overlaps(fine: Schedule, coarse: Schedule, stage: int) -> list[tuple[int, float]]:
    """The fine stages that a coarse one covers, and the factors on their sources."""
    start, end = coarse.t[stage - 1 : stage + 1]
    stages = np.arange(max(1, np.searchsorted(fine.t, start)), np.searchsorted(fine.t, end) + 1)
    before, after = fine.t[stages - 1], fine.t[stages]
    parts = (np.minimum(after, end) - np.maximum(before, start)) / (after - before)
    factors = parts * coarse.shifts[stage] / fine.shifts[stages]
    return [(int(n), float(f)) for n, f, p in zip(stages, factors, parts, strict=True) if p > 1e-9]


class CoarseSources(Sources):
    """The `fine` sources, restricted to a coarse grid and steps, and kept for many sweeps."""

    def __init__(self, fine: Sources, equation: Equation) -> None:
        self.equation, self.columns, self.flux_grid = equation, fine.columns, fine.flux_grid
        self._fine, self._others, self.slab, grid = fine, ALL, fine.slab, self.flux_grid
        pairs = list(zip(grid.axes, equation.grid.axes, strict=True))
        self._onto = [_restriction(*pair) for pair in pairs]
        self._at_nodes = [axis.interpolation(coarse.nodes) for axis, coarse in pairs]
        self._of_flux = [[*each[:-1], each[-1][:, self.part]] for each in fine.lines(self._onto)]
        self.initial_of_fields = fine.initial_of_fields
        self.initial = self._restricted(fine.initial)
        self._kept: dict[int, Source] = {}

    def _restricted(self, fields: Array) -> Array:
        """Restrict fields to the coarse grid. Dirichlet rows hold values and not heat, so they are
        interpolated instead."""
        out = along_each(self._onto, fields)
        for side in self.equation.closure.held:
            matrices = [np.eye(1) if n == side.axis else m for n, m in enumerate(self._at_nodes)]
            out[side.nodes] = along_each(matrices, fields[side.nodes])
        return out

    def during(self, stage: int) -> Source:
        if stage not in self._kept:
            overlaps = _overlaps(self._fine.equation.schedule, self.equation.schedule, stage)
            parts = ((self._fine.during(n), factor) for n, factor in overlaps)
            source, factor = next(parts)
            fluxes, others = factor * source.fluxes, factor * source.others
            for source, factor in parts:
                fluxes += factor * source.fluxes
                others += factor * source.others
            self._kept[stage] = Source(fluxes, self._restricted(others))
        return Source(self._kept[stage].fluxes, self._kept[stage].others[self._others])

    def only(self, others: slice) -> Sources:
        part = copy(self)
        part._others, part.initial = others, self.initial[others]
        return part

    def lines(self, onto: Sequence[Array]) -> list[list[Array]]:
        return self._fine.lines([*map(np.matmul, onto, self._onto)])

    def divergence(self, flux: Array) -> Array:
        return reduce(np.add, map(along_each, self._of_flux, flux))

    def divergence_transposed(self, fields: Array) -> list[Array]:
        return [along_each([each.T for each in matrices], fields) for matrices in self._of_flux]
