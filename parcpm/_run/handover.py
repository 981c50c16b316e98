"""What an inversion carries over: from one round to the next, and through a checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.driver import Iterate, Memory
from parcpm._inverse.jacobian.coarsening import Level
from parcpm._inverse.methods.step import FIRST_LAMBDA
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.problem import Problem, Weighting
from parcpm._types import Array

OF_A_STEP = ("damping", "step", "eigenvalue_min", "eigenvalue_max", "condition")
History = list[dict[str, float]]


@dataclass(frozen=True, eq=False)
class Start:
    """What one round hands to the next."""

    points: list[Array]
    """The parameters to start from, and those to fall back on; empty to start afresh."""
    degree: tuple[int, int]
    misfits: tuple[float, ...] = ()
    memory: Memory = field(default_factory=dict)
    jacobians: int = 0
    level: Level = field(default_factory=Level)

    @staticmethod
    def after(last: Iterate, step: Array | None = None) -> "Start":
        points = [last.fit.point] if step is None else [last.fit.point + step, last.fit.point]
        memory = dict(last.memory)
        memory.pop("gained", None)
        if "lambda" in memory:
            memory["lambda"] = np.minimum(memory["lambda"], FIRST_LAMBDA)
        if "learnt_from" in memory:
            memory["learnt_from"] = np.array(last.number + 1)
        degree = last.fit.parameters.layout.degree
        return Start(points, degree, last.misfits, memory, last.jacobians, last.level)


def columns_of(history: History) -> dict[str, Array]:
    return {key: np.array([row[key] for row in history]) for key in history[0]}


def state_of(iterate: Iterate, history: History, weighting: Weighting) -> dict[str, Array]:
    """The arrays of an iterate's checkpoint, complete on rank 0 only. Collective."""
    return {
        "point": iterate.fit.point,
        "degree": np.array(iterate.fit.parameters.layout.degree),
        "jacobians": np.array(iterate.jacobians),
        "variance": np.array(iterate.fit.variance),
        **{f"moves/{n}": moves for n, moves in enumerate(iterate.fit.moves) if moves.size},
        "weighting": np.array([weighting.inflation, weighting.rounds, *weighting.scales]),
        "level": np.array(iterate.level),
        **({} if iterate.matrix is None else {"matrix": iterate.matrix.on_root()}),
        **{f"memory/{key}": value for key, value in iterate.memory.items()},
        **{f"history/{key}": column for key, column in columns_of(history).items()},
    }


def resumed(
    problem: Problem, parameters: Parameters, state: Mapping[str, Array]
) -> tuple[Iterate, History]:
    memory, columns = (
        {key.removeprefix(group): value for key, value in state.items() if key.startswith(group)}
        for group in ("memory/", "history/")
    )
    rows = np.transpose(list(columns.values())).tolist()
    history = [dict(zip(columns, row, strict=True)) for row in rows]
    parameters = parameters.with_degree(tuple(state["degree"].tolist()))
    moves = [state.get(f"moves/{n}", np.zeros(0)) for n in range(len(problem.errors))]
    fit = problem.fit(parameters, state["point"], float(state.get("variance", 0)), moves)
    misfits, last = tuple(columns["misfit"].tolist()), {k: history[-1][k] for k in OF_A_STEP}
    level = Level(*map(float, state.get("level", ())))
    jacobians = int(state["jacobians"])
    matrix = Symmetric.of(problem.job.comm, state["matrix"]) if "matrix" in state else None
    return Iterate(fit, misfits, memory, jacobians, last, level, matrix), history
