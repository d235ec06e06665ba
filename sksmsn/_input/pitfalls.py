"""Tables that can be read, but probably not as they were meant. Each check warns or explains."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from sksmsn._input.column import Column, MissingValueError, is_missing
from sksmsn._input.layout import Layout
from sksmsn._input.table import Table
from sksmsn._kernels.panel import Panel
from sksmsn._utils.messages import listing, warn
from sksmsn._utils.typing import Floats

_NUMBERED = re.compile(r"(\D*)\d+(?:\.\d+)?(\D*)")
_TIME_WORDS = re.compile(r"(?<![a-z])(t|time|hour|day|week|month|year|age|visit|date)s?(?![a-z])")


def wide_hint(table: Table) -> str:
    """Return a sentence on how to melt X, if it seems to have a column for each occasion."""
    labels = table.labels or ()
    # Columns labelled 0, 1, 2, ... are those of an array.
    matches = [
        (x, _NUMBERED.fullmatch(str(x))) for x in labels if labels != tuple(range(len(labels)))
    ]
    stems = Counter(match.groups() for _, match in matches if match)
    stem, count = stems.most_common(1)[0] if stems else (None, 0)
    if count < 3:
        return ""
    occasions = [x for x, match in matches if match and match.groups() == stem]
    others = [x for x in labels if x not in occasions]
    return (
        f" X may be wide, with the columns {listing(occasions)} for occasions. The model needs one "
        f"row per measurement: use data.melt(id_vars={others}, var_name='time', value_name='y'), "
        "and make the times numbers."
    )


def _has_one_row_each(table: Table, group_col: Any) -> bool:
    if group_col is None:
        return False
    with suppress(ValueError, TypeError):
        ids = table.column(table.position(group_col, "group_col")).values
        return len(pd.unique(ids)) == len(ids)
    return False


@contextmanager
def explaining_layout(table: Table, group_col: Any = None) -> Iterator[None]:
    """Let an error name its deeper cause: blank rows, or a wide table with a row for each id."""
    try:
        yield
    except ValueError as error:
        if isinstance(error, MissingValueError) and table.n_columns > 1:
            columns = [table.column(j, twins=True).values for j in range(table.n_columns)]
            blank = np.all([is_missing(values) for values in columns], axis=0)
            if blank[error.row]:
                where = "ends with" if blank[blank.argmax() :].all() else "has"
                raise ValueError(
                    f"X {where} {blank.sum()} blank rows, the first at row {blank.argmax()}, as a "
                    "spreadsheet's export often does. Remove them from X and y, as with "
                    "data.dropna(how='all')."
                ) from None
        if (
            "melt" not in str(error)
            and (hint := wide_hint(table))
            and _has_one_row_each(table, group_col)
        ):
            error.args = (f"{error}{hint}",)
        raise


def check_codes(column: Column, fix: str) -> None:
    """Warn if labels that look like whole numbers are about to be given a slope."""
    values = column.values
    if values.dtype.kind not in "OUT" and column.categories is None:
        return
    distinct = pd.unique(values[:10_000]).tolist()
    texts = [value.strip() for value in distinct if isinstance(value, str)]
    whole = len(texts) == len(distinct) and all(text.lstrip("+-").isdigit() for text in texts)
    # In an array of strings every number is text, so only a leading zero marks a code.
    padded = any(len(text) > 1 and text.startswith("0") for text in texts)
    if column.categories is not None or (whole and (padded or values.dtype.kind == "O")):
        warn(
            f"{column.title} holds the labels {listing(distinct[:5])}, which are read as numbers "
            f"and get one slope. {fix} If they are numbers, use .astype(float)."
        )


def check_duplicates(panel: Panel, timed: bool, grouped: bool) -> None:
    """Warn if every row is there at least twice, as after a repeated concat or a careless merge."""
    if panel.is_censored and panel.sides.all():
        return
    y, ends = panel.y, (0, len(panel.y) - 1)
    parts = (y[: panel.offsets[1]], y[panel.offsets[-2] :]) if grouped else (y, y)
    if any(np.sum(part == y[end]) < 2 for part, end in zip(parts, ends, strict=True)):
        return
    rows = np.column_stack([panel.subject * grouped, panel.X, panel.time * timed, y])
    counts = np.unique(rows, axis=0, return_counts=True)[1]
    # With no column but the response, a few distinct values repeat by themselves.
    if counts.min() > 1 and (panel.X.size or timed or counts.min() == counts.max()):
        warn(
            f"Every row appears at least {counts.min()} times, with the same response. Each copy "
            "counts as a new measurement, which makes standard errors too small. If they are "
            "copies, use data.drop_duplicates()."
        )


def _is_monotone(layout: Layout, values: Floats) -> bool:
    steps = layout.steps(layout.arrange(values).astype(float))
    return bool((steps > 0).any() != (steps < 0).any())


def _numeric_columns(table: Table) -> Iterator[tuple[str, Floats]]:
    for j in range(table.n_columns):
        values = table.column(j, twins=True).values
        with suppress(TypeError, ValueError):
            yield (
                table.name(j),
                (values.view(np.int64) if values.dtype.kind in "mM" else values).astype(float),
            )


def check_row_order(table: Table, layout: Layout, correlation: Any) -> None:
    """Warn if row order stands in for time, but the rows seem to have been shuffled.

    It takes a sign of shuffling, and no column that runs one way within every subject.
    """
    within = np.arange(table.n_rows) - layout.spread(layout.offsets[:-1])
    if within.max() < 2:
        return
    index, shuffled = table.index, False
    if index is not None and pd.api.types.is_integer_dtype(index):
        shuffled = not _is_monotone(layout, index.to_numpy())
    if layout.order is not None:  # in long data, rows go subject by subject or time by time
        subject, visit = np.empty_like(within), np.empty_like(within)
        subject[layout.order], visit[layout.order] = layout.spread(layout.offsets[:-1]), within
        interleaved = np.count_nonzero(np.diff(subject)) > 2 * len(layout.offsets)
        shuffled |= bool(interleaved and (np.diff(visit) < 0).any())
    for name, values in _numeric_columns(table):
        if _is_monotone(layout, values):
            return
        varies = (abs(layout.steps(layout.arrange(values))) > 0).any()
        shuffled |= bool(varies and _TIME_WORDS.search(name.casefold()))
    if shuffled:
        warn(
            f"correlation={correlation!r} has no time_col, so each subject's rows are taken as a "
            "series in the order given, and they seem to be shuffled, as some searches leave "
            "them. Set time_col to the column that orders them."
        )
