"""The random effects against the subjects' covariates."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sksmsn._input.table import Table, as_list
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import listing, warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._abscissa import models_abscissa
from sksmsn.plotting._canvas import GUIDE, VERMILLION, dots, label_abscissa, panels, shared_legend
from sksmsn.plotting._groups import is_numeric, kept_columns, read_column, short

#: More columns than this have to be chosen among, and more than the next number wrap.
_MOST_COLUMNS = 15
_MOST_IN_ROW = 5
#: A column with more labels than this is drawn only if it is asked for.
_MOST_LABELS = 12
_PANEL = (2.9, 2.5)


class _Covariate(NamedTuple):
    name: str
    values: pd.Series  # one for each subject, which may be missing


def _by_subject(key: Any, values: pd.Series, subject: Ints) -> _Covariate:
    """Return each subject's value, or where it changes, its mean or its commonest label."""
    values = values.infer_objects()
    grouped = values.groupby(subject)
    if grouped.nunique().max() <= 1:
        return _Covariate(str(key), grouped.first())
    if is_numeric(values):
        return _Covariate(f"{key} (subject's mean)", grouped.mean())
    commonest = grouped.agg(lambda own: own.mode().iloc[0] if own.notna().any() else None)
    return _Covariate(f"{key} (subject's commonest)", commonest.astype(values.dtype))


def _candidates(conditional: ConditionalFit) -> dict[Any, pd.Series]:
    """Return every column but the ids, the time, the doses and the response."""
    schema = conditional.model.schema
    origin = conditional.origin
    has_raw_columns = origin.is_transformed and origin.X is not None
    found = {} if has_raw_columns else kept_columns(conditional)
    if origin.X is not None:
        table = Table(origin.X)
        for key in map(table.key, range(table.n_columns)):
            found[key] = read_column(conditional, key, "columns", allow_missing=True)
    others = schema.group_col, schema.regimen_col, schema.subgroup_col, origin.response_name
    subject = conditional.rows.panel.subject
    time = pd.Series(models_abscissa(conditional).values)

    def is_time(values: pd.Series) -> bool:
        if not pd.api.types.is_numeric_dtype(values) or time.groupby(subject).nunique().max() == 1:
            return False
        return values.rank().equals(time.rank())

    return {key: one for key, one in found.items() if key not in others and not is_time(one)}


def _choose(conditional: ConditionalFit, columns: Any) -> list[_Covariate]:
    subject = conditional.rows.panel.subject
    if columns is not None:
        keys = as_list(columns)
        values = [read_column(conditional, key, "columns", allow_missing=True) for key in keys]
        found = [_by_subject(key, one, subject) for key, one in zip(keys, values, strict=True)]
    else:
        by_key = {
            key: _by_subject(key, one, subject) for key, one in _candidates(conditional).items()
        }
        found = _worth_drawing(by_key)
    if not found:
        raise ValueError("There is no column that describes subjects. Pass X and y, with columns=.")
    return found


def _worth_drawing(covariates: dict[Any, _Covariate]) -> list[_Covariate]:
    differing = {key: one for key, one in covariates.items() if one.values.nunique() > 1}
    crowded = [
        key
        for key, one in differing.items()
        if not is_numeric(one.values) and one.values.nunique() > _MOST_LABELS
    ]
    kept = [key for key in differing if key not in crowded]
    if len(kept) > _MOST_COLUMNS:
        raise ValueError(f"There are many columns to choose from. List some of {kept} in columns.")
    if crowded:
        warn(
            f"plot_covariates leaves out {listing(crowded)}, for having over {_MOST_LABELS} "
            "labels. To draw such a column, list it in columns."
        )
    return [differing[key] for key in kept]


def _draw(ax: Axes, covariate: _Covariate, effects: Floats, effect_name: str) -> None:
    ax.axhline(0, label="No effect", **GUIDE)
    trend: dict[str, Any] = {"color": VERMILLION, "label": "Trend, or mean"}
    is_known = covariate.values.notna().to_numpy()
    values = covariate.values[is_known]
    effects = effects[is_known]
    name = covariate.name
    if not is_known.all():
        name += f", {np.sum(~is_known)} missing"
    if is_numeric(values):
        x = values.to_numpy(float)
        dots(ax, x, effects, label="Subject")
        ax.plot(*np.polynomial.Polynomial.fit(x, effects, 1).linspace(2), **trend)
        label_abscissa(ax, name, (), effect_name)
        return
    codes, levels = pd.factorize(values, sort=True)
    jitter = np.random.default_rng(0).uniform(-0.12, 0.12, len(codes))
    dots(ax, codes + jitter, effects, label="Subject")
    for code, mean in enumerate(np.bincount(codes, effects) / np.bincount(codes)):
        ax.plot([code - 0.3, code + 0.3], [mean, mean], **trend)
    label_abscissa(ax, name, list(map(short, levels)), effect_name)


def _grid(ax: Any, n_effects: int, n_columns: int) -> tuple[np.ndarray, int]:
    """Return axes of shape (effects, columns), and how many stand in a row of the figure."""
    if ax is not None:
        return panels(ax, n_effects * n_columns, _PANEL).reshape(n_effects, -1), n_columns
    n_rows = math.ceil(n_columns / _MOST_IN_ROW)
    width = math.ceil(n_columns / n_rows)
    axes = panels(None, n_effects * n_rows * width, _PANEL, columns=width).reshape(n_effects, -1)
    for own in axes:
        for j in range(1, n_columns):
            own[j].sharey(own[0])
            own[j].tick_params(labelleft=j % width == 0)
        for spare in own[n_columns:]:
            spare.remove()
    return axes[:, :n_columns], width


@defer_interrupts
def plot_covariates(
    model: Any,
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
    model : SMSNNLMERegressor or Pipeline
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
        The columns. Default: all that differ between subjects, but for the time. One that changes
        within a subject is drawn at the subject's mean, or at its commonest label.

    Returns
    -------
    ndarray of Axes, of shape (q, columns)
    """
    conditional = ConditionalFit.of(model, X, y, groups)
    fitted = conditional.model
    found = _choose(conditional, columns)
    if not len(fitted.random):
        raise ValueError("The model has no random effects. Fit it with subject ids and random=.")
    typical = conditional.rows.panel.population(fitted.theta.beta)
    effects = conditional.subjects.posterior.phi - typical
    axes, width = _grid(ax, len(fitted.random), len(found))
    for own, j in zip(axes, fitted.random, strict=True):
        name = f"Random effect on {fitted.schema.param_names[j]}"
        for position, covariate in enumerate(found):
            _draw(own[position], covariate, effects[:, j], "" if position % width else name)
    shared_legend(axes.ravel(), own_figure=ax is None)
    return axes
