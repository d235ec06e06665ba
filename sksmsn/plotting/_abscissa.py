"""The column that goes on the horizontal axis."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from sksmsn._input.table import Table, short_label
from sksmsn._kernels.panel import Panel
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.dosing._schedule import time_after_dose
from sksmsn.plotting._groups import read_column, short

#: A pipeline is tried at so many values of a column, to see which features follow it.
_PROBES = 7


class Abscissa(NamedTuple):
    """A column in panel order, in the user's units."""

    name: str
    values: Floats  # (rows,)
    features: tuple[int, ...] = ()  # those of eta's columns that it determines
    #: Gives them for a row of the panel and a grid of values. None if it is itself the one feature.
    carry: Callable[[int, Floats], Floats] | None = None
    labels: tuple[str, ...] = ()  # if the values are positions among these

    def inputs(self, row: int, grid: Floats) -> Floats:
        """Return `features` along a grid, of shape (steps, features)."""
        return grid[:, None] if self.carry is None else self.carry(row, grid)


def _changes(panel: Panel) -> Ints:
    """Count how often each feature changes from one of a subject's rows to the next."""
    within = np.diff(panel.series) == 0
    return (np.diff(panel.features, axis=0)[within] != 0).sum(axis=0)


def _own_columns(conditional: ConditionalFit) -> dict[Any, Abscissa]:
    """Return the model's numeric features, and its time."""
    schema = conditional.model.schema
    panel = conditional.rows.panel
    columns = {
        key: Abscissa(schema.feature_names[j], panel.X[:, j], (j,))
        for j, key in enumerate(schema.feature_cols)
        if not schema.labels_of(j)
    }
    time = schema.time_col
    # New rows need not have the time column, unless the errors are correlated.
    labels = getattr(conditional.origin.inner_X, "columns", [time])
    if time is not None and (schema.columns is None or time in labels):
        columns.setdefault(time, Abscissa(schema.name_of(time), panel.time))
    return columns


def models_abscissa(conditional: ConditionalFit) -> Abscissa:
    """Return `time_col`, or else the feature that changes most often within subjects."""
    schema = conditional.model.schema
    panel = conditional.rows.panel
    columns = _own_columns(conditional)
    if schema.time_col in columns:
        return columns[schema.time_col]
    if not columns:
        return Abscissa("Row within subject", panel.time)
    changes = np.where([key in columns for key in schema.feature_cols], _changes(panel), -1)
    return columns[schema.feature_cols[changes.argmax()]]


def choose_abscissa(conditional: ConditionalFit, x: Any) -> Abscissa:
    """Return the column `x`, which may be any of X or "TAD". None is the model's own time."""
    origin = conditional.origin
    if origin.is_transformed and origin.X is None:
        warn(
            "Without X and y, the columns are drawn as the pipeline hands them to the model. Pass "
            "X and y for the original units."
        )
    elif origin.is_transformed:
        table = Table(origin.X)
        key = _source_of(conditional, table, models_abscissa(conditional)) if x is None else x
        if key in [table.key(j) for j in range(table.n_columns)]:
            return _through_pipeline(conditional, key, _other_column(conditional, key))
    if x is None:
        abscissa = models_abscissa(conditional)
        is_derived = origin.is_transformed and origin.X is not None
        return abscissa._replace(name=f"{abscissa.name} (transformed)") if is_derived else abscissa
    if x in list(own := _own_columns(conditional)):
        return own[x]
    if x == "TAD" and conditional.rows.panel.has_doses:
        return Abscissa("Time after dose", time_after_dose(conditional.rows.panel))
    return _other_column(conditional, x)


def _other_column(conditional: ConditionalFit, key: Any) -> Abscissa:
    values = read_column(conditional, key, "x")
    name = key if isinstance(key, str) else conditional.model.schema.name_of(key)
    if values.dtype == object:
        values = values.infer_objects()
    if pd.api.types.is_numeric_dtype(values):
        return Abscissa(name, values.to_numpy(float))
    codes, levels = pd.factorize(values, sort=True)
    return Abscissa(name, 1.0 * codes, labels=tuple(map(short, levels)))


def _source_of(conditional: ConditionalFit, table: Table, inner: Abscissa) -> Any:
    """Return the column of X that a pipeline made the model's own from, if that is clear."""
    ranks = stats.rankdata(inner.values, method="dense")
    alike = []
    for j in range(table.n_columns):
        values = pd.Series(table.column(j, twins=True).values).infer_objects()
        if not pd.api.types.is_numeric_dtype(values) or values.isna().any():
            continue
        if table.labels is not None and table.name(j) == short_label(inner.name):
            return table.key(j)
        own = stats.rankdata(values.to_numpy(float)[conditional.rows.order], method="dense")
        if np.array_equal(own, ranks) or np.array_equal(own.max() + 1 - own, ranks):
            alike.append(table.key(j))
    return next(iter(alike), None)


def _carried(
    conditional: ConditionalFit, key: Any, features: list[int], row: int, grid: Floats
) -> Floats:
    schema = conditional.model.schema
    table = conditional.origin.model_input(conditional.rows.order[row], key, grid)
    positions = [table.position(schema.feature_cols[j], "feature_cols") for j in features]
    return np.array([table.column(j).numbers() for j in positions]).reshape(-1, len(grid)).T


def _through_pipeline(conditional: ConditionalFit, key: Any, abscissa: Abscissa) -> Abscissa:
    """Find the features that follow a column of X."""
    schema = conditional.model.schema
    panel = conditional.rows.panel
    numeric = [j for j in range(len(schema.feature_cols)) if not schema.labels_of(j)]
    if abscissa.labels:
        return abscissa
    probes = np.quantile(np.unique(abscissa.values), np.linspace(0, 1, _PROBES), method="nearest")
    follows = np.ptp(_carried(conditional, key, numeric, 0, probes), axis=0) > 0
    features = [j for j, is_following in zip(numeric, follows, strict=True) if is_following]
    if len(features) == 1 and np.array_equal(panel.X[:, features[0]], abscissa.values):
        return abscissa._replace(features=tuple(features))
    carry = partial(_carried, conditional, key, features)
    return abscissa._replace(features=tuple(features), carry=carry)
