"""What an observation takes from its subject's other records: a regimen, and columns' values."""

from typing import Any

import numpy as np
import pandas as pd

from sksmsn._kernels.systems import layout as at
from sksmsn._utils.typing import Floats, Ints
from sksmsn.dosing._cells import Cells
from sksmsn.dosing._regimen import Regimen


def _history(
    others: dict[Any, Cells], firsts: Ints, course: Ints
) -> tuple[Floats, tuple[Any, ...]]:
    """Return the values of the columns that change within any subject."""
    columns = {}
    for name, cells in others.items():
        if not cells.is_text.any():
            starts = np.unique(firsts)
            low, high = (pick.reduceat(cells.numbers, starts) for pick in (np.fmin, np.fmax))
            if (low < high).any():
                values = pd.Series(cells.numbers)
                columns[name] = values.groupby(course).bfill().groupby(firsts).ffill().to_numpy()
    return np.column_stack([np.empty((len(firsts), 0)), *columns.values()]), tuple(columns)


def regimens_of(
    found: dict[str, Cells],
    others: dict[Any, Cells],
    records: Floats,
    firsts: Ints,
    rows: np.ndarray,
) -> np.ndarray:
    """Return the regimen of each of these rows. One lasts until its clock is set back."""
    time, acts = records[:, at.TIME], records[:, at.KIND] > 0
    new = np.arange(len(time)) == firsts
    back = np.append(False, np.diff(time) < 0) & ~new
    found["TIME"].refuse(
        back & (records[:, at.KIND] < at.RESET),
        "earlier than in the record before it. Sort each subject's records by time, add the dates "
        "of clock times, or restart the clock with EVID 3 or 4.",
    )
    course = np.cumsum(new | back) - 1
    # A record's turn rises each time that a dose follows a sample at the same time.
    moment = new | np.append(True, np.diff(time) != 0)
    rises = np.cumsum(acts & ~np.roll(acts, 1) & ~moment)
    records[:, at.TURN] = rises - rises[moment][np.cumsum(moment) - 1]
    history, names = _history(others, firsts, course)
    bounds = np.append(np.flatnonzero(new | back), len(time))
    keys = course[rows] * (len(time) + 1) + records[rows, at.TURN].astype(np.int64)
    distinct, which = np.unique(keys, return_inverse=True)
    regimens, tables, last = np.empty(len(distinct), dtype=object), (records, history), -1
    for j, (number, turn) in enumerate(zip(*np.divmod(distinct, len(time) + 1), strict=True)):
        start, stop = bounds[number : number + 2]
        if number != last:
            tables, last = (records[start:stop], history[start:stop]), number
        regimens[j] = Regimen._of(*tables, names, int(turn), int(number - course[firsts[start]]))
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
