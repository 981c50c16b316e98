"""The first guess of an iterative solve, from the polynomial through the stages before."""

from functools import lru_cache
from math import prod

import numpy as np

from parcpm._heat.schedule import Schedule
from parcpm._parallel.ranks import Slab
from parcpm._types import Array

_LOOKED_AT = 1024
"""About the number of a large grid's nodes from which the polynomial's order is chosen."""


@lru_cache(maxsize=1024)
def _newton_form(lengths: tuple[float, ...], slot: int, slots: int) -> Array:
    """[order, slot in the ring]: the weights of the terms of the polynomial through the latest
    stages, one step on. `lengths` has their steps' over that one's, the latest first."""
    t = -np.cumsum([1, *lengths])
    gaps = np.cumprod(t[:, None] - t + np.eye(len(t)), axis=1).T
    weights = np.zeros((len(lengths), slots))
    terms = np.tril(1 / gaps)[1:] * np.cumprod(-t[:-1])[:, None]
    weights[:, (slot - np.arange(len(t))) % slots] = terms
    return weights


class Predictor:
    """Keeps this rank's rows of some fields at the latest stages, up to a polynomial's `order`."""

    def __init__(self, schedule: Schedule, slab: Slab, order: int, fields: int = 1) -> None:
        self._schedule, self._slab, self._order = schedule, slab, order
        self._past = np.zeros((order + 1, fields, slab.size))
        stride = prod(slab.whole) // _LOOKED_AT | 1
        self._some = slice(-slab.rows.start * prod(slab.shape[1:]) % stride, None, stride)
        self._first = self._stage = -2

    def remember(self, stage: int, u: Array) -> Array:
        """Returns its flat copy of u. Damped and undamped stages follow different polynomials."""
        damped = self._schedule.damped
        if stage != self._stage + 1 or damped[stage] != damped[stage + 1]:
            self._first = stage
        self._stage, now = stage, self._past[stage % len(self._past)].reshape(-1)
        now[:] = u.ravel()
        return now

    def change(self) -> Array:
        """The next change, from the terms of Newton's polynomial while they shrink. Collective."""
        stage, slots, durations = self._stage, len(self._past), self._schedule.durations
        order = min(stage - self._first, self._order)
        if not order:
            return np.zeros(self._past[0].size)
        lengths = (durations[stage : stage - order : -1] / durations[stage + 1]).round(12)
        weights = _newton_form((*lengths.tolist(),), stage % slots, slots)
        terms = weights @ self._past[..., self._some].reshape(slots, -1)
        squares = self._slab.sum((terms * terms).sum(axis=1))
        return weights[: squares.argmin() + 1].sum(axis=0) @ self._past.reshape(slots, -1)
