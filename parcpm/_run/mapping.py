"""`parcpm.forward_map`: a case's forward map, on a mesh and steps that are chosen once."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from parcpm._case.setup import Setup
from parcpm._inverse.units import with_units
from parcpm._inverse.vector_map import VectorMap
from parcpm._parallel.job import Job
from parcpm._review.fineness.gauges import NoiseGauge
from parcpm._review.fineness.refinement import Refinement
from parcpm._review.fineness.stated import with_loads_settled
from parcpm._run.fitting import budget_of, open_problem
from parcpm._run.simulating import fine_enough
from parcpm._run.state import State

_SHIFT, _LEAST_ERROR = 0.5, 0.01
"""An error of e times the noise in each of n readings moves no unknown by more than e sqrt(n)
standard errors. That is held to the first, unless e would have to be below the second."""


@contextmanager
def open_map(setup: Setup, job: Job) -> Iterator[tuple[VectorMap, str | None]]:
    """The map, and a warning if its mesh or its steps could not be made fine enough. Collective."""
    budget = budget_of(setup, job)
    first = Refinement.first(setup, budget, inverting=True).discretisation
    count = sum(
        np.isfinite(each.readings.values).sum() for each in setup.experiments if each.readings
    )
    gauge = NoiseGauge(setup, job, max(_SHIFT / count**0.5, _LEAST_ERROR))
    found = fine_enough(gauge, State(Refinement(with_loads_settled(setup, first, job))), budget)[0]
    warning = None
    if rough := [part for part, error in found.errors.items() if not error <= gauge.accepted]:
        warning = (
            f"the error of the {rough[0]} is {found.errors[rough[0]]:.2g} times the noise, which "
            f"may move the answer. The discretisation is not refined further: {found.limit}"
        )
    with open_problem(setup, job, found.discretisation, spans={}) as (problem, unknowns):
        yield VectorMap(problem, with_units(problem, unknowns)), warning
