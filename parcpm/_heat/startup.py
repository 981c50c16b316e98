"""Whether the start has a jump, after which Crank-Nicolson would ring."""

import numpy as np

from parcpm._heat.equation import Equation

_TOLERANCE = 1e-6


def starts_with_jump(equation: Equation) -> bool:
    """True if the initial value is rough, or contradicts a side whatever K may be."""
    grid, experiment, at = equation.grid, equation.experiment, equation.nodes
    u = at.whole(start := at.value(experiment.initial, 0.0))
    rounding = 1e-10 * np.abs(u).max()
    small = _TOLERANCE * np.ptp(u) + rounding
    if np.ptp(grid.split(u) - start) > small:
        return True
    tails = grid.unresolved(u)
    if any(
        t > 1e-3 * np.ptp(u) + rounding
        for t, n in zip(tails, grid.shape[::-1], strict=True)
        if n > 8
    ):
        return True
    # Slopes within the error of differentiating u count as none.
    flat = (small + 10 * tails.max() * max(grid.shape) ** 2) / min(a.length for a in grid.axes)
    slopes = np.array([*map(at.whole, grid.gradient(u - u.mean()))])
    for side, condition in experiment.sides.items():
        edge, value = side.nodes, equation.closure.join(at.value(condition.value, 0.0, side))
        gap = np.where(np.abs(value - u[edge]) > small, value - u[edge], 0.0)
        if condition.kind == "dirichlet":
            if gap.any():
                return True
            continue
        inflow = value + 0 * gap
        if condition.kind == "robin":
            more = at.value(condition.flux, 0.0, side) if condition.flux else 0.0
            inflow = equation.coefficients(0.0).h[side] * gap + equation.closure.join(more)
        normal, tangential = slopes[side.axis][edge], np.delete(slopes[edge], side.axis, 0)
        outward = np.where(np.abs(normal) > flat, normal * side.outward, 0.0)
        # K grad u . n = inflow. With a slope along the side some K fits; without, the signs must.
        clash = (np.abs(tangential) <= flat).all(axis=0) & (np.sign(outward) != np.sign(inflow))
        if (clash & (np.abs(inflow) >= 1e-2 * np.abs(inflow).max())).any():
            return True
    return False
