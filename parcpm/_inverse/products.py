"""J v and Jᵀ w of one experiment, for problems whose JᵀJ is too large to form."""

from functools import cache

import numpy as np

from parcpm._parallel.collectives import broadcast
from parcpm._solve.linear.blocks import BlockSolver
from parcpm._solve.sensitivity import Sweeps
from parcpm._solve.sources import Sources
from parcpm._types import Array


class Products:
    """The first group of ranks does the solves. Both methods are collective over the world."""

    def __init__(self, sweeps: Sweeps, u: Array, forwards: BlockSolver, backwards: BlockSolver):
        self._sweeps, self._forwards, self._backwards = sweeps, forwards, backwards
        sources = Sources(sweeps.model, u, sweeps.directions)
        self._sources, self._initial = cache(sources), sources.initial

    def tangent(self, v: Array) -> Array:
        """du/dp v as [stage, y, x]."""
        change = self._sweeps.tangent(self._forwards, self._sources, self._initial, v)
        broadcast(self._sweeps.groups.world, change)
        return change

    def adjoint(self, loads: Array) -> Array:
        """The transpose of `tangent`."""
        sweeps = self._sweeps
        rows = np.arange(int(sweeps.groups.across.rank == 0))
        found = sweeps.adjoint(
            self._backwards, self._sources, self._initial, len(rows),
            lambda stage: (rows, loads[None, stage][rows]),
        )  # fmt: skip
        gradient = found.sum(axis=0)
        broadcast(sweeps.groups.world, gradient)
        return gradient
