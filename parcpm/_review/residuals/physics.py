"""The suspects in the heat equation: unknowns that a case holds at 0.

Each is a term that adds no heat and only has a derivative, so its effect is an ordinary tangent.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields.kinds import constant
from parcpm._case.setup import ABSOLUTE_ZERO, PRINCIPAL
from parcpm._heat.equation import Equation
from parcpm._heat.nodes import Nodes, Run
from parcpm._heat.terms import Conduction, Exchange, Partials, Radiation, Storage, Supply, Term
from parcpm._inverse.jacobian.linearisation import effects
from parcpm._inverse.problem import Fit, Problem
from parcpm._review.residuals.digest import Digest
from parcpm._review.residuals.regression import Suspect
from parcpm._review.residuals.remedies import Editor, Remedy, plus, rounded, times
from parcpm._space.sides import Place
from parcpm._types import Array, Scalars

Values = Mapping[str, Scalars]
_COLDEST_IN_KELVIN = 150.0
"""A case without a unit is taken to be in °C if it starts below this."""
_MOST_EMISSIVITY, _LEAST_LEFT = 1.5, 0.1
"""The largest emissivity, and the least part of a property or a power, that a linear step may
plausibly find."""


class _Perturbed(Field):
    """A quantity, and its `slope` with respect to an unknown that is 0."""

    def __init__(
        self, field: Field, name: str, slope: Callable[[Values], Scalars], hot: bool = False
    ) -> None:
        self.label, self.names = field.label, field.names.union([name], [TEMPERATURE] * hot)
        self._field, self._name, self._slope = field, name, slope

    def __call__(self, values: Values) -> Scalars:
        return self._field(values)

    def derivative(self, name: str, values: Values) -> Scalars:
        return self._slope(values) if name == self._name else 0.0


@dataclass(frozen=True)
class _AtZero(Term):
    name: str
    term: Term

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset([self.name])

    def partials(self, at: Nodes, run: Run, ends: Partials) -> None:
        self.term.partials(at, run, ends)

    def mean_partials(self, run: Run, means: Partials) -> None:
        self.term.mean_partials(run, means)


class _Surface(NamedTuple):
    """Where a body could lose more heat, by the key of its table in the experiment."""

    key: str
    place: Place
    area: float
    air: Field


class _Physics:
    """One experiment's suspects. No constant has a name like those of their unknowns."""

    def __init__(self, equation: Equation, editor: Editor, start: float) -> None:
        self._equation, self._editor, self._start = equation, editor, rounded(start, 4)
        self._setup, self._experiment = editor.setup, equation.experiment
        self._unit = "K" if start > _COLDEST_IN_KELVIN else "C"
        self._unit = self._setup.tables.get("units", {}).get("temperature", self._unit)
        self._is_heat = "T" not in {*self._setup.constants, *self._setup.functions}

    @cached_property
    def _surfaces(self) -> dict[str, list[_Surface]]:
        """All around the body; and on a plate or a rod, through the sides that the case states."""
        own, mesh, table = self._experiment, self._setup.mesh, self._editor.table
        losing = (c for _, c in own.conditions if c.emissivity or c.h.names or np.any(c.h({})))
        air = next((each.value for each in losing), constant(self._start, "air"))
        sides = [
            _Surface(side.name, side, 1.0, each.value if each.kind == "robin" else air)
            for side, each in own.sides.items()
            if each.kind != "dirichlet" and side in mesh.sides
        ]
        if mesh.shape in ("block", "cylinder"):
            return {"around": sides}
        keys = ["surface"] if mesh.shape == "rod" else ["front", "back"]
        area = float(mesh.surface(self._equation.constants)) if mesh.surface else 1.0
        faces = [_Surface(key, None, area, air) for key in (keys if mesh.surface else ["loss"])]
        return {"around": faces, "sides": [each for each in sides if each.key in table]}

    def _scaled(self, field: Field, name: str, hot: bool = False) -> Field:
        own = self._equation.blends.get(field, field)
        if hot:
            return _Perturbed(own, name, lambda v: own(v) * (v[TEMPERATURE] - self._start), True)
        return _Perturbed(own, name, own)

    def terms(self) -> Iterator[_AtZero]:
        material, zero = self._equation.material, constant(0.0, "0")
        yield _AtZero("more capacity", Storage(self._scaled(material.capacity, "more capacity")))
        for each in (term for term in self._equation.terms if isinstance(term, Supply)):
            yield _AtZero(
                "more power", replace(each, factor=self._scaled(each.factor, "more power"))
            )
        for _, place, area, air in self._surfaces["around"]:
            h = _Perturbed(zero, "more loss", constant(area, "area"))
            yield _AtZero("more loss", Exchange(place, h, air))
        if not self._is_heat:
            return
        k = {each: self._scaled(each, "hot k", True) for each in vars(material).values()}
        principal = (k[getattr(material, key)] for key in PRINCIPAL)
        yield _AtZero("hot k", Conduction(*principal, material.theta))  # type: ignore[call-arg]
        yield _AtZero(
            "hot capacity", Storage(self._scaled(material.capacity, "hot capacity", True))
        )
        for where, surfaces in (
            self._surfaces.items() if self._start > ABSOLUTE_ZERO[self._unit] else ()
        ):
            for _, place, area, air in surfaces:
                emissivity = _Perturbed(zero, name := f"glow {where}", constant(area, "area"))
                yield _AtZero(name, Radiation(place, emissivity, air, ABSOLUTE_ZERO[self._unit]))

    def freed(self) -> Equation:
        """The same equation, which has derivatives by the suspects' unknowns."""
        given = self._experiment.initial
        initial = _Perturbed(self._equation.blends.get(given, given), "warmer start", lambda _: 1.0)
        return self._equation.with_terms(list(self.terms()), initial)

    def suspects(self, columns: Mapping[str, Array], rise: Array) -> Iterator[Suspect]:
        """Given each unknown's effect, and the least and the most that the readings have risen."""
        warmer, hot = columns["warmer start"], partial(self._hot, rise)
        columns = {**columns, "warmer air": 1 - warmer}
        ways: list[tuple[str, list[str], Callable[[Array], Remedy | None]]] = [
            ("loss", ["more loss"], self._loss),
            ("initial", ["warmer start"], self._initial),
            ("initial", ["warmer start", "warmer air"], self._initial),
            ("temperature", ["hot k"], partial(hot, ["k"])),
            ("temperature", ["hot capacity"], partial(hot, ["capacity"])),
            ("temperature", ["hot k", "hot capacity"], partial(hot, ["k", "capacity"])),
            *(("radiation", [f"glow {w}"], partial(self._radiation, w)) for w in self._surfaces),
            ("power", ["more power"], self._power),
            ("capacity", ["more capacity"], self._capacity),
        ]
        for cause, names, remedy in ways:
            if all(np.any(columns.get(name, 0)) for name in names):
                yield Suspect(cause, len(names), remedy, columns=[columns[name] for name in names])

    def _hot(self, rise: Array, names: Sequence[str], slopes: Array) -> Remedy | None:
        if (1 + np.outer(slopes, rise)).min() < _LEAST_LEFT:
            return None
        editor, changes, guesses, words = self._editor, {}, {}, []
        material, inverse = self._setup.tables["material"], self._setup.inverse
        assert inverse
        for name, slope in zip(names, slopes.tolist(), strict=True):
            guesses[own := editor.fresh(f"{name}_slope", shared=True)] = slope
            factor = f"1 + {own}*(T {'+-'[self._start >= 0]} {abs(self._start):g})"
            for key in [name] if name == "capacity" else material.keys() & {"k", *PRINCIPAL}:
                is_guess = not {key, "k"}.isdisjoint(f.name for f in inverse.functions)
                changes[f"material.{key}"] = (
                    None if is_guess else times(material.get(key, 1), factor)
                )
            words.append(f"{name} changes by about {100 * slope:+.2g}% for each degree")
        lines = editor.lines(dict(sorted(changes.items())), guesses)
        return Remedy(" and ".join(words), f"Let {' and '.join(names)} depend on T", lines)

    def _exchanging(self, where: str, key: str, name: str) -> dict[str, Any]:
        """The surfaces' tables, with a constant added to their h or their emissivity."""
        tables, changes = self._editor.table, {}
        stated = (each for each in tables.values() if isinstance(each, dict) and "value" in each)
        robin = (each["value"] for each in stated if each.get("type", "robin") == "robin")
        air = next(robin, 0 if "loss" in tables else self._start)
        for surface in self._surfaces[where]:
            table = dict(tables.get(surface.key, {}))
            if table.get("type") == "flux":
                table["flux"] = table.pop("value")
            table |= {} if surface.key == "loss" else {"type": "robin"}
            table |= {key: plus(table.get(key), name), "value": table.get("value", air)}
            changes[f".{surface.key}"] = table if table[key] else None
        return changes

    def _loss(self, sizes: Array) -> Remedy | None:
        conditions, (size,) = [each for _, each in self._experiment.conditions], sizes
        if size < 0 and not any(each.h.terms() for each in conditions):
            return None
        lines = self._editor.lines(
            self._exchanging("around", "h", name := self._editor.fresh("more_h")),
            {name: max(size, 0.0)},
        )
        what = "loss.h" if self._surfaces["around"][0].key == "loss" else "the surface's h"
        change = f"{'higher' if size > 0 else 'lower'} by {rounded(abs(size)):g}"
        finding = f"heat is lost as if {what} were {change}"
        return Remedy(finding, "Make it unknown", lines if size > 0 else ())

    def _radiation(self, where: str, sizes: Array) -> Remedy | None:
        per_volume, (size,) = self._surfaces[where][0].key == "loss", sizes
        if not 0 < size < (np.inf if per_volume else _MOST_EMISSIVITY):
            return None
        changes = self._exchanging(
            where, "emissivity", name := self._editor.fresh("emissivity", True)
        )
        lines = self._editor.lines({"units.temperature": self._unit} | changes, {name: size})
        what = "its emissivity, times its surface per volume," if per_volume else "its emissivity"
        return Remedy(
            f"the body radiates, as if {what} were {rounded(size):g}", "Make that unknown", lines
        )

    def _initial(self, sizes: Array) -> Remedy:
        editor, table = self._editor, self._editor.table
        names = [*map(editor.fresh, ("start", "air"))][: len(sizes)]
        changes = {".initial": plus(table["initial"], names[0])}
        changes[".initial"] = (
            None if "frame" in str(table["initial"]).lower() else changes[".initial"]
        )
        finding = f"the initial temperature seems off by {sizes[0]:+.2g}"
        if len(sizes) > 1:
            finding += f", and that of the surroundings by {sizes[1]:+.2g}"
            for key, own in table.items():
                if key == "loss" or (
                    isinstance(own, dict) and own.get("type") in ("robin", "dirichlet")
                ):
                    changes[f".{key}.value"] = plus(own.get("value"), names[1])
        return Remedy(
            finding, "Make it unknown", editor.lines(changes, dict(zip(names, sizes, strict=True)))
        )

    def _power(self, sizes: Array) -> Remedy | None:
        name, changes = self._editor.fresh("efficiency"), {}
        for key, own in self._editor.table.items():
            if key == "source":
                changes[".source"] = times(own, name)
            elif (
                isinstance(own, dict)
                and (part := "value" if own.get("type") == "flux" else "flux") in own
            ):
                changes[f".{key}.{part}"] = times(own[part], name)
        return self._factor("the heating", name, changes, sizes)

    def _capacity(self, sizes: Array) -> Remedy | None:
        name, given = self._editor.fresh("storage", True), self._setup.tables["material"]
        changes = {"material.capacity": times(given.get("capacity", 1), name)}
        return self._factor("the capacity", name, changes, sizes)

    def _factor(
        self, what: str, name: str, changes: Mapping[str, Any], sizes: Array
    ) -> Remedy | None:
        if (factor := 1 + sizes[0]) < _LEAST_LEFT:
            return None
        finding = (
            f"{what} seems {abs(sizes[0]):.1%} {'more' if factor > 1 else 'less'} than is stated"
        )
        return Remedy(
            finding,
            "Measure it again, or make it unknown",
            self._editor.lines(changes, {name: factor}),
        )


def of_physics(problem: Problem, fit: Fit, digests: Sequence[Digest]) -> list[list[Suspect]]:
    """For each experiment, from one sweep. The fit has the digests' blocks for its observations.
    Collective."""
    starts, setup = [errors.reference for errors in problem.errors], problem.plate.setup
    own = [_Physics(each, Editor(setup, n), starts[n]) for n, each in enumerate(fit.equations)]
    names = sorted({"warmer start", *(term.name for each in own for term in each.terms())})
    freed = replace(fit, equations=[each.freed() for each in own])
    found = []
    for physics, digest, start, changes in zip(
        own, digests, starts, effects(problem, freed, dict.fromkeys(names, 1.0)), strict=True
    ):
        model = digest(partial(digest.blocks.probe.values, digest.u))[digest.weights > 0]
        rise = np.array([model.min(), model.max()]) - start
        found.append([*physics.suspects(dict(zip(names, map(digest, changes), strict=True)), rise)])
    return found
