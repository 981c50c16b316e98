"""The case `slab` forward in parcpm and in NGSolve, on the same single core and the same steps.

    python benchmarks/block_peer.py PYTHON

PYTHON is an interpreter that has ngsolve. Each program gets its fastest mesh and degree, among the
same meshes, for each error of the film.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

from common import fastest, on_one_core, reference_case, run, table

# isort: split
import numpy as np

import parcpm
from parcpm._parallel import runtime

runtime.start()

from mpi4py import MPI  # noqa: E402

from parcpm._heat.mesh.first import first_discretisation  # noqa: E402
from parcpm._parallel.job import Job  # noqa: E402
from parcpm._parallel.watch import Watch  # noqa: E402
from parcpm._review.fineness.stated import damped_throughout  # noqa: E402
from parcpm._review.simulation import simulate  # noqa: E402

TARGETS = (1e-2, 1e-3, 1e-4)
CASE = parcpm.load(reference_case("slab"), {"time.steps": 160})
AROUND = [(4,), (0, 5), (2.5, 8), (0, 3, 8)]
"""The breaks' distances from the spot, in mm."""
MESHES = [
    {
        "x": sorted({0.025 + sign * 1.2e-3 * each for each in around for sign in (-1, 1)}),
        "y": sorted({0.02 + sign * 1e-3 * each for each in around for sign in (-1, 1)}),
        "z": depths,
    }
    for around, depths in product(AROUND, ([], [0.001]))
]


def simulation(breaks: dict[str, list[float]], n: int) -> partial[np.ndarray]:
    """What gives the film, from the case as it was read. The start and the switch are damped."""
    setup = CASE.replace({"mesh.n": n, "mesh.breaks": breaks})._setup.as_true()

    def film(job: Job) -> np.ndarray:
        steps = first_discretisation(setup, setup.constants)
        found = simulate(setup, damped_throughout(setup, steps, setup.constants), job)
        (experiment,) = setup.experiments
        probe, u = found.probe(0, experiment.layout, experiment.readings.t)
        return probe(u)

    return partial(film, Job(MPI.COMM_SELF, Watch()))


def ours(reference: np.ndarray) -> Iterator[tuple[float, str]]:
    errors: dict[tuple[int, int], float] = {}
    for target in TARGETS:
        reached = []
        for number, breaks in enumerate(MESHES):
            for n in range(4, 15):
                film = simulation(breaks, n)
                if (number, n) not in errors:
                    errors[number, n] = float(np.sqrt(np.mean((film() - reference) ** 2)))
                if errors[number, n] <= target:
                    panels = " x ".join(str(len(each) + 1) for each in breaks.values())
                    reached.append((fastest(film, 2), f"degree {n} on {panels}"))
                    break
        yield min(reached)


def rows(file: Path) -> Iterator[list[object]]:
    reference, layout = simulation(MESHES[-1], 18)(), CASE._setup.experiments[0].layout
    np.savez(file, x=layout.x, y=layout.y, film=reference)
    script = Path(__file__).parent / "peers" / "ngsolve_block.py"
    answer = run(on_one_core(sys.argv[1], script, file, json.dumps([TARGETS, MESHES])))
    found = json.loads(answer.splitlines()[-1])
    for target, theirs, (seconds, name) in zip(TARGETS, found, ours(reference), strict=True):
        yield [
            target,
            theirs["name"],
            theirs["seconds"],
            name,
            seconds,
            theirs["seconds"] / seconds,
        ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        heads = ["error in K", "NGSolve", "seconds", "parcpm", "seconds", "times faster"]
        table("A laser spot on a block", heads, rows(Path(folder, "reference.npz")))
