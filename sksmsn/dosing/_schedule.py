"""The times of doses, from the records that a panel holds."""

import numpy as np

from sksmsn._kernels.panel import Panel
from sksmsn._kernels.systems import layout as at
from sksmsn._utils.arrays import numbered, paired
from sksmsn._utils.typing import Floats, Ints


def records_from(events: Floats, first: int) -> Floats:
    """Return one regimen's records."""
    stop = first
    while events[stop, at.TIME] < np.inf:
        stop += 1
    return events[first:stop]


def dose_times(records: Floats, until: float) -> tuple[Floats, Floats]:
    """Return the time and the turn of each dose up to `until`, in order and before any lag."""
    kinds, starts = records[:, at.KIND].astype(int), records[:, at.TIME]
    # A reset or a steady state cancels the doses that are still to come.
    cancels = np.where((kinds & at.RESET > 0) | (records[:, at.STEADY] == 1), starts, until)
    stops = np.minimum.accumulate(np.append(cancels, until)[::-1])[::-1][1:]
    room = (stops - starts) / np.where(records[:, at.INTERVAL] > 0, records[:, at.INTERVAL], np.inf)
    counts = 1 + np.clip(room + 1e-9, 0, records[:, at.ADDITIONAL]).astype(int)
    counts *= (kinds & at.DOSE > 0) & (starts <= until)
    record, number = numbered(counts)
    time = starts[record] + number * records[record, at.INTERVAL]
    turn = np.where(number, -1.0, records[record, at.TURN])
    order = np.lexsort((turn, time))
    return time[order], turn[order]


def rows_by_regimen(panel: Panel) -> list[tuple[Floats, Ints]]:
    """Return each regimen's records, with the rows that follow it."""
    order = np.argsort(panel.X[:, -2], kind="stable")
    firsts, starts = np.unique(panel.X[order, -2], return_index=True)
    parts = zip(firsts, np.split(order, starts[1:]), strict=True)
    return [(records_from(panel.events, int(first)), rows) for first, rows in parts]


def in_runs(panel: Panel, longest: int | None = None) -> tuple[Panel, Ints]:
    """Regroup rows that one walk can serve as subjects, and give each new row's old place.

    Such rows have the same regimen and design, and the same columns but for those with a history.
    """
    X, design = panel.X, panel.design[panel.subject]
    own = np.isnan(panel.events[X[:, -2].astype(np.int64), at.FIELDS :])
    keys = np.column_stack([np.where(own, X[:, 1:-2], 0), design, X[:, -2]])
    order = np.lexsort([X[:, -1], X[:, 0], *keys.T])
    new = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
    starts = np.flatnonzero(new)
    within = np.arange(len(X)) - starts[np.cumsum(new) - 1]
    starts = np.flatnonzero(within % (longest or len(X)) == 0)
    return panel.regrouped(order, np.append(starts, len(X)), design[order[starts]]), order


def time_after_dose(panel: Panel) -> Floats:
    """Return each row's time since its last dose. It is negative before the first, or else zero."""
    out = np.zeros(len(panel.X))
    for records, rows in rows_by_regimen(panel):
        time, turn = panel.X[rows, 0], panel.X[rows, -1]
        first_dose = records[records[:, at.KIND] % 2 == at.DOSE, at.TIME].min(initial=np.inf)
        until = max(time.max(), first_dose)
        doses, turns = dose_times(records, until if until < np.inf else 0.0)
        if len(doses):
            last = np.searchsorted(paired(doses, turns), paired(time, turn), side="right") - 1
            out[rows] = time - doses[last.clip(0)]
    return out
