"""J v and Jᵀ w of one experiment, for problems whose JᵀJ is too large to form."""

from parcpm._parallel.collectives import broadcast
from parcpm._solve.linear.blocks import BlockSolver
from parcpm._solve.sensitivity import Sweeps
from parcpm._solve.sources import KeptSources
from parcpm._types import Array


class Products:
    """The first group of ranks does the solves. Both methods are collective over the world."""

    def __init__(self, sweeps: Sweeps, u: Array, forwards: BlockSolver, backwards: BlockSolver):
        self._sweeps, self._forwards, self._backwards = sweeps, forwards, backwards
        self._sources = KeptSources(sweeps.model, u, sweeps.directions)

    def tangent(self, v: Array) -> Array:
        """du/dp v as [stage, y, x]."""
        change = self._sweeps.tangent(self._forwards, self._sources, v)
        broadcast(self._sweeps.groups.world, change)
        return change

    def adjoint(self, loads: Array) -> Array:
        """The transpose of `tangent`."""
        return self._sweeps.gradients(self._backwards, self._sources, loads[None])[0]
