"""Random rods, plates and cylinders against an independent solver. Run it before a change lands.

    python benchmarks/campaign.py                      # every kind of case once
    python benchmarks/campaign.py 7 30-39 --only forward
    python benchmarks/campaign.py 7 --write cases      # cases/7/forward.toml and invert.toml
    python benchmarks/campaign.py --only reference     # the independent solver's own error

It exits with 1 if `invert` trusts a wrong answer, or if `forward` is off by over three times its
tolerance without a warning. The cases have no fault but noise, so every diagnosis is false.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from common import table

# isort: split
import numpy as np
from galerkin import Solution
from random_cases import Trial, draw

import parcpm

TOLERANCE = 1e-4
"""The default of solver.tolerance."""
REFERENCE = 1e-6
"""The error that the independent solver may have."""
WRONG = 4
"""Standard errors. Honest error bars are exceeded so far by one constant in 16,000."""
SLOW, FAILED = "out of time", "failed"
WARNED, OVER, FAR_OVER = "warned", "over the tolerance, unwarned", "over 3 tolerances, unwarned"
UNDERSTATED = "over the tolerance and 3 times the stated error"
MISLEADING, UNTRUSTED, DIAGNOSED = "wrong and trusted", "not trusted", "false diagnosis"
UNCONVERGED = f"over {REFERENCE:g}"
FAULTS = {
    "forward": (FAR_OVER, OVER, UNDERSTATED, WARNED, FAILED, SLOW),
    "invert": (MISLEADING, DIAGNOSED, UNTRUSTED, FAILED, SLOW),
    "reference": (UNCONVERGED,),
}
FATAL = {FAR_OVER, MISLEADING, UNCONVERGED}


@dataclass(frozen=True)
class Outcome:
    faults: dict[str, bool]
    details: str
    figures: dict[str, list[float]] = field(default_factory=dict)


def errors_of(rise: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """[time, sensor], measured like solver.tolerance. The columns of `exact` go on with probes."""
    at_sensors = exact[:, : rise.shape[1]]
    errors = abs(rise - at_sensors) / max(np.ptp(at_sensors), 0.01 * np.ptp(exact))
    return np.where(np.isnan(errors), np.inf, errors)


def judge_reference(trial: Trial, solution: Solution) -> Outcome:
    """Against a higher degree, throughout the run and ever closer after the first switches."""
    end, knots = trial.tables["time"]["end"], trial.drives[0][0].t[:6]
    t = np.append(np.add.outer(knots, end * np.logspace(-9, 0, 37)), np.linspace(0, end, 200))
    t = t[t <= end]
    error = errors_of(solution(t)[:, : len(trial.sensors)], trial.solve(degree=11)(t)).max()
    return Outcome({UNCONVERGED: error > REFERENCE}, f"{error:.2g}", {"error": [error]})


def judge_forward(trial: Trial, solution: Solution, result: parcpm.Result) -> Outcome:
    series, warnings = result.experiments["main"].sensors, result.summary["warnings"]
    errors = errors_of(series.model - trial.tables["experiment"]["initial"], solution(series.t))
    row, sensor = np.unravel_index(errors.argmax(), errors.shape)
    error, stated = errors.max(), result.summary["discretisation"].get("error") or np.nan
    over, over_stated = error / TOLERANCE, error / np.maximum(stated, REFERENCE)
    faults = {
        FAR_OVER: over > 3 and not warnings,
        OVER: over > 1 and not warnings,
        UNDERSTATED: over > 1 and over_stated > 3,
        WARNED: bool(warnings),
    }
    details = (
        f"error {error:.2g}, stated {stated:.2g}, at {series.names[sensor]} and "
        f"t = {series.t[row]:.6g} (row {row} of {len(errors)})"
    )
    figures = {
        "error / tolerance, unwarned": [] if warnings else [over],
        "error / stated error": [] if np.isnan(stated) else [over_stated],
    }
    return Outcome(faults, details, figures)


def judge_invert(trial: Trial, result: parcpm.Result) -> Outcome:
    summary, truth = result.summary, trial.tables["constants"]
    trusted, causes = summary.get("trusted"), [d["cause"] for d in summary.get("diagnosis", [])]
    off, words = [], []
    for name in trial.guesses:
        error = summary["constants"][name] - truth[name]
        std = summary.get("constants_std", {}).get(name)
        off += [] if std is None else [error / np.float64(std)]
        bar = "not determined" if std is None else f"{off[-1]:+.1f} standard errors"
        words.append(f"{name} {100 * error / truth[name]:+.3g}% ({bar})")
    faults = {
        MISLEADING: trusted and not np.all(np.abs(off) <= WRONG),
        DIAGNOSED: bool(causes),
        UNTRUSTED: summary["succeeded"] and not trusted,
        FAILED: not summary["succeeded"],
    }
    figures = {"error / standard error, trusted": off if trusted else []}
    return Outcome(faults, ", ".join([*words, summary["stop"], *causes]), figures)


def judge(part: str, trial: Trial, solution: Solution, folder: Path, max_time: float) -> Outcome:
    if part == "reference":
        return judge_reference(trial, solution)
    try:
        case = parcpm.load(folder / f"{part}.toml")
        if part == "forward":
            return judge_forward(trial, solution, parcpm.forward(case, max_time=max_time))
        return judge_invert(trial, parcpm.invert(case, max_time=max_time))
    except parcpm.Interrupted:
        return Outcome({SLOW: True}, f"after {max_time:g} s")
    except (parcpm.InputError, parcpm.SolverError) as error:
        return Outcome({FAILED: True}, str(error))


def rows(part: str, outcomes: dict[int, Outcome]) -> Iterator[list[object]]:
    yield ["cases", len(outcomes), ""]
    for fault in FAULTS[part]:
        seeds = [seed for seed, outcome in outcomes.items() if outcome.faults.get(fault)]
        yield [fault, len(seeds), " ".join(map(str, seeds))]
    for name in dict.fromkeys(name for each in outcomes.values() for name in each.figures):
        found = [(abs(v), seed) for seed, o in outcomes.items() for v in o.figures.get(name, [])]
        if found:
            yield [f"{name}: worst", *max(found)]
            yield [f"{name}: rms", float(np.sqrt(np.mean([v**2 for v, _ in found]))), ""]


def seed_range(text: str) -> range:
    first, _, last = text.partition("-")
    if not (seeds := range(int(first), int(last or first) + 1)):
        raise ValueError(text)
    return seeds


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("seeds", nargs="*", type=seed_range, default=[range(120)], help="N or N-M (default 0-119)")
    add("--only", choices=FAULTS, help="in place of forward and invert")
    add("--max-time", type=float, default=20.0, help="seconds for one run (default 20)")
    add("--write", type=Path, metavar="FOLDER", help="write the cases there, and run nothing")
    options = parser.parse_args()

    parts = [] if options.write else [options.only] if options.only else ["forward", "invert"]
    outcomes: dict[str, dict[int, Outcome]] = {part: {} for part in parts}
    for seed in (seed for seeds in options.seeds for seed in seeds):
        trial = draw(seed)
        solution = trial.solve()
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(options.write or scratch, str(seed))
            trial.write(folder, solution)
            for part in parts:
                try:
                    outcome = judge(part, trial, solution, folder, options.max_time)
                except Exception as error:
                    error.add_note(f"in {part} of seed {seed}")
                    raise
                outcomes[part][seed] = outcome
                if faults := "; ".join(name for name, met in outcome.faults.items() if met):
                    print(
                        f"{seed} {part} ({trial.description}): {faults}: {outcome.details}",
                        flush=True,
                    )
    for part in parts:
        table(part, ["", "value", "seeds"], rows(part, outcomes[part]))
    every = [outcome for part in parts for outcome in outcomes[part].values()]
    return int(any(outcome.faults.get(fault) for outcome in every for fault in FATAL))


if __name__ == "__main__":
    sys.exit(main())
