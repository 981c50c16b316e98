"""Progress on standard error: plain lines for a log, and a bar as well for a terminal."""

import datetime
import math
import sys
import threading
import time
from collections.abc import Mapping
from typing import Any, Protocol

from parcpm._parallel.watch import Watch

QUIET_SECONDS = 15.0
"""A log that has been silent for so long gets a line on the current task."""

_COLUMNS = {
    "iteration": ("iteration", ".0f"),
    "misfit": ("misfit", ".5g"),
    "residual": ("residual", ".4g"),
    "damping": ("damping", ".2e"),
    "step": ("step", ".3g"),
    "eigenvalue_min": ("eig min", ".2e"),
    "eigenvalue_max": ("eig max", ".2e"),
    "condition": ("condition", ".2e"),
    "seconds": ("seconds", ".2f"),
}


class StopRequest(Protocol):
    @property
    def reason(self) -> str | None:
        """Why the run is to stop, or None while it may go on."""


class Silent(Watch):
    """Prints nothing, and only passes on a request to stop. All ranks but 0 have this one."""

    def __init__(self, stopper: StopRequest) -> None:
        self._stopper = stopper

    def stop_requested(self) -> str | None:
        return self._stopper.reason

    def close(self) -> None:
        """Take the bar off the screen, if there is one."""


class Lines(Silent):
    def __init__(self, stopper: StopRequest) -> None:
        super().__init__(stopper)
        self._spoke = time.monotonic()
        self._columns: dict[str, tuple[str, str]] = {}
        self._task: tuple[str, int] | None = None
        self._done = 0
        self._began = (self._spoke, 0)

    def say(self, text: str) -> None:
        self.close()
        print(text, file=sys.stderr, flush=True)
        self._spoke = time.monotonic()

    def progress(self, task: str, done: int, total: int) -> None:
        if self._task != (task, total) or done < self._done:
            self.close()
            self._task, self._began = (task, total), (time.monotonic(), done)
        self._done = done
        self._show(task, done, total)

    def _show(self, task: str, done: int, total: int) -> None:
        now, (then, done_then) = time.monotonic(), self._began
        if now - self._spoke >= QUIET_SECONDS and done_then < done < total:
            left = math.ceil((now - then) * (total - done) / (done - done_then))
            self.say(f"{task}: step {done} of {total}, {datetime.timedelta(seconds=left)} left")

    def iterated(self, row: Mapping[str, float]) -> None:
        if not self._columns:
            errors = {key: (key.replace("_", " ", 1), ".4f") for key in row if key[:6] == "error_"}
            self._columns = _COLUMNS | errors
            self.say(" ".join(f"{title:>9}" for title, _ in self._columns.values()))
        cells = []
        for key, (title, style) in self._columns.items():
            value = row.get(key, math.nan)
            cells.append(
                ("-" if math.isnan(value) else f"{value:{style}}").rjust(max(9, len(title)))
            )
        self.say(" ".join(cells))


class Bar(Lines):
    def __init__(self, stopper: StopRequest) -> None:
        from tqdm import tqdm

        super().__init__(stopper)
        # A subclass, so that a script's own bars keep their settings.
        kind: Any = type("Plain", (tqdm,), {"monitor_interval": 0})
        kind.set_lock(threading.RLock())  # its own is a semaphore, which a kill would leak
        self._tqdm = kind
        self._bar: Any = None

    def _show(self, task: str, done: int, total: int) -> None:
        if self._bar is None:
            self._bar = self._tqdm(
                desc=task,
                total=total,
                initial=done,
                leave=False,
                miniters=1,
                ncols=79,
                nrows=24,
                bar_format="{l_bar}{bar}| {n}/{total} steps, {remaining} left",
            )
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
