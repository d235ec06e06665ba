"""Plots of the standardised residuals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from sksmsn._utils.arguments import check_choice, check_confidence, check_count
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._abscissa import choose_abscissa, models_abscissa
from sksmsn.plotting._bins import Bins
from sksmsn.plotting._canvas import (
    BAND,
    GUIDE,
    VERMILLION,
    compress_tails,
    dots,
    label,
    label_abscissa,
    mark_light_rows,
    observations,
    panels,
    shared_legend,
)

_ROWS_IN_BIN = 35


def count_bins(n_rows: int) -> int:
    """Return how many bins a trend is drawn through."""
    return int(np.clip(n_rows // _ROWS_IN_BIN, 3, 10))


def scatter_with_trend(ax: Axes, x: Floats, residuals: Floats, sides: Ints) -> None:
    """Draw the points, and their running 10th, 50th and 90th percentiles."""
    ax.axhline(0, label="Expected", **GUIDE)
    known = np.flatnonzero(~np.isnan(residuals) & np.isfinite(x))
    observations(ax, x[known], residuals[known], sides[known], label="Observed")
    bins = Bins.even(x, known, count_bins(len(known)), at_gaps=True)
    trends = np.transpose([np.quantile(residuals[rows], [0.1, 0.5, 0.9]) for rows in bins.rows])
    for trend, middle in zip(trends, (False, True, False), strict=True):
        name = "Median" if middle else "10th and 90th percentiles"
        width = 1.8 if middle else 0.9
        ax.plot(
            *bins.broken(x, np.array([bins.medians(x), trend])),
            color=VERMILLION,
            linewidth=width,
            label=name,
        )


@defer_interrupts
def plot_residuals(
    model: Any,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    x: Any = None,
) -> np.ndarray:
    """Plot the standardised residuals of :func:`~sksmsn.diagnostics.residuals` in three ways.

    1. Subject residuals against fitted values. A funnel calls for another `error_model`.
    2. Population residuals against `x`. A trend calls for another curve.
    3. Population residuals against normal quantiles. Under heavy tails they are only roughly
       normal, as the weights pull their extremes in; :func:`plot_healy` is the sharper check.

    The lines follow the 10th, 50th and 90th percentiles. Censored rows are triangles, at
    values drawn from the model.

    Parameters
    ----------
    model : SMSNNLMERegressor or Pipeline
        A fitted model.
    X : data frame or array-like of shape (rows, columns), default=None
        The rows to examine. Default: those that the model was fitted to.
    y : array-like of shape (rows,), default=None
        Their responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if `group_col` is not set.
    ax : array of three Axes, default=None
        Where to draw. Default: a new figure.
    x : str or int, default=None
        The column of the second panel, as in :func:`plot_vpc`.

    Returns
    -------
    ndarray of Axes, of shape (3,)
    """
    conditional = ConditionalFit.of(model, X, y, groups)
    abscissa, columns = choose_abscissa(conditional, x), conditional.residuals()
    marginal, sides = columns["population_standardized"], conditional.rows.panel.sides
    by_fit, by_x, normal = axes = panels(ax, 3, (3.8, 3.6))
    compress_tails(by_fit, columns["subject_fit"], "x")
    scatter_with_trend(by_fit, columns["subject_fit"], columns["subject_standardized"], sides)
    label(by_fit, f"Fitted {conditional.origin.response_name}", "Standardised subject residual")
    scatter_with_trend(by_x, abscissa.values, marginal, sides)
    compress_tails(by_x, abscissa.values, "x")
    label_abscissa(by_x, abscissa.name, abscissa.labels, "Standardised population residual")
    weights = conditional.row_weights
    mark_light_rows(by_fit, columns["subject_fit"], columns["subject_standardized"], weights)
    mark_light_rows(by_x, abscissa.values, marginal, weights)
    marginal = marginal[~np.isnan(marginal)]
    expected = special.ndtri((np.arange(len(marginal)) + 0.5) / len(marginal))
    normal.plot(expected[[0, -1]], expected[[0, -1]], **GUIDE)
    dots(normal, expected, np.sort(marginal), alpha=0.9)
    label(normal, "Normal quantile", "Standardised population residual")
    shared_legend(axes, own_figure=ax is None)
    return axes


@defer_interrupts
def plot_acf(
    model: Any,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    x: Any = None,
    max_lag: int | None = None,
    level: str = "population",
    confidence: float = 0.95,
) -> Axes:
    """Plot the autocorrelation of the standardised residuals within subjects.

    The residuals are freed of any `correlation` that the model has, so bars outside the grey band
    show what it leaves unexplained. A lag counts a subject's rows, whatever the time between them.

    Parameters
    ----------
    model : SMSNNLMERegressor or Pipeline
        A fitted model.
    X : data frame or array-like of shape (rows, columns), default=None
        The rows to examine. Default: those that the model was fitted to.
    y : array-like of shape (rows,), default=None
        Their responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if `group_col` is not set.
    ax : Axes, default=None
        Where to draw. Default: a new figure.
    x : str or int, default=None
        The column that orders a subject's rows. Default: the order that `correlation` used, else
        the column that :func:`plot_fit` draws against.
    max_lag : int, default=None
        The last lag. Default: half of the longest subject's rows, and at most 15.
    level : {"population", "subject"}, default="population"
        Which standardised residuals to use. "subject" is nlme's choice, but estimating the random
        effects biases their autocorrelation downwards, which the band does not allow for.
    confidence : float, default=0.95
        The chance that a bar ends in the band, if the residuals are independent.

    Returns
    -------
    Axes
    """
    check_choice("level", level, ("population", "subject"))
    check_confidence(confidence)
    if max_lag is not None:
        check_count("max_lag", max_lag)
    conditional = ConditionalFit.of(model, X, y, groups)
    panel, schema = conditional.rows.panel, conditional.model.schema
    subject = panel.series
    longest = int(np.bincount(subject).max())
    if longest < 2:
        raise ValueError("Every subject has one row, so there are no lags. Check the subject ids.")
    values = conditional.residuals()[f"{level}_standardized"]
    if x is not None or schema.correlation is None:
        abscissa = models_abscissa(conditional) if x is None else choose_abscissa(conditional, x)
        order = np.lexsort([abscissa.values, subject])
        values = values[order]
        subject = subject[order]
    lags = np.arange(1, min(max_lag or min(longest // 2, 15), longest - 1) + 1)
    acf, limit = np.empty((2, len(lags)))
    for j, lag in enumerate(lags):
        products = (values[lag:] * values[:-lag])[subject[lag:] == subject[:-lag]]
        products = products[~np.isnan(products)]
        acf[j] = products.mean() / np.nanmean(values**2)
        limit[j] = special.ndtri((1 + confidence) / 2) / np.sqrt(len(products))
    own_figure, (ax,) = ax is None, panels(ax, 1, (5.6, 3.8))
    ax.bar(lags, 2 * limit, width=1, bottom=-limit, label=f"{100 * confidence:g}% band", **BAND)
    ax.axhline(0, label="Expected", **GUIDE)
    ax.bar(lags, acf, width=0.3, label="Observed")
    reach = max(1.15 * abs(acf).max(), 1.15 * limit.max(), 0.2)
    ax.set(xlim=(0.5, lags[-1] + 0.5), ylim=(-reach, reach))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    unit = schema.name_of(schema.subgroup_col) if schema.inner else schema.group_name
    label(ax, f"Lag, in rows within {unit}", f"Autocorrelation of {level} residuals")
    shared_legend([ax], own_figure)
    return ax
