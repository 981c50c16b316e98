"""Turns the last iterate of an inversion into a `Result`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from parcpm._case.document import to_toml
from parcpm._case.geometry import Sensors
from parcpm._case.setup import PRINCIPAL, Inverse
from parcpm._heat.equation import Equation
from parcpm._instrument.errors import KINDS
from parcpm._instrument.observation import Observation
from parcpm._instrument.probe import Probe
from parcpm._inverse.optimiser.driver import Iterate
from parcpm._inverse.problem import Fit, Problem
from parcpm._march.trajectory import whole_steps
from parcpm._output.contents import Angle, Residuals, SensorSeries, Temperatures
from parcpm._output.result import Result
from parcpm._parallel.job import Job
from parcpm._parallel.streaming import by_pieces
from parcpm._readers.messages import counted, listed
from parcpm._review.cautions import confounded, confusion_warnings, constant_warnings, edge_warnings
from parcpm._review.error_bars import Appraisal
from parcpm._review.estimate import (
    Comparison,
    Estimate,
    angle_determined,
    conductivity_errors,
    estimate_of,
)
from parcpm._review.fineness.symptoms import resolution_warnings
from parcpm._review.residuals.advice import Explanation, name_of
from parcpm._review.residuals.outliers import dropped_from
from parcpm._review.shifts import root_mean_square
from parcpm._review.simulation import Simulation
from parcpm._review.structure import undecided, verdicts
from parcpm._review.temperatures import out_of_range
from parcpm._run.estimates import cells_of, constants_of, functions_of, spreads_of
from parcpm._run.record import (
    breaks_of,
    conductivities,
    coordinates,
    describe,
    face_of,
    places_of,
    principal_axes,
    summary_of,
    with_y,
)
from parcpm._types import Array, Comm, Stages

_MOST_LISTED = 1000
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
    last, posterior, setup = accuracy.last, accuracy.posterior, problem.plate.setup
    fit, unknowns, estimate = last.fit, last.fit.unknowns, estimate_of(last.fit)
    comparison, bayes = Comparison(fit, estimate), inverse.method == "bayes"
    truth = comparison.truth
    shape = (1, *unknowns.fields[0].shape)[-2:] if unknowns.conductivities else ()
    errors_of_k = conductivity_errors(fit, estimate, posterior) if bayes and posterior else []
    experiments, warnings = {}, constant_warnings(last)
    if too_few := fit.count < len(inverse.unknowns):
        warnings.append(
            f"there are fewer readings ({fit.count}) than unknowns ({len(inverse.unknowns)}), so "
            "many answers fit them alike. Add readings, or take unknowns off the list"
        )
    warnings += confusion_warnings(map(sorted, groups := confounded(last)))
    warnings += accuracy.warnings(setup, limit)
    warnings += edge_warnings(last, inverse.tau)
    warnings += (
        left := out_of_range(fit.setup, Simulation(fit.equations, fit.trajectories), problem.job)
    )
    with problem.job.phase("misfit"):
        outliers = _outliers(fit, problem.job)
        for equation, observation, u in zip(
            fit.equations, fit.observations, fit.trajectories, strict=True
        ):
            experiments[equation.experiment.name] = found = _temperatures(
                equation, observation, u, problem.job.comm
            )
            warnings += [] if accuracy.shifts else resolution_warnings(equation, found.u)
            warnings += _heating_warnings(equation.experiment.name, found)
    optional: dict[str, Any] = {}
    for number, key in enumerate(PRINCIPAL[: len(estimate.k)]):
        if truth and comparison.knows(key):
            optional[f"{key}_truth"] = with_y(truth.k)[number]
        if errors_of_k:
            for part, values in zip(("std", "support"), errors_of_k[number], strict=True):
                optional[f"{key}_{part}"] = values if values is None else np.atleast_2d(values)
    if posterior and "theta" in posterior.information:
        t, grid = fit.equations[0].schedule.step_times(), fit.grid

        def hold(u: Array) -> Array:
            slopes = grid.join(np.hypot(*grid.gradient(u)[:2]))
            return np.asarray(grid.mean(slopes * np.abs(estimate.k[0] - estimate.k[1])))

        leverage = np.sum(
            [np.interp(t, e.t, by_pieces(hold, e.u)) for e in experiments.values()], 0
        )
        optional["theta"] = Angle(
            t=t,
            value=estimate.theta,
            determined=angle_determined(fit, posterior, leverage),
            std=posterior.functions["theta"] ** 0.5 if bayes else None,
            truth=truth.theta if truth and comparison.knows("theta") else None,
        )
    instruments = _instruments(problem, appraisal)
    summary = summary_of("invert", setup, problem.job, warnings) | _outcome(
        inverse,
        last,
        accuracy.accounts_for_misfit(inverse.tau),
        problem.weighting.scales,
        bool(appraisal.findings),
    )
    summary |= constants_of(last, estimate, posterior, set().union(*groups))
    summary |= instruments | {"outliers": outliers}
    summary["diagnosis"] = _diagnosis(appraisal.findings, fit, estimate)
    if errors := comparison.errors():
        summary["errors"] = errors
    if (doubted := appraisal.findings or too_few or groups or left) or posterior:
        summary["trusted"] = summary["succeeded"] and accuracy.trusted and not doubted
    summary["discretisation"] = describe(setup, accuracy.used) | accuracy.summary(estimate)
    if unknowns.conductivities:
        summary["structure"] = _structure(appraisal, summary["succeeded"])
    if shape and unknowns.fields[0].prior == "sharp":
        summary["cells"] = list(shape[::-1])
        optional["cells"] = cells_of(fit, estimate, np.array([std for std, _ in errors_of_k]))
    elif shape and bayes:
        summary["degree"] = [size - 1 for size in shape[::-1]]
    if posterior and posterior.determined is not None:
        summary["effective_parameters"] = posterior.determined
        optional["spectrum"] = posterior.spectrum
    return Result(
        **coordinates(fit.grid),
        breaks=breaks_of(fit.grid),
        **conductivities(estimate.k),
        axes=principal_axes(fit.equations[0]) + estimate.turned,
        experiments=experiments,
        summary=summary,
        case=to_toml(setup.tables),
        history=history,
        functions=functions_of(fit, comparison, estimate, posterior),
        posterior=spreads_of(fit, estimate, posterior, summary["constants_std"])
        if posterior
        else {},
        **optional,
    )


def _diagnosis(
    findings: Sequence[Explanation], fit: Fit, estimate: Estimate
) -> list[dict[str, Any]]:
    """The summary's entries. An experiment's shares add up to 1 at most."""
    fitted, entries = fit.equations[0].constants, []
    for each in findings:
        total = sum(
            f.share
            for f in findings
            if f.experiment in (each.experiment, None) or not each.experiment
        )
        moves = {
            c.name: each.constants.get(c.name, fitted[c.name]) - fitted[c.name]
            for c in fit.unknowns.constants
        }
        constants = {
            name: estimate.constants[name] + move for name, move in estimate.named(moves).items()
        }
        own = {"share": each.share / max(total, 1), "lines": [*each.lines], "alike": [*each.alike]}
        entries.append(asdict(each) | own | {"constants": constants})
    return entries


def _structure(appraisal: Appraisal, succeeded: bool) -> dict[str, Any]:
    accuracy, last = appraisal.accuracy, appraisal.accuracy.last
    if succeeded and not appraisal.findings:
        assert last.local
        errors = [2 * shift.step for shift in accuracy.shifts.values()]
        errors += [3 * shift.step for shift in appraisal.doubts]
        determined = last.posterior.determined if last.posterior else None
        most = determined or min(len(last.fit.point), last.fit.count)
        found = verdicts(last.fit, last.local.quadratic, errors, most)
    else:
        found = undecided(last.fit, "the fit has not converged, or leaves something unexplained")
    return {key: asdict(verdict) for key, verdict in found.items()}


def _outcome(
    inverse: Inverse, last: Iterate, too_coarse: bool, scales: Sequence[float], diagnosed: bool
) -> dict[str, Any]:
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
        if (raised := max(scales, default=1.0)) > 1:
            reason += f", but only once that is raised to {raised:.3g} times its first estimate"
    elif last.stop == "converged":
        reason = f"this is the best fit, and {size}"
    else:
        reason = f"the fit has all but stopped improving, and {size}"
    if last.obstacle:
        reason += f". A longer step is not possible: {last.obstacle}"
    elif too_coarse:
        reason += ". The error of the mesh and the steps accounts for that: make them finer"
    elif not explained:
        lead = "If the model still" if last.stop == "max_iterations" else "The model"
        reason += (
            f". {lead} does not explain the readings to within their noise"
            + ": check the source, the sides, the noise level and the first guesses' units"
            * (not diagnosed)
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


def _instruments(problem: Problem, appraisal: Appraisal) -> dict[str, Any]:
    """The summary's entries on each experiment's noise and its instrument's fitted errors."""
    summary: dict[str, Any] = {"noise": {}, "instrument": {}}
    for number, seen in enumerate(appraisal.accuracy.last.fit.observations):
        experiment = problem.plate.setup.experiments[number]
        summary["noise"][experiment.name] = seen.noise.tolist()
        if seen.error_fit:
            deviations = appraisal.deviations.get(number, {})
            summary["instrument"][experiment.name] = _instrument(seen.probe, deviations)
        if (seen.noise != experiment.noise).any():
            problem.job.note(
                f"the noise of {experiment.name} is re-estimated from the fit as {seen.noise:.3g}, "
                f"in place of {experiment.noise:.3g}"
            )
    return summary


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


