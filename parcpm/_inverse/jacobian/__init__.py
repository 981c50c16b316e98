"""JᵀF and JᵀJ: exact, or from sensitivities on a coarser grid with longer steps."""
