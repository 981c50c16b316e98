"""Functions of the temperature: their errors, and how often their bands hold the truth.

The readings come from finite volumes. The draws start from different first guesses, and ranks share
them.
"""

import time
from collections.abc import Callable
from typing import Any

from studies import SELF, over_draws, table

# isort: split
import hot_rigs
import numpy as np

import parcpm

GUESSES = 1.0, 0.4, 2.5, 0.7
"""Factors on the rigs' usual first guesses."""


def row(
    rig: Callable[..., dict[str, Any]], law: hot_rigs.Law, guess: float, span: tuple[float, float]
) -> list[str]:
    def one(seed: int) -> list[float]:
        case = parcpm.Case(**rig(law, seed, guess * GUESSES[seed % len(GUESSES)]))
        started = time.perf_counter()
        result = parcpm.invert(case, SELF)
        seconds, summary = time.perf_counter() - started, result.summary
        ((name, function),) = result.functions.items()
        u = np.linspace(max(span[0], function.axes["T"][0]), span[1], 200)
        value, lower, upper = (
            result.function_at(name, part, T=u) for part in ("value", "lower", "upper")
        )
        error = np.sqrt(np.mean((value / law(u) - 1) ** 2))
        held = np.mean((lower <= law(u)) & (law(u) <= upper))
        emissivity = abs(summary["constants"].get("eps", np.nan) / 0.35 - 1)
        return [error, emissivity, held, summary["trusted"], seconds]

    found = over_draws(8, one)
    (error, emissivity), (held, trusted, seconds) = found[:, :2].max(0), found[:, 2:].mean(0)
    of_emissivity = [f"{emissivity:.3%}"] if np.isfinite(emissivity) else []
    return [f"{error:.2%}", *of_emissivity, f"{held:.1%}", f"{trusted:.0%}", f"{seconds:.1f}"]


if __name__ == "__main__":
    laws = hot_rigs.BOILING.items()
    rows = ([name, *row(hot_rigs.quench, h, 1000.0, (150, 800))] for name, h in laws)
    table("A quench", ["h(T)", "worst error", "held", "trusted", "s"], rows)
    laws = hot_rigs.CONDUCTION.items()
    rows = ([name, *row(hot_rigs.furnace, k, 30.0, (50, 650))] for name, k in laws)
    table("A furnace", ["k(T)", "worst error", "emissivity", "held", "trusted", "s"], rows)
