"""The cost model beside measured runs on 1 and 2 ranks, and what it predicts for 64 and 1,024."""

import re
import sys
import tempfile
from collections.abc import Iterator
from math import ceil
from pathlib import Path
from typing import Any

from common import reference_case, run, settings, summary, table, write_case
from jacobian import all_nodes
from large import TRUTH, solving

from parcpm._case.load import read_case
from parcpm._parallel import runtime

runtime.start()

from parcpm._inverse.plan import plan_inversion  # noqa: E402
from parcpm._solve.budget import forward_bytes  # noqa: E402
from parcpm._solve.linear import costs  # noqa: E402
from parcpm._solve.mesh.first import first_discretisation  # noqa: E402

STEPS, ITERATIONS, RANKS = 20, 15, (1, 2, 64, 1024)
ANSWERS = [(name, method) for name in ("rotating", "filmed") for method in ("lm", "bayes")]
ANSWERS += [("orthotropic", "lm"), ("heater", "lm"), ("pulse", "lm")]
ONE_EXACT = {"inverse.max_iterations": 1, "solver.verify": False, "solver.sensitivities": "exact"}


def iteration(n: int, ranks: int) -> dict[str, float]:
    """Of `lm`, with turning axes, one unknown a node and field, and all nodes observed."""
    shape, nodes = (n + 1, n + 1), (n + 1) ** 2
    sweep = costs.Work(shape, STEPS, STEPS, 1, ceil(2 * nodes / ranks), ranks).seconds("assembled")
    return {
        "jacobian": sweep + costs.normal_seconds(2 * nodes, STEPS * nodes, ranks),
        "step": costs.step_seconds(2 * nodes, ranks),
        "forward": simulation(n, 1),
    }


def simulation(n: int, ranks: int) -> float:
    return costs.Work((n + 1, n + 1), STEPS, STEPS, ranks).seconds("diagonalisation", ITERATIONS)


def measured(folder: Path) -> Iterator[list[object]]:
    turning = write_case("example", "turning", folder / "turning", {})
    case = all_nodes(folder, turning, STEPS)

    def best(command: str, case: Path, changes: dict[str, Any], ranks: int) -> dict[str, Any]:
        return min(
            (summary(command, case, changes, ranks) for _ in range(3)), key=lambda r: r["wall"]
        )

    for ranks in RANKS[:2]:
        found, model = (
            best("invert", case, ONE_EXACT, ranks),
            iteration(32, ranks),
        )
        setup = read_case(case)
        sizes = first_discretisation(setup, setup.constants)
        held = plan_inversion(setup, setup.inverse, sizes, ranks, 1e12).bytes
        need = held + costs.Work((33, 33), STEPS, STEPS).bytes("assembled")
        ratios = {phase: model[phase] / found["seconds"][phase] for phase in ("jacobian", "step")}
        yield ["JᵀJ, n = 32", ranks, ratios["jacobian"], need / found["peak_memory"]]
        yield ["its step", ranks, ratios["step"], ""]
    for n in (128, 512):
        for ranks in RANKS[:2]:
            changes = TRUTH | {"mesh.n": n, "time.steps": STEPS}
            found = best("forward", turning, changes, ranks)
            setup = read_case(turning, changes)
            need = forward_bytes(setup, first_discretisation(setup, setup.constants), ranks, 1e12)
            need += costs.Work((n + 1, n + 1), STEPS, STEPS, ranks).bytes("diagonalisation")
            ratio = simulation(n, ranks) / found["seconds"]["forward"]
            yield [f"forward, n = {n}", ranks, ratio, need / found["peak_memory"]]


def answers() -> Iterator[list[object]]:
    for name, method in ANSWERS:
        case, changes = reference_case(name), {"inverse.method": method}
        said = run([sys.executable, "-m", "parcpm", "check", case, *settings(changes)])
        foretold = float(re.findall(r"the answer: (\S+) s", said)[0])
        found = min((summary("invert", case, changes) for _ in range(3)), key=solving)
        yield [f"`{name}`, `{method}`", found["iterations"], foretold / solving(found)]


def predicted() -> Iterator[list[object]]:
    works = {
        f"an iteration, n = {n}": [sum(iteration(n, r).values()) for r in RANKS] for n in (32, 52)
    }
    works |= {f"forward, n = {n}": [simulation(n, r) for r in RANKS] for n in (1024, 4096)}
    for name, times in works.items():
        pairs = zip(times[1:], RANKS[1:], strict=True)
        yield [name, *(f"{times[0] / seconds / r:.0%}" for seconds, r in pairs)]


if __name__ == "__main__":
    table("Predicted efficiency", ["work", *map(str, RANKS[1:])], predicted())
    table(
        "The time to the answer: `check` over the measurement",
        ["case", "iterations", "time"],
        answers(),
    )
    with tempfile.TemporaryDirectory() as scratch:
        heads = ["work", "ranks", "time", "memory"]
        table("The model over the measurement", heads, measured(Path(scratch)))