def _outliers(fit: Fit, job: Job) -> list[dict[str, Any]]:
    """The summary's list of the dropped readings, the worst of each experiment first."""
    entries = []
    for equation, seen, u in zip(fit.equations, fit.observations, fit.trajectories, strict=True):
        (found, residuals), experiment = dropped_from(seen, u), equation.experiment
        own = [
            {
                "experiment": experiment.name,
                "sensor": name_of(experiment, place),
                "t": float(seen.probe.t[time]),
                "reading": float(seen.data[time, place]),
                "residual": float(residual),
            }
            for time, place, residual in zip(
                found.times[:_MOST_LISTED], found.places, residuals, strict=False
            )
        ]
        if own:
            cells = listed((f"{each['sensor']} at t = {each['t']:g}" for each in own), 4)
            job.note(f"{counted(len(residuals), 'outlier')} of {experiment.name} left out: {cells}")
        entries += own
    return entries


def _heating_warnings(name: str, found: Temperatures) -> Iterator[str]:
    """Warn if the readings change and the model does not, as with a source that is in watts."""
    assert found.sensors and found.sensors.readings is not None and found.residuals
    readings = found.sensors.readings
    read = np.nan_to_num(np.fmax.reduce(readings) - np.fmin.reduce(readings)).max()
    modelled = np.ptp(found.sensors.model, axis=0).max()
    if modelled < _COLD * read and read > 20 * found.residuals.noise.max():
        yield (
            f"the readings of experiment {name} change by {read:.3g}, and the model by only "
            f"{modelled:.2g}. Check the units: a flux is in W/m², and a source in W/m³"
        )


