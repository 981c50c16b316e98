"""A diagnosis in words: what would explain the residual, and which key to add."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parcpm._case.geometry import Sensors
from parcpm._case.setup import Experiment, Setup
from parcpm._instrument.errors import TERMS
from parcpm._inverse.problem import Fit
from parcpm._readers.messages import counted
from parcpm._review.residuals.diagnosis import Trial
from parcpm._review.residuals.outliers import Outliers
from parcpm._review.residuals.regression import Regression

_CONTRADICTED = 4.0
"""The readings contradict a constant's prior if they move it by more standard deviations."""
_OF_SENSORS = {
    "offset": "{who} high or low by about {size}",
    "gain": "{who} changes of temperature too large or too small: the gain is off by about {size}",
    "position": "{who} as if misplaced by about {size}",
    "drift": "{who} with a drift of about {size} over the run",
    "lag": "{who} with a lag that is off by about {size}",
}
_OF_CAMERA = {
    "offset": "the pixels have a fixed pattern of about {size}",
    "gain": "the camera's gain, or the emissivity, is off by about {size}",
    "position": "the picture is shifted by about {size}",
    "drift": "the camera drifts by about {size} over the run",
    "lag": "the camera's lag is off by about {size}",
    "flicker": "whole frames flicker by about {size}",
}


@dataclass(frozen=True)
class Explanation:
    cause: str
    share: float
    """The fraction of the experiment's squared residual that the cause explains."""
    advice: str
    experiment: str | None = None


def name_of(experiment: Experiment, place: int) -> str:
    """A sensor's or a pixel's."""
    layout = experiment.layout
    assert layout
    if isinstance(layout, Sensors):
        return layout.names[place]
    return "row {}, column {}".format(*np.add(divmod(place, len(layout.x)), layout.first))


def _departs(name: str, departure: float) -> str:
    return f"the readings move {name} from its value by {departure:+.2g} times its uncertainty"


def contradicted_priors(fit: Fit) -> list[Explanation]:
    """A finding for each unknown constant that the fit has moved far outside its prior."""
    return [
        Explanation(
            each.name,
            fit.variance * departure**2 / fit.cost,
            f"{_departs(each.name, departure)}. Check the value, or raise uncertain.{each.name}",
        )
        for each, departure in fit.unknowns.with_constants(fit.departures[0])
        if abs(departure) > _CONTRADICTED
    ]


