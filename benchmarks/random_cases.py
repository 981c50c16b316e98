"""A random experiment for each seed, both as a parcpm case and as a problem for galerkin.py.

The seed's remainders choose the shape, the heater and its history, so any 120 seeds in a row hold
each combination once. All else is drawn.
"""

from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from galerkin import Body, Drive, History, Load, Pair, Profile, Solution

SHAPES = ("rod", "plate", "cylinder")
HEATERS = ("foil", "spot", "flux", "bath", "convection")
HISTORIES = ("step", "pulse", "flash", "ramp", "sine", "relay", "fast relay", "log")
SIDES = ("left", "right", "bottom", "top")
Random = np.random.Generator


@dataclass(frozen=True)
class Trial:
    description: str
    body: Body
    drives: list[Drive]
    sensors: list[Pair]
    probes: list[Pair]
    """Places that span the body's range of temperatures."""
    tables: dict[str, Any]
    """The case with its true constants, and without readings."""
    log: np.ndarray | None
    """The rows of the heater's file."""
    guesses: dict[str, float]
    seed: int

    def solve(self, degree: int = 9) -> Solution:
        """For the rise over the initial temperature."""
        end = self.tables["time"]["end"]
        return Solution(self.body, self.drives, end, self.sensors, self.probes, degree)

    def write(self, folder: Path, solution: Solution) -> None:
        """forward.toml, and invert.toml with noisy readings of the solution."""
        rng, experiment = np.random.default_rng([self.seed, 1]), self.tables["experiment"]
        rows = round(_spread(rng, 30, 1000))
        t = np.linspace(0, self.tables["time"]["end"], rows + 1)[rng.integers(2) :]
        rise = solution(t)[:, : len(self.sensors)]
        noise = _spread(rng, 3e-4, 2e-2) * float(np.ptp(rise))
        readings = experiment["initial"] + rise + noise * rng.standard_normal(rise.shape)
        stated = {"noise": noise} if rng.random() < 0.75 else {}
        inverse = self.tables | {
            "constants": self.tables["constants"] | self.guesses,
            "experiment": experiment | stated | {"readings": "readings.csv"},
            "inverse": {"unknowns": list(self.guesses)},
            "truth": {name: self.tables["constants"][name] for name in self.guesses},
        }
        folder.mkdir(parents=True, exist_ok=True)
        for name, tables in (("forward", self.tables), ("invert", inverse)):
            (folder / f"{name}.toml").write_text(f"# {self.description}\n{tomli_w.dumps(tables)}")
        for name, heads, values in (
            ("readings", experiment["sensors"], np.c_[t, readings]),
            ("heater", ["value"], self.log),
        ):
            if values is not None:
                head = ",".join(["t", *heads])
                np.savetxt(folder / f"{name}.csv", values, "%.17g", ",", header=head, comments="")


def _spread(rng: Random, low: float, high: float) -> float:
    """Evenly in the logarithm, to four digits."""
    return float(f"{low * (high / low) ** rng.random():.4g}")


