"""One run of Lindstrom and Bates's (1990) alternation, which finds the paper's estimator.

The estimator is a fixed point: parameters θ that maximise the criterion linearised at their own
conditional means φ̂(θ). Each iteration has two steps.

1. Move the expansion points φ̃ towards the conditional means, and linearise there.
2. Maximise the linearised criterion over θ, by BFGS.

A subject's *gap* is the squared distance from its φ̃ to its φ̂, in about its posterior standard
deviations, and the run's is their mean. The run has converged when that is below the tolerance, or
as low as the curve's own noise lets it go, at a true maximum of step 2. `Alternation._ending`
has the other ways in which it can end.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.records import Expansion, Parameters, Posterior
from sksmsn._solvers.bfgs import BFGS
from sksmsn._solvers.criterion import Criterion
from sksmsn._solvers.journal import Run, Status
from sksmsn._solvers.linearisation import linearise, move_points, posterior_of
from sksmsn._solvers.linearised.expansion_points import (
    AitkenRelaxation,
    AndersonAcceleration,
    settle,
)
from sksmsn._solvers.linearised.restricted import criterion_for
from sksmsn._solvers.onset import subjects_begun
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.results import Curvature, Fit
from sksmsn._solvers.scales import parameter_scale
from sksmsn._solvers.space import coordinates_at
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats


class Iterate(NamedTuple):
    """A point on a run's path."""

    n_iter: int
    gap: float
    value: float  # of the criterion
    theta: Parameters
    points: Floats
    x: Floats


