"""JᵀJ and JᵀF of one experiment, from J's columns or from its rows. J is never stored whole."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsyrk

from parcpm._inverse.plan import PRODUCT_DEPTH
from parcpm._inverse.readings.elimination import Elimination, OfSensors
from parcpm._inverse.readings.observation import Observation
from parcpm._parallel.collectives import add_up, exchange
from parcpm._parallel.job import EVENTS
from parcpm._parallel.ranks import cuts, share
from parcpm._solve.linear.blocks import BlockSolver
from parcpm._solve.sensitivity import Sweeps
from parcpm._spectral.sampling import Points
from parcpm._types import Array, Comm


@dataclass(frozen=True, eq=False)
class Normal:
    """The linearised problem, the same on all ranks."""

    gradient: Array
    """JᵀF."""
    matrix: Array | None
    """JᵀJ, unless it is known only by its `product`."""
    product: Callable[[Array], Array]
    """JᵀJ times a few vectors, as [vector, parameter]."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """|F|² about a point, as far as that is known without another solve."""

    point: Array
    gradient: Array | None
    """JᵀF; None if `product` knows JᵀJ in a few directions only."""
    product: Callable[[Array], Array]


class Sums:
    """This rank's part of JᵀJ, in one triangle, and of JᵀF."""

    def __init__(self, count: int) -> None:
        self._matrix, self.gradient = np.zeros((count, count)), np.zeros(count)

    def add(self, rows: Array) -> None:
        """Add the products of rows[row, column], stored either way."""
        if rows.size:
            by_columns = rows.flags.f_contiguous
            with EVENTS["NormalMatrix"]:
                stored = rows if by_columns else rows.T
                dsyrk(1.0, stored, 1.0, self._matrix.T, trans=by_columns, overwrite_c=True)

    def subtract(self, rows: slice, products: Array) -> None:
        """From some whole rows of JᵀJ."""
        self._matrix[rows] -= np.tril(products, rows.start)

    def total(self, comm: Comm) -> tuple[Array, Array]:
        """JᵀF and JᵀJ."""
        matrix = self._matrix
        add_up(comm, self.gradient)
        for start in range(0, len(matrix), 128):
            stop = start + 128
            band = matrix[start:stop, :stop].copy()
            add_up(comm, band)
            band[:, start:] += np.tril(band[:, start:], -1).T
            matrix[start:stop, :stop], matrix[:stop, start:stop] = band, band.T
        return self.gradient, matrix


