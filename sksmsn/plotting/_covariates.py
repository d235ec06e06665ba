"""The random effects against the subjects' covariates."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._input.table import Table, as_list
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.typing import Floats
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._canvas import GUIDE, VERBATIM, dots, label, panels, shared_legend
from sksmsn.plotting._groups import is_numeric, kept_columns, read_column

_MOST_COLUMNS, _MOST_LABELS = 5, 12


def _complete_columns(table: Table) -> list[Any]:
    positions = range(table.n_columns)
    return [table.key(j) for j in positions if not pd.isna(table.column(j).values).any()]


def _by_subject(conditional: ConditionalFit, X: Any, columns: Any) -> dict[Any, pd.Series]:
    """Return each subject's first value of these columns, or of all that describe subjects."""
    panel, schema = conditional.rows.panel, conditional.model.schema
    if columns is not None:
        found = {key: read_column(conditional, X, key, "columns") for key in as_list(columns)}
    else:
        found = kept_columns(conditional)
        for key in [] if X is None else _complete_columns(Table(X)):
            if key not in (schema.group_col, schema.regimen_col, *found):
                found[key] = read_column(conditional, X, key, "columns")
        found = {
            key: values
            for key, values in found.items()
            if values.groupby(panel.subject).nunique().max() == 1 < values.nunique()
            if is_numeric(values) or values.nunique() <= _MOST_LABELS
        }
    if not found:
        raise ValueError("There is no column that describes subjects. Pass X and y, with columns=.")
    if columns is None and len(found) > _MOST_COLUMNS:
        raise ValueError(
            f"There are many columns to choose from. List some of {[*found]} in columns."
        )
    return {key: values.iloc[panel.offsets[:-1]] for key, values in found.items()}


def _draw(ax: Axes, values: pd.Series, effects: Floats) -> None:
    ax.axhline(0, label="No effect", **GUIDE)
    trend: dict[str, Any] = {"color": "C3", "label": "Trend, or mean"}
    if is_numeric(values):
        x = values.to_numpy(float)
        dots(ax, x, effects, label="Subject")
        ax.plot(*np.polynomial.Polynomial.fit(x, effects, 1).linspace(2), **trend)
        return
    codes, levels = pd.factorize(values, sort=True)
    jitter = np.random.default_rng(0).uniform(-0.12, 0.12, len(codes))
    dots(ax, codes + jitter, effects, label="Subject")
    for code, mean in enumerate(np.bincount(codes, effects) / np.bincount(codes)):
        ax.plot([code - 0.3, code + 0.3], [mean, mean], **trend)
    names = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
    ax.set_xticks(range(len(levels)), names, **VERBATIM)


@defer_interrupts
def plot_covariates(
    model: SMSNNLMERegressor,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    columns: Any = None,
) -> np.ndarray:
    """Plot each estimated random effect against columns that describe the subjects.

    A trend suggests a covariate for that parameter. With few rows per subject the estimates are
    shrunk towards zero, which flattens trends, so confirm one by fitting it.

    Parameters
    ----------
    model : SMSNNLMERegressor
        A fitted model.
    X : data frame or array-like of shape (rows, columns), default=None
        The rows to examine. Pass them to see columns that the model does not use.
    y : array-like of shape (rows,), default=None
        Their responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if `group_col` is not set.
    ax : array of Axes, default=None
        One for each random effect and column. Default: a new figure.
    columns : list, default=None
        The columns, of which each subject's first value is used. Default: all that are complete,
        constant within subjects and differ between them.

    Returns
    -------
    ndarray of Axes, of shape (q, columns)
    """
    conditional = ConditionalFit.of(model, X, y, groups)
    fitted, found = conditional.model, _by_subject(conditional, X, columns)
    if not len(fitted.random):
        raise ValueError("The model has no random effects. Fit it with subject ids and random=.")
    typical = conditional.rows.panel.population(fitted.theta.beta)
    effects = conditional.subjects.posterior.phi - typical
    shape = len(fitted.random), len(found)
    axes = panels(ax, shape[0] * shape[1], (3.1, 2.6), columns=shape[1], sharey="row")
    axes = axes.reshape(shape)
    for row, j in zip(axes, fitted.random, strict=True):
        name = f"Random effect on {fitted.schema.param_names[j]}"
        for one, (key, values) in zip(row, found.items(), strict=True):
            _draw(one, values, effects[:, j])
            label(one, str(key), name * (one is row[0]))
    shared_legend(axes.ravel(), own_figure=ax is None)
    return axes
