"""How far an error e of the model's readings moves the estimate: -(JᵀJ + prior)⁻¹ Jᵀ e."""

from dataclasses import dataclass

import numpy as np

from parcpm._inverse.posterior import Posterior
from parcpm._inverse.problem import Fit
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

    def standard_errors(self, fit: Fit, posterior: Posterior | None) -> dict[str, float]:
        """The shift in standard errors, for unknowns that have them; the RMS for a function."""
        sizes, variances = (
            fit.series(self.step),
            posterior.variances(fit.unknowns) if posterior else {},
        )
        return {
            name: root_mean_square(sizes[name] / np.sqrt(np.abs(v)))
            for name, v in variances.items()
        }

    def excess(self, fit: Fit, posterior: Posterior | None) -> float:
        """The largest ratio of the shift, or of the error at the readings, to its limit."""
        worst, sizes = (
            self.error / (ERROR_TO_RESIDUAL * max(1.0, fit.misfit)),
            fit.series(self.step),
        )
        pairs = fit.unknowns.with_constants(fit.point)
        scales = {c.name: abs(c.value(p) / c.slope(p)) or 1e-300 for c, p in pairs}
        ratios = self.standard_errors(fit, posterior)
        for name in {each.name for each in fit.unknowns.fields} - set(ratios):
            worst = max(worst, root_mean_square(sizes[name]) / WITHOUT_BARS)
        for name, ratio in ratios.items():
            relative = root_mean_square(sizes[name]) / scales.get(name, 1.0)
            worst = max(worst, min(ratio / SMALL, max(ratio / BEARABLE, relative / NEGLIGIBLE)))
        return worst


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