class _RowExchange:
    """Takes new rows of my columns; an all-to-all gives each rank whole rows to multiply."""

    def __init__(self, sums: Sums, comm: Comm, columns: int) -> None:
        self._sums, self._comm, self._columns = sums, comm, columns
        self._held = np.array(comm.allgather(columns))
        self._sent = self._received = np.empty((0, 0, 0))
        self._filled = 0

    def add(self, *terms: tuple[Array, Array]) -> None:
        """Add as rows the sum of weights[row] * values[column, row]."""
        size, rows = self._comm.size, terms[0][1].shape[1]
        height = -(-rows // size)
        if not self._sent.shape[0]:
            depth = height * -(-PRODUCT_DEPTH // height)
            self._sent = np.empty((size, self._columns, depth))
            self._received = np.empty((self._held.sum(), depth)) if size > 1 else self._sent[0]
        edges = cuts(rows, size).tolist()
        for rank in range(size):
            piece = slice(edges[rank], edges[rank + 1])
            room = self._sent[rank, :, self._filled : self._filled + height]
            used = room[:, : piece.stop - piece.start]
            room[:, used.shape[1] :] = 0
            (weights, values), *more = ((np.broadcast_to(w, rows), v) for w, v in terms)
            np.multiply(values[:, piece], weights[piece], out=used)
            for weights, values in more:
                used += values[:, piece] * weights[piece]
        self._filled += height
        if self._filled == self._sent.shape[2]:
            self.flush()

    def flush(self) -> None:
        if self._filled and self._comm.size > 1:
            depth = self._sent.shape[2]
            mine = np.full(self._comm.size, self._columns)
            exchange(self._comm, self._sent, mine, self._held, depth, self._received)
        if self._filled:
            self._sums.add(self._received[:, : self._filled].T)
        self._filled = 0


def add_by_columns(
    sums: Sums, sweeps: Sweeps, solver: BlockSolver, observation: Observation, loads: Array | None
) -> None:
    """Each rank advances its columns of J through time as one block. JᵀF needs the `loads`."""
    owned = sweeps.groups.owned(sweeps.directions.count)
    rows = _RowExchange(sums, sweeps.groups.world, owned.stop - owned.start)
    (sample, weights), alpha, beta = observation.space, observation.alpha, observation.beta
    waiting, elimination = None, observation.elimination
    traces = np.zeros((sweeps.directions.count, elimination.size if elimination else 0))
    for stage, block in sweeps.columns(solver):
        if elimination:
            elimination.add(traces[owned], stage, block)
        if loads is not None:
            sums.gradient[owned] += block.reshape(-1, loads[0].size) @ loads[stage].ravel()
        values = sample(block)
        if waiting is not None:
            rows.add((alpha[stage - 1] * weights, waiting), (beta[stage - 1] * weights, values))
        waiting = values.copy() if beta[stage].any() else None
        if waiting is None and alpha[stage].any():
            rows.add((alpha[stage] * weights, values))
    rows.flush()
    if elimination:
        _eliminate(sums, elimination, traces, sweeps.groups.world)


def _eliminate(sums: Sums, elimination: Elimination, traces: Array, comm: Comm) -> None:
    """traces[column] is this rank's part of a sum."""
    add_up(comm, traces)
    mine = share(len(traces), comm)
    sums.subtract(mine, elimination.dual(traces[mine]) @ traces.T)


def add_by_rows(
    sums: Sums, sweeps: Sweeps, solver: BlockSolver, observation: Observation, loads: Array | None
) -> None:
    """Each rank takes its rows of J backwards through time as one block. JᵀF is one more row."""
    across, sampler = sweeps.groups.across, observation.probe.sampler
    assert isinstance(sampler, Points)
    first, last, sensor = (each[across.rank :: across.size] for each in observation.sensor_rows())
    extra = int(loads is not None and across.rank == across.size - 1)
    root = np.sqrt(observation.row_weights)

    def loads_at(stage: int) -> tuple[Array, Array]:
        rows = np.flatnonzero((first == stage) | (last == stage))
        place = first[rows], sensor[rows] % observation.alpha.shape[1]
        factors = np.where(first[rows] == stage, observation.alpha[place], observation.beta[place])
        fields = sampler.footprints(sensor[rows]) * (factors * root[sensor[rows]])[:, None, None]
        if loads is None or not extra:
            return rows, fields
        return np.r_[0, rows + 1], np.concatenate([loads[None, stage], fields])

    rows = sweeps.adjoint(solver, len(sensor) + extra, loads_at)
    if extra and sweeps.groups.slab.comm.rank == 0:
        sums.gradient += rows[0]
        rows = rows[1:]
    sums.add(rows)
    if isinstance(elimination := observation.elimination, OfSensors):
        mine = share(len(sensor) + extra, sweeps.groups.slab.comm)
        held = slice(max(0, mine.start - extra), max(0, mine.stop - extra))
        factors = observation.as_rows(elimination.factors)[:, first[held], sensor[held]]
        traces = np.zeros((sweeps.directions.count, len(factors), sampler.size))
        for number, own in enumerate(factors):
            np.add.at(traces[:, number].T, sensor[held], own[:, None] * rows)
        _eliminate(sums, elimination, traces.reshape(len(traces), -1), sweeps.groups.world)
