"""The visual predictive check."""

from itertools import accumulate, cycle, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from sksmsn._input.table import as_list
from sksmsn._kernels.panel import LEVEL, UPPER
from sksmsn._utils.arguments import as_generator, check_confidence, check_count
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._abscissa import Abscissa, choose_abscissa
from sksmsn.plotting._bins import Bins, read_edges
from sksmsn.plotting._canvas import (
    BLUE,
    ORANGE,
    VERBATIM,
    VERMILLION,
    compress_tails,
    entries,
    label,
    label_abscissa,
    legend,
    log_scale,
    observations,
    panels,
)
from sksmsn.plotting._groups import has_several_responses, split_rows
from sksmsn.plotting._predictive import run_check

#: The looks of the percentiles besides the median, which differ in grey print too.
_LOOKS = [("--", "v"), ("-.", "^"), (":", "s"), ((0, (6, 2)), "D")]
_ROWS_IN_BIN = 12
_MOST_BINS = 12
#: Points are kept in view up to so many times the lines' range beyond them.
_NEAR = 2


def _read_levels(quantiles: Any) -> Floats:
    levels = np.sort(np.ravel(quantiles))
    if levels.dtype.kind != "f" or not len(levels) or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"quantiles must lie between 0 and 1, such as (0.1, 0.5, 0.9), not {quantiles!r}."
        )
    return levels


def _percentile_name(level: float) -> str:
    number = f"{100 * level:g}"
    is_teen = number[-2:-1] == "1"
    ending = "th" if is_teen else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return "Median" if level == 0.5 else f"{number}{ending} percentile"


def _groups(conditional: ConditionalFit, by: Any) -> list[tuple[str, Ints]]:
    """Split the rows by the user's columns, and by their responses if there are several."""
    keys = [] if by is None else as_list(by)
    error_by = conditional.model.schema.error_by
    if has_several_responses(conditional) and error_by not in keys:
        keys = [error_by, *keys]
    return split_rows(conditional, keys)


