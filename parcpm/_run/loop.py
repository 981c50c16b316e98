"""The one loop in which a run changes course: solve, review the answer, and solve again."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import TypeVar

from parcpm._case.setup import Setup
from parcpm._heat.checks import StepFailed
from parcpm._heat.mesh.finer import shortened
from parcpm._output.checkpoint import Checkpoints
from parcpm._review.fineness.refinement import MemoryCheck, Refinement
from parcpm._run.state import State

Answer = TypeVar("Answer")
_MOST_FAILURES = 32


def resumed(
    checkpoints: Checkpoints | None,
    setup: Setup,
    budget: MemoryCheck,
    first: Callable[[], Refinement],
) -> State:
    """The state of the checkpoint, if there is one, or else of the `first` round. Collective."""
    state = State.of((checkpoints and checkpoints.load()) or {}, setup, first)
    budget(state.discretisation)
    return state


@contextmanager
def settled(
    setup: Setup,
    state: State,
    solve: Callable[[State], AbstractContextManager[tuple[State, Answer]]],
    reviews: Sequence[Callable[[State, Answer], State]],
) -> Iterator[tuple[State, Answer]]:
    """Yield the first answer to which no review objects, and its state. Collective.

    A review returns the state with whatever it has learnt. It objects by returning `State.again`.
    Chosen steps are shortened where Newton's method fails.
    """
    failures = 0
    while True:
        with ExitStack() as stack:
            try:
                state, answer = stack.enter_context(solve(state))
            except StepFailed as failure:
                other, failures = shortened(state.discretisation, failure.t), failures + 1
                if setup.time.steps or other == state.discretisation or failures > _MOST_FAILURES:
                    raise
                refinement = replace(state.refinement, discretisation=other)
                state = state.again(refinement=refinement, temperatures={})
                continue
            state = replace(state, pending=False)
            for review in reviews:
                if (state := review(state, answer)).pending:
                    break
            else:
                yield state, answer
                return
        del answer  # to make room for the next
