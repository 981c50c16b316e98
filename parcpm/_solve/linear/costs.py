"""The cost model: a sweep's flops, messages, seconds and bytes on one of its ranks.
`benchmarks/cost_model.py` and `counts.py` check it.

Choices rest on this model and on counted iterations, never on a clock, so that a run repeats.
"""

from dataclasses import dataclass
from math import ceil, inf, log2, prod

from parcpm._parallel import network
from parcpm._parallel.network import FLOPS, STREAM, WITHIN_A_NODE, Traffic, reduction
from parcpm._parallel.turning import LINE
from parcpm._solve.linear.sharing import STREAMED_FROM
from parcpm._solve.linear.sparse import by_mumps
from parcpm._solve.linear.systems import Route, batch_size, restart

PROCESS = 200e6
"""Bytes of Python, PETSc and MPI before any work."""
TYPICAL_ITERATIONS = 8


@dataclass(frozen=True)
class Work:
    """One sweep through time, as one rank sees it."""

    shape: tuple[int, int]
    stages: int
    matrices: int
    """The number of step matrices that the sweep sets up."""
    ranks: int = 1
    """The number of ranks that share a system."""
    fields: float | None = None
    """The mean number of right-hand sides in a block; None for the temperature itself, under TS."""
    groups: int = 1
    """The number of groups that can share the factorisations."""
    degrees: tuple[tuple[int, ...], ...] = ()
    """The degrees of the panels along x and along y; one panel if left out."""

    @property
    def _panels(self) -> tuple[tuple[int, ...], ...]:
        return self.degrees or ((self.shape[1] - 1,), (self.shape[0] - 1,))

    @property
    def entries(self) -> int:
        """The number of non-zero entries of M."""
        return prod(sum((p + 1) ** 2 - 1 for p in axis) + 1 for axis in self._panels)

    @property
    def _fill(self) -> float:
        """Entries of the sparse factors: M's own, and the fill along the breaks."""
        on_breaks = sum((len(a) - 1) * n for a, n in zip(self._panels, self.shape, strict=True))
        return min(1.2 * self.entries + 4 * on_breaks * self.nodes**0.5, self.nodes**2)

    @property
    def _banded(self) -> float:
        """The cost of a substitution with the banded factors, relative to that with full ones."""
        band = (max(self._panels[1]) + 1) / self.shape[0]
        return min(1.0, band * (2 - band) + 100 / self.nodes)

    @property
    def nodes(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def _shared_factors(self) -> bool:
        return self.fields is not None and self.ranks == 1

    @property
    def _streamed(self) -> bool:
        return self._shared_factors and self.groups > 1 and self.nodes >= STREAMED_FROM

    @property
    def _share(self) -> float:
        """The largest fraction of the grid that a rank has, averaged over rows and columns."""
        (ny, nx), ranks = self.shape, self.ranks
        return (ceil(ny / ranks) / ny + min(1, LINE * ceil(nx / LINE / ranks) / nx)) / 2

    def _applications(self, iterations: float) -> float:
        """The applications of the operator and of its preconditioner in one solve, together."""
        return 2 * iterations + (5 if self.fields is None else 3) if iterations else 2

    def flops(self, route: Route, iterations: float = 0.0) -> float:
        """The flops of the matrix products, for fast diagonalisation or the shared factors."""
        n, fields = self.nodes, 1 if self.fields is None else self.fields
        if route == "assembled":
            return self._factored * 2 / 3 * n**3 + self.stages * fields * 2 * n**2 * self._banded
        each = 2 * n * sum(self.shape) * self._share
        return self.stages * fields * self._applications(iterations) * each

    @property
    def _factored(self) -> int:
        """The number of dense matrices that one group factors."""
        return ceil(self.matrices / (self.groups if self.matrices == self.stages else 1))

    @property
    def setup_flops(self) -> float:
        """The flops to find the modes of fast diagonalisation, which each rank does once a run."""
        return 9.2 * sum(n**3 for n in self.shape)

    @property
    def setup_seconds(self) -> float:
        return self.setup_flops / (0.4 * FLOPS) + 300e-9 * self.nodes

    def traffic(self, route: Route, iterations: float = 0.0) -> Traffic:
        n, ranks, fields = self.nodes, self.ranks, 1 if self.fields is None else self.fields
        ticks = Traffic().plus(reduction(ranks * self.groups), self.stages)
        if route == "assembled" and self._shared_factors:
            sent = self.stages if self._streamed else self.matrices * (self.matrices == self.stages)
            factors = Traffic(n / 128, 8 * n * (n + 256) * self._banded)
            return ticks.plus(factors, sent * (1 - 1 / self.groups))
        if ranks == 1:
            return ticks
        if route in ("assembled", "sparse"):
            copied = 32 * n**2 if route == "assembled" else 12 * self.entries / self._sparse_ranks
            whole = Traffic.among(ranks, 10 * log2(ranks), copied)
            return ticks.plus(whole, self.matrices).plus(reduction(ranks, 8 * n), 4 * self.stages)
        within = min(ranks, network.NODE)
        others = ranks / within - 1
        turn = Traffic(4 * (1 - 1 / within) + 2 * others, 0, 16 * n / ranks * others / (others + 1))
        solve = Traffic().plus(turn, 1.5 * self._applications(iterations))
        return ticks.plus(solve.plus(reduction(ranks), 2 * iterations + 8), self.stages * fields)

    @property
    def _sparse_ranks(self) -> float:
        """The factor by which sharing a sparse LU divides a rank's work and memory."""
        return self.ranks**0.5 if by_mumps(self.nodes, self.ranks) else 1.0

    def seconds(self, route: Route, iterations: float = 0.0) -> float:
        n, ranks, fields = self.nodes, self.ranks, 1 if self.fields is None else self.fields
        matrices, shared = self.matrices, ranks > 1
        fixed = self.stages * (110e-6 + 100e-6 * shared + (25e-9 + 3e-9 * fields) * n / ranks)
        fixed += self.traffic(route, iterations).seconds
        if route == "assembled":
            return fixed + self._assembled(matrices, fields)
        if route == "sparse":
            factor = 110e-9 * self.entries + 0.07e-9 * self._fill**2 / n
            solve = 0.7e-9 * (self._fill + self.entries * (self.fields is None) / ranks)
            work = (matrices + 0.5) * factor / self._sparse_ranks
            return fixed + work + self.stages * fields * (solve + 25e-6 + 100e-6 * shared)
        batch = batch_size(route, n, ranks, ceil(fields))
        krylov = 0.5e-9 * n * min(iterations, restart(n // ranks)) / ranks
        call = 14e-6 + 30e-6 * shared
        if route == "diagonalisation":
            setup, each = 45e-6 + 10e-9 * n / ranks, 2 * self.product() + krylov
        else:
            setup = 600e-6 + 700e-9 * n + 14e-9 * n**1.5
            each = self.product() + krylov + 9e-9 * n * log2(n) + 16 * n / WITHIN_A_NODE * shared
        solve = 60e-6 + (iterations + 2) * fields * (each + call / batch)
        if not iterations:  # the preconditioner is the inverse
            solve = fields * (each + call / batch)
        return fixed + matrices * setup + self.stages * solve

    def typical_seconds(self, iterations: float = TYPICAL_ITERATIONS) -> float:
        """The seconds on the fastest route, without a trial solve to count the iterations."""
        direct = min(self.seconds("assembled"), self.seconds("sparse"))
        return min(direct, self.seconds("diagonalisation", iterations))

    def product(self) -> float:
        """The seconds to apply the operator to one field. Fast diagonalisation costs the same."""
        n, ranks, panelled = self.nodes, self.ranks, max(map(len, self._panels)) > 1
        seconds = 2 * n * sum(self.shape) / FLOPS + 6e-9 * n
        if panelled:  # panels are not split into even and odd parts
            seconds += 4e-9 * n * (1 + (ranks > 1))
        if ranks == 1:
            return seconds
        # Each rank reads the whole derivative matrices, which costs most when it has few lines.
        matrices = sum(8 * n**2 / STREAM * max(0, 1 - n / ranks / 32) for n in self.shape)
        calls = 80e-6 * (1 + panelled * sum(self.shape) / 100) + 6e-6 * (ranks // network.NODE)
        return seconds * self._share + matrices + calls

    def _assembled(self, matrices: int, fields: float) -> float:
        n = self.nodes
        factor = (2 / 3 * n**3 + 420 * n**2) / FLOPS + 150e-6
        sweep = 8 * n**2 / (STREAM * (3 if n < 700 else 1))
        if self._shared_factors:
            solve = self._banded * max(2 * n**2 * ceil(fields / 8) * 8 / FLOPS, 2 * sweep)
            return self._factored * (factor + 6 * sweep) + self.stages * solve
        products = 2 / self.ranks if self.fields is None else 0
        solve = fields * ((1.5 + products) * sweep + (self.ranks > 1) * 40e-6)
        return matrices * (factor + 5 * sweep) + self.stages * solve

    def bytes(self, route: Route, iterations: float = inf) -> float:
        """The solver's bytes on a rank, without the trajectories and the block of fields."""
        n, ranks = self.nodes, self.ranks
        if route == "assembled":
            copies = 1.1 if self._streamed else 3 + 2 / ranks * (ranks > 1)
            return 8 * (copies * n**2 + 30 * n)
        if route == "sparse":
            factors = 2 * (self._fill + self.entries) / self._sparse_ranks
            return 12 * (factors + 6 * self.entries / ranks) + 8 * 30 * n
        factor = 12 * 9 * n * log2(n) if route == "elements" else 0
        vectors = min(restart(n // ranks), iterations + 10)
        return 8 * n * (30 + (50 + vectors) / ranks) + factor
