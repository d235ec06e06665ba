"""The times of doses, from the records that a panel holds."""

import numpy as np

from sksmsn._kernels.panel import Panel
from sksmsn._kernels.systems import layout as at
from sksmsn._utils.typing import Floats, Ints


def records_from(events: Floats, first: int) -> Floats:
    """Return one regimen's records."""
    stop = first
    while events[stop, at.TIME] < np.inf:
        stop += 1
    return events[first:stop]


def dose_times(records: Floats, until: float) -> tuple[Floats, Floats]:
    """Return the time and the turn of each dose up to `until`, in order and before any lag."""
    kinds, stop, times, turns = records[:, at.KIND].astype(int), until, [], []
    for record, kind in zip(records[::-1], kinds[::-1], strict=True):
        time, interval = record[at.TIME], record[at.INTERVAL]
        if kind & at.DOSE and time <= until:
            count = min(record[at.ADDITIONAL], (stop - time) / interval + 1e-9) if interval else 0
            times.append(time + interval * np.arange(int(max(count, 0)) + 1))
            turns.append(np.append(record[at.TURN], np.full(len(times[-1]) - 1, -1.0)))
        if kind & at.RESET or record[at.STEADY] == 1:  # which cancels the doses still to come
            stop = min(stop, time)
    time, turn = (np.concatenate([np.zeros(0), *parts]) for parts in (times, turns))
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
        until = max(time.max(), records[records[:, at.KIND] > 0, at.TIME].min(initial=np.inf))
        doses, turns = dose_times(records, until if until < np.inf else 0.0)
        if len(doses):  # complex numbers sort by their real parts first
            last = np.searchsorted(doses + 1j * turns, time + 1j * turn, side="right") - 1
            out[rows] = time - doses[last.clip(0)]
    return out
