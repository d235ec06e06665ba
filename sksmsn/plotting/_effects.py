"""The Q-Q plot of the random effects."""

from typing import Any

import numpy as np

from sksmsn._components.dispersion import distribution_of
from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._model.model import SINGULAR
from sksmsn._model.simulation import draw_effects
from sksmsn._utils.arguments import as_generator, check_confidence, check_count
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._canvas import (
    BAND,
    GUIDE,
    VERBATIM,
    compress_tails,
    dots,
    label,
    panels,
    shared_legend,
)
from sksmsn.plotting._simulate import replicate_estimates


@defer_interrupts
def plot_random_effects(
    model: SMSNNLMERegressor,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    ax: Any = None,
    confidence: float = 0.95,
    n_simulations: int = 200,
    random_state: Any = 0,
) -> np.ndarray:
    """Plot each estimated random effect against the quantiles of its fitted distribution.

    Estimates are shrunk towards zero, so with few rows per subject they are flatter than the
    diagonal even if the model is right. Judge them by the grey band, which is simulated from the
    linearised model and allows for that. Under very heavy tails the axes turn logarithmic away
    from zero.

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
        One for each of the q random effects. Default: a new figure.
    confidence : float, default=0.95
        The chance that a point lies in the band, if the fitted model is the true one.
    n_simulations : int, default=200
        The number of data sets behind the band.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the simulations.

    Returns
    -------
    ndarray of Axes, of shape (q,)
    """
    check_confidence(confidence)
    check_count("n_simulations", n_simulations)
    conditional, rng = ConditionalFit.of(model, X, y, groups), as_generator(random_state)
    fitted, panel = conditional.model, conditional.rows.panel
    if not len(fitted.random):
        raise ValueError("The model has no random effects. Fit it with subject ids and random=.")
    axes, n = panels(ax, len(fitted.random), (3.9, 3.7)), panel.n_subjects
    estimates = conditional.subjects.posterior.phi - panel.population(fitted.theta.beta)
    draws = draw_effects(fitted, max(200_000, 10 * n), rng)[0]
    replicates = np.sort(replicate_estimates(conditional, n_simulations, rng), axis=1)
    band = np.quantile(replicates, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    for j, (one, k) in enumerate(zip(axes, fitted.random, strict=True)):
        expected = np.quantile(draws[:, k], (np.arange(n) + 0.5) / n)
        compress_tails(one, np.concatenate([expected, estimates[:, k]]), "xy")
        one.plot(expected[[0, -1]], expected[[0, -1]], label="Without shrinkage", **GUIDE)
        dots(one, expected, np.sort(estimates[:, k]), alpha=0.9, label="Subject")
        one.set_ylim(one.get_ylim())  # the band's ends can dwarf the data
        one.fill_between(expected, *band[:, :, j], label=f"{100 * confidence:g}% band", **BAND)
        label(one, f"Quantile of the fitted {distribution_of(fitted.theta).name}", "Random effect")
        absent = np.linalg.norm(fitted.theta.loadings[k]) < SINGULAR * fitted.scale[k]
        if absent:  # otherwise the axes would magnify rounding error
            limits = -fitted.scale[k], fitted.scale[k]
            one.set(xscale="linear", yscale="linear", xlim=limits, ylim=limits)
        one.set_title(
            fitted.schema.param_names[k] + (" (no variance)" if absent else ""), **VERBATIM
        )
    shared_legend(axes, own_figure=ax is None)
    return axes
