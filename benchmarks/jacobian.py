"""Forming JᵀJ: its rate, its gain on two ranks, its memory, and what more pixels cost.

    python benchmarks/jacobian.py [MILLING]

MILLING is a folder with the milling data and their case.toml. Without it, that row is left out.
"""

import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from common import dgemm_rate, mebibytes, reference_case, summary, table, write_case

# isort: split
import numpy as np

N = 33**2


def once(
    case: Path, overrides: Mapping[str, Any], ranks: int = 1, options: Sequence[str] = ()
) -> tuple[float, float]:
    """The seconds of one exact JᵀJ, the better of two runs, and the peak memory. The only other
    one in such a run is that of the fields' levels, which has two columns."""
    brief = {"inverse.max_iterations": 1, "inverse.tau": 1e-3, "solver.verify": False}
    brief["solver.sensitivities"] = "exact"
    turns = range(1 if options else 2)
    runs = [summary("invert", case, overrides | brief, ranks, options=options) for _ in turns]
    return min(run["seconds"]["jacobian"] for run in runs), runs[0]["peak_memory"]


def all_nodes(folder: Path, turning: Path, steps: int, n: int = 32) -> Path:
    nodes = (np.sin(np.arange(n + 1) * np.pi / (2 * n)) ** 2).tolist()
    changes = {"mesh.n": n, "time.steps": steps, "experiment.times": steps}
    sensors = folder / "nodes.csv"
    sensors.write_text(
        "name,x,y\n"
        + "".join(
            f"n{j}_{i},{x!r},{y!r}\n" for j, y in enumerate(nodes) for i, x in enumerate(nodes)
        )
    )
    return write_case(
        "synth",
        turning,
        folder / f"nodes-{n}-{steps}",
        changes | {"experiment.sensors": str(sensors)},
    )


def rates(folder: Path, turning: Path) -> Iterator[list[object]]:
    case, rate = all_nodes(folder, turning, 20), dgemm_rate()
    for name, source, overrides, flops in (
        ("turning axes", case, {}, 8.67),
        ("constant theta", case, {"material.theta": 0.6}, 8 + 0.67 / 20),
        ("turning axes, 60 steps", all_nodes(folder, turning, 60), {}, 3 * 8.67),
        (
            "`degree = 8`, `assembled`",
            case,
            {"inverse.degree": 8, "solver.operator": "assembled"},
            0,
        ),
    ):
        (one, memory), (two, _) = once(source, overrides), once(source, overrides, 2)
        share = f"{20 * flops * N**3 / one / rate:.0%} of {rate / 1e9:.0f} GF/s" if flops else ""
        yield [name, one, share, one / two, mebibytes(memory)]
    seconds, memory = once(
        case, {"solver.operator": "assembled"}, 1, ["-sensitivity_pc_type", "lu"]
    )
    yield ["turning axes, `-sensitivity_pc_type lu`", seconds, "", "", mebibytes(memory)]


def pixels(folder: Path) -> Iterator[list[object]]:
    laser = write_case("example", "laser", folder / "laser", {})
    for shape, count in (([120, 160], 50), ([480, 640], 300)):
        film = folder / "film.npy"
        first = np.load(laser.with_name("frames.npy"), mmap_mode="r")
        # Only the film's size matters here: synth takes its places and times from it.
        np.save(film, np.broadcast_to(np.float32(first[0, 0, 0]), (count, *shape)))
        frames = {"files": str(film), "rate": count / 10, "start": 10 / count}
        case = write_case(
            "synth", laser, folder / "big", {f"experiment.frames.{k}": v for k, v in frames.items()}
        )
        run = summary("invert", case, {})
        each = run["seconds"]["jacobian"] / run["jacobians"]
        yield [
            f"{count} x {shape[0]} x {shape[1]}",
            each,
            run["wall"],
            mebibytes(run["peak_memory"]),
            f"{max(run['errors'].values()):.3%}",
        ]


def reference_runs(cases: Mapping[str, Path]) -> Iterator[list[object]]:
    for name, case in cases.items():
        run = min(
            (summary("invert", case, {}, 2) for _ in range(3)),
            key=lambda r: r["wall"],
        )
        errors = ", ".join(f"{error:.4f}" for error in run.get("errors", {}).values())
        yield [f"`{name}`", run["stop"], run["iterations"], run["residual"], errors, run["wall"]]


if __name__ == "__main__":
    cases = {name: reference_case(name) for name in ("orthotropic", "rotating")}
    if sys.argv[1:]:
        cases["milling"] = Path(sys.argv[1], "case.toml")
        if not cases["milling"].is_file():
            sys.exit(f"{cases['milling']}: no such file. Name the folder of the milling data.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        table(
            "One JᵀJ at n = 32, 20 steps, all nodes observed",
            ["case", "seconds", "of DGEMM", "gain on 2 ranks", "MiB"],
            rates(folder, write_case("example", "turning", folder / "turning", {})),
        )
        table(
            "The laser example on one rank",
            ["film", "one JᵀJ, s", "whole run, s", "MiB", "worst error"],
            pixels(folder),
        )
    heads = ["case", "stop", "iterations", "residual", "errors", "seconds"]
    table("The whole process on two ranks, without the picture", heads, reference_runs(cases))
