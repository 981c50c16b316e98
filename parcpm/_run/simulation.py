"""A case's temperatures at its sensors or pixels, on any mesh and with any step."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parcpm._case.setup import Experiment, Pixels, Sensors, Setup
from parcpm._inverse.observation import Probe, sampler_of
from parcpm._inverse.plan import ranks_for
from parcpm._parallel import memory
from parcpm._parallel.job import Job
from parcpm._solve.budget import forward_bytes
from parcpm._solve.plate import open_plate
from parcpm._types import Array


def refined(setup: Setup, n: tuple[int, int], steps: int) -> Setup:
    return replace(setup, mesh=replace(setup.mesh, n=n), time=replace(setup.time, steps=steps))


def reading_times(setup: Setup, experiment: Experiment) -> Array:
    """Those planned, or else those of the readings, or else every step."""
    if experiment.planned_times is not None:
        return experiment.planned_times
    if experiment.readings is not None:
        return experiment.readings.t
    return np.linspace(0, setup.time.end, setup.time.steps + 1)[1:]


def simulate_readings(
    setup: Setup, job: Job, wanted: list[tuple[Sensors | Pixels, Array]]
) -> Iterator[tuple[Probe, Array]]:
    """For each experiment's places and times, a probe and the trajectory to apply it to."""
    available, ranks = memory.available(job.comm), ranks_for(setup, job.comm.size, 1)
    room = available - forward_bytes(setup, ranks, available)
    with open_plate(setup, job, ranks, room) as plate:
        for model, (layout, t) in zip(plate.given, wanted, strict=True):
            yield Probe(sampler_of(plate.grid, layout), model.schedule, t), plate.simulate(model)
