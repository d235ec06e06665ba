"""Start and compare runs, and help those that cycle or rest at a poor fixed point."""

from collections.abc import Sequence

import numpy as np

from sksmsn._components.dispersion import distribution_of
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.domain import is_defined
from sksmsn._solvers.journal import Status
from sksmsn._solvers.linearisation import linearise, posterior_of, thinned
from sksmsn._solvers.linearised.alternation import Alternation, DampedAlternation
from sksmsn._solvers.linearised.modes import ModeSearch
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.results import Fit
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats


def merit(run: Alternation) -> float:
    """Return the criterion, discounted as far as the run is from having earned it."""
    if run.converged:
        return run.value
    problem = run.task.problem
    forfeit = problem.controls.search.unconverged_forfeit
    return run.closest.value - forfeit - run.closest.gap * problem.n_subjects


def best_of(runs: list[Alternation]) -> Alternation:
    return max(runs, key=merit)


class Multistart:
    """Makes the runs of one task, at the loose tolerance at which they are compared."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self._control = control = task.problem.controls.search
        self._tol = max(control.comparison_tol, task.settings.tol)
        self._first_iterations = min(task.settings.max_iter, control.patience)
        # Restarts would get round a small max_iter, and take it for a sign of cycling.
        self._may_restart = task.settings.max_iter >= control.patience
        self._to_beat = -np.inf

    def run(
        self,
        theta: Parameters,
        expansion: Expansion,
        start: str,
        *,
        kind: type[Alternation] = Alternation,
        known: Sequence[Alternation] = (),
    ) -> Alternation:
        """Return the run from `theta`, whose label is `start`. It need not repeat `known` ones."""
        record = self.task.journal.open(distribution_of(theta).name, start)
        found = [one for one in known if one.converged]
        run = kind(self.task, theta, expansion, record, known=found, to_beat=self._to_beat)
        run.advance(self._tol, self._first_iterations)
        if run.converged and self._control.abandon_hopeless_starts:
            self._to_beat = max(self._to_beat, run.value)
        return run

    def run_from(
        self,
        theta: Parameters,
        points: Floats,
        start: str,
        *,
        kind: type[Alternation] = Alternation,
    ) -> list[Alternation]:
        """Return the run from these expansion points, or none if the model is undefined there."""
        expansion = linearise(self.task.problem, points, theta)
        if not is_defined(self.task.problem, expansion, theta.noise.model):
            return []
        return [self.run(theta, expansion, start, kind=kind)]

    def rescue(self, runs: list[Alternation], first_start: Parameters) -> list[Alternation]:
        """Return the runs of a stage, with more of them if the best has not converged."""
        task = self.task
        best = best_of(runs)
        if best.converged:
            return runs
        runs = list(runs)
        if self._may_restart:
            for theta in (best.closest.theta, first_start):
                if not best_of(runs).converged and task.use(Remedy.DAMPED_RESTART):
                    points = task.problem.panel.population(theta.beta)
                    label = Remedy.DAMPED_RESTART
                    runs += self.run_from(theta, points, label, kind=DampedAlternation)
        best = best_of(runs)
        if not best.converged and best.gap != best.closest.gap and task.use(Remedy.REWIND):
            best.rewind()
        return runs

    def has_other_modes(self, run: Alternation) -> bool:
        """Whether a brief probe finds subjects with a second fixed point."""
        if len(self.task.structure.random) == 0 or not run.converged:
            return False
        problem = self.task.problem
        problem, expansion = thinned(problem, run.expansion, problem.controls.modes.probed_subjects)
        home = posterior_of(problem, run.theta, expansion)
        return ModeSearch(problem, run.theta, expansion, home).finds_any()

    def search_modes(self, run: Alternation) -> Alternation:
        """Move to better fixed points for as long as the subjects' other modes lead to one."""
        problem = self.task.problem
        restarts_left = problem.controls.modes.max_restarts
        improved = run.converged and self.task.use(Remedy.OTHER_MODES)
        while improved and restarts_left:
            improved = False
            for points in ModeSearch(problem, run.theta, run.expansion, run.posterior).proposals():
                restarts_left -= 1
                best = best_of([run, *self.run_from(run.theta, points, Remedy.OTHER_MODES)])
                if merit(best) > merit(run) + self._control.real_gain:
                    run = best
                    improved = True
                if improved or not restarts_left:
                    break
        return run

    def polish(self, run: Alternation) -> Fit:
        """Take the winner on to the user's tolerance, cautiously if it then leaves its point."""
        tol = self.task.settings.tol
        max_iter = self.task.settings.max_iter
        if not run.converged:
            return run.advance(tol, max_iter).result()
        unpolished = run.result()
        acceptable = merit(run) - self._control.polish_loss
        if merit(run.advance(tol, max_iter)) > acceptable:
            return run.result()
        if self._may_restart and self.task.use(Remedy.DAMPED_POLISH):
            retries = self.run_from(
                unpolished.theta, unpolished.points, Remedy.DAMPED_POLISH, kind=DampedAlternation
            )
            for retry in retries:
                if merit(retry.advance(tol, max_iter)) > acceptable:
                    return retry.result()
        ran_out = run.record.status is Status.MAX_ITER
        return unpolished._replace(status=Status.MAX_ITER if ran_out else Status.UNSTABLE)
