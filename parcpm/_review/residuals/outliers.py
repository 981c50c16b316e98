"""Single readings that lie far from the model, while those before and after them do not."""

from dataclasses import dataclass
from math import log

import numpy as np

from parcpm._instrument.observation import Mismatch, Observation
from parcpm._review.residuals.diagnosis import QUIETEST
from parcpm._types import Array, Comm, Stages

_CHANCE = 1e-4
"""The probability that Gaussian noise gives an outlier anywhere in an experiment."""
_LONGEST_RUN, _SAMPLE, _OWN_SCALE_FROM = 3, 1 << 20, 50
"""The most outliers in a row; the number of readings sampled for the scatter; and the number from
which a sensor gets a scatter of its own."""
_MEDIAN_TO_DEVIATION = 1.4826
_AT_A_JUMP = 2.0
"""The residual's scatter, in units of the noise, where a fitted history rounds off a jump."""


@dataclass(frozen=True, eq=False)
class Outliers:
    """An experiment's outliers, the largest first."""

    times: Array
    places: Array
    """`times` and `places` are indices into the readings."""
    squares: float


def _scatter(observation: Observation, u: Stages) -> Array:
    """Each place's standard deviation of the residual, from the median, in units of the noise."""
    chunks, weights = observation.probe.chunks, observation.weights
    some = chunks[:: 1 + len(observation.by_time) * len(observation.by_place) // _SAMPLE]
    roots = np.sqrt(np.concatenate([weights.at(chunk) for chunk in some]))
    sizes = np.abs(np.concatenate([observation.difference(u, chunk) for chunk in some])) * roots
    median = np.full(sizes.shape[1], np.median(sizes[roots > 0]) if roots.any() else np.inf)
    counts = np.count_nonzero(roots, axis=0)
    if len(own := np.flatnonzero(counts >= _OWN_SCALE_FROM)) and not observation.probe.filmed:
        middles = np.sort(sizes[:, own], axis=0)[-(counts[own] // 2), np.arange(len(own))]
        median[own] = np.maximum(median[own], middles)
    return np.maximum(_MEDIAN_TO_DEVIATION * median, QUIETEST**0.5)


def outliers(
    observation: Observation, mismatch: Mismatch, u: Stages, comm: Comm, beside_history: bool
) -> Outliers | None:
    """The outliers among an experiment's readings, or None if there are none. Collective."""
    count, times = observation.count, len(observation.by_time)
    limit = (2 * log(count / _CHANCE)) ** 0.5
    if mismatch.peak < (limit - 1) * min(1.0, max(mismatch.squares / count, QUIETEST) ** 0.5):
        return None
    scatter, weights, found = _scatter(observation, u), observation.weights, [np.zeros((3, 0))]
    scatter = np.maximum(scatter, _AT_A_JUMP * beside_history)
    # The median of a small sample may be low by chance.
    limits = limit * scatter * (1 + 2.5 / min(count, times if np.ptp(scatter) else count) ** 0.5)
    for chunk in weights.chunks:
        sizes = np.abs(observation.difference(u, chunk)) * np.sqrt(weights.at(chunk))
        rows, places = np.nonzero(sizes > limits / 2)
        found.append(np.stack([rows + chunk.start, places, sizes[rows, places]]))
    rows, places, sizes = np.hstack(comm.allgather(np.hstack(found)))
    order = np.lexsort((rows, places))
    rows, places, sizes = rows[order].astype(int), places[order].astype(int), sizes[order]
    runs = np.cumsum(np.diff(places * (times + 1) + rows, prepend=-2) != 1)
    brief = np.bincount(runs)[runs] <= min(_LONGEST_RUN, times // 8)
    far = sizes > limits[places]
    chosen = np.flatnonzero(brief & far)
    # Where most of the large residuals last, the brief ones are their fringes.
    if not len(chosen) or (sizes[chosen] ** 2).sum() < (sizes[far] ** 2).sum() / 2:
        return None
    chosen = chosen[np.argsort(-sizes[chosen], kind="stable")]
    return Outliers(rows[chosen], places[chosen], float((sizes[chosen] ** 2).sum()))
