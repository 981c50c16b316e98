"""The seam between long loops and whoever waits for them."""

from collections.abc import Mapping

PHASES = ("forward", "misfit", "jacobian", "step", "verify")
"""The parts of a run that are timed."""


class Watch:
    """Hears of a run's progress, on every rank, and may ask it to stop. This one does nothing."""

    def stop_requested(self) -> str | None:
        """Why this rank wants the run stopped, if it does. Asked at every time step: be quick."""
        return None

    def say(self, text: str) -> None:
        """A line for the log: a choice made, a note or a warning."""

    def progress(self, task: str, done: int, total: int) -> None:
        """`done` of a task's `total` time steps are finished."""

    def iterated(self, row: Mapping[str, float]) -> None:
        """The inversion has a new iterate; `row` is its line of the history."""
