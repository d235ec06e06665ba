"""One view of pandas frames, polars frames and arrays, and the vectors that come with them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.exceptions import DataConversionWarning

from sksmsn._input.column import Column, as_array, plain
from sksmsn._utils.messages import unknown_choice, warn
from sksmsn._utils.typing import Floats


def is_position(key: Any) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


def as_list(keys: Any) -> list[Any]:
    """Several names or positions, or a lone one, as a list."""
    if isinstance(keys, set | frozenset):
        return sorted(keys, key=str)
    return list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]


def has_names(labels: tuple[Any, ...] | None) -> bool:
    """Whether columns have names. To scikit-learn, the labels 0, 1, 2, ... are none."""
    return labels is not None and any(isinstance(label, str) for label in labels)


def _is_frame(data: Any) -> bool:
    return isinstance(data, pd.DataFrame) or hasattr(data, "get_column")


class Table:
    """X, whose columns are converted and checked only when they are asked for."""

    @classmethod
    def of(cls, X: Any) -> "Table":
        return X if isinstance(X, cls) else cls(X)

    def __init__(self, X: Any) -> None:
        self.labels: tuple[Any, ...] | None = None
        self.index: pd.Index | None = None
        if isinstance(X, pd.DataFrame):
            self._keys, self.index = X.columns.tolist(), X.index
            self.labels = tuple(map(plain, self._keys))
        elif _is_frame(X):
            self._keys = X.columns
            self.labels = tuple(self._keys)
        elif issparse(X):
            raise TypeError("Sparse data was passed for X, but dense is required. Use X.toarray().")
        else:
            X = as_array(X)
            if X.ndim != 2:
                raise ValueError(
                    f"Expected a data frame or 2D array for X, got a {X.ndim}D array instead. "
                    "Reshape your data to one row per observation: for a single column, use "
                    "X.reshape(-1, 1) or series.to_frame()."
                )
        self._data = X
        self.n_rows, self.n_columns = shape = X.shape
        if 0 in shape:
            what = "feature" if self.n_rows else "sample"
            raise ValueError(
                f"Found X with 0 {what}(s) (shape={shape}) while a minimum of 1 is required."
            )

    def position(self, key: Any, argument: str) -> int:
        """Where the column is that ``argument`` names by label or by position."""
        key, labels = plain(key), self.labels
        if labels is not None:
            if key in labels:
                return labels.index(key)
            if self.index is not None and key is not None and key in self.index.names:
                raise ValueError(
                    f"{argument} names {key!r}, which is the index of X and not a column. "
                    "Pass X.reset_index()."
                )
            # Beside integer labels, a position would be ambiguous.
            if not is_position(key) or any(map(is_position, labels)):
                raise unknown_choice(f"{argument} column", key, labels)
        elif not is_position(key):
            raise ValueError(
                f"{argument} names the column {key!r}, but X is an array. Give the column's "
                "position or pass a data frame; in a Pipeline, set_output(transform='pandas') "
                "keeps the names."
            )
        if not -self.n_columns <= key < self.n_columns:
            raise ValueError(
                f"{argument} names column {key}, but X has columns 0 to {self.n_columns - 1}."
            )
        return key % self.n_columns

    def key(self, position: int) -> Any:
        """A column's label in a frame, its position in an array."""
        return position if self.labels is None else self.labels[position]

    def name(self, position: int) -> str:
        return f"x{position}" if self.labels is None else str(self.labels[position])

    def column(self, position: int) -> Column:
        key = self.key(position)
        title = f"Column {key!r} of X"
        if self.labels is None:
            return Column(self._data[:, position], title)
        if self.labels.count(key) > 1:
            raise ValueError(f"X has several columns called {key!r}. Rename or drop the others.")
        return Column.of(self._data[self._keys[position]], title)


def read_column(X: Any, column: Any) -> Floats:
    """One numeric column of X, in input order."""
    table = Table(X)
    return table.column(table.position(column, "time_col")).numbers().copy()


def read_vector(data: Any, argument: str, n_rows: int) -> tuple[Column, str | None]:
    """``y`` or ``groups`` as a column, and its name if it has one."""
    if issparse(data):
        raise TypeError(f"Sparse data was passed for {argument}, but dense is required.")
    if _is_frame(data) and data.shape[1] == 1:
        data = data[data.columns[0]]
    label = getattr(data, "name", None)
    name = None if label is None else str(label) or None
    title = argument if name in (None, argument) else f"{argument} ({name!r})"
    column = Column(np.asarray(data), title) if _is_frame(data) else Column.of(data, title)
    shape = column.values.shape
    if shape[1:] == (1,):
        column = column._replace(values=column.values[:, 0])
        if argument == "y":
            warn(
                "A column-vector y was passed when a 1d array was expected. Pass y.ravel().",
                DataConversionWarning,
            )
    elif len(shape) != 1:
        raise ValueError(f"{argument} should be a 1d array, one value per row, not shape {shape}.")
    if shape[0] != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows "
            f"and {argument} has {shape[0]}."
        )
    return column, name
