"""Two experiments with the faults of real instruments, from cosine series and not from parcpm.

Each function gives the tables of a case. The tests use them too.
"""

from pathlib import Path
from typing import Any

import numpy as np

ROD = {"k0": 160.0, "loss": 2600.0, "flux": 19000.0}
ROD_PLACES = np.array([0.01, 0.06, 0.12, 0.18, 0.24, 0.29])
PLATE = {"along": 6.0, "across": 1.5, "power": 4e6}


def lasting_noise(rng: np.random.Generator, shape: tuple[int, ...], rows: float) -> np.ndarray:
    """Of unit variance, with a correlation that falls by e over so many rows."""
    noise, keep = rng.standard_normal(shape), np.exp(-1 / rows) if rows else 0.0
    for row in range(1, len(noise)):
        noise[row] = keep * noise[row - 1] + (1 - keep**2) ** 0.5 * noise[row]
    return noise


def rod_rise(t: np.ndarray, x: np.ndarray, start: float = 0.0, **changes: float) -> np.ndarray:
    """[t, x], over the air's temperature. The left end is heated for 600 s of every 1,200."""
    given, length = ROD | {"capacity": 2.43e6} | changes, 0.3
    waves = np.arange(400) * np.pi / length
    rates = (given["k0"] * waves**2 + given["loss"]) / given["capacity"]
    modes = np.zeros((len(t), len(waves)))
    for number, switch in enumerate(np.arange(0, t.max(), 600)):
        modes -= (-1) ** number * np.expm1(-np.outer(np.maximum(t - switch, 0), rates))
    modes *= given["flux"] * np.where(waves > 0, 2, 1) / (given["capacity"] * length * rates)
    return modes @ np.cos(np.outer(waves, x)) + start * np.exp(-rates[0] * t)[:, None]


def rod(
    seed: int,
    offset: float = 0.0,
    position: float = 0.0,
    gain: float = 0.0,
    drift: float = 0.0,
    lasts: float = 0.0,
    late: float = 0.0,
    **changes: float,
) -> dict[str, Any]:
    """Six sensors with errors of those deviations, and 0.1 K of noise that `lasts` so long."""
    rng, t = np.random.default_rng(seed), np.arange(5.0, 3601, 5)
    offsets, moves, gains, drifts = rng.standard_normal((4, 6))
    rise = rod_rise(t - late, ROD_PLACES + position * moves, **changes) * (1 + gain * gains)
    values = 21 + rise + offset * offsets + drift * np.outer(t / 3600, drifts)
    return {
        "constants": {"k0": 120.0, "loss": 4000.0, "flux": 12000.0},
        "mesh": {"shape": "rod", "size": [0.3]},
        "time": {"end": 3600.0},
        "material": {"k": "k0", "capacity": 2.43e6},
        "experiment": {
            "initial": 21,
            "left": {"type": "flux", "value": "flux*(sin(pi*t/600) > 0)"},
            "loss": {"h": "loss", "value": 21},
            "noise": 0.1,
            "sensors": {f"s{n}": [x] for n, x in enumerate(ROD_PLACES.tolist(), 1)},
            "readings": (t, values + 0.1 * lasting_noise(rng, values.shape, lasts / 5)),
        },
        "inverse": {"unknowns": list(ROD)},
        "truth": dict(ROD),
    }


def logged_ends(seed: int, sensors: int = 20, every: float = 10.0) -> dict[str, Any]:
    """The rod between two thermocouples that give its ends' temperatures. All have 0.05 K of noise.
    `experiment.readings` holds those two as well, first and last, for `with_log`."""
    t, places = np.arange(0, 1801, every), np.linspace(0.05, 0.29, sensors + 2)
    values = rod_rise(t, places) + np.random.default_rng(seed).normal(
        21, 0.05, (len(t), len(places))
    )
    return {
        "constants": {"k0": 120.0, "loss": 4000.0},
        "mesh": {"shape": "rod", "size": [0.24]},
        "time": {"end": 1800.0},
        "material": {"k": "k0", "capacity": 2.43e6},
        "experiment": {
            "initial": 21,
            "loss": {"h": "loss", "value": 21},
            "noise": 0.05,
            "sensors": (places[1:-1] - 0.05).tolist(),
            "readings": (t, values),
        },
        "inverse": {"unknowns": ["k0", "loss"]},
        "truth": {"k0": ROD["k0"], "loss": ROD["loss"]},
    }


