"""Cases with an unknown function, whose readings come from Fourier series and not from parcpm."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

History = Callable[[np.ndarray], np.ndarray]
Block = tuple[float, float, float, float, float]
"""A power per volume, and the rectangle x0, x1, y0, y1 that has it."""

THICKNESS, WALL_K, WALL_CAPACITY, END = 0.015, 16.0, 3.9e6, 120.0
DEPTHS, TIMES, WALL_NOISE = np.array([0.002, 0.015]), np.arange(1, 601) / 5, 0.1
FLUXES: dict[str, History] = {
    "a triangle and a step": lambda t: (
        2e5 * np.maximum(0, 1 - abs(t - 30) / 20) + 8e4 * ((t > 70) & (t < 95))
    ),
    "a smooth pulse": lambda t: 1e5 * np.exp(-(((t - 50) / 15) ** 2)),
    "a wave": lambda t: 5e4 * np.sin(t / 3),
    "a sudden start": lambda t: 3e5 * np.exp(-t / 12),
    "three steps": lambda t: 1e5 * ((t > 10.3) & (t < 33.1)) + 4e4 * (t > 61.7) - 7e4 * (t > 80.2),
}
SIDE, DIE_K, DIE_CAPACITY, COOLER = 0.012, 130.0, 1.65e6, 8e6
DIES: dict[str, Sequence[Block]] = {
    "on the cells": [(6e8, 2e-3, 5e-3, 2e-3, 4e-3), (2.5e8, 7e-3, 10.5e-3, 5e-3, 8.5e-3)],
    "between them": [
        (5e8, 2.3e-3, 5.1e-3, 1.8e-3, 4.2e-3),
        (3e8, 6.7e-3, 10.2e-3, 5.3e-3, 8.1e-3),
        (1.2e8, 1.3e-3, 3.9e-3, 7.2e-3, 10.4e-3),
    ],
    "ten to one": [
        (8e8, 7.1e-3, 9.3e-3, 1.2e-3, 3.3e-3),
        (2e8, 1.1e-3, 4.8e-3, 1.4e-3, 5.2e-3),
        (0.8e8, 4.3e-3, 8.9e-3, 7.8e-3, 10.7e-3),
    ],
}


def step_response(t: np.ndarray) -> np.ndarray:
    """[time, depth]: the rise of the insulated wall under a flux of 1 from t = 0 on."""
    n, x = np.pi * np.arange(1, 201), DEPTHS / THICKNESS
    fourier = WALL_K / WALL_CAPACITY * t[:, None] / THICKNESS**2
    fading = (2 / n**2 * np.exp(-(n**2) * fourier)) @ np.cos(np.outer(n, x))
    return THICKNESS / WALL_K * (fourier + 1 / 3 - x + x**2 / 2 - fading)


def wall_rise(flux: History) -> np.ndarray:
    """[time, depth], by Duhamel's sum over twenty intervals between two readings."""
    t = np.linspace(0, END, 20 * len(TIMES) + 1)
    jumps = np.diff(flux((t[1:] + t[:-1]) / 2), prepend=0)
    rises = [np.convolve(jumps, each)[: len(jumps)] for each in step_response(t[1:]).T]
    return np.transpose(rises)[19::20]


def wall(rise: np.ndarray, seed: int, noise: float = WALL_NOISE) -> dict[str, Any]:
    values = 21 + rise + noise * np.random.default_rng(seed).standard_normal(rise.shape)
    return {
        "functions": {"flux": {"of": "t", "value": 0.0}},
        "mesh": {"shape": "rod", "size": [THICKNESS]},
        "time": {"end": END},
        "material": {"k": WALL_K, "capacity": WALL_CAPACITY},
        "experiment": {
            "initial": 21,
            "left": {"type": "flux", "value": "flux"},
            "sensors": DEPTHS[:, None],
            "readings": (TIMES, values),
            "noise": WALL_NOISE,
        },
        "inverse": {"unknowns": ["flux"]},
    }


def by_beck(readings: np.ndarray, future: int) -> np.ndarray:
    """The flux in each interval, by Beck's sequential function specification: it is taken to stay
    constant for so many readings, and fitted to those."""
    response, rest, found = step_response(TIMES), readings - 21, []
    ahead, pulse = response[:future], np.diff(response, axis=0, prepend=0)
    for now in range(len(TIMES) - future + 1):
        found.append(np.vdot(ahead, rest[now : now + future]) / np.vdot(ahead, ahead))
        rest[now:] -= found[-1] * pulse[: len(TIMES) - now]
    return np.pad(found, (0, future - 1), "edge")


def die(blocks: Sequence[Block], seed: int, pixels: int = 48) -> dict[str, Any]:
    """A film of a cooled die with insulated sides."""
    waves, t = np.pi * np.arange(300) / SIDE, np.arange(1, 41)[:, None, None] / 100

    def coefficients(start: float, stop: float) -> np.ndarray:
        sines = (np.sin(waves[1:] * stop) - np.sin(waves[1:] * start)) / waves[1:]
        return np.r_[stop - start, 2 * sines] / SIDE

    power = sum(q * np.outer(coefficients(*e[2:]), coefficients(*e[:2])) for q, *e in blocks)
    rates = DIE_K * np.add.outer(waves**2, waves**2) + COOLER
    modes = np.cos(np.outer(SIDE * (np.arange(pixels) + 0.5) / pixels, waves))
    film = 21 + modes[::-1] @ (-power / rates * np.expm1(-rates * t / DIE_CAPACITY)) @ modes.T
    film += 0.03 * np.random.default_rng(seed).standard_normal(film.shape)
    return {
        "functions": {"power": {"of": ["x", "y"], "value": 0.0, "prior": "sharp"}},
        "mesh": {"size": [SIDE, SIDE]},
        "time": {"end": 0.4},
        "material": {"k": DIE_K, "capacity": DIE_CAPACITY},
        "experiment": {
            "initial": 21,
            "source": "power",
            "loss": {"h": COOLER, "value": 21},
            "frames": {"files": film, "rate": 100.0, "start": 0.01},
            "noise": 0.03,
        },
        "inverse": {"unknowns": ["power"]},
    }


def errors_of_die(result: Any, blocks: Sequence[Block]) -> tuple[float, float]:
    """The worst relative error of the power within half a millimetre of a block, and the largest
    value elsewhere over the peak."""
    x = SIDE * (np.arange(600) + 0.5) / 600
    power, far, errors = (
        result.function_at("power", x=x, y=x[:, None]),
        np.ones((600, 600), bool),
        [],
    )
    for q, x0, x1, y0, y1 in blocks:
        near = np.outer((x > y0 - 5e-4) & (x < y1 + 5e-4), (x > x0 - 5e-4) & (x < x1 + 5e-4))
        errors.append((power * near).mean() * SIDE**2 / (q * (x1 - x0) * (y1 - y0)) - 1)
        far &= ~near
    return np.abs(errors).max(), np.abs(power[far]).max() / max(q for q, *_ in blocks)
