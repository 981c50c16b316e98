"""Hot experiments as tables of a case, with readings that share no code with parcpm: finite volumes
along one axis, and SciPy's BDF in time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.sparse import diags

Law = Callable[[Any], Any]
SIGMA = 5.670374419e-8
BOILING: dict[str, Law] = {
    "oil": lambda u: 300 + 3200 * np.exp(-(((u - 540) / 120) ** 2)) + 0.3 * u,
    "a narrow peak": lambda u: 400 + 5000 * np.exp(-(((u - 420) / 60) ** 2)),
    "a film that collapses": lambda u: 450 + 4 * u / (1 + np.exp((u - 680) / 15)),
    "gas": lambda u: 500 + 0.4 * u,
}
CONDUCTION: dict[str, Law] = {
    "falling": lambda u: 54 - 0.05 * u + 2.2e-5 * u**2,
    "rising": lambda u: 15 + 0.018 * u,
    "with a knee": lambda u: 27 + 0.04 * np.maximum(600 - u, 0),
}


def volumes(
    length: float,
    radial: bool,
    start: float,
    k: Law,
    capacity: Law,
    loss: Law,
    inflow: Callable[[float, float], float],
    times: np.ndarray,
    places: list[float],
    cells: int = 400,
) -> np.ndarray:
    """[time, place]. The end at x = length takes `inflow(t, T)`, and the other is insulated."""
    x = np.linspace(0, length, cells + 1)
    faces = np.r_[0, (x[1:] + x[:-1]) / 2, length]
    areas, sizes = faces**radial, np.diff(faces ** (1 + radial)) / (1 + radial)

    def rate(t: float, u: np.ndarray) -> np.ndarray:
        flux = np.r_[0, k((u[1:] + u[:-1]) / 2) * np.diff(u) / x[1], inflow(t, u[-1])]
        return (np.diff(areas * flux) / sizes - loss(u)) / capacity(u)

    pattern = diags([1.0] * 3, [-1, 0, 1], (len(x),) * 2)
    found = solve_ivp(
        rate, (0, times[-1]), np.full(len(x), start), "BDF", times, jac_sparsity=pattern, rtol=1e-8
    )
    return CubicSpline(x, found.y)(places).T


def _read(times: np.ndarray, clean: np.ndarray, noise: float, seed: int) -> dict[str, Any]:
    values = clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)
    return {"readings": (times, values), "noise": noise}


def quench(h: Law, seed: int, guess: float = 1000.0, count: int = 600) -> dict[str, Any]:
    """A probe of 12.5 mm falls from 850 °C into a bath at 40 °C."""
    times = np.linspace(0, 60, count + 1)[1:]
    laws = (lambda u: 14.5 + 0.016 * u), (lambda u: 3.7e6 + 1700 * u), np.zeros_like
    clean = volumes(0.00625, True, 850.0, *laws, lambda t, u: h(u) * (40 - u), times, [0.0])
    side = {"type": "robin", "h": "boiling", "value": 40}
    return {
        "functions": {"boiling": {"of": "T", "value": guess}},
        "mesh": {"shape": "cylinder", "size": [0.00625, 0.03]},
        "time": {"end": 60},
        "material": {"k": "14.5 + 0.016*T", "capacity": "3.7e6 + 1700*T"},
        "experiment": {"initial": 850, "right": side, "sensors": [[0, 0.015]]}
        | _read(times, clean, 0.2, seed),
        "inverse": {"unknowns": ["boiling"]},
    }


def furnace(k: Law, seed: int, guess: float = 30.0, count: int = 600) -> dict[str, Any]:
    """One end of a rod takes 500 kW/m² for ten minutes, and its emissivity is 0.35."""
    times, places = np.linspace(0, 1200, count + 1)[1:], [0.03, 0.07, 0.1, 0.12, 0.135, 0.146]

    def loss(u: np.ndarray) -> np.ndarray:
        return 400 * 0.35 * SIGMA * ((u + 273.15) ** 4 - 294.15**4)

    laws = k, (lambda u: 3.6e6 + 1900 * u), loss
    clean = volumes(0.15, False, 21.0, *laws, lambda t, u: 5e5 * (t < 600), times, places, 1500)
    experiment = {
        "initial": 21,
        "right": {"type": "flux", "value": "5e5*(t < 600)"},
        "loss": {"emissivity": "400*eps", "value": 21},
        "sensors": [[place] for place in places],
    }
    return {
        "units": {"temperature": "C"},
        "constants": {"eps": 0.2},
        "functions": {"conduction": {"of": "T", "value": guess}},
        "mesh": {"shape": "rod", "size": [0.15]},
        "time": {"end": 1200},
        "material": {"k": "conduction", "capacity": "3.6e6 + 1900*T"},
        "experiment": experiment | _read(times, clean, 0.3, seed),
        "inverse": {"unknowns": ["conduction", "eps"]},
    }
