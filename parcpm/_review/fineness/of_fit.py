"""What an inversion's discretisation does to its answer, and what to change if that is too much."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import ceil, hypot
from typing import Any, NamedTuple

import numpy as np

from parcpm._case.setup import Setup
from parcpm._errors import InputError, SolverError
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._heat.mesh.finer import misses_features
from parcpm._instrument.probe import Change
from parcpm._inverse.jacobian.coarsening import coarse_at
from parcpm._inverse.jacobian.linearisation import Linearisation
from parcpm._inverse.optimiser.driver import Iterate, Local, Method
from parcpm._inverse.posterior import Posterior
from parcpm._inverse.problem import Fit, Problem
from parcpm._review.estimate import Estimate, by_constant
from parcpm._review.residuals.digest import Digest
from parcpm._review.shifts import ERROR_TO_RESIDUAL, Shift, root_mean_square
from parcpm._review.simulation import PARTS, Simulation, reference
from parcpm._types import Array


@dataclass(frozen=True, eq=False)
class Accuracy:
    last: Iterate
    used: Discretisation
    """The discretisation, with its breaks and switches at the estimated constants."""
    shifts: Mapping[str, Shift] = field(default_factory=dict)
    """The estimate's shifts by the mesh and by the steps; empty if they were not measured."""
    errors: Sequence[Array] = ()
    """For each experiment, the digest of what an exact solution would add to the model."""
    failure: str | None = None
    """Why the shifts could not be measured."""

    @property
    def excess(self) -> dict[str, float]:
        return {
            part: s.excess(self.last.fit, self.last.posterior) for part, s in self.shifts.items()
        }

    def standard_errors(self, *parts: str) -> dict[str, float]:
        """How far some parts together move each unknown, in units of its other errors."""
        each = [
            self.shifts[part].standard_errors(self.last.fit, self.last.posterior) for part in parts
        ]
        return {name: hypot(*(one[name] for one in each)) for name in (each[0] if each else ())}

    @property
    def trusted(self) -> bool:
        return not self.failure and max(self.standard_errors(*self.shifts).values(), default=0) <= 1

    def accounts_for_misfit(self, tau: float) -> bool:
        """Whether the discretisation is too coarse, and by enough to take the misfit above tau."""
        misfit, errors = self.last.fit.misfit, [shift.error for shift in self.shifts.values()]
        too_coarse = any(error > ERROR_TO_RESIDUAL * misfit for error in errors)
        return too_coarse and tau < misfit <= hypot(tau, *errors)

    @property
    def posterior(self) -> Posterior | None:
        """The last iterate's uncertainty, with the shifts added in quadrature."""
        posterior = self.last.posterior
        for shift in self.shifts.values():
            posterior = posterior and posterior.widened(self.last.fit, shift.step, "discretisation")
        return posterior

    def effect(self, part: str) -> str:
        """The error of the mesh or of the steps, and its largest shift, in words."""
        error = f"{self.shifts[part].error:.2g} times the noise"
        if not (ratios := self.standard_errors(part)):
            return f"the error is {error}"
        worst = max(ratios, key=ratios.__getitem__)
        return f"the error is {error}, and moves {worst} by {ratios[worst]:.2g} standard errors"

    def warnings(self, setup: Setup, limit: str | None) -> Iterator[str]:
        if self.failure:
            yield f"the error of the mesh and the steps could not be measured: {self.failure}"
        for part, excess in self.excess.items():
            stated = setup.mesh.n if part == "mesh" else setup.time.steps
            if excess > (_WORTH_A_WARNING if stated else 1) and (stated or limit):
                remedy = remedy_for(setup, self.used, part, excess) if stated else limit
                counted = "; the error bars include that" if self.standard_errors(part) else ""
                verb = "is" if part == "mesh" else "are"
                ending = (
                    f"To mend it, {remedy}" if stated else f"It is not refined further: {remedy}"
                )
                yield f"the {part} {verb} too coarse: {self.effect(part)}{counted}. {ending}"

    def summary(self, estimate: Estimate) -> dict[str, Any]:
        """The shifts, each in its unknown's unit; but relative for a function that is positive."""
        if not self.shifts:
            return {}
        fit, sizes = self.last.fit, {}
        for part, shift in self.shifts.items():
            series = fit.series(shift.step)
            found = {
                f.name: f.unit * root_mean_square(series[f.name]) for f in fit.unknowns.functions
            }
            sizes[part] = found | by_constant(fit, estimate, shift.step[fit.unknowns.of_constants])
        return {
            "shift": {
                name: hypot(*(each[name] for each in sizes.values())) for name in sizes["mesh"]
            },
            "shift_of": sizes,
            "error_to_noise": {part: shift.error for part, shift in self.shifts.items()},
        }


