"""A case after reading and checking: all that the solvers know of it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from parcpm._space.sides import Place, Side
from parcpm._space.tensor import COORDINATES, DEPTH, LETTERS, Space
from parcpm._types import Array, Scalars

VARIABLES = ("t", *COORDINATES)
TEMPERATURE = "the temperature"
"""The variable that formulas write as T. A constant or a function of that name goes before it."""
ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}
PRINCIPAL = ("k11", "k22", "k33")
PROPERTIES = {"k": PRINCIPAL} | {name: (name,) for name in (*PRINCIPAL, "theta")}
"""The functions that may be unknown, and the properties of the material that each may stand for."""
Factors = Sequence[tuple["Field | None", "Field | None"]]
"""A sum of products of two factors, in which None stands for 1."""


def written(variable: str) -> str:
    """A variable's name in a case and in a result."""
    return {TEMPERATURE: "T", DEPTH: "z"}.get(variable, variable)


class Field(ABC):
    """A quantity that may vary with t, the place, the temperature, the constants and the functions.

    A field is called with `values`, which maps each of `names` to a number, except that the body's
    coordinates are arrays in the shapes of `tensor.lying`, and t may be one. A rod gives no y: it
    lies at y = 0. The temperature may be any array that broadcasts with those. The result
    broadcasts to all of them; it may hold NaN, without a warning. On a mesh, `values` also has
    "x span" and so on, as [2, point]: the ends of each point's interval in the quadrature.
    """

    label: str
    """Where it was written, for messages: `case.toml: material.k11`."""
    names: frozenset[str]
    """The variables, the constants and the functions that it depends on."""
    bare_name: str | None = None
    """The name of a constant or a function, if the field is that and nothing else."""
    opaque = False
    """Whether its jumps and peaks can only be found by sampling it."""
    fitted: frozenset[str] = frozenset()
    """The unknown functions in it that have been given parameters."""

    @abstractmethod
    def __call__(self, values: Mapping[str, Scalars]) -> Scalars: ...

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        """The derivative by a constant, or by the temperature or an unknown at the same point."""
        return 0.0

    def slope(self, variable: str) -> "Field | None":
        """The derivative with respect to a variable, if it is known."""
        return None

    def levels(self) -> Sequence["Field"]:
        """Fields that change their sign where this one jumps or has a kink."""
        return ()

    def peaks(self) -> Sequence["Field"]:
        """Broad fields that are largest where this one may have a narrow feature."""
        return ()

    def divisors(self) -> Sequence["Field"]:
        """Fields at whose zeros this one has no value."""
        return ()

    def compared(self) -> frozenset[str]:
        """The names that stand in its conditions."""
        return frozenset()

    def knots(self, variable: str) -> tuple[Array, Array]:
        """A tabulated field's nodes along a variable, and whether it turns sharply at each."""
        return np.zeros(0), np.zeros(0, bool)

    def terms(self) -> Factors:
        """The field as products whose first factors do not depend on the place."""
        return [(None, self) if self.names.intersection(COORDINATES) else (self, None)]

    def factored(self, names: Collection[str]) -> Factors:
        """The field as products whose first factors lack some names. Each second one is None, or
        has one of those."""
        return [(None, self) if self.names.intersection(names) else (self, None)]

    def given(self, functions: Mapping[str, "Declared"]) -> "Field":
        """The field with other values for the functions that it names."""
        return self

    def blended(self, straight: bool = False) -> "Field":
        """The field with its curved or moving edges smoothed over the spacing of the points, and
        with `straight` its straight ones too. Its integral is then smooth in an edge's place."""
        return self


class Declared(NamedTuple):
    """An entry of `[functions]`."""

    variables: tuple[str, ...]
    """What it depends on, in the order t, T, z, y, x."""
    value: Field


def _seen(size: Sequence[float], face: Side | None) -> tuple[float, float]:
    """The width and the height of a picture of a face, or along z. That of a rod is square."""
    sides = [length for axis, length in enumerate(size) if axis != (face.axis if face else 2)]
    return sides[0], sides[-1]


