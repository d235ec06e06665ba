"""The finite-difference step, and the typical size, of each curve parameter."""

import numpy as np

from sksmsn._kernels.records import Expansion
from sksmsn._solvers.problem import Problem, Scales
from sksmsn._utils.typing import Floats

#: The cube root of the machine's precision, which suits central differences.
_RELATIVE_STEP = 6e-6
#: Where the curve is nearly flat, its slope says nothing about a safe step. So no step is longer
#: than this share of its parameter,
_LONGEST_STEP = 1e-4
#: unless that is below this share of what the slope asks for. The parameter then only happens to
#: be near zero, and counts as being of size one.
_NEAR_ZERO = 1e-3
#: A linear model's differences are exact at any step, and rounding spoils short ones.
_LINEAR_FACTOR = 1000
#: So does the rounding in an ODE solver's many steps.
_INTEGRATED_FACTOR = 10
#: A change of this many steps moves the curve by several times the responses' spread.
_STEPS_IN_TYPICAL = 1e6


def scales_of(step: Floats) -> Scales:
    return Scales(step, _STEPS_IN_TYPICAL * step)


def first_scales(init: Floats) -> Scales:
    """Return scales from the starting values alone."""
    return scales_of(_RELATIVE_STEP * np.where(init == 0, 1.0, abs(init)))


def calibrated_steps(problem: Problem, expansion: Expansion, init: Floats) -> Floats:
    """Size each step by its effect on the curve, so that units do not matter."""
    responses = problem.responses
    slope = np.sqrt(expansion.sensitivity / len(problem.panel.y))
    # This change in the curve balances rounding, which grows with its size, against truncation.
    change = _RELATIVE_STEP * responses.spread * (responses.size / responses.spread) ** (1 / 3)
    wanted = change / (slope + 1e-300)

    size = np.maximum(np.maximum(abs(expansion.phi[0]), abs(init)), init == 0)
    limit = _LONGEST_STEP * size
    limit = np.where(limit < _NEAR_ZERO * wanted, np.maximum(limit, _LONGEST_STEP), limit)
    return np.minimum(wanted, limit)


def final_scales(problem: Problem, expansion: Expansion, init: Floats) -> Scales:
    """Return the scales for the rest of the fit, from the expansion at the pooled fit."""
    return _suited(problem, calibrated_steps(problem, expansion, init))


def scales_without_data(problem: Problem, spreads: Floats, sizes: Floats) -> Scales:
    """Return scales from the parameters' spreads over subjects, and their sizes."""
    return _suited(problem, _RELATIVE_STEP * spreads * (sizes / spreads) ** (1 / 3))


def _suited(problem: Problem, step: Floats) -> Scales:
    if problem.is_linear:
        step = _LINEAR_FACTOR * step
    if problem.curve.is_integrated:
        step = _INTEGRATED_FACTOR * step
    return scales_of(step)
