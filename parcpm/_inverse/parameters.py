"""The vector that the driver moves, and the material and constants that it stands for.

A field is its first guess times exp(polynomial), so it stays positive and its unit drops out.
theta is its first guess plus a polynomial in t. The polynomials are given by their values on
Chebyshev nodes for `lm`, and by their Chebyshev coefficients for `bayes`. Under the sharp prior a
field has one value in each cell instead.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from parcpm._case.setup import FIELD_UNKNOWNS, Field, Inverse, Material, Setup
from parcpm._inverse.bases import Basis, Nodal, Piecewise, Spectral, embedding, on_broken_nodes
from parcpm._readers.limits import DEGREE
from parcpm._solve.checks import Inadmissible
from parcpm._solve.mesh.anchors import lengths_of
from parcpm._solve.mesh.discretisation import Discretisation, Edges
from parcpm._solve.plate import Plate
from parcpm._solve.sources import Directions
from parcpm._spectral.grid import Grid
from parcpm._types import Array, Scalars

FIRST_DEGREE = 8
"""The fields' starting degree under `bayes`, if the case leaves the degree open."""
PLATE_IN_SERIES = 0.8
"""The part of its Chebyshev series' interval that the plate takes up. On the whole interval the
prior would be roughest at the sides, just where the readings say least."""
LM_DEGREE = 16
"""The fields' degree under `lm`, unless a stated mesh.n is higher or its mesh has fewer nodes."""
ANGLE_DEGREE = {"lm": 6, "published": 6, "bayes": 12}


@dataclass(frozen=True)
class Constant:
    """An unknown constant: unit exp(p) if it must keep its sign, else unit p."""

    name: str
    guess: float
    logarithmic: bool
    bounds: tuple[float, float]

    @property
    def unit(self) -> float:
        return self.guess if self.logarithmic else abs(self.guess) or 1.0

    def value(self, p: float) -> float:
        return float(np.clip(self.unit * (np.exp(p) if self.logarithmic else p), *self.bounds))

    def slope(self, p: float) -> float:
        return self.value(p) if self.logarithmic else self.unit

    def parameter(self, value: float) -> float:
        ratio = value / self.unit
        return (float(np.log(ratio)) if ratio > 0 else -np.inf) if self.logarithmic else ratio


class _Estimated(Field):
    def __init__(self, guess: Field, names: set[str], function: Callable[..., Scalars]) -> None:
        self.label, self.names, self._function = guess.label, frozenset(names), function
        self.opaque = guess.opaque

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return self._function(values)


