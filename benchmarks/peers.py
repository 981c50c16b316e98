"""parcpm against NGSolve, JAX and hIPPYlib, each side on the same single core.

    python benchmarks/peers.py PYTHON FENICS_PYTHON

PYTHON is an interpreter that has ngsolve and jax; FENICS_PYTHON one that has dolfin and hippylib.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from common import fastest, on_one_core, reference_case, run, summary, table

# isort: split
import numpy as np

import parcpm
from parcpm._parallel import runtime
from parcpm._parallel.watch import Watch

COMM = runtime.start()

from petsc4py import PETSc  # noqa: E402

from parcpm._inverse.jacobian.linearisation import Linearisation  # noqa: E402
from parcpm._parallel.job import Job  # noqa: E402
from parcpm._run.fitting import open_problem  # noqa: E402

TARGET, FITTED_TARGETS = 3e-5, {"heater": (1e-3, 1e-4), "joint": (1e-3, 3e-4)}
CASE = parcpm.load(reference_case("rotating"))
EXACT = {"solver.sensitivities": "exact"}
TUNINGS = {"its fastest": {"cells": 6}, "its most accurate": {"steps": 80}}
LAYOUT = CASE._setup.experiments[0].layout
SENSORS = np.column_stack([LAYOUT.x, LAYOUT.y])


def peer(script: str, *arguments: object) -> str:
    """Its last line; a compiler may speak before."""
    python = sys.argv[2 if script.startswith("hippylib") else 1]
    said = run(on_one_core(python, Path(__file__).parent / "peers" / script, *arguments))
    return said.splitlines()[-1]


def readings(case: parcpm.Case) -> np.ndarray:
    return parcpm.forward(case).experiments["main"].sensors.model[4::4]


def forward(folder: Path) -> Iterator[list[object]]:
    true = CASE.replace({f"material.{key}": value for key, value in CASE._tables["truth"].items()})
    reference = readings(true.replace({"mesh.n": 56}))

    def error(case: parcpm.Case) -> float:
        return float(np.sqrt(np.mean((readings(case) - reference) ** 2)))

    np.savez(folder / "reference.npz", sensors=SENSORS, values=reference, target=TARGET)
    found = json.loads(peer("ngsolve_forward.py", folder / "reference.npz"))
    found = sorted(found, key=lambda each: each["seconds"])
    for each in found[:2]:
        yield [
            f"NGSolve, {each['name']}",
            each["error"],
            each["seconds"],
            found[0]["seconds"] / each["seconds"],
        ]
    cases = ((n, true.replace({"mesh.n": n})) for n in range(12, 40))
    n, case = next((n, c) for n, c in cases if error(c) <= TARGET)
    for tolerance in ("", "1e-5"):
        if tolerance:
            PETSc.Options()["ksp_rtol"] = tolerance
        seconds = fastest(lambda: readings(case), 10)
        name = f"parcpm, n = {n}, " + (f"`-ksp_rtol {tolerance}`" if tolerance else "defaults")
        yield [name, error(case), seconds, found[0]["seconds"] / seconds]
    PETSc.Options().delValue("ksp_rtol")


def fitted(name: str, folder: Path) -> Iterator[list[object]]:
    """Both sides take the same equal steps, so the errors are those of the meshes."""
    case, targets = parcpm.load(reference_case(name)), FITTED_TARGETS[name]
    changes = {f"constants.{key}": value for key, value in case._tables["truth"].items()}
    time = {"time.steps": round(2 * case._setup.time.end), "time.startup": 0}
    true = case.replace(changes | time | {"mesh.breaks": "auto", "inverse": None})

    def rises(case: parcpm.Case) -> np.ndarray:
        return parcpm.forward(case).experiments["main"].sensors.model[2::2] - 21

    reference, layout = rises(true.replace({"mesh.n": 60})), case._setup.experiments[0].layout
    sensors = np.column_stack([layout.x, layout.y])
    np.savez(folder / "reference.npz", sensors=sensors, values=reference, targets=targets)
    found = json.loads(peer("ngsolve_fitted.py", name, folder / "reference.npz"))
    cases = {n: true.replace({"mesh.n": n}) for n in range(4, 26)}
    errors = {n: float(np.sqrt(np.mean((rises(c) - reference) ** 2))) for n, c in cases.items()}
    for target, theirs in zip(targets, found, strict=True):
        n = min(n for n in cases if errors[n] <= target)
        seconds = fastest(partial(rises, cases[n]), 10)
        yield [name, target, f"NGSolve, {theirs['name']}", theirs["error"], theirs["seconds"], 1]
        yield [name, target, f"parcpm, n = {n}", errors[n], seconds, theirs["seconds"] / seconds]


def jacobian(folder: Path) -> Iterator[list[object]]:
    np.save(folder / "sensors.npy", SENSORS)
    theirs = float(peer("jax_jacobian.py", folder / "sensors.npy", folder / "normal.npy"))
    with open_problem(CASE.replace(EXACT)._setup, Job(COMM, Watch())) as (problem, parameters):
        fit = problem.fit(parameters, parameters.start)
        with Linearisation(problem, fit).normal() as normal:
            gap = np.abs(normal.matrix - np.load(folder / "normal.npy")).max() / normal.matrix.max()
    yield [f"JAX, one core; its JᵀJ differs by {gap:.0e}", theirs, 1]
    for ranks in (1, 2):
        runs = [summary("invert", reference_case("rotating"), EXACT, ranks) for _ in range(3)]
        ours = min(each["seconds"]["jacobian"] / each["jacobians"] for each in runs)
        yield [f"parcpm, {ranks} rank{'s' * (ranks > 1)}", ours, theirs / ours]


def posterior(folder: Path) -> Iterator[list[object]]:
    case, results = CASE.replace({"inverse.method": "bayes"}), []
    ours = fastest(lambda: results.append(parcpm.invert(case)))
    result = results[0]
    truth = np.stack([result.k11_truth, result.k22_truth]).reshape(2, -1)
    np.save(folder / "nodes.npy", np.stack(np.meshgrid(result.x, result.y), -1).reshape(-1, 2))

    def quality(k: np.ndarray, std: np.ndarray) -> list[str]:
        errors = np.linalg.norm(k - truth, axis=1) / np.linalg.norm(truth, axis=1)
        return [
            ", ".join(f"{e:.4f}" for e in errors),
            f"{np.mean(abs(k - truth) < 1.96 * std):.0%}",
        ]

    for name, tuning in TUNINGS.items():
        arguments = reference_case("rotating").parent, folder / "nodes.npy", json.dumps(tuning)
        found = json.loads(peer("hippylib_bayes.py", *arguments))
        k, seconds = np.array(found["k"]), found["seconds"]
        std = k * np.sqrt(found["variance"])
        yield [f"hIPPYlib, {name}", *quality(k, std), seconds, seconds / ours]
    k, std = np.reshape([result.k11, result.k22, result.k11_std, result.k22_std], (2, 2, -1))
    yield ["parcpm", *quality(k, std), ours, 1]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        heads = ["program", "errors", "held", "seconds", "times parcpm's"]
        table("The fields and their bands", heads, posterior(Path(scratch)))
        heads = ["program", "rms error", "seconds", "times faster"]
        table(
            f"forward, to a spatial error of {TARGET} at the sensors", heads, forward(Path(scratch))
        )
        rows = (row for name in FITTED_TARGETS for row in fitted(name, Path(scratch)))
        table("forward, on fitted meshes", ["case", "target", *heads], rows)
        table("One JᵀJ", ["program", "seconds", "times faster"], jacobian(Path(scratch)))
