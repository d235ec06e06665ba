"""How much an ODE solver's tolerances matter, measured against the noise in the data."""

from dataclasses import replace

import numpy as np

from sksmsn._eta.native import Native
from sksmsn._eta.native_system import NativeSystem
from sksmsn._kernels.noise import row_scales
from sksmsn._kernels.records import Parameters
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats

#: The multiples of the user's tolerances that are tried, the loosest first.
_LOOSER = (100.0, 10.0)


def integrator_errors(problem: Problem, theta: Parameters, phi: Floats, other: Native) -> Floats:
    """Return how far each row moves on the `other` version of the curve, in its error's scale."""
    fitted = problem.evaluate(phi)
    moves = abs(replace(problem, curve=other).evaluate(phi) - fitted)
    with np.errstate(all="ignore"):
        scaled = moves / row_scales(theta.noise, problem.panel, fitted) / theta.sigma2**0.5
    return np.where(moves == 0, 0.0, scaled)


def loosened(problem: Problem, theta: Parameters, phi: Floats, tol: float) -> Problem:
    """Return the problem with looser tolerances, if they move log-likelihoods within `tol`."""
    curve = problem.curve
    if not (isinstance(curve, NativeSystem) and curve.is_integrated and len(problem.panel.y)):
        return problem
    for factor in _LOOSER:
        looser = curve.with_tolerances(factor)
        errors = integrator_errors(problem, theta, phi, looser)
        if errors @ errors < tol**2 * len(phi):
            return replace(problem, curve=looser)
    return problem
