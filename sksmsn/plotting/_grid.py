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

_GRID, _PER_DOSE, _MOST_DOSES = 100, 8, 150


def span_of(
    conditional: ConditionalFit, abscissa: Abscissa, rows: np.ndarray, x_range: Any
) -> Floats | None:
    """Return the range of all curves, or None if each must stay within its own subject's rows."""
    panel, values = conditional.rows.panel, abscissa.values[rows]
    within = np.diff(panel.series[rows]) == 0
    moving = set(np.flatnonzero(np.diff(panel.features[rows], axis=0)[within].any(axis=0))) - {
        abscissa.feature
    }
    if panel.has_doses:
        if abscissa.feature != 0:
            raise ValueError("This curve follows time, so it is drawn against time. Leave out x.")
        first = panel.events[panel.events[:, at.KIND] > 0, at.TIME]
        moving, values = set(), np.append(values, first.min() if len(first) else 0.0)
    if x_range is None:
        return None if moving else np.array([values.min(), values.max()])
    if moving:
        names = listing(conditional.model.schema.feature_names[j] for j in sorted(moving))
        raise ValueError(
            f"x_range needs the other features to be constant within subjects, and {names} is "
            "not. Choose that column as x, or forecast your own rows with predict_interval."
        )
    span = np.asarray(x_range)
    if span.shape != (2,) or span.dtype.kind not in "iuf" or not 0 < span[1] - span[0] < np.inf:
        raise ValueError(f"x_range must be (low, high), such as (0, 48), not {x_range!r}.")
    return span.astype(float)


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
    if abscissa.feature is not None:
        fine.X[:, abscissa.feature] = grid
    # At a time that was observed, a forecast is for a fresh replicate: no residual carries over.
    fine.time[:], fine.y[:] = panel.time[rows[0]], np.nan
    return fine, grid, doses
