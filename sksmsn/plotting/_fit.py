"""Subjects' data, with their fitted curves and forecast bands."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sksmsn._estimator import SMSNNLMERegressor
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
from sksmsn.plotting._abscissa import Abscissa, changes, choose_abscissa
from sksmsn.plotting._canvas import (
    GUIDE,
    VERBATIM,
    entries,
    given_axes,
    label,
    observations,
    panels,
)

_GRID = 100
_MOST_PANELS = 12


class _Trace(NamedTuple):
    """What one subject's panel shows."""

    x: Floats  # (rows,)
    y: Floats  # (rows,)
    sides: Ints  # (rows,)
    grid: Floats  # (steps,)
    curve: Floats  # (steps,)
    population: Floats  # (steps,)
    band: Floats  # (steps, 2)


def _choose_subjects(conditional: ConditionalFit, subjects: Any, room: int) -> Ints:
    ids = conditional.ids
    if subjects is None:
        ranked = np.argsort(-conditional.distances()["probability"].to_numpy(), kind="stable")
        picks = np.linspace(0, len(ids) - 1, min(room, len(ids))).round().astype(np.int64)
        return np.sort(ranked[picks])
    wanted = np.array(list(subjects) if np.ndim(subjects) else [subjects], dtype=object)
    found = match_subjects(ids, wanted)
    if not len(found) or found.min() < 0:
        raise ValueError(
            f"Found no rows for subjects=[{listing(map(plain, wanted[found < 0]))}]. "
            f"Pass their X and y, or choose among {listing(map(plain, ids))}."
        )
    return found


def _span(conditional: ConditionalFit, abscissa: Abscissa, x_range: Any) -> Floats | None:
    """Return the range of all curves, or None if each must stay within its own subject's rows."""
    moving = set(np.flatnonzero(changes(conditional.rows.panel))) - {abscissa.feature}
    if x_range is None:
        return None if moving else np.array([abscissa.values.min(), abscissa.values.max()])
    if moving:
        names = listing(conditional.model.schema.feature_names[j] for j in sorted(moving))
        raise ValueError(
            f"x_range needs the other features to be constant within subjects, and {names} is "
            "not. Choose that column as x, or forecast your own rows with predict_interval."
        )
    span = np.asarray(x_range)
    if span.shape != (2,) or span.dtype.kind not in "iuf" or not 0 < span[1] - span[0] < np.inf:
        raise ValueError(f"x_range must be (low, high), such as (0, 48), not {x_range!r}.")
    return span.astype(float)


def _fine_panel(panel: Panel, i: int, rows: Ints, abscissa: Abscissa, grid: Floats) -> Panel:
    """Return subject i's panel at each x in `grid`, from its `rows` in the order of x."""
    following = rows[np.searchsorted(abscissa.values[rows], grid).clip(max=len(rows) - 1)]
    fine = panel.regrouped(following, np.array([0, len(grid)]), panel.design[[i]])
    for j in range(fine.X.shape[1]):
        fine.X[:, j] = np.interp(grid, abscissa.values[rows], panel.X[rows, j])
    if abscissa.feature is not None:
        fine.X[:, abscissa.feature] = grid
    # At a time that was observed, a forecast is for a fresh replicate: no residual carries over.
    fine.time[:], fine.y[:] = panel.time[rows[0]], np.nan
    return fine


def _trace(
    conditional: ConditionalFit,
    i: int,
    abscissa: Abscissa,
    span: Floats | None,
    levels: Floats,
    noisy: bool,
    plug_in: bool,
) -> _Trace:
    model, panel, threads = conditional.model, conditional.rows.panel, Threads()
    rows = panel.rows_of(np.array([i]))
    rows = rows[np.argsort(abscissa.values[rows], kind="stable")]
    seen = abscissa.values[rows]
    low, high = seen[[0, -1]] if span is None else span
    grid = np.linspace(low, high, _GRID)
    if len(seen) <= _GRID:  # designs are densest where the curve bends
        grid = np.union1d(grid, seen[(low <= seen) & (seen <= high)])
    fine = _fine_panel(panel, i, rows, abscissa, grid)
    history = conditional.subjects._replace(ids=conditional.ids).take(np.array([i]))
    # Naming a time column stops the forecast from renumbering the fine panel's times.
    model = replace(model, known=history, schema=replace(model.schema, time_col=abscissa.name))
    request = Rows(fine, history.ids, np.arange(len(grid)), None)
    band = forecast.quantiles(model, request, threads, levels, noisy, plug_in)
    curve = model.problem(fine, threads).evaluate(history.posterior.phi)
    population = population_curve(model, fine, threads)
    return _Trace(seen, panel.y[rows], panel.sides[rows], grid, curve, population, band)


