"""Round bodies, with closed forms."""

import numpy as np
from scipy.special import j0, j1, jn_zeros

import parcpm

RADIUS, HEIGHT, BEAM = 1.0, 0.5, 0.4
WAVES = np.r_[0, jn_zeros(1, 300)] / RADIUS


def flashed_disc(t, k, lag=0.0):
    """[t, wave]: the amplitudes of J0(wave r) on the top of an insulated disc of unit capacity, as
    read with a lag. Its bottom got a unit of heat per area within the BEAM, evenly until t = 0.01.
    """
    shapes = np.r_[BEAM**2, 2 * BEAM * j1(WAVES[1:] * BEAM) / WAVES[1:]]
    shapes = shapes / (RADIUS * j0(WAVES * RADIUS)) ** 2
    n = np.arange(400)
    rates = k * (WAVES[:, None] ** 2 + (n * np.pi / HEIGHT) ** 2) + 1e-9

    def stepped(t):
        if t <= 0:
            return 0 * rates
        rise = -np.expm1(-rates * t) / rates
        if lag:
            rise -= (np.exp(-rates * t) - np.exp(-t / lag)) / (1 / lag - rates)
        return rise

    signs = np.where(n, 2.0, 1.0) * (-1.0) ** n / HEIGHT
    return np.array([(stepped(each) - stepped(each - 0.01)) @ signs / 0.01 for each in t]) * shapes


def disc_tables(**experiment):
    flux = f"energy*(x < {BEAM})*(t < 0.01)/0.01"
    return {
        "constants": {"k0": 0.4, "energy": 0.6},
        "mesh": {"shape": "cylinder", "size": [RADIUS, HEIGHT]},
        "time": {"end": 0.5},
        "material": {"k": "k0"},
        "experiment": {"initial": 0, "bottom": {"type": "flux", "value": flux}} | experiment,
        "inverse": {"unknowns": ["k0", "energy"]},
    }


def filmed_disc(spikes=False):
    """A film of the top, off its middle, by a camera that lags. k0 is 0.7, and the energy 1."""
    t = np.arange(1, 26) / 50
    x, y = 0.2 + (np.arange(20) + 0.5) * 0.11, 2.0 - (np.arange(16) + 0.5) * 0.11
    r = np.hypot(x - 1.2, y[:, None] - 0.9)
    film = np.tensordot(flashed_disc(t, 0.7, 0.03), j0(np.multiply.outer(WAVES, r)), 1)
    film += np.random.default_rng(0).normal(0, 0.002, film.shape)
    film[:, r > RADIUS] = -5
    film[[4, 20], [8, 5], [9, 12]] += 0.1 * spikes
    frames = {"files": film, "rate": 50, "start": 0.02, "face": "top", "centre": [1.2, 0.9]}
    frames["extent"] = [0.2, 2.4, 0.24, 2.0]
    return parcpm.Case(**disc_tables(frames=frames, noise=0.002, lag=0.03))
