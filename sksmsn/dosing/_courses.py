"""What an observation takes from its subject's other records: a regimen, and columns' values."""

from typing import Any

import numpy as np
import pandas as pd

from sksmsn._kernels.systems import layout as at
from sksmsn._utils.typing import Floats, Ints
from sksmsn.dosing._cells import Cells
from sksmsn.dosing._regimen import Censoring, History, Regimen
from sksmsn.dosing._responses import FAR_COLUMN, LIMIT_COLUMNS, Responses

#: A text column with more labels than this holds notes or dates, which no curve would compare.
MOST_LABELS = 100


def _as_numbers(cells: Cells) -> tuple[Floats, tuple[str, ...]]:
    """Return a column's numbers, or its labels and each row's position among them."""
    if not cells.is_text.any():
        return cells.numbers, ()
    codes, labels = pd.factorize(cells.values())
    return np.where(codes < 0, np.nan, codes), tuple(map(str, labels))


def _history(others: dict[Any, Cells], firsts: Ints, course: Ints, rows: np.ndarray) -> History:
    """Return the values of the columns that change within any subject."""
    starts = np.unique(firsts)
    columns = {}
    labels = []
    for name, cells in others.items():
        numbers, own_labels = _as_numbers(cells)
        changes = (np.fmin.reduceat(numbers, starts) < np.fmax.reduceat(numbers, starts)).any()
        if changes and len(own_labels) <= MOST_LABELS:
            columns[name] = pd.Series(numbers).groupby(course).bfill().groupby(firsts).ffill()
            labels.append(own_labels)
    return History(
        values=np.column_stack([np.empty((len(firsts), 0)), *columns.values()]),
        names=tuple(columns),
        labels=tuple(labels),
        dose_only=tuple(name for name in columns if others[name].is_missing[rows].all()),
    )


def _censorings(responses: Responses) -> tuple[list[Censoring], Ints]:
    """Return the kinds of censoring, and each response's position among them."""
    n_rows = len(responses.y)
    if not responses.limits:
        return [Censoring()], np.zeros(n_rows, dtype=np.int64)
    names = *LIMIT_COLUMNS.values(), FAR_COLUMN
    limits = [responses.limits.get(name, np.full(n_rows, np.nan)) for name in names]
    table = np.nan_to_num(np.column_stack([responses.sides, *limits]), nan=np.inf)
    distinct, which = np.unique(table, axis=0, return_inverse=True)
    kinds = [
        Censoring(int(side), *(None if end == np.inf else end for end in ends))
        for side, *ends in distinct.tolist()
    ]
    return kinds, which.ravel()


def regimens_of(
    found: dict[str, Cells],
    others: dict[Any, Cells],
    records: Floats,
    firsts: Ints,
    responses: Responses,
) -> np.ndarray:
    """Return the regimen of each response. One lasts until its clock is set back."""
    rows = responses.rows
    time = records[:, at.TIME]
    acts = records[:, at.KIND] > 0
    new = np.arange(len(time)) == firsts
    back = np.append(False, np.diff(time) < 0) & ~new
    found["TIME"].refuse(
        back & (records[:, at.KIND].astype(np.int64) & at.RESET == 0),
        "earlier than in the record before it. Sort each subject's records by time, add the dates "
        "of clock times, or restart the clock with EVID 3 or 4.",
    )
    course = np.cumsum(new | back) - 1
    # A record's turn rises each time that a dose follows a sample at the same time.
    moment = new | np.append(True, np.diff(time) != 0)
    rises = np.cumsum(acts & ~np.roll(acts, 1) & ~moment)
    records[:, at.TURN] = rises - rises[moment][np.cumsum(moment) - 1]
    history = _history(others, firsts, course, rows)
    bounds = np.append(np.flatnonzero(new | back), len(time))
    censorings, kinds = _censorings(responses)
    turns = records[rows, at.TURN].astype(np.int64)
    shape = len(bounds), int(turns.max()) + 1, len(censorings)
    keys = np.ravel_multi_index((course[rows], turns, kinds), shape)
    distinct, which = np.unique(keys, return_inverse=True)

    regimens = np.empty(len(distinct), dtype=object)
    parts = {}  # which the regimens of one course share
    for j, (number, turn, kind) in enumerate(zip(*np.unravel_index(distinct, shape), strict=True)):
        start, stop = bounds[number : number + 2]
        if number not in parts:
            own_history = history._replace(values=history.values[start:stop])
            parts[number] = records[start:stop], own_history
        occasion = int(number - course[firsts[start]])
        regimens[j] = Regimen._of(*parts[number], int(turn), occasion, censorings[kind])
    return regimens[which]


def filled(cells: Cells, firsts: Ints, rows: np.ndarray) -> pd.Series:
    """Return a column at these rows. One given only at baseline or with doses is filled in."""
    values = cells.values()
    if (missing := values.isna().to_numpy()).any():
        subjects = values.groupby(firsts)
        if subjects.nunique().max() == 1 and not missing[firsts].any():
            values = values.fillna(subjects.transform("first"))
        elif missing[rows].all():
            values = subjects.bfill().groupby(firsts).ffill()
    return values[rows]
