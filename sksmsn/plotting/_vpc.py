"""The visual predictive check."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._kernels.panel import UPPER
from sksmsn._model.population import population_curve
from sksmsn._model.simulation import check_limits_known
from sksmsn._utils.arguments import as_generator, check_confidence, check_count
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._abscissa import bin_rows, choose_abscissa, split_at_gaps
from sksmsn.plotting._canvas import (
    VERBATIM,
    compress_tails,
    entries,
    label,
    legend,
    log_scale,
    observations,
    panels,
)
from sksmsn.plotting._groups import has_several_responses, split_rows
from sksmsn.plotting._simulate import replicate_responses

#: The looks of the quantiles besides the median, which differ in grey print too.
_LOOKS = [("C0", "--", "v"), ("C2", "-.", "^"), ("C4", ":", "s"), ("C5", (0, (6, 2)), "D")]


def _binned_quantiles(y: Floats, bins: list[Ints], levels: Floats) -> Floats:
    """Return the quantiles of the values that are not NaN, of shape (levels, bins)."""
    out = np.full((len(levels), len(bins)), np.nan)
    for j, rows in enumerate(bins):
        if len(values := y[rows][~np.isnan(y[rows])]):
            out[:, j] = np.quantile(values, levels)
    return out


def _correction(typical: Floats, bins: list[Ints]) -> tuple[Floats, Floats]:
    """Return the factor and the shift that carry each row's typical value to its bin's median."""
    target = np.empty(len(typical))
    for rows in bins:
        target[rows] = np.median(typical[rows])
    if typical.min() < 0:  # the responses are logs, or the like
        return np.ones(len(typical)), target - typical
    return np.divide(target, typical, np.ones(len(typical)), where=typical > 0), 0 * typical


def _statistics(
    conditional: ConditionalFit, y: Floats, bins: list[Ints], levels: Floats, correction: Any
) -> Floats:
    """Return each bin's quantiles, and last its share of censored rows."""
    panel = conditional.rows.panel
    recorded = panel._replace(y=y)
    censored = recorded.sides != 0
    quantiles = _binned_quantiles(recorded.y * correction[0] + correction[1], bins, levels)
    return np.vstack([quantiles, [censored[rows].mean() for rows in bins]])


def _draw_quantiles(
    ax: Axes, middles: Floats, levels: Floats, lines: Floats, bands: Floats
) -> list[Any]:
    handles, looks = [], iter(_LOOKS * len(levels))
    for level, line, low, high in zip(levels, lines, *bands, strict=True):
        color, style, marker = ("C3", "-", "o") if level == 0.5 else next(looks)
        band = ax.fill_between(middles, low, high, color=color, alpha=0.22, linewidth=0)
        look: dict[str, Any] = {"color": color, "linestyle": style, "marker": marker}
        handles.append((band, *ax.plot(middles, line, markersize=3.5, **look)))
    return handles


def _frame(ax: Axes, lines: Floats, values: Floats) -> None:
    """Keep the lines in view, which under heavy tails a few points or a band would squash."""
    span, (bottom, top) = np.ptp(lines) or np.inf, ax.get_ylim()
    near = values[(values > lines.min() - 2 * span) & (values < lines.max() + 2 * span)]
    low = min(lines.min() - 0.6 * span, near.min(initial=np.inf) - 0.1 * span)
    high = max(lines.max() + 0.6 * span, near.max(initial=-np.inf) + 0.1 * span)
    ax.set_ylim(max(bottom, low), min(top, high))
    if hidden := np.sum((values < low) | (values > high)):
        place: dict[str, Any] = {
            "transform": ax.transAxes,
            "ha": "right",
            "va": "top",
            "fontsize": "small",
        }
        ax.text(0.98, 0.98, f"{hidden} of the points lie out of view", **place)


def _draw_share(ax: Axes, middles: Floats, line: Floats, band: Floats) -> tuple[Axes, Any]:
    """Take a strip from the foot of `ax` for the share of censored rows."""
    if (place := ax.get_subplotspec()) is None:
        strip = ax.inset_axes((0, -0.35, 1, 0.3), sharex=ax)
    else:
        parts = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
        ax.set_subplotspec(parts[0])
        strip = ax.figure.add_subplot(parts[1], sharex=ax)
    ax.tick_params(labelbottom=False)
    area = strip.fill_between(middles, *band, color="C1", alpha=0.25, linewidth=0)
    handle = area, *strip.plot(middles, line, color="C1", marker=".")
    strip.yaxis.set_major_formatter(PercentFormatter(1, 0))
    return strip, handle


