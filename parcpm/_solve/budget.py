"""Refuses a case that cannot fit in memory, from its sizes alone."""

from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._parallel.memory import in_words
from parcpm._solve.linear.costs import PROCESS, Work
from parcpm._solve.linear.routes import allowed
from parcpm._solve.mesh.discretisation import Discretisation


class TooLarge(InputError):
    """The run would need more memory than there is."""


def work_of(sizes: Discretisation, ranks: int, fields: int | None = None) -> Work:
    degrees = sizes.x.counts, sizes.y.counts
    return Work(sizes.shape, sizes.stages, sizes.stages, ranks, fields, degrees=degrees)


def trajectory_bytes(sizes: Discretisation) -> float:
    """Of the temperatures of all experiments."""
    return 8.0 * sizes.nodes * (sizes.stages + 1) * len(sizes.damped)


def solver_bytes(setup: Setup, sizes: Discretisation, ranks: int) -> float:
    """Of the leanest route that the case allows."""
    work = work_of(sizes, ranks)
    return min(map(work.bytes, allowed(setup.solver, work)))


def refuse_excess(
    setup: Setup, sizes: Discretisation, held: float, ranks: int, memory: float
) -> None:
    """`held` bytes stay for the whole run, and `ranks` share a system."""
    need = held + solver_bytes(setup, sizes, ranks)
    if need > memory:
        remedies = ["lower mesh.n or time.steps"]
        if "diagonalisation" not in allowed(setup.solver, work_of(sizes, ranks)):
            remedies.append('use solver.operator = "matrix-free"')
        if setup.inverse and held > PROCESS + 2 * trajectory_bytes(sizes):
            remedies.append("lower inverse.cells" if sizes.cells else "set inverse.degree")
        mesh = f"mesh.n = {list(setup.mesh.n)}" if setup.mesh.n else sizes.mesh_in_words()
        raise TooLarge(
            f"{setup.origin}: {mesh} with time.steps = {sizes.t.total} "
            f"needs about {in_words(need)} of memory on each rank, and there is "
            f"{in_words(memory)}. To make it fit, {', or '.join(remedies)}"
        )


def forward_bytes(setup: Setup, sizes: Discretisation, ranks: int, memory: float) -> float:
    """What a forward run holds besides its solver; refuses one that does not fit."""
    held = PROCESS + trajectory_bytes(sizes)
    refuse_excess(setup, sizes, held, ranks, memory)
    return held
