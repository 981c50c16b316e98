"""The temperatures at which a run uses its quantities, and whether they have a meaning there."""

from collections.abc import Collection, Iterator
from itertools import pairwise

import numpy as np

from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields.formula import Formula
from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._heat.equation import Equation
from parcpm._heat.nodes import Run
from parcpm._inverse.unknowns import Spans
from parcpm._march.plate import Plate
from parcpm._parallel.collectives import share
from parcpm._parallel.job import Job
from parcpm._review.simulation import Simulation
from parcpm._space.sides import Place
from parcpm._space.tensor import lying
from parcpm._types import Array, Comm, Stages

_CHUNK = 1 << 16
_BEYOND_A_TABLE = 0.05
"""How far a run may go beyond a table with no more than a note, relative to the table's range."""
_NONE = np.array([np.inf, -np.inf])


def _quantities(equation: Equation) -> Iterator[tuple[Field, Place]]:
    yield from ((field, None) for field in dict.fromkeys(vars(equation.material).values()))
    yield from equation.experiment.fields()


def _reached(
    equation: Equation, u: Stages, place: Place, use: tuple[Field, str] | None, comm: Comm
) -> Array:
    """The lowest and the highest temperature of a place, without the ripples after a jump. With a
    `use`, only those count at which that quantity depends on that name. Collective."""
    grid, found, mine = equation.grid, _NONE, range(len(u))[share(len(u), comm)]
    firsts = sorted({*mine[:2], *mine[:: max(1, _CHUNK // grid.size)], mine.stop})
    for first, stop in pairwise(firsts):
        stages = range(first, stop)
        run = Run(equation.nodes, stages, u[stages.start : stages.stop])
        own, counts = run.ends.temperatures[place], np.ones(1, bool)
        if use:
            values = run.ends.variables(run.t, place) | {use[1]: 1.0}
            counts = np.not_equal(use[0].derivative(use[1], values), 0)
        if first:  # the start has no ripples
            own = np.clip(
                own, *(lying("t", each, grid.space) for each in grid.without_ripples(run.u))
            )
        if (own := own[np.broadcast_to(counts, own.shape)]).size:
            found = _together([found, np.array([own.min(), own.max()])])
    return _together(comm.allgather(found))


def _together(spans: list[Array]) -> Array:
    return np.array([min(each[0] for each in spans), max(each[1] for each in spans)])


def _used(setup: Setup, simulation: Simulation, name: str, comm: Comm) -> Array:
    """The temperatures at which a run uses one of its functions."""
    marker, found = Formula(name, name, [name]), [_NONE]
    functions = {**setup.functions, name: setup.functions[name]._replace(value=marker)}
    for equation, u in zip(simulation.equations, simulation.trajectories, strict=True):
        for field, place in _quantities(equation):
            if name in field.names:
                found.append(_reached(equation, u, place, (field.given(functions), name), comm))
    return _together(found)


def _widened(span: Array) -> tuple[float, float]:
    low, high = span.tolist() if np.isfinite(span).all() else (0.0, 0.0)
    return low, max(high, low + (1e-6 * abs(low) or 1e-6))


def spans_of(setup: Setup, simulation: Simulation, names: Collection[str], comm: Comm) -> Spans:
    """Collective."""
    return {name: _widened(_used(setup, simulation, name, comm)) for name in names}


def first_spans(plate: Plate, names: Collection[str]) -> Spans:
    """The spans of the first guess, and at least those of the readings. Collective."""
    setup, simulation = plate.setup, Simulation(list(plate.given), plate.simulate(plate.given))
    read = [each.readings.values for each in setup.experiments if each.readings]
    seen = [np.array([np.nanmin(each), np.nanmax(each)]) for each in read]
    used = {name: _used(setup, simulation, name, plate.job.comm) for name in names}
    return {name: _widened(_together([span, *seen])) for name, span in used.items()}


def _tables(setup: Setup, simulation: Simulation, comm: Comm) -> Iterator[tuple[Field, Array]]:
    """Each table against the temperature, with the temperatures at which the run uses it."""
    for name, function in setup.functions.items():
        if len(function.value.knots(TEMPERATURE)[0]) and not function.value.fitted:
            yield function.value, _used(setup, simulation, name, comm)
    for equation, u in zip(simulation.equations, simulation.trajectories, strict=True):
        for field, place in _quantities(equation):
            if len(field.knots(TEMPERATURE)[0]) and field.names.isdisjoint(setup.functions):
                yield field, _reached(equation, u, place, None, comm)


def refuse_out_of_range(setup: Setup, simulation: Simulation, job: Job) -> None:
    for fault in out_of_range(setup, simulation, job):
        raise InputError(fault)


def out_of_range(setup: Setup, simulation: Simulation, job: Job) -> list[str]:
    """The faults of a run that leaves a table, or passes absolute zero. Collective."""
    faults, comm = [], job.comm
    for table, (low, high) in _tables(setup, simulation, comm) if setup.nonlinear else ():
        first, last = table.knots(TEMPERATURE)[0][[0, -1]]
        if (beyond := max(first - low, high - last) / (last - first)) > 1e-3:
            text = (
                f"{table.label}: the table covers T from {first:.4g} to {last:.4g}, but the run "
                f"goes from {low:.4g} to {high:.4g}"
            )
            if beyond > _BEYOND_A_TABLE:
                faults.append(f"{text}. Add rows for the rest, or check the unit")
            else:
                job.note(f"{text}. Its end values are kept beyond it")
    for equation, u in zip(simulation.equations, simulation.trajectories, strict=True):
        if setup.nonlinear and (zero := equation.experiment.absolute_zero) is not None:
            low, high = _reached(equation, u, None, None, comm)
            if low < zero - 1e-3 * (high - low):
                faults.append(
                    f"{setup.origin}: experiment {equation.experiment.name} reaches T = {low:.4g}, "
                    "which is below absolute zero. Check units.temperature, and the signs of the "
                    "sources and fluxes"
                )
    return [*dict.fromkeys(faults)]
