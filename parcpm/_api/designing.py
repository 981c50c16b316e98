"""`design` as a function."""

from numbers import Integral, Real
from os import PathLike
from typing import TYPE_CHECKING

from parcpm._api.running import as_folder, checked, running
from parcpm._case.case import Case, load
from parcpm._errors import InputError
from parcpm._output.design import Placement
from parcpm._types import Comm

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Design:
    """The outcome of `design`. It prints as the places and the errors to expect.

    Attributes
    ----------
    case : Case
        The case with these sensors and no readings, ready for `synth`.
    sensors : dict
        By name, each sensor's coordinates.
    constants_std : dict
        The standard error to expect for each unknown constant; infinite if the readings would not
        determine it.
    relative_std : dict
        For every unknown, that error over its value. A function's is a root mean square.
    places : ndarray
        The places that were tried, as ``[place, axis]``.
    gain : ndarray
        For each, the fraction by which one more sensor there would lower the errors; NaN where it
        would be too close to another.
    """

    def __init__(self, case: Case, placement: Placement) -> None:
        self._placement, self.case, self.sensors = placement, case, placement.sensors
        self.constants_std, self.relative_std = placement.constants_std, placement.relative
        self.places, self.gain = placement.places, placement.gain

    def plot(self) -> "Figure":
        """Draw the sensors on a map of `gain`.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure of pyplot's.
        """
        from matplotlib import pyplot

        from parcpm._output.report.design import draw_map

        return draw_map(self._placement, pyplot.figure())

    def __repr__(self) -> str:
        return str(self._placement)


def design(
    case: Case,
    sensors: int,
    spacing: float = 0.0,
    *,
    where: str | None = None,
    folder: str | PathLike[str] | None = None,
    plot: bool = True,
    comm: Comm | None = None,
    progress: bool = False,
) -> Design:
    """Choose where sensors should go, so that the sum of the unknowns' relative variances is least.

    Parameters
    ----------
    case : Case
        A case with unknowns and a ``noise``. It is taken at its ``[truth]``, or else at its first
        guesses. Its own sensors are ignored, and its readings only lend their times.
    sensors : int
        How many to place: anywhere on a plate or a rod, and on the surface of any other body.
    spacing : float
        The least distance between two.
    where : str, optional
        A condition on the coordinates that the places must meet, such as ``"x > 0.05"``.
    folder : str or path, optional
        Where to write ``sensors.csv`` and ``case.toml``, as ``parcpm design`` does.
    plot : bool
        Whether the folder also gets ``design.png``.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, by default all. Each of them must make the call.
    progress : bool
        Print progress on standard error.

    Returns
    -------
    Design
        The places, the errors to expect, and the case that has those sensors.

    Raises
    ------
    InputError
        If the case has a camera, or values for each of its present sensors, or if the sensors find
        no room.
    """
    with running(comm, progress) as (comm, watch):
        from parcpm._parallel.job import Job
        from parcpm._run.case_folder import refuse_python_fields
        from parcpm._run.design.command import placed, with_sensors, write_design

        if not (isinstance(sensors, Integral) and isinstance(spacing, Real)):
            raise InputError("sensors, spacing: give a whole number of sensors, and a distance")
        if not isinstance(where, str | None):
            raise InputError('where: give a condition in quotes, such as "x > 0.05"')
        setup, job = checked(case)._setup, Job(comm, watch)
        if target := None if folder is None else as_folder("folder", folder):
            refuse_python_fields(setup)
        placement = placed(setup, job, int(sensors), float(spacing), where)
        if target:
            return Design(load(write_design(setup, placement, target, plot, job)), placement)
        places = {name: list(place) for name, place in placement.sensors.items()}
        return Design(case._with_tables(with_sensors(setup, case._tables, places)), placement)
