"""Where the suspects that the evidence supports would move the answer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from parcpm._inverse.optimiser.driver import Iterate
from parcpm._inverse.problem import Fit, Problem
from parcpm._review.fineness.of_fit import shifts_by
from parcpm._review.residuals.advice import Explanation
from parcpm._review.residuals.digest import Digest
from parcpm._review.residuals.examination import Diagnosis
from parcpm._types import Array

_GENERAL = ("model", "noise", "discretisation")
"""The causes that name nothing in particular, and so come last."""


def allowed_for(
    problem: Problem, last: Iterate, digests: Sequence[Digest], diagnoses: Mapping[int, Diagnosis]
) -> tuple[list[Explanation], Array]:
    """The experiments' findings with their `constants`; and shifts whose outer products add up to
    the mean square of all that are supported. Each has the other experiments' causes too.
    Collective."""
    blamed = {n for n, d in diagnoses.items() if [f.cause for f in d.findings] == ["experiments"]}
    if any(each.change_of for n, each in diagnoses.items() if n not in blamed):
        # One experiment's cause has pulled the constants away from the others.
        diagnoses = {n: each for n, each in diagnoses.items() if n not in blamed}
    own = [
        (n, change)
        for n, each in diagnoses.items()
        if each.changes
        for change in (each.allowed, *each.changes)
    ]
    changes = [[d.as_change(c * (n == d.number)) for n, c in own] for d in digests]
    steps = iter([each.step for each in shifts_by(problem, last, digests, changes)] if own else ())
    allowed, others = np.zeros(len(last.fit.point)), {}
    for number, each in diagnoses.items():
        if each.changes:
            allowed += (first := next(steps))
            others[number] = [next(steps) - first for _ in each.changes]
    findings = []
    for number, each in diagnoses.items():
        for place, finding in enumerate(each.findings):
            if place in each.change_of:
                step = allowed + others[number][each.change_of[place]]
                finding = replace(finding, constants=_constants(last.fit, step))
            findings.append(finding)
    shifts = np.reshape(
        [allowed + step for steps in others.values() for step in steps], (-1, len(allowed))
    )
    return findings, shifts / max(len(shifts), 1) ** 0.5


def likeliest_first(findings: Sequence[Explanation]) -> list[Explanation]:
    return sorted(findings, key=lambda f: (f.cause in _GENERAL, -f.share * (1 + len(f.alike))))


def _constants(fit: Fit, step: Array) -> dict[str, float]:
    """The constants after a step. One that is fitted as a logarithm rises along a line, and
    falls along an exponential, so that neither way overshoots."""
    found = {}
    for (each, p), change in zip(
        fit.unknowns.with_constants(fit.point), step[fit.unknowns.of_constants], strict=True
    ):
        found[each.name] = each.value(
            p + (np.log1p(change) if each.logarithmic and change > 0 else change)
        )
    return found
