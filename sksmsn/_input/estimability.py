"""Refusing training data from which the model cannot be estimated."""

from collections.abc import Sequence
from itertools import compress, product

import numpy as np

from sksmsn._input.column import plain
from sksmsn._input.covariates import Covariate
from sksmsn._input.rows import Rows
from sksmsn._input.schema import Schema
from sksmsn._input.shifts import moved_parameters, terms_by_row
from sksmsn._input.table import Table
from sksmsn._kernels.panel import LEVEL, Panel
from sksmsn._utils.messages import listing, warn
from sksmsn._utils.typing import Floats


def _check_measured(schema: Schema, panel: Panel) -> None:
    if not schema.is_marked:
        return
    measured = (panel.sides == 0) | np.isfinite(panel.far_ends)  # an interval measures roughly
    if not measured.any():
        raise ValueError(
            f"All {len(panel.y)} rows are censored, so there is nothing to estimate the errors "
            "from. Check that lower_limit and upper_limit are on the scale of y, which here lies "
            "at or beyond them in every row."
        )
    codes = panel.marks[measured, LEVEL].astype(np.int64)
    counts = np.bincount(codes, minlength=len(schema.error_levels))
    if schema.error_levels and counts.min() < 2:
        raise ValueError(
            f"The level {schema.error_levels[counts.argmin()]!r} of error_by has {counts.min()} "
            "measured rows, too few for a variance of its own. Merge it with another level."
        )


def check_cells(schema: Schema, table: Table, held: np.ndarray) -> None:
    """Refuse a factor of one level, and a level or a cell of an interaction that has no rows."""
    for parameter, term, own in schema.placed_terms():
        factors = [factor for factor in term.factors.values() if factor.levels is not None]
        levels = [factor.levels or () for factor in factors]
        for factor, found in zip(factors, levels, strict=True):
            if len(found) == 1:
                raise ValueError(
                    f"The covariate {factor.name!r} is constant: every subject has {found[0]!r}. "
                    "Remove it from covariates. To hold its effect with fixed, give it a "
                    "categorical dtype that declares every level."
                )
        if not factors or held[own].any():
            continue
        columns = {key: table.column(table.position(key, "covariates")) for key in term.keys}
        covariates = {key: Covariate.of(columns[key], schema.levels[key]) for key in columns}
        cells = set(zip(*(factor.codes(covariates).tolist() for factor in factors), strict=True))
        every_cell = product(*(range(len(found)) for found in levels))
        if empty := next((cell for cell in every_cell if cell not in cells), None):
            parts = zip(factors, levels, empty, strict=True)
            cell = " and ".join(f"{factor.name} = {found[j]!r}" for factor, found, j in parts)
            raise ValueError(
                f"No row has {cell}, so the term {term.name} of "
                f"{schema.param_names[parameter]!r} cannot be estimated. Leave it out or merge "
                "levels. For just the cells that occur, join their labels into one column."
            )


def check_subjects(schema: Schema, rows: Rows, *, mixed: bool) -> None:
    """A `mixed` model has random effects."""
    if len(rows.panel.y) == 1:
        raise ValueError("X has only 1 sample. A fit needs rows from at least two subjects.")
    if mixed and rows.ids is not None and len(rows.ids) == 1:
        raise ValueError(
            f"All rows belong to a single subject, {plain(rows.ids[0])!r} in "
            f"{schema.group_name!r}, but random effects need at least two subjects. "
            "Check that group_col or groups holds the subject ids. To fit one subject, set "
            "random=[]. To forecast one from published values, use with_estimates."
        )


def check_estimable(schema: Schema, panel: Panel, held: np.ndarray, *, linear: bool) -> None:
    """`held` marks the coefficients that are not estimated."""
    _check_measured(schema, panel)
    if panel.y.min() == panel.y.max():
        raise ValueError(
            f"The response {schema.response_name!r} is constant ({panel.y[0]:g} in every row), "
            "so there is nothing to fit. Check that y is the right column."
        )
    design = terms_by_row(panel) if len(panel.shifts.targets) else panel.design
    for parameter, name in enumerate(schema.param_names):
        if schema.terms[parameter]:
            terms = np.flatnonzero(moved_parameters(panel) == parameter)[1:]
            terms = terms[~held[terms]]
            names = [schema.coef_names[j].removeprefix(f"{name}.") for j in terms]
            if fault := _dependence(design[:, terms], names):
                raise ValueError(
                    f"Among the covariates of {name!r}, {fault} over the {panel.n_subjects} "
                    "subjects, so not every effect can be estimated. Remove one from covariates, "
                    "or hold its coefficient with fixed."
                )
    if linear and (fault := _dependence(panel.features, schema.feature_names)):
        warn(
            f"Among the features, {fault}, so the linear model's coefficients are not unique. "
            "Leave one out with feature_cols."
        )


def _dependence(matrix: Floats, names: Sequence[str]) -> str | None:
    """Say which columns depend linearly on each other and an intercept, in whatever units."""
    columns = matrix.T.copy()
    low, high = columns.min(axis=1), columns.max(axis=1)
    constant = high - low <= 1e-14 * abs(high)
    if constant.any():
        return f"{names[int(constant.argmax())]!r} is constant"
    if len(columns) < 2:
        return None
    columns -= columns.mean(axis=1, keepdims=True)
    columns /= (high - low)[:, None]
    gram = columns @ columns.T
    norms = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    involved = abs(vectors[:, values < 1e-12]).sum(axis=1) > 1e-5
    if not involved.any():
        return None
    return f"{listing(compress(names, involved))} are collinear"
