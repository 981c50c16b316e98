"""What `design` has found, and its words."""

from dataclasses import dataclass

import numpy as np

from parcpm._output.outcome import rounded, with_error
from parcpm._space.tensor import LETTERS
from parcpm._types import Array

PICTURE = "design.png"


@dataclass(frozen=True, eq=False)
class Patch:
    """A lattice on the body or on one of its faces."""

    face: str
    lines: dict[str, Array]
    places: Array
    """[place, axis]: those of its points that are `open`, which is [x, y, z]."""
    open: Array


@dataclass(frozen=True, eq=False)
class Placement:
    sensors: dict[str, tuple[float, ...]]
    relative: dict[str, float]
    """Each unknown's standard error, over its size."""
    constants: dict[str, float]
    """The values of those that are constants."""
    patches: list[Patch]
    gain: Array
    """For each of their places, the fraction by which one more sensor there would lower the
    relative errors' root sum of squares; NaN where it has no room."""

    @property
    def places(self) -> Array:
        return np.concatenate([patch.places for patch in self.patches])

    @property
    def constants_std(self) -> dict[str, float]:
        pairs = ((name, each) for name, each in self.relative.items() if name in self.constants)
        return {name: each * (abs(self.constants[name]) or 1.0) for name, each in pairs}

    def errors(self) -> list[str]:
        lines = []
        for name, error in self.relative.items():
            if name in self.constants:
                lines.append(
                    f"{name} = {with_error(self.constants[name], self.constants_std[name])}"
                )
            elif name == "theta":
                lines.append(f"theta +/- {rounded(error, 2)} rad, as a root mean square")
            else:
                lines.append(f"{name} +/- {rounded(100 * error, 2)}%, as a root mean square")
        return lines

    def one_more(self) -> str:
        if np.isnan(self.gain).all():
            return "There is no room for one more."
        best = np.nanargmax(self.gain)
        return (
            f"One more would help most at {_in_words(self.places[best])}, and lower the errors by "
            f"{self.gain[best]:.1%}."
        )

    def __str__(self) -> str:
        lines = [f"{name} at {_in_words(place)}" for name, place in self.sensors.items()]
        return "\n".join([*lines, "Standard errors to expect:", *self.errors(), self.one_more()])


def _in_words(place: Array | tuple[float, ...]) -> str:
    return ", ".join(f"{v} = {each:.6g}" for v, each in zip(LETTERS, place, strict=False))
