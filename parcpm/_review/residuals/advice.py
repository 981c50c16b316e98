"""A diagnosis's entries, and the words of those that no suspect stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from parcpm._case.geometry import Sensors
from parcpm._case.setup import Experiment
from parcpm._inverse.problem import Fit
from parcpm._readers.messages import counted
from parcpm._review.residuals.outliers import Outliers
from parcpm._review.residuals.remedies import Editor, Remedy, rounded
from parcpm._types import Array

_CONTRADICTED = 4.0
"""The readings contradict a constant's prior if they move it by more standard deviations."""
DISAGREEMENT = Remedy(
    "by itself, this experiment would give other values for the unknowns",
    "Invert each alone, and check what differs between them, such as a power or a loss",
)


@dataclass(frozen=True)
class Explanation:
    cause: str
    share: float
    """The fraction of the experiment's squared residual that the cause explains. Those that are
    alike divide theirs."""
    advice: str
    experiment: str | None = None
    lines: Sequence[str] = ()
    alike: Sequence[str] = ()
    """The other causes that the readings cannot tell from this one."""
    constants: Mapping[str, float] = field(default_factory=dict)
    """The unknown constants, if it were allowed for; empty if they would stay."""


def name_of(experiment: Experiment, place: int) -> str:
    """A sensor's or a pixel's."""
    layout = experiment.layout
    assert layout
    if isinstance(layout, Sensors):
        return layout.names[place]
    row, column = divmod(place, len(layout.x))
    return f"row {row + layout.first[0]}, column {column + layout.first[1]}"


def contradicted_priors(fit: Fit) -> list[Explanation]:
    """A finding for each unknown constant that the fit has moved far outside its prior."""
    return [
        Explanation(
            each.name,
            fit.variance * departure**2 / fit.cost,
            f"the readings move {each.name} from its value by {departure:+.2g} times its "
            f"uncertainty. Check the value, or raise uncertain.{each.name}",
        )
        for each, departure in fit.unknowns.with_constants(fit.departures[0])
        if abs(departure) > _CONTRADICTED
    ]


def of_outliers(editor: Editor, found: Outliers) -> Remedy:
    experiment, inverse = editor.setup.experiments[editor.number], editor.setup.inverse
    assert experiment.readings and inverse
    cells = [
        f"{name_of(experiment, place)} at t = {experiment.readings.t[time]:g}"
        for time, place in zip(found.times[:3], found.places, strict=False)
    ]
    action = "Empty those cells in the file of readings"
    if not isinstance(experiment.layout, Sensors):
        action = f"Leave them out with the key `valid` or `dead` of {editor.key}.frames"
    lines = editor.lines({"inverse.outliers": "drop"}, {}) * (inverse.outliers == "keep")
    finding = f"{counted(len(found.times), 'single reading')} far from the model"
    return Remedy(f"{finding}; the worst: {'; '.join(cells)}", action, lines)


def of_too_many(count: int, others: int) -> Remedy:
    return Remedy(
        f"{count:,} of {count + others:,} readings lie far from the model and are left out, which "
        "is too many for accidents",
        "Check the wiring, and the model at their times",
    )


def of_structure(editor: Editor, worst: int) -> Remedy:
    """`worst` is the place with the largest residual."""
    experiment = editor.setup.experiments[editor.number]
    finding = "the residual has a structure, which is not noise, and which no suspect explains"
    if isinstance(experiment.layout, Sensors) and len(experiment.layout.x) > 1:
        finding += f"; it is largest at {name_of(experiment, worst)}"
    if not editor.setup.solver.verify:
        finding += ". With solver.verify = false, it may be the error of mesh and steps"
    return Remedy(finding, "No change is advised, since a wrong one would only hide it")


def of_discretisation(editor: Editor) -> Remedy:
    if not (editor.setup.mesh.n or editor.setup.time.steps):
        return Remedy("the mesh or the steps could not be made fine enough", "The warnings say why")
    lines = editor.lines({"mesh.n": "auto", "time.steps": "auto"}, {})
    return Remedy(
        "the mesh or the steps are too coarse", 'Set mesh.n and time.steps to "auto"', lines
    )


def of_noise(editor: Editor, noise: Array, ratio: float) -> Remedy:
    """For a residual that looks like noise of `ratio` times that level."""
    new = f"to {ratio * float(noise):.2g}" if not noise.ndim else f"by a factor of {ratio:.2g}"
    levels = [rounded(ratio * each, 3) for each in noise.ravel().tolist()]
    lines = editor.lines({".noise": levels if noise.ndim else levels[0]}, {})
    if ratio > 1:
        finding = f"the residual looks like noise, of {ratio:.2g} times the stated level"
        return Remedy(finding, f"Raise {editor.key}.noise {new}", lines)
    finding = (
        f"the readings scatter by only {ratio:.2g} times the stated noise, so the fit has stopped "
        "before the fields explain them"
    )
    return Remedy(finding, f"Lower {editor.key}.noise {new}", lines)