def with_log(tables: dict[str, Any], path: Path) -> dict[str, Any]:
    """Those tables, with the ends' readings written to a file and held on the sides."""
    t, values = tables["experiment"]["readings"]
    np.savetxt(
        path, np.c_[t, values[:, [0, -1]]], delimiter=",", header="t,left,right", comments=""
    )
    own = {
        side: {"type": "dirichlet", "value": {"file": str(path), "column": side}}
        for side in ("left", "right")
    }
    return tables | {"experiment": tables["experiment"] | own | {"readings": (t, values[:, 1:-1])}}


def uniform_rod(seed: int, **errors: float) -> dict[str, Any]:
    """Of k = 205, which is unknown as a field, beside two constants."""
    tables = rod(seed, k0=205.0, **errors)
    return tables | {
        "constants": {"loss": 4000.0, "flux": 12000.0},
        "material": {"k": 120.0, "capacity": 2.43e6},
        "inverse": {"unknowns": ["k", "loss", "flux"]},
        "truth": {"k": 205.0},
    }


def plate_rise(t: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """[t, y, x] of an insulated plate of 40 x 30 mm under a spot of radius 4 mm."""
    lines, rates = [], []
    for points, length, centre, k in ((y, 0.03, 0.016, "across"), (x, 0.04, 0.019, "along")):
        waves, fine = np.arange(30) * np.pi / length, (np.arange(600) + 0.5) * length / 600
        spot = np.exp(-(((fine - centre) / 0.004) ** 2)) @ np.cos(np.outer(fine, waves)) / 600
        lines.append(np.cos(np.outer(points, waves)) * spot * np.where(waves > 0, 2, 1))
        rates.append(PLATE[k] * waves**2)
    rate = (np.add.outer(*rates) + 2e4) / 1.5e6
    modes = -np.expm1(-t[:, None, None] * rate) / rate * PLATE["power"] / 1.5e6
    return lines[0] @ modes @ lines[1].T


def plate(
    seed: int,
    offset: float = 0.0,
    position: float = 0.0,
    gain: float = 0.0,
    flicker: float = 0.0,
    lasts: float = 0.0,
    blur: int = 0,
    pixels: tuple[int, int] = (30, 40),
) -> dict[str, Any]:
    """A camera with errors of those deviations, and 0.05 K of noise, which `blur` + 1 pixels each
    way share."""
    rng, t = np.random.default_rng(seed), np.arange(1, 51) / 5
    dx, dy, dg = rng.standard_normal(3)
    y, x = ((np.arange(count) + 0.5) / count for count in pixels)
    film = plate_rise(t, 0.04 * x + position * dx, 0.03 * y[::-1] + position * dy)
    film = 295 + film * (1 + gain * dg) + offset * rng.standard_normal(pixels)
    film += flicker * rng.standard_normal((len(t), 1, 1))
    noise = lasting_noise(rng, film.shape, 5 * lasts)
    for axis in (1, 2):
        noise = sum(np.roll(noise, by, axis) for by in range(blur + 1)) / (blur + 1) ** 0.5
    return {
        "constants": {"along": 4.0, "across": 2.0, "power": 3e6},
        "mesh": {"size": [0.04, 0.03]},
        "time": {"end": 10.0},
        "material": {"k11": "along", "k22": "across", "capacity": 1.5e6},
        "experiment": {
            "initial": 295,
            "source": "power*exp(-((x - 0.019)**2 + (y - 0.016)**2)/0.004**2)",
            "loss": {"h": 2e4, "value": 295},
            "noise": 0.05,
            "frames": {"files": film + 0.05 * noise, "rate": 5.0, "start": 0.2},
        },
        "inverse": {"unknowns": list(PLATE)},
        "truth": dict(PLATE),
    }
