"""Sweeps through time with a block of sensitivities, and their exact transpose.

Stage i solves A_i s_i = rhs_i, where rhs_i = weight C s_(i-1) + keep rhs_(i-1) + source_i.
(weight, keep) is (shift_i + shift_(i-1), -1) for Crank-Nicolson and (shift_i, 0) when damped:
M is never applied. If the equation is nonlinear, all these are its `Tangent`'s.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcpm._heat.equation import Equation
from parcpm._march.lag import Lag
from parcpm._march.linear.blocks import BlockSolver
from parcpm._march.prediction import Predictor
from parcpm._march.sources import Sources
from parcpm._parallel.collectives import share
from parcpm._parallel.job import EVENTS, Job
from parcpm._parallel.ranks import Groups
from parcpm._space.sampling import Reader
from parcpm._space.tensor import dot
from parcpm._types import Array

MOST_PREDICTED, PREDICTION_ORDER = 16, 4
"""The most fields of a block whose earlier stages are kept to predict the next, and how many."""


@dataclass(frozen=True, eq=False)
class Sweeps:
    """Tangent and adjoint sweeps about one trajectory, up to the last stage that is observed. All
    methods are collective over a team."""

    job: Job
    groups: Groups
    sources: Sources
    observed: Array
    """For each stage, whether the readings depend on it."""
    reader: Reader | None = None
    """If given, tangents and adjoint loads are kept only where it reads."""
    lag: Lag | None = None
    """If given, tangents are what the instrument makes of them, and adjoint loads are on that."""

    @cached_property
    def _my_reader(self) -> Reader | None:
        return self.reader and self.reader.on_rows(self.groups.slab.rows)

    def spreading(self, loads: Sequence[Array] | Array) -> Callable[[int], Array]:
        """Gives this rank's rows of some adjoint loads[functional][stage], as fields. It must be
        asked for each stage in turn, from the last."""
        reader, shape = self._my_reader, (self.reader or self.equation.grid).shape
        backwards = self.lag and self.lag.backwards()

        def at(stage: int) -> Array:
            given = np.reshape([own[stage] for own in loads], (len(loads), *shape))
            given = given if reader else given[:, self.groups.slab.rows]
            given = backwards(stage, given) if backwards else given
            return reader.spread(given) if reader else given

        return at

    def _observed(
        self, blocks: Iterator[Array], read: Callable[[Array], Array]
    ) -> Iterator[tuple[int, Array]]:
        """What is `read` of each stage's block and has lagged, at the observed stages."""
        if self.lag:
            blocks, read = self.lag.felt(map(read, blocks)), np.asarray
        return ((stage, read(block)) for stage, block in enumerate(blocks) if self.observed[stage])

    @property
    def equation(self) -> Equation:
        return self.sources.equation

    @property
    def stages(self) -> range:
        return range(1, int(np.flatnonzero(self.observed).max(initial=0)) + 1)

    def _carry(self, stage: int) -> tuple[Array, float]:
        keep = 0.0 if self.equation.schedule.damped[stage] else -1.0
        return self.equation.on_rows(self.groups.slab.rows).carried(stage), keep

    def _forwards(
        self,
        solver: BlockSolver,
        start: Array,
        s: Array,
        prepare: Callable[[int, Array, Array], None],
    ) -> Iterator[Array]:
        """Step the group's fields from start + s, and yield this rank's rows at each stage.
        The first source includes `start`."""
        yield start + s
        rhs, past = np.zeros(start.shape), None
        if solver.iterates and 0 < len(s) <= MOST_PREDICTED:
            past = Predictor(self.equation.schedule, self.groups.slab, PREDICTION_ORDER, len(s))
        for stage, solve in zip(self.stages, solver.along(self.stages), strict=True):
            prepare(stage, rhs, s)
            if past and stage > 1:
                past.remember(stage - 1, s)
                s += past.change().reshape(s.shape)
            with EVENTS["BlockSolve"]:
                solve(rhs, s)
            yield s
            self.job.tick("jacobian", stage, len(self.stages))

    def columns(self, solver: BlockSolver) -> Iterator[tuple[int, Array]]:
        """du/dp at each observed stage, as far as it is read, for the columns `groups.owned`. The
        array may be reused."""
        columns, rows = self.sources.columns, self.groups.slab.rows
        mine = share(columns.count, self.groups.across)
        others = slice(*(max(0, end - columns.first_other) for end in (mine.start, mine.stop)))
        sources, count = self.sources.only(others), mine.stop - mine.start
        tail = slice(count - len(sources.initial), count)
        start, first_s = np.zeros((2, count, *self.groups.slab.shape))
        start[tail] = sources.initial[:, rows]

        def add_fields(rhs: Array, fluxes: Array) -> None:
            for (field, own), flux in zip(columns.of_fields, fluxes, strict=True):
                if (first := max(mine.start, own.start)) < (stop := min(mine.stop, own.stop)):
                    block = rhs[first - mine.start : stop - mine.start]
                    sources.add_modes(block, rows, field, flux, first - own.start)

        def prepare(stage: int, rhs: Array, s: Array) -> None:
            source, (mass, keep) = sources(stage), self._carry(stage)
            rhs *= keep
            rhs += mass * s
            rhs[tail] += source.others[:, rows]
            add_fields(rhs, source.fluxes)

        if sources.initial_of_fields is not None:
            add_fields(first_s, sources.initial_of_fields)
        deal, read = self.groups.slab.deal, self.reader or np.asarray
        blocks = self._forwards(solver, start, first_s, prepare)
        return self._observed(blocks, lambda block: read(deal(block)))

    def tangents(self, solver: BlockSolver, vectors: Array, out: Array) -> None:
        """Write du/dp v, for this group's few vectors v, into out[vector, stage] where observed.
        Each entry is written by one of the group's ranks."""
        sources, slab, columns = self.sources, self.groups.slab, self.sources.columns
        rows, others = slab.rows, vectors[:, columns.first_other :]
        fields = [each.series(vectors[:, own], sources.part) for each, own in columns.of_fields]

        def of_fields(fluxes: Array) -> Array:
            flux = dot(fields, fluxes[:, :, None])
            return sources.slab.sum(np.ascontiguousarray(sources.divergence(flux)))[:, rows]

        def prepare(stage: int, rhs: Array, s: Array) -> None:
            if len(vectors):
                source, (mass, keep) = sources(stage), self._carry(stage)
                w = np.tensordot(others, source.others[:, rows], 1) if others.size else 0.0
                if fields:
                    w += of_fields(source.fluxes)
                rhs[:] = mass * s + keep * rhs + w

        start = np.tensordot(others, sources.initial[:, rows], 1)
        first_s = np.zeros(start.shape)
        if len(vectors) and sources.initial_of_fields is not None:
            first_s += of_fields(sources.initial_of_fields)
        reader, blocks = self._my_reader, self._forwards(solver, start, first_s, prepare)
        for stage, values in self._observed(blocks, lambda s: slab.sum(reader(s)) if reader else s):
            mine = share(out.shape[2], slab.comm) if reader else rows
            out[:, stage, mine] = values[:, mine] if reader else values

    def gradients(
        self, solver: BlockSolver, loads: Sequence[Array] | Array, by_stage: Array | None = None
    ) -> Array:
        """The gradients by `adjoint` of this group's few functionals, loads[functional][stage]."""
        count, at = len(loads), self.spreading(loads)
        return self.adjoint(solver, count, lambda stage: (slice(count), at(stage)), by_stage)

    def adjoint(
        self,
        solver: BlockSolver,
        count: int,
        loads: Callable[[int], tuple[Array | slice, Array]],
        by_stage: Array | None = None,
    ) -> Array:
        """Gradients of this group's `count` functionals sum_i g_i . u_i, as [row, column]. They are
        still to be added up over the ranks that share the sources.

        `loads(i)` gives the functionals that have a g_i, and this rank's rows of those g_i. The
        functionals are ordered by their last stage with a g_i, the latest first. What each stage's
        source adds to the columns after the fields' also goes into any by_stage[row, stage].
        """
        slab, sources, columns = self.groups.slab, self.sources, self.sources.columns
        out = np.zeros((count, columns.count))
        others = out[:, columns.first_other :]
        shape = sources.part.stop - sources.part.start, *sources.flux_grid.broken_shape[1:]
        space = (range(1, len(shape) + 1),) * 2
        densities = np.zeros((len(columns.fields), count, *shape))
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
                    others[:active] += (added := np.tensordot(whole, source.others, space))
                    if by_stage is not None and not sources.slab.comm.rank:
                        by_stage[:active, stage] = added
                if columns.fields:
                    fluxes = source.fluxes.swapaxes(0, 1)[:, :, None]
                    densities[:, :active] += dot(sources.divergence_transposed(whole), fluxes)
            self.job.tick("jacobian", done, len(stages))
        rows, g = loads(0)
        if count and sources.initial_of_fields is not None:
            dual *= self._carry(1)[0]
            dual[rows] += g
            fluxes = sources.initial_of_fields.swapaxes(0, 1)[:, :, None]
            densities += dot(sources.divergence_transposed(slab.gather(dual)), fluxes)
        for (field, own), density in zip(columns.of_fields, densities, strict=True):
            out[:, own] = field.moments(density, sources.part)
        others[rows] += np.tensordot(slab.gather(g), sources.initial, space)
        others *= sources.slab.comm.rank == 0
        return out
