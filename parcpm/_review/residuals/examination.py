"""Gathers the evidence about one experiment's residual, and draws the findings from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from parcpm._case.geometry import Pixels
from parcpm._instrument.errors import TERMS, terms_of
from parcpm._inverse.problem import Fit, Problem
from parcpm._parallel.faults import on_root
from parcpm._review.residuals import advice
from parcpm._review.residuals.advice import Explanation
from parcpm._review.residuals.budget import is_correlated_within
from parcpm._review.residuals.correlation import SIGNIFICANT, SUSPICIOUS, Noise
from parcpm._review.residuals.diagnosis import Inquiry, Trial
from parcpm._review.residuals.digest import Digest
from parcpm._review.residuals.leftover import QUIETEST, Leftover
from parcpm._review.residuals.outliers import are_few, outliers_of
from parcpm._review.residuals.regression import Evidence, Projection, Regression, Suspect
from parcpm._review.residuals.remedies import Editor, Remedy
from parcpm._review.residuals.suspects import (
    departed,
    of_constants,
    of_delays,
    of_instrument,
    swaps,
)
from parcpm._types import Array

_LEAST_SHARE = 2e-3
"""The least fraction of the squared residual that a cause must explain."""
_MOSTLY = 0.85
"""The share of the causes, above which the rest may be due to their not being linear."""
_BRIEF = 0.05
"""The longest `duration` of what still looks like noise."""
DOUBT = 0.5
"""The part of the discretisation's squared error that may remain after it has been taken out."""
_A_PART = 0.1
"""The part of an unexplained structure from which a suspect's effect counts in the error bars."""


@dataclass
class Diagnosis:
    """One experiment's. A change is what some suspects would add to the model, as a digest."""

    allowed: Array
    """The change by the causes that are named first."""
    findings: list[Explanation] = field(default_factory=list)
    changes: list[Array] = field(default_factory=list)
    """Each change that the evidence supports."""
    change_of: dict[int, int] = field(default_factory=dict)
    """For a finding's number, that of its change."""
    structure: float = 0.0
    """The squares that nothing explains."""

    def add(self, finding: Explanation, change: Array | None = None) -> None:
        if change is not None:
            self.change_of[len(self.findings)] = len(self.changes)
            self.changes.append(change)
        self.findings.append(finding)


