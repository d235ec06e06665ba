"""F tests of the terms in `covariates`."""

import numpy as np
import pandas as pd
from scipy import stats

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._input import Schema
from sksmsn._input.terms import Term
from sksmsn._model.report.quantities import HELD
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import warn
from sksmsn.inference._contrasts import Coefficients


def _containing(schema: Schema, parameter: int, term: Term) -> np.ndarray:
    """Mark the coefficients of the parameter's interactions that contain a term."""
    marks = np.zeros(len(schema.coef_names), dtype=bool)
    for owner, other, own in schema.placed_terms():
        marks[own] = owner == parameter and term.factors.keys() < other.factors.keys()
    return marks


def _wald(coefficients: Coefficients, tested: np.ndarray) -> float:
    """Return βᵀ V⁻¹ β for the marked coefficients."""
    if not tested.any():
        return 0.0
    root = coefficients.root[tested]
    sizes = np.linalg.norm(root, axis=1)
    whitened = np.linalg.lstsq(root / sizes[:, None], coefficients.beta[tested] / sizes, None)[0]
    return float(whitened @ whitened)


@defer_interrupts
def anova(model: SMSNNLMERegressor) -> pd.DataFrame:
    """Test each term of `covariates`, after the others that do not contain it.

    These are type II Wald tests, so they depend neither on the order of the terms nor on their
    coding. The degrees of freedom count a term's replicates, be they subjects, subgroups or rows,
    as in :meth:`~sksmsn.SMSNNLMERegressor.conf_int`. Without `reml`, F is scaled down for those
    that maximum likelihood ignores. In a balanced linear design this is the classical table.

    Parameters
    ----------
    model : SMSNNLMERegressor
        A fitted model that has covariates.

    Returns
    -------
    DataFrame of shape (terms, 4)
        ``F``, ``df``, ``df_resid`` and ``pvalue``, indexed by parameter and term. Coefficients that
        `fixed` holds are not tested. ``attrs["reasons"]`` explains any NaN.

    Examples
    --------
    >>> from sksmsn import SMSNNLMERegressor, datasets, inference
    >>> model = SMSNNLMERegressor(
    ...     covariates={"intercept": "C(nitro) + Variety"},
    ...     distribution="normal",
    ...     group_col="Block",
    ...     subgroup_col="Variety",
    ...     reml=True,
    ... ).fit(*datasets.load_oats(return_X_y=True))
    >>> inference.anova(model).loc["intercept", "F"].round(2).to_dict()
    {'C(nitro)': 41.05, 'Variety': 1.49}
    """
    coefficients = Coefficients(model, "anova")
    schema = coefficients.model.schema
    if not any(schema.terms):
        raise ValueError(
            "The model has no terms to test. Give it covariates, as in covariates={'asym': 'arm'}. "
            "summary() tests the parameters themselves."
        )
    rows = {}
    reasons = {}
    for parameter, term, own in schema.placed_terms():
        label = schema.param_names[parameter], term.name
        tested = np.zeros(len(schema.coef_names), dtype=bool)
        tested[own] = coefficients.is_free[own]
        containing = _containing(schema, parameter, term) & coefficients.is_free
        law = coefficients.law(tested)
        df = int(tested.sum())
        F = np.nan
        if df == 0:
            reasons[label] = HELD
        elif obstacle := coefficients.obstacle(tested) or coefficients.obstacle(containing):
            reasons[label] = obstacle
            warn(f"There is no test of {term.name} on {label[0]!r}, since {obstacle}.")
        else:
            gain = _wald(coefficients, tested | containing) - _wald(coefficients, containing)
            F = max(gain, 0.0) / (df * law.widening**2)
        rows[label] = F, df, law.df, stats.f.sf(F, df, law.df)
    index = pd.MultiIndex.from_tuples(rows, names=["parameter", "term"])
    table = pd.DataFrame(rows.values(), index, ["F", "df", "df_resid", "pvalue"])
    table.attrs["reasons"] = reasons
    return table
