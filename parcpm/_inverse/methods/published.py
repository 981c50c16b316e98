"""The iteration of Boos, Bazán and Luchesi, as published: on k itself, with mu = |F|².

It is here to be reproduced and compared. Its answer depends on the unit of k.
"""

from dataclasses import replace

import numpy as np

from parcpm._case.setup import Inverse
from parcpm._inverse.driver import BACKTRACK, Iterate, Memory, Method, Stop, stalled
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.methods.damped import Damping
from parcpm._inverse.methods.scaling import Scaling
from parcpm._inverse.methods.step import DampedStep
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.problem import Fit
from parcpm._spectral.chebyshev import Chebyshev
from parcpm._types import Array, Scalars


def published_method(settings: Inverse, parameters: Parameters) -> Method:
    """The `published` method, whose unknowns must all be fields."""
    scaling = Scaling(parameters.layout, settings.scaling, weighs_levels=False)
    guess = _first_guess(parameters)

    def stop(iterate: Iterate) -> Stop | None:
        if iterate.fit.misfit <= settings.tau:
            return "discrepancy"
        return "stalled" if stalled(iterate.misfits, settings) else None

    def propose(iterate: Iterate, normal: Normal) -> _PublishedStep:
        return _PublishedStep(guess * np.exp(iterate.fit.point), scaling, iterate, normal)

    return Method(propose, stop, error_bars=False, seeks_minimum=False)


def _first_guess(parameters: Parameters) -> Array:
    """The first guess of k at the Chebyshev nodes that the parameters stand for."""
    layout, setup = parameters.layout, parameters.plate.setup
    x, y = (Chebyshev(*pair).nodes for pair in zip(layout.degree, setup.mesh.size, strict=True))
    values: dict[str, Scalars] = {**setup.constants, "x": x[None, :], "y": y[:, None]}
    guesses = (
        setup.material.k22 if name == "k22" else setup.material.k11 for name in layout.fields
    )
    return np.ravel([np.broadcast_to(guess(values), layout.shape) for guess in guesses])


class _PublishedStep(DampedStep):
    """A step that is damped and searched in k itself, though the parameters stay logarithms."""

    def __init__(self, k: Array, scaling: Scaling, iterate: Iterate, normal: Normal) -> None:
        self._k = k
        super().__init__(scaling, iterate, normal)
        self.row = {**self.row, "damping": iterate.fit.squares}

    def _damping(self, marquardt: float, held: Array) -> Damping:
        return replace(super()._damping(marquardt, held), mu=self._fit.squares, scale=1 / self._k)

    def trial(self, number: int) -> tuple[Array, float]:
        step = self._full.step
        # The first trial is the longest that keeps k positive.
        skipped = np.floor(np.log(-step.min()) / -np.log(BACKTRACK)) + 1 if step.min() <= -1 else 0
        length = float(BACKTRACK ** (number + skipped))
        return np.log1p(length * step), length

    def accepted(self, fit: Fit, number: int) -> tuple[Fit, Memory]:
        return fit, {}
