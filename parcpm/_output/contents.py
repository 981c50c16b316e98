"""The arrays that a run hands back. result.h5 has the same names."""

from dataclasses import dataclass, field
from typing import Any

from parcpm._case.setup import PRINCIPAL
from parcpm._types import Array

BAND = 1.96
"""Half the width of a 95% band, in standard deviations."""
FIELDS = tuple(k + part for part in ("", "_std", "_support", "_truth") for k in PRINCIPAL)


@dataclass(frozen=True, kw_only=True, eq=False)
class SensorSeries:
    """The model at the sensors: at the readings' times after `invert`, at every step otherwise."""

    names: tuple[str, ...]
    x: Array
    y: Array
    z: Array | None = None
    t: Array
    model: Array
    """[t, sensor]"""
    readings: Array | None = None
    """[t, sensor], NaN at gaps; from `invert` only."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Residuals:
    """Where and when model and readings differ, as root mean squares of the difference / noise."""

    t: Array
    by_time: Array
    by_place: Array
    """[sensor], or [row, column] of the picture; NaN where nothing was read."""
    x: Array
    """The x of each sensor, or of each column of the picture."""
    y: Array
    """The y of each sensor, or of each row of the picture."""
    z: Array | None = None
    """The z of each sensor in a block."""
    noise: Array
    """The standard deviation of a reading: one number, or one for each sensor."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Temperatures:
    """One experiment's temperatures."""

    t: Array
    u: Array
    """[t, y, x], or [t, z, y, x]"""
    face: str | None = None
    """The face of a block that a camera sees."""
    sensors: SensorSeries | None = None
    """With a camera, `invert` puts a few of its pixels here; they do not go to readings.csv."""
    residuals: Residuals | None = None
    instrument: dict[str, Array] = field(default_factory=dict)
    """The fitted errors of `experiment.uncertain`, which `sensors.model` includes."""

    @property
    def filmed(self) -> bool:
        """Whether the readings came from a camera."""
        return self.residuals is not None and self.residuals.by_place.ndim == 2


@dataclass(frozen=True, kw_only=True, eq=False)
class Angle:
    """The estimated theta(t), in radians."""

    t: Array
    value: Array
    determined: Array
    """True at the times where the readings determine the angle."""
    std: Array | None = None
    truth: Array | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class FunctionValues:
    """An unknown of `[functions]`, on those of the axes t, T, z, y and x that it has, in that
    order. Straight lines join its values."""

    value: Array
    std: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    """The ends of its 95% band."""
    truth: Array | None = None
    t: Array | None = None
    T: Array | None = None
    z: Array | None = None
    y: Array | None = None
    x: Array | None = None

    @property
    def axes(self) -> dict[str, Array]:
        return {name: each for name in "tTzyx" if (each := getattr(self, name)) is not None}


@dataclass(frozen=True, kw_only=True, eq=False)
class CellFields:
    """The fields of the sharp prior as [y, x], at the centres of its cells."""

    x: Array
    y: Array
    """The cells' edges."""
    k11: Array
    k22: Array
    k11_std: Array
    k22_std: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Spread:
    """An unknown with its errors, which are Gaussian in its value or in its logarithm."""

    value: Array
    std: Array
    logarithmic: Array
    roots: Array
    """[term, *modes]: with standard normal factors, which all unknowns share, the sum of the terms
    is a draw of the error's series."""
    modes: dict[str, Array]
    """By variable, in the order t, z, y, x: the series' functions as [mode, point]."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Contents:
    """Fields are [y, x] on the nodes `x` and `y`, which are Chebyshev nodes panel by panel. A
    block also has `z` and `k33`, and its fields are [z, y, x]."""

    x: Array
    y: Array
    z: Array | None = None
    k11: Array
    k22: Array
    k33: Array | None = None
    experiments: dict[str, Temperatures]
    summary: dict[str, Any]
    """The content of summary.json."""
    case: str
    """The case as run, in TOML."""
    axes: Array
    """[3, y, x]: the angle of the k11 axis at the start, the middle and the end of the run."""
    breaks: dict[str, Array] = field(default_factory=dict)
    """The ends of the panels along each axis; empty in a result of 0.1.0, which has one panel.
    On a break, k has its value just beyond it."""
    history: dict[str, Array] = field(default_factory=dict)
    """One entry an iterate, the first guess included; NaN where there is no value."""
    posterior: dict[str, Spread] = field(default_factory=dict)
    """The unknowns that have error bars; empty in results of 0.2.0 and before."""
    functions: dict[str, FunctionValues] = field(default_factory=dict)
    theta: Angle | None = None
    cells: CellFields | None = None
    k11_std: Array | None = None
    k22_std: Array | None = None
    k33_std: Array | None = None
    k11_support: Array | None = None
    """From 0, where k11 rests on the prior alone, to 1, where the readings determine it."""
    k22_support: Array | None = None
    k33_support: Array | None = None
    k11_truth: Array | None = None
    k22_truth: Array | None = None
    k33_truth: Array | None = None
    spectrum: Array | None = None
    """From `bayes`: eigenvalues of JᵀJ relative to the prior, falling. Above 1 the data decide."""


def nodes_of(result: Contents) -> dict[str, Array]:
    """By name, the nodes along each axis of the fields."""
    return {name: each for name in "xyz" if (each := getattr(result, name)) is not None}


def unknown_fields(result: Contents) -> set[str]:
    """The unknowns that are conductivities. Only a block's k33 is one."""
    own = (name for name in PRINCIPAL if getattr(result, name) is not None)
    return {"k", *own}.intersection(result.summary.get("unknowns", ()))


def conductivity(name: str) -> str:
    """The field that shows one of the `unknown_fields`."""
    return "k11" if name == "k" else name


@dataclass(frozen=True, kw_only=True, eq=False)
class Snapshot:
    """One iterate of an inversion, as the callback of `invert` gets it.

    Attributes
    ----------
    iteration : int
        Its number in the history; 0 for the first guess.
    misfit : float
        The root mean square of (model - reading) / noise.
    seconds : float
        The wall time so far, that of runs before a restart included.
    constants : dict
        The values of the unknown constants.
    x, y : ndarray
        The nodes. They change when the mesh is refined.
    k11, k22 : ndarray
        The principal conductivities on the nodes, as ``[y, x]``.
    z, k33 : ndarray or None
        Likewise for a block, whose fields are ``[z, y, x]``.
    """

    iteration: int
    misfit: float
    seconds: float
    constants: dict[str, float]
    x: Array = field(repr=False)
    y: Array = field(repr=False)
    k11: Array = field(repr=False)
    k22: Array = field(repr=False)
    z: Array | None = field(default=None, repr=False)
    k33: Array | None = field(default=None, repr=False)
