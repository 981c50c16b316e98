"""The sizes of unknown functions that are not logarithms, whose first guesses may well be 0."""

import numpy as np

from parcpm._inverse.jacobian.linearisation import Linearisation
from parcpm._inverse.problem import Fit, Problem
from parcpm._inverse.unknowns import Unknown, Unknowns


def with_units(problem: Problem, unknowns: Unknowns) -> Unknowns:
    """The unknowns with a change of each such function that counts as large. In the material that
    doubles a property, or turns the axes by a radian. Elsewhere it does as much to the readings as
    the first guesses leave unexplained. Collective."""
    if not (wanting := [each for each in unknowns.functions if each.needs_unit]):
        return unknowns
    fit, uniform = problem.fit(unknowns, unknowns.start), np.zeros((len(wanting), unknowns.count))
    for row, each in zip(uniform, wanting, strict=True):
        row[unknowns.slices[each.name]] = each.uniform
    squares = np.sum(Linearisation(problem, fit).products(None, uniform) * uniform, axis=1)
    effects = np.sqrt(np.abs(squares) / max(fit.squares, fit.count))
    units = {
        each.name: 1 / (_in_material(fit, each) or effect or 1.0)
        for each, effect in zip(wanting, effects.tolist(), strict=True)
    }
    return unknowns.with_units(problem.job.comm.bcast(units))


def _in_material(fit: Fit, function: Unknown) -> float:
    """The largest relative change of a property when the function rises by 1."""
    at, changes = fit.equations[0].nodes, [0.0]
    for key, field in vars(fit.setup.material).items():
        for t in (
            np.linspace(0, at.schedule.end, 5).tolist() if function.name in field.names else ()
        ):
            size = 1.0 if key == "theta" else at.value(field, t)
            changes.append(float(np.abs(at.slope(field, function.name, t) / size).max()))
    return max(changes)
