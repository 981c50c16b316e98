"""The cost model: seconds and bytes on one rank. `benchmarks/cost_model.py` checks its constants.

Choices rest on this model and on counted iterations, never on a clock, so that a run repeats.
"""

from dataclasses import dataclass
from math import ceil, log2, prod

from parcpm._solve.linear.systems import Route, batch_size, restart

FLOPS = 45e9
"""Of a large matrix product on the reference core."""
STREAM = 15e9
"""Bytes a second through an array that is not in cache."""
LATENCY, BANDWIDTH = 2e-6, 5e9
"""Of a message."""
PROCESS = 200e6
"""Bytes of Python, PETSc and MPI before any work."""
_TYPICAL_ITERATIONS = 8


@dataclass(frozen=True)
class Work:
    """One sweep through time, as one rank sees it."""

    shape: tuple[int, int]
    stages: int
    matrices: int
    """How many step matrices it passes through."""
    ranks: int = 1
    """That share a system."""
    fields: float | None = None
    """Of a block, on average; None is the temperature itself, under TS."""
    groups: int = 1
    """That can share the factorisations."""
    degrees: tuple[tuple[int, ...], ...] = ()
    """Of the panels along x and along y; one panel if left out."""

    @property
    def _panels(self) -> tuple[tuple[int, ...], ...]:
        return self.degrees or ((self.shape[1] - 1,), (self.shape[0] - 1,))

    @property
    def entries(self) -> int:
        """Of M."""
        return prod(sum((p + 1) ** 2 - 1 for p in axis) + 1 for axis in self._panels)

    @property
    def _fill(self) -> float:
        """Entries of the sparse factors: M's own, and the fill along the breaks."""
        on_breaks = sum((len(a) - 1) * n for a, n in zip(self._panels, self.shape, strict=True))
        return min(1.2 * self.entries + 4 * on_breaks * self.nodes**0.5, self.nodes**2)

    @property
    def _banded(self) -> float:
        """The part of the dense factors that a substitution passes through, or costs as much as."""
        band = (max(self._panels[1]) + 1) / self.shape[0]
        return min(1.0, band * (2 - band) + 100 / self.nodes)

    @property
    def nodes(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def _shared_factors(self) -> bool:
        return self.fields is not None and self.ranks == 1

    def seconds(self, route: Route, iterations: float = 0.0) -> float:
        n, fields = self.nodes, 1 if self.fields is None else self.fields
        matrices = self.matrices
        gathered = (self.ranks > 1) * 8 * n / BANDWIDTH
        fixed = self.stages * (110e-6 + (25e-9 + 3e-9 * fields) * n / self.ranks + gathered)
        if route == "assembled":
            return fixed + self._assembled(matrices, fields)
        if route == "sparse":
            factor = 110e-9 * self.entries + 0.07e-9 * self._fill**2 / n
            solve = 0.7e-9 * (self._fill + self.entries * (self.fields is None) / self.ranks)
            return fixed + (matrices + 0.5) * factor + self.stages * fields * (solve + 25e-6)
        batch = batch_size(route, n, self.ranks, ceil(fields))
        krylov = 0.5e-9 * n * min(iterations, restart(n // self.ranks)) / self.ranks
        call = 14e-6 + (self.ranks > 1) * (250e-6 + 2 * LATENCY * log2(self.ranks))
        if route == "diagonalisation":
            setup, each = 45e-6 + 10e-9 * n / self.ranks, 2 * self.product() + krylov
        else:
            setup = 600e-6 + 700e-9 * n + 14e-9 * n**1.5
            each = self.product() + krylov + 9e-9 * n * log2(n) + 2 * gathered
        solve = 60e-6 + (iterations + 2) * fields * (each + call / batch)
        if not iterations:  # the preconditioner is the inverse
            solve = fields * (each + call / batch)
        return fixed + matrices * setup + self.stages * solve

    def typical_seconds(self) -> float:
        """On the fastest route, without a trial to count the iterations."""
        direct = min(self.seconds("assembled"), self.seconds("sparse"))
        return min(direct, self.seconds("diagonalisation", _TYPICAL_ITERATIONS))

    def product(self) -> float:
        """The operator on one field. Its preconditioner by diagonalisation costs the same."""
        n, ranks = self.nodes, self.ranks
        flops = 2 * n * sum(self.shape) / FLOPS
        if max(map(len, self._panels)) > 1:  # they have no even and odd parts
            flops += 4e-9 * n
        if ranks == 1:
            return flops + 6e-9 * n
        return (flops + 25e-9 * n) / ranks + 3 * (LATENCY * ranks + 8 * n / ranks / BANDWIDTH)

    def _assembled(self, matrices: int, fields: float) -> float:
        n = self.nodes
        factor = (2 / 3 * n**3 + 420 * n**2) / FLOPS + 150e-6
        sweep = 8 * n**2 / (STREAM * (3 if n < 700 else 1))
        if self._shared_factors:
            sharing = self.groups if matrices == self.stages else 1
            sent = 8 * n**2 / BANDWIDTH * min(log2(sharing), 2)
            solve = self._banded * max(2 * n**2 * ceil(fields / 8) * 8 / FLOPS, 2 * sweep)
            return (
                ceil(matrices / sharing) * (factor + 6 * sweep)
                + matrices * sent
                + self.stages * solve
            )
        gathered = (self.ranks > 1) * 4 * 8 * n**2 / BANDWIDTH
        products = 2 / self.ranks if self.fields is None else 0
        solve = fields * ((1.5 + products) * sweep + (self.ranks > 1) * 40e-6)
        return matrices * (factor + 5 * sweep + gathered) + self.stages * solve

    def bytes(self, route: Route) -> float:
        """Besides the trajectories and the block itself."""
        n = self.nodes
        if route == "assembled":
            copies = 3 if self.ranks == 1 else 3 + 2 / self.ranks
            return 8 * (copies * n**2 + 30 * n)
        if route == "sparse":
            return 12 * (2 * self._fill + self.entries * (2 + 6 / self.ranks)) + 8 * 30 * n
        factor = 12 * 9 * n * log2(n) if route == "elements" else 0
        return 8 * n * (45 + (restart(n // self.ranks) + 20) / self.ranks) + factor


def normal_seconds(unknowns: int, rows: int, ranks: int) -> float:
    """From the sensitivities to JᵀJ: the all-to-all, the symmetric product and the reduction."""
    exchanged = 8 * unknowns * rows / ranks * (2 / STREAM + (ranks > 1) / BANDWIDTH)
    reduced = 8 * unknowns**2 * (3 / STREAM + (ranks > 1) / BANDWIDTH)
    return rows * unknowns**2 / ranks / FLOPS + exchanged + reduced


def step_seconds(unknowns: int, ranks: int) -> float:
    """The shared Cholesky factorisation, and the passes over the matrix that SLEPc needs."""
    matrix = 8 * unknowns**2
    passes = matrix / STREAM * (45 if ranks == 1 else 30)
    return unknowns**3 / 3 / ranks / (0.7 * FLOPS) + (ranks > 1) * matrix / BANDWIDTH + passes
