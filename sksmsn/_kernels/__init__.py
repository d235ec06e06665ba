"""Numba kernels: arrays in, arrays out.

Kernels that loop over subjects take a range ``lo:hi`` and release the GIL, so that the caller can
share the subjects among threads. Loops are written out, because Numba compiles array expressions
slowly and allocates for each one. A name that begins with ``d_`` is a derivative of the
log-likelihood, in whatever the rest of the name says. `jit.py` explains the decorators.
"""
