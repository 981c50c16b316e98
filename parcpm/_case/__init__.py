"""The keys of a case and what they mean. It needs no MPI."""
