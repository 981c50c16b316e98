"""Turns the last iterate of an inversion into a `Result`."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from parcpm._case.document import to_toml
from parcpm._case.setup import Inverse, Sensors
from parcpm._inverse.driver import Iterate
from parcpm._inverse.estimate import Comparison, Deviations, Estimate, deviations_of, estimate_of
from parcpm._inverse.problem import Fit, Problem
from parcpm._inverse.readings.errors import KINDS
from parcpm._inverse.readings.observation import Observation
from parcpm._inverse.readings.probe import Probe
from parcpm._inverse.shifts import root_mean_square
from parcpm._inverse.structure import undecided, verdicts
from parcpm._output.contents import Angle, CellFields, Residuals, SensorSeries, Temperatures
from parcpm._output.result import Result
from parcpm._parallel.streaming import by_pieces
from parcpm._run.appraisal import Appraisal
from parcpm._run.record import (
    coordinates,
    describe,
    principal_axes,
    resolution_warnings,
    summary_of,
)
from parcpm._solve.model import Model
from parcpm._solve.trajectory import whole_steps
from parcpm._types import Array, Comm, Scalars, Stages

_EDGY, _EDGY_FROM = 1.5, 16
"""The `Uncertainty.finest` above which a field seems to have edges, and the least degree for it."""
_COLD = 0.02
"""The ratio of the model's change to the readings' change below which its heating is in doubt."""


def result_of(
    problem: Problem,
    inverse: Inverse,
    appraisal: Appraisal,
    limit: str | None,
    history: dict[str, Array],
) -> Result:
    """The result of an inversion. `limit` is what has ended the refinement early, if anything."""
    accuracy = appraisal.accuracy
    last, uncertainty, setup = accuracy.last, accuracy.uncertainty, problem.plate.setup
    fit, parameters, estimate = last.fit, last.fit.parameters, estimate_of(last.fit)
    comparison, bayes = Comparison(fit, estimate), inverse.method == "bayes"
    layout, truth = parameters.layout, comparison.truth
    deviations = deviations_of(fit, estimate, uncertainty) if uncertainty else None
    experiments, warnings = {}, _constant_warnings(last, deviations)
    warnings += accuracy.warnings(setup, limit)
    warnings += _edge_warnings(last, inverse.tau)
    with problem.job.phase("misfit"):
        for model, observation, u in zip(
            fit.models, fit.observations, fit.trajectories, strict=True
        ):
            experiments[model.experiment.name] = found = _temperatures(
                model, observation, u, problem.job.comm
            )
            warnings += [] if accuracy.shifts else resolution_warnings(model, found.u)
            warnings += _heating_warnings(model.experiment.name, found)
    optional: dict[str, Any] = {}
    for number, key in enumerate(("k11", "k22")):
        if truth and comparison.knows(key):
            optional[f"{key}_truth"] = truth.k[number]
        if bayes and deviations:
            optional[f"{key}_std"] = deviations.k[number]
            if deviations.support is not None and {key, "k"} & set(layout.fields):
                optional[f"{key}_support"] = deviations.support[number]
    if layout.angle_modes and uncertainty and deviations:
        t, grid = fit.models[0].schedule.step_times(), fit.grid

        def hold(u: Array) -> Array:
            slopes = grid.join(np.hypot(*grid.gradient(u)))
            return np.asarray(grid.mean(slopes * np.abs(estimate.k[0] - estimate.k[1])))

        leverage = np.sum(
            [np.interp(t, e.t, by_pieces(hold, e.u)) for e in experiments.values()], 0
        )
        optional["theta"] = Angle(
            t=t,
            value=estimate.theta,
            determined=uncertainty.angle_determined(parameters, t, leverage),
            std=deviations.theta,
            truth=truth.theta if truth and comparison.knows("theta") else None,
        )
    summary = summary_of("invert", setup, problem.job, warnings) | _outcome(inverse, last)
    summary["constants"] = {name: estimate.constants[name] for name in layout.names}
    summary["constants_std"] = dict(deviations.constants) if deviations else {}
    summary["budget"] = dict(deviations.budget) if deviations else {}
    _add_instruments(summary, problem, appraisal)
    summary["diagnosis"] = [asdict(finding) for finding in appraisal.findings]
    if errors := comparison.errors():
        summary["errors"] = errors
    if uncertainty or appraisal.findings:
        summary["trusted"] = summary["succeeded"] and accuracy.trusted and not appraisal.findings
    summary["discretisation"] = describe(setup, accuracy.used) | accuracy.summary(estimate)
    if layout.fields:
        summary["structure"] = _structure(appraisal, summary["succeeded"])
    if parameters.cells:
        summary["cells"] = list(layout.shape[::-1])
        if deviations:
            optional["cells"] = _cells(fit, estimate, deviations)
    elif bayes and layout.fields:
        summary["degree"] = list(layout.degree)
    if uncertainty and uncertainty.determined is not None:
        summary["effective_parameters"] = uncertainty.determined
        optional["spectrum"] = uncertainty.spectrum
    return Result(
        **coordinates(fit.grid),
        k11=estimate.k[0],
        k22=estimate.k[1],
        axes=principal_axes(fit.models[0])[2] + estimate.turned,
        experiments=experiments,
        summary=summary,
        case=to_toml(setup.tables),
        history=history,
        **optional,
    )


def _structure(appraisal: Appraisal, succeeded: bool) -> dict[str, Any]:
    accuracy, last = appraisal.accuracy, appraisal.accuracy.last
    if succeeded and not appraisal.findings:
        assert last.local
        errors = [2 * shift.step for shift in accuracy.shifts.values()]
        errors += [3 * shift.step for shift in appraisal.doubts]
        determined = last.uncertainty.determined if last.uncertainty else None
        most = determined or min(len(last.fit.point), last.fit.count)
        found = verdicts(last.fit, last.local.quadratic, errors, most)
    else:
        found = undecided(last.fit, "the fit has not converged, or leaves something unexplained")
    return {key: asdict(verdict) for key, verdict in found.items()}


def _cells(fit: Fit, estimate: Estimate, deviations: Deviations) -> CellFields:
    """The fields on the cells. A cell has the relative deviation of the node nearest its centre."""
    model, axes = fit.models[0], (fit.grid.x, fit.grid.y)
    x, y = (
        axis.nodes[-1] * np.array(e) for axis, e in zip(axes, fit.parameters.cells, strict=True)
    )
    across, up = ((edges[:-1] + edges[1:]) / 2 for edges in (x, y))
    values: dict[str, Scalars] = {**model.constants, "t": 0.0, "x": across[None], "y": up[:, None]}
    fields = (model.material.k11, model.material.k22)[:: -1 if estimate.swapped else 1]
    k = np.array([np.broadcast_to(field(values), (len(up), len(across))) for field in fields])
    columns, rows = (
        np.abs(axis.nodes - centres[:, None]).argmin(axis=1)
        for axis, centres in zip(axes, (across, up), strict=True)
    )
    std = k * (deviations.k / estimate.k)[:, rows[:, None], columns]
    return CellFields(x=x, y=y, k11=k[0], k22=k[1], k11_std=std[0], k22_std=std[1])


def _outcome(inverse: Inverse, last: Iterate) -> dict[str, Any]:
    fit, condition = last.fit, last.row.get("condition", np.nan)
    explained = fit.misfit <= inverse.tau
    size = f"the residual, {fit.residual:.3g}, is {fit.misfit:.3g} times the noise"
    if last.stop == "max_iterations":
        reason = f"the iteration has not converged, and {size}. Raise inverse.max_iterations"
    elif explained and last.stop == "stalled":
        reason = f"no step improves the fit, though it has not converged; {size}"
        reason += "" if last.obstacle else ". Try other first guesses, or fewer unknowns"
    elif explained:
        reason = "the readings are explained to within their noise"
    elif last.stop == "converged":
        reason = f"this is the best fit, and {size}"
    else:
        reason = f"the fit has all but stopped improving, and {size}"
    if last.obstacle:
        reason += f". A longer step is not possible: {last.obstacle}"
    elif not explained:
        lead = "If the model still" if last.stop == "max_iterations" else "The model"
        reason += (
            f". {lead} does not explain the readings to within their noise: check the source, "
            "the boundary conditions, the mesh, the noise level and the units of the first guesses"
        )
    return {
        "method": inverse.method,
        "unknowns": list(inverse.unknowns),
        "stop": last.stop,
        "reason": reason,
        "succeeded": explained and last.stop in ("discrepancy", "converged"),
        "iterations": last.number,
        "jacobians": last.jacobians,
        "misfit": fit.misfit,
        "residual": fit.residual,
        "tau": inverse.tau,
        "condition": None if np.isnan(condition) else condition,
    }


def _add_instruments(summary: dict[str, Any], problem: Problem, appraisal: Appraisal) -> None:
    """Add each experiment's noise and its instrument's fitted errors to the summary."""
    summary["noise"], summary["instrument"] = {}, {}
    for number, seen in enumerate(appraisal.accuracy.last.fit.observations):
        experiment = problem.plate.setup.experiments[number]
        summary["noise"][experiment.name] = seen.noise.tolist()
        if seen.design:
            deviations = appraisal.deviations.get(number, {})
            summary["instrument"][experiment.name] = _instrument(seen.probe, deviations)
        if (seen.noise != experiment.noise).any():
            note = (
                f"the noise of {experiment.name} is re-estimated from the fit as {seen.noise:.3g}"
            )
            summary["notes"].append(note)
            problem.job.watch.say(f"note: {note}")


def _instrument(probe: Probe, deviations: Mapping[str, Array]) -> dict[str, dict[str, float]]:
    """An instrument's fitted errors and their standard errors, by sensor or for the camera."""
    terms = probe.calibration.terms
    values = {name: terms[name] for name in KINDS if name in terms}
    if not isinstance(probe.layout, Sensors):
        camera = {}
        for term, value in values.items():
            if term in ("offset", "flicker"):
                camera[f"{term}_rms"] = root_mean_square(
                    value[value != 0] if value.any() else value
                )
            else:
                camera[term] = value.item()
                camera |= {f"{term}_std": deviations[term].item()} if deviations else {}
        return {"camera": camera}
    values |= {f"{term}_std": deviation for term, deviation in deviations.items()}
    return {
        name: {key: float(values[key][number]) for key in sorted(values)}
        for number, name in enumerate(probe.layout.names)
    }


