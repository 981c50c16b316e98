"""The readings against a trajectory, through an instrument that has errors of its own."""
