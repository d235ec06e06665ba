"""Climb the exact likelihood from one start."""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels import bfgs
from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.objective import Objective
from sksmsn._kernels.records import Parameters
from sksmsn._solvers.bfgs import BFGS, start_climb
from sksmsn._solvers.exact.integral import Integral
from sksmsn._solvers.exact.objective import ExactObjective
from sksmsn._solvers.problem import Problem, Settings, Structure
from sksmsn._solvers.space import coordinates_at, whitening_axes
from sksmsn._utils.typing import Floats

#: The mean Kullback-Leibler divergence of the nodes' weights at which they are placed anew.
_STALE = 0.15
_Point = tuple[float, Parameters, Floats]  # a height on new nodes, and where it was found


class Accuracy(NamedTuple):
    """How closely a stage integrates and climbs."""

    tol: float  # in each subject's log-likelihood
    most_nodes: float
    slack: float  # adapted rules may err this many times more, as their errors have no one sign
    gain: float  # a round that gains less is the last,
    drift: float  # and so is one whose nodes' weights change less
    step_gain: float  # BFGS stops when it expects less
    rounds: int
    patience: int  # the rounds without a new height after which the climb ends
    share: float  # of max_iter, that may be used up by the end of the stage


def rough(problem: Problem) -> Accuracy:
    size = problem.panel.n_subjects
    return Accuracy(
        0.03,
        128 if problem.curve.is_costly else 256,
        1.0,
        0.5,
        0.02,
        max(0.02, 1e-5 * size),
        15,
        3,
        0.5,
    )


def fine(problem: Problem, tol: float) -> Accuracy:
    """Return the accuracy for maxima and derivatives.

    Its rules are capped, more tightly the more subjects there are: their errors change slowly with
    the parameters and differ in sign between subjects, so they hardly move a maximum.
    """
    size = problem.panel.n_subjects
    most_nodes = np.clip(2e5 / size, 128, 1024) * max(1e-3 / tol, 1)
    most_nodes /= 4 if problem.curve.is_costly else 1
    step_gain = 1e-5 if size < 100 else min(1e-6 * size, 0.003)
    return Accuracy(3 * tol, most_nodes, 2.5, 0.03, 0.004, step_gain, 30, 4, 1.0)


def _top(points: list[_Point]) -> _Point:
    return max(points, key=lambda point: point[0])


