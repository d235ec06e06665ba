"""Sorting rows by subject and time. Rows that are already in order are never sorted."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sksmsn._input.column import Column, plain
from sksmsn._input.ids import require_ids
from sksmsn._utils.typing import Floats, Ints


class Layout(NamedTuple):
    """Where each subject's rows are."""

    ids: np.ndarray | None
    offsets: Ints
    order: Ints | None  # None if the input is in order

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Per-row values in panel order, possibly not a copy."""
        return values if self.order is None else values[self.order]

    def arranged_copy(self, values: np.ndarray) -> np.ndarray:
        return values.copy() if self.order is None else values[self.order]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each subject's value on each of its rows."""
        return values.repeat(self.offsets[1:] - self.offsets[:-1])

    def source(self, row: int) -> int:
        """The input row of a panel row."""
        return int(row if self.order is None else self.order[row])

    def subject(self, row: int) -> str:
        """The id of a panel row's subject, for an error."""
        assert self.ids is not None
        return repr(plain(self.ids[np.searchsorted(self.offsets, row, side="right") - 1]))

    def steps(self, values: Floats) -> Floats:
        """The change from each panel row to the next: NaN where the subject changes too."""
        steps = values[1:] - values[:-1]
        steps[self.offsets[1:-1] - 1] = np.nan
        return steps


def group_rows(ids: Column | None, n_rows: int) -> Layout:
    """Sort by id, keeping each subject's rows in input order. Without ids, a row is a subject."""
    if ids is None:
        return Layout(None, np.arange(n_rows + 1, dtype=np.int64), None)
    values = ids.values
    # Working on runs of equal ids hashes and sorts one value per subject in the usual case.
    edge = np.ones(n_rows + 1, dtype=bool)
    try:
        edge[1:-1] = values[1:] != values[:-1]
    except TypeError:  # pd.NA has no truth value
        require_ids(ids, values)
        raise
    bounds = edge.nonzero()[0].astype(np.int64, copy=False)
    heads = values[bounds[:-1]]
    require_ids(ids, heads)
    if _ascending(heads):
        return Layout(heads, bounds, None)
    distinct, subject = _rank(heads)
    runs = subject.argsort(kind="stable")
    sizes = (bounds[1:] - bounds[:-1])[runs]
    starts = sizes.cumsum() - sizes
    order = np.arange(n_rows) + (bounds[runs] - starts).repeat(sizes)
    first_runs = subject[runs].searchsorted(np.arange(len(distinct)))
    return Layout(distinct, np.append(starts[first_runs], n_rows), order)


def _ascending(ids: np.ndarray) -> bool:
    try:
        return bool((ids[:-1] < ids[1:]).all())
    except TypeError:
        return False


def _rank(ids: np.ndarray) -> tuple[np.ndarray, Ints]:
    """The distinct ids in order, and the position of each id among them."""
    if ids.dtype.kind != "O":
        return np.unique(ids, return_inverse=True)
    codes, distinct = pd.factorize(ids)
    keys = distinct.tolist()
    try:
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    except TypeError:  # mixed types still need an order that does not depend on the rows'
        order = np.argsort([repr(key) for key in keys])
    return distinct[order], order.argsort()[codes]


def row_numbers(layout: Layout) -> Floats:
    """0, 1, 2, ... within each subject."""
    numbers = np.arange(layout.offsets[-1], dtype=np.float64)
    numbers -= layout.spread(numbers[layout.offsets[:-1]])
    return numbers


def sort_by_time(layout: Layout, column: Column) -> tuple[Layout, Floats]:
    """Sort each subject's rows by time, and return the times in the new order."""
    time = layout.arranged_copy(column.numbers())
    if not (layout.steps(time) < 0).any():
        return layout, time
    within = np.lexsort((time, layout.spread(layout.offsets[:-1])))
    order = within if layout.order is None else layout.order[within]
    return layout._replace(order=order), time[within]


def require_whole_times(column: Column, correlation: str) -> None:
    time = column.numbers()
    fractional = time != np.rint(time)
    if fractional.any():
        raise ValueError(
            f"correlation={correlation!r} needs whole-number times, but {column.title} has "
            f"{column.show(fractional.argmax())}. Use correlation='car1' for continuous time, "
            "or a time_col that counts the visits."
        )


def require_distinct_times(column: Column, layout: Layout, time: Floats) -> None:
    repeated = layout.steps(time) == 0
    if repeated.any():
        row = int(repeated.argmax())
        raise ValueError(
            f"{column.title} has a repeated time in subject {layout.subject(row)}: "
            f"{column.show(layout.source(row))} and {column.where(layout.source(row + 1))}. "
            "Serial correlation would make their errors identical. Average or drop the repeats, "
            "or set correlation=None."
        )
