"""Solvers: readable Python over the kernels."""
