"""From a column of regimens to the records that a system's curve walks through."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksmsn._input.column import Column, shown
from sksmsn._input.layout import Layout
from sksmsn._input.table import Table
from sksmsn._kernels.systems import layout as at
from sksmsn._utils.arrays import paired
from sksmsn._utils.messages import listing, warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.dosing._regimen import Censoring, History, Regimen


def find_regimens(table: Table) -> int | None:
    """Return the column ``REGIMEN``, or else the one that holds regimens under another name."""
    columns = [j for j in range(table.n_columns) if table.key(j) == "REGIMEN"]
    columns = columns or [
        j
        for j in range(table.n_columns)
        if isinstance(table.column(j, twins=True).values[0], Regimen)
    ]
    if len(columns) > 1:
        raise ValueError(
            f"Each of {listing(map(table.key, columns))} holds regimens. Call one of them REGIMEN."
        )
    return columns[0] if columns else None


def distinct_regimens(values: np.ndarray) -> tuple[list[Any], Ints]:
    """Return the distinct objects of a column, and each row's position among them."""
    values = values.astype(object)
    codes = pd.factorize(np.fromiter(map(id, values), np.int64, len(values)))[0]
    return values[np.unique(codes, return_index=True)[1]].tolist(), codes


def recorded_labels(column: Column | None, histories: Sequence[tuple[Any, ...]]) -> list[list[str]]:
    """Return the labels that the regimens have recorded of each column."""
    regimens = [] if column is None else distinct_regimens(column.values)[0]
    pairs = {
        pair
        for one in regimens
        if isinstance(one, Regimen)
        for pair in zip(one._history.names, one._history.labels, strict=True)
    }
    return [
        sorted({label for name, labels in pairs if name in names for label in labels})
        for names in histories
    ]


class Recorded(NamedTuple):
    """What the regimens have recorded of one column."""

    changes: bool = False  # whether it does within any of them
    is_dose_only: bool = False
    has_several_doses: bool = False  # whether any of them has, so that a record could matter


def recorded_of(column: Column | None, names: tuple[Any, ...]) -> Recorded:
    """Look for a column under any of its `names`."""
    if column is None:
        return Recorded()
    found = distinct_regimens(column.values)[0]
    regimens = {id(one._records): one for one in found if isinstance(one, Regimen)}.values()
    changes = is_dose_only = has_several_doses = False
    for one in regimens:
        history = one._history
        if known := [name for name in names if name in history.names]:
            values = history.values[:, history.names.index(known[0])]
            changes = changes or np.fmin.reduce(values) < np.fmax.reduce(values)
            is_dose_only |= known[0] in history.dose_only
        doses = one._records[one._records[:, at.AMOUNT] > 0]
        has_several_doses = has_several_doses or len(doses) + doses[:, at.ADDITIONAL].sum() > 1
    return Recorded(bool(changes), is_dose_only, bool(has_several_doses))


def _distinct(column: Column | None, layout: Layout) -> tuple[list[Regimen], Ints]:
    """Return the regimens, and each panel row's position among them."""
    if column is None:
        none = Regimen._of(np.zeros((0, at.FIELDS)), History(np.zeros((0, 0))), 0, 0, Censoring())
        return [none], np.zeros(layout.offsets[-1], dtype=np.int64)
    regimens, codes = distinct_regimens(layout.arrange(column.values))
    for j, regimen in enumerate(regimens):
        if not isinstance(regimen, Regimen):
            row = int(np.argmax(codes == j))
            raise ValueError(
                f"{column.title} must hold a dosing.Regimen in every row, but has "
                f"{column.show(layout.source(row))}. Regimens do not survive a CSV file or a "
                "conversion to numbers: make X with dosing.read_records, and pass the column on."
            )
    return regimens, codes


def _recorded(history: History, position: int, column: Column) -> Floats | None:
    """Return a column's history in its own coding, or None if just one of the two is text."""
    values = history.values[:, position]
    labels = history.labels[position]
    if bool(labels) != bool(column.levels):
        return None
    if not labels:
        return values
    is_known = ~np.isnan(values)
    codes = np.array([column.levels.index(one) if one in column.levels else -1 for one in labels])
    recoded = np.where(is_known, codes[np.where(is_known, values, 0).astype(np.int64)], np.nan)
    if (recoded < 0).any():
        unseen = labels[int(values[np.argmax(recoded < 0)])]
        raise ValueError(
            f"A regimen has recorded {unseen!r} for {column.title}, which fit did not see. Use one "
            f"of {listing(column.levels)}, or refit on data that include it."
        )
    return recoded


def _pack(
    regimens: list[Regimen], columns: list[Column], histories: Sequence[tuple[Any, ...]]
) -> Floats:
    """Return each regimen's records, and its closing one, with the columns' values."""
    end = np.zeros((1, at.FIELDS))
    end[0, at.TIME] = np.inf
    sizes = np.array([len(one._records) + 1 for one in regimens])
    events = np.full((sizes.sum(), at.FIELDS + len(histories)), np.nan)
    parts = [part for one in regimens for part in (one._records, end)]
    np.concatenate(parts, out=events[:, : at.FIELDS])
    for j, names in enumerate(histories):
        if "TIME" in names:  # which is the next record's, as in NONMEM
            events[:, at.FIELDS + j] = np.where(
                events[:, at.TIME] < np.inf, events[:, at.TIME], np.nan
            )
        if not names:
            continue
        for one, start in zip(regimens, sizes.cumsum() - sizes, strict=True):
            history = one._history
            known = [name for name in names if name in history.names]
            if not known:
                continue
            values = _recorded(history, history.names.index(known[0]), columns[j])
            if values is None:
                continue
            own = events[start : start + len(values)]
            own[:, at.FIELDS + j] = values
            if known[0] in history.dose_only:  # so the records that follow a dose say nothing of it
                kinds = own[:, at.KIND].astype(np.int64)
                own[:, at.KIND] = np.where(kinds & at.DOSE, kinds | at.KEEPS_ITS_VALUES, kinds)
    return events


