"""The finite-difference step for each curve parameter."""

import numpy as np

from sksmsn._kernels.records import Expansion
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats

_STEP = 6e-6  # the cube root of the machine's precision, which suits central differences


def first_steps(init: Floats) -> Floats:
    return _STEP * np.where(init == 0, 1.0, abs(init))


def calibrate_steps(problem: Problem, expansion: Expansion, init: Floats) -> None:
    """Size each finite difference by its effect on the curve, so that units do not matter."""
    y, spread = problem.panel.y, problem.spread
    slope = np.sqrt(expansion.sensitivity / len(y))
    change = _STEP * spread * (problem.size / spread) ** (1 / 3)
    # Where the curve is nearly flat, its slope says nothing about a safe step.
    limit = 1e-4 * np.maximum(np.maximum(abs(expansion.phi[0]), abs(init)), init == 0)
    wanted = change / (slope + 1e-300)
    # Nor does a parameter's size, where it only happens to be near zero.
    limit = np.where(limit < 1e-3 * wanted, np.maximum(limit, 1e-4), limit)
    problem.steps = np.minimum(wanted, limit)
