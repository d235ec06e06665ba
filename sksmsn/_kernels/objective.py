"""The linearised log-likelihood as a function of the solver's coordinates."""

from typing import NamedTuple

from sksmsn._kernels.coordinates import Coordinates, count_noise, pull_back, unpack
from sksmsn._kernels.jit import kernel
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


@kernel
def value_and_gradient(objective: Objective, x: Floats, lo: int, hi: int) -> tuple[float, Floats]:
    """Return the log-likelihood of subjects lo:hi at x, and its gradient.

    The range that begins at zero carries the penalty.
    """
    space, panel, expansion = objective
    theta = unpack(space, x)
    value, score = log_likelihood(theta, panel, expansion, lo, hi)
    penalty = 0.0
    if lo == 0 and space.penalty:
        penalty = add_penalty(theta, space.random, space.penalty, space.tail_penalty, score)
    gradient = pull_back(space, x, score)
    # Differences keep a new error model or correlation free of derivative code.
    for j in range(len(x) - count_noise(space.origin.noise), len(x)):
        trial = x.copy()
        for sign in (1.0, -1.0):
            trial[j] = x[j] + sign * _NOISE_STEP
            shifted = log_likelihood(unpack(space, trial), panel, expansion, lo, hi)[0]
            gradient[j] += sign * (shifted - value) / (2 * _NOISE_STEP)
    return value + penalty, gradient
