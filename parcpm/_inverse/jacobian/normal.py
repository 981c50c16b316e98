"""JᵀJ and JᵀF of one experiment, from J's columns or from its rows. J is never stored whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parcpm._instrument.elimination import OfSensors
from parcpm._instrument.observation import Observation
from parcpm._inverse.algebra.symmetric import Map, Symmetric
from parcpm._inverse.algebra.tiles import Tiles
from parcpm._march.linear.blocks import BlockSolver
from parcpm._march.sensitivity import Sweeps
from parcpm._parallel.collectives import add_up, share
from parcpm._space.sampling import AtSensors
from parcpm._types import Array


@dataclass(frozen=True, eq=False)
class Normal:
    """The linearised problem."""

    gradient: Array
    """JᵀF."""
    matrix: Symmetric | None
    """JᵀJ, unless it is known only by its `product`."""
    product: Map
    """JᵀJ times a few vectors, as [vector, parameter]. Collective."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The quadratic model of |F|² about a point, as far as it is known without another solve."""

    point: Array
    gradient: Array | None
    """JᵀF; None if `product` knows JᵀJ in a few directions only."""
    product: Map
    """Multiplies JᵀJ with [vector, the parameters that this rank holds]. Collective."""


def add_by_columns(
    tiles: Tiles,
    sweeps: Sweeps,
    solver: BlockSolver,
    observation: Observation,
    loads: Sequence[Array],
) -> Array:
    """Add to JᵀJ by advancing each rank's columns of J through time as one block. Returns this
    rank's part of the gradients that some `loads` stand for, such as JᵀF."""
    gradients = np.zeros((len(loads), count := sweeps.sources.columns.count))
    owned = gradients[:, sweeps.groups.owned(count)]
    (sample, weights), alpha, beta = observation.space, observation.alpha, observation.beta
    waiting, elimination = None, observation.elimination
    traces = np.zeros((owned.shape[1], elimination.size if elimination else 0))
    for stage, brief in sweeps.columns(solver):
        values = sample(brief)
        if elimination:
            elimination.add(traces, stage, brief)
        for gradient, load in zip(owned, loads, strict=True):
            gradient += brief.reshape(-1, load[0].size) @ load[stage].ravel()
        if waiting is not None:
            tiles.add((alpha[stage - 1] * weights, waiting), (beta[stage - 1] * weights, values))
        waiting = values.copy() if beta[stage].any() else None
        if waiting is None and alpha[stage].any():
            tiles.add((alpha[stage] * weights, values))
    if elimination:
        tiles.subtract(elimination.dual(traces), traces)
    return gradients


def add_by_rows(
    tiles: Tiles,
    sweeps: Sweeps,
    solver: BlockSolver,
    observation: Observation,
    loads: Sequence[Array],
) -> Array:
    """Add to JᵀJ by one adjoint sweep of each rank's rows of J. Each load is one more row."""
    groups, count, sampler = sweeps.groups, sweeps.sources.columns.count, observation.probe.sampler
    assert isinstance(sampler, AtSensors)
    across = groups.across
    first, last, sensor = (each[across.rank :: across.size] for each in observation.sensor_rows())
    extra = len(loads) * (across.rank == across.size - 1)
    root, part = np.sqrt(observation.row_weights), sampler.on_rows(groups.slab.rows)
    place = first, sensor % observation.alpha.shape[1]
    alpha, beta = (each[place] * root[sensor] for each in (observation.alpha, observation.beta))
    backwards, given = (
        sweeps.lag and sweeps.lag.of_sensors(sensor).backwards(),
        sweeps.spreading(loads),
    )

    def loads_at(stage: int) -> tuple[Array, Array]:
        factors = np.where(first == stage, alpha, beta * (last == stage))
        rows = np.flatnonzero(factors := backwards(stage, factors) if backwards else factors)
        fields = (part.footprints(sensor[rows]).T * factors[rows]).T
        if not extra:
            return rows, fields
        return np.r_[:extra, rows + extra], np.concatenate([given(stage), fields])

    found = sweeps.adjoint(solver, len(sensor) + extra, loads_at)
    gradients, mine = np.zeros((len(loads), count)), share(len(sensor), groups.slab.comm)
    gradients[:extra] = found[:extra]
    add_up(groups.slab.comm, found)
    tiles.add_whole_rows(rows := found[extra:][mine])
    if isinstance(elimination := observation.elimination, OfSensors):
        factors = observation.as_rows(elimination.factors)[:, first[mine], sensor[mine]]
        traces = np.zeros((count, len(factors), sampler.size))
        for number, own in enumerate(factors):
            np.add.at(traces[:, number].T, sensor[mine], own[:, None] * rows)
        add_up(groups.team, traces)
        traces = traces.reshape(count, -1)[groups.owned(count)]
        tiles.subtract(elimination.dual(traces), traces)
    return gradients
