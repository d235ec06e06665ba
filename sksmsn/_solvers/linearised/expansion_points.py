"""Move each subject's expansion point φ̃ to where it equals its conditional mean φ̂(φ̃).

The plain iteration φ̃ ← φ̂(φ̃) can overshoot, cycle or crawl, so it is relaxed or accelerated. A
subject's *gap* is the squared length of the fixed-point residual φ̂ − φ̃, in about its posterior
standard deviations.
"""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.records import Expansion, Parameters, Posterior
from sksmsn._kernels.relax import Relaxation, relax, relax_subgroups
from sksmsn._solvers.domain import require_defined
from sksmsn._solvers.linearisation import linearise, move_points, posterior_of
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.scales import parameter_scale, typical_variance
from sksmsn._utils.typing import Floats

#: A subject whose gap is below this has settled, for any purpose but the fit's own convergence.
SETTLED_GAP = 1e-4
#: Gaps are measured against at least this share of the responses' variance, or noise-free data
#: could never close them.
_LEAST_VARIANCE = 1e-6
#: Two moves fall geometrically if the cosine between them is above this,
_PARALLEL = 0.97
#: and their limit is trusted if the second is below this share of the first.
_LARGEST_RATIO = 0.75
#: After this many steps at fixed parameters, ever shorter ones break up long cycles.
_FULL_STEPS = 30
#: Forward differences are accurate enough for a tolerance above this.
_COARSE_TOL = 1e-3
_MAX_SETTLING_STEPS = 300
#: At an exact fit the points are only reported, so they get fewer steps and a looser tolerance.
_BRIEF_STEPS = 30
_BRIEF_TOL = 1e-8


class AitkenRelaxation:
    """Moves each subject by a share of its gap, which adapts to that subject alone.

    The share follows Aitken's Δ² rule, in the vector form of Irons and Tuck (1969). Call `plan` and
    `move` in turn. The expansion is changed in place.
    """

    def __init__(
        self, problem: Problem, theta: Parameters, expansion: Expansion, scale: Floats | None = None
    ) -> None:
        """`scale` is the `parameter_scale` here, if the caller has it."""
        self.problem = problem
        self.expansion = expansion
        scale = parameter_scale(problem, theta, expansion) if scale is None else scale
        self.scale = problem.panel.widened(scale)
        shape = expansion.phi.shape
        self._state = Relaxation(
            scale=self.scale,
            residual=np.zeros(shape),
            share=np.ones(shape[0]),
            gap=np.empty(shape[0]),
            move=np.empty(shape),
        )
        self._weights: Floats | None = None
        self._move_before: Floats | None = None

    def plan(self, theta: Parameters, posterior: Posterior) -> Floats:
        """Plan the next move, and return each subject's gap."""
        responses = self.problem.responses
        variance = typical_variance(theta, responses.typical)
        variance += _LEAST_VARIANCE * responses.spread**2
        expansion = self.expansion
        problem = self.problem
        run = problem.scheduler.over_subjects
        goal = posterior.phi, posterior.weight, variance
        if problem.n_inner_columns:
            run(relax_subgroups, self._state, problem.panel, expansion, *goal)
        else:
            run(relax, self._state, expansion.phi, expansion.gram, *goal)
        self._weights = posterior.weight
        return self._state.gap

    def leave(self, subjects: np.ndarray) -> None:
        """Keep these subjects out of the planned move."""
        self._state.move[subjects] = 0.0

    def extrapolate(self) -> None:
        """Lengthen the planned move to the sum of a geometric series, if the last two begin one."""
        old = self._move_before
        new = self._move_before = (self._state.move / self.scale).ravel()
        if old is None:
            return
        product = old @ new
        if not product > _PARALLEL * np.sqrt((old @ old) * (new @ new)):
            return
        ratio = product / (old @ old)
        if ratio < _LARGEST_RATIO:
            self._state.move[:] /= 1 - ratio
            self._move_before = None

    def move(self, theta: Parameters, *, central: bool = True) -> None:
        """Make the planned move, and linearise there."""
        move_points(
            self.problem, self.expansion, self._state.move, theta, self._weights, central=central
        )

    def iterate(self, theta: Parameters, max_steps: int, tol: float) -> tuple[Posterior, Floats]:
        """Iterate at fixed parameters. Return the last posterior and the gaps."""
        for step in range(max_steps + 1):
            if step > _FULL_STEPS:
                np.minimum(self._state.share, (_FULL_STEPS / step) ** 3, out=self._state.share)
            posterior = posterior_of(self.problem, theta, self.expansion)
            gaps = self.plan(theta, posterior)
            if gaps.max() < tol or step == max_steps:
                break
            self.move(theta, central=tol <= _COARSE_TOL)
        return posterior, gaps


class AndersonAcceleration:
    """Anderson's (1965) acceleration, for slow drifts and oscillations that all subjects share.

    It moves to the affine combination of the recent points whose residuals φ̂ − φ̃ cancel best, and
    on by a share of the residual that is left.
    """

    _MEMORY = 6
    _MIXING = 0.5
    #: Along a slow drift the combination lies far outside the region that the history describes.
    #: So a move is at most this many times the residual, or this many times a recent move.
    _MOST_RESIDUALS = 20
    _MOST_MOVES = 2

    def __init__(self, scale: Floats) -> None:
        self._scale = scale
        self._points: list[Floats] = []
        self._residuals: list[Floats] = []

    def propose(self, points: Floats, means: Floats) -> Floats:
        """Return the move from `points`, whose conditional means are `means`."""
        residual = ((means - points) / self._scale).ravel()
        self._points = [*self._points[-self._MEMORY :], (points / self._scale).ravel()]
        self._residuals = [*self._residuals[-self._MEMORY :], residual]
        moves = np.diff(self._points, axis=0).T
        changes = np.diff(self._residuals, axis=0).T
        weights = np.linalg.lstsq(changes, residual, rcond=1e-6)[0]
        move = self._MIXING * (residual - changes @ weights) - moves @ weights

        longest = max(
            self._MOST_RESIDUALS * abs(residual).max(),
            self._MOST_MOVES * abs(moves).max(initial=0),
        )
        share = min(1, longest / (abs(move).max() + 1e-300))
        return move.reshape(points.shape) * self._scale * share


class Settled(NamedTuple):
    """The subjects at fixed population parameters."""

    expansion: Expansion
    posterior: Posterior
    n_unsettled: int


def settle(problem: Problem, theta: Parameters, start: Floats) -> Settled:
    """Find each subject's expansion point to full precision, or raise if `start` is undefined."""
    expansion = linearise(problem, start, theta)
    require_defined(problem, expansion, theta.noise.model)
    relaxation = AitkenRelaxation(problem, theta, expansion)
    posterior, gaps = relaxation.iterate(theta, _MAX_SETTLING_STEPS, tol=1e-13)
    return Settled(expansion, posterior, int(np.sum(~(gaps < SETTLED_GAP))))


def points_near(problem: Problem, theta: Parameters, modes: Floats) -> Floats:
    """Return each subject's expansion point near its exact mode, or that mode if it has none."""
    relaxation = AitkenRelaxation(problem, theta, linearise(problem, modes, theta))
    posterior, gaps = relaxation.iterate(theta, _BRIEF_STEPS, _BRIEF_TOL)
    return np.where((gaps < SETTLED_GAP)[:, None], posterior.phi, modes)
