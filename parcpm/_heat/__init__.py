"""The heat equation on the nodes: its terms, its loads, and its panels and steps. No PETSc."""
