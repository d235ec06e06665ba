"""The column that goes on the horizontal axis, and its bins."""

from typing import Any, NamedTuple

import numpy as np

from sksmsn._kernels.panel import Panel
from sksmsn._utils.messages import unknown_choice
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.dosing._schedule import time_after_dose


class Abscissa(NamedTuple):
    """A column of the panel."""

    name: str
    values: Floats  # (rows,)
    feature: int | None  # its position among eta's columns, if it is one of them


def _changes(panel: Panel) -> Ints:
    """Count how often each feature changes from one of a subject's rows to the next."""
    within = np.diff(panel.series) == 0
    return (np.diff(panel.features, axis=0)[within] != 0).sum(axis=0)


def choose_abscissa(conditional: ConditionalFit, X: Any, x: Any) -> Abscissa:
    """Return the column `x`, else `time_col`, else the feature that varies most within subjects."""
    schema, panel = conditional.model.schema, conditional.rows.panel
    choices = {
        key: Abscissa(schema.feature_names[j], panel.X[:, j], j)
        for j, key in enumerate(schema.feature_cols)
        if not schema.labels_of(j)
    }
    time = schema.time_col
    # New rows need not have the time column, unless the errors are correlated.
    if time is not None and (schema.columns is None or time in getattr(X, "columns", [time])):
        name = f"x{time}" if schema.columns is None else str(time)
        choices.setdefault(time, Abscissa(name, panel.time, None))
    if panel.has_doses and x is not None:
        choices.setdefault("TAD", Abscissa("Time after dose", time_after_dose(panel), None))
    if x is not None:
        if x not in list(choices):
            raise unknown_choice("x column", x, choices)
        return choices[x]
    if time in choices:
        return choices[time]
    if not choices:
        return Abscissa("Row within subject", panel.time, None)
    changes = np.where([key in choices for key in schema.feature_cols], _changes(panel), -1)
    return choices[schema.feature_cols[changes.argmax()]]


def bin_rows(values: Floats, count: int) -> list[Ints]:
    """Split the rows into at most `count` bins of like size, keeping equal values together."""
    distinct, codes, sizes = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) > count:
        middles = (np.cumsum(sizes) - sizes / 2) / len(values)
        codes = (middles * count).astype(np.int64)[codes]
    return [np.flatnonzero(codes == code) for code in np.unique(codes)]


def split_at_gaps(values: Floats, bins: list[Ints]) -> list[Ints]:
    """Cut in two each bin that spans a wide gap, with a few rows on either side of it."""
    wide, parts = np.ptp(values[np.concatenate(bins)]) / 4, []
    for rows in (one[np.argsort(values[one], kind="stable")] for one in bins):
        gaps = np.diff(values[rows])[2:-2]
        parts += np.split(rows, [3 + gaps.argmax()]) if gaps.max(initial=0) > wide else [rows]
    return parts
