"""The paper's estimator: parameters that maximise the likelihood linearised at their own b̂."""

from typing import Any

import numpy as np

from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.likelihood import Posterior
from sksmsn._kernels.objective import Objective, value_and_gradient
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._kernels.relax import relax
from sksmsn._solvers.ascent import Ascent
from sksmsn._solvers.problem import Fit, Problem, Settings, Structure
from sksmsn._solvers.space import coordinates_at, parameter_scale, typical_variance
from sksmsn._threads import CHUNK
from sksmsn._typing import Floats


LIM=np.array([1.0,0.3,2.0,1e-14])
class Follower:
    """Moves the expansion points after the subjects' conditional means."""

    def __init__(self, problem: Problem, theta: Parameters, expansion: Expansion) -> None:
        self.problem, self.expansion = problem, expansion
        self.scale = parameter_scale(problem, theta, expansion)
        self.longest = LIM.copy()
        size = len(expansion.phi)
        self._gap, self._move = np.zeros(expansion.phi.shape), np.empty(expansion.phi.shape)
        self._factor, self._size = np.ones(size), np.empty(size)

    def aim(self, theta: Parameters, posterior: Posterior) -> Floats:
        """Plan the next move. Return each subject's squared gap, in standard errors."""
        variance = typical_variance(theta, self.problem.level) + 1e-6 * self.problem.spread**2
        state = self._gap, self._factor, self._size, self._move
        self.problem.over_subjects(
            relax, self.expansion, posterior, variance, self.scale, self.longest, *state
        )
        return self._size

    def move(self, theta: Parameters) -> None:
        self.problem.move(self.expansion, self._move, theta.noise.model, guarded=True)


class Run:
    """One start's path to a fixed point, which can be paused at a loose tolerance."""

    def __init__(
        self, problem: Problem, structure: Structure, theta: Parameters, expansion: Expansion
    ) -> None:
        self.problem, self.theta, self.expansion = problem, theta, expansion
        self.space, x = coordinates_at(problem, structure, theta, expansion)
        self.ascent = Ascent(x)
        self.follower = Follower(problem, theta, expansion)
        self.n_iter, self.gap, self.converged = 0, np.inf, False
        self._settled = False

    @property
    def loglik(self) -> float:
        return self.ascent.value if np.isfinite(self.ascent.value) else -np.inf

    def _objective(self) -> Any:
        objective = Objective(self.space, self.problem.panel, self.expansion)
        if self.problem.panel.n_subjects <= CHUNK:
            return objective

        def chunked(x: Floats) -> tuple[float, Floats]:
            parts = self.problem.over_subjects(value_and_gradient, objective, x)
            return sum(part[0] for part in parts), np.sum([part[1] for part in parts], axis=0)

        return chunked

    def _look(self) -> None:
        self.theta = unpack(self.space, self.ascent.x)
        self.posterior = self.problem.posterior(self.theta, self.expansion)
        gaps = self.follower.aim(self.theta, self.posterior)
        self.gap = float(gaps.sum()) / len(gaps)

    def step(self, tol: float) -> None:
        """Linearise again, unless this is the first step, and maximise."""
        if self.n_iter:
            self.follower.move(self.theta)
        inner_tol = 0.01 * tol * self.problem.panel.n_subjects
        self._settled = self.ascent.climb(
            self._objective(), inner_tol, 1e-4 if self.n_iter else 0.0
        )
        self.n_iter += 1
        self._look()

    def advance(self, tol: float, settings: Settings) -> "Run":
        """Iterate until the mean squared gap is below `tol` at a true maximum."""
        inner_tol = 0.01 * tol * self.problem.panel.n_subjects
        while True:
            self.converged = self.gap <= tol and self._settled
            if self.converged and self.ascent.improve(self._objective(), inner_tol):
                self._look()
                self.converged = False
            if self.converged or self.n_iter >= settings.max_iter:
                return self
            self.step(tol)
            settings.report(
                2,
                f"  iteration {self.n_iter}: log-likelihood {self.loglik:.4f}, gap {self.gap:.1e}",
            )

    def result(self) -> Fit:
        scale = parameter_scale(self.problem, self.theta, self.expansion)
        points = self.posterior.phi
        return Fit(self.theta, self.posterior, points, scale, self.converged, self.n_iter)


def resume(problem: Problem, structure: Structure, settings: Settings, theta: Parameters) -> Fit:
    """Follow one start, which is an earlier fit."""
    expansion = settle(problem, theta, problem.panel.population(theta.beta))[0]
    return Run(problem, structure, theta, expansion).advance(settings.tol, settings).result()


def settle(problem: Problem, theta: Parameters, start: Floats) -> tuple[Expansion, Posterior, int]:
    """Find each subject's expansion point at fixed parameters; count those that were not found."""
    expansion = problem.linearise(start)
    problem.require_defined(
        expansion, theta.noise.model, "the fitted parameters", "Check these rows of X."
    )
    follower = Follower(problem, theta, expansion)
    for _ in range(300):
        posterior = problem.posterior(theta, expansion)
        gaps = follower.aim(theta, posterior)
        if gaps.max() < 1e-13:
            break
        follower.move(theta)
    return expansion, posterior, int(np.sum(~(gaps < 1e-4)))
