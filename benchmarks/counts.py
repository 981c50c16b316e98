"""What each rank does on 4, 8 and 16 ranks, in nodes of 4.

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

HERE, RANKS, NODE = Path(__file__).resolve().parent, (4, 8, 16), 4
TINY = {"mesh.n": 4, "time.steps": 2}
COLUMNS = {
    "GF": ("flops", 1e9),
    "MB received": ("bytes", 1e6),
    "1,000 messages": ("messages", 1e3),
    "MB of memory": ("memory", 1e6),
    "% not shared": ("alone", 1e-2),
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
    run([*command, NODE])
    each = [json.loads((out / f"{rank}.json").read_text()) for rank in range(ranks)]
    found = {key: np.array([own[key] for own in each]) for key in each[0]}
    found |= {"bytes": np.zeros(ranks), "messages": np.zeros(ranks)}
    for line in (line for path in out.glob("sent*") for line in path.read_text().splitlines()):
        if (words := line.split())[:1] in (["E"], ["I"]):  # sender, receiver, bytes, messages
            found["bytes"][int(words[2])] += int(words[3])
            found["messages"][int(words[2])] += int(words[5])
    return found


def compared(folder: Path, what: str, case: Path, changes: dict[str, Any]) -> Iterator[list]:
    """The mean of what reaches a rank, and the largest of the rest. Memory is less that of
    a tiny run."""
    first = None
    for ranks in (1, *RANKS):
        found, tiny = (counted(folder, what, case, changes | c, ranks) for c in ({}, TINY))
        count = {"memory": found["memory"].max() - tiny["memory"].max()}
        count |= {key: found[key].mean() for key in ("bytes", "messages")}
        count["flops"] = found["flops"].max()
        first = first or count
        count["alone"] = (ranks * count["flops"] / first["flops"] - 1) / max(1, ranks - 1)
        yield [ranks, *(f"{count[key] / unit:.3g}" for key, unit in COLUMNS.values())]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run(["cc", "-O2", "-shared", "-fPIC", HERE / "counters.c", "-o", folder / "counters.so"])
        turning = write_case("example", "turning", folder / "turning", {})
        free = {"solver.operator": "matrix-free"}
        for title, *work in (
            ("forward, n = 512", "forward", turning, TRUTH | {"mesh.n": 512, "time.steps": 20}),
            ("an iteration, n = 44", "iteration", all_nodes(folder, turning, 6, 44), {}),
            ("matrix-free, n = 36", "iteration", all_nodes(folder, turning, 10, 36), free),
        ):
            table(title, ["ranks", *COLUMNS], compared(folder, *work))