class Examination:
    """Examines one experiment's residual. `error` is the digest of the discretisation's error. All
    methods are collective."""

    def __init__(self, problem: Problem, fit: Fit, number: int, error: Array) -> None:
        self._problem, self._fit, self._number, self._error = problem, fit, number, error
        self.digest = digest = Digest(fit, number)
        self._residual, squares = digest.residual(), fit.mismatches[number].squares
        count = digest.whole.count
        self.scatter = squares / max(count - len(digest.whole.fitted), count / 2)
        """The variance of single residuals, in units of the noise."""
        setup, self._squares = problem.plate.setup, squares
        assert setup.inverse
        self._editor, self._tau = Editor(setup, number), max(setup.inverse.tau, 1.0)
        self._error_squares = float(np.sum(digest.weights * error**2))
        self._least = max(_LEAST_SHARE * squares, DOUBT * self._error_squares)

    @cached_property
    def _order(self) -> Array:
        layout = self.digest.blocks.probe.layout
        if isinstance(layout, Pixels):
            return np.arange(len(layout.x) * len(layout.y))
        return np.lexsort(layout.places)

    def looks_plain(self) -> bool:
        """Whether the residual is like independent noise, or far below the stated; this takes no
        solve. The fit absorbs some discretisation error, so it is tried with and without that
        error."""
        digest = self.digest

        def plain(residual: Array) -> bool:
            whitened = residual * np.sqrt(digest.weights)
            noise = Noise.unfitted(whitened, digest.weights > 0, self._order)
            within = digest.averages and is_correlated_within(noise.mean, self.scatter)
            return np.sum(whitened**2) < QUIETEST * SIGNIFICANT**2 or (noise.plain and not within)

        return on_root(
            self._problem.job.comm,
            lambda: plain(self._residual) or plain(self._residual - self._error),
        )

    def regression(
        self, fitted: Array, given: Mapping[str, Array], draws: Array, taken_up: Array
    ) -> Regression:
        """The regression without suspects. The arguments are those of `Evidence`, and `taken_up` is
        what the fit has made of the discretisation's error."""
        digest, probe = self.digest, self.digest.blocks.probe
        errors = digest.errors(self._problem.errors[self._number])
        terms = [term for kind in TERMS for term in terms_of(kind, probe)]
        terms = [term for term in terms if probe.filmed or term != "flicker"]
        terms = [t for t in terms if t != "lag" or t in errors.deviations or not probe.filmed]
        shapes = {term: digest(probe.shape(term, digest.u)) for term in terms}
        shapes["gain"] += probe.calibration.reference - errors.reference
        shapes |= {term: np.ones(digest.weights.shape) for term in {"offset", "flicker"} & {*terms}}
        residual, ridge = self._residual - self._error - taken_up, self._fit.variance
        evidence = Evidence(
            residual, digest.weights, self._order, errors, shapes, ridge, fitted, given, draws
        )
        return Regression(Projection(evidence))

    def _finding(self, cause: str, squares: float, remedy: Remedy) -> Explanation:
        share = float(np.clip(squares / (self._squares or 1.0), 0, 1))
        advice, name = f"{remedy.finding}. {remedy.action}", self.digest.equation.experiment.name
        return Explanation(cause, share, advice, name, remedy.lines)

    @cached_property
    def outliers(self) -> list[Explanation]:
        """The findings for outliers that are still in the fit, and for too many dropped."""
        seen, findings = self.digest.whole, []
        if found := outliers_of(self._fit, self._number, DOUBT * self._error_squares):
            remedy = advice.of_outliers(self._editor, found)
            findings.append(self._finding("outliers", found.squares, remedy))
        if not are_few(seen):
            remedy = advice.of_too_many(len(seen.dropped), seen.count)
            findings.append(self._finding("outliers", 0.0, remedy))
        return findings

    def is_doubtful(self, base: Regression) -> bool:
        """Whether anything is left to explain, once the stated errors are fitted."""
        departures = np.abs(np.r_[self.digest.whole.fitted, [*base.departures.values()]])
        is_large = self._misfit(0.0) > self._tau or departures.max(initial=0) > SUSPICIOUS
        is_odd = is_large or not base.noise.plain or self._disagreement(base)
        return self._problem.job.comm.bcast(bool(is_odd))

    def diagnosis(self, base: Regression, of_model: Sequence[Suspect] | None) -> Diagnosis:
        """`of_model` is None if the fit has stopped early, and left signal in the residual."""
        evidence, editor = base.projection.evidence, self._editor
        suspects = list(of_instrument(evidence, self.digest, editor))
        if of_model is None:
            suspects = [suspect for suspect in suspects if suspect.cause in ("offset", "flicker")]
        else:
            delays = of_delays(self.digest, base, editor)
            suspects = [*of_constants(base, editor), *delays, *of_model, *suspects]
        _ = self.outliers  # which all ranks find together
        find = partial(self._diagnosis, base, suspects, of_model is None)
        return on_root(self._problem.job.comm, find)

    def _misfit(self, explained: float) -> float:
        own = (max(self._squares - explained, 0) / self.digest.whole.count) ** 0.5
        return min(own, self._fit.misfit)

    def _diagnosis(self, base: Regression, suspects: Sequence[Suspect], early: bool) -> Diagnosis:
        layout, evidence, editor = (
            self.digest.blocks.probe.layout,
            base.projection.evidence,
            self._editor,
        )
        picture = (len(layout.y), len(layout.x)) if isinstance(layout, Pixels) else None
        leftover = Leftover(evidence, picture, self.digest.whole.count, self._tau)
        inquiry = Inquiry(base, suspects, partial(swaps, editor=editor), leftover, self._least)
        found, last = self._named(inquiry), inquiry.last
        left = leftover(last) * (leftover(last) > inquiry.least)
        explained = self._squares * sum(each.share for each in (*found.findings, *self.outliers))
        misfit = self._misfit(explained)
        excess = (misfit**2 - 1) * self.digest.whole.count if misfit > self._tau else 0.0
        if early and (
            left or (base.noise.lasts and base.noise.duration > _BRIEF and not explained)
        ):
            remedy = advice.of_noise(editor, self.digest.whole.noise, base.noise.fastest**0.5)
            found.add(self._finding("noise", self._squares - explained, remedy))
        elif left:
            remedy = advice.of_structure(editor, int((last.rest**2).sum(axis=0).argmax()))
            found.add(self._finding("model", min(left, self._squares - explained), remedy))
            partly = (t for t in inquiry.trials(last) if t.explained > _A_PART * left)
            found.changes += [trial.after.change for trial in partly]
            found.structure = left
        elif not found.findings and (apart := self._disagreement(base)):
            others = len(self._fit.equations) - 1
            finding = self._finding("experiments", apart, advice.DISAGREEMENT)
            found.add(finding, (1 + 1 / others) * base.refitted)
        elif excess and max(explained / self._squares, 1 - last.cost / base.cost) < _MOSTLY:
            found.add(self._of_excess(last, excess, misfit))
        return found

    def _named(self, inquiry: Inquiry) -> Diagnosis:
        found = Diagnosis(allowed=inquiry.last.change)
        for trials, explained in zip(inquiry.causes, inquiry.explained, strict=True):
            best = {trial.suspect.cause: trial for trial in reversed(trials)}
            squares = (explained + trials[0].suspect.averaged_out) / len(best)
            for trial in trials:
                if best[cause := trial.suspect.cause] is not trial:
                    found.changes.append(trial.after.change)
                    continue
                assert trial.remedy
                alike = [
                    *dict.fromkeys(t.suspect.cause for t in trials if t.suspect.cause != cause)
                ]
                finding = replace(self._finding(cause, squares, trial.remedy), alike=alike)
                found.add(finding, trial.after.change)
        return found

    def _disagreement(self, base: Regression) -> float:
        """What this experiment would gain by constants of its own, if that is significant."""
        count = len(base.projection.evidence.fitted)
        if not (count and len(self._fit.equations) > 1):
            return 0.0
        suspect = Suspect("experiments", count, lambda _: advice.DISAGREEMENT)
        trial = Trial(suspect, Regression(base.projection, refit=False), base)
        return trial.explained * (trial.explained > self._least and trial.surprise() > SIGNIFICANT)

    def _of_excess(self, last: Regression, excess: float, misfit: float) -> Explanation:
        """Why the misfit is too large, though the regression leaves no structure."""
        evidence, editor = last.projection.evidence, self._editor
        if self._error_squares > excess / 2:
            squares = min(excess, self._error_squares)
            return self._finding("discretisation", squares, advice.of_discretisation(editor))
        for name in evidence.given:
            others = {other: column for other, column in evidence.given.items() if other != name}
            without = Projection(replace(evidence, given=others), last.suspects)
            if (gain := Regression(without, last.suspects).cost - last.cost) > excess / 2:
                return self._finding(
                    name, gain, departed(editor, name, last.departures[name][None])
                )
        return self._finding(
            "noise", excess, advice.of_noise(editor, self.digest.whole.noise, misfit)
        )
