"""Signals and the time limit, turned into a request to stop that the solvers poll at each step."""

import atexit
import contextlib
import signal
import time
from collections.abc import Iterator

from parcpm._errors import Interrupted

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGALRM)
LAST_SECONDS = 30
"""The time that PETSc and MPI get to shut down. If a rank fails then, the rest would wait on."""


class Stopper:
    """Takes over the process's signals for good. `max_time` counts from `started`."""

    def __init__(self, started: float, max_time: float | None) -> None:
        self.started = started
        self.reason: str | None = None
        self._at_once = False
        for number in SIGNALS:
            signal.signal(number, self._handle)
            signal.siginterrupt(number, False)  # MPI's start-up does not expect EINTR
        atexit.register(_wind_down)
        if max_time is not None:
            left = started + max_time - time.monotonic()
            signal.setitimer(signal.ITIMER_REAL, min(max(left, 1e-6), 1e8))

    @contextlib.contextmanager
    def at_once(self) -> Iterator[None]:
        """Break off the block when asked to stop. For one rank's work that leaves no trace."""
        try:
            self._at_once = True
            if self.reason is None:
                yield
        except KeyboardInterrupt:
            pass
        finally:
            self._at_once = False
        if self.reason:
            raise Interrupted(self.reason)

    def _handle(self, number: int, _frame: object) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C does not wait
        name = "the time limit" if number == signal.SIGALRM else signal.Signals(number).name
        self.reason = self.reason or f"stopped by {name}"
        if self._at_once:
            self._at_once = False
            raise KeyboardInterrupt  # which no reader mistakes for a fault of its file


def _wind_down() -> None:
    """Python is about to drop its handlers, and a run that is finished must not die of a signal."""
    signal.alarm(LAST_SECONDS)
    for number in SIGNALS:
        signal.signal(number, signal.SIG_DFL if number == signal.SIGALRM else signal.SIG_IGN)
