"""Parameters, the misfit, the Levenberg-Marquardt driver and error bars."""
