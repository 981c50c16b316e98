"""The time to load large logs and films of text, against Python's plainest way to parse them.

The yardstick splits each line and calls `float` on each cell. The last column is the time for
the whole file over four times that for a quarter of it: 1 means linear.

    python benchmarks/reading.py
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from common import fastest, table

ROWS, SENSORS = 1_000_000, 15
FRAMES, SHAPE = 1000, (240, 320)
NAMES = [f"T{number}" for number in range(SENSORS)]


def temperatures(rows: int, columns: int, separator: str) -> list[str]:
    import numpy as np

    values = 20 + np.random.default_rng(0).normal(0, 0.5, (rows, columns))
    return [separator.join(f"{value:.3f}" for value in row) for row in values]


def log(folder: Path, share: float, form: str) -> dict[str, Any]:
    def time(row: int) -> str:
        second, rest = divmod(row, 100)
        clock = f"2025-05-14 {second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}"
        return f"{clock if form == 'dates' else second}.{rest:02}"

    some = temperatures(1000, SENSORS, ",")
    if form == "gaps":
        some[::10] = [line[line.index(",") :] for line in some[::10]]
    rows = (f"{time(row)},{some[row % 1000]}\n" for row in range(int(share * ROWS)))
    text = f"time,{','.join(NAMES)}\n" + "".join(rows)
    if form == "decimal commas":
        text = text.replace(",", ";").replace(".", ",")
    (folder / "log.csv").write_text(text)
    return {"sensors": dict.fromkeys(NAMES, (1, 1)), "readings": "log.csv"}


def film(folder: Path, share: float) -> dict[str, Any]:
    lines = temperatures(SHAPE[0] + 7, SHAPE[1], ",")
    for number in range(int(share * FRAMES)):
        rows = lines[number % 7 :][: SHAPE[0]]
        (folder / f"{number}.csv").write_text("\n".join(["Camera 1", "", *rows, ""]))
    return {"frames": {"files": "*.csv", "rate": 0.1}}


def load(folder: Path, experiment: dict[str, Any]) -> None:
    from parcpm._case.load import build_case

    tables = {
        "mesh": {"size": [4.0, 3.0], "n": 8},
        "time": {"end": 10_000.0, "steps": 10},
        "material": {"k": 1.0},
        "experiment": {"initial": 20, "noise": 0.5, **experiment},
    }
    build_case(tables, folder)


def split_and_float(folder: Path) -> None:
    for path in folder.iterdir():
        with path.open() as stream:
            for line in stream:
                if line[0].isdigit():
                    cells = line.replace(",", ".").split(";") if ";" in line else line.split(",")
                    list(map(float, filter(None, cells[1:])))


def measure(write: Callable[[Path, float], dict[str, Any]]) -> list[str]:
    seconds = []
    for share in (0.25, 1.0):
        with tempfile.TemporaryDirectory() as name:
            seconds.append(fastest(partial(load, Path(name), write(Path(name), share)), 2))
            plain = fastest(partial(split_and_float, Path(name)), 2) if share == 1 else 0
    quarter, whole = seconds
    return [f"{whole:.1f} s", f"{whole / plain:.2f}", f"{whole / (4 * quarter):.2f}"]


if __name__ == "__main__":
    forms = ("plain", "decimal commas", "gaps", "dates")
    files = {f"1,000,000 rows of 16 columns, {form}": partial(log, form=form) for form in forms}
    files["1,000 frames of 240 x 320"] = film
    table(
        "Loading a case",
        ["file", "time", "against split and float", "growth"],
        ([name, *measure(write)] for name, write in files.items()),
    )
