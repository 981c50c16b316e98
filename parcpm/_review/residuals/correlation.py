"""The noise's variance along a pattern of readings, when neighbours in time or space share it.

The cosine transform in time makes stationary noise nearly independent from one frequency to the
next. Its power is taken in octaves. A fit has removed a part of each octave, most at the slow end,
so the power is divided by the degrees of freedom that are left there. Arrays are [time, place], in
units of the stated noise, and 0 where nothing was read.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from parcpm._types import Array

SIGNIFICANT = 3.3
"""The threshold of significance in standard deviations, which chance passes once in 2,000."""
SUSPICIOUS = 2.5
"""The lower threshold for a first look, where a false alarm only costs time."""
_FIRST_OCTAVE, _FIRST_SHARED_OCTAVE = 32, 8
"""The lowest octave's least degrees of freedom; its least frequencies if places share noise."""
_LEAST_LEFT = 0.1
"""The part of an octave's degrees of freedom that counts as left, whatever a fit has taken."""


class Power(NamedTuple):
    variance: float
    freedom: float
    """The degrees of freedom of that estimate."""


@lru_cache(maxsize=2)
def cosines(times: int) -> Array:
    """The orthonormal cosine transform, as a matrix [frequency, time]."""
    angles = np.outer(np.arange(times), np.arange(1, 2 * times, 2)) % (4 * times)
    matrix = (np.cos(np.pi / (2 * times) * np.arange(4 * times)) * (2 / times) ** 0.5)[angles]
    matrix[0] /= 2**0.5
    return matrix


def spectra(values: Array) -> Array:
    return cosines(values.shape[-2]) @ values


def surprise(ratio: float, first: float, second: float) -> float:
    """The significance, in standard deviations of a normal variable, of a ratio of two variances
    with those degrees of freedom. This is Paulson's approximation of Fisher's F."""
    a, b, root = 2 / (9 * max(first, 1)), 2 / (9 * max(second, 1)), max(ratio, 0) ** (1 / 3)
    return float(((1 - b) * root - (1 - a)) / (a + b * root**2) ** 0.5)


