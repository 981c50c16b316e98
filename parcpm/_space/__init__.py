"""The Chebyshev grid, the operator and its kernels. Arrays in, arrays out."""
