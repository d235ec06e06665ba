"""Climb the exact criterion from one start, by BFGS within a trust region.

A climb goes in rounds. Each places the nodes at the current parameters, and then takes BFGS steps
on those nodes. They stay good only while the posteriors are like those that they were placed for.
So the trust region is a bound on the Kullback-Leibler divergence of their weights.

A *height* is the criterion on freshly placed nodes. A round's *gain* is what its own nodes
promise, which the next round's height may or may not bear out.
"""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels import bfgs
from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.records import Parameters
from sksmsn._solvers.bfgs import inverse_curvature
from sksmsn._solvers.controls.exact import Accuracy
from sksmsn._solvers.exact.criterion import ExactCriterion
from sksmsn._solvers.exact.integral import Integral, integrate
from sksmsn._solvers.journal import Run, Status
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised.criterion import LinearisedCriterion
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.results import or_lowest
from sksmsn._solvers.scales import whitening_axes
from sksmsn._solvers.space import coordinates_at
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats

#: Added to the nodes' weights before their logs are taken.
_LEAST_WEIGHT = 1e-12
#: A trial that is lower by no more than this may yet be accepted, so it needs its gradient.
_ROUNDING = 1e-9


class _Height(NamedTuple):
    value: float
    theta: Parameters
    modes: Floats


class _Round(NamedTuple):
    """What BFGS did on one set of nodes."""

    gain: float
    kl: float  # the mean divergence of the nodes' weights at its end from those at its start
    settled: bool  # whether it ended by itself, within the trust region
    search_failed: bool  # whether it ended well short, at a kink or on a stale curvature


def integrate_to(problem: Problem, theta: Parameters, points: Floats, to: Accuracy) -> Integral:
    return integrate(
        problem, theta, points, to.tol, max_nodes=to.max_nodes, sampling_slack=to.sampling_slack
    )


def _highest(heights: list[_Height]) -> _Height:
    return max(heights, key=lambda height: height.value)


def _illusory_gain(error: float) -> float:
    """Return a gain so far below an integral's error that BFGS need not pursue it.

    Errors in the score move the maximum, at a cost that is of second order in them.
    """
    return min(0.3 * error**2 + 0.01 * min(error, 0.1), 0.003)


