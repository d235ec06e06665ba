"""Catch mistakes in ``eta`` by calling it from Python, where its errors can be read."""

import inspect

import numpy as np

from sksmsn._eta.native import NativeCurve
from sksmsn._kernels.panel import Panel
from sksmsn._utils.typing import Eta, Floats


def _call(function: Eta, phi: Floats, X: Floats) -> Floats:
    """Call the curve, and turn its failures into messages about `eta` or `init`."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(phi.copy(), X.copy()))
    except Exception as error:
        try:
            inspect.signature(function).bind(phi, X)
        except TypeError:
            raise TypeError(
                f"eta must take two arguments, as in eta(phi, X), but it takes "
                f"{inspect.signature(function)}."
            ) from None
        raise ValueError(
            f"eta raised {type(error).__name__}: {error}. It was given phi with {len(phi)} "
            f"values, one for each entry of init, and X as an array of shape {X.shape}, with the "
            "columns in feature_cols. Check that init lists every parameter that eta reads, and "
            "that eta indexes X by position, as in X[:, 0]."
        ) from error
    if values.shape != (len(X),) or values.dtype.kind not in "fiub":
        raise ValueError(
            f"eta must return one real number for each row of X, of shape ({len(X)},), but it "
            f"returned shape {values.shape} and dtype {values.dtype}. Take columns as X[:, 0]."
        )
    return values.astype(float)


def _differ(values: Floats, expected: Floats) -> bool:
    size = abs(expected)
    with np.errstate(invalid="ignore"):
        return bool((abs(values - expected) > 1e-3 * size + 1e-6 * size.max()).any())


def check_curve(curve: NativeCurve, phi: Floats, panel: Panel) -> None:
    """Try the curve on the longest subject: whole, compiled and in parts."""
    function, longest = curve.function, int(panel.sizes.argmax())
    X = panel.features_of(longest)[:64]
    whole = _call(function, phi, X)
    if curve.slow_reason is None and _differ(curve(np.array(phi, dtype=float), X), whole):
        raise ValueError(
            "eta gives other values at init when compiled than in Python. Compiled integers "
            "overflow and have no negative powers, so write them as floats: 10.0 ** k, not "
            "10 ** k. eta must also draw no random numbers."
        )
    if len(X) < 2:
        return
    half = len(X) // 2
    parts = np.concatenate([_call(function, phi, X[:half]), _call(function, phi, X[half:])])
    if _differ(parts, whole):
        raise ValueError(
            "eta's value for a row depends on the other rows that it is given, so forecasts would "
            "be wrong. Each output must depend on phi and its own row alone: compute running "
            "sums, means and baselines beforehand, as columns of X."
        )


def explain_failure(function: Eta, phi: Floats, X: Floats, where: str, fix: str) -> ValueError:
    """Return the error for a subject whose curve or Jacobian is not finite."""
    values = _call(function, phi, X)
    bad = np.flatnonzero(~np.isfinite(values))
    what = f"it gives {values[bad[0]]} for the row {X[bad[0]].tolist()}" if len(bad) else (
        "its values or derivatives overflow"
    )  # fmt: skip
    return ValueError(f"eta is not finite at {where}: with phi = {phi.tolist()}, {what}. {fix}")
