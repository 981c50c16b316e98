"""What more ranks buy on this machine, beside an earlier release.

    python benchmarks/ranks.py [PYTHON]

PYTHON has release 0.1.0. Without it, that column is left out. It takes about 15 minutes.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from common import mebibytes, summary, table, write_case
from jacobian import all_nodes
from large import TRUTH, gently_driven, solving

PYTHONS = dict(zip(("now", "0.1.0"), (sys.executable, *sys.argv[1:]), strict=False))
UNVERIFIED = {"solver.verify": False}
Run = Callable[..., dict[str, Any]]


def an_iteration(run: dict[str, Any]) -> float:
    return (solving(run) - run["seconds"].get("verify", 0)) / run["iterations"]


def gains(name: str, run: Run, seconds: Callable[[dict], float], turns: int) -> list[object]:
    """The best of some turns. Two copies of a run on one rank show what two cores can give."""
    times: dict[object, list[float]] = {1: [], 2: [], "copies": []}
    for _ in range(turns):
        for ranks in (1, 2):
            times[ranks].append(seconds(run(ranks=ranks)))
        with ThreadPoolExecutor() as pool:
            times["copies"].append(max(pool.map(lambda _: seconds(run(ranks=0)), range(2))))
    one, two, copies = map(min, times.values())
    return [name, one, two, one / two, 2 * one / copies]


def speed(turning: Path, gentle: Path) -> Iterator[list[object]]:
    for release, python in PYTHONS.items():
        now = release == "now"
        run = partial(summary, "forward", turning, TRUTH | {"mesh.n": 512, "time.steps": 20})
        yield gains(
            f"forward, n = 512, {release}", partial(run, python=python), solving, 1 + 3 * now
        )
        # An iteration of 0.1.0 takes minutes.
        changes = {"mesh.n": 256} | ({} if now else {"inverse.max_iterations": 1})
        run = partial(summary, "invert", gentle, changes, python=python)
        yield gains(f"an iteration of `lm`, n = 256, {release}", run, an_iteration, 1 + 3 * now)


def memory(case: Path) -> Iterator[list[object]]:
    for release, python in PYTHONS.items():
        changes: dict[str, Any] = {"inverse.max_iterations": 1}
        changes |= {"solver.sensitivities": "exact"} | UNVERIFIED if release == "now" else {}
        one, eight, tiny = (
            summary("invert", case, changes | more, ranks, python)["peak_memory"]
            for ranks, more in ((1, {}), (8, {}), (1, {"mesh.n": 4}))
        )
        yield [release, *map(mebibytes, (one, eight, tiny)), f"{(eight - tiny) / (one - tiny):.0%}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        turning = write_case("example", "turning", folder / "turning", {})
        heads = ["work", "1 rank, s", "2 ranks, s", "gain", "that of two copies"]
        table("Two ranks", heads, speed(turning, gently_driven(turning, folder)))
        heads = ["release", "1 rank, MiB", "largest of 8", "a tiny run", "8 over 1, less that"]
        table("Exact columns at n = 48", heads, memory(all_nodes(folder, turning, 4, 48)))
