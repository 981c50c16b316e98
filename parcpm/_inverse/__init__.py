"""The unknowns, the forward map, the priors, the Levenberg-Marquardt driver and the posterior."""
