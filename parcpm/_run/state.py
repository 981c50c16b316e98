"""All that a run carries from one round to the next. Stored, it is the checkpoint."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parcpm._case.setup import Setup
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._inverse.jacobian.coarsening import Level
from parcpm._inverse.optimiser.driver import FIRST_MARQUARDT, Iterate, Memory
from parcpm._inverse.parametrisation import unknowns_of
from parcpm._inverse.priors.prior import Learnt
from parcpm._inverse.problem import Weighting
from parcpm._inverse.unknowns import Degrees, Spans, Unknowns
from parcpm._march.plate import admissible
from parcpm._review.fineness.refinement import Refinement
from parcpm._types import Array

Arrays = Mapping[str, Array]
"""What a checkpoint holds, by name."""
Row = Mapping[str, float]
"""An iterate's entries in the history."""

_STORED_AS = {"marquardt": ("lambda",), "since": ("free_from", "learnt_from")}
"""The names of a `Memory`'s fields in a checkpoint, where they are not their own."""


def frame_of(unknowns: Unknowns) -> tuple[Degrees, Mapping[str, float], Spans]:
    """What gives some parameters their meaning, besides the case."""
    return unknowns.degrees, unknowns.units, unknowns.spans


@dataclass(frozen=True, eq=False)
class Start:
    """Where a fit begins."""

    points: Sequence[Array]
    """The parameters to start from, and those to fall back on."""
    degrees: Degrees
    units: Mapping[str, float]
    spans: Spans
    memory: Memory = field(default_factory=Memory)
    jacobians: int = 0
    level: Level = field(default_factory=Level)
    recorded: bool = False
    """Whether it is the history's last iterate. The rest is then needed to go on exactly."""
    variance: float = 0.0
    moves: Sequence[Array] = ()
    matrix: Array | None = None
    """The iterate's `matrix`, whole on rank 0 at least."""

    @staticmethod
    def at(iterate: Iterate) -> "Start":
        """The iterate itself. Collective."""
        fit, matrix = iterate.fit, None if iterate.matrix is None else iterate.matrix.on_root()
        course = iterate.memory, iterate.jacobians, iterate.level
        return Start(
            [fit.point], *frame_of(fit.unknowns), *course, True, fit.variance, fit.moves, matrix
        )

    @staticmethod
    def after(last: Iterate, step: Array | None = None) -> "Start":
        """A new round from the last answer, or from a step beyond it. Earlier misfits are void."""
        points = [last.fit.point] if step is None else [last.fit.point + step, last.fit.point]
        memory = replace(
            last.memory,
            marquardt=min(last.memory.marquardt, FIRST_MARQUARDT),
            gained=np.inf,
            since=None if last.memory.since is None else last.number + 1,
        )
        return Start(points, *frame_of(last.fit.unknowns), memory, last.jacobians, last.level)


