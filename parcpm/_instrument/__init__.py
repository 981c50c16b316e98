"""Compares the readings with a trajectory, through an instrument that has errors of its own."""
