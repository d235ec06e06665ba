"""The user's own data, before any pipeline or transform of y, in whose units results are shown."""

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing

from sksmsn._input.table import Table
from sksmsn._utils.typing import Floats
from sksmsn._wrappers import Target, transforms_columns, unwrap


@dataclass(frozen=True)
class Origin:
    """The arguments of a diagnostic or a plot."""

    estimator: Any  # the model, or what wraps it
    X: Any  # None for the training rows, which only the model has
    inner_X: Any  # as the model received it
    groups: Any
    target: Target
    response_name: str

    @property
    def is_transformed(self) -> bool:
        """Whether the model's columns may differ from those of X."""
        return transforms_columns(self.estimator)

    def model_input(self, row: int, key: Any, values: Floats) -> Table:
        """Return what the model receives for one row of X, with these values in one column."""
        rows = np.full(len(values), row)
        X = _with_column(_safe_indexing(self.X, rows), key, values)
        groups = None if self.groups is None else _safe_indexing(self.groups, rows)
        return Table(unwrap(self.estimator, X, groups).X)


def _with_column(X: Any, key: Any, values: Floats) -> Any:
    if isinstance(X, pd.DataFrame):
        X = X.reset_index(drop=True)
        X[key] = values
        return X
    if isinstance(frame := nw.from_native(X, pass_through=True), nw.DataFrame):
        column = nw.new_series(key, values, backend=frame.implementation)
        return frame.with_columns(column).to_native()
    X = np.asarray(X)
    X = X.astype(float if X.dtype.kind in "biuf" else object)
    X[:, key] = values
    return X
