"""Quantities that vary with t, x and y: formulas, functions and tabulated values."""
