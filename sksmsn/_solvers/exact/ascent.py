"""Climb the exact criterion from one start, by BFGS within a trust region.

A climb goes in rounds. Each places the nodes at the current parameters, and then takes BFGS steps
on those nodes. They stay good only while the posteriors are like those that they were placed for.
So the trust region bounds the Kullback-Leibler divergence of the nodes' posterior probabilities
from what those were at the round's start, averaged over the subjects. Its radius only shrinks.

A *height* is the criterion on freshly placed nodes. A round's *gain* is what its own nodes
promise, which the next round's height may or may not bear out. A climb ends in one of these ways.

========= =======================================================================================
CONVERGED a round found next to nothing to gain, or the heights have levelled and little is promised
STALLED   the heights have levelled though more is promised, or the rounds have run out
MAX_ITER  the iterations have run out
ABANDONED its gains will not catch a better climb
DIVERGED  the likelihood is undefined where it stands
========= =======================================================================================
"""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels import bfgs
from sksmsn._kernels.coordinates import Coordinates, unpack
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

#: Added to the nodes' probabilities before their logs are taken.
_LEAST_SHARE = 1e-12
#: The line search allows for rounding, so a trial this little below the best may yet be accepted.
_ROUNDING = 1e-9


class _Height(NamedTuple):
    value: float
    theta: Parameters
    modes: Floats


class _Round(NamedTuple):
    """What BFGS did on one set of nodes."""

    start: _Height
    gain: float
    kl: float  # the divergence at its end
    #: Whether BFGS stopped of itself, inside the trust region, and with a finite gradient.
    stopped_inside: bool
    #: Whether it stopped while it still expected a clear gain, as at a kink or on a stale
    #: curvature. It may also have `stopped_inside`.
    line_search_failed: bool


def integral_at(
    problem: Problem, theta: Parameters, points: Floats, accuracy: Accuracy
) -> Integral:
    """Integrate as closely as a climb of this accuracy does."""
    return integrate(
        problem,
        theta,
        points,
        accuracy.tol,
        max_nodes=accuracy.max_nodes,
        sampling_slack=accuracy.sampling_slack,
    )


def _highest(heights: list[_Height]) -> _Height:
    return max(heights, key=lambda height: height.value)


