"""Error bars and diagnoses over many draws of a real instrument's faults, and on a real rod.

    python benchmarks/errors.py [FOLDER]

FOLDER is `Data` of KeenanMcConkey/ENPH257-lab-heattransport on GitHub, at commit 24ea0df. Those
readings have no licence, and are not shipped.
"""

import sys
import tempfile
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

from common import table

# isort: split
import numpy as np
from rigs import PLATE, logged_ends, plate, rod, with_log

import parcpm

DRAWS, STATED = 40, "experiment.uncertain"
ROD = {"offset": 0.3, "position": 0.001}
CAMERA = {"offset": 0.1, "gain": 0.02, "position": 2e-4, "flicker": 0.03}
FIELDS = {"inverse": {"method": "bayes", "unknowns": ["k11", "k22", "power"], "degree": 6}}
Rig = Callable[[int], dict[str, Any]]


def runs(rig: Rig, changes: Mapping[str, Any], count: int) -> Iterator[parcpm.Result]:
    return (
        parcpm.invert(parcpm.Case(**rig(n)).replace(changes)) for n in range(1000, 1000 + count)
    )


def named(summaries: list[dict[str, Any]]) -> str:
    found = Counter(cause for s in summaries for cause in {d["cause"] for d in s["diagnosis"]})
    return ", ".join(f"`{cause}` {count}" for cause, count in found.most_common())


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def constants() -> Iterator[list[object]]:
    real_rod, real_plate = (
        partial(rod, lasts=45, **ROD),
        partial(plate, lasts=0.4, blur=1, **CAMERA),
    )
    for label, rig, changes in (
        ("rod, clean", rod, {}),
        ("rod, noise that lasts 45 s", partial(rod, lasts=45), {}),
        ("rod, all faults, stated", real_rod, {STATED: ROD}),
        ("rod, all faults, not stated, `noise = 0.6`", real_rod, {"experiment.noise": 0.6}),
        ("plate, clean", plate, {}),
        ("plate, all faults, stated", real_plate, {STATED: CAMERA}),
        ("plate, all faults, not stated, `noise = 0.3`", real_plate, {"experiment.noise": 0.3}),
    ):
        summaries = [result.summary for result in runs(rig, changes, DRAWS)]
        name, true = next(iter(rig(0)["truth"].items()))
        errors = np.array([s["constants"][name] - true for s in summaries])
        yield [
            label,
            f"{rms(errors) / true:.2%}",
            f"{rms(errors / [s['constants_std'][name] for s in summaries]):.2f}",
            sum(s["budget"][name]["correlation"] > 0 for s in summaries),
            sum(s["trusted"] for s in summaries),
            named(summaries),
        ]


def logged() -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory() as folder:
        for sensors, every in ((20, 10), (4, 2), (6, 30)):
            rig = partial(logged_ends, sensors=sensors, every=every)
            seeds = range(1000, 1000 + 4 * DRAWS)
            cases = (with_log(rig(n), Path(folder) / "log.csv") for n in seeds)
            summaries = [parcpm.invert(parcpm.Case(**each)).summary for each in cases]
            errors = np.array([s["constants"]["k0"] - rig(0)["truth"]["k0"] for s in summaries])
            bars = [(s["constants_std"]["k0"], s["budget"]["k0"]["noise"]) for s in summaries]
            ratios = (f"{rms(errors / each):.2f}" for each in np.transpose(bars))
            yield [sensors, every, *ratios, sum(s["trusted"] for s in summaries), named(summaries)]


def fields() -> Iterator[list[object]]:
    on_rod = {"material.k": 120, "inverse": {"method": "bayes", "unknowns": ["k", "loss", "flux"]}}
    for label, rig, changes, true in (
        ("rod", partial(rod, lasts=45, **ROD), on_rod | {STATED: ROD}, 160.0),
        ("plate", partial(plate, lasts=0.4, **CAMERA), FIELDS | {STATED: CAMERA}, PLATE["along"]),
    ):
        results = list(runs(rig, changes, DRAWS // 2))
        held = np.mean([np.mean(abs(r.k11 - true) < 1.96 * r.k11_std) for r in results])
        error, summaries = (
            rms([rms(r.k11 / true - 1) for r in results]),
            [r.summary for r in results],
        )
        trusted = sum(s["trusted"] for s in summaries)
        yield [label, f"{error:.2%}", f"{held:.1%}", trusted, named(summaries)]


def real(folder: Path) -> Iterator[list[object]]:
    case = Path(__file__).with_name("real_rod.toml")
    unknowns = tomllib.loads(case.read_text())["inverse"]["unknowns"]
    lag = {"constants.tau": 15.0, "experiment.lag": "tau", "inverse.unknowns": [*unknowns, "tau"]}
    for label, changes in (
        ("offsets", {STATED: {"offset": 1.0}}),
        ("offsets, gains, places", {}),
        ("those, and an unknown lag", lag),
    ):
        files = (folder.resolve() / f"HeatTransport_2017_6_{day}.csv" for day in (5, 7, 9))
        cases = (parcpm.load(case, {"experiment.readings.file": str(f)} | changes) for f in files)
        days = [parcpm.invert(each).summary for each in cases]
        found = [(day["constants"]["k0"], day["constants_std"]["k0"]) for day in days]
        apart = max(abs(a[0] - b[0]) / np.hypot(a[1], b[1]) for a, b in combinations(found, 2))
        cells = [f"{value:.1f} ± {error:.1f}" for value, error in found]
        if changes is lag:
            label += " of " + ", ".join(f"{day['constants']['tau']:.1f}" for day in days) + " s"
        yield [label, *cells, f"{apart:.1f}", sum(day["trusted"] for day in days), named(days)]


if __name__ == "__main__":
    heads = ["readings", "error", "in standard errors", "widened", "trusted", "diagnoses"]
    table(f"k, or k11, over {DRAWS} draws", heads, constants())
    heads = ["sensors", "seconds apart", "in standard errors", "in `noise`", "trusted", "diagnoses"]
    table(f"k between logged ends, over {4 * DRAWS} draws", heads, logged())
    heads = ["readings", "error", "within the 95% bands", "trusted", "diagnoses"]
    table(f"The field k11 under `bayes`, over {DRAWS // 2} draws", heads, fields())
    for folder in sys.argv[1:]:
        heads = ["stated", "5 June", "7 June", "9 June", "most apart", "trusted", "diagnoses"]
        table("k of a real rod", heads, real(Path(folder)))
