"""Parameters, misfit, the Levenberg-Marquardt driver, conditioning and error bars."""
