"""What the user wrote: schema, formulas and data files. No MPI, no PETSc."""
