"""The ranks of one run: its clock by phase, and their agreement on when to stop."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parcpm._errors import Interrupted
from parcpm._parallel.faults import FORESEEN, portable, together
from parcpm._parallel.memory import available, sharers
from parcpm._parallel.options import forget_earlier_runs, leaving_no_mark
from parcpm._parallel.watch import PHASES, Watch
from parcpm._types import Comm

_STAGES = {name: PETSc.Log.Stage(f"parcpm {name}") for name in PHASES}
EVENTS = {name: PETSc.Log.Event(name) for name in ("Assemble", "BlockSolve", "NormalMatrix")}
"""Work that PETSc's own events in -log_view do not cover."""


class Job:
    def __init__(self, comm: Comm, watch: Watch) -> None:
        self.comm, self.watch = comm, watch
        forget_earlier_runs()
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.counts: Counter[str] = Counter()
        self._started = time.perf_counter()
        self._flags = np.zeros(2, np.intc)
        self.between_steps: Callable[[], None] | None = None
        """Is called on all ranks at each tick."""
        self._chosen_apart: list[tuple[str, str]] | None = None
        self._left_together = False
        """Whether the exception on its way has come from a tick, and so to all ranks."""
        self.notes: list[str] = []
        self.choices: dict[str, str] = {}
        self._said: set[str] = set()
        self._aside = False

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @cached_property
    def memory(self) -> float:
        """Bytes that each rank may use. Collective."""
        return available(self.comm)

    @cached_property
    def sharers(self) -> int:
        """The number of ranks among which a shared array's bytes are divided. Collective."""
        return sharers(self.comm)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the block's wall time, less that of inner phases, and show it in -log_view."""
        if self._aside:
            yield
            return
        started, counted = time.perf_counter(), sum(self.seconds.values())
        _STAGES[name].push()
        try:
            yield
        finally:
            _STAGES[name].pop()
            inner = sum(self.seconds.values()) - counted
            self.seconds[name] += time.perf_counter() - started - inner

    @contextmanager
    def verifying(self) -> Iterator[None]:
        """A block of runs that only measure another's error; their choices and counts go."""
        before, counts = self._aside, self.counts.copy()
        with self.phase("verify"):
            self._aside = True
            try:
                yield
            finally:
                self._aside, self.counts = before, counts

    @contextmanager
    def unnoticed(self) -> Iterator[None]:
        """Like `verifying`, for a brief trial that is not shown or stopped, and uses no option."""
        watch, self.watch = self.watch, Watch()
        try:
            with self.verifying(), leaving_no_mark():
                yield
        finally:
            self.watch = watch

    def tick(self, task: str, done: int, total: int) -> None:
        """Report progress, and raise Interrupted on all ranks if one is to stop. Collective."""
        self.watch.progress(task, done, total)
        self._meet(busy=True)

    def _meet(self, busy: bool) -> bool:
        """Agree among the ranks on whether to stop, and return whether any of them is busy."""
        reason = self.watch.stop_requested()
        if self.comm.size > 1:
            self._flags[:] = reason is not None, busy
            self.comm.Allreduce(MPI.IN_PLACE, self._flags, MPI.MAX)
            stop, busy = self._flags.tolist()
            reason = next(filter(None, self.comm.allgather(reason))) if stop else None
        if reason:
            self._left_together = True
            raise Interrupted(reason)
        if busy and self.between_steps:
            self._left_together = True
            self.between_steps()
            self._left_together = False
        return busy

    @contextmanager
    def apart(self, team: Comm) -> Iterator[None]:
        """A block in which teams do different work, or none. Collective.

        Only `tick` may involve other teams, and those that have finished go on answering it. At the
        end all ranks learn the teams' choices and counts, and raise the first team's failure.
        """
        if team.size == self.comm.size:
            yield
            return
        counts, failure, self._chosen_apart, self._left_together = (
            self.counts.copy(),
            None,
            [],
            False,
        )
        try:
            with together(team):
                yield
        except FORESEEN as error:
            if self._left_together:
                raise
            failure = portable(error)
        finally:
            chosen, self._chosen_apart = self._chosen_apart, None
        while self._meet(busy=False):
            pass
        added = {name: count - counts[name] for name, count in self.counts.items()}
        report = None if team.rank else (failure, chosen, added)
        self.counts = counts
        for failure, chosen, added in filter(None, self.comm.allgather(report)):
            self.counts.update(added)
            for choice in chosen:
                self.chose(*choice)
            if failure:
                raise failure

    def note(self, text: str) -> None:
        """Say something once, and keep it for the summary."""
        if text not in self.notes:
            self.notes.append(text)
            self.watch.say(f"note: {text}")

    def chose(self, what: str, choice: str) -> None:
        """Record a choice, and say it if it is new."""
        if self._aside:
            return
        if self._chosen_apart is not None:
            self._chosen_apart.append((what, choice))
        self.choices[what] = choice
        if (line := f"{what}: {choice}") not in self._said:
            self._said.add(line)
            self.watch.say(line)
