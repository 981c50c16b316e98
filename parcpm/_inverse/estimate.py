"""The parameters as the fields, the angle and the constants that users asked for.

(k11, k22, theta) and (k22, k11, theta + pi/2) are one tensor. Where all three are unknown, the
convention is that k11 and k22 keep the order that their means have in the first guess, k11 being
the larger after a tie. Of the angles that differ by pi, the one nearest the first guess is given.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from parcpm._inverse.parameters import Parameters
from parcpm._inverse.problem import Fit
from parcpm._inverse.uncertainty import Uncertainty
from parcpm._solve.model import Model
from parcpm._types import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    k: Array
    """[2, y, x]: k11 and k22."""
    theta: Array
    """At every whole step; its mean over the nodes."""
    constants: Mapping[str, float]
    swapped: bool = False
    turned: float = 0.0
    """What the convention has added to theta."""


def _as_modelled(model: Model, constants: Mapping[str, float]) -> Estimate:
    k11, k22, _ = map(model.whole, model.axes(0.0))
    theta = [
        np.mean(model.sample(model.material.theta, t)) for t in model.schedule.step_times().tolist()
    ]
    return Estimate(np.stack([k11, k22]), np.array(theta), constants)


def _lone_constant(parameters: Parameters, key: str) -> str | None:
    """The unknown constant that a key of [material] is, if nothing else depends on it."""
    setup = parameters.plate.setup
    name = getattr(setup.material, key).bare_name
    fields = list(vars(setup.material).values())
    for e in setup.experiments:
        fields += [e.initial, e.source, e.loss_h, e.loss_value]
        fields += [field for side in e.sides for field in (side.h, side.value)]
    free = [c.name for c in parameters.constants if np.isinf(c.bounds).all()]
    return name if name in free and sum(name in field.names for field in fields) == 1 else None


def _oriented(parameters: Parameters, estimate: Estimate, like: Estimate) -> Estimate:
    """The same tensor, with the order and the angle of `like` as far as the unknowns allow."""
    layout, mean = parameters.layout, parameters.plate.grid.mean
    first, second, angle = (_lone_constant(parameters, key) for key in ("k11", "k22", "theta"))
    if not (layout.angle_modes or angle):
        return estimate
    constants, k, turned = dict(estimate.constants), estimate.k, 0.0
    larger = [bool(np.subtract(*mean(np.log(each.k))) >= 0) for each in (estimate, like)]
    swapped = larger[0] != larger[1] and bool(len(layout.fields) == 2 or (first and second))
    if swapped:
        k, turned = k[::-1], np.pi / 2
        if first and second:
            constants[first], constants[second] = constants[second], constants[first]
    turned -= np.pi * np.round((estimate.theta + turned - like.theta).mean() / np.pi)
    if angle:
        constants[angle] += turned
    return Estimate(k, estimate.theta + turned, constants, swapped, turned)


def estimate_of(fit: Fit) -> Estimate:
    plate = fit.parameters.plate
    found = _as_modelled(fit.models[0], fit.parameters.realise(fit.point)[1])
    return _oriented(fit.parameters, found, _as_modelled(plate.given[0], plate.setup.constants))


class Comparison:
    """Estimates against `[truth]`, which is brought to their convention."""

    def __init__(self, parameters: Parameters) -> None:
        plate, self._parameters = parameters.plate, parameters
        truth = plate.setup.truth
        self.given = truth.given if truth else frozenset()
        if truth:
            model = plate.models(truth.material, truth.constants)[0]
            self._truth = _as_modelled(model, truth.constants)

    def truth(self, estimate: Estimate) -> Estimate | None:
        return _oriented(self._parameters, self._truth, estimate) if self.given else None

    def knows(self, key: str) -> bool:
        """Whether `[truth]` gives k11, k22 or theta, itself or through constants."""
        field = getattr(self._parameters.plate.setup.material, key)
        return bool(self.given & {key, *field.names, *(["k"] if key != "theta" else [])})

    def errors(self, estimate: Estimate) -> dict[str, float]:
        """Relative 2-norms over the nodes, or over the steps; absolute where the truth is 0."""
        if (truth := self.truth(estimate)) is None:
            return {}
        layout = self._parameters.layout
        pairs: dict[str, tuple[Array | float, Array | float]] = {}
        for key, number in (("k", 0), ("k11", 0), ("k22", 1)):
            if key in self.given or (key in layout.fields and self.knows(("k11", "k22")[number])):
                pairs[key] = estimate.k[number], truth.k[number]
        if layout.angle_modes and self.knows("theta"):
            pairs["theta"] = estimate.theta, truth.theta
        pairs |= {
            n: (estimate.constants[n], truth.constants[n]) for n in layout.names if n in self.given
        }
        norm = np.linalg.norm
        return {key: float(norm(a - b) / (norm(b) or 1.0)) for key, (a, b) in pairs.items()}


@dataclass(frozen=True, eq=False)
class Deviations:
    """Standard deviations, in the convention of the estimate."""

    constants: Mapping[str, float]
    k: Array
    support: Array | None
    theta: Array | None


def deviations_of(fit: Fit, estimate: Estimate, uncertainty: Uncertainty) -> Deviations:
    parameters, model = fit.parameters, fit.models[0]
    layout, slopes = parameters.layout, parameters.directions(fit.point).constants
    variances = dict(zip(layout.names, np.diagonal(uncertainty.constants).tolist(), strict=True))
    constants = {name: abs(slopes[name]) * variances[name] ** 0.5 for name in layout.names}
    covariance = np.nan_to_num(uncertainty.constants, posinf=1e30)
    k, support = np.zeros((2, 2, *model.grid.shape))
    for number, key in enumerate(("k11", "k22")):
        field = getattr(model.material, key)
        which = next((n for n, name in enumerate(layout.fields) if name in (key, "k")), None)
        if which is not None and uncertainty.log_variance is not None:
            assert uncertainty.support is not None
            k[number] = model.sample(field, 0.0) * np.sqrt(uncertainty.log_variance[which])
            support[number] = uncertainty.support[which]
        elif layout.names:
            changes = np.stack(
                [model.whole(model.slope(field, n, 0.0) * slopes[n]) for n in layout.names]
            )
            k[number] = np.sqrt(np.abs(np.einsum("aji,ab,bji->ji", changes, covariance, changes)))
    theta = None
    if layout.angle_modes and uncertainty.angle is not None:
        modes = parameters.angle_basis(model.schedule.step_times())
        theta = np.sqrt(np.einsum("mt,mn,nt->t", modes, uncertainty.angle, modes))
    found = Deviations(
        constants, k, support if uncertainty.support is not None and layout.fields else None, theta
    )
    if not estimate.swapped:
        return found
    first, second = (_lone_constant(parameters, key) for key in ("k11", "k22"))
    if first and second:
        constants[first], constants[second] = constants[second], constants[first]
    return replace(found, k=k[::-1], support=None if found.support is None else support[::-1])
