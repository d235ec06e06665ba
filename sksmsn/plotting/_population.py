"""The population's curve in each group, with its confidence band."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._kernels.panel import Panel
from sksmsn._model import population, report
from sksmsn._utils.arguments import check_confidence
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._abscissa import Abscissa, choose_abscissa
from sksmsn.plotting._canvas import entries, label, legend, log_scale, observations, panels
from sksmsn.plotting._grid import fine_rows, series_of, span_of
from sksmsn.plotting._groups import response_rows, split_rows


def _typical_rows(
    panel: Panel, rows: Ints, abscissa: Abscissa, span: Floats | None
) -> tuple[Panel, Floats]:
    """Return a fine grid for a group's typical subject."""
    subjects, firsts, sizes = np.unique(panel.subject[rows], return_index=True, return_counts=True)
    own = rows[panel.subject[rows] == subjects[sizes.argmax()]]
    fine, grid, _ = fine_rows(panel, max(series_of(panel, own, abscissa), key=len), abscissa, span)
    fine.design[:] = panel.design[subjects].mean(axis=0)
    for j in range(panel.features.shape[1]):
        if j != abscissa.feature and np.ptp(fine.X[:, j]) == 0:
            fine.X[:, j] = np.quantile(panel.X[rows[firsts], j], 0.5, method="lower")
    return fine, grid


@defer_interrupts
def plot_population(
    model: SMSNNLMERegressor,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    x: Any = None,
    by: Any = None,
    x_range: Any = None,
    confidence: float = 0.95,
    log: bool = False,
    response: Any = None,
) -> Axes:
    """Plot the typical curve of each group with its confidence band, over the group's data.

    A group's curve has the mean of its subjects' covariate terms, the median of the curve's other
    columns, and any regimen of its subject with the most rows.

    Parameters
    ----------
    model : SMSNNLMERegressor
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
        The column on the horizontal axis, as in :func:`plot_fit`.
    by : str or int, default=None
        The column that gives the groups. One with more than six numbers is cut into thirds.
    x_range : pair of float, default=None
        Where to draw the curves. Default: the range of the data.
    confidence : float, default=0.95
        The probability that a band covers the typical curve, at each x.
    log : bool, default=False
        Put the response on a log axis.
    response : label, default=None
        For a model of several responses, the level of `error_by` to draw. Default: the first.

    Returns
    -------
    Axes
    """
    check_confidence(confidence)
    conditional = ConditionalFit.of(model, X, y, groups)
    fitted = conditional.model
    panel = conditional.rows.panel
    abscissa = choose_abscissa(conditional, X, x)
    name, shown = response_rows(conditional, response)
    span, parts = span_of(conditional, abscissa, shown, x_range), split_rows(conditional, X, by)
    spread = report.coefficient_spread(report.errors_of(fitted, "auto", model.n_jobs))
    levels = np.array([1 - confidence, 1 + confidence]) / 2

    (ax,) = panels(ax, 1, (6.2, 4.4))
    handles, names = [], []
    for j, (title, rows) in enumerate(parts):
        if not len(rows := rows[shown[rows]]):
            continue
        fine, grid = _typical_rows(panel, rows, abscissa, span)
        limits = population.confidence_band(fitted, fine, Threads(), *spread, levels)
        points = abscissa.values[rows], panel.y[rows], panel.sides[rows]
        observations(ax, *points, color=f"C{j}", alpha=0.3, label="Observed")
        band = ax.fill_between(grid, *limits.T, color=f"C{j}", alpha=0.25, linewidth=0)
        curve = population.population_curve(fitted, fine, Threads())
        handles.append((band, *ax.plot(grid, curve, color=f"C{j}")))
        names.append(title or "Population")
    if log:
        log_scale(ax, panel.y[shown])
    marks, mark_names = entries([ax])
    legend(
        ax, handles + marks, names + mark_names, title=f"Typical curve, {100 * confidence:g}% band"
    )
    label(ax, abscissa.name, name)
    return ax
