"""A glowing plate in parcpm and in NGSolve, on the same single core and with the same steps.

    python benchmarks/hot_plate.py PYTHON

PYTHON is an interpreter that has ngsolve.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from common import fastest, on_one_core, run, table

# isort: split
import numpy as np

import parcpm

TARGETS, RADII = (1e-2, 1e-3, 1e-4), (0.008, 0.003)
SENSORS = [[x, y] for x in (0.005, 0.02, 0.031, 0.046) for y in (0.007, 0.019, 0.03, 0.043)]
COOLED = {"type": "robin", "h": 50, "value": 20}
CASE = parcpm.Case(
    constants={"radius": 0.008},
    units={"temperature": "C"},
    mesh={"size": [0.05, 0.05], "breaks": {}},
    time={"end": 60, "steps": 120, "startup": 0},
    material={"k": "14.5 + 0.016*T", "capacity": "3.7e6 + 1700*T"},
    experiment={
        "initial": 20,
        "source": "25600/radius^2*exp(-((x - 0.02)^2 + (y - 0.03)^2)/radius^2)",
        "loss": {"emissivity": 400, "value": 20},
        "right": COOLED,
        "top": COOLED,
        "sensors": SENSORS,
    },
    solver={"verify": False},
)


def readings(radius: float, n: int) -> np.ndarray:
    case = CASE.replace({"mesh.n": n, "constants.radius": radius})
    return parcpm.forward(case).experiments["main"].sensors.model[4::4]


def rows(radius: float, file: Path) -> Iterator[list[object]]:
    reference = readings(radius, 96)
    np.savez(file, sensors=SENSORS, values=reference, targets=TARGETS, radius=radius)
    script = Path(__file__).parent / "peers" / "ngsolve_hot.py"
    found = json.loads(run(on_one_core(sys.argv[1], script, file)).splitlines()[-1])
    errors = {
        n: float(np.sqrt(np.mean((readings(radius, n) - reference) ** 2))) for n in range(10, 64)
    }
    for target, theirs in zip(TARGETS, found, strict=True):
        n = min(n for n in errors if errors[n] <= target)
        seconds = fastest(partial(readings, radius, n))
        ratio = theirs["seconds"] / seconds
        yield [target, theirs["name"], theirs["seconds"], f"n = {n}", seconds, ratio]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        heads = ["error in K", "NGSolve", "seconds", "parcpm", "seconds", "times faster"]
        for radius in RADII:
            table(
                f"A spot of {1000 * radius:g} mm",
                heads,
                rows(radius, Path(folder, "reference.npz")),
            )
