"""Subject ids: where they come from, and which of them are the same subject."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sksmsn._input.column import Column, is_missing, plain
from sksmsn._input.table import Table, read_vector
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
        raise ValueError(
            f"{column.title} has a missing subject id at {column.where(row)}. "
            "Give such rows an id, or drop them."
        )


def match_subjects(known_ids: np.ndarray, ids: np.ndarray) -> Ints:
    """The position of each id in ``known_ids``, or -1. Warns of an id that nearly matches."""
    known_ids, ids = np.asarray(known_ids), np.asarray(ids)
    if known_ids.dtype == ids.dtype and np.array_equal(known_ids, ids):
        return np.arange(len(ids), dtype=np.int64)
    positions = {known: j for j, known in enumerate(_hashable(known_ids))}
    found = np.fromiter(map(positions.get, _hashable(ids), repeat(-1)), np.int64, len(ids))
    unseen = ids[found < 0]
    if len(unseen) and not {known_ids.dtype.kind, ids.dtype.kind} <= set("biuf"):
        pair = next(_near_matches(list(positions), _hashable(unseen)), None)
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


def _near_matches(known: list[Any], unseen: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Pairs of an unseen and a known id that differ only by type, case or spaces."""
    spellings = dict(zip(map(_spelling, known), known, strict=True))
    yield from ((new, spellings[text]) for new in unseen if (text := _spelling(new)) in spellings)
    yield from _spelt_numbers(unseen, known)
    yield from ((new, old) for old, new in _spelt_numbers(known, unseen))


def _spelling(label: Any) -> str:
    return "".join(str(label).split()).casefold()


def _spelt_numbers(texts: list[Any], others: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Pairs such as "007" and 7, or "1" and 1.0."""
    numbers = {x: x for x in others if type(x) is not str and isinstance(x, Real)}
    for text in texts if numbers else ():
        if isinstance(text, str):
            with suppress(ValueError, KeyError):
                yield text, numbers[float(text)]  # type: ignore[index]
