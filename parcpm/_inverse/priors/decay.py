"""The prior deviations of the functions' coefficients, and how hyperparameters shape them.

The logarithm of the deviation of Chebyshev coefficient (i, j) of a field, with j = 0 on a rod, is

    a - b (r - 1) - c log r + d (j - i) - e [i > 0 and j > 0],        r = sqrt(i² + j²),

and that of coefficient m of theta is a - b (m - 1). Each has its own hyperparameters: b for an
analytic function, c for one with edges, d and e for one that varies along one axis or along each
separately. For the cosines of another function of t or T it is a broken line in log m. One of the
place too has the sum of both. A stated prior has the spectrum of its correlation instead.
"""

from collections.abc import Sequence
from math import gamma, pi, prod
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from parcpm._case.field import TEMPERATURE
from parcpm._case.setup import Matern
from parcpm._inverse.bases import Cosines, Spectral
from parcpm._inverse.priors.jumps import faces_of
from parcpm._inverse.unknowns import Unknown
from parcpm._space.tensor import expanded
from parcpm._types import Array

MEAN_DEVIATION = 2.0
"""The prior deviation of a function's mean, unless the case states one. It is not learnt."""
_KNEES = 3.0 ** np.arange(1, 6)
_OF_A_FIELD = np.array([[np.log(0.3), 0.5, 0.5, 0.0, 0.0], [1.5, 0.8, 1.5, 0.25, 1.0]])
_OF_AN_ANGLE = np.array([[np.log(0.5), 0.7], [1.5, 0.5]])
_OF_A_HISTORY = np.array([[0.0, 0.75, *[0.2] * len(_KNEES)], [1.5, 0.75, *[0.75] * len(_KNEES)]])
_OF_BOTH = np.array([[0.0], [1.0]])
"""The hyperparameters' own centres and deviations: weak, but enough where the data are silent."""
_BEYOND = 8
"""The coefficients that a basis lacks are summed up to so many times those that it has."""


class _Spectrum(NamedTuple):
    """The logarithms of a function's deviations are fixed + features @ hyperparameters."""

    fixed: Array
    features: Array
    hyperprior: Array


def _in_space(indices: Sequence[Array]) -> Array:
    j, i = [0 * indices[0], *indices][-2:]
    r = np.maximum(np.hypot(i, j), 1)
    return np.stack([r**0, 1 - r, -np.log(r), j - i, -np.sign(i * j)], 1) * (i + j > 0)[:, None]


def _in_time(m: Array, cosines: bool) -> Array:
    r = np.maximum(m, 1)
    falls = -np.log(r[:, None] / np.r_[1, _KNEES]).clip(0) if cosines else 1 - r
    return np.column_stack([r**0, falls]) * (m > 0)[:, None]


def _matern(prior: Matern, indices: Array) -> Array:
    """The variances of cosines on a box of unit size."""
    axes, lengths = len(indices), np.array(prior.lengths)
    power, waves = (3 + axes) / 2, ((pi * indices.T * lengths) ** 2).sum(axis=1)
    density = (4 * pi) ** (axes / 2) * 3**1.5 * gamma(power) / gamma(1.5) * (3 + waves) ** -power
    return prior.std**2 * lengths.prod() * density * 2.0 ** (indices > 0).sum(axis=0)


def _spectrum(function: Unknown, shape: tuple[int, ...]) -> _Spectrum:
    indices, first = np.indices(shape).reshape(len(shape), -1), function.bases[0]
    level = function.level_std / function.unit if function.level_std else MEAN_DEVIATION
    fixed, parts = np.log(level) * ~indices.any(axis=0), []
    if isinstance(function.prior, Matern):
        fixed = np.log(_matern(function.prior, indices)) / 2 - np.log(function.unit)
    elif function.prior == "sharp":
        fixed = np.log(level**2 * prod(shape) / faces_of(function).areas.ravel()) / 2
    elif not isinstance(first, Spectral):  # `lm` has values, which only need a wide prior
        fixed = np.full(len(fixed), np.log(level))
    else:
        timed, cosines = first.variable in ("t", TEMPERATURE), isinstance(first, Cosines)
        if timed:
            parts.append(
                (_in_time(indices[0], cosines), _OF_A_HISTORY if cosines else _OF_AN_ANGLE)
            )
        if function.in_space:
            parts.append((_in_space([*indices[timed:]]), _OF_A_FIELD))
        if len(parts) > 1:
            parts.append((parts[0][0][:, :1] * parts[1][0][:, :1], _OF_BOTH))
    features, priors = zip((np.zeros((len(fixed), 0)), np.zeros((2, 0))), *parts, strict=True)
    return _Spectrum(fixed, np.hstack(features), np.hstack(priors))


def _deviations(function: Unknown, spectrum: _Spectrum, hyper: Array) -> Array:
    most = 3.0 if np.isfinite(function.reach) else 12.0
    return np.exp(spectrum.fixed + np.clip(spectrum.features @ hyper, -40, most))


class Decay:
    """The prior deviations of some functions' parameters, given the hyperparameters. Those of cells
    under the sharp prior only hold their mean."""

    def __init__(self, functions: Sequence[Unknown]) -> None:
        self._spectra = {each: _spectrum(each, each.shape) for each in functions}
        spectra = self._spectra.values()
        self.features = block_diag(np.zeros((0, 0)), *(each.features for each in spectra))
        self.centre, self.spread = np.hstack([np.zeros((2, 0)), *(s.hyperprior for s in spectra)])
        self._ends = np.cumsum([each.features.shape[1] for each in spectra], dtype=int)

    def _own(self, hyper: Array) -> dict[Unknown, Array]:
        return dict(zip(self._spectra, np.split(hyper, self._ends), strict=False))

    def support(
        self, function: Unknown, hyper: Array | None, modes: Sequence[Array], variance: Array
    ) -> Array:
        """The part of the prior's deviation, less its mean's, that a posterior `variance` lacks."""
        spectrum, own = self._spectra[function], self._own(self.centre if hyper is None else hyper)
        shapes = _deviations(function, spectrum, own[function]) ** 2 * spectrum.features.any(axis=1)
        before = expanded(shapes.reshape(function.shape), [mode**2 for mode in modes])
        return np.clip(1 - np.sqrt(variance / np.maximum(before, 1e-300)), 0, 1)

    def deviations(self, hyper: Array) -> Array:
        found = (_deviations(f, self._spectra[f], own) for f, own in self._own(hyper).items())
        return np.concatenate([[], *found])

    def beyond(self, function: Unknown, hyper: Array | None) -> float:
        """A declared function's variance in the modes that its basis lacks."""
        if hyper is None or not function.declared:
            return 0.0
        shape = tuple(round(size * _BEYOND ** (1 / len(function.shape))) for size in function.shape)
        deviations = _deviations(function, _spectrum(function, shape), self._own(hyper)[function])
        squares = deviations.reshape(shape) ** 2 / 2.0 ** (np.indices(shape) > 0).sum(axis=0)
        squares[tuple(map(slice, function.shape))] = 0
        return float(squares.sum())
