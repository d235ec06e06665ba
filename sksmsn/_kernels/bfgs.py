"""BFGS ascent, written once and run either way.

Given an `Objective`, the whole loop is compiled, which small fits need. Given a Python callable
that returns a value and a gradient, the same source runs as Python, for objectives that use threads.
"""

import math
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from sksmsn._kernels.jit import kernel
from sksmsn._kernels.objective import value_and_gradient
from sksmsn._typing import Floats

_SUFFICIENT, _FLATTENED = 1e-4, 0.9  # Wolfe's conditions
_LONGEST_STEP = 1.0


def _evaluate(objective: Any, x: Floats) -> tuple[float, Floats]:
    return objective(x)


@overload(_evaluate)
def _evaluate_compiled(objective, x):  # type: ignore[no-untyped-def]
    def evaluate(objective, x):  # type: ignore[no-untyped-def]
        return value_and_gradient(objective, x, np.int64(0), len(objective.expansion.phi))

    return evaluate


@register_jitable
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@register_jitable
def _times(matrix: Floats, vector: Floats) -> Floats:
    out = np.empty(len(vector))
    for j in range(len(vector)):
        out[j] = _dot(matrix[j], vector)
    return out


@register_jitable
def _along(x: Floats, direction: Floats, length: float) -> Floats:
    out = np.empty(len(x))
    for j in range(len(x)):
        out[j] = x[j] + length * direction[j]
    return out


@register_jitable
def _search_line(
    objective: Any, x: Floats, value: float, direction: Floats, slope: float
) -> tuple[float, float, Floats]:
    """Return a step length, 0 if none gains, with the value and the gradient there."""
    length = min(1.0, _LONGEST_STEP / math.sqrt(_dot(direction, direction)))
    best = (0.0, value, direction)
    rounding = 1e-14 * abs(value)
    for _ in range(15):
        trial, gradient = _evaluate(objective, _along(x, direction, length))
        new_slope = _dot(gradient, direction)
        gain = trial - value
        if math.isfinite(new_slope) and gain + rounding >= _SUFFICIENT * length * slope:
            shortened = best[0] < 0
            if trial < best[1] - rounding:
                break
            best = (length, trial, gradient)
            if shortened or new_slope <= _FLATTENED * slope:
                break
            length *= 3
        elif best[0] > 0 or length * slope < 100 * rounding:
            break
        else:
            best = (-1.0, value, direction)
            peak = 0.5 * slope * length / (slope * length - gain) if gain < 0 else 0.5
            length *= peak if peak > 0.1 else 0.1
    return max(best[0], 0.0), best[1], best[2]


@register_jitable
def _update(inverse: Floats, step: Floats, change: Floats) -> None:
    curvature = _dot(step, change)
    if curvature > 0:
        image = _times(inverse, change)
        weight = 1 + _dot(change, image) / curvature
        for a in range(len(step)):
            for b in range(len(step)):
                cross = step[a] * image[b] + image[a] * step[b]
                inverse[a, b] += (weight * step[a] * step[b] - cross) / curvature


def ascend(
    objective: Any, x: Floats, inverse: Floats, tol: float, share: float, max_steps: int
) -> tuple[Floats, float, float]:
    """Climb until the expected gain is below `tol`, or below `share` of the gain so far.

    `inverse` approximates the inverse of the negated Hessian and is updated in place. Returns
    the point, its value, and the gain that is still expected, which is 0 once the rule is met.
    """
    value, gradient = _evaluate(objective, x)
    first, expected = value, math.inf
    for _ in range(max_steps):
        direction = _times(inverse, gradient)
        expected = 0.5 * _dot(gradient, direction)
        if 0 <= expected <= tol + share * (value - first):
            # A last, short step needs no checking.
            length = 1.0 if _dot(direction, direction) < 1e-6 else 0.0
            return _along(x, direction, length), value, 0.0
        if not 0 < expected < math.inf:
            return x, value, math.inf
        length, value, new_gradient = _search_line(objective, x, value, direction, 2 * expected)
        if length == 0:
            break
        new_x = _along(x, direction, length)
        _update(inverse, _along(new_x, x, -1.0), _along(gradient, new_gradient, -1.0))
        x, gradient = new_x, new_gradient
    return x, value, expected


def curvature(objective: Any, x: Floats, step: float) -> Floats:
    """Return the negated Hessian, by forward differences of the gradient."""
    gradient = _evaluate(objective, x)[1]
    out = np.zeros((len(x), len(x)))
    for a in range(len(x)):
        trial = x.copy()
        trial[a] += step
        shifted = _evaluate(objective, trial)[1]
        for b in range(len(x)):
            half = 0.5 * (gradient[b] - shifted[b]) / step
            out[a, b] += half
            out[b, a] += half
    return out


ascend_compiled = kernel(ascend)
curvature_compiled = kernel(curvature)
