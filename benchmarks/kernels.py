"""Each compiled kernel against its NumPy twin, and the operator against DGEMM."""

import os
from collections.abc import Callable, Iterator

from common import dgemm_rate, fastest, table

# isort: split
import numpy as np

from parcpm._space import dense, library
from parcpm._space.assembly import assemble
from parcpm._space.diagonalisation import Diagonalisation
from parcpm._space.grid import Axis, Grid
from parcpm._space.operator import Closure, Coefficients, Operator, tensor

Work = Callable[[], object]
RANDOM = np.random.default_rng(0)


def _plate(n: int) -> tuple[Closure, Coefficients]:
    grid = Grid((Axis((0.0, 1.0), (n,)),) * 2)
    k = tensor(*RANDOM.uniform(1, 2, (3, *grid.shape)), grid.shape)
    return Closure(grid, "penalty", ()), Coefficients(k, 0.0, dict.fromkeys(grid.sides, 1.0), 1.0)


def _fields(n: int) -> int:
    return max(2, 400_000 // (n + 1) ** 2)


def operator(n: int) -> Work:
    closure, terms = _plate(n)
    apply, (u, out) = Operator(closure), RANDOM.random((2, _fields(n), n + 1, n + 1))
    apply.bind(terms, 1.0)
    return lambda: apply(u, out)


def preconditioner(n: int) -> Work:
    closure, terms = _plate(n)
    apply, (u, out) = (
        Diagonalisation(closure, terms, terms.tensor[0, 0]),
        RANDOM.random((2, _fields(n), n + 1, n + 1)),
    )
    apply.bind(terms, u[0])
    return lambda: apply(u, out)


def rows(n: int) -> Work:
    closure, terms = _plate(n)
    matrix, out = Operator(closure), np.zeros((closure.grid.size,) * 2)
    matrix.bind(terms, 1.0)
    return lambda: assemble(matrix, slice(0, n + 1), out)


def substitution(n: int) -> Work:
    size = (n + 1) ** 2
    lu, (rhs, out) = (
        RANDOM.random((size, size)) / size + np.eye(size),
        RANDOM.random((2, 2 * size, size)),
    )
    factors = dense.Factors(size)
    factors.set_order(RANDOM.permutation(size), False)
    return lambda: (factors.set_triangles(lu, False), factors.solve(rhs, out))


def seconds(make: Callable[[int], Work], n: int, variant: str) -> float:
    os.environ["PARCPM_KERNELS"] = variant
    library.instruction_set.cache_clear()
    return fastest(make(n), 7)


def against_twins() -> Iterator[list[object]]:
    for make, sizes in (
        (operator, (20, 64, 128, 256, 1024)),
        (preconditioner, (20, 64, 128, 256, 1024)),
        (rows, (20, 32)),
        (substitution, (20, 32)),
    ):
        gains = {
            n: seconds(make, n, "numpy") / seconds(make, n, library.usable_variants()[-1])
            for n in sizes
        }
        yield [make.__name__, ", ".join(f"{gain:.1f} at n = {n}" for n, gain in gains.items())]


if __name__ == "__main__":
    best, rate, sizes = library.usable_variants()[-1], dgemm_rate(), (64, 128, 256, 1024)
    table(f"Times faster than the NumPy twin, with {best}", ["kernel", "gain"], against_twins())
    table(
        f"The operator on blocks, counting 8 (n+1)³ flops, against DGEMM at {rate / 1e9:.0f} GF/s",
        ["variant", *(f"n = {n}" for n in sizes)],
        (
            [
                v,
                *(
                    f"{8 * (n + 1) ** 3 * _fields(n) / seconds(operator, n, v) / rate:.0%}"
                    for n in sizes
                ),
            ]
            for v in library.usable_variants()
        ),
    )
