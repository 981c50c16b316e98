"""The operations and the bytes of a sweep through time on one rank, to a factor of two.

An operation is a flop of a large matrix product. Everything else counts as so many of those.
"""

from dataclasses import dataclass
from math import ceil, log2, prod

from parcpm._heat.equation import Equation
from parcpm._march.linear.sharing import STREAMED_FROM
from parcpm._march.linear.sparse import by_mumps
from parcpm._march.linear.systems import Route, batch_size, restart

CALL, READ, WRITE = 1e6, 30, 4000
"""The operations in a call through Python and PETSc, in reading an entry of a factor from memory,
and in assembling and factoring an entry of a sparse matrix."""
USUAL_ITERATIONS = 8
_CACHE = 4e6
"""Bytes."""


@dataclass(frozen=True)
class Work:
    degrees: tuple[tuple[int, ...], ...]
    """Those of the panels along each axis, the fastest axis first."""
    stages: int
    matrices: int
    """The number of step matrices that the sweep sets up."""
    ranks: int = 1
    """The number of ranks that share a system."""
    fields: float | None = None
    """The mean number of right-hand sides in a block; None for the temperature itself, under TS."""
    groups: int = 1
    """The number of groups that can share the factorisations."""

    @staticmethod
    def of(
        equation: Equation, ranks: int = 1, fields: float | None = None, groups: int = 1
    ) -> "Work":
        grid, schedule = equation.grid, equation.schedule
        matrices = schedule.lengths if equation.steady else schedule.stages
        degrees = tuple(axis.degrees for axis in grid.axes)
        return Work(degrees, schedule.stages, matrices, ranks, fields, groups)

    @property
    def sizes(self) -> list[int]:
        return [sum(axis) + 1 for axis in self.degrees]

    @property
    def nodes(self) -> int:
        return prod(self.sizes)

    @property
    def entries(self) -> int:
        """The number of non-zero entries of M."""
        return prod(sum((p + 1) ** 2 - 1 for p in axis) + 1 for axis in self.degrees)

    @property
    def _cut(self) -> float:
        """The nodes on a cut through a plate or a block."""
        return self.nodes ** (2 / 3 if len(self.degrees) == 3 else 0.5)

    @property
    def _fill(self) -> float:
        """Entries of the sparse factors: M's own, and the fill along the breaks."""
        on_breaks = sum((len(a) - 1) * self.nodes / (sum(a) + 1) for a in self.degrees)
        return min(1.2 * self.entries + 4 * on_breaks * self._cut, self.nodes**2)

    def operations(self, route: Route, iterations: float = USUAL_ITERATIONS) -> float:
        n, fields, calls = self.nodes, self.fields or 1, CALL * (1 + 3 * (self.ranks > 1))
        factor, solve = 0.0, 0.0
        if route == "assembled":  # a block of fields is solved with the band alone, all at once
            band = min(1.0, 2 * (max(self.degrees[-1]) + 1) / self.sizes[-1] + 100 / n)
            factor = (2 / 3 * n**3 + 20 * READ * n**2) / (
                self.groups if self.matrices == self.stages else 1
            )
            read = READ / (3 if 8 * n**2 < _CACHE else 1)
            solve = n**2 * (band * max(2 * fields, read) if self.fields else 2 * read)
        elif route == "sparse":
            factor, solve = (
                WRITE * self.entries + 3 * self._fill**2 / n,
                fields * (READ * self._fill + calls),
            )
        else:
            each = n * (4 * sum(self.sizes) + 20 * READ) / self.ranks
            if route == "elements":
                factor, each = 20 * WRITE * n, each + 10 * READ * n * log2(n)
            # On one rank PETSc calls the kernels without Python.
            each += (calls - CALL / 2) / batch_size(route, n, self.ranks, ceil(fields))
            solve = fields * each * (iterations + 2) + 3 * calls if iterations else fields * each
        return self.matrices * factor + self.stages * (solve + 5 * calls)

    def least(self) -> float:
        """The operations on the cheapest route, at the usual number of iterations."""
        direct = min(self.operations("assembled"), self.operations("sparse"))
        return min(direct, self.operations("diagonalisation"))

    def bytes(self, route: Route) -> float:
        """The solver's bytes on a rank, without the trajectories and the block of fields."""
        n, ranks = self.nodes, self.ranks
        if route == "assembled":
            streamed = self.fields and ranks == 1 < self.groups and n >= STREAMED_FROM
            return 8 * ((1.1 if streamed else 3 + 2 / ranks * (ranks > 1)) * n**2 + 30 * n)
        if route == "sparse":
            factors = 2 * (self._fill + self.entries) / (ranks**0.5 if by_mumps(n, ranks) else 1)
            return 12 * (factors + 6 * self.entries / ranks) + 8 * 30 * n
        fill = max(9 * n * log2(n), 30 * self._cut**2)
        factor = 12 * fill if route == "elements" else 0
        return 8 * n * (30 + (50 + restart(n // ranks)) / ranks) + factor
