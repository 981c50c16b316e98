"""The body's shape, and where and how sharply an instrument looks at it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from parcpm._case.field import Field
from parcpm._space.grid import Grid
from parcpm._space.ranges import Range, Ranges
from parcpm._space.sampling import Lattice, OnFace, Points, Rings, Sampler
from parcpm._space.sides import Side, sides_of
from parcpm._space.spots import Spots
from parcpm._space.tensor import COORDINATES, LETTERS, Space
from parcpm._types import Array, Scalars

Picture = tuple[Range, Range]
"""What a picture covers, from left to right and from bottom to top."""


def _names(formulas: Iterable[Field]) -> frozenset[str]:
    return frozenset().union(*(formula.names for formula in formulas))


@dataclass(frozen=True)
class Mesh:
    """What is given for each axis has one entry for a rod, three for a block, and otherwise two."""

    n: tuple[int, ...] | None
    """The degree of each panel; None leaves it to the run."""
    closure: Literal["penalty", "substitution"]
    shape: Literal["plate", "rod", "cylinder", "block"]
    ends: Mapping[str, tuple[Field, Field]]
    """Where each coordinate starts and stops, as formulas of constants."""
    constants: Mapping[str, float]
    """The values under `[constants]`."""
    breaks: tuple[tuple[Field, ...], ...] | None = None
    """Where the panels meet, in rising order; None leaves it to the run."""
    surface: Field | None = None
    """If the case gives a thickness or a diameter: the area of a face, per volume."""

    @property
    def space(self) -> Space:
        """The names of the coordinates."""
        return COORDINATES[: len(self.ends)]

    def range_at(self, variable: str, constants: Mapping[str, Scalars]) -> Range:
        return Range(*(float(end(constants)) for end in self.ends[variable]))

    def ranges_at(self, constants: Mapping[str, float]) -> Ranges:
        return {variable: self.range_at(variable, constants) for variable in self.ends}

    @cached_property
    def ranges(self) -> Ranges:
        return self.ranges_at(self.constants)

    @property
    def size(self) -> tuple[float, ...]:
        return tuple(each.stop for each in self.ranges.values())

    @property
    def hollow(self) -> bool:
        return self.ranges["x"].start > 0

    @property
    def sides(self) -> list[Side]:
        """Those that can take a condition, which a solid cylinder's axis cannot."""
        return [*sides_of(len(self.space))][self.shape == "cylinder" and not self.hollow :]

    @property
    def tabulated(self) -> list[Range]:
        """What a table's x, y and z must cover: the `picture`, and a block's depth."""
        return [*self.picture, *[*self.ranges.values()][2:]]

    @property
    def picture(self) -> Picture:
        """Of the body along z. That of a rod is square."""
        return self.picture_of(None, self.constants)

    def picture_of(self, face: Side | None, constants: Mapping[str, float]) -> Picture:
        ranges = enumerate(self.ranges_at(constants).values())
        seen = [each for axis, each in ranges if axis != (face.axis if face else 2)]
        if face and self.shape == "cylinder":
            seen = [Range(-seen[0].stop, seen[0].stop)]
        return seen[0], seen[-1]

    @property
    def sized_by(self) -> frozenset[str]:
        return _names(sum(self.ends.values(), ()))

    @property
    def names(self) -> frozenset[str]:
        """The constants that the size and the breaks depend on."""
        return self.sized_by | _names(sum(self.breaks or (), ()))


@dataclass(frozen=True)
class Response:
    """How an instrument blurs the temperature in time and in space. Each has a formula of
    constants for all sensors, or one for each, or none."""

    lag: tuple[Field, ...] = ()
    spot: tuple[Field, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.lag or self.spot)

    @property
    def names(self) -> frozenset[str]:
        return _names(self.lag + self.spot)


def values_of(formulas: Iterable[Field], constants: Mapping[str, float]) -> Array:
    return np.array([formula(constants) for formula in formulas], float)


@dataclass(frozen=True)
class _Layout:
    x: Array
    y: Array
    z: Array | None = None
    response: Response = Response()

    @property
    def places(self) -> list[Array]:
        """The coordinates, axis by axis. A rod lies at y = 0."""
        return [self.x, self.y] + ([] if self.z is None else [self.z])

    def placed(self, places: Iterable[Array]) -> Self:
        return replace(self, **dict(zip(LETTERS, places, strict=False)))  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class Sensors(_Layout):
    names: tuple[str, ...]
    formulas: Mapping[tuple[int, int], Field] = field(default_factory=dict)
    """The coordinates that are formulas of constants, keyed by (axis, sensor) as indices."""
    across: Array | None = None
    """For each spot, the axis along which it is seen."""

    def at(self, constants: Mapping[str, float]) -> "Sensors":
        if not self.formulas:
            return self
        places = np.stack(self.places)
        for index, formula in self.formulas.items():
            places[index] = formula(constants)
        return self.placed(places)

    @property
    def moved_by(self) -> frozenset[str]:
        return _names(self.formulas.values()) | self.response.names

    def sampler(self, grid: Grid, constants: Mapping[str, float], along: str = "") -> Sampler:
        if self.across is None:
            return Points(grid, self.places, along)
        radii = values_of(self.response.spot, constants)
        return Spots(grid, self.places, radii, self.across, along)


@dataclass(frozen=True, kw_only=True)
class Pixels(_Layout):
    """The centres of a picture's columns (x, rising) and rows (y, falling: row 0 is the top). With
    a z they are a lattice of points that fills a block."""

    covers: Mesh | None = None
    """The mesh, if the picture shows the whole plate, so that its pixels scale with the size."""
    face: Side | None = None
    """The face that it shows. A block's has the block's other two axes for its x and y."""
    centre: tuple[float, float] | None = None
    """Where the axis is, if the face is a cylinder's."""
    first: tuple[int, int] = (0, 0)
    """The numbers of its first row and column in the camera's own pictures."""

    def at(self, constants: Mapping[str, float]) -> "Pixels":
        if (mesh := self.covers) is None:
            return self
        given, now = (mesh.picture_of(self.face, each) for each in (mesh.constants, constants))
        stretched = map(Range.at, now, map(Range.fractions, given, self.places))
        return replace(self.placed(stretched), covers=None)

    @property
    def moved_by(self) -> frozenset[str]:
        return (self.covers.names if self.covers else frozenset()) | self.response.names

    @property
    def from_centre(self) -> list[Array]:
        """The columns and the rows of a cylinder's face, as seen from its axis."""
        return [line - each for line, each in zip(self.places, self.centre or (), strict=True)]

    def sampler(self, grid: Grid, constants: Mapping[str, float], along: str = "") -> Sampler:
        if not self.face:
            return Lattice(grid, self.places, along)
        plane = grid.without(self.face.axis)
        if self.centre:
            return OnFace(grid, self.face, Rings(plane, self.from_centre, along))
        return OnFace(grid, self.face, Lattice(plane, self.places, along))

    def off_the_face(self, mesh: Mesh) -> Array:
        """[row, column]: the pixels that miss a cylinder's face."""
        if not self.centre:
            return np.zeros((len(self.y), len(self.x)), bool)
        x, y = self.from_centre
        return np.abs(mesh.ranges["x"].fractions(np.hypot(x, y[:, None])) - 0.5) > 0.5
