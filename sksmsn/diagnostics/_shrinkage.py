"""Shrinkage of the random effects and of the residuals (Savic and Karlsson, 2009)."""

from typing import Any

import numpy as np
import pandas as pd

from sksmsn._components.mixing import LAWS
from sksmsn._input.shifts import offsets_of
from sksmsn._kernels.mixing import HALF_NORMAL_MEAN
from sksmsn._model.fixed import apart_from
from sksmsn._model.model import Model
from sksmsn._model.report.quantities import absent_effects
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.typing import Floats
from sksmsn.diagnostics._conditional import ConditionalFit


def inner_names(model: Model) -> list[str]:
    """Return what the subgroups' effects are called."""
    schema = model.schema
    return [
        f"{schema.param_names[j]} by {schema.name_of(schema.subgroup_col)}" for j in model.inner
    ]


def _weighted_variances(effects: Floats, weights: Floats) -> Floats:
    """Return Σ u (b − m)² / (n − 1) for each column, where m is the weighted mean."""
    centred = effects - weights @ effects / weights.sum()
    return weights @ centred**2 / (len(effects) - 1)


def _expected_variances(model: Model) -> Floats:
    """Return what `_weighted_variances` would be for the true random effects.

    Less their location, they are a skew-normal vector over √U, whose second moment is D.
    """
    theta = model.theta
    law = LAWS[theta.law]
    mean_root_u, mean_u = (law.inverse_moment(theta.nu, order) for order in (-1, -2))
    offsets = mean_root_u * HALF_NORMAL_MEAN * theta.Delta
    return ((theta.loadings**2).sum(axis=1) - offsets**2 / mean_u)[model.random]


@np.errstate(invalid="ignore", divide="ignore")
def shrinkage_of(conditional: ConditionalFit) -> pd.Series:
    model = conditional.model
    panel = conditional.rows.panel
    posterior = conditional.subjects.posterior
    effects = (posterior.phi - panel.population(model.theta.beta))[:, model.random]
    kept = _weighted_variances(effects, posterior.weight) / _expected_variances(model)
    shares = [*np.where(absent_effects(model), 0.0, kept)]
    if len(model.inner):
        subjects, slots = np.nonzero(~np.isnan(panel.shifts.keys))
        offsets = offsets_of(panel, posterior.phi)[subjects, slots]
        expected = (model.theta.inner[model.inner] ** 2).sum(axis=1)
        kept = _weighted_variances(offsets, posterior.weight[subjects]) / expected
        shares += [*np.where(absent_effects(model, inner=True), 0.0, kept)]
    shares.append(np.nanmean(conditional.residuals()["subject_standardized"] ** 2))

    names = [model.schema.param_names[j] for j in model.random] + inner_names(model)
    names.append(apart_from("residual", tuple(names)))
    return pd.Series(100 * (1 - np.sqrt(shares)), names, name="shrinkage")


@defer_interrupts
def shrinkage(model: Any, X: Any = None, y: Any = None, groups: Any = None) -> pd.Series:
    """Return by how much the estimated random effects, and the residuals, vary too little.

    A subject with few rows is drawn towards the population. Above about 30%, plots of the estimated
    effects or of the subject residuals can hide a real trend, or show a false one.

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

    Returns
    -------
    Series of shape (q + r + 1,)
        Percentages. A random effect has ``1 − SD(estimates) / SD(model)``. Those of subgroups are
        pooled, under names such as ``"log_cl by OCC"``. ``"residual"`` has one less the root mean
        square of the standardised subject residuals, as in NONMEM.

    Notes
    -----
    Under heavy tails each subject counts by its weight, in the estimates' spread and in the
    model's. That spread always exists, and no single subject decides it. By chance a value can be a
    little below zero. One subject alone gives NaN for its effects.
    """
    return shrinkage_of(ConditionalFit.of(model, X, y, groups))
