"""Subjects' data, with their fitted curves and forecast bands."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sksmsn._input import Rows, match_subjects
from sksmsn._input.column import plain
from sksmsn._kernels.panel import Panel
from sksmsn._model import forecast
from sksmsn._model.population import population_curve
from sksmsn._utils.arguments import check_choice, check_confidence
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import listing
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._abscissa import Abscissa, choose_abscissa
from sksmsn.plotting._canvas import (
    BLUE,
    GUIDE,
    VERBATIM,
    VERMILLION,
    given_axes,
    label,
    limit_height,
    log_scale,
    mark_light_rows,
    near_the_data,
    observations,
    panels,
    shared_legend,
)
from sksmsn.plotting._grid import check_span, fine_rows, other_moving_features, series_of, span_of
from sksmsn.plotting._groups import response_rows

_MOST_PANELS = 12
#: Panels have one horizontal axis if each subject's rows fill this share of it.
_FILLED = 0.8
#: They have one vertical axis unless that would be so many times as tall as their usual own.
_FLATTENED = 3


class _Trace(NamedTuple):
    """What is drawn of one subject, or of one of its regimens."""

    rows: Ints  # (rows,)
    doses: Floats  # (doses,)
    grid: Floats  # (steps,)
    curve: Floats  # (steps,)
    population: Floats  # (steps,)
    band: Floats  # (steps, 2)


def _choose_subjects(
    conditional: ConditionalFit, shown: np.ndarray, subjects: Any, room: int
) -> Ints:
    present = np.unique(conditional.rows.panel.subject[shown])
    ids = conditional.ids[present]
    if subjects is None:
        ranked = np.argsort(
            -conditional.distances()["probability"].to_numpy()[present], kind="stable"
        )
        picks = np.linspace(0, len(ids) - 1, min(room, len(ids))).round().astype(np.int64)
        return present[np.sort(ranked[picks])]
    wanted = np.array(list(subjects) if np.ndim(subjects) else [subjects], dtype=object)
    found = match_subjects(ids, wanted)
    if not len(found) or found.min() < 0:
        raise ValueError(
            f"Found no rows for subjects=[{listing(map(plain, wanted[found < 0]))}]. "
            f"Pass their X and y, or choose among {listing(map(plain, ids))}."
        )
    return present[found]


def _trace(
    conditional: ConditionalFit, rows: Ints, abscissa: Abscissa, span: Floats | None, *band: Any
) -> _Trace:
    model, panel, threads = conditional.model, conditional.rows.panel, Threads()
    fine, grid, doses = fine_rows(panel, rows, abscissa, span)
    history = conditional.subjects._replace(ids=conditional.ids).take(panel.subject[rows[:1]])
    # Naming a time column stops the forecast from renumbering the fine panel's times.
    model = replace(model, known=history, schema=replace(model.schema, time_col=abscissa.name))
    request = Rows(fine, history.ids, np.arange(len(grid)), None)
    limits = forecast.quantiles(model, request, threads, *band)
    curve = model.problem(fine, threads).evaluate(history.posterior.phi)
    parts = curve, population_curve(model, fine, threads), limits
    finite = (np.where(np.isinf(part), np.nan, part) for part in parts)
    return _Trace(rows, doses, grid, *map(conditional.in_units, finite))


def _spans(
    panel: Panel, abscissa: Abscissa, series: list[list[Ints]], x_range: Floats | None
) -> tuple[list[Floats], bool]:
    """Return the range of each subject's panel, and whether they are all the same."""
    if x_range is not None:
        return [x_range] * len(series), True
    own = [span_of(panel, abscissa, np.concatenate(parts)) for parts in series]
    whole = np.array([np.min(own), np.max(own)])
    if min(map(np.ptp, own)) >= _FILLED * np.ptp(whole):
        return [whole] * len(series), True
    # A lone row has no range of its own.
    return [span if np.ptp(span) > 0 else whole for span in own], False


def _are_alike(observed: Floats, traces: list[list[_Trace]], view: tuple[float, float]) -> bool:
    """Whether one vertical scale, which helps to compare subjects, would flatten none of them."""
    heights = [
        np.concatenate([part for one in own for part in (observed[one.rows], one.band.ravel())])
        for own in traces
    ]
    heights = [values[~np.isnan(values)].clip(*view) for values in heights]
    usual = np.median([np.ptp(values) for values in heights])
    return bool(np.ptp(np.concatenate(heights)) < _FLATTENED * usual)


def _draw(ax: Any, trace: _Trace, points: tuple[Floats, Floats, Ints], band_name: str) -> None:
    ax.fill_between(trace.grid, *trace.band.T, color=BLUE, alpha=0.2, lw=0, label=band_name)
    ax.plot(trace.grid, trace.curve, color=BLUE, label="Subject")
    ax.plot(trace.grid, trace.population, label="Population", **GUIDE)
    x, y, sides = points
    rows = trace.rows
    observations(ax, x[rows], y[rows], sides[rows], color="0.1", markersize=4, label="Observed")
    if len(trace.doses):
        heights = np.full(len(trace.doses), 0.03)
        place = ax.get_xaxis_transform()
        ax.plot(trace.doses, heights, "|", color=VERMILLION, transform=place, label="Dose")


