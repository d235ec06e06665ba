"""Estimates and intervals for functions of the coefficients."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sksmsn._estimator import SMSNNLMERegressor, fitted_model
from sksmsn._model.report import errors_of
from sksmsn._model.report.errors import Errors
from sksmsn._model.report.intervals import moved, small_sample_law
from sksmsn._model.report.quantities import HELD, as_reported, estimates, index_of, values
from sksmsn._utils.arguments import check_confidence
from sksmsn._utils.interrupts import defer_interrupts, interruptibly
from sksmsn._utils.messages import listing, suggestion, warn
from sksmsn._utils.typing import Floats
from sksmsn.inference._bootstrap import BootstrapResult

_COLUMNS = ["estimate", "std_error", "lower", "upper"]
#: Slopes are differenced over this share of a standard error, or failing that of the value.
_STEP_OF_ERROR = 1e-4
_STEP_OF_VALUE = 1e-6


class _Derived:
    """A user's function of the estimates.

    It gets the coefficients alone, unless it asks for another parameter. So ``coef.sum()`` and
    ``weights @ coef`` mean what they say.
    """

    def __init__(self, function: Callable[[pd.Series], Any], estimates: pd.Series, p: int) -> None:
        self._function = function
        self._names = estimates.index.tolist()
        #: The number of estimates that it gets.
        self.size = p
        try:
            self._call(estimates.to_numpy())
        except (KeyError, AttributeError):
            self.size = len(estimates)

    def _call(self, values: Floats) -> Any:
        given = pd.Series(values[: self.size], self._names[: self.size], dtype=float, copy=True)
        return interruptibly(self._function, given)

    def __call__(self, values: Floats) -> pd.Series:
        try:
            result = self._call(values)
        except KeyError as error:
            hint = suggestion(error.args[0], self._names)
            raise ValueError(
                f"function asked for {error}, which is no coefficient or other parameter.{hint} "
                f"The model has {listing(self._names)}."
            ) from error
        if not isinstance(result, Mapping | pd.Series):
            name = getattr(self._function, "__name__", "")
            result = {name if name.isidentifier() else "value": result}
        numbers = dict(result)
        if not numbers or any(
            np.ndim(v) or not np.isreal(v) or v is None for v in numbers.values()
        ):
            raise TypeError(f"function must return a number or a dict of numbers, not {result!r}.")
        return pd.Series(numbers, dtype=float).rename_axis("quantity")


def _from_bootstrap(result: BootstrapResult, function: Any, tail: float) -> pd.DataFrame:
    derived = _Derived(function, result.estimates, len(result.coef_names or result.estimates))
    estimate = derived(result.estimates.to_numpy())
    rows = list(map(derived, result.replicates.to_numpy()))
    draws = pd.DataFrame(rows, columns=estimate.index, dtype=float)
    if undefined := int(draws.isna().any(axis=1).sum()):
        warn(f"function is NaN for {undefined} of {len(draws)} replicates, which are left out.")
    parts = [estimate, draws.std(), draws.quantile(tail), draws.quantile(1 - tail)]
    return pd.concat(parts, axis=1, keys=_COLUMNS)


class _DeltaMethod:
    """A function's slopes at the estimates, and from them its standard errors and limits."""

    def __init__(self, errors: Errors, function: Any) -> None:
        model = errors.model
        self._errors = errors
        self._centre = values(model, model.theta)
        self._names = index_of(errors.described)
        self._derived = _Derived(
            function, pd.Series(estimates(model), self._names), len(model.theta.beta)
        )
        self._is_held = np.array([errors.reasons.get(name) == HELD for name in self._names])
        self._root = np.nan_to_num(errors.root)
        self._sizes = np.linalg.norm(self._root, axis=1)
        self._df, self._widening = small_sample_law(errors)
        self.estimate = self._at(np.zeros(len(self._centre)))

        fallback = _STEP_OF_VALUE * (abs(self._centre) + (self._centre == 0))
        steps = np.diag(np.where(self._sizes > 0, _STEP_OF_ERROR * self._sizes, fallback))
        self._slopes = np.zeros((len(self.estimate), len(steps)))
        for j, step in enumerate(steps[: self._derived.size]):
            self._slopes[:, j] = (self._at(step) - self._at(-step)) / (2 * step[j])

    def _at(self, steps: Floats) -> pd.Series:
        """Return the function after these steps, each of which stays within its range."""
        point = np.concatenate(
            list(map(moved, self._errors.described, self._centre, steps[:, None]))
        )
        return self._derived(as_reported(self._errors.model, point))

    def _used(self, row: int) -> np.ndarray:
        return (self._slopes[row] != 0) & ~self._is_held

    def obstacle(self, row: int) -> str:
        """Say why one of the function's values has no standard error, if it has none."""
        reasons = self._errors.reasons
        lacking = [name for name in self._names[self._used(row)] if name in reasons]
        return f"{lacking[0]} has no standard error: {reasons[lacking[0]]}" if lacking else ""

    def error_and_limits(self, row: int, tail: float) -> list[float]:
        used = self._used(row)
        slopes = self._slopes[row, used]
        estimate = self.estimate.iloc[row]
        direction = slopes @ self._root[used]
        error = float(np.linalg.norm(direction))
        if not error > 0:
            return [error, estimate + error, estimate + error]
        # The degrees of freedom are those of the parameters, weighed by their parts in it.
        shares = (slopes * self._sizes[used]) ** 2
        shares /= shares.sum()
        df = 1 / (shares @ (1 / self._df[used]))
        margin = stats.t.isf(tail, df) * (shares @ self._widening[used])
        step = margin * self._root @ direction / error
        lower, upper = (self._at(sign * step).iloc[row] for sign in (-1, 1))
        if not lower < estimate < upper:  # the function turns or has a pole
            return [error, estimate - margin * error, estimate + margin * error]
        return [error, lower, upper]


def _from_model(estimator: SMSNNLMERegressor, function: Any, tail: float) -> pd.DataFrame:
    model = fitted_model(estimator)
    model.require_training("derive")
    method = _DeltaMethod(errors_of(model, "auto", estimator), function)
    table = pd.DataFrame(np.nan, method.estimate.index, _COLUMNS).assign(estimate=method.estimate)
    reasons = table.attrs["reasons"] = {}
    for row, name in enumerate(table.index):
        if obstacle := method.obstacle(row):
            reasons[name] = obstacle
            warn(f"There is no interval for {name!r}, since {obstacle}.")
        else:
            table.iloc[row, 1:] = method.error_and_limits(row, tail)
    return table


@defer_interrupts
def derive(
    model: SMSNNLMERegressor | BootstrapResult,
    function: Callable[[pd.Series], Any],
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Estimate a function of the parameters, such as a half-life, with its interval.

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
        of numbers. It may also ask for any other parameter by its name in
        :meth:`~sksmsn.SMSNNLMERegressor.standard_errors`, such as ``"D[asym,asym]"``, and the
        Series then has them all.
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
