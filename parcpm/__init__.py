"""parcpm."""
