"""How often the readings are said to call for a varying field, and for anisotropy.

The plate is that of `bands.py`. Ranks share the draws.
"""

from collections.abc import Iterator
from functools import partial

from studies import SELF, clean_readings, noisy, over_draws, table

# isort: split
import numpy as np
from bands import DRAWS, LEVEL, TIMES
from rigs import uniform_rod
from truths import TRUTHS

import parcpm
from parcpm._examples import example_tables

SMOOTH, BUMP = TRUTHS["smooth"][0], TRUTHS["narrow bump"][0]
PLATES = {
    "uniform, isotropic": ("0.2", "0.2"),
    "uniform, k22 2% less": ("0.2", "0.196"),
    "uniform, k22 half": ("0.2", "0.1"),
    "isotropic, 3% from side to side": ("0.2 + 0.006*x",) * 2,
    "isotropic, smooth": (SMOOTH, SMOOTH),
    "isotropic, narrow bump": (BUMP, BUMP),
    "smooth, k22 10% less": (SMOOTH, f"0.9*({SMOOTH})"),
}


def figures(case: parcpm.Case) -> list[float]:
    """For each method: the verdicts, and the field's largest error."""
    found = []
    for method in ("lm", "bayes"):
        result = parcpm.invert(case.replace({"inverse.method": method}), SELF)
        verdicts = result.summary["structure"]
        found += [
            bool(verdicts.get(key, {}).get("called_for")) for key in ("variation", "anisotropy")
        ]
        found.append(np.abs(result.k11 / result.k11_truth - 1).max())
    return found


def row(name: str, draws: np.ndarray) -> list[object]:
    counts, worst = draws.sum(axis=0), draws.max(axis=0)
    return [
        name,
        *(f"{counts[n]:.0f}, {counts[n + 3]:.0f}" for n in (0, 1)),
        f"{worst[2]:.2%}, {worst[5]:.2%}",
    ]


def rows() -> Iterator[list[object]]:
    yield row(
        "uniform rod", over_draws(DRAWS, lambda seed: figures(parcpm.Case(**uniform_rod(seed))))
    )
    for name, (first, second) in PLATES.items():
        changes = {"mesh.n": 20, "time.steps": 60, "truth.k11": first, "truth.k22": second}
        case = parcpm.Case(**example_tables("turning")).replace(changes)
        clean = clean_readings(case, {"material.k11": first, "material.k22": second}, TIMES)
        drawn = partial(noisy, case, TIMES, clean, LEVEL)
        yield row(name, over_draws(DRAWS, lambda seed, drawn=drawn: figures(drawn(seed))))


if __name__ == "__main__":
    heads = ["truth", "varying", "anisotropic", "largest error of k11"]
    table(f"Of {DRAWS} draws, under `lm` and under `bayes`", heads, rows())