@defer_interrupts
def plot_fit(
    model: Any,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    x: Any = None,
    subjects: Any = None,
    x_range: Any = None,
    confidence: float = 0.95,
    kind: str = "observation",
    plug_in: bool = False,
    log: bool = False,
    response: Any = None,
) -> np.ndarray:
    """Plot subjects' data with their own curves, the population's curve and a forecast band.

    The band is that of ``predict_interval``, given the rows shown. With `correlation` it is for a
    fresh replicate, so it does not bend towards nearby residuals. Features other than `x` that
    change within a subject are interpolated between its rows. A curve with doses is drawn between
    the samples too, with the doses marked along the foot. A steady-state record stands for
    earlier doses that are not listed, so the curve jumps there.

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
    ax : Axes or array of Axes, default=None
        One for each subject. Default: a new figure.
    x : str or int, default=None
        The column on the horizontal axis: `time_col` or a feature. Default: `time_col`, else the
        feature that changes most often within subjects.
    subjects : list, default=None
        The ids to show. Default: as many as `ax` has room for, or 12. If there are more, the
        choice runs evenly from the most outlying subject to the least.
    x_range : pair of float, default=None
        Where to draw the curves; go past the data to forecast. Default: each subject's own range,
        or if those are alike, their joint one.
    confidence : float, default=0.95
        The probability that the band covers.
    kind : {"observation", "curve"}, default="observation"
        Cover a new measurement, or the subject's curve without noise.
    plug_in : bool, default=False
        Take the population parameters as known. That is too narrow with few subjects.
    log : bool, default=False
        Put the response on a log axis.
    response : label, default=None
        For a model of several responses, the level of `error_by` to draw. Default: the first.

    Returns
    -------
    ndarray of Axes, of shape (subjects shown,)
    """
    check_choice("kind", kind, ("observation", "curve"))
    check_confidence(confidence)
    conditional = ConditionalFit.of(model, X, y, groups)
    schema, panel, ids = conditional.model.schema, conditional.rows.panel, conditional.ids
    abscissa = choose_abscissa(conditional, x)
    name, shown = response_rows(conditional, response)
    x_range = check_span(conditional, abscissa, shown, x_range)
    room = _MOST_PANELS if ax is None else len(given_axes(ax))
    chosen = _choose_subjects(conditional, shown, subjects, room)
    band = np.array([1 - confidence, 1 + confidence]) / 2, kind == "observation", plug_in
    rows_by_subject = [panel.rows_of(i) for i in chosen[:, None]]
    series = [series_of(panel, rows[shown[rows]], abscissa) for rows in rows_by_subject]
    spans, share_x = _spans(panel, abscissa, series, x_range)
    is_confined = bool(other_moving_features(panel, abscissa, shown))
    traces = []
    for parts, span in zip(series, spans, strict=True):
        is_whole = x_range is not None or (len(parts) == 1 and not is_confined)
        own = span if is_whole else None
        traces.append([_trace(conditional, rows, abscissa, own, *band) for rows in parts])

    observed = conditional.observed
    # A forecast, or a lone subject's band, may rightly reach far beyond the data.
    is_open = x_range is not None or panel.n_subjects == 1
    view = (-np.inf, np.inf) if is_open else near_the_data(observed[shown])
    share_y = log or _are_alike(observed, traces, view)
    axes = panels(ax, len(chosen), (2.6, 2.2), sharex=share_x, sharey=share_y)
    for one, i, own_traces in zip(axes, chosen, traces, strict=True):
        for trace in own_traces:
            _draw(
                one, trace, (abscissa.values, observed, panel.sides), f"{100 * confidence:g}% band"
            )
        rows = np.concatenate([trace.rows for trace in own_traces])
        mark_light_rows(one, abscissa.values[rows], observed[rows], conditional.row_weights[rows])
        one.set_title(f"{schema.group_name} {ids[i]}", fontsize="medium", **VERBATIM)
    if log:
        log_scale(axes, observed[np.concatenate([rows for parts in series for rows in parts])])
    else:
        for one in axes:
            limit_height(one, *view)
    if ax is None:
        axes[0].figure.supxlabel(abscissa.name, fontsize="medium", **VERBATIM)
        axes[0].figure.supylabel(name, fontsize="medium", **VERBATIM)
    for one in () if ax is None else axes:
        label(one, abscissa.name, name)
    partial = subjects is None and len(chosen) < len(ids)
    title = f"{len(chosen)} of {len(ids)} subjects" if partial else None
    shared_legend(axes, own_figure=ax is None, title=title)
    return axes
