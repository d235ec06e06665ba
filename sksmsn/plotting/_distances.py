"""Plots of the subjects' Mahalanobis distances."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from sksmsn._components.dispersion import distribution_of
from sksmsn._utils.arguments import check_confidence
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._canvas import (
    BAND,
    GUIDE,
    VERBATIM,
    compress_tails,
    dots,
    entries,
    label,
    legend,
    panels,
)


@defer_interrupts
def plot_healy(
    model: Any,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    confidence: float = 0.95,
) -> Axes:
    """Plot the ordered probabilities of the subjects' distances against 1/n, 2/n, ..., 1.

    If the distribution suits the data, the points follow the diagonal. Points below it on the left
    and above it on the right call for heavier tails. Draw several fits on one `ax` to compare them.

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
    confidence : float, default=0.95
        The chance that a point lies in the grey band, if the fitted model is the true one.

    Returns
    -------
    Axes
    """
    check_confidence(confidence)
    conditional = ConditionalFit.of(model, X, y, groups)
    ordered = np.sort(conditional.distances()["probability"])
    n = len(ordered)
    rank = np.arange(1, n + 1)
    tails = np.array([[1 - confidence], [1 + confidence]]) / 2
    (ax,) = panels(ax, 1, (4.6, 4.4))
    ax.fill_between(
        rank / n,
        *special.betaincinv(rank, n + 1 - rank, tails),
        label=f"{100 * confidence:g}% band",
        **BAND,
    )
    ax.plot([0, 1], [0, 1], label="Expected", **GUIDE)
    dots(ax, rank / n, ordered, alpha=0.9, label=distribution_of(conditional.model.theta).name)
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    label(ax, "Nominal probability", "Probability of the Mahalanobis distance")
    legend(ax, *entries([ax]), loc="upper left")
    return ax


@defer_interrupts
def plot_weights(
    model: Any,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    n_labels: int = 3,
) -> Axes:
    """Plot each subject's weight against its Mahalanobis distance.

    Heavy tails give distant subjects less say in the fit; under normal tails every weight is 1.
    Subjects with different numbers of rows lie on different curves.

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
    n_labels : int, default=3
        How many subjects to name, starting from the most outlying.

    Returns
    -------
    Axes
    """
    if not isinstance(n_labels, Integral) or n_labels < 0:
        raise ValueError(f"n_labels must be a whole number of at least 0, not {n_labels!r}.")
    conditional = ConditionalFit.of(model, X, y, groups)
    table = conditional.distances()
    distance, weight = table["distance"], table["weight"]
    (ax,) = panels(ax, 1, (5.6, 4.2))
    ax.axhline(1, label="Under normal tails", **GUIDE)
    dots(ax, distance, weight, label=str(table.index.name))
    compress_tails(ax, distance.to_numpy(), "x")
    ax.set_ylim(-0.03 * weight.max(), max(1.08 * weight.max(), 1.4))
    ax.margins(x=0.1)
    worst = table.sort_values(["probability", "distance"], ascending=False).head(n_labels)
    # The labels climb to the left, so that those of neighbouring points do not collide.
    for step, (name, row) in enumerate(worst.sort_values("distance", ascending=False).iterrows()):
        ax.annotate(
            str(name), (row["distance"], row["weight"]), xytext=(0, 12 + 12 * (step % 5)),
            textcoords="offset points", ha="center", fontsize="small",
            arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.6}, **VERBATIM,
        )  # fmt: skip
    name = distribution_of(conditional.model.theta).name
    label(ax, "Squared Mahalanobis distance", f"How much a subject counts in the {name} fit, û")
    legend(ax, *entries([ax]), loc="upper right")
    return ax