def _switched(times: Any) -> History:
    """On at the first time, off at the second, and so on."""
    return History(np.r_[0, np.repeat(times, 2)], np.arange(2 * len(times) + 1) // 2 % 2.0)


def _history(rng: Random, kind: str, end: float) -> tuple[History, str | None]:
    """Of a size near 1; and its formula, unless it is a table."""
    start = _spread(rng, 0.02 * end, 0.3 * end) if rng.random() < 0.5 else 0.0
    if kind == "step":
        return _switched([start]), f"(t > {start})" if start else "1"
    if kind in ("pulse", "flash"):
        stop = start + end * (
            _spread(rng, 0.03, 0.6) if kind == "pulse" else _spread(rng, 1e-4, 1e-2)
        )
        return _switched([start, stop]), f"({start} < t < {stop})" if start else f"(t < {stop})"
    if kind == "ramp":
        span = end * _spread(rng, 0.01, 1)
        return History([0, start, start + span], [0, 0, 1]), f"min(max((t - {start})/{span}, 0), 1)"
    if kind == "log":
        rows = round(_spread(rng, 50, 5000))
        t = end * np.r_[0, np.arange(1, rows) + rng.uniform(-0.3, 0.3, rows - 1), rows] / rows
        on = (start <= t) & (t < end * rng.uniform(0.5, 1.3))
        return History(t, on * (1 + _spread(rng, 1e-3, 0.1) * rng.standard_normal(len(t)))), None
    cycles = _spread(rng, 100, 3000) if kind == "fast relay" else _spread(rng, 1.5, 12)
    period = end / cycles
    if kind == "sine":
        mean = float(rng.integers(2))
        return History([0], [mean], (1, 2 * np.pi / period)), f"({mean} + sin(2*pi*t/{period}))"
    level = round(rng.uniform(-0.8, 0.8), 2)
    half = np.arccos(level) / (2 * np.pi)
    times = period * np.add.outer(np.arange(np.ceil(cycles) + 1), [-half, half]).ravel()
    return _switched(np.maximum(times, 0)), f"(cos(2*pi*t/{period}) > {level})"


def _profile(rng: Random, spot: bool, name: str, length: float, axial: bool) -> tuple[Profile, str]:
    """A spot or a strip, and its factor in a formula."""
    centre = 0.0 if axial else _spread(rng, 0.15 * length, 0.85 * length)
    if spot:
        width = _spread(rng, 0.02 * length, 0.25 * length)
        return Profile(centre=centre, width=width), f"*exp(-(({name} - {centre})/{width})**2)"
    half = _spread(rng, 0.02 * length, 0.35 * length)
    low, high = (float(f"{edge:.5g}") for edge in (centre - half, centre + half))
    return Profile(low, high, centre), f"*({low} < {name} < {high})"


def _material(rng: Random, size: Pair, axes: str) -> tuple[Body, dict[str, Any], dict[str, float]]:
    """An insulated body, its table `material`, and the constants of that."""
    kx, capacity = _spread(rng, 0.03, 400), _spread(rng, 3e5, 4e6)
    constants, table = {"kx": kx}, {"k": "kx"}
    if len(axes) == 2 and rng.random() < 0.4:
        constants["ky"], table = _spread(rng, kx / 20, kx * 20), {"k11": "kx", "k22": "ky"}
    body = Body(size, [(kx, constants.get("ky", kx))], [capacity])
    if rng.random() < 0.65:
        return body, table | {"capacity": capacity}, constants
    axis = int(rng.integers(len(axes)))
    place, other = _spread(rng, 0.2 * size[axis], 0.8 * size[axis]), _spread(rng, 3e5, 4e6)
    k2 = constants["k2"] = _spread(rng, max(kx / 100, 0.03), min(kx * 100, 400))
    table = {
        key: f"where({axes[axis]} < {place}, {first}, {other if key == 'capacity' else 'k2'})"
        for key, first in (table | {"capacity": capacity}).items()
    }
    body = Body(size, [*body.k, (k2, k2)], [capacity, other], joint=(axis, place))
    return body, table, constants


def _sensors(rng: Random, body: Body, heater: np.ndarray, reach: np.ndarray) -> list[Pair]:
    """Two within the heat's reach and the others anywhere. Some lie on a side, if not held."""
    size, held = np.array(body.size), np.isinf(body.h).reshape(2, 2)
    places = size * rng.random((rng.integers(2, 7), 2))
    places[:2] = heater + reach * rng.uniform(-1, 1, (2, 2)) * [[0.3], [1]]
    places = size - abs(size - abs(places))  # reflected into the body
    for place in places:
        if rng.random() < 0.3:
            axis = rng.integers(2)
            place[axis] = size[axis] * round(place[axis] / size[axis])
    places = np.clip(places, 0.01 * size * held[:, 0], size * (1 - 0.01 * held[:, 1]))
    return [(x, y) for x, y in places.tolist()]


def draw(seed: int) -> Trial:
    rng = np.random.default_rng([seed, 0])
    shape, heater, timing = (kinds[seed % len(kinds)] for kinds in (SHAPES, HEATERS, HISTORIES))
    axes, length = "x" if shape == "rod" else "xy", _spread(rng, 0.005, 0.5)
    size = length, _spread(rng, length / 4, length * 4)
    sides = [side for side in range(2 * len(axes)) if side or shape != "cylinder"]
    body, material, constants = _material(rng, size, axes)
    k, capacity = np.exp(np.log(body.k).mean(0)), np.mean(body.capacity)

    # A joint must not end on a side with convection: the reference cannot solve that.
    convective = [side for side in sides if len(body.k) == 1 or side // 2 == body.joint[0]]
    laser = heater == "spot" and shape != "rod" and rng.random() < 0.4
    on_side = laser or heater in ("flux", "bath", "convection")
    heated = int(rng.choice(convective if heater == "convection" else sides)) if on_side else None
    axis = int(rng.integers(len(axes))) if heated is None else heated // 2
    fourier = _spread(rng, 0.01, 10)
    end = float(f"{fourier * size[axis] ** 2 * capacity / k[axis]:.4g}")
    reach = np.minimum(np.sqrt(k * end / capacity), size)
    initial, rise = float(rng.choice([0.0, 21.0, 295.0])), _spread(rng, 2, 50)
    air = initial + (round(rise * rng.uniform(-0.3, 0.3), 2) if rng.random() < 0.2 else 0.0)

    experiment: dict[str, Any] = {"initial": initial}
    h, outside = [0.0] * 4, []
    if rng.random() < 0.5:
        constants["loss"] = _spread(rng, 0.1 * capacity / end, 5 * capacity / end)
        experiment["loss"] = {"h": "loss", "value": air}
        outside.append(Load(constants["loss"] * (air - initial)))
    for side in sides:
        chance, name = rng.random(), SIDES[side]
        if side == heated:
            chance = {"bath": 1.0, "convection": 0.0}.get(heater, 0.5)
        elif heater == "bath" and side // 2 != axis:
            chance *= 0.85  # two baths that meet in a corner would pass an infinite flow of heat
        if chance < 0.35 and side in convective:
            biot = _spread(rng, 0.1, 100 if side == heated else 10)
            h[side] = constants[f"h_{name}"] = float(f"{biot * (k / reach)[side // 2]:.4g}")
            experiment[name] = {"type": "robin", "h": f"h_{name}", "value": air}
            outside += [Load(air - initial, side)] * (side != heated)
        elif chance > 0.85:
            h[side], experiment[name] = np.inf, {"type": "dirichlet", "value": initial}
    body = replace(body, h=h, loss=constants.get("loss", 0.0), radial=shape == "cylinder")

    history, formula = _history(rng, timing, end)
    profiles, centre, factor = [Profile(), Profile()], np.array(size) / 2, ""
    for n, name in enumerate(axes):
        if heated is not None and n == axis:
            centre[n] = heated % 2 * size[n]
        elif heater in ("foil", "spot") or (heater == "flux" and rng.random() < 0.6):
            axial = body.radial and n == 0 and (heater == "spot" or rng.random() < 0.5)
            profiles[n], words = _profile(rng, heater == "spot", name, size[n], axial)
            centre[n], factor = profiles[n].centre, factor + words
    log = None if formula else np.c_[history.t, history.values]
    if heater in ("bath", "convection"):
        power = rise
        value = f"{initial} + {rise}*{formula}" if formula else {"file": "heater.csv"}
        log = None if formula else log * [1, rise] + [0, initial]
        experiment[SIDES[heated]]["value"] = value
    else:
        lasts = history.t[-1] - history.t[1] if timing in ("pulse", "flash") else end
        power = rise * capacity / lasts * (5 if heated is None else reach[axis])
        power = constants["power"] = float(f"{power:.4g}")
        scale = f"power{factor}"
        value = f"{scale}*{formula}" if formula else {"file": "heater.csv", "scale": scale}
        if heated is None:
            experiment["source"] = value
        else:
            experiment[SIDES[heated]] = {"type": "flux", "value": value}
    drives: list[Drive] = [(history, [Load(power, heated, (profiles[0], profiles[1]))])]
    drives += [(History(), outside)] * (air != initial and bool(outside))

    sensors = _sensors(rng, body, centre, reach)
    experiment["sensors"] = {f"s{n}": list(at[: len(axes)]) for n, at in enumerate(sensors, 1)}
    probes = [*product(*(np.linspace(0, each, 3) for each in size)), tuple(centre)]
    # The conductivity at the heater is always unknown. The readings may say little of the others.
    first = "ky" if axis == 1 and "ky" in constants else "kx"
    first = "k2" if centre[body.joint[0]] > body.joint[1] else first
    others = rng.permutation([n for n in constants if n != first])[: rng.integers(3)].tolist()
    guesses = {n: _spread(rng, constants[n] / 2, constants[n] * 2) for n in [first, *others]}
    tables = {
        "constants": constants,
        "mesh": {"shape": shape, "size": list(size[: len(axes)])},
        "time": {"end": end},
        "material": material,
        "experiment": experiment,
    }
    words = [shape, heater if heated is None else f"{heater} at {SIDES[heated]}", timing]
    words += [f"{len(history.t)} rows"] * (timing == "log")
    words += [f"{len(history.t) // 4 - 1} cycles"] * ("relay" in timing)
    words += ["orthotropic"] * ("ky" in constants) + ["joint"] * ("k2" in constants)
    description = ", ".join([*words, f"Fo {fourier:.2g}"])
    return Trial(description, body, drives, sensors, probes, tables, log, guesses, seed)
