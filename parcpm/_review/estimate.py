"""The unknowns as the conductivities, the angle and the constants that users asked for.

(k11, k22, theta) and (k22, k11, theta + pi/2) are one tensor. Where all three are unknown, the
convention is that k11 and k22 keep the order that their means have in the first guess, k11 being
the larger after a tie. Of the angles that differ by pi, the one nearest the first guess is given.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.setup import PRINCIPAL, PROPERTIES, Setup, fields_of
from parcpm._inverse.posterior import Posterior
from parcpm._inverse.problem import Fit
from parcpm._inverse.unknowns import sampled
from parcpm._space.tensor import at_points, outer
from parcpm._types import Array

_UNDETERMINED_ANGLE = np.radians(5)
"""The error of a brief turn of the axes, above which the readings do not determine the angle."""
Entry = TypeVar("Entry")


@dataclass(frozen=True, eq=False)
class Estimate:
    k: Array
    """The principal conductivities on the nodes."""
    theta: Array
    """The angle at every whole step, averaged over the nodes."""
    constants: Mapping[str, float]
    functions: Mapping[str, Array]
    """The declared functions that are unknown, on their lattices."""
    swaps: Mapping[str, str] = field(default_factory=dict)
    """The unknowns and the properties that the convention has exchanged, each for its partner."""
    turned: float = 0.0
    """What it has added to theta."""

    def named(self, by_name: Mapping[str, Entry]) -> dict[str, Entry]:
        """Entries of the fitted unknowns, under the names that the convention gives them."""
        return {name: by_name[self.swaps.get(name, name)] for name in by_name}

    def value(self, name: str) -> Array:
        """An unknown's values."""
        if name in self.constants:
            return np.array(self.constants[name])
        if name in self.functions:
            return self.functions[name]
        return self.theta if name == "theta" else self.k[PRINCIPAL.index(PROPERTIES[name][0])]


def _as_modelled(fit: Fit, setup: Setup, constants: Mapping[str, float]) -> Estimate:
    """A case sampled on the fit's nodes and steps, before the convention is applied."""
    equation, material = fit.equations[0].but_with(setup, constants), setup.material
    k = equation.grid.on_nodes(equation.principal(0.0))
    times = equation.schedule.step_times()
    moments = times if "t" in material.theta.names else times[:1]
    theta = [np.mean(equation.nodes.value(material.theta, t)) for t in moments.tolist()]
    functions = {
        each.name: sampled(setup.functions[each.name].value, equation, each.points(equation))
        for each in fit.unknowns.declared
    }
    return Estimate(k, np.resize(theta, len(times)), constants, functions)


def _free_unknown(fit: Fit, key: str) -> str | None:
    """The unknown that a key of [material] is, if it has no bounds and no other use."""
    setup = fit.plate.setup
    if any(each.name == key and not each.declared for each in fit.unknowns.functions):
        return key
    name = getattr(setup.material, key).bare_name
    fields = fields_of(setup.material, setup.experiments)
    free = [each.name for each in fit.unknowns.constants if np.isinf(each.bounds).all()]
    free += [each.name for each in fit.unknowns.declared if key == "theta" and not each.logarithmic]
    return name if name in free and sum(name in field.names for field in fields) == 1 else None


def _oriented(fit: Fit, estimate: Estimate, like: Estimate) -> Estimate:
    """The same tensor, with the order and the angle of `like` as far as the unknowns allow."""
    first, second, angle = (_free_unknown(fit, key) for key in ("k11", "k22", "theta"))
    if not angle:
        return estimate
    constants, k, swaps, turned = dict(estimate.constants), estimate.k, {}, 0.0
    larger = [
        np.subtract(*fit.plate.grid.mean(np.log(each.k[:2]))) >= 0 for each in (estimate, like)
    ]
    if (
        larger[0] != larger[1]
        and first
        and second
        and (first in constants) == (second in constants)
    ):
        k, swaps, turned = np.r_[k[1::-1], k[2:]], {first: second, second: first}, np.pi / 2
        constants = {name: constants[swaps.get(name, name)] for name in constants}
    turned -= np.pi * np.round((estimate.theta + turned - like.theta).mean() / np.pi)
    if angle in constants:
        constants[angle] += turned
    functions = {name: each + turned * (name == angle) for name, each in estimate.functions.items()}
    return Estimate(k, estimate.theta + turned, constants, functions, swaps, turned)


def estimate_of(fit: Fit) -> Estimate:
    setup, found = fit.plate.setup, _as_modelled(fit, fit.setup, fit.equations[0].constants)
    return _oriented(fit, found, _as_modelled(fit, setup, setup.constants))


class Comparison:
    """Compares an estimate with `[truth]`, after bringing the truth to the same convention."""

    def __init__(self, fit: Fit, estimate: Estimate) -> None:
        self._fit, self._estimate, truth = fit, estimate, fit.plate.setup.truth
        self.given = truth.given if truth else frozenset()
        self.truth = None
        if truth and self.given:
            self.truth = _oriented(
                fit, _as_modelled(fit, fit.plate.setup.as_true(), truth.constants), estimate
            )

    def knows(self, key: str) -> bool:
        """Whether `[truth]` gives a property, itself or through constants."""
        names = {name for name, keys in PROPERTIES.items() if key in keys}
        return bool(self.given & (names | getattr(self._fit.plate.setup.material, key).names))

    def errors(self) -> dict[str, float]:
        """Relative 2-norm errors, where each is reported; absolute if the truth is 0."""
        estimate, truth, unknowns = self._estimate, self.truth, self._fit.unknowns
        if truth is None:
            return {}
        own = (each.name for each in unknowns.functions if not each.declared)
        known = {name for name in own if self.knows(PROPERTIES[name][0])}
        pairs = {
            name: (estimate.k[number], truth.k[number])
            for name, number in (("k", 0), *zip(PRINCIPAL, range(len(truth.k)), strict=False))
            if name in self.given | known
        }
        others = (each.name for each in (*unknowns.declared, *unknowns.constants))
        names = [*known & {"theta"}, *(name for name in others if name in self.given)]
        pairs |= {name: (estimate.value(name), truth.value(name)) for name in names}
        for each in (each for each in unknowns.declared if each.name in pairs):
            roots = outer([np.gradient(points) for points in each.lattice.values()][::-1]) ** 0.5
            pairs[each.name] = roots * pairs[each.name][0], roots * pairs[each.name][1]
        norm = np.linalg.norm
        return {key: float(norm(a - b) / (norm(b) or 1.0)) for key, (a, b) in pairs.items()}


