"""Decide whether a climb has reached the maximum, by a check that shares nothing with the climb.

A check integrates to the user's tolerance, with a full search for the subjects' modes. It then runs
BFGS from a new curvature, on Sobol' points that no round has seen. A fit has converged only if that
gains next to nothing. Otherwise it moves there and is checked again.

Part of any gain comes from the error in the nodes, and the next height shows how much. Where it
denies the gain, the next check has more nodes, as in retrospective approximation (Pasupathy, 2010).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.records import Parameters
from sksmsn._solvers.controls.exact import Accuracy
from sksmsn._solvers.exact.ascent import Ascent, Height, height_of
from sksmsn._solvers.exact.integral import Integral, integrate
from sksmsn._solvers.exact.rounds import Limits, Optimiser, Round
from sksmsn._solvers.journal import Status
from sksmsn._solvers.linearised.expansion_points import points_near
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats


class Summit(NamedTuple):
    """A point, integrated to the user's tolerance or nearly."""

    height: Height
    integral: Integral
    points: Floats  # the linearised model's conditional means, from which the modes were sought
    optimiser: Optimiser


class Verdict(NamedTuple):
    summit: Summit
    status: Status
    shortfall: float  # how far below the maximum it may be


def summit_at(task: Task, theta: Parameters, modes: Floats) -> Summit:
    """Integrate at `theta`. A stubborn subject gets no more nodes than a check could use."""
    optimiser = Optimiser(task, theta, modes)
    theta = optimiser.theta
    points = points_near(task.problem, theta, modes)
    tol = task.settings.integration_tol
    cap = task.problem.controls.confirmation.summit_nodes
    integral = integrate(task.problem, theta, points, tol, node_limit=cap)
    return Summit(height_of(task, theta, integral), integral, points, optimiser)


def _in_full(task: Task, summit: Summit) -> Summit:
    """Integrate the last summit again, if the cap on its nodes has kept it from the tolerance."""
    integral = summit.integral
    controls = task.problem.controls
    is_capped = integral.largest_rule >= controls.confirmation.summit_nodes
    is_spent = integral.n_sobol.sum() > controls.quadrature.total_nodes
    if is_spent or not is_capped or integral.error <= integral.allowance:
        return summit
    theta = summit.height.theta
    integral = integrate(task.problem, theta, summit.points, integral.tol)
    return summit._replace(height=height_of(task, theta, integral), integral=integral)


def confirm(ascent: Ascent, accuracy: Accuracy) -> Verdict:
    """Check the end of a climb of this accuracy, and go on until a check finds nothing to gain."""
    verdict = _Checks(ascent, accuracy).run()
    verdict = verdict._replace(summit=_in_full(ascent.task, verdict.summit))
    ascent.go_to(verdict.summit.height)
    ascent.end(verdict.status)
    return verdict


