"""Estimated marginal means (Searle, Speed and Milliken, 1980), and their differences."""

from collections.abc import Mapping
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._input import Schema
from sksmsn._input.expressions import BARE
from sksmsn._input.parameters import parameter_position
from sksmsn._input.table import as_list
from sksmsn._input.terms import Factor
from sksmsn._utils.arguments import check_choice, check_confidence
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import listing, suggestion, warn
from sksmsn._utils.typing import Floats
from sksmsn.inference._contrasts import Coefficients

_ADJUSTMENTS = ("tukey", "bonferroni", "none")
#: A weight below this share of its coefficient's largest is what rounding leaves of a zero.
_ROUNDING = 1e-12


def _find_factor(schema: Schema, parameter: int, name: Any) -> Factor:
    """Return a parameter's categorical factor, by its name in the formula or its column's."""
    factors = {key: one for term in schema.terms[parameter] for key, one in term.factors.items()}
    of_column = [one for one in factors.values() if one.expression == BARE and one.keys == (name,)]
    matches = [one for one in [factors.get(str(name)), *of_column] if one is not None]
    for factor in matches:
        if factor.levels is not None:
            return factor
    owner = schema.param_names[parameter]
    if matches:
        raise ValueError(
            f"{name!r} is a numeric covariate of {owner!r}, and has no levels. To compare its "
            f"values, write C({name}) in covariates."
        )
    names = [key for key, factor in factors.items() if factor.levels is not None]
    raise ValueError(
        f"{name!r} is not among the covariates of {owner!r}.{suggestion(name, names)} Its factors "
        f"are {listing(names) or 'none'}."
    )


def _averaged(cell: Mapping[str, int], factor: Factor) -> Floats:
    """Return one row: a factor's columns at its level in `cell`, or else their means."""
    if factor.levels is None:
        return np.array([factor.means])
    codes = np.array([cell[factor.name]]) if factor.name in cell else np.arange(len(factor.levels))
    return factor.coding(codes).mean(axis=0, keepdims=True)


def _weights(schema: Schema, parameter: Any, names: Any) -> tuple[pd.Index, Floats]:
    """Return the cells of these factors, and the coefficients' weights in each one's mean."""
    position = parameter_position(parameter, schema.param_names, "parameter")
    factors = [_find_factor(schema, position, name) for name in as_list(names)]
    if not 0 < len({factor.name for factor in factors}) == len(factors):
        raise ValueError(f"Name at least one factor, and each of them once, not {names!r}.")
    levels = [pd.Index(factor.levels, tupleize_cols=False) for factor in factors]
    cells = list(product(*(range(len(found)) for found in levels)))
    weights = np.zeros((len(cells), len(schema.coef_names)))
    weights[:, schema.intercepts[position]] = 1
    for row, codes in zip(weights, cells, strict=True):
        cell = {factor.name: code for factor, code in zip(factors, codes, strict=True)}
        for owner, term, own in schema.placed_terms():
            if owner == position:
                row[own] = term.multiplied(partial(_averaged, cell))[0]
    index = pd.MultiIndex.from_product(levels, names=as_list(names))
    return index if len(factors) > 1 else index.get_level_values(0), weights


def _estimate(coefficients: Coefficients, weights: Floats, index: pd.Index) -> pd.DataFrame:
    """Return each combination's estimate, its standard error, and its t law's scale and df."""
    rows = []
    obstacles = set()
    for row in weights:
        involved = abs(row) > _ROUNDING * abs(weights).max(axis=0)
        error = np.linalg.norm(row[involved] @ coefficients.root[involved])
        law = coefficients.law(involved)
        obstacles.add(coefficients.obstacle(involved))
        rows.append([row @ coefficients.beta, error, error * law.widening, law.df])
    for obstacle in sorted(obstacles - {""}):
        warn(f"Some intervals are NaN, since {obstacle}.")
    return pd.DataFrame(rows, index, ["estimate", "std_error", "scale", "df"])


def _with_limits(table: pd.DataFrame, quantiles: Floats) -> pd.DataFrame:
    margins = quantiles * table["scale"]
    limits = {"lower": table["estimate"] - margins, "upper": table["estimate"] + margins}
    return table[["estimate", "std_error"]].assign(**limits)