def slopes_of(fit: Fit) -> Array:
    """The derivative of each constant with respect to its parameter."""
    return np.array([each.slope(p) for each, p in fit.unknowns.with_constants(fit.point)])


def by_constant(fit: Fit, estimate: Estimate, sizes: Array) -> dict[str, float]:
    """The sizes of some changes of the constants' parameters, each in its constant's unit."""
    pairs = zip(fit.unknowns.constants, np.abs(slopes_of(fit) * sizes).tolist(), strict=True)
    return estimate.named({each.name: size for each, size in pairs})


def conductivity_errors(
    fit: Fit, estimate: Estimate, posterior: Posterior
) -> list[tuple[Array, Array | None]]:
    """Each conductivity's standard deviation at the nodes, and an unknown field's support."""
    equation, found = fit.equations[0], list[tuple[Array, Array | None]]()
    nodal, covariance = equation.grid.beyond_breaks, np.nan_to_num(posterior.constants, posinf=1e30)
    for key in PRINCIPAL[: len(estimate.k)]:
        k = getattr(equation.material, key)
        if any(each.name in k.names for each in fit.unknowns.declared):
            found.append((_through_functions(fit, k, posterior), None))
            continue
        if name := next((name for name in posterior.functions if name in k.names), None):
            std = nodal(equation.nodes.value(k, 0.0)) * np.sqrt(posterior.functions[name])
            found.append((std, posterior.support[name]))
            continue
        slopes = [nodal(equation.nodes.slope(k, each.name, 0.0)) for each in fit.unknowns.constants]
        changes = (np.reshape(slopes, (-1, *equation.grid.shape)).T * slopes_of(fit)).T
        variance = np.einsum("a...,ab,b...->...", changes, covariance, changes)
        for given, deviation in fit.plate.setup.uncertain.items():
            if (step := posterior.following.get(given)) is not None:
                direct = nodal(equation.nodes.slope(k, given, 0.0) * deviation)
                variance += direct * (direct + 2 * np.tensordot(step, changes, 1))
        found.append((np.sqrt(np.abs(variance)), None))
    return found[1::-1] + found[2:] if estimate.swaps else found


def _through_functions(fit: Fit, quantity: Field, posterior: Posterior) -> Array:
    """The standard deviation at the nodes and at t = 0 of a quantity with declared functions. The
    roots give the correlations, and are scaled at each point to each function's error bar."""
    from scipy.interpolate import interpn

    equation, unknowns, grid = fit.equations[0], fit.unknowns, fit.grid
    nodes = grid.lattice(axis.inside[axis.beyond] for axis in grid.axes)
    nodes |= {"t": np.zeros(1), TEMPERATURE: equation.initial()}
    changes = np.zeros((len(posterior.roots), grid.size))
    for each in (each for each in unknowns if each.name in quantity.names):
        series = unknowns.part(each, posterior.roots).reshape(len(changes), -1)
        if each.bases:
            lattice = each.points(equation)
            places = [
                np.broadcast_to(nodes[v], grid.shape).ravel().clip(p[0], p[-1])
                for v, p in lattice.items()
            ]
            series = at_points(
                [
                    b.at(p[-1] - p[0], z - p[0]).T
                    for b, p, z in zip(each.bases, lattice.values(), places, strict=True)
                ][::-1],
                series.reshape(-1, *each.shape),
            )
            variance = interpn(
                tuple(lattice.values()), posterior.functions[each.name], np.column_stack(places)
            )
            series *= np.sqrt(np.abs(variance) / np.maximum((series**2).sum(axis=0), 1e-300))
        else:
            series = series * each.slope(unknowns.part(each, fit.point).item())
        changes += (
            grid.beyond_breaks(equation.nodes.slope(quantity, each.name, 0.0)).ravel() * series
        )
    return np.linalg.norm(changes, axis=0).reshape(grid.shape)


def angle_determined(fit: Fit, posterior: Posterior, leverage: Array) -> Array:
    """At which steps a turn that lasts about a tenth of the run would show in the readings.

    A polynomial cannot make so brief a turn, so the `leverage` at that time, the flux that a turn
    would redirect, must not be slight either.
    """
    theta = next(each for each in fit.unknowns.functions if each.name == "theta")
    t, (basis,) = fit.equations[0].schedule.step_times(), theta.modes(fit.equations[0])
    bumps = np.exp(-(((t[:, None] - t) / (0.05 * t[-1])) ** 2))
    modes = np.linalg.lstsq(basis.T, bumps, rcond=None)[0]
    information = np.einsum("mt,mn,nt->t", modes, posterior.information["theta"], modes)
    return (information * _UNDETERMINED_ANGLE**2 > 1) & (leverage > 0.02 * leverage.max())
