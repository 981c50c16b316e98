"""The iteration of Boos, Bazán and Luchesi, as published: with mu = |F|², and no logarithms.

It is here to be reproduced and compared. Its answer depends on the fields' unit.
"""

from dataclasses import replace

import numpy as np

from parcpm._case.setup import Inverse, Setup
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.optimiser.damped import DampedStep
from parcpm._inverse.optimiser.driver import BACKTRACK, Iterate, Memory, Method, Stop, stalled
from parcpm._inverse.optimiser.solves import Damping
from parcpm._inverse.priors.roughness import Roughness
from parcpm._inverse.problem import Fit
from parcpm._inverse.unknowns import Unknown, Unknowns
from parcpm._space.chebyshev import Chebyshev
from parcpm._space.tensor import lying
from parcpm._types import Array, Scalars


def published_method(settings: Inverse, unknowns: Unknowns, setup: Setup) -> Method:
    """The `published` method, whose unknowns must all be fields."""
    roughness = Roughness(unknowns, settings.scaling, weighs_levels=False)
    guess = np.concatenate([_first_guess(field, setup) for field in unknowns], axis=None)

    def stop(iterate: Iterate) -> Stop | None:
        if iterate.fit.misfit <= settings.tau:
            return "discrepancy"
        return "stalled" if stalled(iterate.misfits, settings) else None

    def propose(iterate: Iterate, normal: Normal) -> _PublishedStep:
        return _PublishedStep(guess * np.exp(iterate.fit.point), roughness, iterate, normal)

    return Method(propose, stop, error_bars=False, seeks_minimum=False)


def _first_guess(field: Unknown, setup: Setup) -> Array:
    """Its values at the Chebyshev nodes that its parameters stand for."""
    mesh, nodes = setup.mesh, dict[str, Scalars]()
    for basis in field.bases:
        points = mesh.ranges[basis.variable].at(Chebyshev(basis.degree, 1.0).nodes)
        nodes[basis.variable] = lying(basis.variable, points, mesh.space)
    return np.broadcast_to(field.guess({**setup.constants, **nodes}), field.shape)


class _PublishedStep(DampedStep):
    """A step that is damped and searched in the values, though the parameters stay logarithms."""

    def __init__(
        self, values: Array, roughness: Roughness, iterate: Iterate, normal: Normal
    ) -> None:
        self._values = values
        super().__init__(roughness, iterate, normal)
        self.row = {**self.row, "damping": iterate.fit.squares}

    def _damping(self, marquardt: float, held: Array) -> Damping:
        return replace(
            super()._damping(marquardt, held), mu=self._fit.squares, scale=1 / self._values
        )

    def trial(self, number: int) -> tuple[Array, float]:
        step = self._full.step
        # The first trial is the longest that keeps them positive.
        skipped = np.floor(np.log(-step.min()) / -np.log(BACKTRACK)) + 1 if step.min() <= -1 else 0
        length = float(BACKTRACK ** (number + skipped))
        return np.log1p(length * step), length

    def accepted(self, fit: Fit, number: int) -> tuple[Fit, Memory]:
        return fit, Memory()
