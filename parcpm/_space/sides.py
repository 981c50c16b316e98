"""The sides of a body, by name."""

from typing import NamedTuple


class Side(NamedTuple):
    """A field on a side has the body's axes, with a length of 1 across the side."""

    name: str
    variable: str
    """The coordinate that is fixed on it."""
    end: int
    """The index of its node along that coordinate: 0 or -1."""

    @property
    def axis(self) -> int:
        """That coordinate's axis in an array [..., y, x]."""
        return -1 - "xy".index(self.variable)

    @property
    def outward(self) -> int:
        return 1 if self.end else -1

    @property
    def nodes(self) -> tuple:
        """The index of its nodes in a field, or in a block of fields."""
        return _NODES[self]


LEFT, RIGHT = Side("left", "x", 0), Side("right", "x", -1)
BOTTOM, TOP = Side("bottom", "y", 0), Side("top", "y", -1)
ENDS = {"x": (LEFT, RIGHT), "y": (BOTTOM, TOP)}
"""The two sides on which each coordinate is fixed."""
SIDES = (*ENDS["x"], *ENDS["y"])
_NODES = {
    side: (..., slice(-1, None) if side.end else slice(1), *[slice(None)] * (-1 - side.axis))
    for side in SIDES
}

Place = Side | None
"""A side, or None for the body itself."""
