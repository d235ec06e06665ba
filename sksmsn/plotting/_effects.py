"""The Q-Q plot of the random effects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sksmsn._components.dispersion import distribution_of
from sksmsn._kernels.panel import Panel
from sksmsn._model.model import Model
from sksmsn._model.report.quantities import absent_effects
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


class _Effect(NamedTuple):
    """What one panel shows."""

    title: str
    distribution: str
    cells: tuple[Any, Any]  # where its values are in the subjects' φ
    column: int  # and where in the φ of a subject with one subgroup
    scale: float
    is_absent: bool


def _subjects_effects(model: Model) -> Iterator[_Effect]:
    name = distribution_of(model.theta).name
    for j, is_absent in zip(model.random, absent_effects(model), strict=True):
        title = model.schema.param_names[j]
        yield _Effect(title, name, (slice(None), j), j, model.scale[j], is_absent)


def _subgroups_effects(model: Model, panel: Panel) -> Iterator[_Effect]:
    schema = model.schema
    name = distribution_of(model.theta).law.name
    subjects, slots = np.nonzero(~np.isnan(panel.shifts.keys))
    absent = absent_effects(model, inner=True)
    for a, j in enumerate(model.inner):
        title = f"{schema.param_names[j]}, by {schema.name_of(schema.subgroup_col)}"
        column = panel.n_parameters + a
        cells = subjects, column + len(model.inner) * slots
        yield _Effect(title, name, cells, column, model.scale[j], absent[a])


@defer_interrupts
def plot_random_effects(
    model: Any,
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
    model : SMSNNLMERegressor or Pipeline
        A fitted model.
    X : data frame or array-like of shape (rows, columns), default=None
        The rows to examine. Default: those that the model was fitted to.
    y : array-like of shape (rows,), default=None
        Their responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if `group_col` is not set.
    ax : Axes or array of Axes, default=None
        One for each of the subjects' q random effects, and then the subgroups' r. Default: a new
        figure.
    confidence : float, default=0.95
        The chance that a point lies in the band, if the fitted model is the true one.
    n_simulations : int, default=200
        The number of data sets behind the band.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the simulations.

    Returns
    -------
    ndarray of Axes, of shape (q + r,)
    """
    check_confidence(confidence)
    check_count("n_simulations", n_simulations)
    conditional, rng = ConditionalFit.of(model, X, y, groups), as_generator(random_state)
    fitted, panel = conditional.model, conditional.rows.panel
    effects = [*_subjects_effects(fitted), *_subgroups_effects(fitted, panel)]
    if not effects:
        raise ValueError("The model has no random effects. Fit it with subject ids and random=.")
    axes = panels(ax, len(effects), (3.9, 3.7))
    estimates = conditional.subjects.posterior.phi - panel.population(fitted.theta.beta)
    draws = draw_effects(fitted, max(200_000, 10 * panel.n_subjects), rng, min(panel.n_slots, 1))[0]
    replicates = replicate_estimates(conditional, n_simulations, rng)
    levels = [(1 - confidence) / 2, (1 + confidence) / 2]
    for one, effect in zip(axes, effects, strict=True):
        found = np.sort(estimates[effect.cells])
        expected = np.quantile(draws[:, effect.column], (np.arange(len(found)) + 0.5) / len(found))
        band = np.quantile(np.sort(replicates[:, *effect.cells], axis=1), levels, axis=0)
        compress_tails(one, np.concatenate([expected, found]), "xy")
        one.plot(expected[[0, -1]], expected[[0, -1]], label="Without shrinkage", **GUIDE)
        dots(one, expected, found, alpha=0.9, label="Estimate" if panel.n_slots else "Subject")
        one.set_ylim(one.get_ylim())  # the band's ends can dwarf the data
        one.fill_between(expected, *band, label=f"{100 * confidence:g}% band", **BAND)
        label(one, f"Quantile of the fitted {effect.distribution}", "Random effect")
        if effect.is_absent:  # otherwise the axes would magnify rounding error
            limits = -effect.scale, effect.scale
            one.set(xscale="linear", yscale="linear", xlim=limits, ylim=limits)
        one.set_title(effect.title + (" (no variance)" if effect.is_absent else ""), **VERBATIM)
    shared_legend(axes, own_figure=ax is None)
    return axes