class Adviser:
    """Words the findings for one experiment, whose |F|² is `squares`."""

    def __init__(self, setup: Setup, experiment: Experiment, squares: float) -> None:
        self._setup, self._experiment, self._squares = setup, experiment, squares
        self._key = "experiment" + f".{experiment.name}" * (len(setup.experiments) > 1)
        layout = experiment.layout
        self._names = layout.names if isinstance(layout, Sensors) else ()

    def _share(self, explained: float) -> float:
        return float(np.clip(explained / (self._squares or 1.0), 0, 1))

    def _finding(self, cause: str, explained: float, advice: str) -> Explanation:
        return Explanation(cause, self._share(explained), advice, self._experiment.name)

    def cause(
        self, trial: Trial, last: Regression, hidden: Mapping[str, tuple[float, float]]
    ) -> Explanation:
        """The finding for a confirmed cause. `last` is the regression on all causes, and `hidden`
        is what the digest has averaged out."""
        suspect, key = trial.suspect, self._key
        cause, names = suspect.cause, [self._names[place] for place in suspect.places]
        size, *more = last.coefficients(suspect).tolist() or [0.0]
        if suspect.deviations:
            squares, variance = hidden.get(cause, (0.0, 0.0))
            advice = self._instrument(trial, last, names, variance)
            return self._finding(cause, trial.explained + squares, advice)
        if suspect.columns[0] is last.projection.evidence.given.get(cause):
            return self.constant(cause, size + last.departures[cause], trial.explained)
        elif cause == "swap":
            advice = (
                f"the sensors {names[0]} and {names[1]} seem swapped: each fits the other's "
                f"position. Check their wires, {key}.sensors and the columns of the readings"
            )
        elif cause == "clock":
            advice = (
                f"the readings are {'early' if size > 0 else 'late'} by about {abs(size):.2g}, "
                f"from a shifted clock or a slow response. Move {key}."
                f"{'readings' if self._names else 'frames'}.start by {size:+.2g}, or make the time "
                "of switching an unknown constant"
            )
        elif cause == "loss":
            advice = (
                f"heat is lost {'faster' if size > 0 else 'more slowly'} than in the model, as if "
                f"loss.h changed by {size:+.2g}. Give {key}.loss an h that is an unknown constant"
            )
        else:
            advice = f"the initial temperature seems off by {size:+.2g}"
            if np.abs(suspect.columns[1]).mean() > 0.05:
                advice += f", and that of the surroundings by {more[0]:+.2g}"
            advice += f". Correct {key}.initial, or make it an unknown constant"
        return self._finding(cause, trial.explained, advice)

    def constant(self, name: str, departure: float, explained: float) -> Explanation:
        """The finding that an uncertain, given constant is `departure` deviations off."""
        advice = f"{_departs(name, departure)}. Check it, or list it in inverse.unknowns"
        return self._finding(name, explained, advice)

    def _instrument(
        self, trial: Trial, last: Regression, names: Sequence[str], hidden: float
    ) -> str:
        kind, places = trial.suspect.cause, list(trial.suspect.places) or slice(None)
        found = [last.terms[term][places] for term in TERMS[kind] if term in last.terms]
        size = f"{(np.mean(np.square(found)) + hidden) ** 0.5:.2g}"
        who = f"the sensor {names[0]} reads" if names else "the sensors read"
        what = (_OF_SENSORS if self._names else _OF_CAMERA)[kind].format(who=who, size=size)
        where = f"{self._key}.uncertain"
        if kind in self._experiment.uncertain:
            return f"{what}, which is more than is stated. Raise {kind} to {size} in {where}"
        return f"{what}. Add {kind} = {size} to {where}"

    def outliers(self, found: Outliers) -> Explanation:
        readings, inverse = self._experiment.readings, self._setup.inverse
        assert readings is not None and inverse
        cells = [
            f"{name_of(self._experiment, place)} at t = {readings.t[time]:g}"
            for time, place in zip(found.times[:3], found.places, strict=False)
        ]
        remedy = (
            "Empty those cells in the file of readings"
            if self._names
            else f"Leave them out with the key `valid` or `dead` of {self._key}.frames"
        )
        remedy += ', or set inverse.outliers = "drop"' * (inverse.outliers == "keep")
        advice = (
            f"{counted(len(found.times), 'single reading')} far from the model; the worst: "
            f"{'; '.join(cells)}. {remedy}"
        )
        return self._finding("outliers", found.squares, advice)

    def dropped(self, count: int, others: int) -> Explanation:
        advice = (
            f"{count:,} of {count + others:,} readings lie far from the model and are left out, "
            "which is too many for accidents. Check the wiring, and the model at their times"
        )
        return self._finding("outliers", 0.0, advice)

    def model(self, explained: float, alone: Sequence[Trial], worst: int) -> Explanation:
        """The finding that the model is wrong; `worst` is the place with the largest residual."""
        shares: dict[str, float] = {}
        for trial in sorted(alone, key=lambda trial: -trial.explained):
            if (share := self._share(trial.explained)) > 0.1:
                shares.setdefault(trial.suspect.cause, share)
        advice = "the residual has a pattern that no single error of the instrument explains"
        advice += f"; it is largest at {self._names[worst]}" if self._names else ""
        advice += (
            ". Check the source's place, shape and timing, the boundary conditions, and whether "
            "the material is uniform; any such number can be an unknown constant"
        )
        if not self._setup.solver.verify:
            advice += ". With solver.verify = false, it may be the error of mesh and steps"
        if shares:
            parts = [f"{cause} {share:.0%}" for cause, share in list(shares.items())[:3]]
            advice += f". These would each explain a part: {', '.join(parts)}"
        return self._finding("model", explained, advice)

    def discretisation(self, explained: float) -> Explanation:
        advice = 'the mesh or the steps are too coarse. Set mesh.n and time.steps to "auto"'
        if not (self._setup.mesh.n or self._setup.time.steps):
            advice = "the mesh or the steps could not be made fine enough; the warnings say why"
        return self._finding("discretisation", explained, advice)

    def disagreement(self, explained: float) -> Explanation:
        advice = (
            "by itself, this experiment would give other values for the unknowns. Invert each "
            "alone, and check what differs between them, such as a power or a loss"
        )
        return self._finding("experiments", explained, advice)

    def noise(self, ratio: float) -> Explanation:
        """The finding that the residual looks like noise of `ratio` times the stated level."""
        noise = self._experiment.noise
        assert noise is not None
        new = f"to {ratio * float(noise):.2g}" if not noise.ndim else f"by a factor of {ratio:.2g}"
        if ratio > 1:
            advice = f"the residual looks like noise, of {ratio:.2g} times the stated level. Raise"
            return self._finding(
                "noise", self._squares * (1 - ratio**-2), f"{advice} {self._key}.noise {new}"
            )
        advice = (
            f"the readings scatter by only {ratio:.2g} times the stated noise, so the fit has "
            f"stopped before the fields explain them. Lower {self._key}.noise {new}"
        )
        return self._finding("noise", self._squares, advice)
