"""A case after reading and checking: all that the solvers know of it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from parcpm._types import Array, Scalars

SIDES = ("left", "right", "bottom", "top")
FIELD_UNKNOWNS = ("k", "k11", "k22")


class Field(ABC):
    """A quantity that may vary with t, x, y and the case's constants.

    `values` maps each of `names` to a number, except that x has the shape (1, columns) and y the
    shape (rows, 1). The answer broadcasts to (rows, columns); it may hold NaN, without a warning.
    """

    label: str
    """Where it was written, for messages: `case.toml: material.k11`."""
    names: frozenset[str]
    """Which of t, x, y and the constants it depends on."""
    bare_name: str | None = None
    """The constant's name, if the field is that constant and nothing else."""

    @abstractmethod
    def __call__(self, values: Mapping[str, Scalars]) -> Scalars: ...

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        """The exact derivative with respect to a constant."""
        return 0.0


@dataclass(frozen=True)
class Mesh:
    size: tuple[float, float]
    n: tuple[int, int]
    closure: Literal["penalty", "substitution"]


@dataclass(frozen=True)
class Time:
    end: float
    steps: int
    startup: int | None
    """How many first steps are damped; None leaves it to the solver."""


@dataclass(frozen=True)
class Material:
    """An isotropic plate has one and the same object as k11 and k22."""

    k11: Field
    k22: Field
    theta: Field
    capacity: Field


@dataclass(frozen=True)
class Side:
    """An insulated side is a flux side whose value is 0. Only a Robin side has a nonzero h."""

    kind: Literal["robin", "flux", "dirichlet"]
    h: Field
    value: Field


@dataclass(frozen=True)
class Sensors:
    names: tuple[str, ...]
    x: Array
    y: Array


@dataclass(frozen=True)
class Pixels:
    """The centres of a picture's columns (x, rising) and rows (y, falling: row 0 is the top)."""

    x: Array
    y: Array


@dataclass(frozen=True)
class Readings:
    """Measured temperatures, at times that never fall and lie within [0, end]."""

    t: Array
    values: Array
    """[time, sensor] or [time, row, column], with NaN where there is no reading."""


@dataclass(frozen=True)
class Experiment:
    name: str
    initial: Field
    source: Field
    loss_h: Field
    loss_value: Field
    sides: tuple[Side, Side, Side, Side]
    """In the order of `SIDES`."""
    layout: Sensors | Pixels | None
    readings: Readings | None
    noise: Array | None
    """The deviation of one reading: of shape (), or one a sensor. None only without readings."""
    noise_estimated: bool = False
    planned_times: Array | None = None
    """When `synth` should take readings, from `times` or from the frames' count and rate."""


@dataclass(frozen=True)
class Inverse:
    unknowns: tuple[str, ...]
    method: Literal["lm", "bayes"]
    scaling: Literal["first", "second", "identity"]
    tau: float
    max_iterations: int
    degree: tuple[int, int] | None
    theta_degree: int | None
    bounds: Mapping[str, tuple[float, float]]
    """For unknown constants; an open end is infinite."""


@dataclass(frozen=True)
class Solver:
    operator: Literal["auto", "assembled", "matrix-free"]
    preconditioner: Literal["auto", "diagonalisation", "elements"]
    jacobian: Literal["auto", "columns", "rows", "products"]
    ranks_per_solve: int | None


@dataclass(frozen=True)
class Truth:
    """`[truth]`, with whatever it leaves out taken from `[material]` and `[constants]`."""

    material: Material
    constants: Mapping[str, float]
    given: frozenset[str]
    """The keys that `[truth]` itself names."""


@dataclass(frozen=True)
class Setup:
    origin: str
    """The case file's path as the user gave it, or `case` for one built in code."""
    constants: Mapping[str, float]
    mesh: Mesh
    time: Time
    material: Material
    experiments: tuple[Experiment, ...]
    inverse: Inverse | None
    solver: Solver
    truth: Truth | None
    tables: Mapping[str, Any]
    """The case as run, as TOML data: overrides applied, a mesh file inlined, paths as written.

    An array or callable given in code stands as a short text that holds a checksum of it.
    """
    folder: Path
    """What the paths in `tables` are relative to."""
    checksums: Mapping[str, str] = field(default_factory=dict)
    """SHA-256 of each data file read, by its path as written; one sum for a glob of frames."""
    inputs: tuple[Path, ...] = ()
    """Every file that the case names, and the case file. No output may replace one."""
    notes: tuple[str, ...] = ()
    """What the user should hear of: readings left out, a noise level estimated."""
    lacks_readings: bool = False
    """Whether the case names readings that did not exist when it was read."""
    descriptions: tuple[str, ...] = ()
    """How each data file was read: encoding, separator, header, rows and columns."""
