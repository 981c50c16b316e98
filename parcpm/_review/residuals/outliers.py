"""Single readings that lie far from the model, while those before and after them do not."""

from dataclasses import dataclass, replace
from math import log

import numpy as np

from parcpm._instrument.observation import Mismatch, Observation
from parcpm._inverse.problem import Fit
from parcpm._review.residuals.leftover import QUIETEST
from parcpm._types import Array, Comm, Stages

_CHANCE = 1e-4
"""The probability that Gaussian noise gives an outlier anywhere in an experiment."""
LONGEST_RUN, _SAMPLE, _OWN_SCALE_FROM = 3, 1 << 20, 50
"""The most outliers in a row; the number of readings sampled for the scatter; and the number from
which a sensor gets a scatter of its own."""
_FEW = 0.01
"""The part of the readings that may be dropped from a result that is trusted."""
_BENT = 0.1
"""The part of an outlier's residual that its neighbours may have, as it bends the fit."""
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


def limit_of(count: int) -> float:
    """How many standard deviations off an outlier is, among so many readings."""
    return (2 * log(count / _CHANCE)) ** 0.5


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


def outliers_of(fit: Fit, number: int, error: float, anew: bool = False) -> Outliers | None:
    """An experiment's outliers, or None; with `anew`, also those that have been dropped. They must
    outweigh the discretisation, whose squared `error` is given. Collective."""
    seen, mismatch = fit.observations[number], fit.mismatches[number]
    if anew and len(seen.dropped):
        seen, mismatch = seen.with_none_dropped(), replace(mismatch, peak=np.inf)
    history = bool(fit.setup.inverse and fit.setup.inverse.has_history)
    found = _outliers(seen, mismatch, fit.trajectories[number], fit.plate.job.comm, history)
    return found if found and found.squares > error else None


def are_few(observation: Observation) -> bool:
    """Whether an experiment's dropped readings may well be accidents."""
    return len(observation.dropped) <= max(LONGEST_RUN, _FEW * observation.count)


def dropped_from(observation: Observation, u: Stages) -> tuple[Outliers, Array]:
    """The readings that a fit has dropped, and for each reading - model."""
    (times, places), whole = (
        np.divmod(observation.dropped, len(observation.by_place)),
        observation.with_none_dropped(),
    )
    residuals = np.zeros(len(times))
    for chunk in observation.probe.chunks:
        if (own := (times >= chunk.start) & (times < chunk.stop)).any():
            residuals[own] = -whole.difference(u, chunk)[times[own] - chunk.start, places[own]]
    sizes = (
        np.abs(residuals) / np.broadcast_to(observation.noise, observation.by_place.shape)[places]
    )
    order = np.argsort(-sizes, kind="stable")
    return Outliers(times[order], places[order], float(sizes @ sizes)), residuals[order]


def _outliers(
    observation: Observation, mismatch: Mismatch, u: Stages, comm: Comm, beside_history: bool
) -> Outliers | None:
    count, times = observation.count, len(observation.by_time)
    limit = limit_of(count)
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
    firsts = np.diff(places * (times + 1) + rows, prepend=-2) != 1
    runs = np.cumsum(firsts) - 1
    high = sizes > _BENT * np.maximum.reduceat(np.r_[sizes, 0], np.flatnonzero(firsts))[runs]
    brief = high & (np.bincount(runs, high)[runs] <= min(LONGEST_RUN, times // 8))
    far = sizes > limits[places]
    chosen = np.flatnonzero(brief & far)
    # Where most of the large residuals last, the brief ones are their fringes.
    if not len(chosen) or (sizes[chosen] ** 2).sum() < (sizes[far] ** 2).sum() / 2:
        return None
    chosen = chosen[np.argsort(-sizes[chosen], kind="stable")]
    return Outliers(rows[chosen], places[chosen], float((sizes[chosen] ** 2).sum()))
