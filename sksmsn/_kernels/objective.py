"""The linearised log-likelihood as a function of the solver's coordinates."""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.bfgs import Climb, advance
from sksmsn._kernels.coordinates import Coordinates, count_noise, pull_back, unpack
from sksmsn._kernels.jit import inner, kernel
from sksmsn._kernels.likelihood import log_likelihood
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.penalty import add_penalty
from sksmsn._kernels.records import Expansion
from sksmsn._utils.typing import Floats

_NOISE_STEP = 1e-5


class Objective(NamedTuple):
    """One linearisation, to be maximised."""

    space: Coordinates
    panel: Panel
    expansion: Expansion


@inner
def _value_and_gradient(objective: Objective, x: Floats, lo: int, hi: int) -> tuple[float, Floats]:
    space, panel, expansion = objective
    theta = unpack(space, x)
    value, score = log_likelihood(theta, panel, expansion, lo, hi)
    penalty = 0.0
    if lo == 0 and space.penalty:
        penalty = add_penalty(theta, space.random, space.penalty, space.tail_penalty, score)
    gradient = pull_back(space, x, score)
    # Differences keep a new error model or correlation free of derivative code.
    for j in range(len(x) - count_noise(space.origin.noise), len(x)):
        trial = np.empty(len(x))
        for a in range(len(x)):
            trial[a] = x[a]
        for sign in (1.0, -1.0):
            trial[j] = x[j] + sign * _NOISE_STEP
            shifted = log_likelihood(unpack(space, trial), panel, expansion, lo, hi)[0]
            gradient[j] += sign * (shifted - value) / (2 * _NOISE_STEP)
    return value + penalty, gradient


@kernel
def _run(objective: Objective, points: Floats, state: Climb, lo: int, hi: int) -> Floats:
    """Evaluate at each point or, with none, ascend. As one kernel, the two compile only once."""
    out, j = np.empty((len(points), 1 + points.shape[1])), 0
    while True:
        value, gradient = _value_and_gradient(
            objective, points[j] if len(points) else state.trial, lo, hi
        )
        if len(points):
            out[j, 0] = value
            for a in range(len(gradient)):
                out[j, 1 + a] = gradient[a]
        j += 1
        if j == len(points) or (len(points) == 0 and not advance(state, value, gradient)):
            return out


_NONE, _NO_POINTS = np.zeros(0), np.zeros((0, 0))
_NO_CLIMB = Climb(_NONE, _NONE, _NONE, _NONE, _NO_POINTS, _NONE, 0.0, 0.0, 0)


def values_and_gradients(objective: Objective, points: Floats, lo: int, hi: int) -> Floats:
    """Return, for each row of `points`, the log-likelihood of subjects lo:hi and its gradient.

    The range that begins at zero carries the penalty.
    """
    return _run(objective, points, _NO_CLIMB, lo, hi)


def value_and_gradient(objective: Objective, x: Floats, lo: int, hi: int) -> tuple[float, Floats]:
    both = values_and_gradients(objective, x[None], lo, hi)[0]
    return float(both[0]), both[1:]


def ascend(state: Climb, objective: Objective, lo: int, hi: int) -> None:
    """Run the whole ascent on one linearisation."""
    _run(objective, _NO_POINTS, state, lo, hi)
