"""After a fit: its error bars with every cause counted, and what the residuals show to be amiss."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from parcpm._errors import InputError
from parcpm._inverse.problem import Problem, Weighting
from parcpm._inverse.readings.probe import Change
from parcpm._inverse.residuals.advice import Explanation, contradicted_priors
from parcpm._inverse.residuals.budget import Budget
from parcpm._inverse.residuals.digest import Digest
from parcpm._inverse.residuals.examination import Examination
from parcpm._inverse.residuals.regression import Regression
from parcpm._inverse.shifts import Shift
from parcpm._inverse.uncertainty import Uncertainty
from parcpm._run.accuracy import Accuracy, difference, in_blocks, shifts_by
from parcpm._run.guesses import far_off
from parcpm._run.simulation import Simulation, simulate
from parcpm._solve.checks import Inadmissible
from parcpm._solve.mesh.anchors import moved, movers
from parcpm._types import Array

_OF_A_DEVIATION = 0.1
"""The step of an uncertain constant in a central difference, in its standard deviations."""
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
        self._settings, self._layout = self._setup.inverse, self._fit.parameters.layout
        self._seeks_minimum = self._settings.method == "bayes" or self._layout.constants_alone
        errors = accuracy.errors or [np.zeros(1)] * len(self._fit.models)
        self._examinations = [Examination(problem, self._fit, *each) for each in enumerate(errors)]
        self._given: dict[str, tuple[Shift, list[Array]]] = {}
        digests = [each.digest for each in self._examinations]
        self._linear = in_blocks(problem, self._fit, digests)
        for name in self._setup.uncertain if self._last.uncertainty else ():
            if name not in self._layout.names:
                self._given[name] = _one_deviation(problem, accuracy, digests, name)

    def appraisal(self, findings: list[Explanation]) -> Appraisal:
        problem, fit, last = self._problem, self._fit, self._last
        uncertainty, finished = last.uncertainty, last.stop != "max_iterations" and not findings
        if finished:
            findings += [found for each in self._examinations for found in each.outliers]
            findings += contradicted_priors(fit)
        deviations, inflation = {}, 1.0
        if not self._is_plain():
            budget = Budget(fit, self._directions)
            vectors = self._vectors()
            solved = vectors[: len(self._layout.names)] if self._layout.constants_alone else vectors
            changes = self._linear.images(solved)
            for number, examination in enumerate(self._examinations):
                base = self._regression(number, budget, vectors, changes.pop(0))
                findings += self._findings(examination, base) if finished else []
                if uncertainty and base.projection.errors.size:
                    deviations[number] = _deviations(base, uncertainty)
            uncertainty, inflation = uncertainty and budget.applied(uncertainty), budget.inflation
        elif uncertainty:
            variances = np.diagonal(uncertainty.constants)
            parts = {"noise": variances, "correlation": np.zeros(len(variances))}
            uncertainty = replace(uncertainty, budget=parts)
        refits = finished and self._seeks_minimum and not self._within_leeway
        better = self._better(findings, inflation) if refits else None
        uncertainty, better, deviations = problem.job.comm.bcast((uncertainty, better, deviations))
        for name, (shift, _) in self._given.items():
            assert uncertainty
            following = {**uncertainty.following, name: shift.step[self._layout.constants]}
            uncertainty = replace(shift.widened(fit, uncertainty, name), following=following)
        for shift in self._bends(deviations):
            assert uncertainty
            uncertainty = shift.widened(fit, uncertainty, "position")
        accuracy = replace(self._accuracy, last=replace(last, uncertainty=uncertainty))
        doubts = [shift for shift, _ in self._given.values()]
        return Appraisal(accuracy, findings, deviations, better, doubts)

    def _bends(self, deviations: Mapping[int, Mapping[str, Array]]) -> list[Shift]:
        """The second-order shifts by the remaining uncertainty of the sensors' x and y. A sensor at
        a peak reads less whichever way it is misplaced, which no slope shows."""
        digests = [each.digest for each in self._examinations]
        reaches = [{} if d.whole.probe.filmed else deviations.get(d.number, {}) for d in digests]
        terms = [term for term in "xy" if any(term in each for each in reaches)]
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
        fit, uncertainty = self._fit, self._last.uncertainty
        leeway = uncertainty.leeway if uncertainty and fit.misfit <= self._settings.tau else 0.0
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
        last, layout = self._last, self._layout
        if not (last.uncertainty and last.local):
            return np.zeros((0, layout.count))
        units = np.eye(len(layout.names), layout.count, layout.constants.start)
        draws = () if last.uncertainty.draws is None else last.uncertainty.draws
        rows = np.reshape([*map(last.local.inverse, units), *draws], (-1, layout.count))
        return self._problem.job.comm.bcast(rows)

    def _vectors(self) -> Array:
        """A unit vector for each constant, the `_directions`, and the discretisation's shift."""
        layout = self._layout
        shift = sum((each.step for each in self._accuracy.shifts.values()), np.zeros(layout.count))
        units = np.eye(len(layout.names), layout.count, layout.constants.start)
        return np.r_[units, self._directions, [shift]]

    def _regression(
        self, number: int, budget: Budget, vectors: Array, changes: Sequence[Change]
    ) -> Regression:
        """Regress an experiment's residual on what the fit explains, and add it to the budget."""
        layout, examination = self._layout, self._examinations[number]
        count, uncertainty = len(layout.names), self._last.uncertainty
        images = np.array([examination.digest(change) for change in changes])
        images = np.tensordot(vectors, images, 1) if layout.constants_alone else images
        draws = images[2 * count : -1] / (uncertainty.variance**0.5 if uncertainty else 1)
        given = {name: changes[number] for name, (_, changes) in self._given.items()}
        base = examination.regression(images[:count], given, draws, images[-1])
        budget.add(base, images[count:-1], examination.scatter, examination.digest.averages)
        return base

    def _findings(self, examination: Examination, base: Regression) -> list[Explanation]:
        stopped_early = self._last.stop == "discrepancy" or self._within_leeway
        if stopped_early and self._problem.job.comm.bcast(base.noise.fastest > _GENEROUS):
            return []
        return examination.findings(base, stopped_early)

    def _better(self, findings: Sequence[Explanation], inflation: float) -> Weighting | None:
        problem, fit, now = self._problem, self._fit, self._problem.weighting
        sound = all(finding.cause == "noise" for finding in findings)
        scales = np.array(now.scales or [1.0] * len(fit.models))
        misfits = np.sqrt([each.scatter for each in self._examinations])
        pairs = zip(self._setup.experiments, fit.observations, strict=True)
        doubtful = [each.noise_estimated and seen.count >= _RESCALE_FROM for each, seen in pairs]
        rescaled = doubtful & (misfits > _RESCALE) & (sound and not far_off(fit, 1.0))
        # A field that has failed to explain the readings would only do worse under a firmer prior.
        matters = problem.has_priors if self._layout.constants_alone else sound
        changed = matters and not 1 / _REWEIGH < inflation / now.inflation < _REWEIGH
        if now.rounds >= _MOST_ROUNDS or not (changed or rescaled.any()):
            return None
        scales[rescaled] *= misfits[rescaled]
        return Weighting(inflation if changed else now.inflation, (*scales,), now.rounds + 1)


