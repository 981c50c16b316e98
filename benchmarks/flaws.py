"""The sharp prior on sheets with flaws, and its rivals on two of them.

mpirun -n 2 python benchmarks/flaws.py
python benchmarks/flaws.py PYTHON        the rivals, on one core; PYTHON has the extra `peers`
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from types import SimpleNamespace
from typing import Any

from studies import WORLD, table

# isort: split
import numpy as np
from sheets import SHEETS, SIDE, Sheet, filmed, scores

import parcpm

PARTS = ("inside", "outside", "edge")
RIVALS = {
    "`bayes`, sharp": {},
    "`bayes`, smooth": {"inverse.prior": "smooth", "inverse.method": "bayes"},
}
RIVALS["`lm`"] = {"inverse.prior": "smooth"}


def timed(tables: dict[str, Any], changes: dict[str, str]) -> tuple[parcpm.Result, float]:
    case, started = parcpm.Case(**tables).replace(changes), perf_counter()
    return parcpm.invert(case), perf_counter() - started


def columns(sheet: Sheet, result: Any, figure: int, digits: int) -> list[str]:
    found = scores(sheet, result)
    return [f"{found[part][figure]:.{digits}%}" if part in found else "" for part in PARTS]


def of_sheets() -> Iterator[list[object]]:
    for seed, (name, sheet) in enumerate(SHEETS.items()):
        result, seconds = timed(WORLD.bcast(None if WORLD.rank else filmed(sheet, seed)), {})
        summary = result.summary
        assert summary["succeeded"], summary["reason"]
        errors, held = columns(sheet, result, 0, 2)[:2], columns(sheet, result, 1, 0)
        yield [name, f"{summary['misfit']:.3f}", *errors, *held, summary["iterations"], seconds]


def by_simpeg(python: str, tables: dict[str, Any]) -> tuple[SimpleNamespace, float]:
    script = Path(__file__).with_name("peers") / "simpeg_sharp.py"
    with tempfile.TemporaryDirectory() as folder:
        np.save(film := Path(folder, "film.npy"), tables["experiment"]["frames"]["files"])
        done = subprocess.run([python, script, film], capture_output=True, check=True)
    found = json.loads(done.stdout)
    k = np.array(found["k"])
    centres = (np.arange(len(k)) + 0.5) * SIDE / 1e3 / len(k)
    return SimpleNamespace(x=centres, y=centres, k11=k, k22=k, k11_std=None), found["seconds"]


def of_rivals(python: str) -> Iterator[list[object]]:
    for name in ("patch", "disc"):
        tables = filmed(SHEETS[name], 0)
        runs = {label: timed(tables, changes) for label, changes in RIVALS.items()}
        for label, (result, seconds) in (runs | {"SimPEG": by_simpeg(python, tables)}).items():
            yield [name, label, *columns(SHEETS[name], result, 0, 2)[:2], seconds]


if __name__ == "__main__":
    errors = ["error inside", "outside"]
    if sys.argv[1:]:
        table("On one core", ["sheet", "method", *errors, "seconds"], of_rivals(sys.argv[1]))
    else:
        held = ["held inside", "outside", "at the edge"]
        table(
            "The sharp prior",
            ["sheet", "misfit", *errors, *held, "iterations", "seconds"],
            of_sheets(),
        )
