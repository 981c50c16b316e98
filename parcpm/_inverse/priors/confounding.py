"""Unknowns that the readings cannot tell from a declared function, as in a product of two.

Each unknown's level is moved, and the rest follow as a wide prior lets them. If that prior resists
more than the readings do, they do not determine the level. A prior that is learnt would then shrink
the function to nothing, so the level is pinned where it is.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from parcpm._case.setup import Matern
from parcpm._inverse.priors.decay import Decay
from parcpm._inverse.priors.prior import Learnt, Linear
from parcpm._inverse.priors.smooth import Minimum
from parcpm._inverse.problem import Fit
from parcpm._inverse.unknowns import Unknowns

_WIDER = 10.0
_OF_THE_READINGS = 0.5
"""The readings' least share in what resists the move."""
_TAKES_PART = 0.05
"""An unknown's least effect on the readings in a move, squared and relative to the largest."""


def may_be_confounded(unknowns: Unknowns) -> set[str]:
    """The functions to look at. A stated prior is the user's own."""
    names = {each.name for each in unknowns.declared if not isinstance(each.prior, Matern)}
    return names if len(unknowns.slices) > 1 else set()


def pinned(fit: Fit, linear: Linear, learnt: Learnt) -> tuple[Linear, list[set[str]]]:
    """The linearisation as if such levels had been measured, and the groups of unknowns that they
    are confounded in. Collective."""
    unknowns, comm, groups = fit.unknowns, linear.matrix.comm, list[set[str]]()
    if not (functions := may_be_confounded(unknowns)):
        return linear, groups
    decay, masks = Decay(unknowns.functions), np.zeros((len(unknowns.slices), unknowns.count))
    for mask, own in zip(masks, unknowns.slices.values(), strict=True):
        mask[own] = 1
    deviations = _WIDER * decay.deviations(decay.centre if learnt.hyper is None else learnt.hyper)
    deviations, readings = np.r_[deviations, linear.wide_deviations(fit)], linear.matrix
    uniforms, minimum = masks * np.concatenate([each.uniform for each in unknowns]), None
    for uniform, level in zip(
        uniforms[::-1], (masks * readings.times(uniforms))[::-1], strict=True
    ):
        minimum = minimum or Minimum.of(linear, deviations)
        move = minimum.solve(level)
        resisted, parts = move @ linear.matrix.times(move), masks * move
        effects = np.sum(parts * readings.times(parts), axis=1)
        group = set(compress(unknowns.slices, effects > _TAKES_PART * effects.max()))
        is_free = resisted < _OF_THE_READINGS * (move @ level) and len(group) > 1
        if group := comm.bcast(group if is_free and group & functions else None):
            pin = np.outer(level, level[readings.mine] / (uniform @ level))
            linear = replace(linear, matrix=replace(readings, columns=linear.matrix.columns + pin))
            group = group.union(*(each for each in groups if each & group))
            groups, minimum = [*(each for each in groups if not each & group), group], None
    return linear, groups
