"""The PETSc side: matrices, time stepping, sensitivities and groups of ranks."""
