"""The sides of a body, by name."""

from dataclasses import dataclass
from functools import cached_property

from parcpm._space.tensor import COORDINATES


@dataclass(frozen=True, eq=False)
class Side:
    """A field on a side has the body's axes, with a length of 1 across the side."""

    name: str
    axis: int
    """The number of the coordinate that is fixed on it."""
    end: int
    """The index of its node along that axis: 0 or -1."""

    @property
    def variable(self) -> str:
        return COORDINATES[self.axis]

    @property
    def outward(self) -> int:
        return 1 if self.end else -1

    @cached_property
    def nodes(self) -> tuple:
        """The index of its nodes in a field, or in a block of fields."""
        return ..., slice(-1, None) if self.end else slice(1), *[slice(None)] * self.axis

    def __reduce__(self) -> str:
        return self.name.upper()


LEFT, RIGHT = Side("left", 0, 0), Side("right", 0, -1)
BOTTOM, TOP = Side("bottom", 1, 0), Side("top", 1, -1)
FRONT, BACK = Side("front", 2, 0), Side("back", 2, -1)
ENDS = (LEFT, RIGHT), (BOTTOM, TOP), (FRONT, BACK)
"""The two sides at the ends of each axis."""

Place = Side | None
"""A side, or None for the body itself."""


def sides_of(axes: int) -> tuple[Side, ...]:
    """The sides of a body with so many axes."""
    return sum(ENDS[:axes], ())
