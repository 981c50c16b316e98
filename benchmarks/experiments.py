"""Experiments with edges, pulses and joints: the whole process on one core, as a user runs it."""

from collections.abc import Iterator, Mapping
from typing import Any

from common import reference_case, summary, table

# isort: split
import parcpm

CASES = ("heater", "joint", "flash", "pulse")
MOVING = {
    "constants.edge": 0.0515,
    "constants.off": 63.0,
    "truth.edge": 0.05,
    "truth.off": 65.0,
    "experiment.source": "6e6*(0.03 < x < edge)*(0.025 < y < 0.035)*(5 < t < off)",
    "inverse.unknowns": ["k0", "loss", "edge", "off"],
}
COARSE = {"mesh.n": 16, "time.steps": 60}


def row(label: str, name: str, changes: Mapping[str, Any]) -> list[object]:
    case = reference_case(name)
    run = min((summary("invert", case, changes) for _ in range(3)), key=lambda each: each["wall"])
    truth, used = parcpm.load(case, changes)._tables["truth"], run["discretisation"]
    errors = {key: abs(run["constants"][key] - value) for key, value in truth.items()}
    return [
        label,
        f"{used['nodes']:,}",
        used["steps"],
        f"{max(errors[key] / truth[key] for key in truth):.2%}",
        f"{max(errors[key] / run['constants_std'][key] for key in truth):.1f}",
        0 if run["succeeded"] else 3,
        "yes" if run["trusted"] else "no",
        f"{run['wall']:.1f}",
    ]


def rows() -> Iterator[list[object]]:
    for name in CASES:
        yield row(f"`{name}`", name, {})
    yield row("`heater`, an edge and a switch unknown", "heater", MOVING)
    for name in CASES:
        yield row(f"`{name}`, n = 16 and 60 steps stated", name, COARSE)


if __name__ == "__main__":
    heads = ["case", "nodes", "steps", "worst error", "in standard errors", "exit", "trusted"]
    table("`invert` on one core, without the picture", [*heads, "seconds"], rows())
