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

_CAUTION = 0.4


class Follower:
    """Moves the expansion points after the subjects' conditional means."""

    def __init__(self, problem: Problem, theta: Parameters, expansion: Expansion) -> None:
        self.problem, self.expansion = problem, expansion
        self.scale = parameter_scale(problem, theta, expansion)
        size = len(expansion.phi)
        self._gap, self._move = np.zeros(expansion.phi.shape), np.empty(expansion.phi.shape)
        self._factor, self._size = np.ones(size), np.empty(size)

    def aim(self, theta: Parameters, posterior: Posterior) -> Floats:
        """Plan the next move. Return each subject's squared gap, in standard errors."""
        variance = typical_variance(theta, self.problem.level) + 1e-6 * self.problem.spread**2
        state = self._gap, self._factor, self._size, self._move
        self.problem.over_subjects(relax, self.expansion, posterior, variance, self.scale, *state)
        return self._size

    def move(self, theta: Parameters) -> None:
        self.problem.move(self.expansion, self._move, theta.noise.model, guarded=True)

    def follow(
        self, theta: Parameters, most_steps: int, tol: float = 1e-13
    ) -> tuple[Posterior, Floats]:
        """Iterate at fixed parameters. Return the last posterior and the squared gaps."""
        for step in range(most_steps + 1):
            posterior = self.problem.posterior(theta, self.expansion)
            gaps = self.aim(theta, posterior)
            if gaps.max() < tol or step == most_steps:
                break
            self.move(theta)
        return posterior, gaps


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
        self._settled = self._verified = False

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
        self.gap = float(np.fmin(gaps.sum() / len(gaps), np.inf))

    def _relinearise(self) -> None:
        if self.n_iter:
            self.follower.move(self.theta)

    def step(self, tol: float) -> None:
        """Linearise again and maximise."""
        self._relinearise()
        inner_tol = 0.01 * tol * self.problem.panel.n_subjects
        share = 1e-4 if self.n_iter else 0.0
        self._settled = self.ascent.climb(self._objective(), inner_tol, share)
        self.n_iter += 1
        self._look()

    def advance(self, tol: float, settings: Settings) -> "Run":
        """Iterate until the mean squared gap is below `tol` at a true maximum."""
        inner_tol = 0.01 * tol * self.problem.panel.n_subjects
        while True:
            self.converged = self.gap <= tol and self._settled
            if self.converged and not self._verified:
                self._verified = self.converged = not self.ascent.improve(
                    self._objective(), inner_tol
                )
                if not self.converged:
                    self._look()
            if self.converged or self.n_iter >= settings.max_iter:
                return self
            self.step(tol)
            progress = f"log-likelihood {self.loglik:.4f}, gap {self.gap:.1e}"
            settings.report(2, f"  iteration {self.n_iter}: {progress}")

    def result(self) -> Fit:
        scale = parameter_scale(self.problem, self.theta, self.expansion)
        points = self.posterior.phi
        return Fit(self.theta, self.posterior, points, scale, self.converged, self.n_iter)


class CautiousRun(Run):
    """A run whose subjects catch up with parameters that go only part way to each maximum.

    It has the same fixed points, and is slower but seldom cycles.
    """

    def _relinearise(self) -> None:
        if self.n_iter == 0:
            self._lagging = self.ascent.x
            self._trailer = Follower(self.problem, self.theta, self.expansion)
        share = max(_CAUTION * min(1, 20 / (self.n_iter + 1)), 0.1)
        self._lagging = self._lagging + share * (self.ascent.x - self._lagging)
        theta = unpack(self.space, self._lagging)
        for _ in range(3):
            self._trailer.aim(theta, self.problem.posterior(theta, self.expansion))
            self._trailer.move(theta)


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
    posterior, gaps = Follower(problem, theta, expansion).follow(theta, 300)
    return expansion, posterior, int(np.sum(~(gaps < 1e-4)))


def fit_at(
    problem: Problem, theta: Parameters, points: Floats, converged: bool, n_iter: int
) -> Fit:
    """Return the fit at given parameters, settling the subjects from `points`."""
    expansion, posterior, _ = settle(problem, theta, points)
    scale = parameter_scale(problem, theta, expansion)
    return Fit(theta, posterior, posterior.phi, scale, converged, n_iter)
