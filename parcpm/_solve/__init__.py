"""The heat equation on PETSc: M(t), time stepping and sensitivities."""