@defer_interrupts
def plot_fit(
    model: SMSNNLMERegressor,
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
) -> np.ndarray:
    """Plot subjects' data with their own curves, the population's curve and a forecast band.

    The band is that of ``predict_interval``, given the rows shown. With `correlation` it is for a
    fresh replicate, so it does not bend towards nearby residuals. Features other than `x` that
    change within a subject are interpolated between its rows.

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
    ax : Axes or array of Axes, default=None
        One for each subject. Default: a new figure.
    x : str or int, default=None
        The column on the horizontal axis: `time_col` or a feature. Default: `time_col`, else the
        feature that changes most often within subjects.
    subjects : list, default=None
        The ids to show. Default: as many as `ax` has room for, or 12. If there are more, the
        choice runs evenly from the most outlying subject to the least.
    x_range : pair of float, default=None
        Where to draw the curves; go past the data to forecast. Default: the range of the data.
    confidence : float, default=0.95
        The probability that the band covers.
    kind : {"observation", "curve"}, default="observation"
        Cover a new measurement, or the subject's curve without noise.
    plug_in : bool, default=False
        Take the population parameters as known. That is too narrow with few subjects.

    Returns
    -------
    ndarray of Axes, of shape (subjects shown,)
    """
    check_choice("kind", kind, ("observation", "curve"))
    check_confidence(confidence)
    conditional = ConditionalFit.of(model, X, y, groups)
    schema, ids = conditional.model.schema, conditional.ids
    abscissa = choose_abscissa(conditional, X, x)
    span = _span(conditional, abscissa, x_range)
    room = _MOST_PANELS if ax is None else len(given_axes(ax))
    chosen = _choose_subjects(conditional, subjects, room)
    levels = np.array([1 - confidence, 1 + confidence]) / 2
    noisy = kind == "observation"
    traces = [_trace(conditional, i, abscissa, span, levels, noisy, plug_in) for i in chosen]

    # A common scale helps to compare subjects, unless one of them would flatten the rest.
    heights = [np.concatenate([trace.y, trace.band.ravel()]) for trace in traces]
    alike = np.ptp(np.concatenate(heights)) < 3 * np.median([np.ptp(h) for h in heights])
    axes = panels(ax, len(chosen), (2.6, 2.2), sharex=True, sharey=bool(alike))
    name = f"{100 * confidence:g}% band"
    for one, i, trace in zip(axes, chosen, traces, strict=True):
        one.fill_between(trace.grid, *trace.band.T, color="C0", alpha=0.2, lw=0, label=name)
        one.plot(trace.grid, trace.curve, color="C0", label="Subject")
        one.plot(trace.grid, trace.population, label="Population", **GUIDE)
        observations(one, trace.x, trace.y, trace.sides, color="0.1", markersize=4)
        one.set_title(f"{schema.group_name} {ids[i]}", fontsize="medium", **VERBATIM)

    if ax is None:
        figure = axes[0].figure
        figure.supxlabel(abscissa.name, fontsize="medium", **VERBATIM)
        figure.supylabel(schema.response_name, fontsize="medium", **VERBATIM)
        partial = subjects is None and len(chosen) < len(ids)
        figure.legend(
            *entries(axes), loc="outside upper center", ncols=4,
            frameon=False, title=f"{len(chosen)} of {len(ids)} subjects" if partial else None,
        )  # fmt: skip
    else:
        for one in axes:
            label(one, abscissa.name, schema.response_name)
        axes[0].legend(*entries(axes), frameon=False, fontsize="small")
    return axes
