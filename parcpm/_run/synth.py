"""`parcpm synth`: noisy readings of `[truth]`, from a finer mesh and step than will invert them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parcpm._case.document import Tables, copied
from parcpm._case.geometry import Pixels, Sensors
from parcpm._case.setup import Experiment, Setup, Truth
from parcpm._errors import InputError
from parcpm._heat.mesh.finer import finer_mesh, finer_steps, with_steps
from parcpm._heat.mesh.first import first_discretisation
from parcpm._instrument.errors import Errors
from parcpm._instrument.probe import Probe
from parcpm._march.integrators import check_integrators
from parcpm._march.plate import admissible
from parcpm._output.tables import write_readings, write_sensors
from parcpm._parallel import memory
from parcpm._parallel.faults import on_root
from parcpm._parallel.job import Job
from parcpm._parallel.watch import Watch
from parcpm._readers.options import as_list
from parcpm._review.fineness.gauges import NoiseGauge, simulation_budget
from parcpm._review.fineness.refinement import Refinement, cut_to_fit
from parcpm._review.fineness.stated import with_loads_settled
from parcpm._review.simulation import Simulation, reading_times
from parcpm._review.temperatures import refuse_out_of_range
from parcpm._run.case_folder import DATA_KEYS, refuse_python_fields, write_case
from parcpm._run.loop import settled
from parcpm._run.record import announce, option_warnings, say_warnings
from parcpm._run.simulating import fine_enough, simulated
from parcpm._run.state import State
from parcpm._types import Array, Comm, Stages

SYNTH_ERROR_TO_NOISE = 0.05
"""The largest error of a chosen mesh, or of chosen steps, over the noise. Both are then refined
once more."""
DEFAULT_NOISE = 1e-3
"""The noise of an experiment that states none, over the standard deviation of its readings."""


def true_simulation(setup: Setup, job: Job) -> Simulation:
    """Simulate `[truth]`, far more finely than the noise calls for and than the case states."""
    true = setup.as_true()
    budget = simulation_budget(true, job)
    first = with_loads_settled(true, Refinement.first(true, budget).discretisation, job)
    with job.verifying():
        gauge = NoiseGauge(true, job, SYNTH_ERROR_TO_NOISE)
        refinement = fine_enough(gauge, State(Refinement(first)), budget)[0]
    fine = finer_mesh(
        true, refinement.discretisation, 4 if refinement.discretisation.has_breaks else 8
    )
    fine = cut_to_fit(true, with_steps(finer_steps(true, fine), 2), budget)
    job.watch.say(f"simulating [truth] with {fine.mesh_in_words()} and {fine.t.total:,} steps")
    with settled(true, State(Refinement(fine)), partial(simulated, true, job), ()) as (_, found):
        refuse_out_of_range(true, found, job)
        return found


def run_synth(
    setup: Setup, comm: Comm, watch: Watch, folder: Path, seed: int, preface: str = ""
) -> Path:
    """Write the case and its simulated data. `preface` is a comment for the top of the case."""
    refuse_python_fields(setup)
    fill = partial(_simulated(setup, Job(comm, watch), seed), setup.tables)
    return on_root(comm, lambda: write_case(setup, folder, fill, preface))


def synthetic_tables(tables: Tables, setup: Setup, comm: Comm, watch: Watch, seed: int) -> Tables:
    """The tables of a case in Python, with simulated data as arrays in them."""
    fill = _simulated(setup, Job(comm, watch), seed)
    return fill(tables, None)


def _simulated(
    setup: Setup, job: Job, seed: int
) -> Callable[[Mapping[str, Any], Path | None], Tables]:
    """Simulate `[truth]`. Collective.

    The function that is returned takes the noisy readings, and gives a copy of the case's tables
    that has them: as files in a folder, or as arrays if that is None.
    """
    if setup.truth is None:
        raise InputError(f"{setup.origin}: there is no [truth] to simulate. Add that table")
    check_integrators(inverting=False, nonlinear=setup.nonlinear)
    wanted = [_places_and_times(setup, experiment, job.memory) for experiment in setup.experiments]
    announce(setup, job)
    generator = np.random.default_rng(seed)
    drawn = _drawn_constants(setup, setup.truth, generator)
    truth = replace(setup.truth, constants={**setup.truth.constants, **drawn})
    simulation = true_simulation(replace(setup, truth=truth), job)
    probes = [simulation.probe(number, *each) for number, each in enumerate(wanted)]
    say_warnings(job, [*setup.warnings, *option_warnings(job)])

    def fill(original: Mapping[str, Any], folder: Path | None) -> Tables:
        tables = copied(original, setup.origin)
        tables["truth"] |= drawn
        listed = as_list(tables["experiment"])
        for table, experiment, (layout, t), (probe, u) in zip(
            listed, setup.experiments, wanted, probes, strict=True
        ):
            values, noise = _noisy(experiment, _erring(setup, probe, generator), u, generator)
            if isinstance(layout, Pixels):
                values[:, layout.off_the_face(setup.mesh).ravel()] = np.nan
            if experiment.noise is None:
                job.watch.say(f"note: {experiment.name} gives no noise; {noise:.3g} is added")
            given = {key: table.pop(key, None) for key in DATA_KEYS}
            suffix = f"-{experiment.name}" if len(listed) > 1 else ""
            if isinstance(layout, Pixels):
                table |= _film_keys(folder, suffix, layout, t, values)
            else:
                table |= _sensor_keys(folder, suffix, layout, t, values, setup, given["sensors"])
            table["noise"] = noise.tolist()
        return tables

    return fill


def _places_and_times(
    setup: Setup, experiment: Experiment, available: float
) -> tuple[Sensors | Pixels, Array]:
    layout, t = experiment.layout, reading_times(setup, experiment)
    where = f"{setup.origin}: experiment {experiment.name}"
    if layout is None:
        raise InputError(f"{where} has nowhere to take readings. Give it sensors, or frames.shape")
    size = 8 * len(t) * len(layout.x) * (len(layout.y) if isinstance(layout, Pixels) else 1)
    if size > available / 2:
        raise InputError(f"{where}: its readings would take {memory.in_words(size)}. Ask for fewer")
    return layout, t


def _drawn_constants(
    setup: Setup, truth: Truth, generator: np.random.Generator
) -> dict[str, float]:
    """The uncertain constants that [truth] leaves open. None changes its sign, and one of 0 takes a
    sign that the model allows."""
    drawn = {}
    for name, deviation in setup.uncertain.items():
        if name not in truth.given:
            given = setup.constants[name]
            value = generator.normal(given, deviation)
            if not given and not admissible(
                setup, first_discretisation(setup, setup.constants), name, value
            ):
                value = -value
            drawn[name] = float(np.copysign(value, given) if given else value)
    return drawn


def _erring(setup: Setup, probe: Probe, generator: np.random.Generator) -> Probe:
    """The probe with a random draw of the instrument's stated errors."""
    errors = Errors.stated(setup, probe)
    return probe.calibrated(errors.calibration(generator.standard_normal(errors.size)))


