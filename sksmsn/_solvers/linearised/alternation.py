"""The paper's estimator: parameters that maximise the likelihood linearised at their own b̂."""

import math
from typing import Any, NamedTuple

import numpy as np

from sksmsn._components.error_models import count_noise
from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.objective import Objective, value_and_gradient
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.bfgs import BFGS
from sksmsn._solvers.linearised.expansion_points import (
    AitkenRelaxation,
    AndersonAcceleration,
    find_expansion_points,
)
from sksmsn._solvers.problem import Curvature, Fit, Problem, Settings, Structure
from sksmsn._solvers.space import coordinates_at, parameter_scale
from sksmsn._utils.threads import CHUNK
from sksmsn._utils.typing import Floats

#: Iterations in each turn of a kind of step, and the gap below which extrapolation may begin.
_TURN, _NEAR = 14, 0.03
_REPEATING = 1e-3
#: The gap below which the iteration is as good as linear, so that its limit can be foreseen.
_LINEAR = 1e-5
#: Rough derivatives serve while the gap after the next step is expected to be above this.
_FAR = 1e-4
_QUICK_ROWS = 200_000
#: Among very many subjects, the curvature is taken from so many, in so many stretches.
_SAMPLE, _PARTS = 8192, 64
#: A run that has lost this much log-likelihood per row has diverged.
_HOPELESS = 10.0
#: How far a damped run's parameters go toward each maximum, at first.
_DAMPING = 0.4


class Iterate(NamedTuple):
    """A point on a run's path."""

    gap: float
    loglik: float
    theta: Parameters
    points: Floats
    x: Floats


class Alternation:
    """Lindstrom and Bates's alternation from one start, which can pause at a loose tolerance."""

    def __init__(
        self, problem: Problem, structure: Structure, theta: Parameters, expansion: Expansion
    ) -> None:
        self.problem, self.theta, self.expansion = problem, theta, expansion
        self.space, x = coordinates_at(problem, structure, theta, expansion)
        self.optimiser = BFGS(x)
        self.relaxation = AitkenRelaxation(problem, theta, expansion)
        self.n_iter, self.gap, self.converged = 0, np.inf, False
        self.closest = Iterate(np.inf, -np.inf, theta, expansion.phi.copy(), x)
        self._settled = self._verified = self._lost = self._rough = False
        self._gap_before = np.inf
        self._anderson: AndersonAcceleration | None = None
        self.known: list[Alternation] = []  # fixed points that need not be found again
        self.rival = -np.inf  # a log-likelihood to give up on reaching, if it is far off

    @property
    def loglik(self) -> float:
        return self.optimiser.value if math.isfinite(self.optimiser.value) else -np.inf

    def _objective(self) -> Any:
        objective = Objective(self.space, self.problem.panel, self.expansion)
        # The compiled loop cannot be interrupted, so it takes only what it finishes quickly.
        rows = len(self.problem.panel.y) * (1 + 10 * count_noise(self.theta.noise))
        if self.problem.panel.n_subjects <= CHUNK and rows <= _QUICK_ROWS:
            return objective

        def chunked(x: Floats) -> tuple[float, Floats]:
            parts = self.problem.over_subjects(value_and_gradient, objective, x)
            return sum(part[0] for part in parts), np.sum([part[1] for part in parts], axis=0)

        problem = self.problem
        # A rare level of a covariate could be missing from a sample.
        if problem.n_subjects > 4 * _SAMPLE and len(problem.panel.owner) == len(problem.steps):

            def sampled(x: Floats) -> tuple[float, Floats]:
                step, size = problem.n_subjects // _PARTS, _SAMPLE // _PARTS
                starts = range(0, step * _PARTS, step)
                parts = [value_and_gradient(objective, x, lo, lo + size) for lo in starts]
                total = np.sum([np.append(*part) for part in parts], axis=0)
                return total[0], total[1:] * problem.n_subjects / _SAMPLE

            chunked.sampled = sampled  # type: ignore[attr-defined]
        return chunked

    def _look(self) -> None:
        self.theta = unpack(self.space, self.optimiser.x)
        self.posterior = self.problem.posterior(self.theta, self.expansion)
        gaps = self.relaxation.aim(self.theta, self.posterior)
        self.gap = gap if (gap := float(gaps.sum()) / len(gaps)) < np.inf else np.inf
        if self.gap < self.closest.gap and self.loglik > -np.inf:
            points = self.expansion.phi.copy()
            self.closest = Iterate(self.gap, self.loglik, self.theta, points, self.optimiser.x)
        fall = max(self.closest.loglik, self.rival if self.n_iter > 3 else -np.inf) - self.loglik
        self._lost = not (self.gap < np.inf and fall < _HOPELESS * len(self.problem.panel.y))

    def _relinearise(self) -> None:
        rate = self.gap / self._gap_before if 0 < self._gap_before < np.inf else 1e-3
        self._gap_before, self._rough = self.gap, False
        # Neither kind of step suits every problem, so a run that drags on takes turns with them.
        if self.n_iter // _TURN % 2 and self.gap < _NEAR:
            self._anderson = self._anderson or AndersonAcceleration(self.relaxation.scale)
            move = self._anderson.propose(self.expansion.phi, self.posterior.phi)
            self.problem.move(self.expansion, move, self.theta, self.posterior.weight)
        elif self.n_iter:
            self._anderson, self._rough = None, bool(self.gap * min(rate, 1) > _FAR)
            if self.gap < _LINEAR:
                self.relaxation.leap()
            self.relaxation.move(self.theta, self._rough)

    def step(self, tol: float) -> None:
        """Linearise again and maximise."""
        self._relinearise()
        inner_tol = 0.01 * tol * self.problem.panel.n_subjects
        share = 1e-4 if self.n_iter else 0.0
        self._settled = self.optimiser.climb(self._objective(), inner_tol, share)
        self.n_iter += 1
        self._look()

    def _is_repeating(self) -> bool:
        """Whether the run is all but at a fixed point that another has found."""
        return self.gap < _REPEATING and any(
            abs(run.loglik - self.loglik) < 0.03
            and (abs(run.posterior.phi - self.posterior.phi) < 0.03 * run.relaxation.scale).all()
            for run in self.known
        )

    def advance(self, tol: float, settings: Settings) -> "Alternation":
        """Iterate until the mean squared gap is below `tol` at a true maximum."""
        inner_tol = 0.01 * tol * self.problem.panel.n_subjects
        while True:
            self.converged = self.gap <= tol and self._settled and not (self._lost or self._rough)
            if self.converged and not self._verified:
                self._verified = not self.optimiser.improve(self._objective(), inner_tol)
                if not self._verified:
                    self.converged = False
                    self._look()
            if (
                self.converged
                or self._lost
                or self._is_repeating()
                or self.n_iter >= settings.max_iter
            ):
                return self
            self.step(tol)
            progress = f"log-likelihood {self.loglik:.4f}, gap {self.gap:.1e}"
            settings.report(2, f"  iteration {self.n_iter}: {progress}")

    def rewind(self) -> "Alternation":
        """If the run has not converged, go back to where it came closest."""
        if not self.converged and self.gap != self.closest.gap:
            self.optimiser = BFGS(self.closest.x)
            self.optimiser.value = self.closest.loglik
            self.expansion = self.problem.linearise(self.closest.points, self.closest.theta)
            self.relaxation = AitkenRelaxation(self.problem, self.closest.theta, self.expansion)
            self._look()
        return self

    def result(self) -> Fit:
        if not self.converged:  # its subjects are not yet where its parameters put them
            return fit_at(self.problem, self.closest.theta, self.closest.points, False, self.n_iter)
        scale = parameter_scale(self.problem, self.theta, self.expansion)
        points = self.posterior.phi
        optimiser = self.optimiser
        assert optimiser.inverse is not None
        at = Curvature(self.space, optimiser.x, optimiser.inverse, self.expansion)
        return Fit(self.theta, self.posterior, points, scale, True, self.n_iter, curvature=at)