@dataclass(frozen=True, eq=False)
class State:
    refinement: Refinement
    weighting: Weighting = field(default_factory=Weighting)
    start: Start | None = None
    """None for the first guess, with no history."""
    history: tuple[Row, ...] = ()
    temperatures: Mapping[int, Array] = field(default_factory=dict)
    """By experiment, as much of a plain simulation as is known."""
    pending: bool = True
    """Whether it has yet to be solved."""
    spans: Spans = field(default_factory=dict)
    """Those that the unknown functions of T are to have, once a fit has shown them."""

    @property
    def discretisation(self) -> Discretisation:
        return self.refinement.discretisation

    def again(self, **changes: Any) -> "State":
        """The state of another round."""
        return replace(self, **changes, pending=True)

    @property
    def columns(self) -> dict[str, Array]:
        return {key: np.array([row[key] for row in self.history]) for key in self.history[0]}

    def stored(self, setup: Setup) -> Arrays:
        data = vars(self.refinement) | {"discretisation": self.discretisation.to_data()}
        arrays: dict[str, Any] = {f"u{number}": u for number, u in self.temperatures.items()}
        arrays["refinement"] = np.frombuffer(json.dumps(data).encode(), np.uint8)
        if not (setup.inverse and (start := self.start)):
            return arrays
        memory = vars(start.memory) | vars(start.memory.learnt)
        del memory["learnt"]
        arrays |= {
            "point": start.points[0],
            "logarithmic": True,
            **{f"degrees/{name}": each for name, each in start.degrees.items()},
            **{f"units/{name}": each for name, each in start.units.items()},
            **{f"spans/{name}": each for name, each in start.spans.items()},
            "jacobians": start.jacobians,
            "variance": start.variance,
            "weighting": [self.weighting.inflation, self.weighting.rounds, *self.weighting.scales],
            "screenings": self.weighting.screenings or None,
            **{f"dropped/{n}": each for n, each in self.weighting.dropped.items()},
            "level": [*start.level.degrees[: len(setup.mesh.size)], start.level.steps],
            "matrix": start.matrix,
            **{f"moves/{n}": moves for n, moves in enumerate(start.moves) if moves.size},
            **{f"memory/{s}": v for key, v in memory.items() for s in _STORED_AS.get(key, [key])},
            **{f"history/{key}": column for key, column in self.columns.items()},
        }
        return {k: np.asarray(v) for k, v in arrays.items() if not (v is None or v is False)}

    @staticmethod
    def of(arrays: Arrays, setup: Setup, first: Callable[[], Refinement]) -> "State":
        """The state in a checkpoint of any release. Release 0.1.0 knew only the `first` round."""
        if "refinement" in arrays:
            data = json.loads(arrays["refinement"].tobytes())
            refinement = Refinement(Discretisation.from_data(data.pop("discretisation")), **data)
        else:
            refinement = first()
        numbers = range(len(setup.experiments))
        if not (setup.inverse and "point" in arrays):
            return State(
                refinement, temperatures={n: arrays[f"u{n}"] for n in numbers if f"u{n}" in arrays}
            )
        inflation, rounds, *scales = np.ravel(arrays.get("weighting", [1.0, 0])).tolist()
        degrees = {name: tuple(each.tolist()) for name, each in _group(arrays, "degrees/").items()}
        if "degree" in arrays:  # format 1 has one for all fields, and along y for a rod too
            common = tuple(arrays["degree"].tolist()[: len(setup.mesh.size)][::-1])
            degrees = {each.name: common for each in setup.inverse.fields}
        level = arrays["level"].astype(float).tolist() if "level" in arrays else None
        spans = {name: (low, high) for name, (low, high) in _group(arrays, "spans/").items()}
        start = Start(
            [_point(arrays, setup, refinement.discretisation)],
            degrees,
            {name: float(each) for name, each in _group(arrays, "units/").items()},
            spans,
            _memory(_group(arrays, "memory/")),
            int(arrays["jacobians"]),
            Level(tuple(level[:-1]), level[-1]) if level else Level(),
            True,
            float(arrays.get("variance", 0)),
            [arrays.get(f"moves/{n}", np.zeros(0)) for n in numbers],
            arrays.get("matrix"),
        )
        columns = _group(arrays, "history/")
        rows = np.transpose(list(columns.values())).tolist()
        history = tuple(dict(zip(columns, row, strict=True)) for row in rows)
        dropped = {int(n): each for n, each in _group(arrays, "dropped/").items()}
        screenings = int(arrays.get("screenings", 0))
        weighting = Weighting(inflation, tuple(scales), int(rounds), dropped, screenings)
        return State(refinement, weighting, start, history, spans=spans)


def _group(arrays: Arrays, prefix: str) -> Arrays:
    return {
        key.removeprefix(prefix): each for key, each in arrays.items() if key.startswith(prefix)
    }


def _memory(arrays: Arrays) -> Memory:
    names = {stored: name for name, all_stored in _STORED_AS.items() for stored in all_stored}
    values: dict[str, Any] = {
        names.get(k, k): each if each.ndim else each.item() for k, each in arrays.items()
    }
    learnt = {name: values.pop(name) for name in vars(Learnt()) if name in values}
    return Memory(**values, learnt=Learnt(**learnt))


def _point(arrays: Arrays, setup: Setup, where: Discretisation) -> Array:
    """The checkpoint's parameters. Up to release 0.2.0, which stored no `logarithmic`, a constant
    was linear if a formula only divides by it."""
    assert setup.inverse
    point = arrays["point"].copy()
    constants = (
        () if "logarithmic" in arrays else unknowns_of(setup, setup.inverse, where).constants
    )
    for column, each in enumerate(constants, len(point) - len(constants)):
        if each.logarithmic and admissible(setup, where, each.name, 0.0):
            point[column] = np.log(abs(point[column]))
    return point
