"""One view of data frames and arrays, and the vectors that come with them."""

from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.exceptions import DataConversionWarning

from sksmsn._input.column import Column, as_array, plain
from sksmsn._utils.messages import listing, unknown_choice, warn
from sksmsn._utils.typing import Floats

_NAMES = " It takes the values themselves, not the names of columns."
_MELT = (
    "If it has a column for each occasion, the data are wide. Make them long with "
    "data.melt(id_vars=..., var_name='time', value_name='y')."
)
TWO_LEVELS = (
    "If the columns together identify a subject, join them into one. If one is nested in another, "
    "give the outer one as group_col and the inner one as subgroup_col. Crossed groups and a third "
    "level are not supported: make such a column a covariate."
)


def is_position(key: Any) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


def as_list(keys: Any) -> list[Any]:
    """Several names or positions, or a lone one, as a list."""
    if isinstance(keys, set | frozenset):
        return sorted(keys, key=str)
    return list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]


def short_label(label: Any) -> str:
    """Return a label without the step's name that a ColumnTransformer puts in front."""
    return str(label).rpartition("__")[2]


def has_names(labels: tuple[Any, ...] | None) -> bool:
    """Whether columns have names. To scikit-learn, the labels 0, 1, 2, ... are none."""
    return labels is not None and any(isinstance(label, str) for label in labels)


def _as_frame(data: Any) -> Any:
    """A pandas frame as it is, which is quickest, another library's through narwhals, or None."""
    if isinstance(data, pd.DataFrame | np.ndarray | pd.Series | list):
        return data if isinstance(data, pd.DataFrame) else None
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("Got a lazy frame, which has no rows yet. Collect it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def _series(frame: Any, position: int) -> Any:
    if isinstance(frame, pd.DataFrame):
        return frame.iloc[:, position]
    return frame.get_column(frame.columns[position]).to_native()


def _several_columns(argument: str, keys: list[Any], n_rows: int) -> ValueError:
    if argument in ("group_col", "subgroup_col") and 1 < len(keys) < n_rows:
        return ValueError(f"{argument} lists {listing(map(plain, keys))}. {TWO_LEVELS}")
    other = " To pass the ids themselves, use fit(X, y, groups=...)." * (argument == "group_col")
    return ValueError(f"{argument} takes the label of one column, not a list of values.{other}")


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
        elif (frame := _as_frame(X)) is not None:
            X, self._keys = frame, frame.columns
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
        labels = self.labels
        is_label = isinstance(key, tuple) and plain(key) in (labels or ())
        if isinstance(key, list | tuple | np.ndarray | pd.Index | pd.Series) and not is_label:
            raise _several_columns(argument, list(key), self.n_rows)
        key = plain(key)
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

    def column(self, position: int, *, twins: bool = False) -> Column:
        """A column, which may share its label with another only if `twins`."""
        key = self.key(position)
        title = f"Column {key!r} of X"
        if self.labels is None:
            return Column(self._data[:, position], title)
        repeated = self.labels.count(key) > 1
        if repeated and not twins:
            raise ValueError(f"X has several columns called {key!r}. Rename or drop the others.")
        if self.index is not None and not repeated:
            return Column.of(self._data[self._keys[position]], title)
        return Column.of(_series(self._data, position), title)


def check_alignment(table: Table, labels: pd.Index | None, argument: str) -> None:
    """Warn if a Series has the index labels of X in another order."""
    index = table.index
    if index is None or labels is None or index is labels or index.equals(labels):
        return
    if len(index) == len(labels) and index.isin(labels).all() and labels.isin(index).all():
        warn(
            f"X and {argument} have the same index labels in different orders. Rows are matched by "
            f"position, as in scikit-learn. To match them by label, pass {argument}.loc[X.index]. "
            f"If the positions are right, pass {argument}.to_numpy()."
        )


def read_column(X: Any, column: Any) -> Floats:
    """One numeric column of X, in input order."""
    table = Table(X)
    return table.column(table.position(column, "time_col")).numbers().copy()


def read_vector(data: Any, argument: str, n_rows: int) -> tuple[Column, str | None]:
    """``y`` or ``groups`` as a column, and its name if it has one."""
    if issparse(data):
        raise TypeError(f"Sparse data was passed for {argument}, but dense is required.")
    if isinstance(data, str):
        raise ValueError(
            f"{argument} is the name {data!r}, but it takes the values, one per row. Pass "
            f"data[{data!r}] as {argument}, and leave that column out of X."
        )
    if (frame := _as_frame(data)) is not None:
        data = _series(frame, 0) if frame.shape[1] == 1 else frame.to_numpy()
    label = getattr(data, "name", None)
    name = None if label is None else str(label) or None
    title = argument if name in (None, argument) else f"{argument} ({name!r})"
    column = Column.of(data, title)
    shape = column.values.shape
    if shape[1:] == (1,):
        column = column._replace(values=column.values[:, 0])
        if argument == "y":
            warn(
                "A column-vector y was passed when a 1d array was expected. Pass y.ravel().",
                DataConversionWarning,
            )
    elif len(shape) != 1:
        fix = (TWO_LEVELS if argument == "groups" else _MELT) if len(shape) == 2 else ""
        raise ValueError(
            f"{argument} should be a 1d array, one value per row, not shape {shape}. {fix}".strip()
        )
    if shape[0] != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows "
            f"and {argument} has {shape[0]}."
            + _NAMES
            * (shape[0] < 10 and column.values.dtype == object)
        )
    return column, name
