"""Warnings on the unknowns of a fit: those that it does not determine, and edges that it blurs."""

from collections.abc import Iterable, Iterator

import numpy as np

from parcpm._inverse.algebra.symmetric import Symmetric, held
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.optimiser.driver import Iterate
from parcpm._inverse.optimiser.undetermined import sizes_of
from parcpm._inverse.priors.confounding import may_be_confounded, pinned
from parcpm._inverse.priors.prior import Linear
from parcpm._space.tensor import COORDINATES

_EDGY, _EDGY_FROM = 1.5, 16
"""The `Posterior.finest` above which a field seems to have edges, and the least degree for it."""


def edge_warnings(last: Iterate, tau: float) -> Iterator[str]:
    fit, posterior = last.fit, last.posterior
    if not posterior:
        return
    rough = [
        each
        for each in fit.unknowns.functions
        if np.max(posterior.finest.get(each.name, 0)) > _EDGY
    ]
    fields = (f for f in rough if f.prior == "smooth" and f.bases[0].variable in COORDINATES)
    keys = (
        f"functions.{each.name}" if each.declared else "inverse"
        for each in fields
        if max(each.shape) > _EDGY_FROM
    )
    for key in dict.fromkeys(keys):
        yield (
            "the readings show finer detail than the smooth prior can represent, as at the edge of "
            f'a flaw or a joint. It blurs an edge and adds ripples; try {key}.prior = "sharp"'
        )
    for each in fit.unknowns.in_time if fit.misfit > tau else ():
        if each.declared and (each.prior == "sharp" or each in rough):
            yield (
                f"{each.name} may change faster than its {each.shape[0]:,} values can follow, "
                "which would explain the misfit. Fit a shorter time, or leave out time.steps"
            )
    has_cells = any(each.prior == "sharp" for each in fit.unknowns.fields)
    if has_cells and fit.misfit > tau and posterior.leeway > fit.squares - fit.count:
        yield (
            "the cells may be too coarse for the edges that the readings show, which alone would "
            "explain the misfit. Raise inverse.cells, and leave out mesh.n"
        )


def undetermined_constants(last: Iterate) -> list[str]:
    """The constants that the readings do not determine, apart from those that they confuse."""
    names = [each.name for each in last.fit.unknowns.constants]
    if not last.posterior:
        return []
    confused = {name for group in last.posterior.confusions(last.fit.unknowns) for name in group}
    variances = np.diagonal(last.posterior.constants) - last.posterior.budget.get("model", 0)
    vague = ~(variances < sizes_of(last.fit) ** 2)
    return [
        name
        for name, is_vague in zip(names, vague, strict=True)
        if is_vague and name not in confused
    ]


def confounded(last: Iterate) -> list[set[str]]:
    """The groups of unknowns, with a declared function in each, that the readings cannot tell
    apart. Collective."""
    fit, quadratic, comm = last.fit, last.local and last.local.quadratic, last.fit.plate.job.comm
    if not (may_be_confounded(fit.unknowns) and quadratic and quadratic.gradient is not None):
        return []
    count = fit.unknowns.count
    matrix = Symmetric(comm, quadratic.product(np.eye(count)[:, held(count, comm)]))
    linear = Linear.of(fit, Normal(quadratic.gradient, matrix, matrix.times), fit.variance)
    return pinned(fit, linear, last.memory.learnt)[1]


def confusion_warnings(groups: Iterable[Iterable[str]]) -> list[str]:
    return [
        f"the readings cannot tell {', '.join(others)} and {final} apart: a change of one can be "
        "made up for by the rest. Take one of them out of inverse.unknowns, or add an experiment"
        for *others, final in groups
    ]


def constant_warnings(last: Iterate) -> list[str]:
    if not last.posterior:
        return []
    unknowns, undetermined = last.fit.unknowns, undetermined_constants(last)
    warnings = confusion_warnings(last.posterior.confusions(unknowns))
    columns, variances = unknowns.of_constants, np.diagonal(last.posterior.constants)
    at_bound = (last.fit.point == unknowns.bounds).any(axis=0)[columns]
    names = (each.name for each in unknowns.constants)
    for name, bounded, variance in zip(names, at_bound, variances, strict=True):
        if np.isinf(variance):
            warnings.append(f"{name} has no effect on the readings, so it is not determined")
        elif name in undetermined:
            warnings.append(
                f"{name} is not determined: the readings hardly depend on it. The other error bars "
                "allow for that. Take it out of inverse.unknowns, or add a sensor that it affects"
            )
        elif bounded:
            warnings.append(f"{name} ends on a bound, where its standard error says little")
    return warnings