def _noisy(
    experiment: Experiment, probe: Probe, u: Stages, generator: np.random.Generator
) -> tuple[Array, Array]:
    """The readings, with the gaps of any real ones, and their noise."""
    values = np.empty((len(probe.before), probe.sampler.size))
    for chunk in probe.chunks:
        values[chunk] = probe.readings(u, chunk)
    noise = experiment.noise
    if noise is None:
        noise = np.array(float(f"{DEFAULT_NOISE * (values.std() or 1.0):.3g}"))
    for chunk in probe.chunks:
        values[chunk] += noise * generator.standard_normal(values[chunk].shape)
    if experiment.readings is not None and experiment.readings.values.size == values.size:
        values[np.isnan(experiment.readings.values).reshape(values.shape)] = np.nan
    return values, noise


def _sensor_keys(
    folder: Path | None,
    suffix: str,
    layout: Sensors,
    t: Array,
    values: Array,
    setup: Setup,
    given: Any,
) -> dict[str, Any]:
    """The keys of [experiment] for sensors' readings, whose files are written if there is a folder.

    Sensors whose places are formulas stay as they were `given`.
    """
    axes, sensors = len(setup.mesh.size), given
    if folder is None:
        places = np.column_stack(layout.places[:axes]).tolist()
        sensors = given if layout.formulas else dict(zip(layout.names, places, strict=True))
        return {"sensors": sensors, "readings": (t, values)}
    if not layout.formulas:
        write_sensors(folder / (sensors := f"sensors{suffix}.csv"), layout, axes)
    write_readings(folder / (readings := f"readings{suffix}.csv"), layout.names, t, values)
    return {"sensors": sensors, "readings": readings}


def _film_keys(
    folder: Path | None, suffix: str, layout: Pixels, t: Array, values: Array
) -> dict[str, Any]:
    """The keys of [experiment] for a film, whose file is written if there is a folder."""
    film = values.reshape(len(t), len(layout.y), len(layout.x))
    frames: dict[str, Any] = {"files": film if folder is None else f"frames{suffix}.npy"}
    if folder is not None:
        np.save(folder / frames["files"], film)
    if layout.face:
        frames["face"] = layout.face.name
    if not layout.covers:
        frames["extent"] = [*_edges(layout.x), *_edges(layout.y)]
        frames |= {"centre": [*layout.centre]} if layout.centre else {}
    if len(t) > 1 and np.ptp(np.diff(t)) < 1e-9 * t[-1]:
        return {"frames": frames | {"rate": _tidy((len(t) - 1) / np.ptp(t)), "start": _tidy(t[0])}}
    return {"frames": frames, "times": t.tolist()}


def _tidy(value: float) -> float:
    return float(f"{value:.13g}")


def _edges(centres: Array) -> tuple[float, float]:
    half = np.ptp(centres) / (len(centres) - 1) / 2 if len(centres) > 1 else 1e-9 * abs(centres[0])
    low, high = centres.min() - half, centres.max() + half
    return _tidy(low) if abs(low) > 1e-12 * abs(high) else 0.0, _tidy(high)
