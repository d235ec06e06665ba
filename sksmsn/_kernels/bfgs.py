"""BFGS ascent with a backtracking line search, which asks for one evaluation at a time.

The update is damped as by Powell (1978), and a step is accepted by Armijo's rule. See Nocedal and
Wright (2006), sections 3.1, 6.1 and 18.3. The caller owns the loop, so the same steps serve the
compiled loop that small fits need and the Python loop of a criterion that uses threads.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import kernel, leaf, routine
from sksmsn._utils.typing import Floats

#: The entries of `Climb.numbers`.
_VALUE = 0  # at x
_EXPECTED = 1  # the gain that the quadratic model promises; zero once the ascent is done
_FIRST_VALUE = 2
_LENGTH = 3  # the trial's share of the full step
_RADIUS = 4  # the longest step that is tried
_CALLS = 5
_N_NUMBERS = 6

#: A step is accepted if it earns this share of what the slope promises.
_ARMIJO = 1e-4
#: The update keeps at least this share of the curvature that was assumed along the step.
_POWELL = 0.2
#: A refused step shrinks to the peak of a parabola, but at most tenfold; or by this, if it rose.
_LEAST_SHRINK = 0.1
_USUAL_SHRINK = 0.3
#: A value's relative rounding error. The search gives up when a step promises below this many.
_ROUNDING = 1e-14
_HIDDEN_BY_ROUNDING = 100
_SHORTEST = 1e-10
#: A last step this short is taken without an evaluation.
_SAFE_STEP = 1e-3
#: An ascent may make this many evaluations for each coordinate, and this many more.
_CALLS_PER_COORDINATE = 10


class Climb(NamedTuple):
    """The state of one ascent, updated in place."""

    x: Floats  # the best point so far
    trial: Floats  # the point to evaluate next
    gradient: Floats  # at x
    direction: Floats  # the full step from x
    inverse: Floats  # approximates the inverse of the negated Hessian
    numbers: Floats
    scratch: Floats  # (2, size)
    tol: float  # stop when the expected gain is below this,
    gain_share: float  # or below this share of the gain so far
    max_calls: int

    @staticmethod
    def start(x: Floats, inverse: Floats, tol: float, gain_share: float = 0.0) -> "Climb":
        """Return the state before any evaluation. The ascent updates `inverse` in place."""
        size = len(x)
        return Climb(
            x=x.copy(),
            trial=x.copy(),
            gradient=np.zeros(size),
            direction=np.zeros(size),
            inverse=inverse,
            numbers=np.zeros(_N_NUMBERS),
            scratch=np.empty((2, size)),
            tol=tol,
            gain_share=gain_share,
            max_calls=_CALLS_PER_COORDINATE * (size + 1),
        )

    @property
    def value(self) -> float:
        return float(self.numbers[_VALUE])

    @property
    def expected_gain(self) -> float:
        return float(self.numbers[_EXPECTED])


@leaf
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@leaf
def _update_inverse(state: Climb, gradient: Floats, length: float, slope: float) -> None:
    """Apply the BFGS update for the step just taken, at whose end the gradient is given.

    The step and the change in the gradient are both taken per unit of `length`.
    """
    step = state.direction
    change = state.scratch[0]
    image = state.scratch[1]
    size = len(step)
    observed_fall = slope - _dot(gradient, step)
    weight = 1.0
    if not observed_fall >= _POWELL * length * slope:  # the function is hardly concave here
        weight = (1 - _POWELL) * length * slope / (length * slope - observed_fall)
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


@routine
def take_evaluation(state: Climb, value: float, gradient: Floats) -> bool:
    """Take the value and gradient at `state.trial`, and return whether another is wanted."""
    numbers = state.numbers
    direction = state.direction
    size = len(gradient)
    length = numbers[_LENGTH]
    slope = 2 * numbers[_EXPECTED]
    gain = value - numbers[_VALUE]
    rounding = _ROUNDING * abs(numbers[_VALUE])
    is_first = numbers[_CALLS] == 0
    numbers[_CALLS] += 1
    sufficient = gain + rounding >= _ARMIJO * length * slope

    if is_first or (sufficient and _dot(gradient, gradient) < math.inf):
        if is_first:
            numbers[_FIRST_VALUE] = value
            numbers[_RADIUS] = 1.0
        else:
            _update_inverse(state, gradient, length, slope)
            numbers[_RADIUS] = max(1.0, 2 * (length * math.sqrt(_dot(direction, direction))))
        for j in range(size):
            state.x[j] = state.trial[j]
            state.gradient[j] = gradient[j]
            direction[j] = _dot(state.inverse[j], gradient)
        expected = 0.5 * _dot(gradient, direction)
        norm = math.sqrt(_dot(direction, direction))
        numbers[_VALUE] = value
        numbers[_EXPECTED] = expected
        if not 0 <= expected < math.inf:
            numbers[_EXPECTED] = math.inf
            return False
        if expected <= state.tol + state.gain_share * (value - numbers[_FIRST_VALUE]):
            numbers[_EXPECTED] = 0.0
            if norm < _SAFE_STEP:
                for j in range(size):
                    state.x[j] += direction[j]
            return False
        length = min(1.0, numbers[_RADIUS] / norm)
    elif length * slope < _HIDDEN_BY_ROUNDING * rounding or length < _SHORTEST:
        return False
    else:
        peak = 0.5 * slope * length / (slope * length - gain) if gain < 0 else _USUAL_SHRINK
        length *= max(peak, _LEAST_SHRINK)

    numbers[_LENGTH] = length
    for j in range(size):
        state.trial[j] = state.x[j] + length * direction[j]
    return numbers[_CALLS] < state.max_calls


@kernel
def advance(state: Climb, value: float, gradient: Floats) -> bool:
    """`take_evaluation`, for Python."""
    return take_evaluation(state, value, gradient)
