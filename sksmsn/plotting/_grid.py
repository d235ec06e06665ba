"""The rows on which a subject's curve is drawn between its samples."""

from typing import Any

import numpy as np

from sksmsn._kernels.panel import Panel
from sksmsn._kernels.systems import layout as at
from sksmsn._utils.arrays import paired
from sksmsn._utils.messages import listing
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.dosing._schedule import dose_times, records_from
from sksmsn.plotting._abscissa import Abscissa

_GRID = 100
#: Each dose adds so many steps to the grid, unless there are too many doses to see.
_PER_DOSE = 8
_MOST_DOSES = 400


def check_span(
    conditional: ConditionalFit, abscissa: Abscissa, rows: np.ndarray, x_range: Any
) -> Floats | None:
    """Check that curves can be drawn against this column, and return `x_range` as an array."""
    if abscissa.labels:
        raise ValueError(f"A curve cannot be drawn against {abscissa.name!r}, which holds labels.")
    if conditional.rows.panel.has_doses and (abscissa.features != (0,) or abscissa.carry):
        raise ValueError("This curve follows time, so it is drawn against time. Leave out x.")
    if x_range is None:
        return None
    if moving := other_moving_features(conditional.rows.panel, abscissa, rows):
        names = listing(conditional.model.schema.feature_names[j] for j in moving)
        raise ValueError(
            f"x_range needs the other features to be constant within subjects, and {names} is "
            "not. Choose that column as x, or forecast your own rows with predict_interval."
        )
    span = np.asarray(x_range)
    if span.shape != (2,) or span.dtype.kind not in "iuf" or not 0 < span[1] - span[0] < np.inf:
        raise ValueError(f"x_range must be (low, high), such as (0, 48), not {x_range!r}.")
    return span.astype(float)


def other_moving_features(panel: Panel, abscissa: Abscissa, rows: np.ndarray) -> list[int]:
    """Return the features that keep a curve within its own rows, being known only there."""
    if panel.has_doses:  # whose records have their histories
        return []
    within = np.diff(panel.series[rows]) == 0
    changes = np.diff(panel.features[rows], axis=0)[within].any(axis=0)
    return [j for j in np.flatnonzero(changes).tolist() if j not in abscissa.features]


def span_of(panel: Panel, abscissa: Abscissa, rows: np.ndarray) -> Floats:
    """Return the range of these rows, and of any first dose with its interval."""
    values = abscissa.values[rows]
    for first in np.unique(panel.X[rows, -2]) if panel.has_doses else ():
        records = records_from(panel.events, int(first))
        doses = records[records[:, at.KIND] > 0]
        start, interval = doses[0, [at.TIME, at.INTERVAL]] if len(doses) else (0.0, 0.0)
        if start <= values.max():
            values = np.append(values, [start, start + interval])
    return np.array([values.min(), values.max()])


def series_of(panel: Panel, rows: Ints, abscissa: Abscissa) -> list[Ints]:
    """Split one subject's rows by their regimens and subgroups, each in the order of x."""
    rows = rows[np.argsort(abscissa.values[rows], kind="stable")]
    keys = panel.X[rows, -2] if panel.has_doses else np.zeros(len(rows))
    if not panel.shifts.carries:  # or else one curve runs through all the occasions
        keys = paired(keys, panel.slots[rows])
    return [rows[keys == key] for key in np.unique(keys)]


def _around_doses(doses: Floats, low: float, high: float) -> Floats:
    """Return times that show each dose's jump or peak."""
    if not 0 < len(doses) <= _MOST_DOSES:
        return np.zeros(0)
    gaps = np.diff(doses, append=high).clip(max=(high - low) / 8)
    shares = np.append(-1e-6, np.linspace(0, 0.8, _PER_DOSE) ** 2)
    times = (doses[:, None] + gaps[:, None] * shares).ravel()
    return times[(low <= times) & (times <= high)]


def fine_rows(
    panel: Panel, rows: Ints, abscissa: Abscissa, span: Floats | None
) -> tuple[Panel, Floats, Floats]:
    """Return a series on a fine grid of x, that grid, and the times of any doses within it."""
    seen = abscissa.values[rows]
    low, high = seen[[0, -1]] if span is None else span
    grid, doses = np.linspace(low, high, _GRID), np.zeros(0)
    if len(seen) <= _GRID:  # designs are densest where the curve bends
        grid = np.union1d(grid, seen[(low <= seen) & (seen <= high)])
    if panel.has_doses:
        records = records_from(panel.events, int(panel.X[rows[0], -2]))
        doses = dose_times(records, high)[0]
        grid, doses = np.union1d(grid, _around_doses(doses, low, high)), doses[doses >= low]
    following = rows[np.searchsorted(seen, grid).clip(max=len(rows) - 1)]
    fine = panel.regrouped(
        following, np.array([0, len(grid)]), panel.design[panel.subject[rows[:1]]]
    )
    if panel.has_doses:
        later = panel.events[int(fine.X[0, -2]) + np.searchsorted(records[:, at.TIME], grid)]
        known = ~np.isnan(later[:, at.FIELDS :])
        fine.X[:, 1:-2][known], fine.X[:, -1] = later[:, at.FIELDS :][known], np.inf
    else:
        for j in range(fine.X.shape[1]):
            fine.X[:, j] = np.interp(grid, seen, panel.X[rows, j])
    if abscissa.features:
        fine.X[:, abscissa.features] = abscissa.inputs(rows[0], grid)
    # At a time that was observed, a forecast is for a fresh replicate: no residual carries over.
    fine.time[:], fine.y[:] = panel.time[rows[0]], np.nan
    return fine, grid, doses
