"""The time to the answer against that of release 0.1.0, on one core.

    python benchmarks/answer.py PYTHON [solve] [truths] [command]

PYTHON is an interpreter that has that release. The two take turns; the best time of each counts.
"""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from common import fastest, on_one_core, reference_case, run, table, write_case

# isort: split
import numpy as np
from truths import TRUTHS

PYTHONS, BAYES = (sys.argv[1], sys.executable), {"inverse.method": "bayes"}
LIBRARIES = ["scipy.linalg", "h5py", "pydantic.main", "matplotlib.figure"]
"""Without PETSc and MPI, whose start parcpm shortens."""
HEADS = ["0.1.0, s", "now, s", "times sooner", "errors", "over 0.1.0's", "bands over 0.1.0's"]


def timed(python: str, case: Path, repeats: int) -> dict[str, Any]:
    script = Path(__file__).with_name("timed.py")
    return json.loads(run(on_one_core(python, script, case, json.dumps(BAYES), repeats)))


def compared(case: Path, turns: int) -> list[object]:
    runs = [[timed(PYTHONS[0], case, 1), timed(PYTHONS[1], case, 3)] for _ in range(turns)]
    old, new = (min(each, key=lambda found: found["seconds"]) for each in zip(*runs, strict=True))
    before, errors = (np.array(list(each["summary"]["errors"].values())) for each in (old, new))
    bands = np.percentile(np.divide(new["bands"], old["bands"]), [0, 50, 100])
    return [
        old["seconds"],
        new["seconds"],
        old["seconds"] / new["seconds"],
        ", ".join(f"{error:.4f}" for error in errors),
        ", ".join(f"{ratio:.2f}" for ratio in errors / before),
        "{1:.2f} ({0:.2f} to {2:.2f})".format(*bands),
        new["summary"]["route"]["sensitivities"].removeprefix("coarse, on "),
    ]


def solve(_: Path) -> None:
    rows = (
        [name, *compared(reference_case(name), n)] for name, n in (("rotating", 5), ("filmed", 2))
    )
    table("`bayes` on the reference cases", ["case", *HEADS, "sensitivities"], rows)


def truths(folder: Path) -> None:
    def rows() -> Iterator[list[object]]:
        for case, names, turns in (("rotating", TRUTHS, 2), ("filmed", ["graded", "wavy"], 1)):
            for name in names:
                truth = dict(zip(("truth.k11", "truth.k22"), TRUTHS[name], strict=True))
                data = write_case("synth", reference_case(case), folder / case / name, truth)
                yield [f"{case}, {name}", *compared(data, turns)]

    table("`bayes` on other true fields", ["case", *HEADS, "sensitivities"], rows())


def outside(python: str, folder: Path, *flags: str) -> float:
    """The command's wall time, less that of its phases."""
    words = ["-m", "parcpm", "invert", reference_case("orthotropic"), "-o", folder, *flags]
    started = time.perf_counter()
    run([python, "-P", *words])
    wall = time.perf_counter() - started
    phases = json.loads((folder / "summary.json").read_text())["seconds"]
    return wall - sum(seconds for name, seconds in phases.items() if name != "total")


def command(folder: Path) -> None:
    def rows() -> Iterator[list[object]]:
        for flags in ((), ("--no-plot",)):
            turns = [[outside(python, folder, *flags) for python in PYTHONS] for _ in range(8)]
            old, new = np.min(turns, axis=0).tolist()
            imports = "import " + ", ".join(LIBRARIES[: -1 if flags else None])
            floor = fastest(partial(run, [sys.executable, "-c", imports]), 8)
            yield [" ".join(flags) or "with the picture", old, new, old / new, floor]

    heads = ["flags", *HEADS[:3], "importing the libraries, s"]
    table("`parcpm invert` on `orthotropic`, outside the solve", heads, rows())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (solve, truths, command):
            if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
                part(Path(scratch))
