"""The published method, `lm` and `bayes` on `orthotropic`. Ranks share the noise draws."""

from collections.abc import Iterator
from functools import partial

from studies import SELF, clean_readings, noisy, over_draws, table

# isort: split
from common import reference_case

import parcpm

DRAWS, LEVELS = 20, (0.001, 0.015, 0.03)


METHODS = {
    f"`published`, L = {scaling}": {
        "inverse.method": "published",
        "inverse.scaling": scaling,
        "mesh.closure": "substitution",
    }
    for scaling in ("identity", "first", "second")
} | {f"`{method}`": {"inverse.method": method} for method in ("lm", "bayes")}


def errors_of(changes: dict[str, str], case: parcpm.Case) -> list[float]:
    return list(parcpm.invert(case.replace(changes), SELF).summary["errors"].values())


def rows() -> Iterator[list[object]]:
    case = parcpm.load(reference_case("orthotropic"))
    times = case._setup.experiments[0].readings.t
    clean = clean_readings(
        case, {f"material.{k}": v for k, v in case._tables["truth"].items()}, times
    )
    for label, changes in METHODS.items():
        method = partial(errors_of, changes)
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
