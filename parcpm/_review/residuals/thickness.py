"""The suspect that a plate is too thick to have one temperature from its front to its back.

A face differs from the mean by cosine modes across the thickness d. Each obeys the plate's own
equation, with the further loss k (m pi / d)². The first odd and the first even one stand for the
rest, so that once the heat has crossed, a face has the right d (q_here / 3 - q_opposite / 6) / k.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from parcpm._case.field import Field
from parcpm._case.fields.kinds import constant
from parcpm._case.fields.scaled import PerVolume
from parcpm._case.geometry import Sensors
from parcpm._case.setup import Condition, Experiment
from parcpm._errors import InputError, SolverError
from parcpm._heat.equation import Equation
from parcpm._inverse.problem import Fit, Problem
from parcpm._review.residuals.digest import Digest
from parcpm._review.residuals.regression import Suspect
from parcpm._review.residuals.remedies import Editor, Remedy, rounded, times
from parcpm._types import Array

_WEIGHTS = {1: 1 / 4, 2: 1 / 12}
"""By m: the sum of 2 / (m pi)² over the odd modes, and over the even."""
_UNSTATED = 0.02
"""The thickness that is tried if the case gives none, over the plate's shorter side."""
_PLAUSIBLE = 0.3, 30.0
"""The effect's range, over that at the thickness tried. A laminate conducts less across."""


def _heating(experiment: Experiment, has_faces: bool) -> Iterator[tuple[Field, int]]:
    """The heat per volume that enters a face, with 1 for the front and -1 for the back. Without
    faces, the source is taken to enter the front."""
    if not has_faces and experiment.source.terms():
        yield experiment.source, 1
    for name, sign in (("front", 1), ("back", -1)):
        face = experiment.losses.get(name)
        if face and (heat := face.heating):
            yield heat, sign


def _mode(equation: Equation, m: int, thickness: float, has_faces: bool) -> Equation:
    zero, rate = constant(0.0, "0"), constant((m * np.pi / thickness) ** 2, "rate")
    terms = {"across": Condition("robin", PerVolume(rate, equation.material.k22), zero)}
    for heat, sign in _heating(equation.experiment, has_faces):
        scale = constant(sign**m * _WEIGHTS[m] * (m * np.pi) ** 2, "weight")
        terms[f"face {sign}"] = Condition("flux", zero, PerVolume(scale, heat))
    return equation.unforced(terms)


def _remedy(editor: Editor, face: str, thickness: float, sizes: Array) -> Remedy | None:
    setup, table = editor.setup, editor.table
    material, layout = setup.tables["material"], setup.experiments[editor.number].layout
    changes = {"mesh.shape": "block"} | (
        {} if "k" in material else {"material.k33": material["k22"]}
    )
    if not (_PLAUSIBLE[0] * bool(setup.mesh.surface) < sizes[0] < _PLAUSIBLE[1]):
        return None
    if not setup.mesh.surface:
        thickness = rounded(thickness * sizes[0] ** 0.5)
        flux = times(table["source"], str(thickness))
        changes |= {"mesh.thickness": thickness, ".source": 0}
        changes[".front"] = flux and {"type": "flux", "value": flux}
    if face == "back" and isinstance(layout, Sensors):
        places = zip(layout.names, layout.x.tolist(), layout.y.tolist(), strict=True)
        changes[".sensors"] = {name: [x, y, thickness] for name, x, y in places}
    elif face == "back":
        changes[".frames.face"] = face
    side = (
        f"the {face}"
        if setup.mesh.surface
        else "the heated face"
        if face == "front"
        else "the other face"
    )
    size = "" if setup.mesh.surface else f" about {thickness:g} thick"
    finding = f"the readings are those of {side} of a plate{size}, which differs from the mean"
    return Remedy(finding, "Make it a block", editor.lines(changes, {}))


def of_thickness(problem: Problem, fit: Fit, digests: Sequence[Digest]) -> list[list[Suspect]]:
    """For each experiment of a plate, the suspects that it was read on either face. Collective."""
    plate, mesh = problem.plate, problem.plate.setup.mesh
    found: list[list[Suspect]] = [[] for _ in digests]
    heated = [
        n for n, e in enumerate(fit.equations) if any(_heating(e.experiment, bool(mesh.surface)))
    ]
    if mesh.shape != "plate" or mesh.closure != "penalty" or not heated:
        return found
    constants = fit.equations[0].constants
    thickness = 1 / float(mesh.surface(constants)) if mesh.surface else _UNSTATED * min(mesh.size)

    def read(m: int) -> list[Array]:
        equations = [_mode(each, m, thickness, bool(mesh.surface)) for each in fit.equations]
        runs = zip(digests, equations, plate.simulate(equations, checked=False), strict=True)
        return [d(partial(d.blocks.probe.on(equation).values, u)) for d, equation, u in runs]

    with suppress(InputError, SolverError), plate.job.unnoticed():
        odd, even = read(1), read(2)
        for n in heated:
            for face, column in (("front", even[n] + odd[n]), ("back", even[n] - odd[n])):
                remedy = partial(_remedy, Editor(plate.setup, n), face, thickness)
                found[n].append(Suspect("thickness", 1, remedy, columns=[column]))
    return found
