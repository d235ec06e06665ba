"""Residuals, Mahalanobis distances and outlying subjects, as data frames.

Each function examines the rows that the model was fitted to, or the rows that it is given. Given
rows are their subjects' whole history, and nothing is refitted.
"""

from sksmsn.diagnostics._tables import mahalanobis, outliers, residuals

__all__ = ["mahalanobis", "outliers", "residuals"]
