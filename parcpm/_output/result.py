"""The public result: what a run hands back, and how it is saved and opened."""

import contextlib
import dataclasses
import hashlib
import json
from os import PathLike
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from numpy.typing import ArrayLike

from parcpm._output import drawing, evaluation, outcome, saving
from parcpm._output.contents import (
    Angle,
    CellFields,
    Contents,
    FunctionValues,
    Residuals,
    SensorSeries,
    Spread,
    Temperatures,
)
from parcpm._output.store import RESULT, VIEWS, read_tree, reading
from parcpm._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Contents):
    """The outcome of `forward` or `invert`. It prints as a short summary.

    It has an attribute for each name in ``result.h5``, which is None where the run made no such
    thing. These are the main ones.

    Attributes
    ----------
    summary : dict
        The content of ``summary.json``, such as ``constants``, ``constants_std`` and ``trusted``.
    x, y : ndarray
        The nodes. A rod has one y.
    k11, k22 : ndarray
        The principal conductivities on the nodes, as ``[y, x]``.
    z, k33 : ndarray or None
        Likewise for a block. All its fields are ``[z, y, x]``.
    k11_std, k22_std : ndarray or None
        Their standard deviations, from the method ``bayes``.
    functions : dict
        By name, each unknown of ``[functions]``: its ``value``, its ``std``, the ends ``lower`` and
        ``upper`` of its 95% band, and their axes among ``t``, ``T``, ``z``, ``y`` and ``x``.
    experiments : dict
        By name, each experiment's times ``t``, temperatures ``u[t, y, x]`` and ``sensors``.
    history : dict
        Arrays such as ``misfit``, with one entry for each iterate.
    """

    def field_at(
        self, name: str, x: ArrayLike, y: ArrayLike | None = None, z: ArrayLike | None = None
    ) -> Array:
        """Evaluate a field at any points.

        A smooth field is evaluated by each panel's polynomial. One with an edge inside a panel is
        also kept within the values of the nodes around the point. Under the sharp prior, a
        point has the value of its cell.

        Parameters
        ----------
        name : str
            ``"k11"``, ``"k22"`` or a block's ``"k33"``, alone or followed by ``_std``, ``_support``
            or ``_truth``. An isotropic body's k is ``"k11"``.
        x, y, z : float or array_like
            The points' coordinates, as many as the body has. They are broadcast together.

        Returns
        -------
        ndarray
            The values, in the points' shape; a number for a single point.

        Raises
        ------
        InputError
            If a point is outside the plate, or the result has no such field.
        """
        return evaluation.field_at(self, name, x, y, z)

    def function_at(self, name: str, part: str = "value", **where: ArrayLike) -> Array:
        """Evaluate an unknown function at any points.

        Parameters
        ----------
        name : str
            One of ``functions``; or ``k``, ``k11``, ``k22``, ``k33`` or ``theta``, if unknown.
        part : str
            ``"value"``, ``"std"`` or ``"truth"``; for one of ``functions`` also the ends
            ``"lower"`` and ``"upper"`` of its 95% band.
        **where : float or array_like
            Its variables, as in ``t=[10, 20]``, which are broadcast together. Beyond the run's
            temperatures a function of ``T`` keeps its end values, and its band is infinite.

        Returns
        -------
        ndarray
            The values, in the points' shape; a number for a single point.

        Raises
        ------
        InputError
            If a variable is missing, a point is outside the run, or the result has no such thing.
        """
        return evaluation.function_at(self, name, part, where)

    def temperature_at(
        self,
        t: ArrayLike,
        x: ArrayLike,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        *,
        experiment: str | None = None,
    ) -> Array:
        """Evaluate the model's temperature at any times and points.

        As for the sensors of a fit, it is each panel's polynomial in space, and linear in time
        between two steps. It includes no errors of an instrument.

        Parameters
        ----------
        t, x, y, z : float or array_like
            The times, and as many coordinates as the body has. They are broadcast together.
        experiment : str, optional
            The experiment's name, if the case has several.

        Returns
        -------
        ndarray
            The temperatures, in the points' shape; a number for a single point.

        Raises
        ------
        InputError
            If a point is outside the plate or the run, or lies between the stored times of a run
            that was too long to keep every step.
        """
        return evaluation.temperature_at(self, experiment, t, x, y, z)

    def draw(self, count: int, seed: int | None = None) -> dict[str, Array]:
        """Draw samples of the unknowns, to carry their errors into another calculation.

        They are Gaussian in the fitted parameters, which for a positive quantity is its logarithm.
        They are as wide as the error bars, with every cause in the budget, and correlated.

        Parameters
        ----------
        count : int
            The number of samples.
        seed : int, optional
            The same seed gives the same samples.

        Returns
        -------
        dict
            For each unknown that has error bars: a constant as ``[sample]``, a field as
            ``[sample, y, x]``, theta as ``[sample, t]``, and one of ``functions`` on its axes. A
            constant that the readings do not determine is NaN.

        Raises
        ------
        InputError
            If no unknown has error bars, as for fields under the method ``lm``.
        """
        return drawing.draw(self, count, seed)

    def plot(self) -> "Figure":
        """Draw the report.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure of pyplot's. A notebook or ``pyplot.show`` shows it, and its ``savefig``
            writes PDF, SVG or PNG.
        """
        from matplotlib import pyplot

        from parcpm._output.report.panels import draw_report

        return draw_report(self, pyplot.figure())

    def save(self, folder: str | PathLike[str], *, plot: bool = True) -> None:
        """Write the output folder, in the place of an earlier result that it may hold.

        One rank may call this, or all of them.

        Parameters
        ----------
        folder : str or path
            The folder, which is made if it is missing.
        plot : bool
            Whether to write ``report.png``.

        Raises
        ------
        InputError
            If the output would replace a file that the case reads.
        """
        inputs = _INPUTS[self] if self in _INPUTS else _inputs_by_checksum(self, Path(folder))
        saving.save(self, folder, inputs, plot=plot)

    def __repr__(self) -> str:
        return "\n".join(outcome.overview(self))


