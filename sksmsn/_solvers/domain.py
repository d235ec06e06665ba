"""Whether the model is defined at some parameters, and the user's error if it is not."""

import numpy as np

from sksmsn._eta import explain_failure
from sksmsn._eta.native_system import NativeSystem
from sksmsn._kernels.noise import VANISHING
from sksmsn._kernels.records import Expansion
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats


def _rows_without_scale(problem: Problem, expansion: Expansion) -> np.ndarray:
    """Mark the rows where the curve is zero, unless their censoring agrees with that."""
    zero = expansion.fitted == 0
    if problem.is_censored:
        zero &= problem.panel.sides * problem.panel.y <= 0
    return zero


def is_defined(problem: Problem, expansion: Expansion, error_model: int) -> bool:
    """Whether the model can be evaluated at these expansion points."""
    if error_model in VANISHING and _rows_without_scale(problem, expansion).any():
        return False
    return bool(np.isfinite(expansion.gram.sum()))


def require_defined(
    problem: Problem,
    expansion: Expansion,
    error_model: int,
    where: str = "the fitted parameters",
    fix: str = "Check these rows of X.",
) -> None:
    """Raise, naming the cause, unless `is_defined`."""
    if is_defined(problem, expansion, error_model):
        return
    if not np.isfinite(expansion.gram.sum()):
        i = int(np.isfinite(expansion.gram.sum(axis=(1, 2))).argmin())
        raise explain_failure(problem.curve, expansion.phi[i], problem.panel, i, where, fix)
    row = problem.panel.features[_rows_without_scale(problem, expansion).argmax()]
    raise ValueError(
        f"The fitted value is zero for the row {row.tolist()}, so proportional and power "
        "errors have no variance there and the model is undefined. "
        'Use error_model="combined", or leave out the rows where the curve must be zero.'
    )


def linearise_at_init(problem: Problem, beta: Floats, error_model: int) -> Expansion:
    """Return the expansion at the user's starting values, or raise if it is undefined."""
    expansion = linearise(problem, problem.panel.population(beta))
    fix = "Choose init so that the curve is defined for every row."
    require_defined(problem, expansion, error_model, "init", fix)
    return expansion


def require_finite(problem: Problem, phi: Floats, values: Floats, where: str) -> Floats:
    """Return per-row `values`, or raise for the first subject that has one not finite."""
    # The log of a concentration is rightly minus infinity before the first dose arrives.
    valid = values < np.inf if isinstance(problem.curve, NativeSystem) else np.isfinite(values)
    if valid.all():
        return values
    i = problem.panel.subject[np.argwhere(~valid)[0, 0]]
    fix = "Check these rows of X, or write eta in parameters that cannot leave its domain."
    raise explain_failure(problem.curve, phi[i], problem.panel, i, where, fix)
