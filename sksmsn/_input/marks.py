"""What the model knows of a row besides its features: its limits, level and weight."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from sksmsn._input.column import Column, plain
from sksmsn._input.covariates import encode, label_levels
from sksmsn._input.regimens import find_regimens
from sksmsn._input.schema import Schema
from sksmsn._input.table import Table, is_position
from sksmsn._kernels.panel import LEVEL, LOWER, UNIT, UPPER
from sksmsn._utils.typing import Floats
from sksmsn.dosing._responses import LIMIT_COLUMNS

_LIMITS = {"lower_limit": (LOWER, -np.inf), "upper_limit": (UPPER, np.inf)}


def _limit(table: Table, limit: Any, argument: str) -> tuple[Any, ...] | float | None:
    """Return a number, or the key of a column in a tuple. A number is never a column."""
    if limit is None:
        return None
    if isinstance(limit, Real) and not isinstance(limit, bool):
        if np.isnan(float(limit)):
            raise ValueError(f"{argument} is NaN. Give a number, a column's label or None.")
        return float(limit)
    if np.ndim(limit) and not isinstance(limit, tuple):
        raise ValueError(
            f"{argument} takes one number, or the label of a column of X. For a limit that differs "
            "between rows, add it to X, so that it follows the rows through cross-validation."
        )
    if table.labels is None or is_position(limit):
        raise ValueError(f"{argument}={limit!r} names a column, so X must be a data frame.")
    return (table.key(table.position(limit, argument)),)


def with_file_limits(table: Table, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, with the limits that `read_records` found in place of None."""
    labels = table.labels or ()
    # A ColumnTransformer puts its step's name in front.
    found = {str(label).rpartition("__")[2]: label for label in labels}
    known = {name: found[column] for name, column in LIMIT_COLUMNS.items() if column in found}
    unset = {name: label for name, label in known.items() if options.get(name) is None}
    return dict(options) | (unset if unset and find_regimens(table) is not None else {})


def describe_marks(table: Table, response: Column, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the schema's entries for the estimator's arguments of the same names."""
    found: dict[str, Any] = {name: _limit(table, options.get(name), name) for name in _LIMITS}
    for name in ("error_by", "weight_col"):
        if options.get(name) is not None:
            found[name] = table.key(table.position(options[name], name))
    if "error_by" in found:
        column = table.column(table.position(found["error_by"], "error_by"))
        found["error_levels"] = levels = label_levels(column)
        if len(levels) > max(table.n_rows // 3, 2):
            raise ValueError(
                f"{column.title} (error_by) has {len(levels)} levels in {table.n_rows} rows, too "
                "many for a variance each. Group them, or give known precisions in weight_col."
            )
        # Each level's spread is its unit, so that responses of any size fit alike.
        y, codes = response.numbers(infinite=True), encode(column, levels)
        parts = [y[(codes == code) & np.isfinite(y)] for code in range(len(levels))]
        spreads = [(len(part) and (part.std() or abs(part[0]))) or 1.0 for part in parts]
        found["error_units"] = tuple(float(spread / spreads[0]) for spread in spreads)
    return found


def marked_columns(entries: Mapping[str, Any]) -> list[Any]:
    """Return the columns that `describe_marks` names."""
    limits = [entries[name][0] for name in _LIMITS if isinstance(entries[name], tuple)]
    return limits + [entries[name] for name in ("error_by", "weight_col") if name in entries]


def _weights(column: Column) -> Floats:
    weights = column.numbers()
    if not (weights > 0).all():
        raise ValueError(
            f"{column.title} (weight_col) has the weight {column.show((weights <= 0).argmax())}, "
            "but weights must be positive. To give a row no weight, leave it out."
        )
    return weights


def read_marks(
    schema: Schema, columns: Mapping[Any, Column], n_rows: int, with_limits: bool
) -> Floats:
    """Return a panel's ``marks``, in input order, from whichever of their columns are given."""
    if not schema.is_marked:
        return np.empty((n_rows, 0))
    marks = np.tile([-np.inf, np.inf, 0.0, 1.0], (n_rows, 1))
    for name, (j, absent) in _LIMITS.items():
        if with_limits and (limit := getattr(schema, name)) is not None:
            if isinstance(limit, tuple):
                limit = columns[limit[0]].numbers(infinite=True, missing=True)
            marks[:, j] = np.where(np.isnan(limit), absent, limit)
    if (crossed := marks[:, LOWER] >= marks[:, UPPER]).any():
        row = int(crossed.argmax())
        where = next((f" at {column.where(row)}" for column in columns.values()), "")
        raise ValueError(
            f"lower_limit, {plain(marks[row, LOWER])}, is not below upper_limit, "
            f"{plain(marks[row, UPPER])}{where}. Check whether they are swapped."
        )
    if schema.error_by is not None and schema.error_by in columns:
        column = columns[schema.error_by]
        codes = encode(column._replace(title=f"{column.title} (error_by)"), schema.error_levels)
        marks[:, LEVEL], marks[:, UNIT] = codes, np.array(schema.error_units)[codes]
    if schema.weight_col is not None and schema.weight_col in columns:
        marks[:, UNIT] /= np.sqrt(_weights(columns[schema.weight_col]))
    return marks


def censor(response: Column, marks: Floats) -> Floats:
    """Return the responses, with each that is beyond a limit at that limit."""
    if not marks.shape[1]:
        return response.numbers()
    # The log of a zero below the limit is an ordinary censored value.
    clipped = response.numbers(infinite=True).clip(marks[:, LOWER], marks[:, UPPER])
    return response._replace(values=clipped).numbers()
