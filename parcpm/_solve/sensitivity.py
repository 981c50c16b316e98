"""Sweeps through time with a block of sensitivities, and their exact transpose.

Stage i solves A_i s_i = rhs_i, where rhs_i = weight C s_(i-1) + keep rhs_(i-1) + source_i.
(weight, keep) is (shift_i + shift_(i-1), -1) for Crank-Nicolson and (shift_i, 0) when damped:
M is never applied.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcpm._parallel.collectives import share
from parcpm._parallel.job import EVENTS, Job
from parcpm._parallel.ranks import Groups
from parcpm._solve.linear.blocks import BlockSolver
from parcpm._solve.model import Model
from parcpm._solve.sources import Directions, Sources
from parcpm._spectral.sampling import Points
from parcpm._types import Array


@dataclass(frozen=True, eq=False)
class Sweeps:
    """Tangent and adjoint sweeps about one trajectory, up to the last stage that is observed. All
    methods are collective over a team."""

    job: Job
    groups: Groups
    sources: Sources
    observed: Array
    """For each stage, whether the readings depend on it."""
    points: Points | None = None
    """If given, tangents and adjoint loads are kept at these sensors only, as [1, sensor]."""

    @cached_property
    def _my_points(self) -> Points | None:
        return self.points and self.points.on_rows(self.groups.slab.rows)

    def spread(self, loads: Array) -> Array:
        """This rank's rows of some adjoint loads, as fields."""
        points = self._my_points
        return points.spread(loads[:, 0]) if points else loads[:, self.groups.slab.rows]

    @property
    def model(self) -> Model:
        return self.sources.model

    @property
    def directions(self) -> Directions:
        return self.sources.directions

    @property
    def stages(self) -> range:
        return range(1, int(np.flatnonzero(self.observed).max(initial=0)) + 1)

    def _carry(self, stage: int) -> tuple[Array, float]:
        schedule = self.model.schedule
        keep = 0.0 if schedule.damped[stage] else -1.0
        weight = schedule.shifts[stage] - keep * schedule.shifts[stage - 1]
        return float(weight) * self.model.capacity[self.groups.slab.rows], keep

    def _forwards(
        self, solver: BlockSolver, start: Array, prepare: Callable[[int, Array, Array], None]
    ) -> Iterator[tuple[int, Array]]:
        """Step the group's fields from `start`, and yield this rank's rows at observed stages."""
        if self.observed[0]:
            yield 0, start
        rhs, s = np.zeros((2, *start.shape))  # the first source includes the initial value
        for stage, solve in zip(self.stages, solver.along(self.stages), strict=True):
            prepare(stage, rhs, s)
            with EVENTS["BlockSolve"]:
                solve(rhs, s)
            if self.observed[stage]:
                yield stage, s
            self.job.tick("jacobian", stage, len(self.stages))

    def columns(self, solver: BlockSolver) -> Iterator[tuple[int, Array]]:
        """du/dp at each observed stage, for the columns `groups.owned`. The array is reused."""
        directions, rows = self.directions, self.groups.slab.rows
        mine, modes = share(directions.count, self.groups.across), directions.modes
        others = slice(*(max(0, end - directions.field_columns) for end in (mine.start, mine.stop)))
        sources, count = self.sources.only(others), mine.stop - mine.start
        tail = slice(count - len(sources.initial), count)
        start = np.zeros((count, *self.groups.slab.shape))
        start[tail] = sources.initial[:, rows]

        def prepare(stage: int, rhs: Array, s: Array) -> None:
            source, (mass, keep) = sources(stage), self._carry(stage)
            for number, flux in enumerate(source.fluxes):
                first, stop = max(mine.start, number * modes), min(mine.stop, (number + 1) * modes)
                if first < stop:
                    block = slice(first - mine.start, stop - mine.start)
                    sources.advance(rhs[block], s[block], mass, keep, flux, first % modes, rows)
            rhs[tail] = mass * s[tail] + keep * rhs[tail] + source.others[:, rows]

        for stage, block in self._forwards(solver, start, prepare):
            yield stage, self.groups.slab.deal(block)

    def tangents(self, solver: BlockSolver, vectors: Array, out: Array) -> None:
        """Write du/dp v, for this group's few vectors v, into out[vector, stage] where observed.
        Each entry is written by one of the group's ranks."""
        sources, slab, (bx, by) = self.sources, self.groups.slab, self.directions.basis
        rows = slab.rows
        modes, others = np.split(vectors, [self.directions.field_columns], axis=1)
        modes = modes.reshape(len(vectors), len(self.directions.fields), len(by), len(bx))
        fields = by.T[sources.part] @ modes @ bx

        def prepare(stage: int, rhs: Array, s: Array) -> None:
            if len(vectors):
                source, (mass, keep) = sources(stage), self._carry(stage)
                fluxes = np.einsum("vfji,fcji->cvji", fields, source.fluxes)
                w = sources.slab.sum(np.ascontiguousarray(sources.divergence(*fluxes)))[:, rows]
                if others.size:
                    w += np.tensordot(others, source.others[:, rows], 1)
                rhs[:] = mass * s + keep * rhs + w

        start = np.tensordot(others, sources.initial[:, rows], 1)
        for stage, block in self._forwards(solver, start, prepare):
            if self._my_points:
                values, mine = slab.sum(self._my_points(block)), share(out.shape[-1], slab.comm)
                out[:, stage, 0, mine] = values[:, mine]
            else:
                out[:, stage, rows] = block

    def gradients(self, solver: BlockSolver, loads: Sequence[Array] | Array) -> Array:
        """The gradients by `adjoint` of this group's few functionals, loads[functional][stage]."""
        count, shape = len(loads), (1, self.points.size) if self.points else self.model.grid.shape

        def at(stage: int) -> tuple[slice, Array]:
            return slice(count), self.spread(
                np.reshape([own[stage] for own in loads], (count, *shape))
            )

        return self.adjoint(solver, count, at)

    def adjoint(
        self, solver: BlockSolver, count: int, loads: Callable[[int], tuple[Array | slice, Array]]
    ) -> Array:
        """Gradients of this group's `count` functionals sum_i g_i . u_i, as [row, column]. They are
        still to be added up over the ranks that share the sources.

        `loads(i)` gives the functionals that have a g_i, and this rank's rows of those g_i. The
        functionals are ordered by their last stage with a g_i, the latest first.
        """
        slab, directions, sources = self.groups.slab, self.directions, self.sources
        bx, by = directions.basis[0], directions.basis[1][:, sources.part]
        out = np.zeros((count, directions.count))
        others = out[:, directions.field_columns :]
        densities = np.zeros((len(directions.fields), count, by.shape[1], bx.shape[1]))
        dual, solved = np.zeros((2, count, *slab.shape))
        stages, active = self.stages[::-1], 0
        for done, (stage, solve) in enumerate(zip(stages, solver.along(stages), strict=True), 1):
            rows, g = loads(stage)
            active = count if isinstance(rows, slice) else max(active, rows.max(initial=-1) + 1)
            mass, keep = self._carry(stage + 1)
            rhs = mass * dual[:active]
            rhs[rows] += g
            with EVENTS["BlockSolve"]:
                solve(rhs, solved[:active])
            dual[:active] *= keep
            dual[:active] += solved[:active]
            if active:
                whole, source = slab.gather(dual[:active]), sources(stage)
                if others.size:
                    others[:active] += np.tensordot(whole, source.others, ((1, 2), (1, 2)))
                if directions.fields:
                    dx, dy = sources.divergence_transposed(whole)
                    densities[:, :active] += dx * source.fluxes[:, :1] + dy * source.fluxes[:, 1:]
            self.job.tick("jacobian", done, len(stages))
        for number, density in enumerate(densities):
            columns = slice(number * directions.modes, (number + 1) * directions.modes)
            out[:, columns] = (by @ (density @ bx.T)).reshape(count, directions.modes)
        rows, g = loads(0)
        others[rows] += np.tensordot(slab.gather(g), sources.initial, ((1, 2), (1, 2)))
        others *= sources.slab.comm.rank == 0
        return out
