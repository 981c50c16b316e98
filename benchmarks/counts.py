"""What each rank does on 4, 8 and 16 ranks, in nodes of 4, beside the cost model.

It needs Linux, a C compiler and Open MPI 4, whose monitoring counts the messages. The ranks may
outnumber the cores: nothing here reads a wall clock.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import mpi_python, run, table, write_case
from jacobian import all_nodes
from large import TRUTH

# isort: split
import numpy as np

from parcpm._case.load import read_case
from parcpm._case.setup import Setup
from parcpm._parallel import runtime

runtime.start()

from parcpm._inverse.algebra.costs import Algebra  # noqa: E402
from parcpm._parallel import network  # noqa: E402
from parcpm._run.forecast import published  # noqa: E402
from parcpm._run.refinement import Refinement  # noqa: E402
from parcpm._solve.budget import Storage, work_of  # noqa: E402
from parcpm._solve.linear.costs import TYPICAL_ITERATIONS, Work  # noqa: E402
from parcpm._solve.mesh.discretisation import Discretisation  # noqa: E402

HERE, RANKS = Path(__file__).resolve().parent, (4, 8, 16)
network.NODE = 4
TINY = {"mesh.n": 4, "time.steps": 2}
COLUMNS = {
    "GF": ("flops", 1e9),
    "MB received": ("bytes", 1e6),
    "1,000 messages": ("messages", 1e3),
    "MB of memory": ("memory", 1e6),
    "% not shared": ("alone", 1e-2),
    "times less busy": ("gain", 1),
}
MONITORING = {"pml": "ob1,monitoring", "btl": "self,vader", "pml_monitoring_enable": 2}
MONITORING |= {"pml_monitoring_enable_output": 3}


def counted(folder: Path, what: str, case: Path, changes: dict[str, Any], ranks: int) -> dict:
    """For each count, its values on all ranks."""
    out = Path(tempfile.mkdtemp(dir=folder))
    command = mpi_python(ranks, HERE / "counted.py", what, case, json.dumps(changes), out)
    given = MONITORING | {"pml_monitoring_filename": out / "sent"}
    command[1:1] = [word for pair in given.items() for word in ("--mca", *pair)]
    command[1:1] = ["-x", f"LD_PRELOAD={folder / 'counters.so'}", "--bind-to", "none"]
    run([*command, network.NODE])
    each = [json.loads((out / f"{rank}.json").read_text()) for rank in range(ranks)]
    found = {key: np.array([own[key] for own in each]) for key in each[0]}
    found |= {"bytes": np.zeros(ranks), "messages": np.zeros(ranks)}
    for line in (line for path in out.glob("sent*") for line in path.read_text().splitlines()):
        if (words := line.split())[:1] in (["E"], ["I"]):  # sender, receiver, bytes, messages
            found["bytes"][int(words[2])] += int(words[3])
            found["messages"][int(words[2])] += int(words[5])
    return found


def sizes_of(case: Path, changes: dict[str, Any]) -> tuple[Setup, Discretisation]:
    setup = read_case(case, changes)
    return setup, Refinement.start(setup, lambda _: None).discretisation


def forward(setup: Setup, sizes: Discretisation, ranks: int, found: dict) -> dict:
    work, how = work_of(setup, sizes, ranks), ("diagonalisation", found["iterations"][0])
    return {
        "flops": work.flops(*how) + work.setup_flops,
        "traffic": work.traffic(*how).plus(published(sizes, ranks)),
        "memory": work.bytes(*how) + Storage(min(ranks, network.NODE)).whole(sizes),
        "busy": work.seconds(*how) - work.traffic(*how).seconds + work.setup_seconds,
    }


def iteration(setup: Setup, sizes: Discretisation, ranks: int, found: dict) -> dict:
    """One rank simulates."""
    nodes, stages, simulation = sizes.nodes, sizes.stages, forward(setup, sizes, 1, found)
    work = Work(sizes.shape, stages, stages, 1, 2 * nodes / ranks, ranks)
    how = ("assembled", 0) if found["direct"][0] else ("diagonalisation", TYPICAL_ITERATIONS)
    algebra, rows = Algebra(2 * nodes, ranks), stages * nodes
    traffic = work.traffic(*how).plus(algebra.sum_traffic(rows)).plus(algebra.step_traffic)
    seconds = work.seconds(*how) + algebra.sum_seconds(rows) + algebra.step_seconds
    flops = work.flops(*how) + algebra.sum_flops(rows) + algebra.step_flops
    return {
        "flops": flops + simulation["flops"],
        "traffic": traffic,
        "memory": work.bytes(*how) + algebra.bytes(8 * 4 * nodes * work.fields),
        "busy": seconds - traffic.seconds + simulation["busy"],
    }


def compared(folder: Path, model: Any, case: Path, changes: dict[str, Any]) -> Iterator[list]:
    """The mean of what reaches a rank, and the largest of the rest. Memory and processor time are
    less those of a tiny run."""
    first = None
    for ranks in (1, *RANKS):
        found, tiny = (
            counted(folder, model.__name__, case, changes | c, ranks) for c in ({}, TINY)
        )
        count = {key: found[key].max() - tiny[key].max() for key in ("memory", "busy")}
        count |= {key: found[key].mean() for key in ("bytes", "messages")}
        count["flops"] = found["flops"].max()
        foretold = model(*sizes_of(case, changes), ranks, found)
        traffic = foretold["traffic"]
        foretold |= {"bytes": traffic.near + traffic.far, "messages": traffic.messages}
        first = first or (count, foretold)
        for each, one in zip((count, foretold), first, strict=True):
            each["alone"] = (ranks * each["flops"] / one["flops"] - 1) / max(1, ranks - 1)
            each["gain"] = one["busy"] / each["busy"]
        yield [ranks, *(f"{count[k] / u:.3g} ({foretold[k] / u:.3g})" for k, u in COLUMNS.values())]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run(["cc", "-O2", "-shared", "-fPIC", HERE / "counters.c", "-o", folder / "counters.so"])
        turning = write_case("example", "turning", folder / "turning", {})
        free = {"solver.operator": "matrix-free"}
        for title, *work in (
            ("forward, n = 512", forward, turning, TRUTH | {"mesh.n": 512, "time.steps": 20}),
            ("an iteration, n = 44", iteration, all_nodes(folder, turning, 6, 44), {}),
            ("matrix-free, n = 36", iteration, all_nodes(folder, turning, 10, 36), free),
        ):
            table(f"{title}: counted (model)", ["ranks", *COLUMNS], compared(folder, *work))
