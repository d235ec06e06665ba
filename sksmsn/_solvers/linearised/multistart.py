"""Judge rival runs, and help those that cycle or rest at a poor fixed point."""

from collections.abc import Sequence

import numpy as np

from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.linearised.alternation import Alternation, DampedAlternation
from sksmsn._solvers.linearised.modes import ModeSearch
from sksmsn._solvers.problem import Fit, Problem, Rival, Settings, Structure
from sksmsn._utils.typing import Floats

#: The tolerance at which rival starts are compared, and the iterations that each is first given.
LOOSE, _PATIENCE = 1e-5, 60
#: Subjects that are probed for other fixed points, and the most restarts spent on finding some.
_PROBED, _MOST_RESTARTS = 64, 24


def discounted_loglik(run: Alternation) -> float:
    """The log-likelihood, discounted as far as the run is from having earned it."""
    if run.converged:
        return run.loglik
    return run.closest.loglik - 10 - run.closest.gap * run.problem.panel.n_subjects


def best_of(runs: list[Alternation]) -> Alternation:
    return max(runs, key=discounted_loglik)


class Multistart:
    """Starts runs for one problem, and restarts those that miss a fixed point."""

    def __init__(self, problem: Problem, structure: Structure, settings: Settings) -> None:
        self.problem, self.structure, self.settings = problem, structure, settings
        self._brief = settings._replace(max_iter=min(settings.max_iter, _PATIENCE))
        # Restarts would get round a small max_iter, and take it for a sign of cycling.
        self._cut_short = settings.max_iter < _PATIENCE
        self._highest = -np.inf
        self.rivals: tuple[Rival, ...] = ()  # of the normal fit

    def run(
        self, theta: Parameters, expansion: Expansion, kind: type[Alternation] = Alternation,
        known: Sequence[Alternation] = (),
    ) -> Alternation:  # fmt: skip
        run = kind(self.problem, self.structure, theta, expansion)
        run.rival, run.known = self._highest, [one for one in known if one.converged]
        run.advance(max(LOOSE, self.settings.tol), self._brief)
        if run.converged and self.problem.curve.is_costly:  # wild starts are slow to integrate
            self._highest = max(self._highest, run.loglik)
        return run

    def run_from(
        self, theta: Parameters, points: Floats, kind: type[Alternation] = Alternation
    ) -> list[Alternation]:
        """Return the run from these expansion points, or none if the curve is undefined there."""
        expansion = self.problem.linearise(points, theta)
        defined = self.problem.is_defined(expansion, theta.noise.model)
        return [self.run(theta, expansion, kind)] if defined else []

    def restart(self, runs: list[Alternation], theta: Parameters) -> Alternation:
        """If the best run has not converged, go on with it, then restart with short steps."""
        best = best_of(runs)
        if self._cut_short:
            return best.rewind()
        if not best.converged and best.gap < 1e-2:
            best.advance(max(LOOSE, self.settings.tol), self.settings)
        for start in (best.closest.theta, theta):
            if not best_of(runs).converged:
                runs += self.run_from(
                    start, self.problem.panel.population(start.beta), DampedAlternation
                )
        return best_of(runs).rewind()

    def search_modes(self, run: Alternation) -> Alternation:
        """Move to better fixed points for as long as the subjects' other modes lead to one."""
        restarts, improved = 0, run.converged
        while improved:
            improved = False
            for points in ModeSearch(
                self.problem, run.theta, run.expansion, run.posterior
            ).proposals():
                rival, restarts = best_of([run, *self.run_from(run.theta, points)]), restarts + 1
                if improved := discounted_loglik(rival) > discounted_loglik(run) + 0.01:
                    run = rival
                if restarts == _MOST_RESTARTS:
                    return run
                if improved:
                    break
        return run

    def has_other_modes(self, run: Alternation) -> bool:
        if len(self.structure.random) == 0 or not run.converged:
            return False
        problem, expansion = self.problem.thinned(run.expansion, _PROBED)
        return ModeSearch(
            problem, run.theta, expansion, problem.posterior(run.theta, expansion)
        ).finds_any()

    def polish(self, run: Alternation) -> Fit:
        """Tighten the tolerance, cautiously if the iteration turns out to leave this point."""
        tol = self.settings.tol
        if not run.converged:
            return run.advance(tol, self.settings).result()
        rough, before = run.result(), discounted_loglik(run)
        if discounted_loglik(run.advance(tol, self.settings)) > before - 1:
            return run.result()
        if self._cut_short:
            return rough._replace(converged=False)
        for retry in self.run_from(rough.theta, rough.points, DampedAlternation):
            if discounted_loglik(retry.advance(tol, self.settings)) > before - 1:
                return retry.result()
        return rough._replace(converged=False)