@defer_interrupts
def marginal_means(
    model: SMSNNLMERegressor, parameter: str, factors: Any, *, confidence: float = 0.95
) -> pd.DataFrame:
    """Estimate a parameter's mean at each level of some factors.

    The levels of its other factors count evenly, however many rows they have. Its numeric
    covariates are at their means over the training rows, taken after any transform.

    Parameters
    ----------
    model : SMSNNLMERegressor
        A fitted model.
    parameter : str
        One of the curve's parameters.
    factors : str or list of str
        Categorical covariates of that parameter. With several, each combination has a row.
    confidence : float, default=0.95
        The probability that each interval covers.

    Returns
    -------
    DataFrame of shape (levels, 4)
        ``estimate``, ``std_error``, ``lower`` and ``upper``, on the parameter's own scale. An
        interval has the fewest degrees of freedom of any coefficient that enters it.
    """
    check_confidence(confidence)
    coefficients = Coefficients(model, "marginal_means")
    index, weights = _weights(coefficients.model.schema, parameter, factors)
    table = _estimate(coefficients, weights, index)
    return _with_limits(table, stats.t.isf((1 - float(confidence)) / 2, table["df"]))


@lru_cache
def _tukey_quantile(confidence: float, n_means: int, df: float) -> float:
    """Cached, since SciPy takes longer over it than a fit does."""
    return float(stats.studentized_range.ppf(confidence, n_means, df) / np.sqrt(2))


def _adjusted(
    sizes: Floats, df: float, n_means: int, adjust: str, confidence: float
) -> tuple[float, Floats]:
    """Return the critical value of |t| for a family of differences, and the p-values of these."""
    if adjust == "tukey" and n_means > 2:
        pvalues = stats.studentized_range.sf(np.sqrt(2) * sizes, n_means, df)
        return _tukey_quantile(confidence, n_means, df), pvalues
    n_tests = n_means * (n_means - 1) // 2 if adjust == "bonferroni" else 1
    critical = stats.t.isf((1 - confidence) / (2 * n_tests), df)
    return critical, np.minimum(2 * n_tests * stats.t.sf(sizes, df), 1.0)


@defer_interrupts
def pairwise(
    model: SMSNNLMERegressor,
    parameter: str,
    factor: Any,
    adjust: str | None = "tukey",
    *,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Compare each pair of a factor's :func:`marginal_means`.

    Parameters
    ----------
    model : SMSNNLMERegressor
        A fitted model.
    parameter : str
        One of the curve's parameters.
    factor : str or list of str
        A categorical covariate of that parameter. With several, their combinations are compared.
    adjust : {"tukey", "bonferroni", "none"} or None, default="tukey"
        How the intervals and p-values allow for the number of pairs. Tukey's method is Kramer's
        where the standard errors differ.
    confidence : float, default=0.95
        The probability that all the intervals cover, or with no adjustment that each does.

    Returns
    -------
    DataFrame of shape (pairs, 5)
        ``estimate``, ``std_error``, ``lower``, ``upper`` and ``pvalue``. The index has ``level``
        and ``versus``, and the estimate is the first one's mean less the second's.
    """
    adjust = "none" if adjust is None else adjust
    check_choice("adjust", adjust, _ADJUSTMENTS)
    check_confidence(confidence)
    coefficients = Coefficients(model, "pairwise")
    cells, weights = _weights(coefficients.model.schema, parameter, factor)
    earlier, later = np.triu_indices(len(cells), 1)
    labels = cells.to_flat_index()
    index = pd.MultiIndex.from_arrays([labels[later], labels[earlier]], names=["level", "versus"])
    table = _estimate(coefficients, weights[later] - weights[earlier], index)

    sizes = (table["estimate"] / table["scale"]).abs().to_numpy()
    quantiles = np.full(len(table), np.nan)
    pvalues = np.full(len(table), np.nan)
    for df in table["df"][table["df"] > 0].unique():
        rows = (table["df"] == df).to_numpy()
        adjusted = _adjusted(sizes[rows], df, len(cells), adjust, float(confidence))
        quantiles[rows], pvalues[rows] = adjusted
    return _with_limits(table, quantiles).assign(pvalue=pvalues)
