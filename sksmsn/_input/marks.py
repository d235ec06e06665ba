"""What the model knows of a row besides its features: its limits, level and weight."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sksmsn._input.column import Column, plain
from sksmsn._input.covariates import encode, label_levels
from sksmsn._input.limits import LIMITS, limits_in, read_limit
from sksmsn._input.schema import Schema
from sksmsn._input.table import Table
from sksmsn._kernels.panel import FAR, LEVEL, LOWER, UNIT, UPPER
from sksmsn._utils.typing import Floats
from sksmsn.dosing._responses import FAR_COLUMN


def describe_marks(
    table: Table, response: Column | None, options: Mapping[str, Any], levels: tuple[Any, ...]
) -> dict[str, Any]:
    """Return the schema's entries for the estimator's arguments of the same names.

    Without a `response`, those of `error_by` are the given `levels`.
    """
    found: dict[str, Any] = {name: read_limit(table, options.get(name), name) for name in LIMITS}
    for name in ("error_by", "weight_col"):
        if options.get(name) is not None:
            found[name] = table.key(table.position(options[name], name))
    if "error_by" not in found:
        return found
    if response is None:
        return found | {"error_levels": levels, "error_units": (1.0,) * len(levels)}

    column = table.column(table.position(found["error_by"], "error_by"))
    levels = label_levels(column)
    if len(levels) > max(table.n_rows // 3, 2):
        raise ValueError(
            f"{column.title} (error_by) has {len(levels)} levels in {table.n_rows} rows, too "
            "many for a variance each. Group them, or give known precisions in weight_col."
        )
    # Each level's spread is its unit, so that responses of any size fit alike.
    y = response.numbers(infinite=True)
    codes = encode(column, levels)
    parts = [y[(codes == code) & np.isfinite(y)] for code in range(len(levels))]
    spreads = [(len(part) and (part.std() or abs(part[0]))) or 1.0 for part in parts]
    units = tuple(float(spread / spreads[0]) for spread in spreads)
    return found | {"error_levels": levels, "error_units": units}


def marked_columns(entries: Mapping[str, Any]) -> list[Any]:
    """Return the columns that `describe_marks` names."""
    limits = [entries[name][0] for name in LIMITS if isinstance(entries[name], tuple)]
    return limits + [entries[name] for name in ("error_by", "weight_col") if name in entries]


def _weights(column: Column) -> Floats:
    weights = column.numbers()
    if not (weights > 0).all():
        raise ValueError(
            f"{column.title} (weight_col) has the weight {column.show((weights <= 0).argmax())}, "
            "but weights must be positive. To give a row no weight, leave it out."
        )
    return weights


def check_intervals(columns: Mapping[Any, Column], y: Floats, marks: Floats) -> None:
    """Refuse a censored row whose interval has its other end on the wrong side."""
    sides = 1.0 * (y <= marks[:, LOWER]) - (y >= marks[:, UPPER])
    if (wrong := (sides != 0) & (sides * marks[:, FAR] >= sides * y)).any():
        row = int(wrong.argmax())
        column = columns[FAR_COLUMN]
        raise ValueError(
            f"{column.title} has {column.show(row)}, which is not beyond that row's limit, "
            f"{plain(y[row])}. If you have transformed y, transform that column alike."
        )


def read_marks(
    schema: Schema, columns: Mapping[Any, Column], n_rows: int, with_limits: bool
) -> Floats:
    """Return a panel's ``marks``, in input order, from whichever of their columns are given."""
    if not schema.is_marked:
        return np.empty((n_rows, 0))
    marks = np.tile([-np.inf, np.inf, 0.0, 1.0, np.nan], (n_rows, 1))
    for name, (j, absent) in LIMITS.items():
        if with_limits and (limit := getattr(schema, name)) is not None:
            if isinstance(limit, tuple) and limit[0] not in columns:  # see `optional_limits`
                continue
            if isinstance(limit, tuple):
                limit = limits_in(columns[limit[0]], name)
            marks[:, j] = np.where(np.isnan(limit), absent, limit)
    if (crossed := marks[:, LOWER] >= marks[:, UPPER]).any():
        row = int(crossed.argmax())
        where = next((f" at {column.where(row)}" for column in columns.values()), "")
        raise ValueError(
            f"lower_limit, {plain(marks[row, LOWER])}, is not below upper_limit, "
            f"{plain(marks[row, UPPER])}{where}. Check whether they are swapped."
        )
    if FAR_COLUMN in columns:
        far = columns[FAR_COLUMN].numbers(infinite=True, missing=True)
        marks[:, FAR] = np.where(np.isfinite(far), far, np.nan)
    if schema.error_by is not None and schema.error_by in columns:
        column = columns[schema.error_by]
        codes = encode(column._replace(title=f"{column.title} (error_by)"), schema.error_levels)
        marks[:, LEVEL], marks[:, UNIT] = codes, np.array(schema.error_units)[codes]
    if schema.weight_col is not None and schema.weight_col in columns:
        marks[:, UNIT] /= np.sqrt(_weights(columns[schema.weight_col]))
    return marks
