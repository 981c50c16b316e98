"""Which suspects explain a residual better than its noise could by chance.

They are taken in one by one, the best first, and then each is tested against the noise that all
leave. So a second cause does not hide the first, and slow noise is not taken for a cause.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from parcpm._review.residuals.correlation import SIGNIFICANT, Noise, cosines, spectra, surprise
from parcpm._review.residuals.regression import Projection, Regression, Suspect
from parcpm._review.residuals.suspects import narrowed, swaps
from parcpm._review.shifts import root_mean_square
from parcpm._types import Array

QUIETEST = 0.1
"""The least variance that noise is taken to have, relative to the stated. Readings that are far
better than that, as simulated ones are, leave a residual that is all structure and of no matter."""
_LEAST_RATIO, _LEAST_RATIO_OF_MODEL = 2.0, 3.0
"""The least ratios of what a cause, or a model error, explains to what chance would. With many
degrees of freedom, a smaller excess is significant yet within the error of the noise's level."""
_OVERWHELMING = 10.0
"""What one or two columns explain over what they leave, above which no further test is needed."""
_WORTH_A_TRIAL, _MOST_CAUSES = 1.5, 4
_PRICE = 4.0
"""The penalty for each degree of freedom, in noise variances, when suspects are ranked."""
_OF_THE_FIRST = 0.05
"""The least that a cause must explain relative to the first, whose columns are only linear."""
_MODES, _POOLED = 4, 8
"""The most shapes in time, and a picture's blocks along each axis, in the test of the model."""


@dataclass(frozen=True, eq=False)
class Trial:
    """What a suspect adds to a regression."""

    suspect: Suspect
    after: Regression
    explained: float
    pattern: Array

    def _excess(self) -> Iterator[tuple[float, float]]:
        """The ratio of the explained squares to those of chance, and its `surprise`: with the
        places independent, and along the one pattern that was found."""
        noise, freedom = self.after.noise, self.suspect.freedom
        own = min(1.0, float(np.sum(self.pattern**2)) / max(self.explained, 1e-300))
        tests = [(noise.along(self.pattern), freedom)]
        if self.suspect.cause == "flicker":  # blurred noise would move two halves apart as much
            halves = np.cos(np.linspace(0, np.pi, self.pattern.shape[1]))
            tests = [(noise.along(self.pattern * halves), freedom)]
        elif self.suspect.deviations and freedom > 2:
            tests = [(noise.by_places(self.pattern), freedom), (tests[0][0], 1)]
        for level, count in tests:
            prior = (1 - own) * self.after.projection.evidence.ridge
            variance = own * max(level.variance, QUIETEST) + prior
            ratio = self.explained / count / variance
            yield (
                ratio,
                surprise(ratio, count, level.freedom / max(1 - prior / variance, 1e-3) ** 2),
            )

    @property
    def _overwhelms(self) -> bool:
        """Whether a few columns explain nearly all. So large a cause is not linear, and what they
        leave is no measure of the noise."""
        left = max(self.after.cost, QUIETEST * self.pattern.size)
        few = self.suspect.freedom <= min(2, self.pattern.size / 50)
        return few and self.explained > _OVERWHELMING * left

    @property
    def surprise(self) -> float:
        """The significance, corrected for the choice among trials; 0 if the excess is slight."""
        ratio, found = map(min, zip(*self._excess(), strict=True))
        if self._overwhelms:
            return 2 * SIGNIFICANT
        if ratio < _LEAST_RATIO:
            return 0.0
        return float(max(0, max(0, found) ** 2 - 2 * log(self.suspect.trials)) ** 0.5)

    @property
    def plausible(self) -> bool:
        """Whether the fitted size is possible: about 1 for a swap, within limits for an error."""
        suspect, terms = self.suspect, self.after.terms
        if suspect.cause == "swap":
            return 0.75 < self.after.coefficients(suspect)[0] < 1.25
        places = list(suspect.places) or slice(None)
        sizes = (root_mean_square(terms[term][places]) for term in suspect.deviations)
        return all(size < suspect.largest for size in sizes)


