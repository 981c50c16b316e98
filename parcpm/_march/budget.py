"""Refuses a case that cannot fit in memory, from its sizes alone."""

from typing import NamedTuple

from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._heat.equation import is_steady
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._heat.ringing import SHOWN_IN
from parcpm._march.plan import allowed
from parcpm._march.trajectory import stride
from parcpm._march.work import Work
from parcpm._parallel.memory import in_words

PROCESS = 200e6
"""Bytes of Python, PETSc and MPI before any work."""


_LARGE = 2**29
"""The bytes of a block's trajectories from which they are replayed, whatever memory there is."""


class TooLarge(InputError):
    """The run would need more memory than there is."""


def work_of(setup: Setup, sizes: Discretisation, ranks: int) -> Work:
    steady = all(is_steady(setup.material, each) for each in setup.experiments)
    steady &= not (setup.inverse and "theta" in setup.inverse.unknowns)
    matrices = len(sizes.t.counts) if steady else sizes.stages
    return Work(tuple(part.counts for part in sizes.panels), sizes.stages, matrices, ranks)


class Keeping(NamedTuple):
    """How temperatures are kept."""

    sharers: int = 1
    """The number of ranks among which the bytes of a compute node's shared array are divided."""
    replayed: bool = False

    def whole(self, sizes: Discretisation) -> float:
        """The bytes on a rank of one field for every stage of every experiment."""
        return 8.0 * sizes.nodes * (sizes.stages + 1) * len(sizes.damped) / self.sharers

    def trajectories(self, sizes: Discretisation) -> float:
        """The bytes on a rank of the temperatures that are kept, for all experiments."""
        if not self.replayed:
            return self.whole(sizes)
        steps = stride(sizes.t.total)
        fields = (
            sizes.t.total / steps + SHOWN_IN
        ) / self.sharers + 2 * steps * sizes.stages / sizes.t.total
        return 8.0 * sizes.nodes * fields * len(sizes.damped)


def is_large(sizes: Discretisation) -> bool:
    return len(sizes.panels) == 3 and Keeping().whole(sizes) > _LARGE


def keeping_of(sizes: Discretisation, sharers: int) -> Keeping:
    """How temperatures are kept if there is room."""
    return Keeping(sharers, is_large(sizes))


def solver_bytes(setup: Setup, sizes: Discretisation, ranks: int) -> float:
    """The bytes on a rank of the leanest route that the case allows."""
    work = work_of(setup, sizes, ranks)
    return min(map(work.bytes, allowed(setup.solver, work)))


def _more_ranks(setup: Setup, sizes: Discretisation, held: float, memory: float) -> str:
    """The ranks on which a block would fit. Each has some of its rows, and some whole fields."""
    for ranks in range(2, sizes.shape[0] + 1):
        if (need := held + solver_bytes(setup, sizes, ranks)) <= memory:
            return f"use {ranks:,} ranks with that much memory each"
    return f"use {ranks:,} ranks, the most that can share it, with {in_words(need)} each"


def refuse_excess(
    setup: Setup, sizes: Discretisation, held: float, ranks: int, memory: float, unknowns: bool
) -> None:
    """Raise if the solver, shared by `ranks`, and the `held` bytes exceed a rank's `memory`. With
    `unknowns`, the message also advises fewer of those."""
    need = held + solver_bytes(setup, sizes, ranks)
    if need > memory:
        stated = setup.mesh.n or setup.time.steps
        remedies = ["lower mesh.n or time.steps" if stated else "set a small mesh.n or time.steps"]
        if "diagonalisation" not in allowed(setup.solver, work_of(setup, sizes, ranks)):
            remedies.append('use solver.operator = "matrix-free"')
        if unknowns:
            remedies.append("lower inverse.cells" if sizes.cells else "set inverse.degree")
        mesh = f"mesh.n = {list(setup.mesh.n)}" if setup.mesh.n else sizes.mesh_in_words()
        if len(sizes.panels) == 3:
            remedies.append(_more_ranks(setup, sizes, held, memory))
        raise TooLarge(
            f"{setup.origin}: {mesh} with time.steps = {sizes.t.total} "
            f"needs about {in_words(need)} of memory on each rank, and there is "
            f"{in_words(memory)}. To make it fit, {', or '.join(remedies)}"
        )


def forward_bytes(
    setup: Setup,
    sizes: Discretisation,
    ranks: int,
    memory: float,
    keeping: Keeping,
    other: float = 0.0,
) -> float:
    """The bytes that a forward run holds besides its solver, with those in `other` use. Refuses a
    run that does not fit."""
    held = PROCESS + keeping.trajectories(sizes) + other
    refuse_excess(setup, sizes, held, ranks, memory, False)
    return held
