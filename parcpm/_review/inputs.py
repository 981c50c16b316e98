"""What the noise of logged inputs, such as a power or an end's temperature, does to the answer.

An unknown errs by z . (the change of the model), where z = J H⁻¹ e is as in `residuals/budget.py`.
One adjoint sweep of z gives its derivative by the input at each stage, and so by each row.
"""

import numpy as np

from parcpm._case.fields.kinds import constant
from parcpm._case.setup import fields_of
from parcpm._heat.schedule import Schedule
from parcpm._instrument.probe import Change
from parcpm._inverse.bases import Cosines
from parcpm._inverse.jacobian.linearisation import CHECK_TOLERANCE, Linearisation, freeing
from parcpm._inverse.problem import Fit, Problem
from parcpm._inverse.unknowns import Unknown, Unknowns
from parcpm._types import Array

_MODES, _MOST_MODES = 32, 128
"""The cosines that stand for a log's noise in the diagnosis, and the most for all logs together."""


def _changes(fit: Fit, modes: int = 0) -> Unknowns:
    """A change of each log that the case uses: uniform, or by so many cosines in time."""
    fields, logs = fields_of(fit.setup.material, fit.setup.experiments), fit.setup.logs
    names = [name for name in logs if any(name in field.names for field in fields)]
    degree = max(1, min(modes, _MOST_MODES // max(len(names), 1))) - 1
    bases = (Cosines("t", degree, degree),) if modes else ()
    return Unknowns([Unknown(name, False, constant(0.0, name), bases) for name in names])


def slow_noise(problem: Problem, fit: Fit) -> list[list[Change]]:
    """[experiment][change]: what one deviation of each slow cosine in the logs' noise does to the
    readings. The body smooths it, so that it looks like an error of the model. Collective."""
    changes, deviations = _changes(fit, _MODES), list[float]()
    for each in changes:
        t, noise = fit.setup.logs[each.name]
        rows, modes = (
            max(1, np.count_nonzero((t >= 0) & (t <= fit.setup.time.end))),
            np.arange(each.shape[0]),
        )
        deviations += (noise * np.sqrt((1 + (modes > 0)) / rows) * (modes < rows)).tolist()
    return (
        freeing(problem, fit, changes).images(np.diag(deviations), CHECK_TOLERANCE)
        if deviations
        else [[] for _ in fit.equations]
    )


def of_inputs(problem: Problem, fit: Fit, directions: Array) -> Array:
    """The covariance that the logs' noise gives the unknowns whose H⁻¹ e are the `directions`.
    Collective."""
    logs, names = fit.setup.logs, [*(changes := _changes(fit)).slices]
    covariance = np.zeros((len(directions),) * 2)
    if not (names and len(directions)):
        return covariance
    schedules = [each.schedule for each in fit.equations]
    by_stage = [np.zeros((len(directions), each.stages + 1, len(names))) for each in schedules]
    images = Linearisation(problem, fit).images(directions)
    freeing(problem, fit, changes).transposed(images, by_stage=by_stage)
    for number, name in enumerate(names):
        pairs = zip(by_stage, schedules, strict=True)
        slopes = sum(_by_row(own[..., number], schedule, logs[name].t) for own, schedule in pairs)
        covariance += logs[name].noise ** 2 * np.inner(slopes, slopes)
    return covariance


def _by_row(by_stage: Array, schedule: Schedule, rows: Array) -> Array:
    """A stage takes a Crank-Nicolson step's input from both its ends; only their sums are smooth.
    Each end then stands for the time around it, and so does each row."""
    earlier = by_stage * (0.5 * ~schedule.damped[:-1])
    at_ends = by_stage - earlier + np.roll(earlier, -1, axis=1)
    ends, sums = (
        np.r_[schedule.middles, schedule.end],
        np.cumsum(np.c_[0 * earlier[:, 0], at_ends], 1),
    )
    between = np.r_[-np.inf, (rows[1:] + rows[:-1]) / 2, np.inf]
    return np.diff([np.interp(between, ends, each) for each in sums], axis=1)
