"""Large n: forward runs up to n = 1024, and inversions for up to 526,338 unknowns."""

import tempfile
from collections.abc import Iterator
from math import log
from pathlib import Path
from typing import Any

from common import mebibytes, summary, table, write_case

SENSORS = Path(__file__).resolve().parents[1] / "meshes" / "sensors-24x24.csv"
TRUTH = {
    "material.k11": "0.28 + 0.14*exp(-10*((x - 0.6)**2 + (y - 0.4)**2))",
    "material.k22": "0.09 + 0.03*cos(3*x)*sin(2.5*y)",
}


def solving(run: dict[str, Any]) -> float:
    """The seconds of all its phases."""
    return sum(seconds for name, seconds in run["seconds"].items() if name != "total")


def forward(case: Path) -> Iterator[list[object]]:
    before = None
    for n in (128, 256, 512, 1024):
        one = summary("forward", case, TRUTH | {"mesh.n": n, "time.steps": 20})
        two = summary("forward", case, TRUTH | {"mesh.n": n, "time.steps": 20}, 2)
        seconds = one["seconds"]["forward"]
        power = log(seconds / before) / log(2) if before else ""
        route = one["route"]["operator"].split()[-1]
        each = one["counts"]["ksp_iterations"] / 20
        yield [
            n,
            seconds,
            power,
            route,
            each,
            mebibytes(one["peak_memory"]),
            seconds / two["seconds"]["forward"],
        ]
        before = seconds


def gently_driven(case: Path, folder: Path) -> Path:
    """With a tenth of a percent of noise. Ten steps could not follow the example's moving spot to
    that."""
    changes = {
        "mesh.n": 20,
        "time.steps": 10,
        "experiment.times": 10,
        "experiment.sensors": str(SENSORS),
        "experiment.source": "6*t*(1 + sin(5*x + 1)*cos(4*y))",
        "experiment.bottom.value": "3*t**2",
        "experiment.noise": 0.0015,
    }
    return write_case("synth", case, folder / "large", changes)


def inversion(case: Path, folder: Path) -> Iterator[list[object]]:
    data = gently_driven(case, folder)
    for n, ranks, how in ((128, 1, "auto"), (128, 2, "auto"), (128, 1, "exact"), (512, 1, "auto")):
        changes = {"mesh.n": n, "solver.sensitivities": how}
        turns = [
            (
                summary("invert", data, changes, ranks),
                summary("forward", data, changes | TRUTH, ranks),
            )
            for _ in range(3 if (n, how) == (128, "auto") else 1)
        ]
        run, simulation = (min(each, key=solving) for each in zip(*turns, strict=True))
        errors = ", ".join(f"{error:.3f}" for error in run["errors"].values())
        yield [
            n,
            how,
            ranks,
            run["iterations"],
            run["counts"]["products"],
            errors,
            run["seconds"]["total"],
            run["seconds"]["total"] / solving(simulation),
            mebibytes(run["peak_memory"]),
        ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        turning = write_case("example", "turning", Path(scratch), {})
        heads = ["n", "sensitivities", "ranks", "iterations", "products", "errors", "seconds"]
        heads += ["forward runs", "MiB"]
        table("invert, 10 steps, 24 x 24 sensors", heads, inversion(turning, Path(scratch)))
        heads = [
            "n",
            "seconds",
            "power of n",
            "preconditioner",
            "iterations a step",
            "MiB",
            "gain on 2 ranks",
        ]
        table("forward, turning axes, 20 steps", heads, forward(turning))
