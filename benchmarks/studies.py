"""Noisy readings of a truth, and inversions shared out among the ranks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import common

# isort: split
import numpy as np

import parcpm
from parcpm._parallel import runtime

WORLD = runtime.start()
SELF = WORLD.Split(WORLD.rank)


def clean_readings(case: parcpm.Case, truth: Mapping[str, Any], times: np.ndarray) -> np.ndarray:
    """From twice the case's stated degree, and eight times its steps."""
    setup = case._setup
    steps = 8 * setup.time.steps
    fine = case.replace({"mesh.n": 2 * setup.mesh.n[0], "time.steps": steps, **truth})
    series = parcpm.forward(fine, SELF).experiments["main"].sensors
    return series.model[np.round(times / setup.time.end * steps).astype(int)]


def noisy(
    case: parcpm.Case, times: np.ndarray, clean: np.ndarray, level: float, seed: int
) -> parcpm.Case:
    """`level` is relative to the readings' root mean square."""
    noise = level * float(np.sqrt(np.mean(clean**2)))
    values = clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)
    return case.replace({"experiment.readings": (times, values), "experiment.noise": noise})


def over_draws(draws: int, one: Callable[[int], Sequence[float]]) -> np.ndarray:
    """[draw, figure], on all ranks."""
    return np.concatenate(
        WORLD.allgather([one(seed) for seed in range(WORLD.rank, draws, WORLD.size)])
    )


def table(title: str, heads: Sequence[str], rows: Any) -> None:
    if WORLD.rank:
        list(rows)
    else:
        common.table(title, heads, rows)
