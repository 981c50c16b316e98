"""What a case may have left out, each as something that a residual can be regressed on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from parcpm._case.field import Field
from parcpm._case.fields.kinds import constant
from parcpm._case.geometry import Mesh
from parcpm._case.measured.deviations import largest_errors
from parcpm._case.setup import Condition
from parcpm._heat.equation import Equation
from parcpm._instrument.errors import TERMS
from parcpm._instrument.probe import Probe
from parcpm._inverse.jacobian.linearisation import effects
from parcpm._inverse.problem import Fit, Problem
from parcpm._review.residuals.digest import Digest
from parcpm._review.residuals.regression import WIDE, Evidence, Regression, Suspect
from parcpm._types import Array, Scalars

_WORST, _SWAPS = 8, 3
"""How many of the worst sensors are searched for a swap, and how many pairs are tried."""


_INITIAL, _LOSS = "initial rise", "loss rise"
"""Unknowns that every case holds at 0. No constant has such a name."""


class _Raised(Field):
    """A quantity plus a constant."""

    def __init__(self, field: Field, name: str) -> None:
        self.label, self.names, self.opaque = field.label, field.names | {name}, field.opaque
        self._field, self._name = field, name

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return self._field(values) + values[self._name]

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        return 1.0 if name == self._name else self._field.derivative(name, values)


def _with_suspects(equation: Equation, reference: float) -> Equation:
    """The same equation with room for a warmer start, and for a loss to the `reference`."""
    given, blends = equation.experiment, equation.blends
    losing = (e for e in given.losses.values() if e.emissivity or e.h.names or np.any(e.h({})))
    air = next((each.value for each in losing), constant(reference, _LOSS))
    more = Condition("robin", _Raised(constant(0.0, _LOSS), _LOSS), air)
    experiment = replace(
        given,
        initial=_Raised(blends.get(given.initial, given.initial), _INITIAL),
        losses={**given.losses, _LOSS: more},
    )
    constants = {**equation.constants, _INITIAL: 0.0, _LOSS: 0.0}
    return Equation(
        equation.closure, equation.material, experiment, constants, equation.schedule, blends
    )


def of_model(problem: Problem, fit: Fit, digests: Sequence[Digest]) -> list[list[Suspect]]:
    """For each experiment, the suspects of a shifted clock, a wrong initial value and a missing
    loss. The fit has the digests' blocks for its observations. Collective."""
    references = (errors.reference for errors in problem.errors)
    fit = replace(fit, equations=list(map(_with_suspects, fit.equations, references)))
    found = []
    for digest, changes in zip(
        digests, effects(problem, fit, {_INITIAL: 1.0, _LOSS: 1.0}), strict=True
    ):
        warmer, lossier = map(digest, changes)
        suspects = [_of_clock(digest), Suspect("initial", 2, columns=[warmer, 1 - warmer])]
        losses = digest.equation.experiment.losses.values()
        if not any(each.h.names & problem.plate.unknowns for each in losses):
            suspects.append(Suspect("loss", 1, columns=[lossier]))
        found.append(suspects)
    return found


def _of_clock(digest: Digest) -> Suspect:
    probe, u, schedule = digest.blocks.probe, digest.u, digest.equation.schedule
    step = schedule.end / schedule.steps
    later, earlier = (
        Probe(digest.equation, probe.layout, probe.t + side * step, probe.calibration)
        for side in (0.5, -0.5)
    )
    slope = digest(lambda chunk: (later.values(u, chunk) - earlier.values(u, chunk)) / step)
    return Suspect("clock", 1, columns=[slope])


def of_constants(evidence: Evidence) -> Iterator[Suspect]:
    """A suspect for each uncertain, given constant: that it is further off than is stated."""
    return (Suspect(name, 1, columns=[column]) for name, column in evidence.given.items())


def of_instrument(evidence: Evidence, mesh: Mesh) -> Iterator[Suspect]:
    """A suspect for each kind of instrument error: that it exists, or is larger than is stated."""
    errors, read = evidence.errors, evidence.weights > 0
    for kind, terms in TERMS.items():
        deviations, freedom = {}, 0
        for term in (term for term in terms if term in evidence.shapes):
            count = read.any(axis=1 if term == "flicker" else 0).sum()
            count = 1 if errors.filmed and term not in ("offset", "flicker") else int(count)
            if squares := np.sum(evidence.weights * evidence.shapes[term] ** 2) / count:
                wide = np.array((evidence.ridge / WIDE / squares) ** 0.5)
                deviations[term] = np.maximum(wide, 30 * errors.deviations.get(term, 0))
                freedom += count
        if 0 < freedom < read.sum() / 2:
            yield Suspect(kind, freedom, deviations, largest=largest_errors(mesh).get(kind, np.inf))


def narrowed(suspect: Suspect, explained: Array) -> Suspect:
    """The suspect restricted to the one sensor at which it has explained most."""
    places, place = explained.shape[1], int((explained**2).sum(axis=0).argmax())
    deviations = {t: wide * (np.arange(places) == place) for t, wide in suspect.deviations.items()}
    return replace(
        suspect, freedom=len(deviations), deviations=deviations, places=(place,), trials=places
    )


def swaps(regression: Regression) -> Sequence[Suspect]:
    """The likeliest suspects that two sensors' columns of readings are swapped."""
    evidence, rest = regression.projection.evidence, regression.rest
    readings, found = evidence.shapes["gain"] + evidence.residual, []
    for pair in combinations(sorted(np.argsort(-(rest**2).sum(axis=0))[:_WORST].tolist()), 2):
        column = np.zeros_like(rest)
        column[:, pair] = readings[:, pair] - readings[:, pair[::-1]]
        scaled = evidence.whitened(column)
        if (size := np.linalg.norm(scaled)) > 0:
            suspect = Suspect("swap", 1, columns=[column], places=pair, trials=rest.shape[1] ** 2)
            found.append((np.vdot(scaled, rest) / size, suspect))
    return [suspect for _, suspect in sorted(found, key=lambda each: -each[0])[:_SWAPS]]
