"""Sweeps through time with a block of sensitivities, and their exact transpose.

Stage i solves A_i s_i = rhs_i, where rhs_i = weight C s_(i-1) + keep rhs_(i-1) + source_i.
(weight, keep) is (shift_i + shift_(i-1), -1) for Crank-Nicolson and (shift_i, 0) when damped:
M is never applied.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from parcpm._parallel.collectives import add_up
from parcpm._parallel.job import EVENTS, Job
from parcpm._parallel.ranks import Groups, share
from parcpm._solve.linear.blocks import BlockSolver
from parcpm._solve.model import Model
from parcpm._solve.sources import Directions, Sources
from parcpm._types import Array


@dataclass(frozen=True, eq=False)
class Sweeps:
    """About one trajectory, up to the last stage that is observed. All methods are collective."""

    job: Job
    groups: Groups
    sources: Sources
    observed: Array
    """For each stage, whether the readings depend on it."""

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
        """From my group's whole fields at the start, yield my share of them where observed."""
        slab, count = self.groups.slab, len(start)
        if self.observed[0]:
            yield 0, start[share(count, slab.comm)]
        rhs, s = np.zeros((2, count, *slab.shape))  # the first source carries the start
        for stage, solve in zip(self.stages, solver.along(self.stages), strict=True):
            prepare(stage, rhs, s)
            with EVENTS["BlockSolve"]:
                solve(rhs, s)
            if self.observed[stage]:
                yield stage, slab.deal(s, count)
            self.job.tick("jacobian", stage, len(self.stages))

    def columns(self, solver: BlockSolver) -> Iterator[tuple[int, Array]]:
        """du/dp at each observed stage, for the columns `groups.owned`. The array is reused."""
        directions, rows = self.directions, self.groups.slab.rows
        mine, modes = share(directions.count, self.groups.across), directions.modes
        others = slice(*(max(0, end - directions.field_columns) for end in (mine.start, mine.stop)))
        sources, count = self.sources.only(others), mine.stop - mine.start
        tail = slice(count - len(sources.initial), count)
        start = np.zeros((count, *self.model.grid.shape))
        start[tail] = sources.initial

        def prepare(stage: int, rhs: Array, s: Array) -> None:
            source, (mass, keep) = sources(stage), self._carry(stage)
            for number, flux in enumerate(source.fluxes):
                first, stop = max(mine.start, number * modes), min(mine.stop, (number + 1) * modes)
                if first < stop:
                    block = slice(first - mine.start, stop - mine.start)
                    sources.advance(rhs[block], s[block], mass, keep, flux, first % modes, rows)
            rhs[tail] = mass * s[tail] + keep * rhs[tail] + source.others[:, rows]

        return self._forwards(solver, start, prepare)

    def tangents(self, solver: BlockSolver, vectors: Array) -> Array:
        """du/dp v of a few vectors as [vector, stage, y, x], from the first group, on all ranks.
        It is zero where not observed."""
        sources, groups, shape = self.sources, self.groups, self.model.grid.shape
        (bx, by), count = self.directions.basis, len(vectors) * (groups.across.rank == 0)
        modes, others = np.split(vectors[:count], [self.directions.field_columns], axis=1)
        fields = by.T @ modes.reshape(count, len(self.directions.fields), len(by), len(bx)) @ bx

        def prepare(stage: int, rhs: Array, s: Array) -> None:
            if count:
                source, (mass, keep) = sources(stage), self._carry(stage)
                w = sources.divergence(*np.einsum("vfji,fcji->cvji", fields, source.fluxes))
                if others.size:
                    w += np.tensordot(others, source.others, 1)
                rhs[:] = mass * s + keep * rhs + w[:, groups.slab.rows]

        out = np.zeros((len(vectors), len(self.observed), *shape))
        start = np.tensordot(others, sources.initial, 1)
        for stage, block in self._forwards(solver, start, prepare):
            out[share(count, groups.slab.comm), stage] = block
        add_up(groups.world, out)
        return out

    def gradients(self, solver: BlockSolver, loads: Array) -> Array:
        """Of a few functionals loads[functional, stage], from the first group, on all ranks."""
        groups = self.groups
        rows = slice(0, len(loads) * (groups.across.rank == 0))
        found = np.zeros((len(loads), self.directions.count))
        found[share(rows.stop, groups.slab.comm)] = self.adjoint(
            solver, rows.stop, lambda stage: (rows, loads[rows, stage])
        )
        add_up(groups.world, found)
        return found

    def adjoint(
        self, solver: BlockSolver, count: int, loads: Callable[[int], tuple[Array | slice, Array]]
    ) -> Array:
        """Gradients of my group's `count` functionals sum_i g_i . u_i; my share, as [row, column].

        `loads(i)` gives the functionals that have a g_i, and those g_i. The functionals are in the
        order in which they first have one, from the end of the run backwards.
        """
        slab, directions, sources = self.groups.slab, self.directions, self.sources
        (bx, by), hand = self.directions.basis, share(count, slab.comm)
        out = np.zeros((hand.stop - hand.start, directions.count))
        others = out[:, directions.field_columns :]
        densities = np.zeros((len(directions.fields), len(out), by.shape[1], bx.shape[1]))
        dual, solved = np.zeros((2, count, *slab.shape))
        stages, active = self.stages[::-1], 0
        for done, (stage, solve) in enumerate(zip(stages, solver.along(stages), strict=True), 1):
            rows, g = loads(stage)
            active = count if isinstance(rows, slice) else max(active, rows.max(initial=-1) + 1)
            mass, keep = self._carry(stage + 1)
            rhs = mass * dual[:active]
            rhs[rows] += g[:, slab.rows]
            with EVENTS["BlockSolve"]:
                solve(rhs, solved[:active])
            dual[:active] *= keep
            dual[:active] += solved[:active]
            whole = slab.deal(dual[:active], count)
            if mine := len(whole):
                source = sources(stage)
                if others.size:
                    others[:mine] += np.tensordot(whole, source.others, ((1, 2), (1, 2)))
                if directions.fields:
                    dx, dy = sources.divergence_transposed(whole)
                    densities[:, :mine] += dx * source.fluxes[:, :1] + dy * source.fluxes[:, 1:]
            self.job.tick("jacobian", done, len(stages))
        for number, density in enumerate(densities):
            columns = slice(number * directions.modes, (number + 1) * directions.modes)
            out[:, columns] = (by @ density @ bx.T).reshape(len(out), directions.modes)
        rows, g = loads(0)
        rows = np.arange(count)[rows]
        held = (rows >= hand.start) & (rows < hand.stop)
        others[rows[held] - hand.start] += np.tensordot(g[held], sources.initial, ((1, 2), (1, 2)))
        return out
