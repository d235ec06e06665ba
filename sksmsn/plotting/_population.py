"""The population's curve in each group, with its confidence band."""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sksmsn._input.table import as_list
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.systems import layout as at
from sksmsn._model import population, report
from sksmsn._utils.arguments import check_confidence
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints
from sksmsn._wrappers import unwrap
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.dosing._schedule import dose_times, records_from, rows_by_regimen
from sksmsn.plotting._abscissa import Abscissa, choose_abscissa
from sksmsn.plotting._bins import Bins
from sksmsn.plotting._canvas import (
    PALETTE,
    compress_tails,
    entries,
    label_abscissa,
    legend,
    limit_height,
    log_scale,
    near_the_data,
    observations,
    panels,
)
from sksmsn.plotting._grid import check_span, fine_rows, other_moving_features, series_of, span_of
from sksmsn.plotting._groups import response_rows, split_rows
from sksmsn.plotting._residuals import count_bins

#: One subject's doses stand for a group's if they predict this share of its rows
_SERVED = 0.75
#: within this factor of what the rows' own doses do.
_FACTOR = 2


class _Curve(NamedTuple):
    """What is drawn of one group, in the model's units."""

    x: Floats  # (steps,)
    typical: Floats  # (steps,)
    band: Floats | None  # (steps, 2)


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
        if j not in abscissa.features and np.ptp(fine.X[:, j]) == 0:
            fine.X[:, j] = np.quantile(panel.X[rows[firsts], j], 0.5, method="lower")
    return fine, grid


def _serves(curve: _Curve, x: Floats, typical: Floats) -> bool:
    """Whether a curve lies near the typical values that these rows have under their own doses."""
    drawn = np.interp(x, curve.x, curve.typical)
    smaller, larger = np.sort(abs(np.array([drawn, typical])), axis=0)
    return bool(np.mean(larger <= _FACTOR * smaller) >= _SERVED)


class _Curves:
    """Makes each group's typical curve, with its band."""

    def __init__(self, conditional: ConditionalFit, abscissa: Abscissa, confidence: float) -> None:
        self._model = conditional.model
        self._panel = conditional.rows.panel
        self._abscissa = abscissa
        self._levels = np.array([1 - confidence, 1 + confidence]) / 2
        self._spread = None
        if not self._model.is_given:
            estimator = unwrap(conditional.origin.estimator, None, None).model
            errors = report.errors_of(self._model, "auto", estimator)
            self._spread = report.coefficient_spread(errors)

    def _at(self, panel: Panel, x: Floats) -> _Curve:
        typical = population.population_curve(self._model, panel, Threads())
        if self._spread is None:
            return _Curve(x, typical, None)
        band = population.confidence_band(
            self._model, panel, Threads(), *self._spread, self._levels
        )
        return _Curve(x, typical, band)

    def following(self, leader: int, rows: Ints, span: Floats | None) -> _Curve:
        return self._at(*_typical_rows(self._panel, rows, leader, self._abscissa, span))

    def binned(self, groups: list[Ints]) -> list[_Curve]:
        """Return the medians, by bin, of the rows' own typical values and of their limits."""
        x, typical, band = self._at(self._panel, self._abscissa.values)
        bins = [Bins.even(x, rows, count_bins(len(rows))) for rows in groups]
        return [
            _Curve(
                one.medians(x), one.medians(typical), None if band is None else one.medians(band)
            )
            for one in bins
        ]