def _temperatures(
    equation: Equation, observation: Observation, u: Stages, comm: Comm
) -> Temperatures:
    """An experiment's temperatures, readings and residuals. It reuses the memory of u[stage]."""
    experiment = equation.experiment
    layout, readings, probe = experiment.layout, experiment.readings, observation.probe
    assert layout is not None and readings is not None
    errors = dict(probe.calibration.terms)
    layout = layout.at(equation.constants)
    by_time, by_place = observation.profiles(u)
    by_place = by_place.reshape(readings.values.shape[1:])
    if isinstance(layout, Sensors):
        shown, values, model = layout, observation.of_places(np.arange(len(layout.x))), probe(u)
    else:
        rows, columns = _telling_pixels(readings.values, by_place)
        names = tuple(
            f"row {row}, column {column}" for row, column in zip(rows, columns, strict=True)
        )
        few, terms = layout.placed([layout.x[columns], layout.y[rows]]), dict(errors)
        places, values = few.places, observation.of_places(rows * len(layout.x) + columns)
        if layout.centre:
            places = [np.hypot(*few.from_centre)]
        if face := layout.face:
            places.insert(
                face.axis, np.full(len(rows), equation.grid.axes[face.axis].ends[face.end])
            )
        shown = Sensors(few.x, few.y, names=names).placed(places)
        if "offset" in errors:
            errors["offset"] = errors["offset"].reshape(by_place.shape)
            terms["offset"] = errors["offset"][np.ix_(rows, columns)].ravel()
        probe = Probe(equation, few, readings.t, replace(probe.calibration, terms=terms))
        model = probe(u)[:, :: len(rows) + 1]
    series = SensorSeries(
        names=shown.names, **places_of(shown), t=readings.t, model=model, readings=values
    )
    residuals = Residuals(
        t=readings.t,
        by_time=by_time,
        by_place=by_place,
        **places_of(layout),
        noise=observation.noise,
    )
    t, kept = whole_steps(comm, equation, u)
    return Temperatures(
        t=t,
        u=with_y(kept),
        face=face_of(layout),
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
