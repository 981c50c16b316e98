"""Chooses the sensors' places, and writes the case that has them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parcpm._case.document import Tables, copied
from parcpm._case.geometry import Sensors
from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._heat.mesh.first import first_discretisation
from parcpm._inverse.parametrisation import unknowns_of
from parcpm._output.design import PICTURE, Placement
from parcpm._output.tables import write_sensors
from parcpm._parallel.faults import on_root
from parcpm._parallel.job import Job
from parcpm._readers.options import as_list
from parcpm._review.simulation import reading_times
from parcpm._run.case_folder import write_case
from parcpm._run.design.information import at_the_truth, fitted_times, information
from parcpm._run.design.lattice import patches_of
from parcpm._run.record import announce, option_warnings, say_warnings

MOST_SENSORS = 500
SENSORS = "sensors.csv"
_PLACES, _VALUES, _IN_A_CHUNK = (600, 5000), 2e7, 256
"""The fewest and the most places that are tried, and the sensitivities that are held at a time."""


def _refuse(setup: Setup, count: int, spacing: float) -> None:
    if not 1 <= count <= MOST_SENSORS:
        raise InputError(f"sensors: {count} cannot be placed. Ask for 1 to {MOST_SENSORS}")
    if not 0 <= spacing < np.inf:
        raise InputError(f"spacing: {spacing:g} is not a distance. Give one in mesh.size's unit")
    if setup.inverse is None:
        raise InputError(
            f"{setup.origin}: there is no [inverse] table. Add one that names the unknowns"
        )
    for number, table in enumerate(as_list(setup.tables["experiment"])):
        each, key = setup.experiments[number], f"{setup.origin}: {setup.key_of(number)}"
        if "frames" in table:
            raise InputError(f"{key}.frames: design places sensors, and no camera. Leave it out")
        if each.noise is None:
            raise InputError(f"{key}.noise: missing; give the standard deviation of one reading")
        values = {"noise": each.noise, **{f"uncertain.{k}": v for k, v in each.uncertain.items()}}
        own = [name for name, value in values.items() if value.ndim]
        own += [name for name in ("lag", "spot") if isinstance(table.get(name), list | dict)]
        for name in own:
            raise InputError(f"{key}.{name}: is given for the present sensors; give one for all")
        if isinstance(each.layout, Sensors):
            for formula in each.layout.formulas.values():
                for name in sorted(formula.names & {*setup.inverse.unknowns} - setup.mesh.sized_by):
                    raise InputError(
                        f"{key}.sensors: the unknown {name} is a place of the present sensors. "
                        "Take it off inverse.unknowns"
                    )
        if not len(fitted_times(setup, each)):
            raise InputError(f"{key}.window: holds no reading. Widen it, or give times")


def placed(setup: Setup, job: Job, count: int, spacing: float, where: str | None) -> Placement:
    """The best places for so many sensors, which serve in all experiments. Collective."""
    _refuse(setup, count, spacing)
    announce(setup, job)
    true = at_the_truth(setup)
    assert true.inverse
    parameters = unknowns_of(true, true.inverse, first_discretisation(true, true.constants)).count
    rows = sum(min(len(fitted_times(true, e)), _IN_A_CHUNK + parameters) for e in true.experiments)
    wanted = max(np.clip(_VALUES / (rows * parameters), *_PLACES), 4 * count)
    patches = patches_of(true, wanted, where)
    places = np.concatenate([patch.places for patch in patches])
    known = information(true, job, places)
    job.watch.say(f"choosing among {len(places):,} places")

    def choose() -> Placement:
        candidates = known.candidates
        chosen = candidates.best(count, spacing, lambda n: job.watch.progress("design", n, count))
        if len(chosen) < count:
            raise InputError(
                f"only {len(chosen)} of {count} sensors find room at a spacing of {spacing:g}. "
                "Ask for fewer, or lower the spacing, which has the unit of mesh.size"
            )
        chosen.sort(key=lambda number: places[number].tolist())
        now, after = candidates.with_one_more(chosen)
        gain = np.where(
            candidates.free(chosen, spacing), 1 - (after / now).clip(0, 1) ** 0.5, np.nan
        )
        names = (f"s{number + 1}" for number in range(count))
        return Placement(
            sensors=dict(zip(names, map(tuple, places[chosen].tolist()), strict=True)),
            relative=known.relative_errors(chosen),
            constants={name: true.constants[name] for name in setup.constants.keys() & known.sizes},
            patches=patches,
            gain=gain,
        )

    placement = on_root(job.comm, choose)
    say_warnings(job, option_warnings(job))
    return placement


def with_sensors(setup: Setup, original: Mapping[str, Any], sensors: Any) -> Tables:
    """A copy of the case's tables with these sensors, and with no readings but their times."""
    tables = copied(original, setup.origin)
    for table, each in zip(as_list(tables["experiment"]), setup.experiments, strict=True):
        assert each.noise is not None
        table.pop("readings", None)
        table |= {"sensors": sensors, "noise": each.noise.item()}
        if each.readings and "times" not in table:
            t = np.unique(reading_times(setup, each))
            is_even = np.allclose(t, np.linspace(0, setup.time.end, len(t) + 1)[1:], 1e-9, 0)
            table["times"] = len(t) if is_even else t.tolist()
    return tables


def write_design(setup: Setup, placement: Placement, folder: Path, plot: bool, job: Job) -> Path:
    """Write the sensors, the case that has them, and the map. Collective."""

    def fill(staging: Path) -> Tables:
        places = np.transpose([*placement.sensors.values()])
        sensors = Sensors(places[0], places[0], names=(*placement.sensors,)).placed(places)
        write_sensors(staging / SENSORS, sensors, len(places))
        if plot:
            from parcpm._output.report.design import write_map

            write_map(placement, staging / PICTURE)
        return with_sensors(setup, setup.tables, SENSORS)

    return on_root(job.comm, lambda: write_case(setup, folder, fill))
