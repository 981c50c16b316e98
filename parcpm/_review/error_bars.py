"""After a fit: its error bars with every cause counted, and what the residuals show to be amiss."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from parcpm._instrument.errors import TERMS
from parcpm._instrument.probe import Change
from parcpm._inverse.jacobian.linearisation import Linearisation, effects
from parcpm._inverse.optimiser.bayes import BETTER_THAN_STATED
from parcpm._inverse.posterior import Posterior
from parcpm._inverse.problem import Problem, Weighting
from parcpm._review.consequences import allowed_for, likeliest_first
from parcpm._review.fineness.of_fit import Accuracy, in_blocks, shifts_by
from parcpm._review.guesses import far_off
from parcpm._review.inputs import of_inputs, slow_noise
from parcpm._review.residuals.advice import Explanation, contradicted_priors
from parcpm._review.residuals.budget import Budget
from parcpm._review.residuals.examination import Diagnosis, Examination
from parcpm._review.residuals.physics import of_physics
from parcpm._review.residuals.regression import Projection, Regression, Suspect
from parcpm._review.residuals.thickness import of_thickness
from parcpm._review.shifts import Shift
from parcpm._types import Array

_OF_A_SQUARE = 3**0.25
"""Its square is the root mean square of the square of a standard normal variable."""
_GENEROUS = 0.5
"""The variance of the residual's fastest part, relative to the stated noise's, below which `lm` is
not expected to have explained the readings when it stops."""
_REWEIGH, _MOST_ROUNDS = 1.5, 3
"""The factor by which the inflation must change for another fit; and the most such fits."""
_RESCALE, _RESCALE_FROM = 1.05, 200
"""The misfit above which an estimated noise gives way to the residual; and the readings that it
takes to tell that residual from an error of the model."""


@dataclass(frozen=True, eq=False)
class Appraisal:
    accuracy: Accuracy
    """Its last iterate has the error bars, which lack only the discretisation's part."""
    findings: Sequence[Explanation]
    deviations: Mapping[int, Mapping[str, Array]] = field(default_factory=dict)
    """By experiment and term: the standard errors of the instrument's fitted errors."""
    better: Weighting | None = None
    """The weighting with which the fit should be repeated, if it should."""
    doubts: Sequence[Shift] = ()
    """The estimate's shift by one standard deviation of each uncertain, given constant."""


def appraise(problem: Problem, accuracy: Accuracy, known: Explanation | None) -> Appraisal:
    """Complete the error bars, and diagnose the residuals unless a cause is `known`. Collective."""
    with problem.job.verifying():
        return _Appraiser(problem, accuracy).appraisal([known] if known else [])


