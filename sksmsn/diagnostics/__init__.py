"""Residuals, NPDE, shrinkage, Mahalanobis distances and outlying subjects, as tables.

Each function examines the rows that the model was fitted to, or the rows that it is given. Given
rows are their subjects' whole history, and nothing is refitted. The model may be inside a pipeline,
a search or a ``TransformedTargetRegressor``, and results are then in the original units.
"""

from sksmsn.diagnostics._npde import npde
from sksmsn.diagnostics._shrinkage import shrinkage
from sksmsn.diagnostics._tables import mahalanobis, outliers, residuals

__all__ = ["mahalanobis", "npde", "outliers", "residuals", "shrinkage"]
