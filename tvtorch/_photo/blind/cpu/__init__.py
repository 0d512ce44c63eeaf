"""The estimate's Numba kernels. Importing one of these modules loads Numba."""