_INPUTS: WeakKeyDictionary[Result, tuple[Path, ...]] = WeakKeyDictionary()
"""Each result's input files. They are no attribute, since those are just what result.h5 holds."""


def protecting(result: Result, inputs: tuple[Path, ...]) -> Result:
    """The same result, whose `save` now spares these files."""
    _INPUTS[result] = inputs
    return result


def _inputs_by_checksum(result: Result, folder: Path) -> list[Path]:
    """The folder's files that an opened or copied result was computed from."""
    found = []
    for written, checksum in result.summary.get("checksums", {}).items():
        path = folder / PureWindowsPath(written).name  # this splits at both kinds of slash
        with contextlib.suppress(OSError), path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() == checksum:
                found.append(path)
    return found


def open_result(folder: str | PathLike[str]) -> Result:
    """Read a saved result.

    Parameters
    ----------
    folder : str or path
        The output folder of a run, or its ``result.h5`` under any name.

    Returns
    -------
    Result
        The result as it was saved.

    Raises
    ------
    InputError
        If there is no result, or it is damaged or of a later format.
    """
    with reading(Path(folder) if Path(folder).is_file() else Path(folder, RESULT)) as file:
        return _result({name: read_tree(file[name]) for name in file if name != VIEWS})


def _result(tree: dict[str, Any]) -> Result:
    experiments = {
        name: _build(
            Temperatures,
            members,
            sensors=_build(SensorSeries, members.get("sensors")),
            residuals=_build(Residuals, members.get("residuals")),
        )
        for name, members in tree["experiments"].items()
    }
    return _build(
        Result,
        tree,
        experiments=experiments,
        theta=_build(Angle, tree.get("theta")),
        cells=_build(CellFields, tree.get("cells")),
        posterior={name: _build(Spread, each) for name, each in tree.get("posterior", {}).items()},
        functions={
            n: _build(FunctionValues, each) for n, each in tree.get("functions", {}).items()
        },
        summary=json.loads(tree["summary"]),
    )


def _build(kind: type, members: dict[str, Any] | None, **parts: Any) -> Any:
    """An instance from the members that it knows: a later release may have added others."""
    if members is None:
        return None
    known = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: value for name, value in (members | parts).items() if name in known})
