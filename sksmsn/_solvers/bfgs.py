"""Maximise a smooth function by BFGS, keeping what is learnt of its curvature from call to call.

The steps themselves are in `_kernels.bfgs`. This module starts them from the true Hessian, restarts
them if they stall, and checks that they have not come to rest on a saddle.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np

from sksmsn._kernels import bfgs
from sksmsn._solvers.remedies import Remedy
from sksmsn._utils.eigen import eigh
from sksmsn._utils.typing import Floats

_MAX_ATTEMPTS = 4
#: A gain in log-likelihood that rounding may hide from a line search, and that no user would miss.
_NEGLIGIBLE_GAIN = 1e-5
#: If a restart gains nothing, an expected gain below this is put down to the curvature's error.
_UNREACHABLE_GAIN = 1e-2
#: A curvature below this counts as none, in coordinates that are of order one.
_FLAT = 1e-3
#: The steps that are tried along a direction of upward curvature.
_SADDLE_STEPS = (0.3, -0.3, 0.05, -0.05, 0.01, -0.01)


class Objective(ABC):
    """A function to be maximised. Only `value_and_gradient` is needed; the rest may be faster."""

    @abstractmethod
    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]: ...

    def at_points(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values, of shape (points,), and the gradients, of shape (points, size)."""
        values, gradients = zip(*map(self.value_and_gradient, points), strict=True)
        return np.array(values), np.array(gradients)

    def gradients_for_hessian(self, points: Floats) -> Floats:
        """Return gradients that need only be good enough for a curvature."""
        return self.at_points(points)[1]

    def ascend(self, state: bfgs.Climb) -> None:
        """Answer the ascent's requests until it makes no more."""
        while bfgs.advance(state, *self.value_and_gradient(state.trial)):
            pass


@cache
def _stencil(size: int, step: float) -> Floats:
    """Return no move, and then a step along each axis."""
    return step * np.eye(size + 1, size, -1)


def negative_hessian(objective: Objective, x: Floats, step: float = 1e-6) -> Floats:
    """Return minus the Hessian by forward differences of the gradient, or I if it is undefined."""
    gradients = objective.gradients_for_hessian(x + _stencil(len(x), step))
    half = (gradients[0] - gradients[1:]) / (2 * step)
    return half + half.T if np.isfinite(half.sum()) else np.eye(len(x))


def inverse_curvature(
    objective: Objective, x: Floats, floor: float = _FLAT
) -> tuple[Floats, Floats | None]:
    """Invert minus the Hessian, with each eigenvalue made positive and at least `floor`.

    Also returns a direction in which the function curves upward, if there is one.
    """
    values, vectors = eigh(negative_hessian(objective, x))
    inverse = (vectors / np.maximum(abs(values), floor)) @ vectors.T
    return inverse, vectors[:, 0] if values[0] < -_FLAT else None


class BFGS:
    """A point, and an inverse Hessian that carries over as the objective changes a little."""

    def __init__(self, x: Floats, use: Callable[[Remedy], bool] = lambda _: True) -> None:
        """`use` says whether a remedy may be used, as `Task.use` does."""
        self.x = x
        self.value = -np.inf
        self.inverse: Floats | None = None
        self._use = use

    def maximise(self, objective: Objective, tol: float, gain_share: float = 0.0) -> bool:
        """Climb until the expected gain is below `tol`, or below a share of the gain so far.

        Returns whether that was reached.
        """
        for attempt in range(_MAX_ATTEMPTS):
            restarting = attempt > 0
            if restarting and not self._use(Remedy.HESSIAN_RESTART):
                break
            if restarting or self.inverse is None:
                self.inverse = inverse_curvature(objective, self.x)[0]
            before = self.value
            state = bfgs.Climb.start(self.x, self.inverse, tol, gain_share)
            objective.ascend(state)
            self.x = state.x
            self.value = state.value
            expected = state.expected_gain
            if expected < _NEGLIGIBLE_GAIN:
                return True
            fruitless = restarting and self.value - before < _NEGLIGIBLE_GAIN
            if fruitless and expected < _UNREACHABLE_GAIN:
                return True
        return False

    def confirm_maximum(self, objective: Objective, tol: float) -> bool:
        """Climb again from the true Hessian. Return whether that gains nothing, or else move."""
        start = self.value
        self.inverse, upward = inverse_curvature(objective, self.x)
        if upward is not None:
            self._leave_saddle(objective, upward)
        x = self.x
        value = self.value
        self.maximise(objective, tol)
        if self.value > start + _NEGLIGIBLE_GAIN + 10 * tol:
            return False
        self.x = x
        self.value = value
        return True

    def _leave_saddle(self, objective: Objective, upward: Floats) -> None:
        """The coordinates are stationary at every boundary, so BFGS can rest on a saddle there."""
        trials = np.array([self.x + length * upward for length in _SADDLE_STEPS])
        values = objective.at_points(trials)[0]
        best = int(np.where(values > self.value, values, -np.inf).argmax())
        beyond_rounding = self.value + 1e-12 * abs(self.value) + 1e-9
        if values[best] > beyond_rounding and self._use(Remedy.SADDLE_ESCAPE):
            self.x = trials[best]
            self.inverse = inverse_curvature(objective, self.x)[0]