class Ascent:
    """Takes BFGS steps while the nodes still cover the posteriors, then places them anew."""

    def __init__(
        self, problem: Problem, structure: Structure, settings: Settings, theta: Parameters,
        points: Floats,
    ) -> None:  # fmt: skip
        self.problem, self.structure, self.settings = problem, structure, settings
        self.theta, self.points = theta, points
        self.loglik, self.converged, self.n_iter = -np.inf, False, 0
        self.first: float | None = None  # the log-likelihood at the start
        self._reach, self._drift, self._recentre = _STALE, 0.0, True
        self._tangents_serve = True

    def _choose_coordinates(self) -> None:
        """Start from the linearised curvature, which is nearly the exact one and far cheaper."""
        expansion = self.problem.linearise(self.points, self.theta)
        self._space, x = coordinates_at(self.problem, self.structure, self.theta, expansion)
        axes = whitening_axes(self.problem, self._space, expansion)
        if np.linalg.norm(axes, axis=0).max() > 100:  # a narrow valley, whose floor looks level
            self._space = self._space._replace(basis=self._space.basis @ axes)
        self._optimiser, self.theta = BFGS(x), unpack(self._space, x)
        self._optimiser.measure(Objective(self._space, self.problem.panel, expansion), floor=0.05)

    def _steps(self, objective: ExactObjective, tol: float, most: float) -> tuple[float, bool]:
        """Climb on fixed nodes. Return the gain, and whether the nodes stayed good."""
        space, optimiser, size = self._space, self._optimiser, len(self.points)
        state, before = start_climb(optimiser.x, optimiser.inverse, tol), None
        wanted, first, self._drift = True, -np.inf, 0.0
        while wanted and self._drift < self._reach and self.n_iter < most:
            trial = state.trial.copy()
            scores = objective.evaluate(unpack(space, trial), with_score=True)
            value = float(scores.loglik.sum()) + self.structure.penalty_at(unpack(space, trial))
            logs = np.log(scores.weights + 1e-12)
            if before is None:
                before, first = logs, value
            drift = scores.weights @ (logs - before) / size
            if (
                drift < 5 * self._reach and value >= state.numbers[bfgs.VALUE] - 1e-9
            ) or logs is before:
                gradient = objective.gradient(space, trial, scores)
            else:
                gradient = np.zeros(len(trial))
                value = value if drift < 5 * self._reach else -np.inf
            wanted = bfgs.advance(state, value, gradient)
            if logs is not before and state.numbers[bfgs.VALUE] == value:
                self._drift, self.n_iter = float(drift), self.n_iter + 1
                self.settings.report(2, f"  iteration {self.n_iter}: log-likelihood {value:.4f}")
        optimiser.x, self.theta = state.x, unpack(space, state.x)
        self.loglik = float(state.numbers[bfgs.VALUE])
        finished = not wanted and state.numbers[bfgs.EXPECTED] < np.inf
        # A line search that fails has met a kink, or a stale curvature.
        self._recentre = not wanted and state.numbers[bfgs.EXPECTED] > 100 * tol + 0.01
        return self.loglik - first, bool(self._drift < self._reach and finished)

    def climb(self, accuracy: Accuracy, rival: float = -np.inf) -> "Ascent":
        """Go on until a round on new nodes gains next to nothing, or will never catch a `rival`."""
        most, self._reach = accuracy.share * self.settings.max_iter, _STALE
        self.converged, last, calm = False, None, 0
        heights: list[_Point] = []
        gains: list[float] = []
        for _ in range(accuracy.rounds):
            if self.n_iter >= most:
                break
            if self._recentre:
                self._choose_coordinates()
            integral = Integral(self.problem, self.theta, self.points, *accuracy[:3])
            value = float(integral.posterior.loglik.sum()) + self.structure.penalty_at(self.theta)
            heights.append(
                (float(np.fmax(value, -np.inf)), self.theta, integral.sampler.expansion.phi)
            )
            recent, earlier = heights[-accuracy.patience :], heights[: -accuracy.patience]
            if earlier and _top(recent)[0] < _top(earlier)[0] + max(integral.error, 0.02):
                # Only the rules' errors still move the parameters, so this is as high as they show.
                self.loglik, self.theta, self.points = _top(heights)
                self.converged = min(gains[-2:], default=np.inf) < 0.1 + 5 * min(
                    integral.error, 0.2
                )
                self._recentre = True
                break
            if last is not None and not value > last[0] - 3 * integral.error - accuracy.gain:
                # The old nodes promised a gain that new ones deny, so go back and trust them less.
                self.loglik, self.theta, self.points = last
                self._reach = max(min(self._reach, self._drift) / 4, 0.005)
                self._recentre = True
                last = None
                continue
            if not np.isfinite(value):
                self.loglik = -np.inf
                break
            self.points, self.first = integral.sampler.expansion.phi, self.first or value
            last = value, self.theta, self.points
            passes = len(self._optimiser.x) * self._tangents_serve
            objective = ExactObjective.of(integral, self.theta, passes)
            # A gain far below the rules' error would be an illusion.
            noise = 0.3 * integral.error**2 + 0.01 * min(integral.error, 0.1)
            gain, settled = self._steps(objective, max(accuracy.step_gain, min(noise, 0.003)), most)
            self.settings.report(1, f"exact: log-likelihood {self.loglik:.4f}")
            if self._recentre and objective.nodes.tangents.size:  # which have misled the search
                self._tangents_serve = False
                continue
            # Rounds that keep gaining a little are chasing the rules' errors.
            calm, gains = calm + settled, [*gains, gain]
            close = gain < accuracy.gain * calm or self._drift < accuracy.drift
            if self.problem.curve.is_costly:  # its capped rules would be chased for many rounds
                close = gain < max(accuracy.gain * calm, integral.error)
            if settled and (gain < 0.1 * accuracy.gain if self._recentre and calm < 3 else close):
                self.converged = True
                break
            if self.loglik + 8 * gain < rival:
                break
            self._recentre |= gain > 0.1 * len(self.points) + 5
        return self
