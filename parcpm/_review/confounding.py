"""Unknowns that the readings cannot tell from a declared function.

A learnt prior still picks one answer among those that fit alike, and gives it an error bar. So each
unknown's level is moved, with the rest following as the posterior lets them. If the prior resists
that more than the readings do, the level is the prior's.
"""

from functools import partial
from itertools import compress

import numpy as np

from parcpm._case.setup import Matern
from parcpm._inverse.algebra.symmetric import held
from parcpm._inverse.jacobian.normal import Quadratic
from parcpm._inverse.optimiser.driver import Iterate
from parcpm._parallel.collectives import joined
from parcpm._types import Array, Comm

_OF_THE_READINGS = 0.5
"""The readings' least share in what resists the move."""
_TAKES_PART = 0.05
"""An unknown's least effect on the readings in a move, squared and relative to the largest."""


def _times(quadratic: Quadratic, comm: Comm, vectors: Array) -> Array:
    return joined(comm, quadratic.product(vectors[:, held(vectors.shape[1], comm)]).T).T


def confounded_functions(last: Iterate) -> list[str]:
    """A warning for each such group of unknowns. A stated prior is the user's own. Collective."""
    unknowns, local, comm = last.fit.unknowns, last.local, last.fit.plate.job.comm
    learnt = {each.name for each in unknowns.declared if not isinstance(each.prior, Matern)}
    if not (learnt and local) or len(unknowns.slices) < 2:
        return []
    times, masks = (
        partial(_times, local.quadratic, comm),
        np.zeros((len(unknowns.slices), unknowns.count)),
    )
    for mask, own in zip(masks, unknowns.slices.values(), strict=True):
        mask[own] = 1
    levels = masks * times(masks * np.concatenate([each.uniform for each in unknowns]))
    groups: list[set[str]] = []
    for level in levels:
        move = comm.bcast(local.inverse(level))
        products = (parts := masks * move) @ times(parts).T
        effects = np.diagonal(products)
        if comm.bcast(products.sum() < _OF_THE_READINGS * (move @ level)):
            group = set(compress(unknowns.slices, effects > _TAKES_PART * effects.max()))
            if len(group) > 1 and group & learnt:
                touched = [each for each in groups if each & group]
                groups = [each for each in groups if each not in touched] + [group.union(*touched)]
    return [
        f"the readings cannot tell {', '.join(others)} and {final} apart: a change of one can be "
        "made up for by the rest, and only the prior decides. Take one of them out of "
        "inverse.unknowns, or add a sensor or an experiment"
        for *others, final in map(sorted, groups)
    ]
