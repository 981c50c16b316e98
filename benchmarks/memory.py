"""Resident memory over a hundred inversions in one process, on the ranks it is started on."""

import os
from collections.abc import Iterator
from pathlib import Path

from studies import WORLD, clean_readings, noisy, table

# isort: split
import numpy as np
from truths import TRUTHS

import parcpm
from parcpm._examples import example_tables

TIMES = np.linspace(0.1, 1, 10)
VARIANTS = {
    "`lm`, assembled": {"solver.operator": "assembled"},
    "`bayes`": {"inverse.method": "bayes"},
    "products, all ranks on one system": {
        "solver": {
            "jacobian": "products",
            "operator": "matrix-free",
            "ranks_per_solve": WORLD.size,
        },
        "inverse.degree": 1,
        "inverse.max_iterations": 1,
    },
}


def resident() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return max(WORLD.allgather(pages * os.sysconf("SC_PAGE_SIZE") / 2**20))


def rows() -> Iterator[list[object]]:
    case = parcpm.Case(**example_tables("turning")).replace({"mesh.n": 10, "time.steps": 10})
    truth = dict(zip(("material.k11", "material.k22"), TRUTHS["smooth"], strict=True))
    case = noisy(case, TIMES, clean_readings(case, truth, TIMES), 0.02, 0)
    for name, changes in VARIANTS.items():
        sizes = []
        for _ in range(100):
            parcpm.invert(case.replace(changes))
            sizes.append(resident())
        yield [name, *(f"{sizes[number - 1]:.1f}" for number in (10, 50, 100))]


if __name__ == "__main__":
    table("MiB on the largest rank", ["inversions", "after 10", "after 50", "after 100"], rows())
