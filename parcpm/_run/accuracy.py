"""The discretisation error at the sensors, from finer meshes and steps, and the remedy."""

from math import ceil

import numpy as np

from parcpm._case.setup import Pixels, Sensors, Setup
from parcpm._errors import InputError
from parcpm._parallel.job import Job
from parcpm._run.simulation import reading_times, refined, simulate_readings
from parcpm._types import Array

ENOUGH = 0.3
"""Of the noise, for each of the two errors: together they add under a tenth to the misfit."""
WITHOUT_NOISE = 1e-3
"""Of the temperatures' range: the yardstick where no noise is given."""
_MOST_PLACES, _MOST_TIMES, _MOST_MESHES = 100, 400, 5


def _thinned(values: Array, most: int) -> Array:
    return values[:: -(-len(values) // most)]


def _wanted(setup: Setup) -> list[tuple[Sensors | Pixels, Array]]:
    wanted: list[tuple[Sensors | Pixels, Array]] = []
    for experiment in setup.experiments:
        layout = experiment.layout or Pixels(
            *(np.linspace(0, side, 21) for side in setup.mesh.size)
        )
        if isinstance(layout, Pixels):
            layout = Pixels(_thinned(layout.x, _MOST_PLACES), _thinned(layout.y, _MOST_PLACES))
        wanted.append((layout, _thinned(reading_times(setup, experiment), _MOST_TIMES)))
    return wanted


class _Study:
    def __init__(self, setup: Setup, job: Job) -> None:
        self._setup, self._job, self._wanted = setup, job, _wanted(setup)
        self.given = self.run(setup.mesh.n, setup.time.steps)
        self._yardsticks = [
            WITHOUT_NOISE * (np.ptp(values) or 1.0)
            if experiment.noise is None
            else experiment.noise
            for experiment, values in zip(setup.experiments, self.given, strict=True)
        ]

    def run(self, n: tuple[int, int], steps: int) -> list[Array]:
        simulated = simulate_readings(refined(self._setup, n, steps), self._job, self._wanted)
        return [probe(u) for probe, u in simulated]

    def gap(self, first: list[Array], second: list[Array]) -> float:
        """The root mean square difference over the noise, in the worst experiment."""
        triples = zip(first, second, self._yardsticks, strict=True)
        return (
            self._job.comm.bcast(max(float(np.mean(((a - b) / s) ** 2)) for a, b, s in triples))
            ** 0.5
        )


def accuracy_lines(setup: Setup, job: Job) -> list[str]:
    study = _Study(setup, job)
    noisy = all(experiment.noise is not None for experiment in setup.experiments)
    unit = "the noise" if noisy else f"{WITHOUT_NOISE:.1%} of the range"
    try:
        (in_space, mesh_advice), (in_time, step_advice) = _space(setup, study), _time(setup, study)
    except InputError as error:
        return [f"no finer run can be made to compare with: {error}"]
    total = float(np.hypot(in_space, in_time))
    lines = [
        f"mesh: the error is {in_space:.2g} times {unit}: {mesh_advice or 'fine enough'}",
        f"step: the error is {in_time:.2g} times {unit}: {step_advice or 'fine enough'}",
        f"the discretisation error is {'below' if total < 1 else 'above'} {unit}",
    ]
    if total < 1 and (mesh_advice or step_advice):
        lines[-1] += ", but large enough to show in the misfit"
    count = sum(e.readings.values.size for e in setup.experiments if e.readings)
    shift, inverse = total * count**0.5, setup.inverse
    if (
        inverse
        and shift > 1
        and (inverse.method == "bayes" or setup.constants.keys() & inverse.unknowns)
    ):
        lines.append(
            f"over {count:,} readings it can shift an estimate by up to {shift:.2g} standard "
            "errors, which the error bars do not include; if they matter, refine until that is 1"
        )
    return lines


def _finer(n: tuple[int, int]) -> tuple[int, int]:
    return max(n[0] + 4, 4 * n[0] // 3), max(n[1] + 4, 4 * n[1] // 3)


def _space(setup: Setup, study: _Study) -> tuple[float, str]:
    """Refines until two meshes agree; the error is that against the finest."""
    n, coarse = setup.mesh.n, study.given
    for _ in range(_MOST_MESHES):
        fine = study.run(_finer(n), setup.time.steps)
        if study.gap(coarse, fine) <= ENOUGH:
            advice = f"set mesh.n = {n[0] if n[0] == n[1] else list(n)}"
            return study.gap(study.given, fine), "" if n == setup.mesh.n else advice
        n, coarse = _finer(n), fine
    advice = (
        f"set mesh.n to {list(n)} or more; a jump or a singular corner makes it converge slowly"
    )
    return study.gap(study.given, coarse), advice


def _time(setup: Setup, study: _Study) -> tuple[float, str]:
    """Of order 2, so a quarter of the step leaves a sixteenth of the error."""
    steps = setup.time.steps
    error = 16 / 15 * study.gap(study.given, study.run(setup.mesh.n, 4 * steps))
    # A multiple of the present steps keeps readings that fall on steps there.
    return (
        error,
        "" if error <= ENOUGH else f"set time.steps = {steps * ceil((error / ENOUGH) ** 0.5)}",
    )