class DampedAlternation(Alternation):
    """A run whose subjects catch up with parameters that go only part way to each maximum.

    It has the same fixed points, and is slower but seldom cycles.
    """

    def _relinearise(self) -> None:
        if self.n_iter == 0:
            self._lagging = self.optimiser.x
            self._damped = AitkenRelaxation(self.problem, self.theta, self.expansion)
        share = max(_DAMPING * min(1, 20 / (self.n_iter + 1)), 0.1)
        self._lagging = self._lagging + share * (self.optimiser.x - self._lagging)
        theta = unpack(self.space, self._lagging)
        for _ in range(3):
            self._damped.aim(theta, self.problem.posterior(theta, self.expansion))
            self._damped.move(theta)


def resume(problem: Problem, structure: Structure, settings: Settings, theta: Parameters) -> Fit:
    """Follow one start, which is an earlier fit."""
    expansion = find_expansion_points(problem, theta, problem.panel.population(theta.beta))[0]
    return (
        Alternation(problem, structure, theta, expansion).advance(settings.tol, settings).result()
    )


def curvature_at(
    problem: Problem, structure: Structure, theta: Parameters, points: Floats
) -> Curvature:
    expansion = problem.linearise(points, theta)
    space, x = coordinates_at(problem, structure, theta, expansion)
    optimiser = BFGS(x)
    optimiser.measure(Objective(space, problem.panel, expansion))
    assert optimiser.inverse is not None
    return Curvature(space, x, optimiser.inverse, expansion)


def fit_at(
    problem: Problem, theta: Parameters, points: Floats, converged: bool, n_iter: int
) -> Fit:
    """Return the fit at given parameters, settling the subjects from `points` if they will."""
    expansion, posterior, unsettled = find_expansion_points(problem, theta, points)
    if unsettled:
        expansion = problem.linearise(points, theta)
        posterior = problem.posterior(theta, expansion)._replace(phi=points)
    scale = parameter_scale(problem, theta, expansion)
    return Fit(theta, posterior, posterior.phi, scale, converged, n_iter)
