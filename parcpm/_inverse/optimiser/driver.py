"""The Levenberg-Marquardt loop. A method proposes steps; this searches along them and stops."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from parcpm._case.setup import Inverse
from parcpm._errors import SolverError
from parcpm._heat.checks import Inadmissible, StepFailed
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.jacobian.check import Check, Direction, error_probes
from parcpm._inverse.jacobian.coarsening import Level, coarse_at
from parcpm._inverse.jacobian.linearisation import Linearisation
from parcpm._inverse.jacobian.normal import Normal, Quadratic
from parcpm._inverse.posterior import Posterior
from parcpm._inverse.priors.prior import Learnt
from parcpm._inverse.problem import Fit, Problem
from parcpm._parallel.collectives import joined
from parcpm._types import Array, Scalars

Stop: TypeAlias = Literal["discrepancy", "converged", "stalled", "max_iterations"]
FIRST_MARQUARDT = 1e-2
ARMIJO, BACKTRACK, TRIALS = 0.01, 0.7, 16
CREEPING = 0.9999
"""A blocked fit has stalled if three iterations leave more than this fraction of the misfit."""
UNCHECKED = 3
"""The number of first iterations towards a minimum in which a coarse JᵀJ goes unchecked if the
first trial step succeeds."""
_WORSE = 1.5
"""A step that raises the misfit by this factor is suspect: a prior may have learnt to exploit the
errors of a coarse JᵀJ."""
STALL_ITERATIONS = 100
"""A run has stalled if its recent pace would not reach the noise in so many more iterations, nor
in twice `max_iterations`."""


@dataclass(frozen=True, eq=False)
class Memory:
    """What a method carries from one iteration to the next."""

    marquardt: float = FIRST_MARQUARDT
    """The constants' damping."""
    curvature: Scalars = 0.0
    """Each constant's largest diagonal entry of JᵀJ so far."""
    gained: float = np.inf
    """What the last step took off the cost."""
    by_factors: bool = False
    """Whether a step near the minimum multiplies all constants, and does not add to any."""
    since: int | None = None
    """The first iterate whose misfit counts in the test for a stall."""
    level: bool = False
    """Whether the fields still have the shape of their first guess."""
    modes: float | None = None
    """What a damped step would gain on pure noise."""
    learnt: Learnt = field(default_factory=Learnt)


class Proposal(ABC):
    """The step that a method proposes from one linearisation, with its merit function."""

    gradient: Array
    """The gradient of `merit`."""
    row: Mapping[str, float]
    """The history's entries for this step: the damping and the conditioning."""
    inverse: Callable[[Array], Array]
    """Turns a change of JᵀF into minus the change of the estimate."""
    converged: bool = False
    nearly_converged: bool = False
    """Whether the minimum is so near that a failed line search counts as convergence."""

    @abstractmethod
    def trial(self, number: int) -> tuple[Array, float]:
        """The trial step, more cautious with each number, and its length over the full step's."""

    def merit(self, fit: Fit) -> float:
        return fit.cost / 2

    @abstractmethod
    def accepted(self, fit: Fit, number: int) -> tuple[Fit, Memory]:
        """The fit to go on from, and what the method remembers."""

    @abstractmethod
    def probe(self) -> Direction:
        """A direction along which to check a coarse JᵀJ, and the error accepted there."""

    def mend(self, gap: Array) -> None:  # noqa: B027
        """Correct the step, given the exact JᵀJ times the probe less the coarse product."""

    def quadratic(self, point: Array, normal: Normal) -> Quadratic:
        matrix = normal.matrix
        assert matrix is not None

        def product(parts: Array) -> Array:
            return joined(matrix.comm, parts.T).T @ matrix.columns

        return Quadratic(point, normal.gradient, product)

    @abstractmethod
    def posterior(self) -> Posterior: ...


class Local(NamedTuple):
    """What is kept of a linearisation: its inverse normal matrix and its quadratic model."""

    inverse: Callable[[Array], Array]
    """The `inverse` of the linearisation's `Proposal`."""
    quadratic: Quadratic

    @staticmethod
    def of(proposal: Proposal, fit: Fit, normal: Normal) -> "Local":
        return Local(proposal.inverse, proposal.quadratic(fit.point, normal))


@dataclass(frozen=True, eq=False)
class Iterate:
    """All of the driver's state."""

    fit: Fit
    misfits: tuple[float, ...]
    """The misfits of all iterates so far."""
    memory: Memory = field(default_factory=Memory)
    jacobians: int = 0
    row: Mapping[str, float] = field(default_factory=dict)
    """The `row` of the step that led here; after a `stop`, that of the last step proposed."""
    level: Level = field(default_factory=Level)
    """The resolution of the coarse sensitivities."""
    matrix: Symmetric | None = None
    """The coarse JᵀJ of the iterate before, if the step was so short that it serves again."""
    stop: Stop | None = None
    posterior: Posterior | None = None
    local: Local | None = None
    """What is kept of the last linearisation, once there is a `stop`."""
    obstacle: str | None = None
    """Why the last search could not take a longer step, if the model broke down there."""

    @property
    def number(self) -> int:
        return len(self.misfits) - 1


@dataclass(frozen=True)
class Method:
    propose: Callable[[Iterate, Normal], Proposal]
    stop: Callable[[Iterate], Stop | None]
    """A reason to stop that needs no Jacobian."""
    error_bars: bool
    """Whether the last iterate must be linearised too."""
    seeks_minimum: bool
    """Whether it iterates to a minimum. If not, its answer depends on each step's JᵀJ."""
    widened: Callable[[Iterate], Iterate | None] = lambda iterate: None
    """The same fit with more parameters, if the method goes on with those instead of stopping."""
    named: Callable[[Iterate, Stop], Stop] = lambda iterate, stop: stop
    """Maps the driver's reason for stopping to the one that the method reports."""
    reused_within: float = 0.03
    """After a step with a `stride` below this, a coarse JᵀJ is used once more."""
    damps_errors: bool = False
    """Whether its damping makes up for a coarse JᵀJ, which is then checked only at the end."""