def _edge_warnings(last: Iterate, tau: float) -> Iterator[str]:
    fit, uncertainty = last.fit, last.uncertainty
    if not uncertainty:
        return
    if uncertainty.finest > _EDGY and max(fit.parameters.layout.degree) >= _EDGY_FROM:
        yield (
            "the readings show finer detail than the smooth prior can represent, as at the edge of "
            'a flaw or a joint. It blurs an edge and adds ripples; try inverse.prior = "sharp"'
        )
    if fit.misfit > tau and uncertainty.leeway > fit.squares - fit.count:
        yield (
            "the cells may be too coarse for the edges that the readings show, which alone would "
            "explain the misfit. Raise inverse.cells, and leave out mesh.n"
        )


def _heating_warnings(name: str, found: Temperatures) -> Iterator[str]:
    """Warn if the readings change and the model does not, as with a source that is in watts."""
    assert found.sensors and found.sensors.readings is not None and found.residuals
    readings = found.sensors.readings
    read = np.nan_to_num(np.fmax.reduce(readings) - np.fmin.reduce(readings)).max()
    modelled = np.ptp(found.sensors.model, axis=0).max()
    if modelled < _COLD * read and read > 20 * found.residuals.noise.max():
        yield (
            f"the readings of experiment {name} change by {read:.3g}, and the model by only "
            f"{modelled:.2g}. Check the units: source and loss.h are per volume, as in W/m³"
        )


