"""The columns by which a plot's rows are split."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from sksmsn._input.column import plain
from sksmsn._input.expressions import BARE
from sksmsn._input.shifts import terms_by_row
from sksmsn._input.table import Table, as_list
from sksmsn._input.terms import Factor
from sksmsn._kernels.panel import LEVEL
from sksmsn._utils.messages import listing, suggestion, unknown_choice
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit

#: A numeric column with more values than this is cut into thirds.
MOST_LEVELS = 6


def _decoded(factor: Factor, columns: Floats) -> pd.Series:
    """Return a factor's values, given its columns of the design."""
    if factor.levels is None:
        return pd.Series(columns[:, 0])
    codes = cdist(columns, factor.coding(np.arange(len(factor.levels)))).argmin(axis=1)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(factor.levels)))


def kept_columns(conditional: ConditionalFit) -> dict[Any, pd.Series]:
    """Return the columns that the model keeps of its rows, in panel order."""
    schema, panel = conditional.model.schema, conditional.rows.panel
    columns = {key: pd.Series(panel.X[:, j]) for j, key in enumerate(schema.feature_cols)}
    for j, key in enumerate(schema.feature_cols):
        if labels := schema.labels_of(j):
            codes = panel.X[:, j].astype(int)
            columns[key] = pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels)))
    design = terms_by_row(panel)
    for _, term, own in schema.placed_terms():
        factor, *others = term.factors.values()
        if not others and (factor.levels or len(term.labels) == 1):
            label = factor.keys[0] if factor.expression == BARE else factor.name
            columns[label] = _decoded(factor, design[:, own])
    if schema.inner:
        own = pd.Series(panel.shifts.keys[panel.subject, panel.slots])
        names = own.map(dict(conditional.rows.labels))
        columns.setdefault(schema.subgroup_col, names.astype("category"))
    if schema.error_by is not None:
        codes = panel.marks[:, LEVEL].astype(int)
        columns[schema.error_by] = pd.Series(
            pd.Categorical.from_codes(codes, pd.Index(schema.error_levels))
        )
    return columns


def read_column(
    conditional: ConditionalFit, key: Any, argument: str, *, allow_missing: bool = False
) -> pd.Series:
    """Return a column in panel order, from the model or else from X."""
    origin = conditional.origin
    kept = kept_columns(conditional)
    table = None if origin.X is None else Table(origin.X)
    keys = [] if table is None else [table.key(j) for j in range(table.n_columns)]
    if key in list(kept) and not (origin.is_transformed and key in keys):
        return kept[key]
    if table is None:
        raise ValueError(
            f"{argument} names {key!r}, but the model keeps only {listing(kept)}."
            f"{suggestion(key, kept)} For another column, pass X and y too."
        )
    column = table.column(table.position(key, argument))
    values = pd.Series(column.values[conditional.rows.order])
    if values.isna().any() and not allow_missing:
        raise column.missing_error(conditional.rows.order[values.isna().argmax()])
    if column.categories is None:
        return values
    return values.astype(pd.CategoricalDtype(column.categories if len(column.categories) else None))


def is_numeric(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and values.nunique() > MOST_LEVELS


def _titles(conditional: ConditionalFit, key: Any) -> tuple[Ints, list[str]]:
    """Return each row's group by one column, and the groups' names."""
    values = read_column(conditional, key, "by")
    if is_numeric(values):
        codes = pd.factorize(pd.qcut(values, 3, duplicates="drop"), sort=True)[0]
        names = [f"{part.min():.4g} to {part.max():.4g}" for _, part in values.groupby(codes)]
    else:
        codes, levels = pd.factorize(values, sort=True)
        names = list(map(short, levels))
    return codes, [f"{key} {name}" for name in names]


def split_rows(conditional: ConditionalFit, by: Any) -> list[tuple[str, Ints]]:
    """Return the title and the rows of each group, by one column or by several."""
    keys = [] if by is None else as_list(by)
    if not keys:
        return [("", np.arange(len(conditional.rows.order)))]
    codes, names = zip(*(_titles(conditional, key) for key in keys), strict=True)
    cells, cell_of_row = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    return [
        (
            ", ".join(own[code] for own, code in zip(names, cell, strict=True)),
            np.flatnonzero(cell_of_row.ravel() == j),
        )
        for j, cell in enumerate(cells)
    ]


def short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(plain(value))


def has_several_responses(conditional: ConditionalFit) -> bool:
    schema = conditional.model.schema
    return schema.error_by is not None and schema.error_by in schema.feature_cols


def response_rows(conditional: ConditionalFit, response: Any) -> tuple[str, np.ndarray]:
    """Return the name of the response to draw, and mark its rows."""
    schema, panel = conditional.model.schema, conditional.rows.panel
    if response is None and not has_several_responses(conditional):
        return conditional.origin.response_name, np.ones(len(panel.y), dtype=bool)
    if schema.error_by is None:
        raise ValueError("response chooses a level of error_by, which this model does not have.")
    response = schema.error_levels[0] if response is None else response
    if response not in schema.error_levels:
        raise unknown_choice("response", response, schema.error_levels)
    rows = panel.marks[:, LEVEL] == schema.error_levels.index(response)
    if not rows.any():
        raise ValueError(f"No row has the response {response!r}.")
    return f"{conditional.origin.response_name}, {schema.error_by} {short(response)}", rows
