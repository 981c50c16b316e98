"""Temperatures to a millionth of their range, by a method that shares nothing with parcpm.

In space: Galerkin elements of high degree, which end on every edge and shrink towards it. In time:
the exact response of each eigenmode. The material may change across one line, the joint. Each mode
along the joint then leaves an eigenproblem on the other axis, so no matrix of the plate is formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.linalg import eigh
from scipy.sparse import csr_array

HELD = 1e-11
"""A held side is joined to its bath by a layer of the material, this part of the body thick."""
NODES, PANELS = 10, 37
"""A mode's response is analytic in the logarithm of its rate, and is interpolated there to 1e-8
from so many nodes for each factor of e. Long histories then cost the same on any mesh."""
Pair = tuple[float, float]


@dataclass(frozen=True)
class History:
    """Linear between knots that begin at 0, and constant after them. A repeated time is a jump."""

    t: Sequence[float] = (0.0,)
    values: Sequence[float] = (1.0,)
    sine: Pair = (0.0, 1.0)
    """The amplitude and the angular frequency of a sine that is added."""

    def responses(self, rates: np.ndarray, t: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """a[t, rate] @ weights, where a' + rate a = the history and a(0) = 0."""
        knots, values, (amplitude, w) = np.array(self.t), np.array(self.values), self.sine
        spans = np.diff(knots)
        slopes = np.append(np.diff(values) / np.where(spans > 0, spans, np.inf), 0)
        states = np.zeros((len(knots), len(rates)))

        def after(knot: np.ndarray | int, span: np.ndarray) -> np.ndarray:
            z = rates * span
            ramp = np.where(
                z < 1e-3, 1 / 2 - z / 6 + z**2 / 24, (z + np.expm1(-z)) / (z**2 + 1e-99)
            )
            step = -np.expm1(-z) / rates
            gained = values[knot, None] * step + slopes[knot, None] * span**2 * ramp
            return states[knot] * np.exp(-z) + gained

        for knot, span in enumerate(spans):
            states[knot + 1] = after(knot, span)
        pieces = []
        for now in np.array_split(t[:, None], len(t) // 500 + 1):
            knot = np.searchsorted(knots, now[:, 0], "right") - 1
            wave = rates * np.sin(w * now) + w * (np.exp(-rates * now) - np.cos(w * now))
            wave *= amplitude / (rates**2 + w**2)
            pieces.append((after(knot, now - knots[knot, None]) + wave) @ weights)
        return np.concatenate(pieces)


@dataclass(frozen=True)
class Profile:
    """Along one axis: a Gaussian between two edges. By default it is 1 everywhere."""

    low: float = -np.inf
    high: float = np.inf
    centre: float = 0.0
    width: float = np.inf

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (self.low < x) * (x < self.high) * np.exp(-(((x - self.centre) / self.width) ** 2))


@dataclass(frozen=True)
class Load:
    """Without a side, a source. On a side with an h, the temperature outside; or else a flux."""

    size: float
    side: int | None = None
    profiles: tuple[Profile, Profile] = (Profile(), Profile())


@dataclass(frozen=True)
class Body:
    """It starts at the temperature 0. A rod is a plate in which nothing varies with y."""

    size: Pair
    k: Sequence[Pair]
    """Along x and y: before the joint and, if there is one, beyond it."""
    capacity: Sequence[float]
    h: Sequence[float] = (0.0, 0.0, 0.0, 0.0)
    """Of the sides 0 to 3: left, right, bottom and top. It is infinite where a side is held."""
    loss: float = 0.0
    radial: bool = False
    joint: tuple[int, float] = (0, np.inf)
    """The axis on which the material changes, and where."""


Drive = tuple[History, Sequence[Load]]


def _breaks(body: Body, axis: int, loads: Sequence[Load], sensors: np.ndarray) -> np.ndarray:
    """Elements shrink by halves towards an edge, and further if a sensor is near it."""
    length, profiles = body.size[axis], [load.profiles[axis] for load in loads]
    active = {load.side for load in loads} | set(np.flatnonzero(body.h))
    edges = [end * length for end in (0, 1) if 2 * axis + end in active]
    edges += [edge for each in profiles for edge in (each.low, each.high)]
    edges += [body.joint[1]] * (body.joint[0] == axis)
    sizes = {0.0: length / 4, length: length / 4}
    for spot in profiles:
        if spot.width < np.inf:
            sizes |= {spot.centre + n * spot.width: 1.5 * spot.width for n in (-3, -1.5, 0, 1.5, 3)}
    sizes |= {e: np.clip(abs(sensors - e).min() / 10, 1e-5 * length, 1e-2 * length) for e in edges}
    fixed = sorted(place for place in sizes if 0 <= place <= length)
    breaks = list(fixed)
    for low, high in pairwise(fixed):
        for start, sign in ((low, 1), (high, -1)):
            smallest = min(size + abs(place - start) for place, size in sizes.items())
            steps = (high - low) / 2.0 ** np.arange(1, 20)
            steps = steps[2 * steps > smallest]
            breaks += [(low + high) / 2] * (len(steps) > 0) + list(start + sign * steps[1:])
    return np.unique(breaks)


class _Line:
    """One axis. Its functions are hats and integrated Legendre polynomials."""

    def __init__(self, breaks: np.ndarray, degree: int, radial: bool) -> None:
        self.breaks, self.degree = breaks, degree
        points, weights = leggauss(degree + 6)
        half = np.diff(breaks)[:, None] / 2
        self.x = (breaks[:-1, None] + half * (1 + points)).ravel()
        self.weights = (half * weights).ravel() * (self.x if radial else 1)
        self.values, self.slopes = self.at(self.x)
        self.ends = self.at(breaks[[0, -1]])[0] * (breaks[[0, -1], None] if radial else 1)

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the slopes, as [x, function]."""
        count, p = len(self.breaks) - 1, self.degree
        element = np.minimum(np.searchsorted(self.breaks, x, "right"), count) - 1
        width = np.diff(self.breaks)[element]
        s = (x - self.breaks[element]) / width
        legendre, scale = legvander(2 * s - 1, p), 4 * np.arange(2, p + 1) - 2
        values, slopes = np.zeros((2, len(x), count * p + 1))
        place = np.arange(len(x))[:, None], p * element[:, None] + np.arange(p + 1)
        values[place] = np.c_[1 - s, (legendre[:, 2:] - legendre[:, :-2]) / scale, s]
        slopes[place] = np.c_[-legendre[:, 0], legendre[:, 1:-1], legendre[:, 0]] / width[:, None]
        return values, slopes

    def mass(self, factor: np.ndarray | float) -> np.ndarray:
        return self.values.T * (self.weights * factor) @ self.values

    def stiffness(self, k: np.ndarray | float, h: np.ndarray) -> np.ndarray:
        inside = self.slopes.T * (self.weights * k) @ self.slopes
        return inside + np.diag(h @ self.ends)

    def load(self, values: np.ndarray) -> np.ndarray:
        return (self.weights * values) @ self.values


def _modes(mass: np.ndarray, stiffness: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """The rates, and the modes of unit mass. Solving for 1 / (rate + shift) leaves the rounding of
    a graded mesh in the fastest modes, which follow their load whatever their rate."""
    times, modes = eigh(mass, stiffness + shift * mass)
    times = np.maximum(times, 1e-18 * times.max())
    return np.maximum(1 / times - shift, 0), modes / np.sqrt(times)


def _spectrum(
    body: Body, loads: Sequence[Load], points: np.ndarray, sensors: int, end: float, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rates, and each mode's values at the points and then under the loads, as [row, mode]."""
    a, b = body.joint[0], 1 - body.joint[0]
    across, along = (
        _Line(_breaks(body, n, loads, points[:sensors, n]), degree, body.radial and n == 0)
        for n in (a, b)
    )
    layer = (across.x > body.joint[1]).astype(int)
    k, capacity, h = (
        np.array(body.k)[layer],
        np.array(body.capacity)[layer],
        np.reshape(body.h, (2, 2)),
    )
    if layer.any() and np.any((h[b] > 0) & (h[b] < np.inf)):
        raise ValueError("the axes do not separate if a joint ends on a side with convection")
    h_across = np.minimum(h[a], k[[0, -1], a] / (HELD * body.size[a]))
    h_along = np.minimum(h[b] / k[0, b], 1 / (HELD * body.size[b]))  # over k

    rows_a, rows_b = list(across.at(points[:, a])[0]), list(along.at(points[:, b])[0])
    for load in loads:
        on_a, on_b = load.profiles[a](across.x), along.load(load.profiles[b](along.x))
        axis, side = (None, 0) if load.side is None else divmod(load.side, 2)
        if axis == b:
            on_a, on_b = on_a * (h_along[side] * k[:, b] if h_along[side] else 1), along.ends[side]
        rows_a.append(across.ends[side] * (h_across[side] or 1) if axis == a else across.load(on_a))
        rows_b.append(load.size * on_b)

    waves, modes = _modes(along.mass(1.0), along.stiffness(1.0, h_along), body.size[b] ** -2)
    mass, sideways = across.mass(capacity), across.mass(k[:, b])
    stiffness = across.stiffness(k[:, a], h_across) + across.mass(body.loss)
    if layer.any():
        solved = (_modes(mass, stiffness + wave * sideways, 1 / end) for wave in waves)
        parts = [(rates, np.array(rows_a) @ shapes) for rates, shapes in solved]
    else:
        rates, shapes = _modes(mass, stiffness, 1 / end)
        rows = np.array(rows_a) @ shapes
        parts = [(rates + wave * k[0, b] / capacity[0], rows) for wave in waves]
    values = np.stack([rows for _, rows in parts], 1) * (np.array(rows_b) @ modes)[:, :, None]
    return np.concatenate([rates for rates, _ in parts]), values.reshape(len(values), -1)


class Solution:
    """Call it with times for the temperatures as [time, point]. The mesh serves the sensors, which
    are the first points; the `probes` that follow them may be less accurate."""

    def __init__(
        self,
        body: Body,
        drives: Sequence[Drive],
        end: float,
        sensors: Sequence[Pair],
        probes: Sequence[Pair] = (),
        degree: int = 9,
    ) -> None:
        points = np.array([*sensors, *probes])
        loads = [load for _, its_loads in drives for load in its_loads]
        rates, values = _spectrum(body, loads, points, len(sensors), end, degree)

        nodes = leggauss(NODES)[0]
        self._rates = np.expm1(np.add.outer(np.arange(PANELS), (1 + nodes) / 2)).ravel() / end
        panel, within = np.divmod(np.minimum(np.log1p(rates * end), PANELS - 1e-9), 1)
        shares = legvander(2 * within - 1, NODES - 1) @ np.linalg.inv(legvander(nodes, NODES - 1))
        columns = NODES * panel.astype(int)[:, None] + np.arange(NODES)
        shares *= (1 + self._rates[columns] * end) / (1 + rates[:, None] * end)
        starts, shape = NODES * np.arange(len(rates) + 1), (len(rates), len(self._rates))
        gather = csr_array((shares.ravel(), columns.ravel(), starts), shape).T

        at_points, driven = values[: len(points)], iter(values[len(points) :])
        self._parts = [
            (history, gather @ (at_points * sum(next(driven) for _ in its_loads)).T)
            for history, its_loads in drives
        ]

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return sum(history.responses(self._rates, t, weights) for history, weights in self._parts)
