"""Refuses a case that cannot fit in memory, from its sizes alone."""

from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._parallel.memory import in_words
from parcpm._solve.linear.costs import PROCESS, Work
from parcpm._solve.linear.routes import allowed
from parcpm._solve.plate import AUTOMATIC_DAMPING


def _work(setup: Setup, ranks: int) -> Work:
    (nx, ny), time = setup.mesh.n, setup.time
    damped = AUTOMATIC_DAMPING if time.startup is None else time.startup
    return Work((ny + 1, nx + 1), time.steps + min(damped, time.steps), False, ranks)


def trajectory_bytes(setup: Setup) -> float:
    """Of the temperatures of all experiments."""
    work = _work(setup, 1)
    return 8.0 * work.nodes * (work.stages + 1) * len(setup.experiments)


def solver_bytes(setup: Setup, ranks: int) -> float:
    """Of the leanest route that the case allows."""
    work = _work(setup, ranks)
    return min(map(work.bytes, allowed(setup.solver, work)))


def refuse_excess(setup: Setup, held: float, ranks: int, memory: float) -> None:
    """`held` bytes stay for the whole run, and `ranks` share a system."""
    need = held + solver_bytes(setup, ranks)
    if need > memory:
        remedies = ["lower mesh.n or time.steps"]
        if allowed(setup.solver, _work(setup, ranks)) == ["assembled"]:
            remedies.append('use solver.operator = "matrix-free"')
        if setup.inverse and held > PROCESS + 2 * trajectory_bytes(setup):
            remedies.append("set inverse.degree")
        raise InputError(
            f"{setup.origin}: mesh.n = {list(setup.mesh.n)} with time.steps = {setup.time.steps} "
            f"needs about {in_words(need)} of memory on each rank, and there is "
            f"{in_words(memory)}. To make it fit, {', or '.join(remedies)}"
        )


def forward_bytes(setup: Setup, ranks: int, memory: float) -> float:
    """What a forward run holds besides its solver; refuses one that does not fit."""
    held = PROCESS + trajectory_bytes(setup)
    refuse_excess(setup, held, ranks, memory)
    return held