class Alternation:
    """A run from one start. It can pause at a loose tolerance, and be advanced to a tighter one.

    `theta`, `expansion`, `posterior` and `gap` describe its latest iterate.
    """

    def __init__(
        self,
        task: Task,
        theta: Parameters,
        expansion: Expansion,
        record: Run,
        *,
        known: Sequence["Alternation"] = (),
        to_beat: float = -np.inf,
    ) -> None:
        """Start from `theta`. The run changes `expansion` in place, and keeps `record` current.

        It stops early if it nears one of the `known` runs' fixed points, or lies far below a
        criterion that it has `to_beat`.
        """
        self.task = task
        self.theta = theta
        self.expansion = expansion
        self.record = record
        self.n_iter = 0
        self.gap = np.inf
        self.posterior: Posterior  # from the first iteration on
        self.space, x = coordinates_at(task.problem, task.structure, theta, expansion)
        #: The iterate with the smallest gap so far.
        self.closest = Iterate(0, np.inf, -np.inf, theta, expansion.phi.copy(), x)

        self._control = task.problem.controls.fixed_point
        self._known = known
        self._to_beat = to_beat
        self._criterion = self._new_criterion()
        self._optimiser = BFGS(x, task.use)
        self._relaxation = AitkenRelaxation(task.problem, theta, expansion, self.space.scale)
        self._anderson: AndersonAcceleration | None = None
        self._gap_before = np.inf
        self._n_tiny_gaps = 0  # the latest iterations whose gaps may be only noise
        #: Whether the last iteration had central differences and reached its maximum.
        self._is_accurate = False
        #: Whether the true Hessian has once confirmed a maximum. That is too slow to repeat.
        self._is_confirmed = False

    @property
    def converged(self) -> bool:
        return self.record.status is Status.CONVERGED

    @property
    def value(self) -> float:
        """The criterion at the last iterate."""
        value = self._optimiser.value
        return value if math.isfinite(value) else -np.inf

    def advance(self, tol: float, max_iter: int) -> "Alternation":
        """Iterate until the gap is below `tol`, or the run ends in some other status."""
        while (status := self._ending(tol, max_iter)) is None:
            self.step(tol)
            progress = f"log-likelihood {self.value:.4f}, gap {self.gap:.1e}"
            self.task.journal.say_iteration(self.n_iter, progress)
        self.end(status)
        return self

    def end(self, status: Status) -> None:
        """Write the run's state to its record."""
        self.record.status = status
        self.record.n_iter = self.n_iter
        self.record.loglik = self.task.structure.without_global_terms(self.value, self.theta)

    def step(self, tol: float) -> None:
        """Make one iteration. The first begins from the expansion that the run was given."""
        central = self._relinearise()
        gain_share = self._control.inner_gain_share if self.n_iter else 0.0
        maximised = self._optimiser.maximise(self._criterion, self._inner_tol(tol), gain_share)
        self._is_accurate = maximised and central
        self.n_iter += 1
        self._measure_gap()
        self._n_tiny_gaps = self._n_tiny_gaps + 1 if self.gap < self._control.noise_gap else 0

    def screen(self, tol: float) -> None:
        """Find only the first iteration's `theta` and `value`, for a run that will not go on."""
        self._optimiser.maximise(self._criterion, self._inner_tol(tol))
        self.n_iter += 1
        self.theta = unpack(self.space, self._optimiser.x)

    def rewind(self) -> None:
        """Go back to the closest iterate, on a new `expansion`, for a later stage to start from."""
        closest = self.closest
        self._optimiser = BFGS(closest.x, self.task.use)
        self._optimiser.value = closest.value
        self.expansion = linearise(self.task.problem, closest.points, closest.theta)
        self._criterion = self._new_criterion()
        self._relaxation = AitkenRelaxation(self.task.problem, closest.theta, self.expansion)
        self._is_confirmed = False
        self._measure_gap()

    def result(self) -> Fit:
        """Return the fixed point, or the closest iterate of a run that has not converged."""
        problem = self.task.problem
        if not self.converged:  # so its expansion points may be far from its conditional means
            return fit_at(problem, self.closest.theta, self.closest.points, self.record)
        inverse = self._optimiser.inverse
        assert inverse is not None
        return Fit(
            theta=self.theta,
            posterior=self.posterior,
            points=self.posterior.phi,
            scale=parameter_scale(problem, self.theta, self.expansion),
            status=Status.CONVERGED,
            n_iter=self.n_iter,
            run=self.record,
            curvature=Curvature(
                self.space,
                self.task.structure.global_terms,
                self._optimiser.x,
                inverse,
                self.expansion,
            ),
        )

    # ---- One iteration

    def _new_criterion(self) -> Criterion:
        """Return the criterion on `expansion`, which it follows as that changes in place."""
        problem = self.task.problem
        structure = self.task.structure
        # BFGS needs only a rough curvature, so among very many subjects a sample may give it.
        return criterion_for(problem, structure, self.space, self.expansion, may_sample=True)

    def _inner_tol(self, tol: float) -> float:
        return self._control.inner_tol_share * tol * self.task.problem.n_subjects

    def _relinearise(self) -> bool:
        """Move the expansion points. Return whether the new Jacobians are central differences."""
        control = self._control
        rate = control.first_rate
        if 0 < self._gap_before < np.inf:
            rate = min(self.gap / self._gap_before, 1)
        self._gap_before = self.gap
        if self.n_iter == 0:  # there is no move yet, and a run is given central differences
            return True

        andersons_turn = (self.n_iter // control.iterations_per_turn) % 2 == 1
        if andersons_turn and self.gap < control.anderson_below_gap:
            self._anderson = self._anderson or AndersonAcceleration(self._relaxation.scale)
            move = self._anderson.propose(self.expansion.phi, self.posterior.phi)
            move_points(self.task.problem, self.expansion, move, self.theta, self.posterior.weight)
            return True

        self._anderson = None
        if self.gap < control.extrapolate_below_gap:
            self._relaxation.extrapolate()
        next_gap = self.gap * rate
        central = next_gap <= control.forward_differences_above_gap
        self._relaxation.move(self.theta, central=central)
        return central

    def _measure_gap(self) -> None:
        """Take the optimiser's parameters, and find their conditional means and the gaps to them.

        That also plans the move which the next `_relinearise` makes.
        """
        x = self._optimiser.x
        self.theta = unpack(self.space, x)
        self.posterior = posterior_of(self.task.problem, self.theta, self.expansion)
        gaps = self._relaxation.plan(self.theta, self.posterior)
        gap = float(gaps.sum()) / len(gaps)
        self.gap = gap if math.isfinite(gap) else np.inf
        if self.gap < self.closest.gap and self.value > -np.inf:
            points = self.expansion.phi.copy()
            self.closest = Iterate(self.n_iter, self.gap, self.value, self.theta, points, x)

    # ---- When to stop

    def _ending(self, tol: float, max_iter: int) -> Status | None:
        """Return how the run ends here, or None if it goes on. `_confirm` may move it first."""
        if self.n_iter == 0:
            return None
        is_still = self.gap <= tol or self._is_moved_by_noise()
        at_fixed_point = is_still and self._is_accurate and self._fall() is None
        if at_fixed_point and self._confirm(tol):
            return Status.CONVERGED
        if (fall := self._fall()) is not None:
            return fall
        if self._is_duplicate():
            return Status.DUPLICATE
        if self.n_iter >= max_iter:  # a cycle may yet break, so it is named but never stops a run
            return Status.CYCLING if self._is_cycling() else Status.MAX_ITER
        return None

    def _is_moved_by_noise(self) -> bool:
        """Whether the gap has long been tiny without falling, as an ODE's rounding can leave it."""
        window = self._control.progress_window
        return min(self._n_tiny_gaps, self.n_iter - self.closest.n_iter) >= window

    def _confirm(self, tol: float) -> bool:
        """Return whether the true Hessian confirms a maximum, or else move to the higher point."""
        if not self._is_confirmed:
            inner_tol = self._inner_tol(tol)
            self._is_confirmed = self._optimiser.confirm_maximum(self._criterion, inner_tol)
            if not self._is_confirmed:
                self._measure_gap()
        return self._is_confirmed

    def _fall(self) -> Status | None:
        """Return a status if the run lies far below its own closest iterate, or another run."""
        control = self._control
        allowed_loss = control.diverged_loss_per_row * len(self.task.problem.panel.y)
        if not (self.gap < np.inf and self.closest.value - self.value < allowed_loss):
            return Status.DIVERGED
        if self.n_iter > control.grace_iterations and self._to_beat - self.value >= allowed_loss:
            return Status.ABANDONED
        return None

    def _is_duplicate(self) -> bool:
        """Whether the run is all but at a fixed point that another has found."""
        control = self._control
        if not self.gap < control.duplicate_below_gap:
            return False
        for other in self._known:
            if abs(other.value - self.value) < control.duplicate_loglik:
                distances = abs(other.posterior.phi - self.posterior.phi)
                if (distances < control.duplicate_distance * other._relaxation.scale).all():
                    return True
        return False

    def _is_cycling(self) -> bool:
        """Whether the gap has long ceased to fall. A short run cannot tell."""
        long_enough = self.n_iter >= self.task.problem.controls.search.patience
        return long_enough and self.n_iter - self.closest.n_iter >= self._control.progress_window


class DampedAlternation(Alternation):
    """A run whose expansion points follow a moving average of the maxima, and not the latest.

    It has the same fixed points, and is slower but seldom cycles.
    """

    _lagging_x: Floats  # the moving average
    _follower: AitkenRelaxation  # which moves the expansion points after it

    def _relinearise(self) -> bool:
        problem = self.task.problem
        control = self._control
        if self.n_iter == 0:
            self._lagging_x = self._optimiser.x
            self._follower = AitkenRelaxation(problem, self.theta, self.expansion)
        decay = min(1, control.damping_iterations / (self.n_iter + 1))
        share = max(control.damping * decay, control.least_damping)
        self._lagging_x = self._lagging_x + share * (self._optimiser.x - self._lagging_x)
        lagging = unpack(self.space, self._lagging_x)
        for _ in range(control.catch_up_steps):
            self._follower.plan(lagging, posterior_of(problem, lagging, self.expansion))
            self._follower.move(lagging)
        return True


def fit_at(problem: Problem, theta: Parameters, points: Floats, run: Run) -> Fit:
    """Return a run's fit at given parameters, with the expansion points iterated from `points`.

    If any does not converge, all stay at `points`, which then stand for the conditional means.
    """
    expansion, posterior, n_unsettled = settle(problem, theta, points)
    if n_unsettled:
        expansion = linearise(problem, points, theta)
        posterior = posterior_of(problem, theta, expansion)._replace(phi=points)
    scale = parameter_scale(problem, theta, expansion)
    return Fit(theta, posterior, posterior.phi, scale, run.status, run.n_iter, run)


def resume(task: Task, theta: Parameters, start: str) -> Fit:
    """Follow one start, which is an earlier fit, with no search. `start` is its label."""
    problem = task.problem
    points = problem.panel.population(theta.beta)
    points = subjects_begun(problem, points, task.structure.random, theta.noise.model)
    expansion = settle(problem, theta, points).expansion
    record = task.journal.open(task.structure.distribution.name, start)
    run = Alternation(task, theta, expansion, record)
    return run.advance(task.settings.tol, task.settings.max_iter).result()