@dataclass(frozen=True)
class Layout:
    """How many parameters there are. Known before any array is made."""

    fields: tuple[str, ...]
    degree: tuple[int, int]
    """The fields' degrees in x and y; under the sharp prior, the numbers of cells less one."""
    angle_modes: int
    names: tuple[str, ...]
    """The names of the unknown constants."""
    most: tuple[int, int]
    """The highest degree that a stated mesh can carry."""

    @staticmethod
    def of(setup: Setup, inverse: Inverse, sizes: Discretisation) -> "Layout":
        stated = setup.mesh.n
        x, y = (axis.total if stated or not axis.total else DEGREE for axis in (sizes.x, sizes.y))
        usual = np.maximum(stated or 0, (LM_DEGREE, LM_DEGREE)).tolist()
        wanted = inverse.degree or ((FIRST_DEGREE,) * 2 if inverse.method == "bayes" else usual)
        if sizes.cells:
            wanted = x, y = [len(edges) - 2 for edges in sizes.cells]
        angle = (
            ANGLE_DEGREE[inverse.method] if inverse.theta_degree is None else inverse.theta_degree
        )
        return Layout(
            fields=tuple(name for name in FIELD_UNKNOWNS if name in inverse.unknowns),
            degree=(min(wanted[0], x), min(wanted[1], y)),
            angle_modes=(min(angle, setup.time.steps or angle) + 1) * ("theta" in inverse.unknowns),
            names=tuple(n for n in inverse.unknowns if n not in (*FIELD_UNKNOWNS, "theta")),
            most=(x, y),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.degree[1] + 1, self.degree[0] + 1

    def field(self, number: int) -> slice:
        modes = self.shape[0] * self.shape[1]
        return slice(number * modes, (number + 1) * modes)

    @property
    def angle(self) -> slice:
        start = self.field(len(self.fields)).start
        return slice(start, start + self.angle_modes)

    @property
    def constants(self) -> slice:
        return slice(self.angle.stop, self.count)

    @property
    def count(self) -> int:
        return self.angle.stop + len(self.names)

    @property
    def constants_alone(self) -> bool:
        return self.angle.stop == 0


@dataclass(frozen=True, eq=False)
class Parameters:
    plate: Plate
    layout: Layout
    spectral: bool
    constants: tuple[Constant, ...]
    cells: Edges = ()
    """The edges of the sharp prior's cells. At degree 0, all cells share one value."""

    @staticmethod
    def of(plate: Plate, inverse: Inverse) -> "Parameters":
        layout = Layout.of(plate.setup, inverse, plate.discretisation)
        constants = tuple(_constant(plate, name, inverse) for name in layout.names)
        cells = plate.discretisation.cells
        return Parameters(plate, layout, inverse.method == "bayes", constants, cells)

    @cached_property
    def bases(self) -> tuple[Basis, Basis]:
        """The fields' bases in x and in y."""
        nx, ny = self.layout.degree
        if self.cells:
            return Piecewise(self.cells[0] if nx else (0, 1)), Piecewise(
                self.cells[1] if ny else (0, 1)
            )
        if self.spectral:
            return Spectral(nx, PLATE_IN_SERIES), Spectral(ny, PLATE_IN_SERIES)
        return Nodal(nx), Nodal(ny)

    @property
    def uniform(self) -> Array:
        """One field's parameters for a logarithm of 1."""
        return np.outer(self.bases[1].uniform(), self.bases[0].uniform()).ravel()

    def _broken_basis(self, grid: Grid) -> tuple[Array, Array]:
        return on_broken_nodes(self.bases[0], grid.x), on_broken_nodes(self.bases[1], grid.y)

    def basis(self, grid: Grid) -> tuple[Array, Array]:
        """The fields' basis functions at the nodes, as [mode, node], in x and in y."""
        x, y = self._broken_basis(grid)
        return x[:, grid.x.beyond], y[:, grid.y.beyond]

    def angle_basis(self, t: Array) -> Array:
        """theta's basis functions at the times t, as [mode, time]."""
        basis = (Spectral if self.spectral else Nodal)(self.layout.angle_modes - 1)
        return basis.at(self.plate.setup.time.end, t)

    @cached_property
    def _angle_at(self) -> Callable[[float], Array]:
        if not self.layout.angle_modes:
            return lambda t: np.zeros(0)
        times = np.unique(np.concatenate([model.schedule.t for model in self.plate.given]))
        table = dict(zip(times.tolist(), self.angle_basis(times).T, strict=True))
        return lambda t: table[t] if t in table else self.angle_basis(np.array([t]))[:, 0]

    @property
    def start(self) -> Array:
        return np.r_[
            np.zeros(self.layout.angle.stop), [c.parameter(c.guess) for c in self.constants]
        ]

    @cached_property
    def bounds(self) -> Array:
        """The lower and upper bounds, as [2, parameter]."""
        bounds = np.repeat([[-np.inf], [np.inf]], self.layout.count, axis=1)
        for column, constant in enumerate(self.constants, self.layout.constants.start):
            bounds[:, column] = sorted(map(constant.parameter, constant.bounds))
        return bounds

    def log_fields(self, p: Array, grid: Grid) -> Array:
        """[field, y, x]: the logarithm of each field over its first guess."""
        bx, by = self.basis(grid)
        return by.T @ p[: self.layout.angle.start].reshape(-1, *self.layout.shape) @ bx

    def _field(self, guess: Field, series: Array, values: Mapping[str, Scalars]) -> Scalars:
        setup, sizes = self.plate.setup, self.plate.setup.mesh.lengths
        bx, by = (
            basis.at(float(size(values)), np.ravel(values[v]), _span(values, v))
            for basis, size, v in zip(self.bases, sizes, "xy", strict=True)
        )
        return guess({**values, **setup.constants}) * np.exp(by.T @ series @ bx)

    def stride(self, step: Array) -> float:
        """The most that a step changes a logarithm, or twice the most that it turns the axes."""
        sizes = [np.abs(self.log_fields(step, self.plate.grid)).max(initial=0)]
        if self.layout.angle_modes:
            turn = step[self.layout.angle] @ self.angle_basis(self.plate.given[0].schedule.t)
            sizes.append(2 * np.abs(turn).max())
        changes = zip(step[self.layout.constants], self.constants, strict=True)
        return float(max(*sizes, 0, *(abs(d) for d, constant in changes if constant.logarithmic)))

    def realise(self, p: Array) -> tuple[Material, dict[str, float]]:
        setup, layout = self.plate.setup, self.layout
        changed: dict[str, Field] = {}
        for number, name in enumerate(layout.fields):
            guess = setup.material.k22 if name == "k22" else setup.material.k11
            series = p[layout.field(number)].reshape(layout.shape)
            field = _Estimated(guess, {"x", "y"}, partial(self._field, guess, series))
            changed |= dict.fromkeys(("k11", "k22") if name == "k" else (name,), field)
        if layout.angle_modes:
            theta, turn = setup.material.theta, p[layout.angle]

            def angle(values: Mapping[str, Scalars]) -> Scalars:
                t = np.asarray(values["t"])
                modes = self.angle_basis(t.ravel()) if t.ndim else self._angle_at(float(t))
                return theta({**values, **setup.constants}) + np.reshape(turn @ modes, t.shape)[()]

            changed["theta"] = _Estimated(theta, {"t"}, angle)
        values = {
            c.name: c.value(q) for c, q in zip(self.constants, p[layout.constants], strict=True)
        }
        return replace(setup.material, **changed), {**setup.constants, **values}

    def directions(self, p: Array, grid: Grid) -> Directions:
        layout = self.layout
        slopes = {
            c.name: c.slope(q) for c, q in zip(self.constants, p[layout.constants], strict=True)
        }
        return Directions(
            layout.fields, self._broken_basis(grid), layout.angle_modes, self._angle_at, slopes
        )

    def with_degree(self, degree: tuple[int, int]) -> "Parameters":
        return replace(self, layout=replace(self.layout, degree=degree))

    def on_cells(self, cells: Edges) -> "Parameters":
        return replace(self.with_degree((len(cells[0]) - 2, len(cells[1]) - 2)), cells=cells)

    def embedded(self, p: Array, finer: "Parameters") -> Array:
        """The same fields as parameters of a higher degree."""
        layout = self.layout
        x, y = map(embedding, self.bases, finer.bases)
        fields = y.T @ p[: layout.angle.start].reshape(-1, *layout.shape) @ x
        return np.r_[fields.ravel(), p[layout.angle.start :]]


def _span(values: Mapping[str, Scalars], variable: str) -> Array | None:
    return np.asarray(values[name]) if (name := f"{variable} span") in values else None


def _constant(plate: Plate, name: str, inverse: Inverse) -> Constant:
    """Parametrise a constant: by its logarithm if the model breaks down at 0; h may reach 0."""
    setup = plate.setup

    def admissible(value: float) -> bool:
        try:
            lengths_of(setup, constants := {**setup.constants, name: value})
            for model in (each.but_with(setup.material, constants) for each in plate.given):
                _ = model.capacity, model.terms(0.0), model.terms(setup.time.end)
        except Inadmissible:
            return False
        return True

    guess, (low, high) = setup.constants[name], inverse.bounds.get(name, (-np.inf, np.inf))
    logarithmic = guess != 0 and not admissible(0.0)
    if not logarithmic and guess >= 0 and not admissible(-1e-9 * (guess or 1.0)):
        low = max(low, 0.0)
    return Constant(name, guess, logarithmic, (low, high))
