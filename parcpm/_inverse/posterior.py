"""What the last linearisation says of the parameters' errors: a Gaussian about the estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from parcpm._inverse.problem import Fit
from parcpm._inverse.unknowns import Unknowns
from parcpm._types import Array

CONFUSED = 0.9999
"""The correlation above which the readings do not tell two constants apart."""
MOST_ROOTS = 512
"""With more parameters, so many draws stand for the covariance. Its correlations are then right
to about 1 / sqrt(MOST_ROOTS)."""
FEW_DRAWS = 8


def signs(count: int, size: int) -> Array:
    """[count, size]: random vectors whose outer products add up to about the identity."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, size)) / count**0.5


def white(size: int) -> Array:
    """The vectors from which a posterior's `roots` are made: the identity, or `signs`."""
    return np.eye(size) if size <= MOST_ROOTS else signs(MOST_ROOTS, size)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Variances are those of the unknowns' series. It is the same on all ranks."""

    constants: Array
    """The constants' covariance, with an infinite variance for one that has no effect."""
    roots: Array
    """[term, parameter]: their outer products add up to the covariance, as far as it is finite.
    First come those made from `white`, and then any shifts."""
    information: Mapping[str, Array]
    """For theta, JᵀJ among its parameters."""
    variance: float
    """The variance of a reading that these errors assume, relative to the stated noise's."""
    functions: Mapping[str, Array] = field(default_factory=dict)
    """For each function that has error bars, its variance where it is reported."""
    support: Mapping[str, Array] = field(default_factory=dict)
    """For each field, the part of the prior's deviation that the readings remove."""
    of_cells: Mapping[str, Array] = field(default_factory=dict)
    """For a sharp, declared function, the part of its variance that is no noise's."""
    budget: Mapping[str, Array] = field(default_factory=dict)
    """The diagonal of `constants`, by cause."""
    following: Mapping[str, Array] = field(default_factory=dict)
    """The shift of the constants' parameters by each uncertain, given one and each suspect."""
    spectrum: Array | None = None
    determined: float | None = None
    """How many numbers the readings determine."""
    finest: Mapping[str, Array] = field(default_factory=dict)
    """For each smooth function, how many of those are its highest coefficients along each axis."""
    leeway: float = 0.0
    """The part of |F|² that the sharp prior's bias and cut cells may leave in the residual."""

    def variances(self, unknowns: Unknowns) -> dict[str, Array]:
        """Those of all unknowns that have error bars."""
        pairs = zip(unknowns.constants, np.diagonal(self.constants), strict=True)
        return {**{each.name: variance for each, variance in pairs}, **self.functions}

    def few_draws(self) -> Array:
        """Like `roots` without any shifts, but few and rough; none unless a function has error
        bars."""
        roots = self.roots[: min(MOST_ROOTS, self.roots.shape[1])]
        return signs(FEW_DRAWS, len(roots)) @ roots if self.functions else roots[:0]

    def scaled(self, unknowns: Unknowns, functions: float, constants: Array) -> "Posterior":
        """With the standard deviations of the functions, and of each constant, times a factor."""
        factors = np.r_[np.full(unknowns.of_constants.start, functions), constants]
        return replace(
            self,
            constants=self.constants * constants * constants[:, None],
            roots=self.roots * factors,
            functions={
                name: functions**2 * each - (functions**2 - 1) * self.of_cells.get(name, 0)
                for name, each in self.functions.items()
            },
        )

    def widened(self, fit: Fit, shift: Array, cause: str) -> "Posterior":
        """With a shift of the parameters added in quadrature, under `cause` in the budget."""
        constants, series = shift[fit.unknowns.of_constants], fit.series(shift)
        return replace(
            self,
            constants=self.constants + np.outer(constants, constants),
            roots=np.r_[self.roots, [shift]],
            functions={name: each + series[name] ** 2 for name, each in self.functions.items()},
            budget={**self.budget, cause: self.budget.get(cause, 0) + constants**2},
        )

    def followed(self, fit: Fit, shift: Array, cause: str, key: str) -> "Posterior":
        """`widened` by a shift that is no fault of the readings."""
        following = {**self.following, key: shift[fit.unknowns.of_constants]}
        return replace(self.widened(fit, shift, cause), following=following)

    def confusions(self, unknowns: Unknowns) -> list[list[str]]:
        """The groups of constants that the readings cannot tell apart.

        An uncertain, given constant or an error of the model moves the unknowns together, which is
        no fault of the readings. So its part of the covariance is left out.
        """
        covariance = self.constants - sum(np.outer(each, each) for each in self.following.values())
        labels = np.arange(len(covariance))
        for first, second in np.argwhere(np.abs(correlation(covariance)) > CONFUSED):
            labels[labels == labels[second]] = labels[first]
        groups = (np.flatnonzero(labels == label) for label in np.unique(labels))
        return [[unknowns.constants[n].name for n in group] for group in groups if len(group) > 1]


def correlation(covariance: Array) -> Array:
    """The matrix of correlations. A variable without a finite, positive variance has none."""
    with np.errstate(invalid="ignore", divide="ignore"):
        deviations = np.sqrt(np.diagonal(covariance))
        found = np.nan_to_num(covariance / deviations / deviations[:, None], posinf=0, neginf=0)
    np.fill_diagonal(found, 1.0)
    return np.clip((found + found.T) / 2, -1, 1)
