"""Estimates and intervals for functions of the coefficients."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sksmsn._estimator import SMSNNLMERegressor, fitted_model
from sksmsn._model.report import errors_of
from sksmsn._model.report.intervals import small_sample_law
from sksmsn._utils.arguments import check_confidence
from sksmsn._utils.interrupts import defer_interrupts, interruptibly
from sksmsn._utils.messages import listing, suggestion, warn
from sksmsn._utils.typing import Floats
from sksmsn.inference._bootstrap import BootstrapResult

_COLUMNS = ["estimate", "std_error", "lower", "upper"]


def _evaluate(function: Callable[[pd.Series], Any], beta: Floats, names: list[str]) -> pd.Series:
    try:
        result = interruptibly(function, pd.Series(beta, names, dtype=float, copy=True))
    except KeyError as error:
        hint = suggestion(error.args[0], names)
        raise ValueError(
            f"function asked for {error}, which is no coefficient.{hint} "
            f"The coefficients are {listing(names)}."
        ) from error
    if not isinstance(result, Mapping | pd.Series):
        result = {getattr(function, "__name__", "<").partition("<")[0] or "value": result}
    if not len(result) or any(
        np.ndim(v) or not np.isreal(v) or v is None for v in dict(result).values()
    ):
        raise TypeError(f"function must return a number or a dict of numbers, not {result!r}.")
    return pd.Series(dict(result), dtype=float).rename_axis("quantity")


def _from_bootstrap(result: BootstrapResult, function: Any, tail: float) -> pd.DataFrame:
    names = list(result.coef_names or result.estimates.index)
    estimate = _evaluate(function, result.estimates[names].to_numpy(), names)
    rows = [_evaluate(function, beta, names) for beta in result.replicates[names].to_numpy()]
    values = pd.DataFrame(rows, columns=estimate.index, dtype=float)
    if undefined := int(values.isna().any(axis=1).sum()):
        warn(f"function is NaN for {undefined} of {len(values)} replicates, which are left out.")
    parts = [estimate, values.std(), values.quantile(tail), values.quantile(1 - tail)]
    return pd.concat(parts, axis=1, keys=_COLUMNS)


def _from_model(estimator: SMSNNLMERegressor, function: Any, tail: float) -> pd.DataFrame:
    model = fitted_model(estimator)
    model.require_training("derive")
    errors = errors_of(model, "auto", estimator)
    beta = model.theta.beta
    names = estimator.coef_names_
    root = np.where(model.is_fixed[:, None], 0.0, errors.root[: len(beta)])
    df, widening = (part[: len(beta)] for part in small_sample_law(errors))
    estimate, sizes = _evaluate(function, beta, names), np.linalg.norm(root, axis=1)
    steps = np.where(sizes > 0, 1e-4 * sizes, 1e-6 * (abs(beta) + (beta == 0)))
    changes = [
        _evaluate(function, beta + h, names) - _evaluate(function, beta - h, names)
        for h in np.diag(steps)
    ]
    table = pd.DataFrame(np.nan, estimate.index, _COLUMNS).assign(estimate=estimate)
    reasons = table.attrs["reasons"] = {}
    for j, slopes in enumerate((np.array(changes) / (2 * steps[:, None])).T):
        used = (slopes != 0) & ~model.is_fixed
        if lacking := [name for name in np.array(names)[used] if name in errors.reasons]:
            reasons[table.index[j]] = (
                f"{lacking[0]} has no standard error: {errors.reasons[lacking[0]]}"
            )
            warn(f"There is no interval for {table.index[j]!r}, since {reasons[table.index[j]]}.")
            continue
        error, shares = np.linalg.norm(slopes[used] @ root[used]), (slopes * sizes)[used] ** 2
        limits = np.full(2, estimate.iloc[j] if error == 0 else np.nan)
        if error > 0:
            # The degrees of freedom are those of the coefficients, weighed by their parts in it.
            shares /= shares.sum()
            margin = stats.t.isf(tail, 1 / (shares @ (1 / df[used]))) * (shares @ widening[used])
            step = margin * np.nan_to_num(root) @ (slopes[used] @ root[used]) / error
            limits = np.array(
                [_evaluate(function, beta + s * step, names).iloc[j] for s in (-1, 1)]
            )
            if not limits[0] < estimate.iloc[j] < limits[1]:  # the function turns or has a pole
                limits = estimate.iloc[j] + margin * error * np.array([-1, 1])
        table.iloc[j, 1:] = [error, *limits]
    return table


@defer_interrupts
def derive(
    model: SMSNNLMERegressor | BootstrapResult,
    function: Callable[[pd.Series], Any],
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Estimate a function of the coefficients, such as a half-life, with its interval.

    From a model, the standard error is the delta method's. The limits are the function's values at
    the coefficients' limits in the direction in which it changes most. So for ``exp(log_cl)`` they
    are the exponentials of :meth:`~sksmsn.SMSNNLMERegressor.conf_int`. From a bootstrap, they are
    the replicates' standard deviation and percentiles.

    Parameters
    ----------
    model : SMSNNLMERegressor or BootstrapResult
        A fitted model, or the result of :func:`bootstrap`.
    function : callable
        Takes the coefficients as a Series, indexed by `coef_names_`. Returns a number, or a dict
        of numbers.
    confidence : float, default=0.95
        The probability that an interval covers.

    Returns
    -------
    DataFrame of shape (quantities, 4)
        ``estimate``, ``std_error``, ``lower`` and ``upper``.

    Examples
    --------
    >>> import numpy as np
    >>> from sksmsn import SMSNNLMERegressor, curves, datasets, inference
    >>> model = SMSNNLMERegressor(
    ...     curves.one_compartment_oral, random=["log_cl", "log_ka"], group_col="Subject"
    ... ).fit(*datasets.load_theoph(return_X_y=True))
    >>> half_life = inference.derive(model, lambda coef: np.log(2) / np.exp(coef["log_ke"]))
    >>> half_life.round(1).to_numpy()
    array([[7.8, 0.4, 7.2, 8.6]])
    """
    check_confidence(confidence)
    if not callable(function):
        raise TypeError(
            f"function must take the coefficients and return a number, not be {function!r}."
        )
    tail = (1 - float(confidence)) / 2
    with np.errstate(all="ignore"):
        if isinstance(model, BootstrapResult):
            return _from_bootstrap(model, function, tail)
        return _from_model(model, function, tail)