def _follow_leaders(
    conditional: ConditionalFit,
    abscissa: Abscissa,
    maker: _Curves,
    groups: list[Ints],
    x_range: Any,
) -> tuple[list[_Curve], list[str]] | None:
    """Return each group's curve and whose doses it has, or None if nobody's can stand for all."""
    panel = conditional.rows.panel
    schema = conditional.model.schema
    if panel.has_doses and abscissa.features != (0,) and x_range is None:
        return None
    shown = np.sort(np.concatenate(groups))
    span = check_span(conditional, abscissa, shown, x_range)
    if span is None and not other_moving_features(panel, abscissa, shown):
        span = span_of(panel, abscissa, shown)
    leaders, are_alike = _leaders(panel, groups)
    curves = list(map(maker.following, leaders, groups, [span] * len(groups)))
    if schema.regimen_col is None:
        return curves, [""]
    whose = [f", doses of {schema.group_name} {conditional.ids[i]}" for i in leaders]
    if x_range is None and not _share_times(panel):
        typical = population.population_curve(conditional.model, panel, Threads())
        pairs = zip(curves, groups, strict=True)
        if not all(_serves(curve, abscissa.values[rows], typical[rows]) for curve, rows in pairs):
            return None
    return curves, whose[:1] if are_alike else whose


def _share_times(panel: Panel) -> bool:
    """Whether all regimens have their doses at the same times, whatever their amounts."""
    until = panel.X[:, 0].max()
    return len({dose_times(own, until)[0].tobytes() for own, _ in rows_by_regimen(panel)}) == 1


@defer_interrupts
def plot_population(
    model: Any,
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

    A group's curve has the mean of its subjects' covariate terms, and the median of the curve's
    other columns. With doses, all curves follow the commonest regimen that the groups share. If
    they share none, each follows one of its own. The legend says whose it is.

    In clinical data, no one regimen may describe most rows. Each row is then predicted under its
    own doses, and the line joins the medians of those predictions in bins of `x`. The band joins
    the medians of their limits. A model from ``with_estimates`` has no band.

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
        The column on the horizontal axis, as in :func:`plot_fit`. With doses it may also be "TAD".
    by : str, int or list, default=None
        The columns that give the groups. One with more than six numbers is cut into thirds.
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
    abscissa = choose_abscissa(conditional, x)
    name, shown = response_rows(conditional, response)
    if by is not None and conditional.model.schema.error_by in as_list(by) and not shown.all():
        raise ValueError("by names the responses, which have a plot each. Use response= instead.")
    parts = {title: rows[shown[rows]] for title, rows in split_rows(conditional, by)}
    parts = {title: rows for title, rows in parts.items() if len(rows)}
    maker = _Curves(conditional, abscissa, confidence)
    followed = _follow_leaders(conditional, abscissa, maker, list(parts.values()), x_range)
    curves, whose = followed or (maker.binned(list(parts.values())), [""])

    (ax,) = panels(ax, 1, (6.2, 4.4))
    observed = conditional.observed
    sides = conditional.rows.panel.sides
    handles = []
    for rows, curve, color in zip(parts.values(), curves, cycle(PALETTE)):
        points = abscissa.values[rows], observed[rows], sides[rows]
        observations(ax, *points, color=color, alpha=0.3, label="Observed")
        handle = []
        if curve.band is not None:
            limits = conditional.in_units(curve.band).T
            handle.append(ax.fill_between(curve.x, *limits, color=color, alpha=0.25, linewidth=0))
        marker = "" if followed else "s"
        handle += ax.plot(
            curve.x, conditional.in_units(curve.typical), color=color, marker=marker, markersize=3
        )
        handles.append(tuple(handle))
    if log:
        log_scale(ax, observed[shown])
    elif x_range is None:
        limit_height(ax, *near_the_data(observed[shown]))
    if x_range is None:
        compress_tails(ax, abscissa.values[shown], "x")

    names = [title or "Population" for title in parts]
    heading = "Typical curve" if followed else "Median typical prediction"
    if curves[0].band is not None:
        heading += f", {100 * confidence:g}% band"
    if len(whose) == 1:
        heading += whose[0]
    else:
        names = [name + doses for name, doses in zip(names, whose, strict=True)]
    marks, mark_names = entries([ax])
    legend(ax, handles + marks, names + mark_names, title=heading)
    label_abscissa(ax, abscissa.name, abscissa.labels, name)
    return ax
