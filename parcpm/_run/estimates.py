"""A result's entries on its unknowns: the constants, the cells, and the spreads to draw from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parcpm._case.field import written
from parcpm._inverse.bases import Piecewise
from parcpm._inverse.optimiser.driver import Iterate
from parcpm._inverse.posterior import Posterior, correlation
from parcpm._inverse.problem import Fit
from parcpm._inverse.unknowns import Unknown
from parcpm._output.contents import BAND, CellFields, FunctionValues, Spread
from parcpm._review.cautions import undetermined_constants
from parcpm._review.estimate import (
    Comparison,
    Estimate,
    by_constant,
    slopes_of,
)
from parcpm._run.record import with_y
from parcpm._types import Array


def constants_of(
    last: Iterate, estimate: Estimate, posterior: Posterior | None, confounded: set[str]
) -> dict[str, Any]:
    """The summary's entries on the unknown constants. An undetermined logarithm has no standard
    error, as it may be off by any factor; nor has one that is `confounded` with a function."""
    fit, names = last.fit, [each.name for each in last.fit.unknowns.constants]
    found: dict[str, Any] = {"constants": {name: estimate.constants[name] for name in names}}
    if not posterior:
        return found | {"constants_std": {}, "constants_correlation": {}, "budget": {}}
    vague = undetermined_constants(last)
    lost = [
        np.inf if each.name in confounded or (each.logarithmic and each.name in vague) else 0
        for each in fit.unknowns.constants
    ]
    variances = {**posterior.budget, "noise": posterior.budget["noise"] + lost}
    parts = {cause: by_constant(fit, estimate, each**0.5) for cause, each in variances.items()}
    signs = np.sign(slopes_of(fit))
    rows = (correlation(posterior.constants * signs * signs[:, None])).tolist()
    by_name = {
        a: estimate.named(dict(zip(names, row, strict=True)))
        for a, row in zip(names, rows, strict=True)
    }
    return found | {
        "constants_std": by_constant(
            fit, estimate, (np.diagonal(posterior.constants) + lost) ** 0.5
        ),
        "constants_correlation": estimate.named(by_name),
        "budget": {name: {cause: part[name] for cause, part in parts.items()} for name in names},
    }


def _std(function: Unknown, value: Array, posterior: Posterior) -> Array:
    scale = value if function.logarithmic else function.unit
    return posterior.functions[function.name] ** 0.5 * scale


def functions_of(
    fit: Fit, comparison: Comparison, estimate: Estimate, posterior: Posterior | None
) -> dict[str, FunctionValues]:
    found = {}
    for each in fit.unknowns.declared:
        value, points = estimate.functions[each.name], each.points(fit.equations[0])
        parts = {written(variable): line for variable, line in points.items()}
        if posterior and each.name in posterior.functions:
            half = BAND * posterior.functions[each.name] ** 0.5
            half = np.minimum(half, 300) if each.logarithmic else half
            parts["lower"], parts["upper"] = (np.asarray(each.of(value, h)) for h in (-half, half))
            parts["std"] = _std(each, value, posterior)
        if comparison.truth and each.name in comparison.given:
            parts["truth"] = comparison.truth.functions[each.name]
        found[each.name] = FunctionValues(value=value, **parts)
    return found


def spreads_of(
    fit: Fit, estimate: Estimate, posterior: Posterior, of_constants: Mapping[str, float]
) -> dict[str, Spread]:
    """What `Result.draw` needs of each unknown that has error bars."""
    spreads, by_name = {}, estimate.named({each.name: each for each in fit.unknowns})
    for name in posterior.variances(fit.unknowns):
        fitted, value = by_name[name], estimate.value(name)
        std = _std(fitted, value, posterior) if fitted.bases else np.array(of_constants[name])
        if fitted in fit.unknowns.conductivities:
            value, std = np.atleast_2d(value, std)
        spreads[name] = Spread(
            value=value,
            std=std,
            logarithmic=np.array(fitted.logarithmic),
            roots=fit.unknowns.part(fitted, posterior.roots).astype(
                np.float32 if fitted.bases else float
            ),
            modes={
                written(b.variable): m
                for b, m in zip(fitted.bases, fitted.modes(fit.equations[0]), strict=True)
            },
        )
    return spreads


def cells_of(fit: Fit, estimate: Estimate, std: Array) -> CellFields:
    """The fields on the cells. A cell has the relative deviation of the node nearest its centre."""
    equation, grid = fit.equations[0], fit.grid
    cells = (b.edges for b in fit.unknowns.fields[0].bases[::-1] if isinstance(b, Piecewise))
    edges = [axis.range.at(each) for axis, each in zip(grid.axes, cells, strict=True)]
    centres = [(each[:-1] + each[1:]) / 2 for each in edges]
    values, shape = {**equation.constants, "t": 0.0}, fit.unknowns.fields[0].shape
    fields = (equation.material.k11, equation.material.k22)[:: -1 if estimate.swaps else 1]
    k = np.array(
        [np.broadcast_to(field({**values, **grid.lattice(centres)}), shape) for field in fields]
    )
    nearest = [
        np.abs(axis.nodes - each[:, None]).argmin(axis=1)
        for axis, each in zip(grid.axes, centres, strict=True)
    ]
    k, std = with_y(k), with_y(k * (std / estimate.k)[(..., *np.ix_(*nearest[::-1]))])
    x, y = [*edges, np.zeros(2)][:2]
    return CellFields(x=x, y=y, k11=k[0], k22=k[1], k11_std=std[0], k22_std=std[1])
