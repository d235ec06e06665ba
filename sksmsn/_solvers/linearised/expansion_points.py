"""Move the expansion points after the subjects' conditional means."""

import numpy as np

from sksmsn._kernels.likelihood import Posterior
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._kernels.relax import relax
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.space import parameter_scale, typical_variance
from sksmsn._utils.typing import Floats

_MEMORY = 6


class AitkenRelaxation:
    """Moves each subject by a share of its gap, which adapts to that subject alone."""

    def __init__(self, problem: Problem, theta: Parameters, expansion: Expansion) -> None:
        self.problem, self.expansion = problem, expansion
        self.scale = parameter_scale(problem, theta, expansion)
        size = len(expansion.phi)
        self._gap, self._move = np.zeros(expansion.phi.shape), np.empty(expansion.phi.shape)
        self._factor, self._size = np.ones(size), np.empty(size)
        self._last: Floats | None = None

    def aim(self, theta: Parameters, posterior: Posterior) -> Floats:
        """Plan the next move. Return each subject's squared gap, in standard errors."""
        variance = typical_variance(theta, self.problem.level) + 1e-6 * self.problem.spread**2
        state = self._gap, self._factor, self._size, self._move
        self.problem.over_subjects(relax, self.expansion, posterior, variance, self.scale, *state)
        self._weights = posterior.weight
        return self._size

    def leave(self, subjects: np.ndarray) -> None:
        """Keep these subjects out of the planned move."""
        self._move[subjects] = 0.0

    def leap(self) -> None:
        """Lengthen the planned move to where the last two lead, if they fall geometrically."""
        new, old = (self._move / self.scale).ravel(), self._last
        self._last = new
        if old is not None and (both := old @ new) > 0.97 * np.sqrt((old @ old) * (new @ new)):
            ratio = both / (old @ old)
            if ratio < 0.75:
                self._move /= 1 - ratio
                self._last = None

    def move(self, theta: Parameters, rough: bool = False) -> None:
        self.problem.move(self.expansion, self._move, theta, self._weights, rough=rough)

    def iterate(
        self, theta: Parameters, most_steps: int, tol: float = 1e-13
    ) -> tuple[Posterior, Floats]:
        """Iterate at fixed parameters. Return the last posterior and the squared gaps."""
        for step in range(most_steps + 1):
            if step > 30:  # ever shorter steps break up long cycles
                np.minimum(self._factor, (30 / step) ** 3, out=self._factor)
            posterior = self.problem.posterior(theta, self.expansion)
            gaps = self.aim(theta, posterior)
            if gaps.max() < tol or step == most_steps:
                break
            self.move(theta, rough=tol > 1e-3)
        return posterior, gaps


class AndersonAcceleration:
    """Anderson's acceleration, for slow drifts and oscillations that all subjects share."""

    def __init__(self, scale: Floats) -> None:
        self._scale = scale
        self._points: list[Floats] = []
        self._gaps: list[Floats] = []

    def propose(self, points: Floats, means: Floats) -> Floats:
        """Return the move to the mix of recent points whose gaps cancel best."""
        self._points = [*self._points[-_MEMORY:], (points / self._scale).ravel()]
        self._gaps = [*self._gaps[-_MEMORY:], ((means - points) / self._scale).ravel()]
        moved, changed = np.diff(self._points, axis=0).T, np.diff(self._gaps, axis=0).T
        weights = np.linalg.lstsq(changed, self._gaps[-1], rcond=1e-6)[0]
        move = 0.5 * (self._gaps[-1] - changed @ weights) - moved @ weights
        # Along a slow drift the mix lies far outside the region that the history describes.
        reach = max(20 * abs(self._gaps[-1]).max(), 2 * abs(moved).max(initial=0))
        return move.reshape(points.shape) * self._scale * min(1, reach / (abs(move).max() + 1e-300))


def find_expansion_points(
    problem: Problem, theta: Parameters, start: Floats
) -> tuple[Expansion, Posterior, int]:
    """Find each subject's expansion point at fixed parameters; count those that were not found."""
    expansion = problem.linearise(start, theta)
    problem.require_defined(
        expansion, theta.noise.model, "the fitted parameters", "Check these rows of X."
    )
    posterior, gaps = AitkenRelaxation(problem, theta, expansion).iterate(theta, 300)
    return expansion, posterior, int(np.sum(~(gaps < 1e-4)))
