"""What the cost model predicts for many ranks, and its time to the answer beside the measured."""

import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from common import reference_case, run, settings, summary, table, write_case
from large import solving

from parcpm._case.load import read_case
from parcpm._case.setup import Setup
from parcpm._parallel import runtime

runtime.start()

from parcpm._inverse.jacobian.coarsening import Coarse  # noqa: E402
from parcpm._run.forecast import Forecast  # noqa: E402
from parcpm._run.refinement import Refinement  # noqa: E402

ITERATIONS, RANKS = 15, (2, 16, 64, 256, 1024)
"""Of GMRES, for the temperature of the example `turning`; its sensitivities take fewer."""
ANSWERS = [(name, method) for name in ("rotating", "filmed") for method in ("lm", "bayes")]
ANSWERS += [("orthotropic", "lm"), ("heater", "lm"), ("pulse", "lm")]
Seconds = Callable[[int], float]


def forecast(setup: Setup, n: int, steps: int, experiments: int = 1) -> Forecast:
    sizes = Refinement.start(setup, lambda _: None).discretisation
    x, t = replace(sizes.x, counts=(n,)), replace(sizes.t, counts=(steps,))
    return Forecast(setup, replace(sizes, x=x, y=x, t=t, damped=(0,) * experiments))


def forward(setup: Setup, n: int, steps: int, experiments: int = 1) -> Seconds:
    return replace(forecast(setup, n, steps, experiments), iterations=ITERATIONS).forward


def exact(setup: Setup, n: int, steps: int) -> Seconds:
    """With one unknown a node and field, and all nodes observed."""
    whole, nodes = forecast(setup, n, steps), (n + 1) ** 2
    return lambda ranks: whole.iteration(ranks, 2 * nodes, None, steps * nodes, 2 * nodes)


def products(setup: Setup, n: int, steps: int, experiments: int = 1) -> Seconds:
    whole, coarse = forecast(setup, n, steps, experiments), Coarse(*[(n // 5,)] * 2, (12,))
    return lambda ranks: whole.iteration(ranks, 2 * (n + 1) ** 2, coarse, None, 1)


def answers() -> Iterator[list[object]]:
    for name, method in ANSWERS:
        case, changes = reference_case(name), {"inverse.method": method}
        said = run([sys.executable, "-m", "parcpm", "check", case, *settings(changes)])
        foretold = float(re.findall(r"the answer: (\S+) s", said)[0])
        found = min((summary("invert", case, changes) for _ in range(3)), key=solving)
        yield [f"`{name}`, `{method}`", found["iterations"], foretold / solving(found)]


def predicted(setup: Setup) -> Iterator[list[object]]:
    for work, *sizes in (
        (forward, 512, 20),
        (forward, 2048, 200),
        (forward, 4096, 200),
        (forward, 2048, 100, 16),
        (exact, 32, 20),
        (exact, 52, 60),
        (exact, 96, 60),
        (products, 256, 10),
        (products, 1024, 100),
        (products, 1024, 100, 8),
    ):
        seconds = work(setup, *sizes)
        efficiencies = (f"{seconds(1) / seconds(ranks) / ranks:.0%}" for ranks in RANKS)
        yield [work.__name__, *[*sizes, 1][:3], f"{seconds(1):,.0f}", *efficiencies]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        case = write_case("example", "turning", Path(scratch), {})
        setup = read_case(case, {"mesh.n": 8, "time.steps": 8})
    heads = ["work", "n", "steps", "experiments", "seconds on 1", *map(str, RANKS)]
    table("Predicted efficiency", heads, predicted(setup))
    heads = ["case", "iterations", "time"]
    table("The time to the answer: `check` over the measurement", heads, answers())