def _one_deviation(
    problem: Problem, accuracy: Accuracy, digests: Sequence[Digest], name: str
) -> tuple[Shift, list[Array]]:
    """The estimate's shift by one deviation of a given constant, and the digests of its effect."""
    plate, used, last = problem.plate, accuracy.used, accuracy.last
    setup, step = plate.setup, _OF_A_DEVIATION * plate.setup.uncertain[name]
    fitted = replace(setup, material=last.fit.models[0].material)
    sides: list[Simulation | None] = []
    for sign in (1, -1):
        constants = {**used.constants, name: used.constants[name] + sign * step}
        try:
            where = replace(used, constants=constants)
            where = moved(used, setup, constants) if name in movers(setup) else where
            held = (3 + len(sides)) * plate.storage.trajectories(used)
            sides.append(simulate(fitted, where, plate.job, held, {*plate.unknowns, name}))
        except Inadmissible:  # as h may be 0, and no less
            sides.append(None)
    if not any(sides):
        raise InputError(
            f"{setup.origin}: uncertain.{name}: the model breaks down when the constant is raised "
            "or lowered by only a tenth of this standard deviation. Give a smaller one"
        )
    width = _OF_A_DEVIATION * sum(map(bool, sides))

    def change(digest: Digest) -> Change:
        pairs = zip(sides, (1, -1), strict=True)
        parts = [difference(digest, side, sign / width) for side, sign in pairs if side]
        return lambda chunk: np.sum([part(chunk) for part in parts], axis=0)

    (shift,) = shifts_by(problem, last, digests, [[change(digest)] for digest in digests])
    return shift, [digest(change(digest)) for digest in digests]


def _deviations(base: Regression, uncertainty: Uncertainty) -> dict[str, Array]:
    """The standard errors of an instrument's fitted errors, with the part due to the unknowns."""
    projection, evidence = base.projection, base.projection.evidence
    variances = projection.design.variances()
    if len(evidence.draws):
        variances += uncertainty.variance * (projection(evidence.draws)[1] ** 2).sum(axis=0)
    else:
        slopes, covariance = (
            projection(evidence.fitted)[1],
            np.nan_to_num(uncertainty.constants, posinf=0),
        )
        variances += np.einsum("qe,qr,re->e", slopes, covariance, slopes)
    return projection.errors.unpacked(np.sqrt(np.minimum(variances, 1)))
