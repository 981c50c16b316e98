"""Steel sheets with flaws under a camera, from finite volumes and not from parcpm.

The experiment is that of the example `flaw`. Places are in millimetres. The tests use these too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

SIDE, CAPACITY, NOISE, FRAMES = 60.0, 3.9e6, 0.03, 30
Distance = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a flaw's edge; negative inside."""


def box(x0: float, x1: float, y0: float, y1: float) -> Distance:
    def distance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        dx, dy = np.maximum(x0 - x, x - x1), np.maximum(y0 - y, y - y1)
        return np.hypot(dx.clip(0), dy.clip(0)) + np.maximum(dx, dy).clip(None, 0)

    return distance


def disc(x0: float, y0: float, radius: float) -> Distance:
    return lambda x, y: np.hypot(x - x0, y - y0) - radius


@dataclass(frozen=True)
class Sheet:
    flaws: tuple[tuple[Distance, float], ...] = ()
    """Each with the factor on the conductivity within."""
    k: tuple[float, float] = (15.0, 15.0)

    def distance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """[y, x], from the nearest edge."""
        far = np.full((len(y), len(x)), np.inf)
        return np.min([far, *(shape(x[None], y[:, None]) for shape, _ in self.flaws)], axis=0)

    def conductivity(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """[k11 and k22, y, x]"""
        k = np.multiply.outer(self.k, np.ones((len(y), len(x))))
        for shape, factor in self.flaws:
            k[:, shape(x[None], y[:, None]) < 0] *= factor
        return k


SHEETS = {
    "patch": Sheet(((box(30, 45, 20, 40), 4 / 15),)),
    "patch elsewhere": Sheet(((box(13.5, 28.75, 31.25, 46.75), 4 / 15),)),
    "a tenth of k": Sheet(((box(21.25, 38.5, 16.5, 33.75), 0.1),)),
    "three times k": Sheet(((box(18.5, 36.25, 23.75, 41), 3.0),)),
    "85% of k": Sheet(((box(26, 41.25, 18.75, 36), 0.85),)),
    "disc": Sheet(((disc(34, 27, 9), 0.3),)),
    "two flaws": Sheet(((disc(18, 40, 6.5), 0.3), (box(33.75, 48.5, 13.5, 26.25), 2.0))),
    "crack": Sheet(((box(31, 31.5, 18.75, 41), 0.05),)),
    "anisotropic": Sheet(((box(23.5, 38.75, 21.25, 38.5), 0.3),), (20.0, 8.0)),
    "none": Sheet(),
}


@cache
def film(sheet: Sheet, pixels: int, each: int) -> np.ndarray:
    """[frame, row from the top, column], by Crank-Nicolson on `each` volumes to a pixel's side."""
    n, step = pixels * each, 0.5
    centres, h = (np.arange(n) + 0.5) * SIDE / n, 1e-3 * SIDE / n
    along, across = 1 / sheet.conductivity(centres, centres)
    line, eye = sparse.diags([-1, 1], [0, 1], (n - 1, n)), sparse.eye(n)
    faces = (sparse.kron(eye, line), along[:, 1:] + along[:, :-1])
    faces = faces, (sparse.kron(line, eye), across[1:] + across[:-1])
    stiffness = sum(d.T @ sparse.diags(2 / r.ravel() / h**2) @ d for d, r in faces)
    mass = 2 * CAPACITY / step
    solve = splu((mass * sparse.eye(n * n) + stiffness).tocsc(), "MMD_AT_PLUS_A").solve
    u, frames = np.zeros((n, n)), []
    for number in range(20 * FRAMES):
        t, heat = (number + 0.5) * step, np.zeros((n, n))
        heat[(slice(None), 0) if t < 120 else 0] = 3e4 * np.sin(np.pi * t / 120) ** 2 / h
        u = solve((2 * mass * u + 2 * heat).ravel()).reshape(n, n) - u
        if number % 20 == 19:
            frames.append(21 + u[each // 2 :: each, each // 2 :: each][::-1])
    return np.array(frames)


def filmed(sheet: Sheet, seed: int, pixels: int = 48, each: int = 5) -> dict[str, Any]:
    """The tables of a case. `each` is odd."""
    clean = film(sheet, pixels, each)
    noise = NOISE * np.random.default_rng(seed).standard_normal(clean.shape)
    guess = {"k": 12.0} if sheet.k[0] == sheet.k[1] else {"k11": 12.0, "k22": 12.0}
    return {
        "mesh": {"size": [SIDE / 1e3] * 2},
        "time": {"end": 10.0 * FRAMES},
        "material": guess | {"capacity": CAPACITY},
        "experiment": {
            "initial": 21,
            "left": {"type": "flux", "value": "3e4*sin(pi*t/120)**2*(t < 120)"},
            "bottom": {"type": "flux", "value": "3e4*sin(pi*t/120)**2*(t > 120)"},
            "noise": NOISE,
            "frames": {"files": clean + noise, "rate": 0.1, "start": 10.0},
        },
        "inverse": {"unknowns": list(guess), "prior": "sharp"},
    }


def scores(sheet: Sheet, result: Any, margin: float = 2.0) -> dict[str, tuple[float, float]]:
    """Inside, outside and within the margin of an edge: the root mean square of the relative error
    over the area, and the part of the area where the 95% band holds the truth."""
    x, y = 1e3 * result.x, 1e3 * result.y
    k, truth = np.array([result.k11, result.k22]), sheet.conductivity(x + 1e-6, y + 1e-6)
    stds = np.nan if result.k11_std is None else np.array([result.k11_std, result.k22_std])
    held = np.abs(k - truth) <= 1.96 * stds
    distance, areas = sheet.distance(x, y), np.outer(np.gradient(y), np.gradient(x))
    parts = {"inside": distance <= -margin, "outside": distance >= margin}
    parts["edge"] = np.abs(distance) < margin

    def mean(values: np.ndarray, part: np.ndarray) -> float:
        return float(np.average(values.mean(axis=0)[part], weights=areas[part]))

    return {
        name: (mean((k / truth - 1) ** 2, part) ** 0.5, mean(held, part))
        for name, part in parts.items()
        if part.any()
    }