class _Appraiser:
    def __init__(self, problem: Problem, accuracy: Accuracy) -> None:
        self._problem, self._accuracy, self._last = problem, accuracy, accuracy.last
        self._fit, self._setup = accuracy.last.fit, problem.plate.setup
        assert self._setup.inverse
        self._settings, self._unknowns = self._setup.inverse, self._fit.unknowns
        self._seeks_minimum = self._settings.method == "bayes" or not self._unknowns.functions
        errors = accuracy.errors or [np.zeros(1)] * len(self._fit.equations)
        self._examinations = [Examination(problem, self._fit, *each) for each in enumerate(errors)]
        self._digests = [each.digest for each in self._examinations]
        self._blocks = in_blocks(self._fit, self._digests)
        self._units = self._unknowns.unit_vectors()
        self._given = self._of_given_constants() if self._last.posterior else {}

    def _of_given_constants(self) -> dict[str, tuple[Shift, list[Array]]]:
        """For each uncertain, given constant: the estimate's shift by one deviation of it, and the
        digests of its effect."""
        given = {
            n: d for n, d in self._setup.uncertain.items() if n not in self._settings.constants
        }
        if not given:
            return {}
        changes = effects(self._problem, self._blocks, given)
        shifts = shifts_by(self._problem, self._last, self._digests, changes)
        digested = [[*map(digest, own)] for digest, own in zip(self._digests, changes, strict=True)]
        return {name: (shifts[n], [own[n] for own in digested]) for n, name in enumerate(given)}

    @cached_property
    def _of_model(self) -> list[list[Suspect]]:
        own = (
            each(self._problem, self._blocks, self._digests) for each in (of_physics, of_thickness)
        )
        return [[*first, *second] for first, second in zip(*own, strict=True)]

    @cached_property
    def _inputs(self) -> Array:
        """The covariance that the logs' noise gives the constants, and then some draws."""
        directions = self._directions if self._setup.logs else self._units
        return of_inputs(self._problem, self._blocks, directions)

    @cached_property
    def _slow_noise(self) -> list[list[Change]]:
        return slow_noise(self._problem, self._blocks)

    def appraisal(self, findings: list[Explanation]) -> Appraisal:
        problem, fit, last = self._problem, self._fit, self._last
        posterior, finished = last.posterior, last.stop != "max_iterations" and not findings
        if finished:
            findings += [found for each in self._examinations for found in each.outliers]
            findings += contradicted_priors(fit)
        deviations, inflation, count = {}, 1.0, len(self._units)
        of_model = np.zeros((0, self._unknowns.count))
        if not self._is_plain():
            budget, vectors = Budget(fit, self._directions), self._vectors()
            solved = vectors if self._unknowns.functions else self._units
            changes, diagnoses = Linearisation(problem, self._blocks).images(solved), {}
            for number, examination in enumerate(self._examinations):
                base, squares = self._regression(number, budget, vectors, changes.pop(0))
                if finished and (found := self._diagnosis(examination, base)):
                    diagnoses[number] = found
                    unexplained = self._units * np.sqrt(found.structure * squares)[:, None]
                    of_model = np.r_[of_model, unexplained[unexplained.any(axis=1)]]
                if posterior and base.projection.errors.size:
                    deviations[number] = _deviations(base, posterior)
            named, shifts = allowed_for(problem, last, self._digests, diagnoses)
            findings, of_model = likeliest_first([*findings, *named]), np.r_[of_model, shifts]
            inflation, explained = budget.inflation, ((of_model @ self._units.T) ** 2).sum(axis=0)
            if posterior:
                posterior = budget.applied(posterior, explained + self._inputs.diagonal()[:count])
        elif posterior:
            variances = np.diagonal(posterior.constants)
            posterior = replace(
                posterior, budget={"noise": variances, "correlation": np.zeros(count)}
            )
        if posterior:
            posterior = self._with_inputs(posterior)
            for number, shift in enumerate(of_model):
                posterior = posterior.followed(fit, shift, "model", f"model {number}")
        refits = finished and self._seeks_minimum and not self._within_leeway
        better = self._better(findings, inflation) if refits else None
        posterior, better, deviations = problem.job.comm.bcast((posterior, better, deviations))
        for name, (shift, _) in self._given.items():
            assert posterior
            posterior = posterior.followed(fit, shift.step, name, name)
        for shift in self._bends(deviations):
            assert posterior
            posterior = posterior.widened(fit, shift.step, "position")
        accuracy = replace(self._accuracy, last=replace(last, posterior=posterior))
        doubts = [shift for shift, _ in self._given.values()]
        return Appraisal(accuracy, findings, deviations, better, doubts)

    def _bends(self, deviations: Mapping[int, Mapping[str, Array]]) -> list[Shift]:
        """The second-order shifts by the remaining uncertainty of the sensors' places. A sensor at
        a peak reads less whichever way it is misplaced, which no slope shows."""
        digests = self._digests
        reaches = [{} if d.whole.probe.filmed else deviations.get(d.number, {}) for d in digests]
        terms = [term for term in TERMS["position"] if any(term in each for each in reaches)]
        changes = [
            [
                d.blocks.probe.bend(term, d.u, _OF_A_SQUARE * own.get(term, np.zeros(1)))
                for term in terms
            ]
            for d, own in zip(digests, reaches, strict=True)
        ]
        return shifts_by(self._problem, self._last, digests, changes) if terms else []

    @cached_property
    def _within_leeway(self) -> bool:
        """Whether neighbouring residuals share no more than a sharp field's edges account for."""
        fit, posterior = self._fit, self._last.posterior
        leeway = posterior.leeway if posterior and fit.misfit <= self._settings.tau else 0.0
        return self._problem.job.comm.bcast(bool(abs(fit.correlation) * fit.squares < leeway))

    def _is_plain(self) -> bool:
        """Whether the error bars stand as they are, and there is nothing to look for."""
        problem = self._problem
        if problem.has_priors or problem.weighting.inflation > 1:
            return False
        explained = self._fit.misfit <= self._settings.tau
        return explained and all(each.looks_plain() for each in self._examinations)

    @cached_property
    def _directions(self) -> Array:
        """The `Budget`'s directions: the inverse's column for each constant, then the draws."""
        last, count = self._last, self._unknowns.count
        if not (last.posterior and last.local):
            return np.zeros((0, count))
        columns = np.reshape([*map(last.local.inverse, self._units)], (-1, count))
        rows = np.r_[columns, last.posterior.few_draws()]
        return self._problem.job.comm.bcast(rows)

    def _vectors(self) -> Array:
        """A unit vector for each constant, the `_directions`, and the discretisation's shift."""
        shift = sum((each.step for each in self._accuracy.shifts.values()), 0 * self._fit.point)
        return np.r_[self._units, self._directions, [shift]]

    def _regression(
        self, number: int, budget: Budget, vectors: Array, changes: Sequence[Change]
    ) -> tuple[Regression, Array]:
        """Regress an experiment's residual on what the fit explains, and `Budget.add` it."""
        examination, count, posterior = (
            self._examinations[number],
            len(self._units),
            self._last.posterior,
        )
        images = np.array([examination.digest(change) for change in changes])
        images = images if self._unknowns.functions else np.tensordot(vectors, images, 1)
        draws = images[2 * count : -1] / (posterior.variance**0.5 if posterior else 1)
        given = {name: changes[number] for name, (_, changes) in self._given.items()}
        base = examination.regression(images[:count], given, draws, images[-1])
        return base, budget.add(
            base, images[count:-1], examination.scatter, examination.digest.averages
        )

    def _diagnosis(self, examination: Examination, base: Regression) -> Diagnosis | None:
        stopped_early = self._last.stop == "discrepancy" or self._within_leeway
        if stopped_early and self._problem.job.comm.bcast(base.noise.fastest > _GENEROUS):
            return None
        number = examination.digest.number
        if self._setup.logs and examination.is_doubtful(base):
            inputs = [*map(examination.digest, self._slow_noise[number])]
            base = Regression(Projection(replace(base.projection.evidence, inputs=inputs)))
        if not examination.is_doubtful(base):
            return None
        return examination.diagnosis(base, None if stopped_early else self._of_model[number])

    def _with_inputs(self, posterior: Posterior) -> Posterior:
        """With the noise of logged inputs. The functions' errors grow as those of some draws do."""
        count, covariance = len(self._units), self._inputs
        nothing = dict.fromkeys(("model", "inputs"), np.zeros(count))
        posterior = replace(posterior, budget=nothing | {**posterior.budget})
        if draws := np.trace(covariance[count:, count:]):
            determined = posterior.determined or self._unknowns.count
            wider = 1 + draws / (posterior.variance**2 * determined)
            posterior = posterior.scaled(self._unknowns, wider**0.5, np.ones(count))
        values, vectors = np.linalg.eigh(np.pad(covariance[:count, :count], (0, 1)))
        for root in (vectors[:-1] * np.sqrt(values.clip(0))).T[values > 0]:
            posterior = posterior.widened(self._fit, root @ self._units, "inputs")
        return posterior

    def _better(self, findings: Sequence[Explanation], inflation: float) -> Weighting | None:
        problem, fit, now = self._problem, self._fit, self._problem.weighting
        sound = all(finding.cause == "noise" for finding in findings)
        scales = np.array(now.scales or [1.0] * len(fit.equations))
        misfits = np.sqrt([each.scatter for each in self._examinations])
        pairs = zip(self._setup.experiments, fit.observations, strict=True)
        doubtful = [each.noise_estimated and seen.count >= _RESCALE_FROM for each, seen in pairs]
        rescaled = doubtful & (misfits > _RESCALE) & (sound and not far_off(fit, 1.0))
        # A field that has failed to explain the readings would only do worse under a firmer prior.
        matters = sound if self._unknowns.functions else problem.has_priors
        matters &= not (self._unknowns.functions and fit.misfit < BETTER_THAN_STATED)
        changed = matters and not 1 / _REWEIGH < inflation / now.inflation < _REWEIGH
        if now.rounds >= _MOST_ROUNDS or not (changed or rescaled.any()):
            return None
        scales[rescaled] *= misfits[rescaled]
        inflation = inflation if changed else now.inflation
        return replace(now, inflation=inflation, scales=(*scales,), rounds=now.rounds + 1)


def _deviations(base: Regression, posterior: Posterior) -> dict[str, Array]:
    """The standard errors of an instrument's fitted errors, with the part due to the unknowns."""
    projection, evidence = base.projection, base.projection.evidence
    variances = projection.error_fit.variances()
    if len(evidence.draws):
        variances += posterior.variance * (projection(evidence.draws)[1] ** 2).sum(axis=0)
    else:
        slopes, covariance = (
            projection(evidence.fitted)[1],
            np.nan_to_num(posterior.constants, posinf=0),
        )
        variances += np.einsum("qe,qr,re->e", slopes, covariance, slopes)
    return projection.errors.unpacked(np.sqrt(np.minimum(variances, 1)))
