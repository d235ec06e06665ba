"""Catch mistakes in ``eta`` by calling it from Python, where its errors can be read."""

from collections.abc import Callable, Iterator

import numpy as np

from sksmsn._eta.native import Native, NativeCurve, call_in_python
from sksmsn._eta.native_system import NativeSystem
from sksmsn._kernels.panel import Panel
from sksmsn._utils.typing import Eta, Floats, Ints

#: The rows tried of one subject, and of all subjects together.
_OF_ONE, _POOLED = 64, 4096
HOW_COMPILED_DIFFERS = (
    "Compiled integers overflow and have no negative powers, and True + True is 2. So write "
    "numbers as floats (10.0 ** k, not 10 ** k), and join conditions with | and &. eta must also "
    "draw no random numbers."
)


def call(function: Eta, phi: Floats, X: Floats, advice: Callable[[], str] = str) -> Floats:
    """Call the curve, and turn its failures into messages about `eta`."""
    try:
        values = call_in_python(function, phi, X)
    except Exception as error:
        raise ValueError(f"eta raised {type(error).__name__}: {error}. {advice()}") from error
    if values.shape != (len(X),) or values.dtype.kind not in "fiub":
        raise ValueError(
            f"eta must return one real number for each row of X, of shape ({len(X)},), but it "
            f"returned shape {values.shape} and dtype {values.dtype}. {advice()}"
        )
    return values.astype(float)


def attempt(function: Eta, phi: Floats, X: Floats) -> Floats:
    """Call the curve, with NaN where it fails."""
    try:
        return call(function, phi, X)
    except ValueError:
        return np.full(len(X), np.nan)


def differ(values: Floats, expected: Floats, tol: float = 1e-5) -> np.ndarray:
    """Mark the rows where `expected` is defined and `values` is something else."""
    defined = np.isfinite(expected)
    size = np.where(defined, abs(expected), 0)
    with np.errstate(invalid="ignore"):
        return defined & ~(abs(values - expected) <= tol * (size + 1e-3 * size.max()))


def nudged(phi: Floats, share: float = 0.1) -> Floats:
    """Return a point nearby, where no parameter is zero and no two have moved alike."""
    return phi + share * np.where(phi == 0, 1.0, phi) * np.linspace(1, 2, len(phi))


def scattered_rows(X: Floats) -> Floats:
    """Return the rows or, if they are many, a sample with each column's extremes and rare codes."""
    if len(X) <= _POOLED:
        return X
    chosen = [np.random.default_rng(0).integers(len(X), size=_POOLED), X.argmin(0), X.argmax(0)]
    coded = [j for j in range(X.shape[1]) if len(np.unique(X[chosen[0], j])) <= 8]
    if coded:  # one row for each combination of them
        mixed = X[:, coded] @ np.sqrt(np.arange(2, len(coded) + 2) + np.pi)
        unseen = np.flatnonzero(~np.isin(mixed, mixed[chosen[0]]))
        chosen.append(unseen[np.unique(mixed[unseen], return_index=True)[1][:_POOLED]])
    return X[np.unique(np.concatenate(chosen))]


def scattered_subjects(panel: Panel, count: int) -> Iterator[tuple[int, Floats]]:
    """Yield evenly spaced subjects and those with each column's extremes, with rows of each."""
    rows: Ints = np.concatenate([panel.X.argmin(0), panel.X.argmax(0)])
    extreme = np.searchsorted(panel.offsets, rows, side="right") - 1
    for i in sorted({*range(0, panel.n_subjects, -(-panel.n_subjects // count)), *extreme[:count]}):
        X = panel.features_of(i)
        yield int(i), X[:: -(-len(X) // _OF_ONE)]


def compare_compiled(
    curve: NativeCurve, phi: Floats, X: Floats, expected: Floats, at_init: bool = False
) -> None:
    """Raise if the compiled curve differs from Python's values by more than rounding explains."""
    if not curve.is_compiled or not (wrong := differ(values := curve(phi, X), expected)).any():
        return
    shaken = (attempt(curve.function, nudged(phi, share), X) for share in (1e-13, -1e-13, 1e-10))
    unstable = np.any([differ(one, expected, 1e-6) for one in shaken], axis=0)
    again = attempt(curve.function, phi, X)
    if (clear := wrong & (~unstable | differ(again, expected))).any():
        row = clear.argmax()
        raise ValueError(
            f"eta gives {values[row]:.6g} when compiled, but {expected[row]:.6g} in Python, for "
            f"the row {X[row].tolist()}. {HOW_COMPILED_DIFFERS}"
        )
    if at_init and wrong.mean() > 0.25:  # a jump in the curve explains only a few rows
        raise ValueError(
            f"eta is unstable at init: near phi = {phi.tolist()}, rounding decides its values, as "
            "where a formula is 0/0 because two rates are equal. Choose init away from that point."
        )


def check_rowwise(
    function: Eta, phi: Floats, X: Floats, whole: Floats, advice: Callable[[], str]
) -> None:
    """Raise if splitting one subject's rows changes their values."""
    if len(X) < 2:
        return
    parts = [call(function, phi, part, advice) for part in np.array_split(X, 2)]
    if differ(np.concatenate(parts), whole, 1e-3).any():
        raise ValueError(
            "eta's value for a row depends on the other rows that it is given, so forecasts would "
            "be wrong. Each output must depend on phi and its own row alone: compute running "
            "sums, means and baselines beforehand, as columns of X."
        )


def columns_read(function: Eta, phi: Floats, samples: list[Floats]) -> list[bool]:
    """Return, for each column, whether changing it changes the curve."""
    phi = nudged(phi, 0.01)

    def is_read(j: int, X: Floats) -> bool:
        before, column = attempt(function, phi, X), X[:, j]
        for other in (np.nan, 2 * column + 1, -column - 1, 0.0, 1.0, column[::-1]):
            changed = X.copy()
            changed[:, j] = other
            if not np.array_equal(attempt(function, phi, changed), before, equal_nan=True):
                return True
        return False

    return [any(is_read(j, X) for X in samples) for j in range(samples[0].shape[1])]


def explain_failure(
    curve: Native, phi: Floats, panel: Panel, i: int, where: str, fix: str
) -> ValueError:
    """Return the error for a subject whose curve or Jacobian is not finite."""
    X, what = panel.features_of(i), "its values or derivatives overflow"
    if isinstance(curve, NativeSystem):
        what = curve.explain(phi, X, panel.events)
    elif isinstance(curve, NativeCurve):
        advice = f"That was at {where}, with phi = {phi.tolist()}. {fix}"
        values = call(curve.function, phi, X, lambda: advice)
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            what = f"it gives {values[bad[0]]} for the row {X[bad[0]].tolist()}"
    elif len(bad := np.flatnonzero(~np.isfinite(values := curve(phi, X)))):
        row = panel.features[panel.offsets[i] + bad[0]]
        what = f"it gives {values[bad[0]]} for the row {row.tolist()}"
    return ValueError(f"eta is not finite at {where}: with phi = {phi.tolist()}, {what}. {fix}")