def _constant_warnings(last: Iterate, deviations: Deviations | None) -> list[str]:
    if not (last.uncertainty and deviations):
        return []
    parameters = last.fit.parameters
    warnings = [
        f"the readings cannot tell {', '.join(others)} and {final} apart: a change of one can be "
        "made up for by the rest. Take one of them out of inverse.unknowns, or add an experiment"
        for *others, final in last.uncertainty.confusions(parameters.layout.names)
    ]
    columns = parameters.layout.constants
    at_bound = (last.fit.point == parameters.bounds).any(axis=0)[columns]
    for constant, held in zip(parameters.constants, at_bound, strict=True):
        if np.isinf(deviations.constants[constant.name]):
            warnings.append(
                f"{constant.name} has no effect on the readings, so it is not determined"
            )
        elif held:
            warnings.append(
                f"{constant.name} ends on a bound, where its standard error says little"
            )
    return warnings


def _temperatures(model: Model, observation: Observation, u: Stages, comm: Comm) -> Temperatures:
    """An experiment's temperatures, readings and residuals. It reuses the memory of u[stage]."""
    experiment, schedule = model.experiment, model.schedule
    layout, readings, probe = experiment.layout, experiment.readings, observation.probe
    assert layout is not None and readings is not None
    errors = dict(probe.calibration.terms)
    layout = layout.at(model.constants)
    by_time, by_place = observation.profiles(u)
    by_place = by_place.reshape(readings.values.shape[1:])
    if isinstance(layout, Sensors):
        shown, values = layout, readings.values
    else:
        rows, columns = _telling_pixels(readings.values, by_place)
        names = tuple(
            f"row {row}, column {column}" for row, column in zip(rows, columns, strict=True)
        )
        shown, values = (
            Sensors(names, layout.x[columns], layout.y[rows]),
            readings.values[:, rows, columns],
        )
        terms = dict(errors)
        if "offset" in errors:
            errors["offset"] = errors["offset"].reshape(by_place.shape)
            terms["offset"] = errors["offset"][rows, columns]
        probe = Probe(model, shown, readings.t, replace(probe.calibration, terms=terms))
    series = SensorSeries(
        names=shown.names, x=shown.x, y=shown.y, t=readings.t, model=probe(u), readings=values
    )
    residuals = Residuals(
        t=readings.t,
        by_time=by_time,
        by_place=by_place,
        x=layout.x,
        y=layout.y,
        noise=observation.noise,
    )
    t, kept = whole_steps(comm, schedule, u)
    return Temperatures(
        t=t,
        u=kept,
        sensors=series,
        residuals=residuals,
        instrument=errors,
    )


def _telling_pixels(film: Array, by_place: Array) -> tuple[Array, Array]:
    """A few pixels, from the one that changes most to one that changes little."""
    some = film[:: max(1, len(film) // 8)]
    change = np.nan_to_num(np.fmax.reduce(some) - np.fmin.reduce(some))
    read = np.flatnonzero(np.isfinite(by_place))
    levels = change.flat[read].max() * np.array([1, 0.7, 0.45, 0.25, 0.1])
    chosen = np.unique([read[np.abs(change.flat[read] - level).argmin()] for level in levels])
    rows, columns = np.unravel_index(chosen, by_place.shape)
    return rows, columns
