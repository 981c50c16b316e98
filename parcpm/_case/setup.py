"""A case after reading and checking: all that the solvers know of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from parcpm._case.field import TEMPERATURE, Declared, Field
from parcpm._case.geometry import Mesh, Pixels, Response, Sensors
from parcpm._space.ranges import Range
from parcpm._space.sides import Place, Side
from parcpm._space.tensor import COORDINATES
from parcpm._types import Array

WHOLE_RUN = Range(-np.inf, np.inf)
ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}
PRINCIPAL = ("k11", "k22", "k33")
PROPERTIES = {"k": PRINCIPAL} | {name: (name,) for name in (*PRINCIPAL, "theta")}
"""The functions that may be unknown, and the properties of the material that each may stand for."""


@dataclass(frozen=True)
class Time:
    end: float
    steps: int | None
    """How many equal steps there are; None leaves the steps to the run."""
    startup: int | None
    """How many first steps are damped; None leaves it to the solver."""


@dataclass(frozen=True)
class Material:
    """The body's properties. Conductivities that one k has given are the same object. Only a block
    uses k33."""

    k11: Field
    k22: Field
    k33: Field
    theta: Field
    capacity: Field

    def with_functions(self, fields: Mapping[str, Field]) -> "Material":
        """The material with these fields for some of the `PROPERTIES`."""
        return replace(self, **{key: fields[name] for name in fields for key in self.of(name)})

    def of(self, unknown: str) -> list[str]:
        """The properties that an unknown stands for. A k33 of its own is no part of k."""
        return [key for key in PROPERTIES[unknown] if key in (unknown, "k11", "k22")] + ["k33"] * (
            unknown == "k" and self.k33 is self.k11
        )

    def given(self, functions: Mapping[str, Declared]) -> "Material":
        made = {each: each.given(functions) for each in vars(self).values()}
        return Material(*map(made.__getitem__, vars(self).values()))


@dataclass(frozen=True)
class Condition:
    """A side's boundary condition. Insulated is a flux of 0, and only Robin has more than a value.
    The body's loss is like a Robin side, per volume."""

    kind: Literal["robin", "flux", "dirichlet"]
    h: Field
    value: Field
    emissivity: Field | None = None
    flux: Field | None = None

    @property
    def fields(self) -> dict[str, Field]:
        return {key: each for key, each in vars(self).items() if isinstance(each, Field)}

    @property
    def heating(self) -> Field | None:
        """The heat that enters whatever the temperature is."""
        return self.value if self.kind == "flux" else self.flux

    def given(self, functions: Mapping[str, Declared]) -> "Condition":
        fields: dict[str, Any] = {key: each.given(functions) for key, each in self.fields.items()}
        return replace(self, **fields)


@dataclass(frozen=True)
class Readings:
    """Measured temperatures, at times that never fall and lie within [0, end]."""

    t: Array
    values: Array
    """The temperatures as [time, sensor] or [time, row, column], with NaN for no reading."""
    start: float | None = None
    """The time of its file's first row or frame, if the key `start` can move that."""

    def during(self, window: Range) -> "Readings":
        rows = rows_during(self.t, window)
        return replace(self, t=self.t[rows], values=self.values[rows])


def rows_during(t: Array, window: Range) -> slice:
    """Those of some rising times that lie in the window, up to rounding."""
    rounding = 1e-9 * t[-1]
    first = np.searchsorted(t, window.start - rounding)
    return slice(first, np.searchsorted(t, window.stop + rounding, "right"))


@dataclass(frozen=True)
class Experiment:
    name: str
    initial: Field
    source: Field
    losses: Mapping[str, Condition]
    """Per volume: the `loss`, and by name those of a plate's or a rod's faces."""
    sides: Mapping[Side, Condition]
    layout: Sensors | Pixels | None
    readings: Readings | None
    noise: Array | None
    """The standard deviation of a reading: of shape (), or one for each sensor. It is None only if
    there are no readings."""
    noise_estimated: bool = False
    planned_times: Array | None = None
    """When `synth` should take readings, from `times` or from the frames' count and rate."""
    uncertain: Mapping[str, Array] = field(default_factory=dict)
    """The deviations of the instrument's errors, by kind; each in the shape of `noise`."""
    absolute_zero: float | None = None
    """In the case's unit of temperature, if it states one."""
    response: Response = field(default_factory=Response)
    """That of the layout, which `design` also gives to sensors of its own."""
    window: Range = WHOLE_RUN
    """The times that are fitted. The readings have no others."""

    @property
    def conditions(self) -> list[tuple[Place, Condition]]:
        return [*((None, each) for each in self.losses.values()), *self.sides.items()]

    def fields(self) -> Iterator[tuple[Field, Place]]:
        """Each field of the experiment, with where it applies."""
        yield from ((self.initial, None), (self.source, None))
        for place, condition in self.conditions:
            yield from ((each, place) for each in condition.fields.values())

    def given(self, functions: Mapping[str, Declared]) -> "Experiment":
        own: dict[str, Any] = {
            key: getattr(self, key).given(functions) for key in ("initial", "source")
        }
        sides = {side: each.given(functions) for side, each in self.sides.items()}
        losses = {name: each.given(functions) for name, each in self.losses.items()}
        return replace(self, **own, losses=losses, sides=sides)


def fields_of(material: Material, experiments: Sequence[Experiment]) -> list[Field]:
    """Every quantity of a material and of some experiments."""
    return [*vars(material).values(), *(f for each in experiments for f, _ in each.fields())]


