"""The ranks of one run: its clock by phase, and their agreement on when to stop."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parcpm._errors import Interrupted
from parcpm._parallel.memory import available
from parcpm._parallel.options import forget_earlier_runs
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
        self._flag = np.zeros(1, np.intc)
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
        """For runs that only measure the error of another. Their choices and counts are dropped."""
        before, counts = self._aside, self.counts.copy()
        with self.phase("verify"):
            self._aside = True
            try:
                yield
            finally:
                self._aside, self.counts = before, counts

    def tick(self, task: str, done: int, total: int) -> None:
        """Report progress, and raise Interrupted on all ranks if one is to stop. Collective."""
        self.watch.progress(task, done, total)
        reason = self.watch.stop_requested()
        if self.comm.size > 1:
            self._flag[0] = reason is not None
            self.comm.Allreduce(MPI.IN_PLACE, self._flag, MPI.MAX)
            reason = next(filter(None, self.comm.allgather(reason))) if self._flag[0] else None
        if reason:
            raise Interrupted(reason)

    def chose(self, what: str, choice: str) -> None:
        """Record a choice, and say it if it is new."""
        if self._aside:
            return
        self.choices[what] = choice
        if (line := f"{what}: {choice}") not in self._said:
            self._said.add(line)
            self.watch.say(line)