@defer_interrupts
def plot_vpc(
    model: SMSNNLMERegressor,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    x: Any = None,
    quantiles: Any = (0.1, 0.5, 0.9),
    n_bins: int | None = None,
    confidence: float = 0.95,
    n_simulations: int = 200,
    random_state: Any = 0,
    by: Any = None,
    prediction_corrected: bool = False,
    log: bool = False,
) -> Any:
    """Compare the data's quantiles along `x` with those of data simulated from the model.

    The simulations keep the rows' design and covariates, and draw new subjects. If the model
    could have produced the data, each line stays mostly within its band. Points far beyond the
    lines are left out of view, and counted. With limits, the simulations are censored as the data
    are, and a strip below compares the shares of censored rows.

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
        One for each group. Default: a new figure.
    x : str or int, default=None
        The column on the horizontal axis: `time_col`, a feature, or "TAD" for the time after
        dose. Default: `time_col`, else the feature that changes most often within subjects.
    quantiles : sequence of float, default=(0.1, 0.5, 0.9)
        The quantiles to follow.
    n_bins : int, default=None
        The most bins of `x`; they hold about equally many rows. Default: up to 12, fewer for
        little data.
    confidence : float, default=0.95
        The share of the simulations that each band holds.
    n_simulations : int, default=200
        The number of simulated data sets.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the simulations.
    by : str or int, default=None
        A column whose groups get a panel each. One with more than six numbers is cut into thirds.
        Default: `error_by` for a model of several responses.
    prediction_corrected : bool, default=False
        Scale each value by its bin's median typical curve over its own (Bergstrand et al., 2011),
        so that different doses and covariates do not widen the bands. If the typical curve is
        anywhere negative, as for logs, the difference is added instead.
    log : bool, default=False
        Put the response on a log axis.

    Returns
    -------
    Axes, or with groups an ndarray of them
    """
    levels = np.sort(np.ravel(quantiles))
    if levels.dtype.kind != "f" or not len(levels) or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"quantiles must lie between 0 and 1, such as (0.1, 0.5, 0.9), not {quantiles!r}."
        )
    check_confidence(confidence)
    check_count("n_simulations", n_simulations)
    if n_bins is not None:
        check_count("n_bins", n_bins)
    conditional, rng = ConditionalFit.of(model, X, y, groups), as_generator(random_state)
    fitted = conditional.model
    panel = conditional.rows.panel
    abscissa = choose_abscissa(conditional, X, x)
    several = has_several_responses(conditional)
    parts = split_rows(conditional, X, fitted.schema.error_by if by is None and several else by)
    bins, ends = list[Ints](), [0]
    for _, rows in parts:
        count = n_bins or int(np.clip(len(rows) // 12, 7 if len(parts) == 1 else 4, 12))
        found = [rows[one] for one in bin_rows(abscissa.values[rows], count)]
        bins += found if n_bins else split_at_gaps(abscissa.values, found)
        ends.append(len(bins))
    correction: Any = 1.0, 0.0
    if prediction_corrected:
        typical = population_curve(fitted, panel, Threads())
        correction = _correction(np.where(np.isinf(typical), panel.y, typical), bins)
    check_limits_known(panel)
    simulated, lost = np.empty((n_simulations, len(levels) + 1, len(bins))), 0.0
    for replicate in simulated:
        responses = replicate_responses(conditional, rng)
        replicate[:] = _statistics(conditional, responses, bins, levels, correction)
        lost += np.isnan(responses).mean() / n_simulations
    if lost > 0.01:
        warn(
            f"eta is undefined for {lost:.0%} of the simulated rows, which the bands leave out. "
            "Write eta in parameters that cannot leave its domain, such as logarithms."
        )
    bands = np.nanquantile(simulated, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    lines = _statistics(conditional, panel.y, bins, levels, correction)
    middles = np.array([np.median(abscissa.values[rows]) for rows in bins])
    values = panel.y * correction[0] + correction[1]
    name = fitted.schema.response_name + ", prediction-corrected" * prediction_corrected

    axes = panels(ax, len(parts), (6.6, 4.8) if len(parts) == 1 else (4.2, 4.2))
    names, shares = [f"{level:g} quantile" for level in levels], []
    for one, (title, rows), own in zip(axes, parts, map(slice, ends, ends[1:]), strict=True):
        points = abscissa.values[rows], values[rows], panel.sides[rows]
        observations(one, *points, color="0.55", zorder=1, label="Observed")
        handles = _draw_quantiles(one, middles[own], levels, lines[:-1, own], bands[:, :-1, own])
        compress_tails(one, points[0], "x")
        if log:
            log_scale(one, values[rows])
        else:
            _frame(one, lines[:-1, own], values[rows])
        one.set_title(title, fontsize="medium", **VERBATIM)
        limited = np.isfinite(panel.marks[rows, : UPPER + 1]).any()
        label(one, "" if limited else abscissa.name, name)
        if limited:
            strip, share = _draw_share(one, middles[own], lines[-1, own], bands[:, -1, own])
            label(strip, abscissa.name, "Censored")
            shares = [share]
    marks, mark_names = entries(axes)
    handles, names = handles + shares, names + ["Share censored"] * len(shares)
    host, place = axes[0], dict[str, Any](ncols=3 if ax is None else 2)
    if ax is None and len(axes) > 1:
        host, place["loc"] = host.figure, "outside upper center"
    elif ax is None:  # with room for a title
        place |= {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 2.2}
    title = f"Observed (line), and {100 * confidence:g}% of simulations (band)"
    legend(host, handles + marks, names + mark_names, title=title, **place)
    return axes if by is not None or several else axes[0]
