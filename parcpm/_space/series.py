"""Series in a product of one-dimensional bases."""

from collections.abc import Sequence

import numpy as np

from parcpm._types import Array


def expanded(series: Array, factors: Sequence[Array]) -> Array:
    """Turn each of the last axes of an array from modes into points, by factors[mode, point]."""
    for axis, factor in enumerate(factors, series.ndim - len(factors)):
        before, after = series.shape[:axis], series.shape[axis + 1 :]
        if after:
            lines = series.reshape(*before, len(factor), int(np.prod(after)))
            series = (factor.T @ lines).reshape(*before, factor.shape[1], *after)
        else:
            series = series @ factor
    return series
