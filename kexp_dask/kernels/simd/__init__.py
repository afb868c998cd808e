"""Fixed-width vectors for numba."""
