"""What the optimiser sees of a prior. It minimises |F|² / (2 variance) + the prior's penalty."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parcpm._inverse.algebra.spectrum import Extremes
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.jacobian.check import Direction
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.posterior import Posterior
from parcpm._inverse.problem import Fit
from parcpm._inverse.unknowns import Degrees, Unknowns
from parcpm._types import Array, Scalars

SETTLED = 0.1
"""The squared length of a step, in posterior deviations, below which it is not worth taking."""


@dataclass(frozen=True, eq=False)
class Learnt:
    """What priors have learnt from the readings so far."""

    hyper: Array | None = None
    """The smooth prior's hyperparameters."""
    strength: Scalars | None = None
    """The sharp prior's, for each of its groups of functions."""
    halvings: Array | None = None
    """How often each of those is halved from the noise's pull. One that is no part of the material
    starts with once, which takes a third off the error of a weak source's power."""
    before_split: Array | None = None
    """The estimate on the sharp prior's first cells, if they have been split."""


@dataclass(frozen=True, eq=False)
class Linear:
    """|F + J (p - point)|² / variance, where `variance` is a reading's over the stated noise's."""

    matrix: Symmetric
    gradient: Array
    """JᵀJ and JᵀF, over the variance."""
    offset: Array
    """The point less the prior's centre."""
    variance: float = 1.0

    @staticmethod
    def of(fit: Fit, normal: Normal, variance: float) -> "Linear":
        """Constants have no prior: a wide one stands in, which moves with them."""
        assert normal.matrix is not None
        matrix, offset = (
            replace(normal.matrix, columns=normal.matrix.columns / variance),
            fit.point.copy(),
        )
        offset[fit.unknowns.of_constants] = 0
        return Linear(matrix, normal.gradient / variance, offset, variance)

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def wide_deviations(self, fit: Fit) -> Array:
        """The deviations that stand in for the constants' flat prior; 0 if one has no effect."""
        curvature = self.diagonal[fit.unknowns.of_constants]
        pairs = fit.unknowns.with_constants(fit.point)
        most = [10 * max(1, abs(p)) if each.first else np.inf for each, p in pairs]
        wide = np.minimum(1e4 / np.sqrt(np.maximum(curvature, 1e-200)), most)
        return np.where(curvature > 0, wide, 0.0)

    def information(self, unknowns: Unknowns) -> dict[str, Array]:
        """As `Posterior` has it."""
        names = (each.name for each in unknowns.in_time if not each.declared)
        return {name: self.matrix.among(unknowns.slices[name]) for name in names}


class Prior(ABC):
    """A prior that is learnt from one linearisation, with the minimum of that under it. Making one
    is collective, and so are the methods that involve the curvature."""

    learnt: Learnt
    step: Array
    """To the minimum."""
    left: float
    enough: float
    """The step's squared length in posterior deviations, and that at which it is worth taking."""
    settled: bool
    """Whether the prior itself needs no further iteration."""
    degrees: Degrees = {}  # noqa: RUF012
    """Higher degrees that the readings call for."""

    @abstractmethod
    def penalty(self, offset: Array) -> float:
        """Minus the logarithm of the density, at an offset from the centre."""

    @abstractmethod
    def pull(self, offset: Array) -> Array:
        """The penalty's gradient."""

    @abstractmethod
    def solve(self, v: Array) -> Array:
        """Solve with the curvature of the misfit and the penalty together."""

    @abstractmethod
    def extremes(self) -> Extremes:
        """That curvature's extreme eigenvalues, in units of the prior."""

    @abstractmethod
    def shortened(self, length: float) -> tuple[Array, float]:
        """At most that part of the step, within the unknowns' reach; and the part that it is."""

    @abstractmethod
    def probe(self) -> Direction:
        """A draw from the posterior, which weighs alike all directions that the readings inform."""

    def embedded(self, finer: Unknowns) -> Learnt:
        """What it has learnt, for the unknowns with its `degrees`."""
        return self.learnt

    @abstractmethod
    def posterior(self) -> Posterior: ...