class _Checks:
    def __init__(self, ascent: Ascent, accuracy: Accuracy) -> None:
        self._ascent = ascent
        self._task = ascent.task
        self._accuracy = accuracy
        controls = ascent.task.problem.controls
        self._control = controls.confirmation
        self._ascent_control = controls.ascent
        self._radius = controls.ascent.trust_radius
        self._denied: list[float] = []  # the latest gains, which the next heights did not bear out
        self._n_nodes = 2 ** int(np.log2(accuracy.max_nodes))  # at first, as many as in the climb
        self._n_checks = 0

    def run(self) -> Verdict:
        task = self._task
        ascent = self._ascent
        control = self._control
        summit = summit_at(task, ascent.theta, ascent.points)
        if summit.height.value == -np.inf:
            return Verdict(summit, Status.DIVERGED, np.inf)

        while len(self._denied) < control.patience:
            check = self._check(summit)
            negligible = self._negligible_gain(summit)
            if check.gain < negligible and check.stopped_inside:
                return Verdict(summit, Status.CONVERGED, check.gain)
            if ascent.n_iter >= task.settings.max_iter:
                return Verdict(summit, Status.MAX_ITER, np.inf)

            following = summit_at(task, check.theta, summit.height.modes)
            rise = following.height.value - summit.height.value
            summit = following if rise > 0 else self._restarted(summit)
            is_borne_out = rise > max(negligible / 2, control.borne_out_share * check.gain)
            # The likelihood is level across the trust region, unless denials have shrunk that.
            is_in_doubt = bool(self._denied) or self._radius < self._ascent_control.trust_radius
            is_level = check.gain < negligible and not (is_borne_out or is_in_doubt)
            if is_borne_out:
                self._note_progress(check, rise)
            else:
                self._note_denial(check)

            is_stationary = check.stopped_inside and not check.line_search_failed
            if is_level or (is_stationary and check.gain < self._last_gain(summit)):
                return Verdict(summit, Status.CONVERGED, check.gain)
            if rise > control.climb_again_above and not check.stopped_inside:
                summit = self._climbed(summit)
        is_noise = min(self._denied) < control.largest_shortfall
        status = Status.CONVERGED if is_noise else Status.STALLED
        return Verdict(summit, status, max(self._denied))

    def _restarted(self, summit: Summit) -> Summit:
        """Return the summit with its optimiser back at it, from where a check has taken it."""
        _, theta, modes = summit.height
        return summit._replace(optimiser=Optimiser(self._task, theta, modes))

    def _negligible_gain(self, summit: Summit) -> float:
        integral = summit.integral
        unresolved = self._ascent_control.unresolved_gain(integral.error)
        if integral.is_inaccurate:  # so that the user is warned of far more than this
            unresolved = max(unresolved, integral.error)
        return max(self._control.negligible_gain, unresolved)

    def _last_gain(self, summit: Summit) -> float:
        """Where a warning is due anyway, its bound can take in a gain like the integral's error."""
        integral = summit.integral
        if integral.is_inaccurate:
            return self._ascent_control.level_gain(integral.error)
        return self._control.last_gain

    def _check(self, summit: Summit) -> Round:
        self._n_checks += 1
        criterion = summit.optimiser.criterion_on(
            summit.integral,
            max_nodes=self._n_nodes,
            salt=self._n_checks,
        )
        negligible = self._negligible_gain(summit)
        tol = self._control.bfgs_share * negligible
        limits = Limits(tol, self._radius, max_steps=np.inf, doubtful_gain=negligible)
        check = summit.optimiser.round(criterion, limits, lambda *_: None)
        self._task.journal.say_stage(
            f"exact: log-likelihood {summit.height.value:.4f}, "
            f"and a check on new nodes gains {check.gain:.2g}"
        )
        return check

    def _note_progress(self, check: Round, rise: float) -> None:
        """Keep the radius that has worked. A longer step would only be denied again."""
        ascent = self._ascent
        control = self._ascent_control
        ascent.n_iter = min(ascent.n_iter + max(check.n_steps, 1), self._task.settings.max_iter)
        self._denied.clear()
        if not check.stopped_inside:
            widened = control.widened(self._radius, rise, check.gain)
            self._radius = min(widened, control.trust_radius)

    def _note_denial(self, check: Round) -> None:
        """Give the next check more nodes, and a shorter step if this one went to its limit."""
        control = self._control
        self._denied.append(check.gain)
        affordable = 2 ** int(np.log2(max(control.total_nodes / self._task.problem.n_subjects, 1)))
        grown = min(control.growth * self._n_nodes, control.max_nodes, affordable)
        self._n_nodes = max(grown, self._n_nodes)
        if not check.stopped_inside:
            self._radius = self._ascent_control.shrunk(self._radius)

    def _climbed(self, summit: Summit) -> Summit:
        """Cover the ground in rounds, which cost less than checks."""
        ascent = self._ascent
        ascent.go_to(summit.height)
        ascent.climb(replace(self._accuracy, max_nodes=self._n_nodes))
        following = summit_at(self._task, ascent.theta, ascent.points)
        return max(summit, following, key=lambda one: one.height.value)
