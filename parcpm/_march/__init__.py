"""Time stepping on PETSc: the temperatures, their sensitivities, and the ranks that share them."""
