"""The visual predictive check."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._utils.arguments import as_generator, check_confidence, check_count
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._abscissa import bin_rows, choose_abscissa
from sksmsn.plotting._canvas import label, observations, panels
from sksmsn.plotting._simulate import replicate_responses


def _binned_quantiles(y: Floats, bins: list[Ints], levels: Floats) -> Floats:
    """Return the quantiles of the values that are not NaN, of shape (levels, bins)."""
    out = np.full((len(levels), len(bins)), np.nan)
    for j, rows in enumerate(bins):
        if len(values := y[rows][~np.isnan(y[rows])]):
            out[:, j] = np.quantile(values, levels)
    return out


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
) -> Axes:
    """Compare the data's quantiles along `x` with those of data simulated from the model.

    The simulations keep the rows' design and covariates, and draw new subjects. If the model
    could have produced the data, each line stays mostly within its band. To check one group, such
    as a treatment arm, pass its rows alone. Points far beyond the lines are left out of view.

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
        The column on the horizontal axis: `time_col` or a feature. Default: `time_col`, else the
        feature that changes most often within subjects.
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

    Returns
    -------
    Axes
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
    abscissa, observed = choose_abscissa(conditional, X, x), conditional.rows.panel.y
    bins = bin_rows(abscissa.values, n_bins or int(np.clip(len(observed) // 12, 7, 12)))
    simulated, lost = np.empty((n_simulations, len(levels), len(bins))), 0.0
    for replicate in simulated:
        responses = replicate_responses(conditional, rng)
        replicate[:] = _binned_quantiles(responses, bins, levels)
        lost += np.isnan(responses).mean() / n_simulations
    if lost > 0.01:
        warn(
            f"eta is undefined for {lost:.0%} of the simulated rows, which the bands leave out. "
            "Write eta in parameters that cannot leave its domain, such as logarithms."
        )
    bands = np.nanquantile(simulated, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    lines = _binned_quantiles(observed, bins, levels)
    middles = [np.median(abscissa.values[rows]) for rows in bins]

    (ax,) = panels(ax, 1, (6.6, 4.6))
    observations(
        ax, abscissa.values, observed, conditional.rows.panel.sides, color="0.55", zorder=1
    )
    handles = []
    for level, line, low, high in zip(levels, lines, *bands, strict=True):
        color, style = ("C3", "-") if level == 0.5 else ("C0", "--")
        band = ax.fill_between(middles, low, high, color=color, alpha=0.25, linewidth=0)
        handles.append((band, *ax.plot(middles, line, color=color, linestyle=style, marker=".")))
    # Under heavy tails, a few points or a band's edge would squash everything else.
    span = np.ptp(lines) or np.inf
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, lines.min() - 0.6 * span), min(top, lines.max() + 0.6 * span))
    names = [f"{level:g} quantile" for level in levels]
    ax.legend(
        handles[::-1], names[::-1], title="Observed (line), simulated (band)", fontsize="small",
        title_fontsize="small", frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1),
    )  # fmt: skip
    label(ax, abscissa.name, conditional.model.schema.response_name)
    return ax
