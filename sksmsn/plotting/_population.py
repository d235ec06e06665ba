"""The population's curve in each group, with its confidence band."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.systems import layout as at
from sksmsn._model import population, report
from sksmsn._utils.arguments import check_confidence
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.dosing._schedule import records_from
from sksmsn.plotting._abscissa import Abscissa, choose_abscissa
from sksmsn.plotting._canvas import entries, label, legend, log_scale, observations, panels
from sksmsn.plotting._grid import fine_rows, series_of, span_of
from sksmsn.plotting._groups import response_rows, split_rows


def _leaders(panel: Panel, groups: list[Ints]) -> tuple[list[int], bool]:
    """Return the subject whose rows each group's curve follows, and whether their doses agree.

    It has the commonest doses, of those that all groups have if there are any, and the most rows.
    """
    subject, doses = panel.subject, np.zeros(panel.n_subjects, dtype=np.int64)
    if panel.has_doses:
        tables = (
            records_from(panel.events, int(first)) for first in panel.X[panel.offsets[:-1], -2]
        )
        keys = [table[table[:, at.KIND] > 0, : at.FIELDS].tobytes() for table in tables]
        doses = pd.factorize(np.array(keys, dtype=object))[0]
    members = [np.unique(subject[rows], return_counts=True) for rows in groups]
    shared = np.all([np.isin(doses, doses[own]) for own, _ in members], axis=0)
    ranks = [
        (sizes, -doses[own] * shared[own], np.bincount(doses)[doses[own]], shared[own])
        for own, sizes in members
    ]
    return [own[np.lexsort(rank)[-1]] for (own, _), rank in zip(members, ranks, strict=True)], bool(
        shared.any()
    )


def _typical_rows(
    panel: Panel, rows: Ints, leader: int, abscissa: Abscissa, span: Floats | None
) -> tuple[Panel, Floats]:
    """Return a fine grid for a group's typical subject."""
    subjects, firsts = np.unique(panel.subject[rows], return_index=True)
    own = rows[panel.subject[rows] == leader]
    fine, grid, _ = fine_rows(panel, max(series_of(panel, own, abscissa), key=len), abscissa, span)
    fine.design[:] = panel.design[subjects].mean(axis=0)
    terms = slice(panel.shift_columns.start, panel.shift_columns.start + len(panel.shifts.targets))
    fine.X[:, terms] = panel.X[rows, terms].mean(axis=0)
    if panel.has_doses and panel.has_shifts:  # so that those means hold throughout
        fine = fine._replace(events=fine.events.copy())
        fine.events[:, at.FIELDS + terms.start - 1 :] = np.nan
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
    columns. With doses, all curves follow the commonest regimen that the groups share. If they
    share none, each follows one of its own. The legend says whose it is. A model from
    ``with_estimates`` has no band.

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
    if by is not None and by == fitted.schema.error_by and not shown.all():
        raise ValueError("by names the responses, which have a plot each. Use response= instead.")
    parts = [(title, rows[shown[rows]]) for title, rows in parts if shown[rows].any()]
    leaders, alike = _leaders(panel, [rows for _, rows in parts])
    whose = [f", doses of {fitted.schema.group_name} {conditional.ids[i]}" for i in leaders]
    whose = whose if fitted.schema.regimen_col is not None else [""] * len(parts)
    spread = None
    if not fitted.is_given:
        spread = report.coefficient_spread(report.errors_of(fitted, "auto", model))
    levels = np.array([1 - confidence, 1 + confidence]) / 2

    (ax,) = panels(ax, 1, (6.2, 4.4))
    handles, names = [], []
    for j, (title, rows) in enumerate(parts):
        fine, grid = _typical_rows(panel, rows, leaders[j], abscissa, span)
        points = abscissa.values[rows], panel.y[rows], panel.sides[rows]
        observations(ax, *points, color=f"C{j}", alpha=0.3, label="Observed")
        bands = []
        if spread is not None:
            limits = population.confidence_band(fitted, fine, Threads(), *spread, levels)
            bands = [ax.fill_between(grid, *limits.T, color=f"C{j}", alpha=0.25, linewidth=0)]
        curve = population.population_curve(fitted, fine, Threads())
        handles.append((*bands, *ax.plot(grid, curve, color=f"C{j}")))
        names.append((title or "Population") + ("" if alike else whose[j]))
    if log:
        log_scale(ax, panel.y[shown])
    marks, mark_names = entries([ax])
    heading = "Typical curve" + f", {100 * confidence:g}% band" * (spread is not None)
    heading += whose[0] if alike else ""
    legend(ax, handles + marks, names + mark_names, title=heading)
    label(ax, abscissa.name, name)
    return ax
