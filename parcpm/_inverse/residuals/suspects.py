"""What a case may have left out, each as something that a residual can be regressed on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from parcpm._case.fields.kinds import constant
from parcpm._case.measured.deviations import largest_errors
from parcpm._case.setup import Field, Mesh
from parcpm._errors import SolverError
from parcpm._inverse.readings.errors import TERMS
from parcpm._inverse.readings.probe import Probe
from parcpm._inverse.residuals.digest import Digest
from parcpm._inverse.residuals.regression import WIDE, Evidence, Regression, Suspect
from parcpm._solve.checks import Inadmissible
from parcpm._solve.model import Model
from parcpm._solve.plate import Plate
from parcpm._solve.trajectory import limits
from parcpm._types import Array, Scalars, Stages

_TRIAL_LOSS = 1e-3
"""The fraction of the heat that the trial loss takes away during the run."""
_WORST, _SWAPS = 8, 3
"""How many of the worst sensors are searched for a swap, and how many pairs are tried."""


class _Raised(Field):
    def __init__(self, field: Field, rise: float) -> None:
        self.label, self.names, self.opaque = field.label, field.names, field.opaque
        self._field, self._rise = field, rise

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return self._field(values) + self._rise


def of_model(plate: Plate, digest: Digest, reference: float) -> Iterator[Suspect]:
    """The suspects of a shifted clock, a wrong initial value and a missing loss. Collective."""
    probe, u = digest.blocks.probe, digest.u
    model, end = digest.model, plate.setup.time.end
    experiment, step = model.experiment, end / model.schedule.steps / 2

    def slope(other: Probe, changed: Stages, width: float) -> Array:
        return digest(lambda c: (other.values(changed, c) - probe.values(u, c)) / width)

    def simulated(rise: float, **fields: Any) -> Array:
        other = replace(experiment, **fields)
        parts = model.closure, model.material, other, model.constants, model.schedule, model.blends
        return slope(probe, plate.simulate([Model(*parts)])[0], rise)

    sides = (Probe(model, probe.layout, probe.t + s, probe.calibration) for s in (step, -step))
    yield Suspect("clock", 1, columns=[np.subtract(*(slope(p, u, 2 * step) for p in sides))])
    rise, loss = float(np.ptp(limits(u))) or 1.0, experiment.loss_h
    try:
        warmer = simulated(
            rise, initial=_Raised(model.blends.get(f := experiment.initial, f), rise)
        )
        yield Suspect("initial", 2, columns=[warmer, 1 - warmer])
        if not loss.names & plate.unknowns:
            rise, air = _TRIAL_LOSS * float(model.capacity.mean()) / end, experiment.loss_value
            if not (loss.names or np.any(loss({}))):
                air = constant(reference, air.label)
            column = simulated(rise, loss_h=_Raised(loss, rise), loss_value=air)
            yield Suspect("loss", 1, columns=[column])
    except (Inadmissible, SolverError):
        return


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
