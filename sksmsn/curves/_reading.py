"""Read whatever a user gives as ``eta``, and evaluate it without a fit."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sksmsn._eta import FrozenCurve, checks, positional, read_arguments
from sksmsn._eta.arguments import require_two_arguments, shown_name
from sksmsn._eta.frozen import advice_for
from sksmsn._eta.system import System
from sksmsn._eta.texts import text_use
from sksmsn._input import resolve_parameters
from sksmsn._input.features import Wanted, choose_features, text_levels_of
from sksmsn._input.table import Table, as_list
from sksmsn._input.texts import coded
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import listing, warn
from sksmsn._utils.typing import Floats
from sksmsn.curves._curve import Curve
from sksmsn.curves._systems import evaluate_system, read_system


def check_eta(eta: Any) -> None:
    if not (eta is None or callable(eta) or isinstance(eta, System)):
        raise TypeError(
            "eta must be a function, a curve such as sksmsn.curves.logistic, or None for a linear "
            f"model, not {eta!r}."
        )


def describe(eta: Any) -> FrozenCurve:
    """Return a `Curve`, the linear model or ``eta(phi, X)`` as a fit holds it, not yet copied."""
    if eta is None:
        return FrozenCurve.linear()
    if isinstance(eta, Curve):
        return FrozenCurve(eta.function, eta._arguments, eta.name, eta.columns, eta._is_built_in())
    name = getattr(eta, "name", None) or shown_name(eta) or type(eta).__name__
    return FrozenCurve(eta, None, str(name))


def read_curve(
    eta: Any, values: Any, table: Table, feature_cols: Any, source: str = "init"
) -> tuple[FrozenCurve, Wanted | None, tuple[str, ...], Floats | None]:
    """Return the curve, the columns that it names, and its parameters' names and `values`."""
    if isinstance(eta, System):
        return read_system(eta, values, table, feature_cols, source)
    names, phi = resolve_parameters(values, getattr(eta, "param_names", None), source)
    curve = describe(eta)
    if isinstance(eta, Curve):
        return curve, Wanted(eta.columns, repr(eta), eta._by_name), names, phi
    named = isinstance(values, Mapping | pd.Series)
    if not named or (arguments := read_arguments(eta, names)) is None:
        require_two_arguments(eta, names if named else (), source)
        return curve, None, names, phi
    chosen = [] if feature_cols is None else as_list(feature_cols)
    arguments = arguments.given(table.labels or (), len(chosen))
    if not arguments.columns:
        raise ValueError(
            f"Every argument of eta is in {source}, so it reads no column of X. Add one, such as "
            f"the time, or take the column's name out of {source}."
        )
    curve = FrozenCurve(eta, arguments, curve.name, arguments.columns)
    wanted = Wanted(arguments.columns, "eta", True, text=text_use([eta], arguments.columns))
    return curve, wanted, names, phi


def warn_of_unread(function: Any, phi: Floats, samples: list[Floats], names: Sequence[str]) -> None:
    """Warn if ``eta(phi, X)`` ignores a column, which may have been meant in place of another."""
    read = checks.columns_read(function, phi, samples)
    if not all(read):
        used = [f"{name!r} as X[:, {j}]" for j, name in enumerate(names) if read[j]]
        unused = [name for j, name in enumerate(names) if not read[j]]
        warn(
            f"eta reads {' and '.join(used) or 'no column'}, and never reads {listing(unused)}. "
            "Check that it reads the columns that you meant, and list them, in order, in "
            "feature_cols. Or write eta with its columns by name."
        )


@defer_interrupts
def evaluate(
    eta: Any, X: Any, params: Any, *, feature_cols: Any = None, time_col: Any = None
) -> Floats:
    """Return a curve's values at given parameters, with no fit.

    Use it to look at starting values, or to simulate. It runs your function as plain Python, so a
    debugger can step into it.

    Parameters
    ----------
    eta : callable, Curve or None
        Any curve that :class:`~sksmsn.SMSNNLMERegressor` takes.
    X : data frame or array-like of shape (rows, columns), or (rows,) for one column
        The rows. The curve's columns are found as in ``fit``.
    params : dict or Series
        Each parameter's value, by name. ``eta(phi, X)`` gets them in this order. The linear model
        takes ``"intercept"`` and the names of its columns.
    feature_cols : list of str or int, default=None
        The columns that the curve receives, in order.
    time_col : str or int, default=None
        The time of :func:`compartments` or :func:`ode`, if that is not ``TIME``.

    Returns
    -------
    ndarray of shape (rows,)
        In the order of X. Values that are not finite are returned as they are.

    Examples
    --------
    >>> import pandas as pd
    >>> from sksmsn import curves
    >>> def decay(hours, c0, half_life):
    ...     return c0 * 0.5 ** (hours / half_life)
    >>> curves.evaluate(decay, pd.DataFrame({"hours": [0, 6, 12]}), {"c0": 8, "half_life": 6})
    array([8., 4., 2.])
    """
    check_eta(eta)
    if params is None:
        raise ValueError("params is None. Give a dict with a value for each parameter.")
    if hasattr(X, "to_frame"):
        X = X.to_frame() if X.name else X.to_numpy()
    table = Table(np.reshape(X, (-1, 1)) if np.ndim(X) == 1 else X)
    if isinstance(eta, System):
        return evaluate_system(eta, table, params, feature_cols, time_col)
    if eta is None:
        curve, wanted = describe(None), None
        if feature_cols is None and isinstance(params, Mapping | pd.Series) and table.labels:
            feature_cols = [name for name in dict(params) if name != "intercept"]
    else:
        curve, wanted, names, phi = read_curve(eta, params, table, feature_cols, "params")
    features = choose_features(table, wanted, feature_cols, None, ())
    labels = [table.name(j) for j in features]
    if eta is None:
        names, phi = resolve_parameters(params, ("intercept", *labels), "params")
    assert phi is not None
    rows = np.empty((table.n_rows, len(features)))
    levels = text_levels_of(table, wanted, features)
    for j, column in enumerate(coded([table.column(j) for j in features], levels)):
        rows[:, j] = column.numbers()
    curve = curve.with_levels(levels)
    function = positional(curve.function, curve.arguments)
    advice = partial(advice_for, curve.function, curve.arguments, names, len(features), "params")
    values = checks.call(function, phi, rows, advice)
    if eta is not None and wanted is None and feature_cols is None and len(features) > 1:
        warn_of_unread(function, phi, [checks.scattered_rows(rows)], labels)
    return values
