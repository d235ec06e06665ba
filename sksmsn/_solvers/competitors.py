"""Other points that fit about as well, as where absorption and distribution can swap places."""

import numpy as np

from sksmsn._kernels.records import Parameters
from sksmsn._solvers.linearised.criterion import curvature_at
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.results import LocalOptimum
from sksmsn._solvers.task import Structure
from sksmsn._utils.typing import Floats

#: A competitor lies at most this far below the fit in log-likelihood,
_CLOSE = 3.5
#: and at least this many standard errors from it, where those would promise a drop of 8.
APART = 4.0
_MOST_KEPT = 2


def linearised_errors(
    problem: Problem, structure: Structure, theta: Parameters, points: Floats
) -> Floats:
    """Return the coefficients' standard errors in the linearised model, which are never zero."""
    variances = curvature_at(problem, structure, theta, points).coefficient_variances()
    return np.sqrt(variances) + 1e-300


def close_competitors(
    beta: Floats, errors: Floats, found: list[LocalOptimum]
) -> tuple[LocalOptimum, ...]:
    """Return the highest that are close to this fit in likelihood, and far from it in β."""
    close = [one for one in found if one.gain > -_CLOSE]
    kept: list[LocalOptimum] = []
    for one in sorted(close, key=lambda one: -one.gain):
        from_fit = abs(one.theta.beta - beta) / errors
        from_kept = [abs(one.theta.beta - other.theta.beta) / errors for other in kept]
        if min(distances.max() for distances in (from_fit, *from_kept)) > APART:
            kept.append(one._replace(coefficient=int(from_fit.argmax())))
    return tuple(kept[:_MOST_KEPT])