class Inquiry:
    """Finds the causes of one experiment's residual. Each must explain `least` squares or more."""

    def __init__(self, base: Regression, suspects: Sequence[Suspect], least: float) -> None:
        self._suspects, self._least = suspects, least
        self._projections = {frozenset[Suspect](): base.projection}
        self._evidence, self.last = base.projection.evidence, base
        self.alone = self._trials(base)
        """The trial of each suspect by itself."""
        self.causes = self._confirmed(self._gathered())
        """The confirmed causes, in the order in which they were taken in."""

    def _regression(self, suspects: Sequence[Suspect]) -> Regression:
        key = frozenset(suspect for suspect in suspects if suspect.deviations)
        if key not in self._projections:
            for old in list(self._projections)[1:-1]:
                del self._projections[old]
            self._projections[key] = Projection(self._evidence, suspects)
        return Regression(self._projections[key], suspects)

    def _trial(self, before: Regression, suspect: Suspect) -> Trial:
        after = self._regression([*before.suspects, suspect])
        return Trial(suspect, after, before.cost - after.cost, before.rest - after.rest)

    def _trials(self, before: Regression) -> list[Trial]:
        sensors = not self._evidence.errors.filmed and before.rest.shape[1] > 1
        taken = {suspect.cause for suspect in before.suspects if not suspect.places}
        suspects = [*self._suspects, *(swaps(before) if sensors else ())]
        suspects.sort(key=lambda suspect: bool(suspect.deviations))
        trials = [self._trial(before, each) for each in suspects if each.cause not in taken]
        for trial in trials[:] if sensors else ():
            if trial.suspect.deviations:
                trials.append(self._trial(before, narrowed(trial.suspect, trial.pattern)))
        return [trial for trial in trials if trial.plausible]

    def _gathered(self) -> list[Suspect]:
        now, trials = self.last, self.alone
        while len(now.suspects) < _MOST_CAUSES:
            trials = [
                t for t in trials if t.explained > self._least and t.surprise > _WORTH_A_TRIAL
            ]
            if not trials:
                break
            fullest = max(trials, key=lambda trial: trial.explained)
            price = _PRICE * max(fullest.after.noise.by_places(fullest.pattern).variance, QUIETEST)
            best = max(trials, key=lambda trial: trial.explained - price * trial.suspect.freedom)
            self._least = max(self._least, _OF_THE_FIRST * best.explained)
            now, trials = best.after, self._trials(best.after)
        return list(now.suspects)

    def _confirmed(self, suspects: list[Suspect]) -> list[Trial]:
        while suspects:
            others = ([each for each in suspects if each is not one] for one in suspects)
            trials = map(self._trial, map(self._regression, others), suspects)
            weakest = min(trials, key=lambda trial: trial.surprise)
            if weakest.surprise > SIGNIFICANT:
                break
            suspects.remove(weakest.suspect)
        causes = []
        for suspect in suspects:
            causes.append(self._trial(self.last, suspect))
            self.last = causes[-1].after
        return causes

    def unexplained(self, picture: tuple[int, int] | None) -> float:
        """The squares of a structure that is left, or 0. Such a structure follows the model's
        temperatures, or lasts for more than about an eighth of the run."""
        evidence, rest = self._evidence, self.last.rest
        count = int(np.clip(len(rest) // 8, 1, _MODES))
        model = evidence.whitened(evidence.shapes["gain"])
        vectors, values, _ = np.linalg.svd(model[:, :: 1 + model.shape[1] // 500], False)
        signal = vectors[:, values > 1e-3 * values[0]].T[:count]
        views = [(rest, evidence.weights > 0, evidence.order)]
        if picture:
            weights = _pooled(evidence.weights, picture)
            pooled = _pooled(evidence.whitened(rest), picture) / np.sqrt(weights + 1e-300)
            views.append((pooled, weights > 0, np.arange(weights.shape[1])))
        sets = (signal, cosines(len(rest))[:count]) if len(rest) > 3 else ()
        found = max((_along(shapes, *view) for shapes in sets for view in views), default=0.0)
        return found if found > self._least else 0.0


def _pooled(values: Array, picture: tuple[int, int]) -> Array:
    values = values.reshape(-1, *picture)
    for axis, size in enumerate(picture, 1):
        values = np.add.reduceat(values, np.unique(np.arange(_POOLED) * size // _POOLED), axis)
    return values.reshape(len(values), -1)


def _along(shapes: Array, residual: Array, read: Array, order: Array) -> float:
    """The squares that some orthonormal shapes in time explain place by place, if significant."""
    pattern, present = shapes.T @ (shapes @ residual) * read, read.mean(axis=0)
    hidden = (spectra(shapes.T) ** 2).sum(axis=1)[:, None] * present
    noise = Noise(residual - pattern, read, order, hidden, residual[None][:0])
    explained, freedom = float(np.vdot(pattern, residual)), max(1.0, len(shapes) * present.sum())
    for level, count in ((noise.by_places(pattern), freedom), (noise.along(pattern), len(shapes))):
        ratio = explained / max(count, 1) / max(level.variance, QUIETEST)
        if ratio < _LEAST_RATIO_OF_MODEL or surprise(ratio, count, level.freedom) < SIGNIFICANT:
            return 0.0
    return explained
