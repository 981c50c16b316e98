"""The keys of a case, their types and their ranges."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from parcpm._readers import limits
from parcpm._readers.options import (
    Keys,
    Natural,
    Number,
    Positive,
    TextOptions,
    TimeOptions,
    Whole,
    as_list,
    as_whole,
)

FORMAT = 1


def _auto(value: Any) -> Any:
    return None if isinstance(value, str) and value == "auto" else as_whole(value)


def _for_each_axis(value: Any) -> Any:
    return value if isinstance(value, list) else [value] * 3


def _wrapped(key: str) -> Callable[[Any], Any]:
    """Let a path or an array stand for a table with that one key."""
    return lambda value: value if isinstance(value, dict) else {key: value}


def _rising_pairs(values: list[Any]) -> list[Any]:
    if len(values) % 2:
        raise ValueError("should hold a lower and an upper end for each direction")
    if not all(low < high for low, high in zip(values[::2], values[1::2], strict=True)):
        raise ValueError("each lower end should come before, and be less than, its upper end")
    return values


def _from_the_beginning(value: Any) -> Any:
    return value if isinstance(value, list) else [-math.inf, value]


Count = Annotated[Whole, Field(ge=1, le=10**9)]
Degree = Annotated[Whole, Field(ge=0, le=limits.DEGREE)]
MeshDegree = Annotated[Whole, Field(ge=2, le=limits.DEGREE)]
Cells = Annotated[Whole, Field(ge=1, le=limits.BREAKS)]
Steps = Annotated[Whole, Field(ge=1, le=limits.STEPS)]
TWO = Field(min_length=2, max_length=2)
BY_AXIS = Field(min_length=1, max_length=3)
FOUR = Field(min_length=4, max_length=4)
RISING = AfterValidator(_rising_pairs)
Interval = Annotated[list[float], TWO, RISING]
Rectangle = Annotated[list[Number], Field(min_length=2, max_length=4), RISING]
Breaks = Annotated[list[Any], Field(max_length=limits.BREAKS), BeforeValidator(as_list)]
Period = Annotated[Interval, BeforeValidator(_from_the_beginning)]


class SensorFile(TextOptions):
    file: str
    scale: Positive | None = None


class ReadingsFile(TimeOptions):
    file: Any
    columns: Any = None
    valid: Interval | None = None
    scale: Number | None = None
    offset: Number = 0.0
    rest: Period | None = None
    every: Count = 1


class FieldFile(TimeOptions):
    file: str
    column: Any = None
    along: Literal["t", "T", "x", "y", "z"] | None = None
    extent: Rectangle | None = None
    at: Number | None = None
    scale: Any = None
    offset: Number = 0.0
    rest: Period | None = None
    hold: bool = False
    noise: Annotated[Number, Field(ge=0)] | None = None

    @property
    def is_scaled(self) -> bool:
        return self.scale is not None or bool(self.offset)


class Frames(TextOptions):
    files: Any = None
    face: Literal["front", "back", "left", "right", "bottom", "top"] | None = None
    rate: Positive | None = None
    start: Number = 0.0
    extent: Rectangle | None = None
    centre: Annotated[list[Number], TWO] | None = None
    crop: Annotated[list[Natural], FOUR, RISING] | None = None
    mask: Any = None
    keep: str | None = None
    dead: list[Annotated[list[Natural], TWO]] = []
    valid: Interval | None = None
    scale: Positive | None = None
    offset: Number = 0.0
    rest: Period | None = None
    every: Count = 1
    shape: Annotated[list[Count], TWO] | None = None
    count: Annotated[Whole, Field(ge=1, le=limits.FRAMES)] | None = None


class BreakKeys(Keys):
    x: Breaks = []
    y: Breaks = []
    z: Breaks = []


class MeshKeys(Keys):
    shape: Literal["plate", "rod", "cylinder", "block"] = "plate"
    size: Any = 1.0
    thickness: Any = None
    diameter: Any = None
    inner: Any = None
    n: Annotated[
        Annotated[list[MeshDegree], BY_AXIS, BeforeValidator(_for_each_axis)] | None,
        BeforeValidator(_auto),
    ] = None
    breaks: Annotated[BreakKeys | None, BeforeValidator(_auto)] = None
    closure: Literal["penalty", "substitution"] = "penalty"


class TimeKeys(Keys):
    end: Positive
    steps: Annotated[Steps | None, BeforeValidator(_auto)] = None
    startup: Annotated[Natural | None, BeforeValidator(_auto)] = None


class MaterialKeys(Keys):
    k: Any = None
    k11: Any = None
    k22: Any = None
    k33: Any = None
    theta: Any = 0.0
    capacity: Any = 1.0


class MaternKeys(Keys):
    std: Positive
    length: Annotated[list[Positive], BeforeValidator(as_list)]


class FunctionKeys(Keys):
    of: Annotated[list[str], Field(min_length=1), BeforeValidator(as_list)]
    value: Any
    positive: bool | None = None
    prior: Any = "smooth"
    level_std: Positive | None = None


class SideKeys(Keys):
    type: Literal["robin", "flux", "dirichlet", "insulated"]
    h: Any = None
    value: Any = None
    emissivity: Any = None
    flux: Any = None


class LossKeys(Keys):
    h: Any = None
    value: Any = None
    emissivity: Any = None


class ErrorKeys(Keys):
    offset: Any = None
    gain: Any = None
    position: Any = None
    drift: Any = None
    flicker: Any = None
    lag: Any = None


class ExperimentKeys(Keys):
    name: str | None = None
    initial: Any
    source: Any = 0.0
    loss: LossKeys | None = None
    left: SideKeys | None = None
    right: SideKeys | None = None
    bottom: SideKeys | None = None
    top: SideKeys | None = None
    front: SideKeys | None = None
    back: SideKeys | None = None
    surface: SideKeys | None = None
    sensors: Any = None
    readings: Annotated[ReadingsFile, BeforeValidator(_wrapped("file"))] | None = None
    frames: Frames | None = None
    noise: Any = None
    lag: Any = None
    spot: Any = None
    window: Interval | None = None
    uncertain: ErrorKeys | None = None
    times: Any = None


class InverseKeys(Keys):
    unknowns: Annotated[list[str], Field(min_length=1), BeforeValidator(as_list)]
    method: Literal["lm", "bayes", "published"] | None = None
    prior: Literal["smooth", "sharp"] = "smooth"
    level_std: Positive | None = None
    cells: Annotated[list[Cells], BY_AXIS, BeforeValidator(_for_each_axis)] | None = None
    scaling: Literal["first", "second", "identity"] = "first"
    tau: Positive = 1.1
    max_iterations: Natural = 50
    degree: Annotated[list[Degree], BY_AXIS, BeforeValidator(_for_each_axis)] | None = None
    theta_degree: Degree | None = None
    bounds: dict[str, Interval] = {}
    outliers: Literal["drop", "keep"] = "drop"


class SolverKeys(Keys):
    operator: Literal["auto", "assembled", "matrix-free"] = "auto"
    preconditioner: Literal["auto", "diagonalisation", "elements"] = "auto"
    jacobian: Literal["auto", "columns", "rows", "products"] = "auto"
    sensitivities: Literal["auto", "exact", "coarse"] = "auto"
    ranks_per_solve: Annotated[Count | None, BeforeValidator(_auto)] = None
    tolerance: Annotated[Number, Field(ge=1e-10, le=0.1)] = 1e-4
    verify: bool = True


class UnitKeys(Keys):
    temperature: Literal["C", "K"] | None = None


class CaseKeys(Keys):
    format: Count = FORMAT
    units: UnitKeys | None = None
    constants: dict[str, Any] = {}
    functions: Annotated[dict[str, FunctionKeys], Field(max_length=limits.FUNCTIONS)] = {}
    uncertain: dict[str, Any] = {}
    mesh: MeshKeys | None = None
    time: TimeKeys
    material: MaterialKeys
    experiment: Annotated[
        list[ExperimentKeys],
        Field(min_length=1, max_length=limits.EXPERIMENTS),
        BeforeValidator(as_list),
    ]
    inverse: InverseKeys | None = None
    solver: SolverKeys | None = None
    truth: dict[str, Any] | None = None