def _check_history(
    column: Column, layout: Layout, time: Floats, table: Ints, events: Floats, history: Floats
) -> None:
    """Make sure that a column's changes within a subject are those that the regimens know."""
    values, known = layout.arrange(column.numbers()), ~np.isnan(history)
    owner = np.cumsum(np.roll(events[:, at.TIME] == np.inf, 1)) - 1
    unknown = ~np.isin(table, owner[known])
    changes = (abs(layout.steps(values)) > 0) & (np.diff(table) == 0) & unknown[1:]
    if changes.any():
        warn(
            f"{column.title} changes within subject {layout.subject(int(changes.argmax()))}, whose "
            "regimen holds no record of that, so each row takes its own value as if it had always "
            "held. To follow the changes, add the column before dosing.read_records."
        )
    if (samples := known & (events[:, at.KIND] == 0)).any():
        theirs = pd.DataFrame({0: owner, 1: events[:, at.TIME], 2: history})[samples]
        ours = pd.DataFrame({0: table, 1: time, 2: values})

        def among(count: int) -> np.ndarray:
            keys = (
                pd.util.hash_pandas_object(f.iloc[:, :count], index=False) for f in (ours, theirs)
            )
            return next(keys).isin(next(keys)).to_numpy()

        if (differs := among(2) & ~among(3)).any():
            raise ValueError(
                f"{column.title} has {column.show(layout.source(int(differs.argmax())))}, but "
                "changes in time, and the row's regimen recorded another value then. Transform it "
                "before dosing.read_records or within the curve, or give the row a new Regimen."
            )
        following = np.searchsorted(paired(owner, events[:, at.TIME]), paired(table, time))
        between = (events[following, at.TIME] > time) & (abs(history[following] - values) > 0)
        if between.any():
            row = int(between.argmax())
            recorded = shown(history[following[row]], column.levels)
            warn(
                f"{column.title} has {column.show(layout.source(row))}, where the row's regimen "
                f"has {recorded}, the value of its next record. The row's own "
                "value is used. To follow the records, give each new row the next one's value."
            )


def read_regimens(
    column: Column | None,
    features: list[Column],
    histories: Sequence[tuple[Any, ...]],
    layout: Layout,
    *,
    correlated: bool = False,
    unshared: bool = False,
) -> tuple[Layout, Floats, Floats]:
    """Return the rows in the order of the walk, X's last two columns, and the events.

    The time is the first of `features`. For each of the others, `histories` has the names that a
    regimen may know it by, if it acts on the state. If `unshared`, subjects that have the same
    regimen each get a copy of its records.
    """
    regimens, codes = _distinct(column, layout)
    subjects = np.zeros(len(regimens), dtype=np.int64)
    if unshared:
        codes, pairs = pd.factorize(layout.spread(layout.offsets[:-1]) * len(regimens) + codes)
        subjects, originals = np.divmod(pairs, len(regimens))
        regimens = [regimens[j] for j in originals]
    # Regimens that differ only in their turn or censoring share their records.
    tables = pd.factorize(np.array([id(one._records) for one in regimens]))[0]
    tables = pd.factorize(subjects * len(regimens) + tables)[0]
    owners = [regimens[j] for j in np.unique(tables, return_index=True)[1]]
    events = _pack(owners, features[1:], histories)
    turn, occasion = np.array([(one._turn, one._occasion) for one in regimens])[codes].T
    table, time = tables[codes], layout.arrange(features[0].numbers())
    if correlated and (abs(layout.steps(1.0 * occasion)) > 0).any():
        raise ValueError(
            "correlation needs one clock for each subject, but a reset sets TIME back. Let the "
            "times run on across the reset, or set correlation=None."
        )
    if not correlated and any(
        (layout.steps(1.0 * key) < 0).any() for key in (occasion, table, time, turn)
    ):
        within = np.lexsort((turn, time, table, occasion, layout.spread(layout.offsets[:-1])))
        layout = layout._replace(order=within if layout.order is None else layout.order[within])
        table, time, turn = table[within], time[within], turn[within]
    for j in (j for j, names in enumerate(histories) if names and "TIME" not in names):
        _check_history(features[1 + j], layout, time, table, events, events[:, at.FIELDS + j])
    needed = (events[:, at.KIND] > 0) | (events[:, at.TIME] == np.inf)
    events = events[needed | ~np.isnan(events[:, at.FIELDS :]).all(axis=1)]
    firsts = np.flatnonzero(np.roll(events[:, at.TIME] == np.inf, 1))
    return layout, np.column_stack([firsts[table], turn]).astype(np.float64), events
