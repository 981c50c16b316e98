"""Starting MPI and PETSc, ranks, faults, memory and launchers. It knows no heat equation."""
