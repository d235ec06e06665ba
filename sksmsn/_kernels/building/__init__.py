"""How kernels are compiled, linked and kept on disk. All that is private to Numba is used here."""
