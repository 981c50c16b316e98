"""Samples of a result's unknowns, from the spreads that it stores."""

from numbers import Integral

import numpy as np

from parcpm._errors import InputError
from parcpm._output.contents import Contents, Spread
from parcpm._space.tensor import expanded
from parcpm._types import Array


def draw(result: Contents, count: int, seed: int | None) -> dict[str, Array]:
    if not (isinstance(count, Integral) and count >= 0):
        raise InputError(f"count: {count!r} is not a number of samples. Give a whole number")
    if not (seed is None or (isinstance(seed, Integral) and seed >= 0)):
        raise InputError(f"seed: {seed!r} is not a seed. Give a whole number, 0 or more")
    if not result.posterior:
        raise InputError(f"there is nothing to draw: {_why_not(result)}")
    terms = len(next(iter(result.posterior.values())).roots)
    factors = np.random.default_rng(seed).standard_normal((count, terms))
    return {name: _drawn(spread, factors) for name, spread in result.posterior.items()}


def _why_not(result: Contents) -> str:
    if result.summary["command"] == "forward":
        return "this is a simulation, and only the result of invert has unknowns"
    if "constants_correlation" not in result.summary:
        return "this result is from a release that stored no correlations. Run the case again"
    return 'the unknown functions have error bars only under inverse.method = "bayes"'


def _drawn(spread: Spread, factors: Array) -> Array:
    """The roots give the correlations. They are scaled at each point to the error bar there."""
    roots, modes = spread.roots.astype(float), list(spread.modes.values())
    size = np.sqrt(sum(expanded(root, modes) ** 2 for root in roots))
    std = np.where(np.isfinite(spread.std), spread.std, np.nan)
    errors = expanded(np.tensordot(factors, roots, 1), modes).reshape(len(factors), *std.shape)
    errors *= std / np.where(size > 0, size, 1)
    if spread.logarithmic:
        return spread.value * np.exp(errors / np.abs(spread.value))
    return spread.value + errors