def _bin(abscissa: Abscissa, groups: list[Ints], n_bins: int | None, edges: Any) -> list[Bins]:
    x = abscissa.values
    if edges is not None and n_bins is not None:
        raise ValueError("Give either the edges in bins or a number in n_bins, and not both.")
    if edges is not None:
        return _bin_between(abscissa, groups, read_edges(edges))
    if n_bins is not None:
        check_count("n_bins", n_bins)
    if count := n_bins or len(abscissa.labels):
        return [Bins.even(x, rows, count) for rows in groups]
    least = 7 if len(groups) == 1 else 4
    counts = [int(np.clip(len(rows) // _ROWS_IN_BIN, least, _MOST_BINS)) for rows in groups]
    return [Bins.even(x, *pair, at_gaps=True) for pair in zip(groups, counts, strict=True)]


def _bin_between(abscissa: Abscissa, groups: list[Ints], edges: Floats) -> list[Bins]:
    x = abscissa.values
    found = [Bins.between(x, rows, edges) for rows in groups]
    spans = f"{abscissa.name} runs from {x.min():g} to {x.max():g}"
    if not all(one.rows for one in found):
        raise ValueError(f"No row of some panel lies within bins. {spans}.")
    if n_outside := np.sum((x < edges[0]) | (x > edges[-1])):
        warn(f"{n_outside} rows lie outside bins, and count in no percentile. {spans}.")
    return found


def _draw_percentiles(
    ax: Axes, middles: Floats, levels: Floats, lines: Floats, bands: Floats
) -> list[Any]:
    handles = []
    looks = cycle(_LOOKS)
    for level, line, low, high in zip(levels, lines, *bands, strict=True):
        color = VERMILLION if level == 0.5 else BLUE
        style, marker = ("-", "o") if level == 0.5 else next(looks)
        band = ax.fill_between(middles, low, high, color=color, alpha=0.22, linewidth=0)
        look: dict[str, Any] = {"color": color, "linestyle": style, "marker": marker}
        handles.append((band, *ax.plot(middles, line, markersize=3.5, **look)))
    return handles


def _draw_edges(ax: Axes, edges: Floats) -> None:
    if len(edges := edges[np.isfinite(edges)]):
        place = ax.get_xaxis_transform()
        ax.vlines(edges, 0, 1, transform=place, colors="0.85", lw=0.7, zorder=0, label="Bin edge")


def _vertical_limits(lines: Floats, bands: Floats, values: Floats) -> tuple[float, float]:
    """Keep the lines in view, which under heavy tails a few points or a band would squash."""
    reach = _NEAR * (np.ptp(lines) or np.inf)
    shown = np.concatenate([lines.ravel(), values])
    shown = shown[(shown > lines.min() - reach) & (shown < lines.max() + reach)]
    edges = bands[np.isfinite(bands)].clip(lines.min() - reach / 3, lines.max() + reach / 3)
    shown = np.append(shown, edges)
    margin = 0.05 * (np.ptp(shown) or 1.0)
    return shown.min() - margin, shown.max() + margin


def _frame_vertically(
    axes: Any, values: list[Floats], lines: Floats, bands: Floats, log: bool
) -> None:
    """Give one range to these panels, and count each one's points that lie outside it."""
    if log:
        log_scale(axes, np.concatenate(values))
        return
    low, high = _vertical_limits(lines, bands, np.concatenate(values))
    for ax, own in zip(axes, values, strict=True):
        ax.set_ylim(low, high)
        if hidden := np.sum((own < low) | (own > high)):
            text = f"{hidden} point{'s' if hidden > 1 else ''} out of view"
            ax.text(0.98, 0.98, text, transform=ax.transAxes, ha="right", va="top", size="small")


def _frame_horizontally(ax: Axes, x: Floats) -> None:
    margin = 0.04 * (np.ptp(x) or 1.0)
    ax.set_xlim(x.min() - margin, x.max() + margin)
    compress_tails(ax, x, "x")


def _legend(axes: Any, own_figure: bool, paired: dict[str, Any], confidence: float) -> None:
    """`paired` has the entries that join a line to its band."""
    marks, names = entries(axes)
    host = axes[0]
    place: dict[str, Any] = {"ncols": 3 if own_figure else 2}
    if own_figure and len(axes) > 1:
        host = host.figure
        place["loc"] = "outside upper center"
    elif own_figure:  # with room for a title
        place |= {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 2.2}
    title = f"Observed (line), and {100 * confidence:g}% of simulations (band)"
    legend(host, [*paired.values(), *marks], [*paired, *names], title=title, **place)


def _draw_share(ax: Axes, middles: Floats, line: Floats, band: Floats) -> tuple[Axes, Any]:
    """Take a strip from the foot of `ax` for the share of censored rows."""
    if (place := ax.get_subplotspec()) is None:
        strip = ax.inset_axes((0, -0.35, 1, 0.3), sharex=ax)
    else:
        parts = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
        ax.set_subplotspec(parts[0])
        strip = ax.figure.add_subplot(parts[1], sharex=ax)
    ax.tick_params(labelbottom=False)
    area = strip.fill_between(middles, *band, color=ORANGE, alpha=0.25, linewidth=0)
    handle = area, *strip.plot(middles, line, color=ORANGE, marker=".")
    strip.yaxis.set_major_formatter(PercentFormatter(1, 0))
    return strip, handle


@defer_interrupts
def plot_vpc(
    model: Any,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    x: Any = None,
    quantiles: Any = (0.1, 0.5, 0.9),
    n_bins: int | None = None,
    bins: Any = None,
    confidence: float = 0.95,
    n_simulations: int = 200,
    random_state: Any = 0,
    by: Any = None,
    prediction_corrected: bool = False,
    log: bool = False,
) -> Any:
    """Compare the data's percentiles along `x` with those of data simulated from the model.

    The simulations keep the rows' design and covariates, and draw new subjects. If the model
    could have produced the data, each line stays mostly within its band. Points far beyond the
    lines are left out of view, and counted. If a few lie far out along `x`, that axis turns
    logarithmic away from zero, and its label says so. With limits, the simulations are censored as
    the data are, and a strip below compares the shares of censored rows.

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
        One for each group. Default: a new figure.
    x : str or int, default=None
        The column on the horizontal axis: any that the model keeps, any of X if that is given, or
        "TAD" for the time after dose. Default: `time_col`, else the feature that changes most often
        within subjects.
    quantiles : sequence of float, default=(0.1, 0.5, 0.9)
        The percentiles to follow, as shares.
    n_bins : int, default=None
        The most bins of `x`; they hold about equally many rows. Default: up to 12, fewer for
        little data.
    bins : sequence of float, default=None
        The bins' edges, in place of `n_bins`. A bin includes its lower edge, and the last one its
        upper edge too.
    confidence : float, default=0.95
        The share of the simulations that each band holds.
    n_simulations : int, default=200
        The number of simulated data sets.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the simulations.
    by : str, int or list, default=None
        Columns whose groups get a panel each. One with more than six numbers is cut into thirds.
        Several responses always have their own panels. The panels of one response share their axes.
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
    levels = _read_levels(quantiles)
    check_confidence(confidence)
    check_count("n_simulations", n_simulations)
    conditional = ConditionalFit.of(model, X, y, groups)
    panel = conditional.rows.panel
    abscissa = choose_abscissa(conditional, x)
    titles, parts = map(list, zip(*_groups(conditional, by), strict=True))
    binned = _bin(abscissa, parts, n_bins, bins)
    check = run_check(
        conditional,
        [rows for one in binned for rows in one.rows],
        levels,
        corrected=prediction_corrected,
        confidence=confidence,
        n_simulations=n_simulations,
        rng=as_generator(random_state),
    )
    ends = accumulate((len(one.rows) for one in binned), initial=0)
    own_bins = [np.arange(*pair) for pair in pairwise(ends)]
    several = has_several_responses(conditional)
    size = (6.6, 4.8) if len(parts) == 1 else (4.2, 4.2)
    axes = panels(ax, len(parts), size, sharex=True, sharey=not several)

    name = conditional.origin.response_name + ", prediction-corrected" * prediction_corrected
    paired: dict[str, Any] = {}
    for one, title, rows, own, at in zip(axes, titles, parts, binned, own_bins, strict=True):
        middles, lines, bands = (
            own.broken(abscissa.values, values)
            for values in (own.medians(abscissa.values), check.lines[:, at], check.bands[..., at])
        )
        points = abscissa.values[rows], check.values[rows], panel.sides[rows]
        observations(one, *points, color="0.55", zorder=1, label="Observed")
        drawn = _draw_percentiles(one, middles, levels, lines[:-1], bands[:, :-1])
        paired |= dict(zip(map(_percentile_name, levels), drawn, strict=True))
        _draw_edges(one, own.edges)
        _frame_horizontally(one, abscissa.values)
        one.set_title(title, fontsize="medium", **VERBATIM)
        if np.isfinite(panel.marks[rows, : UPPER + 1]).any():
            label(one, "", name)
            strip, paired["Share censored"] = _draw_share(one, middles, lines[-1], bands[:, -1])
            label_abscissa(strip, abscissa.name, abscissa.labels, "Censored")
        else:
            one.tick_params(labelbottom=True)
            label_abscissa(one, abscissa.name, abscissa.labels, name)

    responses = np.array([panel.marks[rows[0], LEVEL] if several else 0 for rows in parts])
    for response in np.unique(responses):
        alike = np.flatnonzero(responses == response)
        values = [check.values[parts[j]] for j in alike]
        at = np.concatenate([own_bins[j] for j in alike])
        _frame_vertically(axes[alike], values, check.lines[:-1, at], check.bands[:, :-1, at], log)
    _legend(axes, ax is None, paired, confidence)
    return axes if by is not None or several else axes[0]