class Ascent:
    """A climb from one start. It can be made at a low accuracy, and go on at a higher one."""

    def __init__(self, task: Task, theta: Parameters, points: Floats, record: Run) -> None:
        """Start from `theta`, with the subjects near `points`. The climb keeps `record` current."""
        self.task = task
        self.theta = theta
        self.points = points
        self.record = record
        self.value = -np.inf
        self.n_iter = 0
        self.first_height: float | None = None

        self._control = task.problem.controls.ascent
        self._radius = self._control.trust_radius
        self._needs_coordinates = True
        self._may_store_jacobians = True

    @property
    def converged(self) -> bool:
        return self.record.status is Status.CONVERGED

    def climb(self, accuracy: Accuracy, to_beat: float = -np.inf) -> "Ascent":
        """Go on until a round gains next to nothing, or the climb will never reach `to_beat`."""
        self.record.status = self._climb(accuracy, to_beat)
        self.value = or_lowest(self.value)
        self.record.n_iter = self.n_iter
        self.record.loglik = self.task.structure.loglik_in(self.value, self.theta)
        return self

    def _climb(self, accuracy: Accuracy, to_beat: float) -> Status:
        task = self.task
        control = self._control
        max_iter = accuracy.share_of_max_iter * task.settings.max_iter
        self._radius = control.trust_radius
        heights: list[_Height] = []
        rounds: list[_Round] = []  # but for any that stored Jacobians spoilt
        retreat: tuple[_Height, _Round] | None = None  # where the last round began, and its result

        for _ in range(accuracy.max_rounds):
            if self.n_iter >= max_iter:
                break
            if self._needs_coordinates:
                self._choose_coordinates()
            integral = integrate_to(task.problem, self.theta, self.points, accuracy)
            value = task.structure.criterion(self.theta, integral.posterior.loglik)
            here = _Height(or_lowest(value), self.theta, integral.modes)
            heights.append(here)

            if self._has_levelled(heights, accuracy.patience, integral.error):
                self._go_to(_highest(heights))
                return self._status_when_level(rounds, integral.error)
            if retreat is not None:
                before, last = retreat
                retreat = None
                bearable = control.step_back_errors * integral.error + accuracy.stop_below_gain
                if not value > before.value - bearable and task.use(Remedy.STEP_BACK):
                    self._go_to(before)
                    shrunk = min(self._radius, last.kl) / control.trust_shrinkage
                    self._radius = max(shrunk, control.least_trust_radius)
                    continue
            if not np.isfinite(value):
                self.value = -np.inf
                return Status.DIVERGED

            self.points = integral.modes
            if self.first_height is None:
                self.first_height = value
            n_gradients = len(self._x) if self._may_store_jacobians else 0
            criterion = ExactCriterion(
                integral,
                self._space,
                task.structure.global_terms,
                self.theta,
                n_gradients=n_gradients,
            )
            tol = max(accuracy.bfgs_tol, _illusory_gain(integral.error))
            last = self._round(criterion, tol, max_iter)
            retreat = here, last
            task.journal.say_stage(f"exact: log-likelihood {self.value:.4f}")

            self._needs_coordinates = last.search_failed
            misled = last.search_failed and criterion.stores_jacobians
            if misled and task.use(Remedy.FRESH_JACOBIANS):
                self._may_store_jacobians = False
                continue
            rounds.append(last)
            if self._is_maximum(rounds, accuracy, integral.error):
                return Status.CONVERGED
            if self.value + control.catch_up_rounds * last.gain < to_beat:
                return Status.ABANDONED
            far = control.far_gain + control.far_gain_per_subject * len(self.points)
            self._needs_coordinates |= last.gain > far
        return Status.MAX_ITER if self.n_iter >= max_iter else Status.STALLED

    # ---- One round

    def _choose_coordinates(self) -> None:
        """Start from the linearised curvature, which is nearly the exact one and far cheaper."""
        problem = self.task.problem
        expansion = linearise(problem, self.points, self.theta)
        space, self._x = coordinates_at(problem, self.task.structure, self.theta, expansion)
        axes = whitening_axes(problem, space.origin, expansion, space.basis)
        if np.linalg.norm(axes, axis=0).max() > self._control.narrow_valley:
            space = space._replace(basis=space.basis @ axes)
        self._space = space
        self.theta = unpack(space, self._x)
        linearised = LinearisedCriterion(
            problem, space, self.task.structure.global_terms, expansion
        )
        self._inverse = inverse_curvature(linearised, self._x, self._control.least_curvature)[0]

    def _round(self, criterion: ExactCriterion, tol: float, max_iter: float) -> _Round:
        """Take BFGS steps on these nodes, until one leaves the trust region or none is wanted."""
        state = bfgs.Climb.start(self._x, self._inverse, tol)
        start = criterion.evaluate(state.trial.copy())
        start_logs = np.log(start.scores.weights + _LEAST_WEIGHT)
        wanted = bfgs.advance(state, start.value, criterion.gradient(start))
        kl = 0.0
        while wanted and kl < self._radius and self.n_iter < max_iter:
            trial = criterion.evaluate(state.trial.copy())
            weights = trial.scores.weights
            trial_kl = weights @ (np.log(weights + _LEAST_WEIGHT) - start_logs) / len(self.points)
            trusted = trial_kl < self._control.refuse_beyond * self._radius
            value = trial.value if trusted else -np.inf
            if trusted and value >= state.value - _ROUNDING:
                gradient = criterion.gradient(trial)
            else:  # the line search will refuse it, and so has no use for its gradient
                gradient = np.zeros(len(trial.x))
            wanted = bfgs.advance(state, value, gradient)
            if state.value == value:  # the step was accepted
                kl = float(trial_kl)
                self.n_iter += 1
                self.task.journal.say_iteration(self.n_iter, f"log-likelihood {value:.4f}")

        self._x = state.x
        self.theta = unpack(self._space, state.x)
        self.value = state.value
        expected = state.expected_gain
        control = self._control
        short_by = control.failed_search_tols * tol + control.failed_search_gain
        return _Round(
            gain=self.value - start.value,
            kl=kl,
            settled=not wanted and expected < np.inf and kl < self._radius,
            search_failed=not wanted and expected > short_by,
        )

    def _go_to(self, height: _Height) -> None:
        self.value = height.value
        self.theta = height.theta
        self.points = height.modes
        self._needs_coordinates = True

    # ---- When to stop

    def _has_levelled(self, heights: list[_Height], patience: int, error: float) -> bool:
        """Whether the latest heights are no better, so that only the rules' errors move them."""
        if len(heights) <= patience:
            return False
        recent = _highest(heights[-patience:]).value
        earlier = _highest(heights[:-patience]).value
        return recent < earlier + max(error, self._control.least_progress)

    def _status_when_level(self, rounds: list[_Round], error: float) -> Status:
        control = self._control
        error = min(error, control.stalled_error_limit)
        promised = min((one.gain for one in rounds[-2:]), default=np.inf)
        explained = promised < control.stalled_gain + control.stalled_errors * error
        return Status.CONVERGED if explained else Status.STALLED

    def _is_maximum(self, rounds: list[_Round], accuracy: Accuracy, error: float) -> bool:
        """Whether the last round began at the maximum, as nearly as this accuracy can tell."""
        control = self._control
        last = rounds[-1]
        if not last.settled:
            return False
        n_settled = sum(one.settled for one in rounds)
        if last.search_failed and n_settled < control.failed_search_rounds:
            return last.gain < control.failed_search_share * accuracy.stop_below_gain
        # Rounds that keep gaining a little are chasing the rules' errors, so the limit grows.
        if last.gain < accuracy.stop_below_gain * n_settled:
            return True
        if control.stop_within_integration_error:
            return last.gain < error
        return last.kl < accuracy.stop_below_kl
