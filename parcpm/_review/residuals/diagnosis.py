"""Which suspects explain a residual: better than its noise could, and better than they would
explain some other error of the model.

They are freed one by one, the best first. Each is then tested against what all of them leave, so a
second cause does not hide the first. Any other suspect that would do as well in its place is named
with it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import log

import numpy as np

from parcpm._review.residuals.correlation import SIGNIFICANT, surprise
from parcpm._review.residuals.leftover import QUIETEST, Leftover
from parcpm._review.residuals.regression import Projection, Regression, Suspect
from parcpm._review.residuals.remedies import Remedy
from parcpm._review.residuals.suspects import narrowed
from parcpm._types import Array

_LEAST_RATIO = 2.0
"""That of what a cause explains to what chance would."""
_WORTH_A_TRIAL, _MOST_CAUSES, _AS_ONE = 1.5, 3, 8
"""The last is the number of suspects for which `SIGNIFICANT` is meant; more must each pass more."""
_PRICE, _ALIKE = 4.0, 6.0
"""In variances: the charge for each degree of freedom, and the margin within which the readings do
not tell two suspects apart. That is odds of 20 to 1."""
_OF_THE_FIRST, _OF_THE_BEST = 0.05, 1e-4
"""The columns are only linear. So a cause must explain that much relative to the first; and
suspects are ranked with a variance of at least that much of what the best explains."""
_NUMBERS, _OVER_STRUCTURE, _MOST_FREEDOM = 10, 3.0, 6
"""Structure has about so many independent numbers, however many the readings, so a wrong suspect
explains a good part of it. A cause must explain the second times the structure that it leaves,
times its oddity and the root of its freedom, which counts up to the third."""
_OF_MOVING = 3.0
"""In place of that root, for each freedom of several sensors' places. Those can mimic most errors
of the conduction."""


@dataclass(frozen=True, eq=False)
class Trial:
    """What a suspect adds to a regression."""

    suspect: Suspect
    before: Regression
    after: Regression

    @property
    def explained(self) -> float:
        return self.before.cost - self.after.cost

    @cached_property
    def pattern(self) -> Array:
        return self.before.rest - self.after.rest

    @cached_property
    def remedy(self) -> Remedy | None:
        """None if the size that was found is not possible."""
        return self.suspect.remedy(self.after.sizes(self.suspect))

    @property
    def oddity(self) -> float:
        return self.remedy.oddity if self.remedy else np.inf

    def evidence(self, variance: float) -> float:
        """Twice the logarithm of its odds, which fall with the square of an unusual size."""
        return self.explained / variance - _PRICE * self.suspect.freedom * (1 + log(self.oddity))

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

    def surprise(self, among: float = 1.0) -> float:
        """The significance against the noise, as the best `among` so many times its own trials."""
        ratio, found = map(min, zip(*self._excess(), strict=True))
        squared = max(0, found) ** 2 - 2 * log(self.suspect.trials * max(among, 1))
        return max(0.0, squared) ** 0.5 * (ratio >= _LEAST_RATIO)


class Inquiry:
    """Finds the causes of one experiment's residual. Each must explain `least` squares or more.
    `more` gives the suspects that depend on what is left."""

    def __init__(
        self,
        base: Regression,
        suspects: Sequence[Suspect],
        more: Callable[[Regression], Sequence[Suspect]],
        leftover: Leftover,
        least: float,
    ) -> None:
        self._suspects, self._more, self._leftover, self.least = suspects, more, leftover, least
        self._projections = {frozenset[Suspect](): base.projection}
        self._evidence, self._regressions = base.projection.evidence, {frozenset[Suspect](): base}
        self._tried: dict[Regression, list[Trial]] = {}
        rejected: list[Suspect] = []
        for _ in range(_MOST_CAUSES):  # a wrong first one may have hidden the cause
            self.least = least
            chosen = self._confirmed([*(gathered := self._gathered(base, rejected))])
            if not gathered or gathered[0] in chosen or not leftover(self._regression(chosen)):
                break
            rejected.append(gathered[0])
        self.least = self.least if chosen else least
        for number in range(len(chosen)):
            chosen[number] = self._in_place_of(chosen[number], chosen)[0].suspect
        self.last = self._regression(chosen)
        self.causes = [self._in_place_of(each, chosen) for each in chosen]
        """For each cause: its trial beside the others, and those of the suspects that are alike."""
        costs = [self._regression(chosen[:n]).cost for n in range(len(chosen) + 1)]
        self.explained = (-np.diff(costs)).tolist()
        """What each adds to those before it."""

    def _regression(self, suspects: Sequence[Suspect]) -> Regression:
        if frozenset(suspects) in self._regressions:
            return self._regressions[frozenset(suspects)]
        key = frozenset(suspect for suspect in suspects if suspect.deviations)
        if key not in self._projections:
            self._projections[key] = Projection(self._evidence, suspects)
        found = self._regressions[frozenset(suspects)] = Regression(
            self._projections[key], suspects
        )
        return found

    def _trial(self, before: Regression, suspect: Suspect) -> Trial:
        return Trial(suspect, before, self._regression([*before.suspects, suspect]))

    def trials(self, before: Regression) -> list[Trial]:
        """Those of all further suspects that explain enough, at a possible size."""
        if before not in self._tried:
            sensors = not self._evidence.errors.filmed and before.rest.shape[1] > 1
            taken = {(s.cause, bool(s.deviations)) for s in before.suspects if not s.places}
            suspects = [*self._suspects, *(self._more(before) if sensors else ())]
            suspects = [
                each for each in suspects if (each.cause, bool(each.deviations)) not in taken
            ]
            trials = [self._trial(before, each) for each in suspects]
            for trial in trials[:] if sensors else ():
                if trial.suspect.deviations:
                    trials.append(self._trial(before, narrowed(trial.suspect, trial.pattern)))
            self._tried[before] = [t for t in trials if t.explained > self.least and t.remedy]
        return [trial for trial in self._tried[before] if trial.explained > self.least]

    @staticmethod
    def _ranked(trials: Sequence[Trial], variance: float) -> list[tuple[float, Trial]]:
        """The trials with their evidence, the best first. Of equals, the first stays first."""
        variance = max(variance, _OF_THE_BEST * max(trial.explained for trial in trials))
        scores = [trial.evidence(variance) for trial in trials]
        best = max(scores) - 0.1
        return sorted(zip(scores, trials, strict=True), key=lambda pair: -min(pair[0], best))

    def _gathered(self, now: Regression, rejected: Sequence[Suspect]) -> list[Suspect]:
        while len(now.suspects) < _MOST_CAUSES and not (now.suspects and now.noise.plain):
            trials = [trial for trial in self.trials(now) if trial.suspect not in rejected]
            trials = [
                t for t in trials if t.explained > t.after.cost or t.surprise() > _WORTH_A_TRIAL
            ]
            if not trials:
                break
            fullest = max(trials, key=lambda trial: trial.explained)
            variance = max(fullest.after.noise.by_places(fullest.pattern).variance, QUIETEST)
            best = self._ranked(trials, variance)[0][1]
            self.least, now = max(self.least, _OF_THE_FIRST * best.explained), best.after
        return list(now.suspects)

    def _strength(self, trial: Trial) -> float:
        """Above 1 for a cause."""
        if not trial.remedy or trial.explained <= self.least:
            return 0.0
        if left := self._leftover(trial.after):
            freedom = min(trial.suspect.freedom, _MOST_FREEDOM)
            moves = trial.suspect.cause == "position" and freedom > 2
            over = _OVER_STRUCTURE * (_OF_MOVING * freedom if moves else freedom**0.5)
            return trial.explained / (over * trial.oddity * left)
        return trial.surprise(len(self._suspects) / _AS_ONE) / SIGNIFICANT

    def _without(self, one: Suspect, suspects: Sequence[Suspect]) -> Regression:
        return self._regression([each for each in suspects if each is not one])

    def _confirmed(self, suspects: list[Suspect]) -> list[Suspect]:
        while suspects:
            strengths = [
                self._strength(self._trial(self._without(s, suspects), s)) for s in suspects
            ]
            if min(strengths) > 1:
                break
            del suspects[np.argmin(strengths)]
        return suspects

    def _in_place_of(self, one: Suspect, suspects: Sequence[Suspect]) -> list[Trial]:
        own = self._trial(before := self._without(one, suspects), one)
        level = own.after.noise.by_places if one.freedom > 2 else own.after.noise.along
        noise = max(level(own.pattern).variance, QUIETEST)
        trials = [own, *(t for t in self.trials(before) if t.suspect is not one)]
        ranked = self._ranked(trials, max(noise, self._leftover(own.after) / _NUMBERS))
        return [trial for score, trial in ranked if score > ranked[0][0] - _ALIKE]
