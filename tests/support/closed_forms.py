"""Classical solutions, as in Carslaw and Jaeger's Conduction of Heat in Solids."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros


def roots_of(function, stop, samples):
    points = np.linspace(1e-9 * stop, stop, samples)
    signs = np.sign(function(points))
    changes = np.flatnonzero(signs[1:] != signs[:-1])
    return np.array([brentq(function, points[i], points[i + 1], xtol=1e-15) for i in changes])


def bonded_slabs(x, t, joint, length, k, capacity, start):
    """[t, x] for two insulated slabs in contact, each uniform at first."""
    widths, slowness = np.array([joint, length - joint]), np.sqrt(np.divide(capacity, k))
    (a, b), (e1, e2) = widths * slowness, np.sqrt(np.multiply(k, capacity))
    rates = roots_of(
        lambda w: e1 * np.sin(w * a) * np.cos(w * b) + e2 * np.cos(w * a) * np.sin(w * b),
        400 * np.pi / (a + b),
        20000,
    )
    # A mode is left cos(w s1 x) in the first slab, and right cos(w s2 (length - x)) in the second.
    left, right = np.cos(rates * b), np.cos(rates * a)
    heat, norm = 0.0, 0.0
    for size, c, width, phase, u in zip(
        (left, right), capacity, widths, (a, b), start, strict=True
    ):
        heat += c * u * size * width * np.sinc(rates * phase / np.pi)
        norm += c * size**2 * width * (1 + np.sinc(2 * rates * phase / np.pi)) / 2
    x = np.asarray(x)[:, None]
    first, second = (
        left * np.cos(rates * slowness[0] * x),
        right * np.cos(rates * slowness[1] * (length - x)),
    )
    final = np.average(start, weights=capacity * widths)
    return (
        final
        + (np.exp(-np.outer(t, rates**2)) * heat / norm) @ np.where(x < joint, first, second).T
    )


def parker(t, thickness, diffusivity):
    """The rear face after an instant flash, over its final rise (Parker and others, 1961)."""
    n = np.arange(1, 200)
    decay = np.exp(-np.outer(np.maximum(t, 0), n**2) * np.pi**2 * diffusivity / thickness**2)
    early = np.asarray(t) < 2e-3 * thickness**2 / diffusivity
    return np.where(early, 0.0, 1 + 2 * decay @ (-1.0) ** n)


def angstrom(x, t, length, k, capacity, loss, period):
    """[t, x] of the settled wave in a rod that takes the flux sin(2 pi t / period) at x = 0."""
    wave = np.sqrt((loss + 2j * np.pi * capacity / period) / k)
    shape = np.cosh(wave * (length - np.asarray(x))) / (k * wave * np.sinh(wave * length))
    return np.imag(np.outer(np.exp(2j * np.pi * np.asarray(t) / period), shape))


def quenched_cylinder(r, t, radius, diffusivity):
    """[t, r] for a long cylinder at 1 whose surface is held at 0."""
    zeros = jn_zeros(0, 400)
    decay = np.exp(-np.outer(t, zeros**2) * diffusivity / radius**2) * 2 / (zeros * j1(zeros))
    return decay @ j0(np.outer(zeros, r) / radius)


def spot_on_a_sheet(x, y, t, k, angle, capacity, width):
    """[t, place] in a boundless sheet, after a unit of heat in exp(-r² / width²)."""
    along, across = np.cos(angle) * x + np.sin(angle) * y, np.cos(angle) * y - np.sin(angle) * x
    first, second = (width**2 + 4 * each / capacity * np.asarray(t)[:, None] for each in k)
    return np.exp(-(along**2) / first - across**2 / second) / (
        np.pi * capacity * np.sqrt(first * second)
    )
