"""How often the 95% bands of `bayes` hold the truth, and its errors beside those of `lm`.

The plate is that of the example `turning`, with n = 20, 60 steps and 0.5% noise.
Ranks share the draws.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from studies import SELF, clean_readings, noisy, over_draws, table

# isort: split
import numpy as np
from truths import TRUTHS

import parcpm
from parcpm._examples import example_tables

DRAWS, LEVEL, TIMES = 20, 0.005, np.linspace(0.05, 1, 20)


def held(value: Any, truth: Any, std: Any) -> float:
    return float(np.mean(np.abs(np.subtract(value, truth)) <= 1.96 * np.asarray(std)))


def study(
    name: str,
    pair: tuple[str, str],
    changes: Mapping[str, Any],
    truth: Mapping[str, Any],
    chosen: bool = False,
) -> list[object]:
    case = parcpm.Case(**example_tables("turning")).replace(
        {"mesh.n": 20, "time.steps": 60, "truth.k11": pair[0], "truth.k22": pair[1], **changes}
    )
    clean = clean_readings(case, {"material.k11": pair[0], "material.k22": pair[1], **truth}, TIMES)
    if chosen:
        case = case.replace({"mesh.n": None, "time.steps": None})

    def one(seed: int) -> list[float]:
        drawn = noisy(case, TIMES, clean, LEVEL, seed)
        result = parcpm.invert(drawn.replace({"inverse.method": "bayes"}), SELF)
        summary, angle = result.summary, result.theta
        by_lm = (
            parcpm.invert(drawn, SELF).summary["errors"]
            if seed < 4
            else dict.fromkeys(summary["errors"], np.nan)
        )
        others = np.nan
        if angle:
            others = held(angle.value, angle.truth, angle.std)
        elif names := list(summary["constants"]):
            found, stds = (
                [summary[key][name] for name in names] for key in ("constants", "constants_std")
            )
            others = held(found, [truth[f"constants.{name}"] for name in names], stds)
        bands = held(
            [result.k11, result.k22],
            [result.k11_truth, result.k22_truth],
            [result.k11_std, result.k22_std],
        )
        errors = [each[key] for each in (by_lm, summary["errors"]) for key in ("k11", "k22")]
        return [*errors, bands, others, max(summary["degree"])]

    figures = np.ma.masked_invalid(over_draws(DRAWS, one)).mean(axis=0)
    others = "" if figures[5] is np.ma.masked else f"{figures[5]:.1%}"
    errors = (f"{first:.4f}, {second:.4f}" for first, second in (figures[:2], figures[2:4]))
    return [name, *errors, f"{figures[4]:.1%}", others, f"{figures[6]:.0f}"]


def rows() -> Iterator[list[object]]:
    for name, pair in TRUTHS.items():
        yield study(name, pair, {}, {})
    smooth, angle = TRUTHS["smooth"], "pi*t/2 + 0.2*sin(4*t)"
    sensors = np.random.default_rng(0).uniform(0.05, 0.95, (20, 2))
    yield study("smooth, 20 sensors", smooth, {"experiment.sensors": sensors}, {})
    changes = {
        "inverse.unknowns": ["k11", "k22", "theta"],
        "material.theta": 0.5,
        "truth.theta": angle,
    }
    yield study("smooth, theta unknown", smooth, changes, {"material.theta": angle})
    source = example_tables("turning")["experiment"]["source"].replace("35*", "power*")
    changes = {"constants": {"power": 30, "a": 1, "b": 1}, "experiment.source": source}
    changes |= {
        "experiment.left.h": "a",
        "experiment.bottom.h": "b",
        "inverse.unknowns": ["k11", "k22", "power", "a", "b"],
    }
    truth = {"constants.power": 35, "constants.a": 1.5, "constants.b": 1.5}
    yield study("smooth, 3 constants unknown", smooth, changes, truth)
    yield study("the same, mesh and steps chosen", smooth, changes, truth, chosen=True)


if __name__ == "__main__":
    heads = [
        "truth",
        "errors of `lm`",
        "errors of `bayes`",
        "nodes held",
        "theta or constants held",
        "degree",
    ]
    table(f"{DRAWS} draws each; 4 for `lm`", heads, rows())
