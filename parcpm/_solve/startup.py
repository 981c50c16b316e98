"""Whether the start has a jump, after which Crank-Nicolson would ring."""

import numpy as np

from parcpm._solve.model import Model
from parcpm._spectral.operator import EDGES

_TOLERANCE = 1e-6


def starts_with_jump(model: Model) -> bool:
    """True if the initial value is rough, or contradicts a side whatever K may be."""
    grid, experiment = model.grid, model.experiment
    u = model.whole(model.sample(experiment.initial, 0.0))
    join, sides = model.closure.join, list(enumerate(experiment.sides))
    values = [join(model.sample(side.value, 0.0, n), n) for n, side in sides]
    rounding = 1e-10 * np.abs(u).max()
    small = _TOLERANCE * np.ptp(u) + rounding
    if np.ptp(grid.split(u) - model.sample(experiment.initial, 0.0)) > small:
        return True
    tails = grid.unresolved(u)
    if any(
        t > 1e-3 * np.ptp(u) + rounding
        for t, n in zip(tails, grid.shape[::-1], strict=True)
        if n > 8
    ):
        return True
    # Slopes within the error of differentiating u count as none.
    flat = (small + 10 * tails.max() * max(grid.shape) ** 2) / min(grid.x.length, grid.y.length)
    ux, uy = map(model.whole, grid.gradient(u - u.mean()))
    for number, (side, edge, value) in enumerate(zip(experiment.sides, EDGES, values, strict=True)):
        gap = np.where(np.abs(value - u[edge]) > small, value - u[edge], 0.0)
        if side.kind == "dirichlet":
            if gap.any():
                return True
            continue
        inflow = model.terms(0.0).h[number] * gap if side.kind == "robin" else value + 0 * gap
        normal, tangential = (ux[edge], uy[edge]) if number < 2 else (uy[edge], ux[edge])
        outward = np.where(np.abs(normal) > flat, normal * (1 if number % 2 else -1), 0.0)
        # K grad u . n = inflow. With a slope along the side some K fits; without, the signs must.
        clash = (np.abs(tangential) <= flat) & (np.sign(outward) != np.sign(inflow))
        if (clash & (np.abs(inflow) >= 1e-2 * np.abs(inflow).max())).any():
            return True
    return False