class Ascent:
    """A climb from one start. It can be made at a low accuracy, and go on at a higher one."""

    def __init__(self, task: Task, theta: Parameters, points: Floats, record: Run) -> None:
        """Start from `theta`, with the subjects near `points`. The climb keeps `record` current."""
        self.task = task
        self.theta = theta
        self.points = points
        self.record = record
        #: The criterion at `theta`. After a round it is what that round's own nodes promise.
        self.value = -np.inf
        self.n_iter = 0  # the steps that BFGS has accepted, in all climbs
        self.first_height: float | None = None  # which tells the search how good the start was

        self._control = task.problem.controls.ascent
        self._radius = self._control.trust_radius
        self._may_store_jacobians = True
        #: Whether `_restart_bfgs` must set the next three before a round. BFGS updates them.
        self._needs_restart = True
        self._space: Coordinates
        self._x: Floats
        self._inverse: Floats

    @property
    def converged(self) -> bool:
        return self.record.status is Status.CONVERGED

    def climb(self, accuracy: Accuracy, to_beat: float = -np.inf) -> "Ascent":
        """Climb until one of the endings above. `to_beat` is the best other climb's value."""
        self.record.status = self._climb(accuracy, to_beat)
        self.value = or_lowest(self.value)
        self.record.n_iter = self.n_iter
        self.record.loglik = self.task.structure.without_global_terms(self.value, self.theta)
        return self

    def _climb(self, accuracy: Accuracy, to_beat: float) -> Status:
        task = self.task
        control = self._control
        max_iter = accuracy.share_of_max_iter * task.settings.max_iter
        self._radius = control.trust_radius
        heights: list[_Height] = []
        rounds: list[_Round] = []  # the evidence for stopping
        unchecked: _Round | None = None  # the round whose gain the next height will test

        for _ in range(accuracy.max_rounds):
            if self.n_iter >= max_iter:
                break
            if self._needs_restart:
                self._restart_bfgs()
            integral = integral_at(task.problem, self.theta, self.points, accuracy)
            value = task.structure.criterion(self.theta, integral.posterior.loglik)
            height = _Height(or_lowest(value), self.theta, integral.modes)
            heights.append(height)

            if self._has_levelled(heights, accuracy.rounds_without_progress, integral.error):
                self._go_to(_highest(heights))
                return self._status_when_level(rounds, integral.error)
            if unchecked is not None and self._step_back(
                unchecked, value, integral.error, accuracy
            ):
                unchecked = None
                continue
            if not np.isfinite(value):
                self.value = -np.inf
                return Status.DIVERGED
            if self.first_height is None:
                self.first_height = value

            criterion = self._criterion_on(integral)
            tol = max(accuracy.bfgs_tol, control.illusory_gain(integral.error))
            latest = unchecked = self._round(criterion, height, tol, max_iter)
            task.journal.say_stage(f"exact: log-likelihood {self.value:.4f}")
            self._needs_restart = latest.line_search_failed
            misled = latest.line_search_failed and criterion.stores_jacobians
            if misled and task.use(Remedy.FRESH_JACOBIANS):
                self._may_store_jacobians = False
                continue  # this round is no evidence of a maximum

            rounds.append(latest)
            if self._has_converged(rounds, accuracy, integral.error):
                return Status.CONVERGED
            if self.value + control.catch_up_rounds * latest.gain < to_beat:
                return Status.ABANDONED
            far = control.restart_gain + control.restart_gain_per_subject * len(self.points)
            self._needs_restart |= latest.gain > far
        return Status.MAX_ITER if self.n_iter >= max_iter else Status.STALLED

    # ---- One round

    def _restart_bfgs(self) -> None:
        """Centre the coordinates here, and take the linearised criterion's curvature.

        That is nearly the exact one, and far cheaper.
        """
        problem = self.task.problem
        structure = self.task.structure
        expansion = linearise(problem, self.points, self.theta)
        space, self._x = coordinates_at(problem, structure, self.theta, expansion)
        axes = whitening_axes(problem, space.origin, expansion, space.basis)
        longest_error = np.linalg.norm(axes, axis=0).max()
        if longest_error > self._control.narrow_valley_error:
            space = space._replace(basis=space.basis @ axes)
        self._space = space
        self.theta = unpack(space, self._x)
        linearised = LinearisedCriterion(problem, space, structure.global_terms, expansion)
        self._inverse = inverse_curvature(linearised, self._x, self._control.least_curvature)[0]

    def _criterion_on(self, integral: Integral) -> ExactCriterion:
        # BFGS takes about as many steps as there are coordinates.
        expected = len(self._x) if self._may_store_jacobians else 0
        terms = self.task.structure.global_terms
        return ExactCriterion(integral, self._space, terms, self.theta, expected_gradients=expected)

    def _round(
        self, criterion: ExactCriterion, start: _Height, tol: float, max_iter: float
    ) -> _Round:
        """Take BFGS steps on these nodes, until BFGS stops or one leaves the trust region."""
        control = self._control
        state = bfgs.Climb.start(self._x, self._inverse, tol)  # it updates `_inverse` in place
        first = criterion.evaluate(state.trial.copy())
        first_logs = np.log(first.scores.shares + _LEAST_SHARE)
        wants_more = bfgs.advance(state, first.value, criterion.gradient(first))
        kl = 0.0
        while wants_more and kl < self._radius and self.n_iter < max_iter:
            trial = criterion.evaluate(state.trial.copy())
            shares = trial.scores.shares
            trial_kl = shares @ (np.log(shares + _LEAST_SHARE) - first_logs) / len(self.points)
            trusted = trial_kl < control.refusal_factor * self._radius
            value = trial.value if trusted else -np.inf
            if trusted and value >= state.value - _ROUNDING:
                gradient = criterion.gradient(trial)
            else:  # the line search will refuse it, and so has no use for its gradient
                gradient = np.zeros(len(trial.x))
            wants_more = bfgs.advance(state, value, gradient)
            accepted = state.value == value  # as BFGS keeps the very number that it accepts
            if accepted:
                kl = float(trial_kl)
                self.n_iter += 1
                self.task.journal.say_iteration(self.n_iter, f"log-likelihood {value:.4f}")

        self._x = state.x
        self.theta = unpack(self._space, state.x)
        self.points = start.modes
        self.value = state.value
        stopped = not wants_more
        return _Round(
            start=start,
            gain=self.value - first.value,
            kl=kl,
            stopped_inside=stopped and kl < self._radius and state.expected_gain < np.inf,
            line_search_failed=stopped and state.expected_gain > control.clear_gain(tol),
        )

    def _step_back(self, last: _Round, height: float, error: float, accuracy: Accuracy) -> bool:
        """Undo the last round, and shrink the trust region, if it led to a clearly lower height."""
        control = self._control
        allowed_loss = control.step_back_factor * error + accuracy.stop_below_gain
        if height > last.start.value - allowed_loss or not self.task.use(Remedy.STEP_BACK):
            return False
        self._go_to(last.start)
        shrunk = min(self._radius, last.kl) / control.trust_shrinkage
        self._radius = max(shrunk, control.least_trust_radius)
        return True

    def _go_to(self, height: _Height) -> None:
        self.value = height.value
        self.theta = height.theta
        self.points = height.modes
        self._needs_restart = True

    # ---- When to stop. `error` is the estimated error of the latest height.

    def _has_levelled(self, heights: list[_Height], n_recent: int, error: float) -> bool:
        """Whether the recent heights are no better than the best before them.

        Heights that were stepped back from, and back to, count among them.
        """
        if len(heights) <= n_recent:
            return False
        recent = _highest(heights[-n_recent:]).value
        earlier = _highest(heights[:-n_recent]).value
        return recent < earlier + max(error, self._control.least_progress)

    def _status_when_level(self, rounds: list[_Round], error: float) -> Status:
        """It is at the maximum if the integral's error can account for what was still promised.

        Either of the last two rounds will do, since a single one may chase an unlucky set of nodes.
        """
        promised = min((one.gain for one in rounds[-2:]), default=np.inf)
        return Status.CONVERGED if promised < self._control.level_gain(error) else Status.STALLED

    def _has_converged(self, rounds: list[_Round], accuracy: Accuracy, error: float) -> bool:
        """Whether the last round shows that another would add nothing, at this accuracy."""
        control = self._control
        last = rounds[-1]
        if not last.stopped_inside:
            return False
        n_inside = sum(one.stopped_inside for one in rounds)
        # A failed line search may have stopped short. It is believed only if it gained far less
        # than usual, or once several rounds have ended inside.
        if last.line_search_failed and n_inside < control.failed_search_rounds:
            return last.gain < control.failed_search_share * accuracy.stop_below_gain
        # Rounds that keep gaining a little are taken to chase the rules' errors: the limit grows.
        if last.gain < accuracy.stop_below_gain * n_inside:
            return True
        # Small rules cannot resolve a gain below their own error.
        if control.stop_within_integration_error:
            return last.gain < error
        # Whatever it gained, it ended where its nodes are as good as new ones would be.
        return last.kl < accuracy.stop_below_kl
