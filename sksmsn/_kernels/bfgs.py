"""BFGS ascent that asks for one evaluation at a time.

The caller owns the loop, so the same steps serve the compiled loop that small fits need and the
Python loop of an objective that uses threads.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import inner, kernel, leaf
from sksmsn._utils.typing import Floats

#: The slots of `Climb.numbers`.
VALUE, EXPECTED, _FIRST, _LENGTH, _RADIUS, _CALLS = range(6)


class Climb(NamedTuple):
    """The state of one ascent, updated in place."""

    x: Floats  # the best point so far
    trial: Floats  # the point to evaluate next; a copy of x at first
    gradient: Floats
    direction: Floats
    inverse: Floats  # approximates the inverse of the negated Hessian
    numbers: Floats  # (6,), zero at first. EXPECTED is the gain still expected, 0 once done.
    tol: float  # stop when the expected gain is below this,
    share: float  # or below this share of the gain so far
    max_calls: int


@leaf
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@inner
def _update(state: Climb, gradient: Floats, length: float, slope: float) -> None:
    """Update the inverse Hessian, with Powell's damping where the objective is not concave."""
    size, step = len(gradient), state.direction
    fall = slope - _dot(gradient, step)
    weight = 1.0 if fall >= 0.2 * length * slope else 0.8 * length * slope / (length * slope - fall)
    change, image = np.empty(size), np.empty(size)
    for j in range(size):
        observed = (state.gradient[j] - gradient[j]) / length
        change[j] = weight * observed + (1 - weight) * state.gradient[j]
    for j in range(size):
        image[j] = _dot(state.inverse[j], change)
    curvature = _dot(step, change)
    factor = 1 + _dot(change, image) / curvature
    for a in range(size):
        for b in range(size):
            cross = step[a] * image[b] + image[a] * step[b]
            state.inverse[a, b] += (factor * step[a] * step[b] - cross) / curvature


@kernel
def advance(state: Climb, value: float, gradient: Floats) -> bool:
    """Take the value and gradient at `state.trial`, and return whether another is wanted."""
    numbers, direction, size = state.numbers, state.direction, len(gradient)
    length, slope, gain = numbers[_LENGTH], 2 * numbers[EXPECTED], value - numbers[VALUE]
    rounding = 1e-14 * abs(numbers[VALUE])
    first = numbers[_CALLS] == 0
    numbers[_CALLS] += 1
    if first or (gain + rounding >= 1e-4 * length * slope and _dot(gradient, gradient) < math.inf):
        if first:
            numbers[_FIRST], numbers[_RADIUS] = value, 1.0
        else:
            _update(state, gradient, length, slope)
            taken = length * math.sqrt(_dot(direction, direction))
            numbers[_RADIUS] = max(1.0, 2 * taken)
        for j in range(size):
            state.x[j], state.gradient[j] = state.trial[j], gradient[j]
            direction[j] = _dot(state.inverse[j], gradient)
        expected, norm = 0.5 * _dot(gradient, direction), math.sqrt(_dot(direction, direction))
        numbers[VALUE], numbers[EXPECTED] = value, expected
        if not 0 <= expected < math.inf:
            numbers[EXPECTED] = math.inf
            return False
        if expected <= state.tol + state.share * (value - numbers[_FIRST]):
            numbers[EXPECTED] = 0.0
            for j in range(size if norm < 1e-3 else 0):  # so short a step needs no checking
                state.x[j] += direction[j]
            return False
        length = min(1.0, numbers[_RADIUS] / norm)
    elif length * slope < 100 * rounding or length < 1e-10:
        return False
    else:
        peak = 0.5 * slope * length / (slope * length - gain) if gain < 0 else 0.3
        length *= max(peak, 0.1)
    numbers[_LENGTH] = length
    for j in range(size):
        state.trial[j] = state.x[j] + length * direction[j]
    return numbers[_CALLS] < state.max_calls
