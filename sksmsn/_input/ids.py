"""Subject ids: where they come from, and which of them are the same subject."""

from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from sksmsn._input.column import Column, MissingValueError, is_missing, may_be_rounded, plain
from sksmsn._input.labels import describe_duplicates, near_duplicates, near_matches
from sksmsn._input.table import Table, check_alignment, read_vector
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Ints
from sksmsn.exceptions import MissingGroupsWarning

HOW_TO_GIVE_IDS = "Set group_col to the column of X that holds them, or pass groups=."


def read_ids(X: Any, groups: Any, group_col: Any) -> np.ndarray | None:
    """One id per row, from ``group_col`` or else ``groups``; None if neither is given."""
    table = Table(X)
    position = None if group_col is None else table.position(group_col, "group_col")
    ids = id_column(table, position, groups)
    if ids is None:
        return None
    require_ids(ids, ids.values)
    check_ids(ids, pd.unique(ids.values))
    return ids.values.copy()


def id_column(table: Table, position: int | None, groups: Any) -> Column | None:
    """The ids. Given both ways, the column is used and must split the rows as ``groups`` does."""
    column = None if position is None else table.column(position)
    if groups is None:
        return column
    if isinstance(groups, str):
        raise ValueError(
            f"groups takes one id per row. To name a column, set group_col={groups!r}."
        )
    given, _ = read_vector(groups, "groups", table.n_rows)
    check_alignment(table, given.row_labels, "groups")
    if column is None:
        return given
    # Codes in order of first appearance are equal exactly when the partitions are.
    differs = pd.factorize(column.values)[0] != pd.factorize(given.values)[0]
    if differs.any():
        require_ids(column, column.values)
        require_ids(given, given.values)
        raise ValueError(
            f"{column.title} (group_col) and groups split the rows into different subjects, "
            f"first at {column.where(differs.argmax())}. Give only one, or make them agree."
        )
    return column


def require_ids(column: Column, distinct: np.ndarray) -> None:
    """Refuse missing ids. ``distinct`` has each of the column's values at least once."""
    if is_missing(distinct).any():
        row = is_missing(column.values).argmax()
        text = f"{column.title} has a missing subject id at {column.where(row)}."
        raise MissingValueError.at(row, f"{text} Give such rows an id, or drop them.")


def check_ids(column: Column, distinct: np.ndarray) -> None:
    """Warn of ids that may have been split by spelling, or merged by rounding."""
    if distinct.dtype.kind in "OUT" and (pairs := near_duplicates(distinct.tolist())):
        warn(describe_duplicates(column.title, pairs, "subjects"), MissingGroupsWarning)
    if may_be_rounded(distinct):
        warn(
            f"{column.title} holds subject ids as floats too large to keep every digit, so "
            "different subjects may have been merged. Keep them as integers or text from the "
            "start, in a data frame or in groups.",
            MissingGroupsWarning,
        )


def match_subjects(known_ids: np.ndarray, ids: np.ndarray, *, quietly: bool = False) -> Ints:
    """The position of each id in ``known_ids``, or -1. Warns of an id that nearly matches."""
    known_ids, ids = np.asarray(known_ids), np.asarray(ids)
    if known_ids.dtype == ids.dtype and np.array_equal(known_ids, ids):
        return np.arange(len(ids), dtype=np.int64)
    positions = {known: j for j, known in enumerate(_hashable(known_ids))}
    found = np.fromiter(map(positions.get, _hashable(ids), repeat(-1)), np.int64, len(ids))
    unseen = ids[found < 0]
    if len(unseen) and not quietly and not {known_ids.dtype.kind, ids.dtype.kind} <= set("biuf"):
        pair = next(near_matches(list(positions), _hashable(unseen)), None)
        if pair is not None:
            warn(
                f"Subject {plain(pair[0])!r} is treated as new, but differs from the known subject "
                f"{plain(pair[1])!r} only by type, case or spaces. If they are the same, write "
                "the ids as they were in fit.",
                MissingGroupsWarning,
            )
    return found


def _hashable(ids: np.ndarray) -> list[Any]:
    # NumPy's tolist gives integers or datetimes, depending on a date's unit.
    return (pd.Index(ids) if ids.dtype.kind in "mM" else ids).tolist()


def join_ids(known: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Join two arrays of ids, so that none changes its type or loses a digit."""
    kinds = {known.dtype.kind, new.dtype.kind}
    if len(kinds) == 1 and kinds != {"f"}:
        return np.concatenate([known, new])
    if kinds <= set("iuf"):
        with np.errstate(invalid="ignore", over="ignore"):
            cast = new.astype(known.dtype)
        if cast.tolist() == new.tolist():
            return np.concatenate([known, cast])
    labels = _hashable(known) + _hashable(new)
    return np.fromiter(labels, dtype=object, count=len(labels))