@dataclass(frozen=True)
class Mesh:
    """What is given for each axis has one entry for a rod, three for a block, and otherwise two."""

    size: tuple[float, ...]
    """The lengths, at the values under `[constants]`."""
    n: tuple[int, ...] | None
    """The degree of each panel; None leaves it to the run."""
    closure: Literal["penalty", "substitution"]
    shape: Literal["plate", "rod", "cylinder", "block"]
    lengths: tuple[Field, ...]
    """The size, as formulas of constants."""
    breaks: tuple[tuple[Field, ...], ...] | None
    """Where the panels meet, in rising order; None leaves it to the run."""

    @property
    def space(self) -> Space:
        """The names of the coordinates."""
        return COORDINATES[: len(self.size)]

    @property
    def picture(self) -> tuple[float, float]:
        return _seen(self.size, None)

    def picture_of(self, face: Side | None) -> tuple[float, float]:
        return _seen(self.size, face)

    def size_at(self, constants: Mapping[str, float]) -> tuple[float, ...]:
        return tuple(float(length(constants)) for length in self.lengths)

    @property
    def names(self) -> frozenset[str]:
        """The constants that the size and the breaks depend on."""
        formulas = sum(self.breaks or (), self.lengths)
        return frozenset().union(*(formula.names for formula in formulas))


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

    def given(self, functions: Mapping[str, Declared]) -> "Condition":
        fields: dict[str, Any] = {key: each.given(functions) for key, each in self.fields.items()}
        return replace(self, **fields)


class _Layout:
    x: Array
    y: Array
    z: Array | None

    @property
    def places(self) -> list[Array]:
        """The coordinates, axis by axis. A rod lies at y = 0."""
        return [self.x, self.y] + ([] if self.z is None else [self.z])

    def placed(self, places: Iterable[Array]) -> Self:
        return replace(self, **dict(zip(LETTERS, places, strict=False)))  # type: ignore[type-var]


@dataclass(frozen=True)
class Sensors(_Layout):
    names: tuple[str, ...]
    x: Array
    y: Array
    z: Array | None = None
    formulas: Mapping[tuple[int, int], Field] = field(default_factory=dict)
    """The coordinates that are formulas of constants, keyed by (axis, sensor) as indices."""

    def at(self, constants: Mapping[str, float]) -> "Sensors":
        if not self.formulas:
            return self
        places = np.stack(self.places)
        for index, formula in self.formulas.items():
            places[index] = formula(constants)
        return self.placed(places)

    @property
    def moved_by(self) -> frozenset[str]:
        return frozenset().union(*(formula.names for formula in self.formulas.values()))


@dataclass(frozen=True)
class Pixels(_Layout):
    """The centres of a picture's columns (x, rising) and rows (y, falling: row 0 is the top)."""

    x: Array
    y: Array
    z: Array | None = None
    """For a lattice of points that fills a block."""
    covers: Mesh | None = None
    """The mesh, if the picture shows the whole plate, so that its pixels scale with the size."""
    face: Side | None = None
    """The face of a block that it shows. The face's own x and y are the block's other two axes."""

    def at(self, constants: Mapping[str, float]) -> "Pixels":
        if self.covers is None:
            return self
        stretch = np.divide(self.covers.size_at(constants), self.covers.size).tolist()
        wider, higher = _seen(stretch, self.face)
        return Pixels(wider * self.x, higher * self.y, face=self.face)

    @property
    def moved_by(self) -> frozenset[str]:
        return self.covers.names if self.covers else frozenset()


@dataclass(frozen=True)
class Readings:
    """Measured temperatures, at times that never fall and lie within [0, end]."""

    t: Array
    values: Array
    """The temperatures as [time, sensor] or [time, row, column], with NaN for no reading."""


@dataclass(frozen=True)
class Experiment:
    name: str
    initial: Field
    source: Field
    loss: Condition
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

    @property
    def conditions(self) -> dict[Place, Condition]:
        return {None: self.loss} | dict(self.sides)

    def fields(self) -> Iterator[tuple[Field, Place]]:
        """Each field of the experiment, with where it applies."""
        yield from ((self.initial, None), (self.source, None))
        for place, condition in self.conditions.items():
            yield from ((each, place) for each in condition.fields.values())

    def given(self, functions: Mapping[str, Declared]) -> "Experiment":
        own: dict[str, Any] = {
            key: getattr(self, key).given(functions) for key in ("initial", "source", "loss")
        }
        sides = {side: each.given(functions) for side, each in self.sides.items()}
        return replace(self, **own, sides=sides)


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

    @property
    def fields(self) -> tuple[Sought, ...]:
        """The unknown functions of space."""
        return tuple(each for each in self.functions if each.in_space)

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
    checksums: Mapping[str, str] = field(default_factory=dict)
    """SHA-256 of each data file read, by its path as written; one sum for a glob of frames."""
    inputs: tuple[Path, ...] = ()
    """Every file that the case names, and the case file. No output may replace one."""
    notes: tuple[str, ...] = ()
    """Notes for the user, such as on readings left out or a noise level estimated."""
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

    def as_true(self) -> "Setup":
        """The case with the values under `[truth]`."""
        if not (truth := self.truth):
            return self
        true = replace(self, material=truth.material, constants=truth.constants)
        return true.given({name: each.value for name, each in truth.functions.items()})
