"""Numba kernels. `calls` is the way in, and importing it loads Numba."""