def _octaves(times: int, first: int) -> Array:
    """The frequency at which each octave starts."""
    starts = max(1, min(first, times // 2)) * 2 ** np.arange(12)
    return np.r_[0, starts[1.5 * starts <= times]]


def _slow_excess(power: Array, left: Array, cuts: Array) -> float:
    """The `surprise` of the power below some frequency, against that above it."""
    worst = 0.0
    for cut in cuts[(cuts > 0) & (cuts < len(power))]:
        (slow, fast), (first, second) = ((v[:cut].sum(), v[cut:].sum()) for v in (power, left))
        if fast > 0:
            worst = max(worst, surprise(slow / first / (fast / second), first, second))
    return worst


class Noise:
    """The noise's spectrum, estimated from a residual. `hidden[frequency, place]` is what a fit has
    removed place by place, and `roots` are the orthonormal patterns that it has removed as well.
    `order` sorts the places so that neighbours follow each other."""

    def __init__(
        self, residual: Array, read: Array, order: Array, hidden: Array, roots: Array
    ) -> None:
        self._spectra, self._order, self._roots = spectra(residual), order, spectra(roots)
        self._whole = read.mean(axis=0) + 1e-100 + 0 * self._spectra
        self._own = self._whole - hidden
        self._left = self._own - (self._roots**2).sum(axis=0)
        places = max(1, np.count_nonzero(read.any(axis=0)))
        enough = self._left.sum(axis=1).cumsum() >= max(_FIRST_OCTAVE, 1.5 * places)
        self._first = 1 + int(enough.argmax()) if enough.any() else len(residual)
        self._octaves = _octaves(len(residual), self._first)

    @staticmethod
    def unfitted(residual: Array, read: Array, order: Array) -> "Noise":
        return Noise(residual, read, order, np.zeros(1), residual[None][:0])

    def _by_octave(self, starts: Array) -> tuple[Array, Array]:
        """[octave, place]: the power, and the degrees of freedom."""
        power, left, whole = (
            np.add.reduceat(each, starts) for each in (self._spectra**2, self._left, self._whole)
        )
        return power, np.maximum(left, _LEAST_LEFT * whole)

    @cached_property
    def mean(self) -> Power:
        power, left = self._by_octave(np.zeros(1, int))
        return Power(power.sum() / left.sum(), left.sum())

    @property
    def fastest(self) -> float:
        """The variance at the highest frequencies."""
        power, left = self._by_octave(self._octaves)
        return float(power[-1].sum() / left[-1].sum())

    @property
    def duration(self) -> float:
        """The part of the run that is worth one independent reading, in the worst octave."""
        power, left = self._by_octave(self._octaves)
        worst = (power.sum(axis=1) / left.sum(axis=1)).max()
        return float(worst / (self.mean.variance or 1.0) / len(self._spectra))

    @cached_property
    def lasts(self) -> bool:
        """Whether the noise is correlated in time. Noisy and quiet places count alike."""
        power, left = self._by_octave(self._octaves)
        power = power / np.maximum(power.sum(axis=0), 1e-300) * left.sum(axis=0)
        return _slow_excess(power, left, np.arange(len(power))) > SIGNIFICANT

    @cached_property
    def _agreement(self) -> float:
        """The `surprise` of the correlation of neighbours, up to the frequency where it is most."""
        starts, values = self._octaves, self._spectra[:, self._order]
        counts = np.diff(starts, append=len(values))
        scales = np.sqrt(np.add.reduceat(values**2, starts) / counts[:, None])
        values = values / np.maximum(np.repeat(scales, counts, axis=0), 1e-150)
        products = values[:, 1:] * values[:, :-1]
        sums, squares = (np.add.reduceat(v.sum(axis=1), starts) for v in (products, products**2))
        return float((sums.cumsum() / np.sqrt(squares.cumsum() + 1e-100)).max())

    @property
    def shared(self) -> bool:
        """Whether the noise is correlated between neighbouring places."""
        return self._agreement > SIGNIFICANT

    @property
    def plain(self) -> bool:
        """Whether nothing hints at a structure, in all places together or in one."""
        power, left = self._by_octave(self._octaves)
        at_one = power[0] / left[0] / (self.mean.variance or 1.0)
        worst = surprise(at_one.max(), left[0, at_one.argmax()], self.mean.freedom)
        cuts = np.r_[1, self._octaves]
        return (
            max(_slow_excess(self._spectra**2, self._left, cuts), self._agreement) < SUSPICIOUS
            and worst < (SUSPICIOUS**2 + 2 * np.log(len(at_one))) ** 0.5
        )

    def by_places(self, pattern: Array) -> Power:
        """The noise's variance along a pattern, taking the places as independent."""
        starts = self._octaves if self.lasts else self._octaves[:1]
        shares = np.add.reduceat(spectra(pattern) ** 2, starts) + 1e-200
        shares, (power, left) = shares / shares.sum(), self._by_octave(starts)
        if not self.lasts and len(pattern) < _FIRST_OCTAVE:
            return self.mean
        levels = (shares * power).sum(axis=1) / ((shares * left).sum(axis=1) + 1e-300)
        return Power(shares.sum(axis=1) @ levels, 1 / (shares**2 / np.maximum(left, 0.1)).sum())

    def along(self, pattern: Array) -> Power:
        """The noise's variance along a pattern, with any correlation between neighbours."""
        alone = self.by_places(pattern)
        if not self.shared:
            return alone
        starts = _octaves(len(pattern), max(self._first, _FIRST_SHARED_OCTAVE))
        starts, z = starts if self.lasts else starts[:1], spectra(pattern)
        z /= np.linalg.norm(z) or 1.0
        variance, scatter = 0.0, 1e-100
        for octave in map(slice, starts, [*starts[1:], None]):
            part, count = z[octave], len(z[octave])
            if (share := np.vdot(part, part)) > 1e-9:
                part = np.asarray(np.linalg.qr(part, "r")) if count > part.shape[1] else part
                left = (part**2).sum(axis=0) @ self._own[octave].sum(axis=0)
                left -= ((self._roots[:, octave] @ part.T) ** 2).sum()
                left = max(left / share, 2 * _LEAST_LEFT * count)
                variance += ((self._spectra[octave] @ part.T) ** 2).sum() / left
                scatter += share**2 / left
        return Power(variance, 1 / scatter) if variance > alone.variance else alone
