"""Unknown functions: their errors, how often their bands hold the truth, and Beck's method.

The readings of the wall and the die come from series, and those of the plates from `synth`.
Ranks share the draws.
"""

import time
from typing import Any

from studies import SELF, over_draws, table

# isort: split
import numpy as np
import series

import parcpm

AREA, SPOT = ["x", "y"], "3e6*exp(-((x - 0.02)^2 + (y - 0.02)^2)/0.012^2)"
SPOTS = "6e6*(sin(pi*x/0.0125)*sin(pi*y/0.0133))^4*(t < 15)"
PLATES: dict[str, tuple[dict[str, Any], str, dict[str, Any]]] = {
    "a capacity": (
        {"of": AREA, "value": 3e6},
        "3.6e6*(1 + 0.3*exp(-((x - 0.03)^2 + (y - 0.02)^2)/0.008^2))",
        {"material.capacity": "f", "experiment.source": 2e6},
    ),
    "h(x, y)": (
        {"of": AREA, "value": 5e4},
        "1e5*(1 + 0.8*sin(90*x)*cos(70*y))",
        {"experiment.initial": 80, "experiment.loss": {"h": "f", "value": 21}},
    ),
    "an initial field": (
        {"of": AREA, "value": 21},
        "21 + 10*exp(-((x - 0.02)^2 + (y - 0.015)^2)/0.006^2)",
        {"experiment.initial": "f"},
    ),
    "a source": ({"of": AREA, "value": 0}, SPOT, {"experiment.source": "f"}),
    "the fibres' angle": (
        {"of": AREA, "value": 0.6},
        "0.3 + 14*x + 0.25*sin(90*y)",
        {
            "material": {"k11": 6, "k22": 0.8, "theta": "f", "capacity": 1.5e6},
            "experiment.source": SPOTS,
        },
    ),
    "a side's flux in t and y": (
        {"of": ["t", "y"], "value": 0},
        "3e4*exp(-((y - 0.01 - t/1500)/0.008)^2)*sin(pi*t/30)",
        {"experiment.left": {"type": "flux", "value": "f"}},
    ),
}


def timed(case: parcpm.Case) -> tuple[parcpm.Result, float]:
    started = time.perf_counter()
    return parcpm.invert(case, SELF), time.perf_counter() - started


def of_wall(name: str) -> list[object]:
    flux, middles = series.FLUXES[name], series.TIMES - 0.1
    rise, truth, early = series.wall_rise(flux), flux(middles), middles < 115

    def error(values: np.ndarray) -> float:
        return np.sqrt(np.mean((values - truth)[early] ** 2)) / np.abs(truth).max()

    def one(seed: int) -> list[float]:
        case = parcpm.Case(**(tables := series.wall(rise, seed)))
        (result, seconds), readings = timed(case), tables["experiment"]["readings"][1]
        value, std = (result.function_at("flux", part, t=middles) for part in ("value", "std"))
        sharp = parcpm.invert(case.replace({"functions.flux.prior": "sharp"}), SELF)
        beck = [error(series.by_beck(readings, future)) for future in range(2, 40)]
        ours = error(value), error(sharp.function_at("flux", t=middles))
        held = np.mean(np.abs(value - truth) < 1.96 * std)
        return [*ours, min(beck), 2 + np.argmin(beck), held, result.summary["trusted"], seconds]

    *errors, future, held, trusted, seconds = over_draws(10, one).mean(axis=0)
    shares = f"{held:.1%}", f"{trusted:.0%}"
    return [name, *(f"{each:.2%}" for each in errors), f"{future:.0f}", *shares, f"{seconds:.1f}"]


def of_die(name: str) -> list[object]:
    def one(seed: int) -> list[float]:
        result, seconds = timed(parcpm.Case(**series.die(series.DIES[name], seed)))
        return [*series.errors_of_die(result, series.DIES[name]), seconds]

    *errors, seconds = over_draws(4, one).max(axis=0)
    return [name, *(f"{each:.2%}" for each in errors), f"{seconds:.0f}"]


def of_plate(name: str) -> list[object]:
    function, truth, keys = PLATES[name]
    frames = {"shape": [24, 30], "count": 20, "rate": 2 / 3, "start": 1.5}
    tables = {
        "mesh": {"size": [0.05, 0.04]},
        "time": {"end": 30},
        "material": {"k": 15, "capacity": 3.6e6},
        "experiment": {"initial": 21, "frames": frames, "noise": 0.03},
    }
    own = {"functions.f": function, "truth.f": truth, "inverse.unknowns": ["f"]}
    case = parcpm.Case(**tables).replace(keys | own)

    def one(seed: int) -> list[float]:
        result, seconds = timed(parcpm.synth(case, seed=seed, comm=SELF))
        found, summary = result.functions["f"], result.summary
        held = np.mean((found.lower <= found.truth) & (found.truth <= found.upper))
        error = np.sqrt(np.mean((found.value - found.truth) ** 2)) / np.ptp(found.truth)
        return [error, held, summary["trusted"], seconds]

    error, held, trusted, seconds = over_draws(10, one).mean(axis=0)
    return [name, f"{error:.2%}", f"{held:.1%}", f"{trusted:.0%}", f"{seconds:.1f}"]


if __name__ == "__main__":
    heads = ["flux", "smooth", "sharp", "Beck", "future times", "held", "trusted", "s"]
    table("A wall", heads, map(of_wall, series.FLUXES))
    table("A die", ["blocks", "power", "elsewhere", "s"], map(of_die, series.DIES))
    table("Plates", ["unknown", "error", "held", "trusted", "s"], map(of_plate, PLATES))
