"""The diagnosis of random experiments whose case leaves one thing out, and what its advice gives.

    python benchmarks/overlooked.py [DRAWS] [FIRST SEED]

The readings are from `synth` of the whole case, which has a finer mesh and finer steps.
"""

import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import table

# isort: split
import numpy as np

import parcpm
from parcpm._case.document import parse_override

Changes = dict[str, Any]
CAUSES = ("temperature", "radiation", "lag", "thickness", "power", "clock", "model")


def rig(rng: np.random.Generator, plate: bool) -> tuple[dict[str, Any], str]:
    """A heated rod or plate, and the key of its heating."""
    k, length = rng.uniform(15, 60 if plate else 200), rng.uniform(0.08, 0.12 if plate else 0.3)
    end = float(round(rng.uniform(0.1, 0.4) * length**2 * 3.5e6 / k))
    on = rng.choice([f"(t < {0.4 * end:g})", f"(sin(pi*t/{end / rng.integers(3, 12):g}) > 0)"])
    air, count = {"type": "robin", "h": "h", "value": 21}, rng.integers(3, 7)
    x = length * np.sort(rng.uniform(0.03, 0.6, count))
    mesh: Changes = {"shape": "rod", "size": [length], "diameter": 0.01}
    flux = f"{rng.uniform(100, 300) * k / length:.3g}*{on}"
    own, key = (
        {"left": {"type": "flux", "value": flux}, "surface": air, "sensors": x.tolist()},
        "left.value",
    )
    if plate:
        mesh = {"size": [length, 0.06], "thickness": round(rng.uniform(0.002, 0.005), 4)}
        heat = rng.uniform(2e5, 5e5) * k * mesh["thickness"]
        flux = f"{heat:.3g}*(0.02 < x < 0.04)*(0.02 < y < 0.04)*{on}"
        sensors = [[0.03, 0.03], *np.c_[x + 0.01, rng.uniform(0.005, 0.055, count)].tolist()]
        own, key = {"front": air | {"flux": flux}, "back": air, "sensors": sensors}, "front.flux"
    return {
        "constants": {"k0": k * rng.uniform(0.6, 1.6), "h": rng.uniform(5, 20)},
        "mesh": mesh,
        "time": {"end": end},
        "material": {"k": "k0", "capacity": 3.5e6},
        "experiment": own | {"initial": 21, "times": int(rng.integers(150, 500)), "noise": 0.03},
        "inverse": {"unknowns": ["k0", "h"]},
        "truth": {"k0": k, "h": 10.0},
    }, key


def fault(rng: np.random.Generator, cause: str, tables: dict[str, Any], key: str) -> Changes:
    """What the readings have, and the case has not. `model` is one that is no suspect."""
    own, end, sign = tables["experiment"], tables["time"]["end"], rng.choice([-1, 1])
    heating, d = own[key.split(".")[0]][key.split(".")[1]], tables["mesh"].get("thickness")
    faces = [face for face in ("front", "back", "surface") if face in own]
    waves = 4 * np.pi / tables["mesh"]["size"][0]
    if cause == "clock":
        late = re.sub(r"\bt\b", f"(t - {end / 200})", heating)
        return {f"experiment.{key}": f"{late}*(t > {end / 200})"}
    if cause == "thickness":
        z = d * rng.integers(2)
        return {"mesh.shape": "block", "experiment.sensors": [[*xy, z] for xy in own["sensors"]]}
    return {
        "temperature": {"material.k": f"k0*(1 + {sign * rng.uniform(1e-3, 3e-3)}*(T - 21))"},
        "radiation": {"units.temperature": "C"}
        | dict.fromkeys((f"experiment.{face}.emissivity" for face in faces), rng.uniform(0.5, 0.9)),
        "lag": {"experiment.lag": end * rng.uniform(0.002, 0.02)},
        "power": {f"experiment.{key}": f"{1 + sign * rng.uniform(0.03, 0.15)}*{heating}"},
        "model": {"material.k": f"k0*(1 + {sign * rng.uniform(0.1, 0.3)}*cos({waves}*x))"},
    }[cause]


def outcome(cause: str, seed: int, file: Path) -> list[bool]:
    rng = np.random.default_rng([CAUSES.index(cause), seed])
    tables, key = rig(rng, cause == "thickness" or seed % 2 == 1)
    case, k = parcpm.Case(**tables), tables["truth"]["k0"]
    whole = parcpm.synth(case.replace(fault(rng, cause, tables, key)), seed=seed)
    readings = whole._setup.experiments[0].readings
    np.savetxt(file, np.c_[readings.t, readings.values], delimiter=",")
    case = case.replace({"experiment.readings": str(file)})

    def holds(summary: dict[str, Any]) -> bool:
        return bool(abs(summary["constants"]["k0"] - k) < 4 * summary["constants_std"]["k0"])

    summary = parcpm.invert(case).summary
    entries = summary["diagnosis"]
    named = [each for each in entries if each["cause"] == cause]
    first = bool(named) and (named[0] is entries[0] or cause in entries[0]["alike"])
    mended = False
    if first and named[0]["lines"]:
        after = parcpm.invert(case.replace(dict(map(parse_override, named[0]["lines"])))).summary
        mended = after["trusted"] and holds(after)
    found = [(each["cause"], round(each["share"], 2)) for each in entries]
    z = (summary["constants"]["k0"] - k) / summary["constants_std"]["k0"]
    print(cause, seed, f"misfit {summary['misfit']:.3g}, z {z:.2g}", found, mended, file=sys.stderr)
    is_first = first and named[0] is entries[0]
    return [not summary["trusted"], is_first, first, holds(summary), mended]


def rows(draws: int, start: int) -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory() as folder:
        file, seeds = Path(folder) / "readings.csv", range(start, start + draws)
        for cause in CAUSES:
            counts = np.sum([outcome(cause, seed, file) for seed in seeds], axis=0)
            yield [f"`{cause}`", *counts.tolist()]


if __name__ == "__main__":
    draws, start = map(int, [*sys.argv[1:], *("8", "0")[len(sys.argv) - 1 :]])
    heads = ["left out", "not trusted", "named first", "or alike", "k within 4 errors", "mended"]
    table(f"Of {draws} draws", heads, rows(draws, start))
