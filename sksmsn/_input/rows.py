"""Reading rows into a panel, under a schema that is already known."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksmsn._input.arranging import UNLABELLED, Columns
from sksmsn._input.column import Column
from sksmsn._input.design import build_design
from sksmsn._input.ids import HOW_TO_GIVE_IDS, check_ids, id_column
from sksmsn._input.layout import (
    group_rows,
    require_distinct_times,
    require_whole_times,
    row_numbers,
    sort_by_time,
)
from sksmsn._input.limits import censor, check_unused_limits, file_limit_columns, optional_limits
from sksmsn._input.marks import check_intervals, read_marks
from sksmsn._input.pitfalls import check_duplicates, check_row_order, explaining_layout
from sksmsn._input.regimens import find_regimens
from sksmsn._input.schema import Schema, locate_columns
from sksmsn._input.table import Table, check_alignment, read_vector
from sksmsn._input.texts import coded
from sksmsn._kernels.panel import Panel
from sksmsn._utils.typing import Floats, Ints


class Rows(NamedTuple):
    """A panel, and the way back from it to the user's rows."""

    panel: Panel
    ids: np.ndarray | None  # one per subject; None if none were given, so each row is a subject
    order: Ints  # panel row j is input row order[j]
    index: pd.Index | None  # type: ignore[assignment]
    labels: Mapping[float, Any] = {}  # of the subgroups, by key

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Per-row results, along the first axis, back in input order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def clipped(self, values: Floats) -> Floats:
        """Values in input order, censored at their rows' limits."""
        return self.restore(self.panel.clipped(values[self.order]))


def read_rows(
    schema: Schema,
    X: Any,
    y: Any = None,
    groups: Any = None,
    *,
    need_ids: bool = False,
    ignore_ids: bool = False,
    noisy: bool = False,
) -> Rows:
    """Read data for a fitted model. With ``ignore_ids``, ids and times are not looked at.

    Rows that have responses, or are `noisy`, need the columns that scale their errors.
    """
    table = Table(X)
    with explaining_layout(table):
        return _read(schema, table, y, groups, need_ids, ignore_ids, noisy)


def _read(
    schema: Schema, table: Table, y: Any, groups: Any, need_ids: bool, ignore_ids: bool, noisy: bool
) -> Rows:
    required = [*schema.feature_cols, *schema.levels]
    if y is not None or noisy or (schema.correlation and not ignore_ids):
        required += schema.error_cols
    required += [] if schema.regimen_col is None else [schema.regimen_col]
    required += [] if schema.subgroup_col is None or ignore_ids else [schema.subgroup_col]
    limit_cols = [] if y is None else schema.limit_cols
    required += [key for key in limit_cols if key not in optional_limits(schema)]
    positions = locate_columns(schema, table, required)
    marked = [key for key in schema.error_cols + limit_cols if key in positions]
    regimens = None if schema.regimen_col is None else positions[schema.regimen_col]
    if schema.histories is not None and regimens is None:  # a model fitted without doses
        regimens = find_regimens(table)
    response = None if y is None else read_vector(y, "y", table.n_rows)[0]
    if response is not None:
        check_unused_limits(schema, table, response)
    ids = time = None
    if not ignore_ids:
        ids = id_column(table, positions.get(schema.group_col), groups)
        if ids is None and need_ids:
            raise ValueError(f"These rows need subject ids. {_how_to_give_ids(schema)}")
        if schema.time_col is not None and schema.time_col in positions:
            time = table.column(positions[schema.time_col])
        elif schema.time_col is not None and schema.correlation and ids is not None:
            raise ValueError(
                f"X lacks the column {schema.time_col!r} (time_col), which "
                f"correlation={schema.correlation!r} needs. Add it."
            )
    return assemble(
        schema,
        table,
        features=[table.column(positions[key]) for key in schema.feature_cols],
        covariates={key: table.column(positions[key]) for key in schema.levels},
        marked={key: table.column(positions[key]) for key in marked},
        regimens=None if regimens is None else table.column(regimens),
        response=response,
        ids=ids,
        time=time,
        subgroups=_subgroup_column(schema, table, positions),
    )


def _subgroup_column(schema: Schema, table: Table, positions: dict[Any, int]) -> Column | None:
    if schema.subgroup_col is None:
        return None
    if schema.subgroup_col in positions:
        return table.column(positions[schema.subgroup_col])
    return Column(np.zeros(table.n_rows), UNLABELLED)  # the population's curve needs none


def _how_to_give_ids(schema: Schema) -> str:
    if schema.group_col is None:
        return HOW_TO_GIVE_IDS
    return f"Add the column {schema.group_col!r} (group_col) to X, or pass groups=."


def assemble(
    schema: Schema,
    table: Table,
    *,
    features: list[Column],
    covariates: dict[Any, Column],
    marked: dict[Any, Column],
    regimens: Column | None,
    response: Column | None,
    ids: Column | None,
    time: Column | None,
    subgroups: Column | None,
) -> Rows:
    """Check the columns and copy them into a panel."""
    n_rows = table.n_rows
    features = coded(features, schema.text_levels)
    if response is not None:
        marked = marked | file_limit_columns(schema, table, response, marked)
    layout = group_rows(ids, n_rows)
    if ids is not None and layout.ids is not None:
        check_ids(ids, layout.ids)
    if time is None:
        times = row_numbers(layout)
    else:
        layout, times = sort_by_time(layout, time)
        if schema.correlation not in (None, "car1") and ids is not None:
            require_whole_times(time, str(schema.correlation))

    columns = Columns(schema, features, covariates, subgroups, regimens, layout)
    layout, times, X, events, shifts = columns.arranged(layout, times)
    if schema.correlation:
        series = columns.series(layout, X)
        if time is None:
            check_row_order(table, series, schema.correlation)
            times = row_numbers(series)
        elif response is not None:  # a time may be forecast twice, but not observed twice
            require_distinct_times(time, series, times)
    marks, y = read_marks(schema, marked, n_rows, response is not None), np.full(n_rows, np.nan)
    if response is not None:
        y = censor(response, marks)
        if schema.has_limits:
            check_intervals(marked, y, marks)
        y = layout.arranged_copy(y)
    design, owner, targets = build_design(schema, columns.covariates, columns.changing, layout)
    panel = Panel(
        X=X,
        y=y,
        time=times,
        offsets=layout.offsets,
        design=design,
        owner=owner,
        marks=layout.arrange(marks),
        events=events,
        marked=schema.is_marked,
        shifts=shifts._replace(targets=targets),
    )
    if response is not None:
        check_alignment(table, response.row_labels, "y")
        check_duplicates(panel, time is not None, ids is not None)
    order = np.arange(n_rows, dtype=np.int64) if layout.order is None else layout.order
    return Rows(panel, layout.ids, order, table.index, columns.labels)
