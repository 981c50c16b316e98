"""Large blocks: the time and the memory of forward runs up to two million nodes."""

from collections.abc import Iterator
from math import log

from common import mebibytes, reference_case, summary, table

CHANGES = {
    "time.steps": 40,
    "material.k11": "along*(1 + 5*x)",
    "material.theta": "angle + t/8",
    "solver.verify": False,
}


def rows() -> Iterator[list[object]]:
    before = None
    for n in (31, 63, 95, 127):
        case, changes = reference_case("slab"), CHANGES | {"mesh.n": n}
        one, two = (summary("forward", case, changes, ranks) for ranks in (1, 2))
        seconds = one["seconds"]["forward"]
        power = log(seconds / before[1]) / log((n + 1) / before[0]) if before else ""
        each, gain = one["counts"]["ksp_iterations"] / 40, seconds / two["seconds"]["forward"]
        memory = (mebibytes(run["peak_memory"]) for run in (one, two))
        yield [n, f"{(n + 1) ** 3:,}", seconds, power, each, gain, *memory]
        before = n + 1, seconds


if __name__ == "__main__":
    heads = ["n", "nodes", "seconds", "power of n", "iterations a step", "gain on 2 ranks"]
    table("forward, turning axes, 40 steps", [*heads, "MiB", "on each of 2"], rows())
