"""Gathers the evidence about one experiment's residual, and draws the findings from it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from parcpm._case.geometry import Pixels
from parcpm._instrument.errors import TERMS, terms_of
from parcpm._inverse.problem import Fit, Problem
from parcpm._parallel.faults import on_root
from parcpm._review.residuals.advice import Adviser, Explanation
from parcpm._review.residuals.budget import is_correlated_within
from parcpm._review.residuals.correlation import SIGNIFICANT, Noise
from parcpm._review.residuals.diagnosis import QUIETEST, Inquiry, Trial
from parcpm._review.residuals.digest import Digest
from parcpm._review.residuals.outliers import are_few, outliers_of
from parcpm._review.residuals.regression import Evidence, Projection, Regression, Suspect
from parcpm._review.residuals.suspects import of_constants, of_instrument
from parcpm._types import Array

_LEAST_SHARE = 2e-3
"""The least fraction of the squared residual that a cause must explain."""
_MOSTLY = 0.85
"""The share of the causes, above which the rest may be due to their not being linear."""
_BRIEF = 0.05
"""The longest `duration` of what still looks like noise."""
DOUBT = 0.5
"""The part of the discretisation's squared error that may remain after it has been taken out."""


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
        setup = problem.plate.setup
        noise = replace(setup.experiments[number], noise=digest.whole.noise)
        self.adviser = Adviser(setup, noise, squares)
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
        terms = [term for term in terms if term != "lag" or term in errors.deviations]
        shapes = {term: digest(probe.shape(term, digest.u)) for term in terms}
        shapes["gain"] += probe.calibration.reference - errors.reference
        shapes |= {term: np.ones(digest.weights.shape) for term in {"offset", "flicker"} & {*terms}}
        residual, ridge = self._residual - self._error - taken_up, self._fit.variance
        evidence = Evidence(
            residual, digest.weights, self._order, errors, shapes, ridge, fitted, given, draws
        )
        return Regression(Projection(evidence))

    @cached_property
    def outliers(self) -> list[Explanation]:
        """The finding for outliers that are still in the fit."""
        found = outliers_of(self._fit, self._number, DOUBT * self._error_squares)
        return [self.adviser.outliers(found)] if found else []

    @property
    def too_many_dropped(self) -> list[Explanation]:
        seen = self.digest.whole
        return [] if are_few(seen) else [self.adviser.dropped(len(seen.dropped), seen.count)]

    @cached_property
    def _averaged_out(self) -> dict[str, tuple[float, float]]:
        return self.digest.averaged_out()

    def findings(
        self, base: Regression, of_model: Sequence[Suspect], stopped_early: bool
    ) -> list[Explanation]:
        """The causes found in the residual. A fit that `stopped_early` has left signal in it."""
        plate, evidence = self._problem.plate, base.projection.evidence
        suspects = list(of_instrument(evidence, plate.setup.mesh))
        if stopped_early:
            suspects = [suspect for suspect in suspects if suspect.cause in ("offset", "flicker")]
        else:
            suspects += of_constants(evidence)
            suspects += of_model
        _ = self.outliers, self._averaged_out  # which all ranks find together
        return on_root(plate.job.comm, lambda: self._findings(base, suspects, stopped_early))

    def _findings(
        self, base: Regression, suspects: Sequence[Suspect], stopped_early: bool
    ) -> list[Explanation]:
        inquiry, adviser = Inquiry(base, suspects, self._least), self.adviser
        findings = [
            adviser.cause(trial, inquiry.last, self._averaged_out) for trial in inquiry.causes
        ]
        layout = self.digest.blocks.probe.layout
        picture = (len(layout.y), len(layout.x)) if isinstance(layout, Pixels) else None
        left, slow = inquiry.unexplained(picture), base.noise.lasts and base.noise.duration > _BRIEF
        if stopped_early and (left or (slow and not findings)):
            return [*findings, adviser.noise(base.noise.fastest**0.5)]
        if left:
            worst = int((inquiry.last.rest**2).sum(axis=0).argmax())
            findings.append(adviser.model(left, [] if findings else inquiry.alone, worst))
        if not findings and len(self._fit.equations) > 1 and len(base.projection.evidence.fitted):
            held = Regression(base.projection, refit=False)
            suspect = Suspect("experiments", len(base.projection.evidence.fitted))
            trial = Trial(suspect, base, held.cost - base.cost, held.rest - base.rest)
            if trial.explained > self._least and trial.surprise > SIGNIFICANT:
                findings.append(adviser.disagreement(trial.explained))
        explained = sum(each.share for each in (*findings, *self.outliers))
        if findings and (left or explained > _MOSTLY):
            return findings
        return findings + self._unexplained(
            inquiry.last, [] if findings else inquiry.alone, explained
        )

    def _unexplained(
        self, base: Regression, alone: Sequence[Trial], explained: float
    ) -> list[Explanation]:
        """Why the misfit is too large even without the share that has been `explained`."""
        inverse, evidence = self._problem.plate.setup.inverse, base.projection.evidence
        assert inverse
        squares = self._fit.mismatches[self._number].squares * max(0, 1 - explained)
        misfit = (squares / self.digest.whole.count) ** 0.5
        if min(misfit, self._fit.misfit) <= max(inverse.tau, 1.0):
            return []
        excess = squares * (1 - misfit**-2)
        if self._error_squares > excess / 2:
            return [self.adviser.discretisation(min(excess, self._error_squares))]
        for name in evidence.given:
            others = {other: column for other, column in evidence.given.items() if other != name}
            without = Projection(replace(evidence, given=others), base.suspects)
            gain = Regression(without, base.suspects).cost - base.cost
            if gain > excess / 2:
                return [self.adviser.constant(name, base.departures[name], gain)]
        if not base.noise.lasts or base.noise.duration < _BRIEF:
            return [self.adviser.noise(misfit)]
        worst = int((base.rest**2).sum(axis=0).argmax())
        return [self.adviser.model(excess, alone, worst)]
