"""The linear system of a time step: its matrices, its solvers, and the choice among them."""