_WORTH_A_WARNING = 2.0
"""The ratio of error to accepted error above which a stated mesh or step gets a warning."""


class Restated(NamedTuple):
    """Another value for a key of the case, in place of a stated mesh or step that is too coarse."""

    key: str
    value: int | list[int] | None = None
    """None for "auto"."""
    without: str | None = None
    """A key to leave out."""

    def __str__(self) -> str:
        lead = f"leave out {self.without}, and " if self.without else ""
        return f"{lead}set {self.key} = {json.dumps(self.value or 'auto')}"


def remedy_for(setup: Setup, used: Discretisation, part: str, excess: float) -> Restated:
    if part == "mesh":
        return Restated(
            "mesh.n", without="mesh.breaks" if used.has_breaks and setup.mesh.breaks else None
        )
    if misses_features(setup, used, "t") or not setup.time.steps:
        return Restated("time.steps")
    # The error falls with the square of the step. A multiple keeps readings on their steps.
    return Restated("time.steps", setup.time.steps * ceil(1.05 * excess**0.5))


def linearised(problem: Problem, method: Method, last: Iterate) -> Iterate:
    """The last iterate with its `local`, made here if it stopped before any step. Collective."""
    if last.local:
        return last
    coarse = coarse_at(last.level, problem, last.fit.unknowns)
    with Linearisation(problem, last.fit).normal(coarse) as normal, problem.job.phase("step"):
        local = Local.of(method.propose(last, normal), last.fit, normal)
    return replace(last, local=local, jacobians=last.jacobians + 1)


def measure(problem: Problem, last: Iterate) -> Accuracy:
    """Measure the shifts by mesh and steps: two simulations and an adjoint sweep. Collective."""
    plate, fit, job = problem.plate, last.fit, problem.job
    used = plate.discretisation_at(fit.equations[0].constants)
    try:
        others = [reference(plate.setup, used, part, job, fit, plate.tolerance) for part in PARTS]
    except (InputError, SolverError) as error:
        return Accuracy(last, used, failure=str(error))
    with job.verifying():
        digests = [Digest(fit, number) for number in range(len(fit.equations))]
        changes = [[difference(each, *other) for other in others] for each in digests]
        shifts = dict(zip(PARTS, shifts_by(problem, last, digests, changes), strict=True))
        errors = [
            np.sum([*map(digest, own)], 0) for digest, own in zip(digests, changes, strict=True)
        ]
    return Accuracy(last, used, shifts, errors)


def in_blocks(fit: Fit, digests: Sequence[Digest]) -> Fit:
    return replace(fit, observations=[each.blocks for each in digests])


def shifts_by(
    problem: Problem, last: Iterate, digests: Sequence[Digest], changes: Sequence[Sequence[Change]]
) -> list[Shift]:
    """The estimate's shifts by changes[experiment][change] of the model's readings. Collective."""
    assert last.local
    pairs = zip(
        *Linearisation(problem, in_blocks(last.fit, digests)).transposed(changes), strict=True
    )
    count = last.fit.count
    shifts = [Shift(-last.local.inverse(g), float(abs(s) / count) ** 0.5) for g, s in pairs]
    return problem.job.comm.bcast(shifts)


def difference(digest: Digest, other: Simulation, factor: float) -> Change:
    """What another simulation adds to an experiment's simulated readings, times a factor."""
    own, number = digest.blocks.probe, digest.number
    probe, u = own.on(other.equations[number]), other.trajectories[number]
    return lambda chunk: factor * (probe.values(u, chunk) - own.values(digest.u, chunk))