def stalled(misfits: tuple[float, ...], settings: Inverse) -> bool:
    if len(misfits) < 5 or misfits[-1] <= settings.tau:
        return False
    pace = (misfits[-4] - misfits[-1]) / 3
    return pace * max(STALL_ITERATIONS, 2 * settings.max_iterations) < misfits[-1] - settings.tau


def levenberg_marquardt(
    problem: Problem, method: Method, iterate: Iterate, max_iterations: int
) -> Iterator[Iterate]:
    """Yields each new iterate, and the last one once more with its `stop`."""
    local, obstacles = None, list[str]()
    while True:
        stop, misfits = method.stop(iterate), iterate.misfits
        if obstacles and iterate.number > 3 and misfits[-1] > CREEPING * misfits[-4]:
            stop = stop or "stalled"
        spent = iterate.number >= max_iterations
        if (stop or spent) and not method.error_bars:
            iterate = replace(iterate, stop=stop or "max_iterations", local=local)
        else:
            linear, local = Linearisation(problem, iterate.fit), None
            while local is None:
                iterate, local = _attempt(linear, method, iterate, stop, spent, obstacles)
            del linear
        if not (stop := iterate.stop):
            yield iterate
        elif wider := method.widened(iterate):
            iterate, local, obstacles = wider, None, []
        else:
            stop = method.named(iterate, stop)
            blocked = obstacles and stop in ("stalled", "max_iterations")
            yield replace(iterate, stop=stop, obstacle=obstacles[0] if blocked else None)
            return


def _attempt(
    linear: Linearisation,
    method: Method,
    iterate: Iterate,
    stop: Stop | None,
    spent: bool,
    obstacles: list[str],
) -> tuple[Iterate, Local | None]:
    """The next iterate, or this one with a `stop`.

    If a coarse JᵀJ fails its check, it returns this iterate, set to form a better JᵀJ, and None.
    """
    problem, job, fit, level = linear.problem, linear.problem.job, iterate.fit, iterate.level
    coarse, fresh = coarse_at(level, problem, fit.unknowns), iterate.matrix is None
    with linear.normal(coarse, iterate.matrix if coarse else None) as normal, job.phase("step"):
        proposal = method.propose(iterate, normal)
        iterate = replace(iterate, jacobians=iterate.jacobians + (fresh or not coarse))
        stop = stop or ("converged" if proposal.converged else "max_iterations" if spent else None)
        # A step towards a minimum that succeeds at once is good, whatever has proposed it.
        tried = method.seeks_minimum and not stop
        found = _search(problem, fit, proposal, obstacles) if tried else None
        sound = found and job.comm.bcast(found.fit.misfit < _WORSE * max(fit.misfit, 1.0))
        good = sound and found and not found.number
        trusted = sound if method.damps_errors else good and iterate.number < UNCHECKED
        if coarse and not trusted and (method.error_bars or not stop):
            probes = [proposal.probe()]
            if stop or (tried and not found):
                probes += error_probes(proposal.inverse, fit)
            check = Check(linear, job.comm.bcast(probes), proposal.inverse)
            if check.passes(gaps := check.gaps(normal)):
                proposal.mend(gaps[0])
            else:
                level, coarse = check.finer_level(level) if fresh else level, None
                if not good:
                    return replace(iterate, level=level, matrix=None), None
        if not (tried or stop):
            found = _search(problem, fit, proposal, obstacles)
        local = Local.of(proposal, fit, normal)
        if not found:
            stop = stop or ("converged" if proposal.nearly_converged else "stalled")
            posterior = proposal.posterior() if method.error_bars else None
            last = replace(iterate, row=proposal.row, stop=stop, posterior=posterior)
            return replace(last, matrix=None, local=local), local
    after, memory = proposal.accepted(found.fit, found.number)
    after = problem.settled(after)
    stride = fit.stride(found.fit.point - fit.point)
    short = not problem.has_priors and stride < method.reused_within
    serves = coarse and fresh and method.seeks_minimum and len(after.point) == len(fit.point)
    matrix = normal.matrix if job.comm.bcast(serves and short) else None
    misfits, row = (*iterate.misfits, after.misfit), {**proposal.row, "step": found.length}
    return Iterate(after, misfits, memory, iterate.jacobians, row, level, matrix), local


class _Found(NamedTuple):
    fit: Fit
    number: int
    """The number of the accepted trial, from 0."""
    length: float


def _search(problem: Problem, fit: Fit, proposal: Proposal, obstacles: list[str]) -> _Found | None:
    """Backtrack by Armijo's rule. `obstacles` collects why the model broke down at any trial."""
    obstacles.clear()
    before = proposal.merit(fit)
    failure: SolverError | None = None
    for number in range(TRIALS):
        step, length = proposal.trial(number)
        point = np.clip(fit.point + step, *fit.unknowns.bounds)
        slope = proposal.gradient @ (point - fit.point)
        if not slope < 0:
            continue
        try:
            trial = problem.fit(fit.unknowns, point, fit.variance, fit.moves)
        except (Inadmissible, StepFailed) as error:
            obstacles.append(str(error))
            continue
        except SolverError as error:
            if failure:
                raise
            failure = error
            continue
        if problem.job.comm.bcast(proposal.merit(trial) <= before + ARMIJO * slope):
            return _Found(trial, number, length)
    return None
