"""The parameters as the fields, the angle and the constants that users asked for.

(k11, k22, theta) and (k22, k11, theta + pi/2) are one tensor. Where all three are unknown, the
convention is that k11 and k22 keep the order that their means have in the first guess, k11 being
the larger after a tie. Of the angles that differ by pi, the one nearest the first guess is given.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from parcpm._case.setup import Material
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.problem import Fit
from parcpm._inverse.uncertainty import Uncertainty
from parcpm._types import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    k: Array
    """[2, y, x]: k11 and k22."""
    theta: Array
    """The angle at every whole step, averaged over the nodes."""
    constants: Mapping[str, float]
    swapped: bool = False
    turned: float = 0.0
    """What the convention has added to theta."""


def _as_modelled(fit: Fit, material: Material, constants: Mapping[str, float]) -> Estimate:
    """A material sampled on the fit's nodes and steps, before the convention is applied."""
    model = fit.models[0].but_with(material, constants)
    k11, k22, _ = map(model.grid.beyond_breaks, model.axes(0.0))
    times = model.schedule.step_times()
    moments = times if "t" in material.theta.names else times[:1]
    angles = (model.sample(material.theta, t) for t in moments.tolist())
    theta = [angle if isinstance(angle, float) else angle.mean() for angle in angles]
    return Estimate(np.stack([k11, k22]), np.resize(theta, len(times)), constants)


def _lone_constant(parameters: Parameters, key: str) -> str | None:
    """The unknown constant that a key of [material] is, if nothing else depends on it."""
    setup = parameters.plate.setup
    name = getattr(setup.material, key).bare_name
    fields = list(vars(setup.material).values())
    fields += [field for experiment in setup.experiments for field, _ in experiment.fields()]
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
    setup, model = fit.parameters.plate.setup, fit.models[0]
    found = _as_modelled(fit, model.material, model.constants)
    return _oriented(fit.parameters, found, _as_modelled(fit, setup.material, setup.constants))


class Comparison:
    """Compares an estimate with `[truth]`, after bringing the truth to the same convention."""

    def __init__(self, fit: Fit, estimate: Estimate) -> None:
        self._parameters, self._estimate = fit.parameters, estimate
        truth = fit.parameters.plate.setup.truth
        self.given = truth.given if truth else frozenset()
        self.truth = None
        if truth and self.given:
            true = _as_modelled(fit, truth.material, truth.constants)
            self.truth = _oriented(fit.parameters, true, estimate)

    def knows(self, key: str) -> bool:
        """Whether `[truth]` gives k11, k22 or theta, itself or through constants."""
        field = getattr(self._parameters.plate.setup.material, key)
        return bool(self.given & {key, *field.names, *(["k"] if key != "theta" else [])})

    def errors(self) -> dict[str, float]:
        """Relative 2-norm errors over the nodes or the steps; absolute where the truth is 0."""
        estimate, truth = self._estimate, self.truth
        if truth is None:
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
    budget: Mapping[str, Mapping[str, float]]
    """Each constant's standard deviation, split by cause."""
    k: Array
    support: Array | None
    theta: Array | None


def deviations_of(fit: Fit, estimate: Estimate, uncertainty: Uncertainty) -> Deviations:
    parameters, model = fit.parameters, fit.models[0]
    layout, slopes = parameters.layout, parameters.directions(fit.point, fit.grid).constants
    variances = dict(zip(layout.names, np.diagonal(uncertainty.constants).tolist(), strict=True))
    constants = {name: abs(slopes[name]) * variances[name] ** 0.5 for name in layout.names}
    budget = {
        name: {c: abs(slopes[name]) * float(v[n]) ** 0.5 for c, v in uncertainty.budget.items()}
        for n, name in enumerate(layout.names)
    }
    covariance = np.nan_to_num(uncertainty.constants, posinf=1e30)
    k, support = np.zeros((2, 2, *model.grid.shape))
    nodal = model.grid.beyond_breaks
    for number, key in enumerate(("k11", "k22")):
        field = getattr(model.material, key)
        which = next((n for n, name in enumerate(layout.fields) if name in (key, "k")), None)
        if which is not None and uncertainty.log_variance is not None:
            assert uncertainty.support is not None
            k[number] = nodal(model.sample(field, 0.0)) * np.sqrt(uncertainty.log_variance[which])
            support[number] = uncertainty.support[which]
        else:
            changes = np.reshape(
                [nodal(model.slope(field, n, 0.0) * slopes[n]) for n in layout.names],
                (-1, *model.grid.shape),
            )
            variance = np.einsum("aji,ab,bji->ji", changes, covariance, changes)
            for name, step in uncertainty.following.items():
                direct = nodal(
                    model.slope(field, name, 0.0) * parameters.plate.setup.uncertain[name]
                )
                variance += direct * (direct + 2 * np.tensordot(step, changes, 1))
            k[number] = np.sqrt(np.abs(variance))
    theta = None
    if layout.angle_modes and uncertainty.angle is not None:
        modes = parameters.angle_basis(model.schedule.step_times())
        theta = np.sqrt(np.einsum("mt,mn,nt->t", modes, uncertainty.angle, modes))
    found = Deviations(
        constants,
        budget,
        k,
        support if uncertainty.support is not None and layout.fields else None,
        theta,
    )
    if not estimate.swapped:
        return found
    first, second = (_lone_constant(parameters, key) for key in ("k11", "k22"))
    if first and second:
        constants[first], constants[second] = constants[second], constants[first]
        budget[first], budget[second] = budget[second], budget[first]
    return replace(found, k=k[::-1], support=None if found.support is None else support[::-1])
