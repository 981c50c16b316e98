"""Whole runs, from a case to a result."""
