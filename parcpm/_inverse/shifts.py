"""How far an error e of the model's readings moves the estimate: -(JᵀJ + prior)⁻¹ Jᵀ e."""

from dataclasses import dataclass, replace

import numpy as np

from parcpm._inverse.problem import Fit
from parcpm._inverse.uncertainty import Uncertainty
from parcpm._types import Array

SMALL, BEARABLE, NEGLIGIBLE = 0.25, 0.6, 7e-4
"""The mesh, and likewise the steps, may shift an unknown by `SMALL` standard errors; or by
`BEARABLE` ones if that is less than `NEGLIGIBLE` of its value. Together that is about a third of
a standard error, or 0.1%."""
WITHOUT_BARS = 0.01
"""The largest accepted shift of a field that has no error bars."""
ERROR_TO_RESIDUAL = 0.2
"""The largest accepted ratio of the mesh's or the steps' error at the readings to the residual."""


@dataclass(frozen=True, eq=False)
class Shift:
    """What the mesh alone, the steps alone, or one uncertain constant do to an inversion."""

    step: Array
    """The parameters' change under a finer mesh or steps, or one deviation of the constant."""
    error: float
    """The root mean square change of the model's readings, over the noise."""

    def sizes(self, fit: Fit) -> dict[str, Array]:
        """Each unknown's shift: of a field's logarithm at the nodes, of theta at the steps, or of a
        constant's parameter."""
        parameters, layout = fit.parameters, fit.parameters.layout
        sizes = dict(zip(layout.fields, parameters.log_fields(self.step, fit.grid), strict=True))
        if layout.angle_modes:
            times = fit.models[0].schedule.step_times()
            sizes["theta"] = self.step[layout.angle] @ parameters.angle_basis(times)
        return sizes | dict(zip(layout.names, self.step[layout.constants, None], strict=True))

    def standard_errors(self, fit: Fit, uncertainty: Uncertainty | None) -> dict[str, float]:
        """The shift in standard errors, for unknowns that have them; RMS for a field or theta."""
        if uncertainty is None:
            return {}
        layout, sizes = fit.parameters.layout, self.sizes(fit)
        variances = dict(zip(layout.names, np.diagonal(uncertainty.constants), strict=True))
        if uncertainty.log_variance is not None:
            variances |= dict(zip(layout.fields, uncertainty.log_variance, strict=True))
        if layout.angle_modes and uncertainty.angle is not None:
            modes = fit.parameters.angle_basis(fit.models[0].schedule.step_times())
            variances["theta"] = np.einsum("mt,mn,nt->t", modes, uncertainty.angle, modes)
        return {
            name: root_mean_square(sizes[name] / np.sqrt(np.abs(v)))
            for name, v in variances.items()
        }

    def excess(self, fit: Fit, uncertainty: Uncertainty | None) -> float:
        """The largest ratio of the shift, or of the error at the readings, to its limit."""
        worst, sizes = self.error / (ERROR_TO_RESIDUAL * max(1.0, fit.misfit)), self.sizes(fit)
        points = fit.point[fit.parameters.layout.constants]
        pairs = zip(fit.parameters.constants, points, strict=True)
        scales = {c.name: abs(c.value(p) / c.slope(p)) or 1e-300 for c, p in pairs}
        ratios = self.standard_errors(fit, uncertainty)
        for name in set(fit.parameters.layout.fields) - set(ratios):
            worst = max(worst, root_mean_square(sizes[name]) / WITHOUT_BARS)
        for name, ratio in ratios.items():
            relative = root_mean_square(sizes[name]) / scales.get(name, 1.0)
            worst = max(worst, min(ratio / SMALL, max(ratio / BEARABLE, relative / NEGLIGIBLE)))
        return worst

    def widened(self, fit: Fit, uncertainty: Uncertainty, cause: str) -> Uncertainty:
        """The uncertainty with this shift added in quadrature, under `cause` in the budget."""
        layout, angle, fields = fit.parameters.layout, uncertainty.angle, uncertainty.log_variance
        constants, turn = self.step[layout.constants], self.step[layout.angle]
        logarithms = fit.parameters.log_fields(self.step, fit.grid)
        return replace(
            uncertainty,
            constants=uncertainty.constants + np.outer(constants, constants),
            budget={**uncertainty.budget, cause: uncertainty.budget.get(cause, 0) + constants**2},
            angle=None if angle is None else angle + np.outer(turn, turn),
            log_variance=None if fields is None else fields + logarithms**2,
        )


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
