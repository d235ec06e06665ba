"""Maximise a smooth objective, keeping what is learnt of its curvature from call to call."""

from typing import Any

import numpy as np

from sksmsn._kernels import bfgs
from sksmsn._kernels.objective import Objective, ascend, values_and_gradients
from sksmsn._utils.typing import Floats

_RESTARTS = 4
#: A gain in log-likelihood that rounding may hide from a line search, and that no user would miss.
_NEGLIGIBLE = 1e-5


def _evaluate(objective: Any, points: Floats) -> Floats:
    """Return a row with the value and the gradient at each point."""
    if isinstance(objective, Objective):
        return values_and_gradients(objective, points, 0, objective.panel.n_subjects)
    return np.array([np.append(*objective(point)) for point in points])


def start_climb(x: Floats, inverse: Floats | None, tol: float, share: float = 0.0) -> bfgs.Climb:
    """Return the state of an ascent from x, which updates `inverse` in place."""
    assert inverse is not None
    gradient, direction = np.zeros(len(x)), np.zeros(len(x))
    most = 10 * len(x) + 10
    return bfgs.Climb(
        x.copy(), x.copy(), gradient, direction, inverse, np.zeros(6), tol, share, most
    )


class BFGS:
    """BFGS from `x`, restarted from the true Hessian whenever it stalls.

    An objective is an `Objective`, or a callable that returns a value and a gradient. The
    callable may have a cheaper likeness, `sampled`, that is good enough for its curvature.
    """

    def __init__(self, x: Floats, hessian_step: float = 1e-6) -> None:
        self.x = x
        self.value = -np.inf
        self.inverse: Floats | None = None
        self._hessian_step = hessian_step

    def hessian(self, objective: Any) -> Floats:
        """Return minus the Hessian, or the identity if that is undefined."""
        points = self.x + self._hessian_step * np.eye(len(self.x) + 1, len(self.x), -1)
        gradients = _evaluate(getattr(objective, "sampled", objective), points)[:, 1:]
        hessian = (gradients[0] - gradients[1:]) / (2 * self._hessian_step)
        return hessian + hessian.T if np.isfinite(hessian.sum()) else np.eye(len(self.x))

    def measure(self, objective: Any, floor: float = 1e-3) -> Floats | None:
        """Reset `inverse` from the Hessian. Return a direction that curves upward, if any."""
        values, vectors = np.linalg.eigh(self.hessian(objective))
        self.inverse = (vectors / np.maximum(abs(values), floor)) @ vectors.T
        return vectors[:, 0] if values[0] < -1e-3 else None

    def climb(self, objective: Any, tol: float, share: float = 0.0) -> bool:
        """Climb until the expected gain is below `tol`, or below `share` of the gain so far."""
        for attempt in range(_RESTARTS):
            if attempt or self.inverse is None:
                self.measure(objective)
            before = self.value
            expected = self._ascend(objective, tol, share)
            stalled = attempt > 0 and self.value - before < _NEGLIGIBLE and expected < 1e-2
            if expected < _NEGLIGIBLE or stalled:
                return True
        return False

    def improve(self, objective: Any, tol: float) -> bool:
        """Return whether a supposed maximum could be bettered, and if so move.

        The coordinates are stationary at every boundary, so BFGS can rest on a saddle there.
        """
        start = self.value
        upward = self.measure(objective)
        if upward is not None:
            trials = [self.x + length * upward for length in (0.3, -0.3, 0.05, -0.05, 0.01, -0.01)]
            values = _evaluate(objective, np.array(trials))[:, 0]
            best = int(np.where(values > start, values, -np.inf).argmax())
            if values[best] > start + 1e-12 * abs(start) + 1e-9:
                self.x = trials[best]
                self.measure(objective)
        x, value = self.x, self.value
        self.climb(objective, tol)
        if self.value > start + _NEGLIGIBLE + 10 * tol:
            return True
        self.x, self.value = x, value
        return False

    def _ascend(self, objective: Any, tol: float, share: float) -> float:
        """Run BFGS once, and return the gain that it still expects."""
        state = start_climb(self.x, self.inverse, tol, share)
        if isinstance(objective, Objective):
            ascend(state, objective, 0, objective.panel.n_subjects)
        else:
            while bfgs.advance(state, *objective(state.trial)):
                pass
        self.x, self.value = state.x, float(state.numbers[bfgs.VALUE])
        return float(state.numbers[bfgs.EXPECTED])
