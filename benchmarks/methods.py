"""The published method, `lm` and `bayes` on `orthotropic`. Ranks share the noise draws."""

from collections.abc import Iterator
from functools import partial

from studies import SELF, clean_readings, noisy, over_draws, table

# isort: split
import numpy as np
from common import reference_case

import parcpm
from parcpm._inverse.jacobian.linearisation import Linearisation
from parcpm._inverse.methods.scaling import _line
from parcpm._parallel.job import Job
from parcpm._parallel.watch import Watch
from parcpm._run.invert import open_problem

DRAWS, LEVELS = 20, (0.001, 0.015, 0.03)


def published(scaling: str, case: parcpm.Case) -> list[float]:
    """The paper's iteration to the letter, on k itself with mu = |F|², using parcpm's Jacobian."""
    setup = case.replace({"mesh.closure": "substitution", "solver.sensitivities": "exact"})._setup
    with open_problem(setup, Job(SELF, Watch())) as (problem, parameters):
        fit, plate = problem.fit(parameters, parameters.start), problem.plate

        def fields(model: object) -> np.ndarray:
            return np.stack([model.whole(k).ravel() for k in model.axes(0.0)[:2]])

        k = guess = fields(plate.given[0]).ravel()
        line, eye = _line(plate.grid.shape[0], scaling), np.eye(plate.grid.shape[0])
        rough = (
            np.eye(len(k))
            if scaling == "identity"
            else np.kron(np.eye(2), np.kron(line, eye) + np.kron(eye, line))
        )
        for _ in range(50):
            if fit.misfit <= 1.1:
                break
            with Linearisation(problem, fit).normal() as normal:
                gradient = normal.gradient / k
                step = -np.linalg.solve(
                    normal.matrix / k / k[:, None] + fit.squares * rough, gradient
                )
            for length in 0.7 ** np.arange(30):
                if (k + length * step).min() > 0:
                    trial = problem.fit(parameters, np.log((k + length * step) / guess))
                    if trial.squares <= fit.squares + 0.02 * length * gradient @ step:
                        k, fit = k + length * step, trial
                        break
        truth = fields(plate.models(setup.truth.material, {})[0])
    return list(np.linalg.norm(k.reshape(2, -1) - truth, axis=1) / np.linalg.norm(truth, axis=1))


def ours(method: str, case: parcpm.Case) -> list[float]:
    return list(
        parcpm.invert(case.replace({"inverse.method": method}), SELF).summary["errors"].values()
    )


METHODS = {f"published, L = {s}": partial(published, s) for s in ("identity", "first", "second")}
METHODS |= {f"`{method}`": partial(ours, method) for method in ("lm", "bayes")}


def rows() -> Iterator[list[object]]:
    case = parcpm.load(reference_case("orthotropic"))
    times = case._setup.experiments[0].readings.t
    clean = clean_readings(
        case, {f"material.{k}": v for k, v in case._tables["truth"].items()}, times
    )
    for label, method in METHODS.items():
        errors = [method(case)] + [
            over_draws(
                DRAWS, lambda seed, m=method, level=level: m(noisy(case, times, clean, level, seed))
            ).mean(axis=0)
            for level in LEVELS
        ]
        yield [label, *(f"{first:.4f}, {second:.4f}" for first, second in errors)]


if __name__ == "__main__":
    table(
        f"Errors of k11 and k22; with added noise, means of {DRAWS} draws",
        ["method", "the case's readings", *(f"{level:.1%}" for level in LEVELS)],
        rows(),
    )
