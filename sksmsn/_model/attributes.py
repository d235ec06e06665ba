"""The estimator's fitted attributes, which are all derived from its model."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sksmsn._components import dispersion
from sksmsn._components.error_models import correlation_values, error_values, level_variances
from sksmsn._input.shifts import offsets_of
from sksmsn._model.estimates import dispersion_of, inner_dispersion_of
from sksmsn._model.model import Model
from sksmsn._model.options import LIKELIHOODS

#: Those that a model from `with_estimates` lacks.
OF_TRAINING = ("loglik_", "aic_", "bic_", "converged_", "n_iter_")


def fitted_attributes(model: Model) -> dict[str, Any]:
    theta = model.theta
    schema = model.schema
    nu = dispersion.nu_of(theta).tolist()
    variances = level_variances(theta, schema.error_units).tolist()
    delta, lambda_ = dispersion.skewness(theta, model.random)
    attributes = {
        "n_features_in_": schema.n_columns,
        "coef_": theta.beta.copy(),
        "coef_names_": list(schema.coef_names),
        "random_names_": [schema.param_names[j] for j in model.random],
        "D_": dispersion_of(model),
        "sigma2_": theta.sigma2,
        "sigma2_by_level_": dict(zip(schema.error_levels, variances, strict=False)) or None,
        "delta_": delta,
        "lambda_": lambda_,
        "nu_": tuple(nu) if len(nu) > 1 else nu[0] if nu else None,
        "error_params_": error_values(theta.noise),
        "error_nu_": theta.noise.df or None,
        "correlation_params_": correlation_values(theta.noise),
        "n_params_": model.n_params,
        "status_": model.diagnosis.status.value,
        "boundary_": model.on_boundary or model.singular_inner,
        "likelihood_": LIKELIHOODS[model.exact],
    }
    if schema.columns and all(isinstance(label, str) for label in schema.columns):
        attributes["feature_names_in_"] = np.array(schema.columns, dtype=object)
    if not model.is_given:
        attributes |= _training_attributes(model)
    return attributes | subject_attributes(model)


def information_criteria(model: Model, loglik: float) -> dict[str, float]:
    n_rows = len(model.order)
    if model.reml:  # which is the likelihood of so many contrasts
        n_rows = max(n_rows - int(np.sum(~model.is_fixed)), 1)
    return {
        "loglik": loglik,
        "aic": 2 * model.n_params - 2 * loglik,
        "bic": float(np.log(n_rows)) * model.n_params - 2 * loglik,
    }


def _training_attributes(model: Model) -> dict[str, Any]:
    criteria = information_criteria(model, model.loglik)
    return {
        **{f"{name}_": value for name, value in criteria.items()},
        "converged_": model.diagnosis.converged,
        "n_iter_": model.diagnosis.n_iter,
    }


def subject_attributes(model: Model) -> dict[str, Any]:
    """Return the attributes that describe the known subjects."""
    known = model.known
    ids = np.empty(0) if known.ids is None else known.ids.copy()
    effects = known.posterior.phi - known.panel.population(model.theta.beta)
    return {
        "groups_": ids,
        "random_effects_": effects[: len(ids), model.random],
        "weights_": known.posterior.weight[: len(ids)].copy(),
        **subgroup_attributes(model),
    }


def subgroup_attributes(model: Model) -> dict[str, Any]:
    if not len(model.inner):
        return {"subgroup_D_": None, "subgroup_effects_": None}
    known = model.known
    schema = model.schema
    assert known.ids is not None
    keys = known.panel.shifts.keys
    subjects, slots = np.nonzero(~np.isnan(keys))
    labels = [known.labels.get(key, key) for key in keys[subjects, slots].tolist()]
    order = np.lexsort((np.array(_ranks(labels), dtype=int), subjects))
    index = pd.MultiIndex.from_arrays(
        [pd.Index(known.ids[subjects], tupleize_cols=False), pd.Index(labels, tupleize_cols=False)],
        names=[schema.group_name, schema.name_of(schema.subgroup_col)],
    )
    offsets = offsets_of(known.panel, known.posterior.phi)[subjects, slots]
    effects = pd.DataFrame(offsets, index, [schema.param_names[j] for j in model.inner])
    return {"subgroup_D_": inner_dispersion_of(model), "subgroup_effects_": effects.iloc[order]}


def _ranks(labels: list[Any]) -> list[int]:
    """Rank labels, the numbers before the texts."""
    ranked = sorted(
        set(labels), key=lambda one: (0, one) if isinstance(one, Real) else (1, str(one))
    )
    ranks = {label: rank for rank, label in enumerate(ranked)}
    return [ranks[label] for label in labels]
