"""The four basic panels of goodness of fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.diagnostics._npde import npde_of
from sksmsn.plotting._abscissa import choose_abscissa
from sksmsn.plotting._bins import Bins
from sksmsn.plotting._canvas import (
    GUIDE,
    VERMILLION,
    check_positive_values,
    compress_tails,
    label,
    label_abscissa,
    log_scale,
    mark_light_rows,
    observations,
    panels,
    shared_legend,
)
from sksmsn.plotting._groups import response_rows
from sksmsn.plotting._residuals import count_bins, scatter_with_trend

#: The share of their range by which the axes reach past the values.
_MARGIN = 0.05


def _against_identity(ax: Axes, predicted: Floats, observed: Floats, sides: Ints) -> None:
    shown = np.flatnonzero(np.isfinite(predicted))
    observations(ax, predicted[shown], observed[shown], sides[shown], label="Observed")
    bins = Bins.even(predicted, shown, count_bins(len(shown)))
    middles = bins.medians(predicted)
    ax.plot(middles, bins.medians(observed), color=VERMILLION, linewidth=1.8, label="Median")


def _square(axes: Any, values: Floats, log: bool) -> None:
    """Give these panels one range both ways, with the line on which predictions are right."""
    values = values[np.isfinite(values) & ((values > 0) | (not log))]
    ends = np.array([values.min(), values.max()])
    for ax in axes:
        ax.plot(ends, ends, label="Expected", **GUIDE)
        if log:
            log_scale(ax, values, "xy")
        else:
            limits = tuple(ends + _MARGIN * np.ptp(ends) * np.array([-1, 1]))
            ax.set(xlim=limits, ylim=limits)
            compress_tails(ax, values, "xy")


@defer_interrupts
def plot_goodness_of_fit(
    model: Any,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    x: Any = None,
    log: bool = False,
    response: Any = None,
    n_samples: int = 1000,
    random_state: Any = 0,
) -> np.ndarray:
    """Plot the data against the predictions, and the residuals against time and prediction.

    1. Observed against the population's prediction, which shows what the covariates explain.
    2. Observed against the subject's own. With high shrinkage this flatters the model.
    3. :func:`~sksmsn.diagnostics.npde` against `x`. A trend calls for another curve.
    4. The same against the population's prediction. A funnel calls for another `error_model`.

    Censored rows are triangles. In the first two panels they stand at their limit, and so does any
    prediction beyond it. In the others they have a value that is drawn from the model.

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
    ax : array of four Axes, default=None
        Where to draw. Default: a new figure.
    x : str or int, default=None
        The column of the third panel, as in :func:`plot_vpc`.
    log : bool, default=False
        Put the responses and the predictions on log axes.
    response : label, default=None
        For a model of several responses, the level of `error_by` to draw. Default: the first.
    n_samples : int, default=1000
        The number of simulations behind the NPDE.
    random_state : int, Generator, RandomState or None, default=0
        Seeds them.

    Returns
    -------
    ndarray of Axes, of shape (4,)
    """
    conditional = ConditionalFit.of(model, X, y, groups)
    abscissa = choose_abscissa(conditional, x)
    name, shown = response_rows(conditional, response)
    columns = conditional.residuals()
    observed = columns["observed"][shown]
    population = columns["population_fit"][shown]
    subject = columns["subject_fit"][shown]
    errors = npde_of(conditional, n_samples, random_state)[shown]
    sides = conditional.rows.panel.sides[shown]
    # Whatever lies beyond a censored row's limit agrees with it.
    recorded = [
        np.where(sides * (observed - one) > 0, observed, one) for one in (population, subject)
    ]
    if log:
        check_positive_values(np.minimum.reduce([observed, *recorded]))

    by_population, by_subject, by_x, by_prediction = axes = panels(ax, 4, (3.9, 3.6), columns=2)
    _against_identity(by_population, recorded[0], observed, sides)
    _against_identity(by_subject, recorded[1], observed, sides)
    _square(axes[:2], np.concatenate([observed, *recorded]), log)
    label(by_population, "Population prediction", f"Observed {name}")
    label(by_subject, "Subject's prediction", f"Observed {name}")

    scatter_with_trend(by_x, abscissa.values[shown], errors, sides)
    compress_tails(by_x, abscissa.values[shown], "x")
    label_abscissa(by_x, abscissa.name, abscissa.labels, "NPDE")
    scatter_with_trend(by_prediction, population, errors, sides)
    if log:
        log_scale(by_prediction, population[population > 0], "x")
    else:
        compress_tails(by_prediction, population, "x")
    label(by_prediction, "Population prediction", "NPDE")
    weights = conditional.row_weights[shown]
    mark_light_rows(by_population, recorded[0], observed, weights)
    mark_light_rows(by_subject, recorded[1], observed, weights)
    mark_light_rows(by_x, abscissa.values[shown], errors, weights)
    mark_light_rows(by_prediction, population, errors, weights)
    reach = 1.08 * np.nanmax(abs(errors), initial=2.0)
    for one in axes[2:]:
        one.set_ylim(-reach, reach)
    shared_legend(axes, own_figure=ax is None)
    return axes