@dataclass(frozen=True)
class Matern:
    """A stated Gaussian prior, with the correlation (1 + r) exp(-r) at r = sqrt(3) distance /
    length."""

    std: float
    lengths: tuple[float, ...]
    """One for each of the function's variables."""


@dataclass(frozen=True)
class Sought:
    """An unknown function."""

    name: str
    variables: tuple[str, ...]
    """What it depends on, in the order t or T, z, y, x."""
    guess: Field
    positive: bool
    """Whether it is fitted as a logarithm."""
    degrees: tuple[int, ...] | None
    """The stated degree in each variable."""
    reach: float = 1.0
    """The change of its value, or of its logarithm, over which the readings are far from linear."""
    prior: Literal["smooth", "sharp"] | Matern = "smooth"
    level_std: float | None = None
    """The stated prior deviation of its mean, or of that of its logarithm."""

    @property
    def in_space(self) -> bool:
        return self.variables[-1] in COORDINATES

    @property
    def declared(self) -> bool:
        """Whether it is one of `[functions]`, and not a property of the material."""
        return self.name not in PROPERTIES


@dataclass(frozen=True)
class Inverse:
    unknowns: tuple[str, ...]
    """All their names, as the case lists them."""
    functions: tuple[Sought, ...]
    constants: tuple[str, ...]
    method: Literal["lm", "bayes", "published"]
    cells: tuple[int, ...] | None
    scaling: Literal["first", "second", "identity"]
    tau: float
    max_iterations: int
    bounds: Mapping[str, tuple[float, float]]
    """The (lower, upper) bounds of unknown constants, by name; an open end is infinite."""
    outliers: Literal["drop", "keep"] = "drop"

    @property
    def fields(self) -> tuple[Sought, ...]:
        """The unknown functions of space."""
        return tuple(each for each in self.functions if each.in_space)

    @property
    def has_history(self) -> bool:
        """Whether one of `[functions]` that depends on the time is unknown."""
        return any(each.declared and "t" in each.variables for each in self.functions)

    @property
    def sharp(self) -> tuple[Sought, ...]:
        return tuple(each for each in self.functions if each.prior == "sharp")


@dataclass(frozen=True)
class Solver:
    operator: Literal["auto", "assembled", "matrix-free"]
    preconditioner: Literal["auto", "diagonalisation", "elements"]
    jacobian: Literal["auto", "columns", "rows", "products"]
    sensitivities: Literal["auto", "exact", "coarse"]
    ranks_per_solve: int | None
    tolerance: float
    verify: bool


class Log(NamedTuple):
    """An input that was logged with noise: its rows' times, and their standard deviation."""

    t: Array
    noise: float


@dataclass(frozen=True)
class Truth:
    """`[truth]`, with whatever it leaves out taken from the case."""

    material: Material
    constants: Mapping[str, float]
    functions: Mapping[str, Declared]
    given: frozenset[str]
    """The keys that `[truth]` itself names."""


@dataclass(frozen=True)
class Setup:
    origin: str
    """The case file's path as the user gave it, or `case` for one built in code."""
    constants: Mapping[str, float]
    """If the case is `nonlinear`, they include a temperature at which to examine its formulas."""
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
    """The folder that the paths in `tables` are relative to."""
    functions: Mapping[str, Declared] = field(default_factory=dict)
    uncertain: Mapping[str, float] = field(default_factory=dict)
    """The standard deviations of the constants under `[uncertain]`, all above 0."""
    logs: Mapping[str, Log] = field(default_factory=dict)
    """By the name under which fields have a derivative by its values."""
    checksums: Mapping[str, str] = field(default_factory=dict)
    """SHA-256 of each data file read, by its path as written; one sum for a glob of frames."""
    inputs: tuple[Path, ...] = ()
    """Every file that the case names, and the case file. No output may replace one."""
    notes: tuple[str, ...] = ()
    """Notes for the user, such as on readings left out or a noise level estimated."""
    warnings: tuple[str, ...] = ()
    lacks_readings: bool = False
    """Whether the case names readings that did not exist when it was read."""
    descriptions: tuple[str, ...] = ()
    """How each data file was read: encoding, separator, header, rows and columns."""

    @property
    def nonlinear(self) -> bool:
        return TEMPERATURE in self.constants

    @property
    def costly(self) -> bool:
        """Whether a step costs so much that it pays to spare steps and iterations."""
        return self.nonlinear or self.mesh.shape == "block"

    def given(self, fields: Mapping[str, Field]) -> "Setup":
        """The case with these fields for some of its functions, or of the `PROPERTIES`."""
        material = self.material.with_functions({n: fields[n] for n in PROPERTIES if n in fields})
        if not (changed := self.functions.keys() & fields.keys()):
            return replace(self, material=material)
        functions = dict(self.functions)
        functions |= {name: functions[name]._replace(value=fields[name]) for name in changed}
        experiments = tuple(each.given(functions) for each in self.experiments)
        return replace(
            self, material=material.given(functions), experiments=experiments, functions=functions
        )

    def key_of(self, number: int) -> str:
        """An experiment's dotted key, as messages and overrides write it."""
        return "experiment" + f".{self.experiments[number].name}" * (len(self.experiments) > 1)

    def as_true(self) -> "Setup":
        """The case with the values under `[truth]`."""
        if not (truth := self.truth):
            return self
        true = replace(self, material=truth.material, constants=truth.constants)
        return true.given({name: each.value for name, each in truth.functions.items()})
