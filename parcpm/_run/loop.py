"""The one loop in which a run changes course: solve, review the answer, and solve again."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import TypeVar

from parcpm._case.setup import Setup
from parcpm._output.checkpoint import Checkpoints
from parcpm._review.fineness.refinement import MemoryCheck, Refinement
from parcpm._run.state import State

Answer = TypeVar("Answer")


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
    state: State,
    solve: Callable[[State], AbstractContextManager[tuple[State, Answer]]],
    reviews: Sequence[Callable[[State, Answer], State]],
) -> Iterator[tuple[State, Answer]]:
    """Yield the first answer to which no review objects, and its state. Collective.

    A review returns the state with whatever it has learnt. It objects by returning `State.again`.
    """
    while True:
        with solve(state) as (state, answer):
            state = replace(state, pending=False)
            for review in reviews:
                if (state := review(state, answer)).pending:
                    break
            else:
                yield state, answer
                return
        del answer  # to make room for the next
