"""What the last linearisation says of the parameters' errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from parcpm._inverse.parameters import Parameters
from parcpm._types import Array

UNDETERMINED_ANGLE = np.radians(5)
"""The error of a brief turn of the axes, above which the readings do not determine the angle."""
CONFUSED = 0.9999
"""The correlation above which the readings do not tell two constants apart."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    constants: Array
    """The covariance of the constants' parameters."""
    angle_information: Array
    """JᵀJ among theta's parameters."""
    variance: float = 1.0
    """The variance of a reading that these errors assume, relative to the stated noise's."""
    draws: Array | None = None
    """Posterior draws, [draw, parameter], whose outer products add up to about its covariance."""
    budget: Mapping[str, Array] = field(default_factory=dict)
    """The diagonal of `constants`, by cause."""
    following: Mapping[str, Array] = field(default_factory=dict)
    """The shift of the constants' parameters by one deviation of each uncertain, given one."""
    angle: Array | None = None
    """The covariance of theta's parameters."""
    log_variance: Array | None = None
    """[field, y, x]: the variance of each field's logarithm at the nodes."""
    support: Array | None = None
    """[field, y, x]: the part of the prior's deviation that the readings remove."""
    spectrum: Array | None = None
    determined: float | None = None
    """How many numbers the readings determine."""
    finest: float = 0.0
    """How many of those are coefficients of the fields' two highest degrees along one axis."""
    leeway: float = 0.0
    """The part of |F|² that the sharp prior's bias and cut cells may leave in the residual."""

    def angle_determined(self, parameters: Parameters, t: Array, leverage: Array) -> Array:
        """Where a turn that lasts about a tenth of the run would show in the readings.

        A polynomial cannot make so brief a turn, so the `leverage` at that time, the flux that a
        turn would redirect, must not be slight either.
        """
        bumps = np.exp(-(((t[:, None] - t) / (0.05 * t[-1])) ** 2))
        modes = np.linalg.lstsq(parameters.angle_basis(t).T, bumps, rcond=None)[0]
        information = np.einsum("mt,mn,nt->t", modes, self.angle_information, modes)
        return (information * UNDETERMINED_ANGLE**2 > 1) & (leverage > 0.02 * leverage.max())

    def confusions(self, names: tuple[str, ...]) -> list[list[str]]:
        """The groups of constants that the readings cannot tell apart.

        An uncertain, given constant moves the unknowns together, which is no fault of the readings.
        So its part of the covariance is left out.
        """
        covariance = self.constants - sum(np.outer(each, each) for each in self.following.values())
        with np.errstate(invalid="ignore", divide="ignore"):
            deviations = np.sqrt(np.diagonal(covariance))
            linked = np.abs(covariance / deviations / deviations[:, None]) > CONFUSED
        labels = np.arange(len(names))
        for first, second in np.argwhere(linked):
            labels[labels == labels[second]] = labels[first]
        groups = (np.flatnonzero(labels == label) for label in np.unique(labels))
        return [[names[number] for number in group] for group in groups if len(group) > 1]
