"""Maximise the integrated likelihood: choose the starts, and climb from the best."""

import numpy as np

from sksmsn._components.dispersion import (
    distribution_of,
    has_light_tails,
    inside_boundary,
    shift,
    with_effects,
)
from sksmsn._components.mixing import Distribution
from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.records import Parameters
from sksmsn._solvers import starts
from sksmsn._solvers.exact.ascent import Ascent, fine, rough
from sksmsn._solvers.exact.integral import Integral
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.problem import Fit, Problem, Rival, Settings, Structure
from sksmsn._solvers.ridges import find_ridge, hidden_steps
from sksmsn._solvers.rivals import close_rivals, rough_errors
from sksmsn._solvers.space import parameter_scale, resolution
from sksmsn._utils.threads import CHUNK
from sksmsn._utils.typing import Floats

#: How far inside the boundary a climb starts, in what one subject's data can resolve.
_INSIDE = 0.1
#: The linearised fit counts as lost if the exact one gains this much on it for each subject.
_FAR = 0.1


def linearisation_points(problem: Problem, theta: Parameters, modes: Floats) -> Floats:
    """Return each subject's point for the paper's linearised model, or its mode if it has none."""
    expansion = problem.linearise(modes, theta)
    posterior, gaps = AitkenRelaxation(problem, theta, expansion).iterate(theta, 30, 1e-8)
    return np.where((gaps < 1e-4)[:, None], posterior.phi, modes)


class ExactSearch:
    """Climbs roughly from each start that is worth it, and closely from the highest."""

    def __init__(self, problem: Problem, structure: Structure, settings: Settings) -> None:
        self.problem, self.structure, self.settings = problem, structure, settings
        self._highest: dict[Distribution, float] = {}
        self._first, self._last = rough(problem), fine(problem, settings.integration_tol)

    def _climb(self, theta: Parameters, points: Floats) -> Ascent:
        """Climb from just inside the boundary, where the coordinates are not stationary."""
        problem, random = self.problem, self.structure.random
        unit = resolution(problem, theta, problem.linearise(points, theta))
        # A curve that is flat here has no resolution to speak of.
        spread = np.linalg.norm(theta.loadings[:, : len(random)], axis=1)
        unit = np.minimum(unit, np.hypot(spread, 1e4 * problem.steps))
        theta = inside_boundary(theta, random, _INSIDE * unit)
        run = Ascent(problem, self.structure, self.settings, theta, points)
        kind = distribution_of(theta)
        run.climb(self._first, self._highest.get(kind, -np.inf))
        self._highest[kind] = max(self._highest.get(kind, -np.inf), _height_of(run))
        return run

    def _grow(self, theta: Parameters, points: Floats) -> Ascent:
        """Climb from a start, then add the tails and the skewness if it lacks them."""
        structure, (law, skewed) = self.structure, self.structure.distribution
        run = self._climb(theta, points)
        if theta.law != law.code and run.loglik > -np.inf:
            nu = law.starts[0] if structure.nu is None else structure.nu
            run = self._climb(starts.tail_start(run.theta, law, nu), run.points)
        if skewed and not theta.skewed and len(structure.random) and run.loglik > -np.inf:
            expansion = self.problem.linearise(run.points, run.theta)
            directions = starts.skew_directions(len(structure.random), self.settings)
            thetas = starts.skew_starts(
                self.problem, structure.random, run.theta, expansion, directions
            )
            thetas.sort(key=lambda theta: -self._height(theta, run.points))
            run = max([run, *(self._climb(one, run.points) for one in thetas[:2])], key=_height_of)
        return run

    def _height(self, theta: Parameters, points: Floats) -> float:
        integral = Integral(self.problem, theta, points, *rough(self.problem)[:3])
        height = integral.posterior.loglik.sum() + self.structure.penalty_at(theta)
        return float(np.fmax(height, -np.inf))

    def _from_linearised(self, fit: Fit) -> Ascent:
        theta, random = fit.theta, self.structure.random
        if theta.skewed and not shift(theta, random).any():  # symmetry is a stationary point
            theta = with_effects(theta, random, theta.loadings[random, :-1], None)
        # With censored rows the linearised fit is too rough to rule heavy tails out.
        if self.problem.is_censored and self.structure.nu is None and has_light_tails(theta):
            theta = theta._replace(law=NORMAL, nu=(0.0, 0.0))
        return self._grow(theta, fit.points)

    def _from_pooled(self, beta: Floats) -> list[Ascent]:
        problem, structure = self.problem, self.structure
        points = problem.panel.population(beta)
        expansion = problem.linearise(points)
        if not problem.is_defined(expansion, structure.noise.model):
            return []
        plain = starts.normal_start(problem, structure.random, beta, expansion)
        return [self._grow(starts.noise_start(problem, plain, structure.noise), points)]

    def _is_sound(self, run: Ascent) -> bool:
        return run.converged and find_ridge(self.problem, run.theta, run.points) is None

    def _beyond_limits(self, theta: Parameters, points: Floats) -> Floats | None:
        """Mark the coefficients that only censored rows inform, which have no finite estimate."""
        for step, shares in hidden_steps(self.problem, theta, points):
            moved = self.problem.panel.population(step) * ~theta.loadings.any(axis=1)
            here, *others = (
                self._height(theta._replace(beta=theta.beta + sign * step), points + sign * moved)
                for sign in (0, -1, 1)
            )
            if max(others) > here - 0.3:
                return shares
        return None

    def fit(self, linearised: Fit, pooled: Pooled, rivals: list[Fit]) -> Fit:
        """Return the maximum. `rivals` are linearised fits in other parts of a rough surface."""
        problem, size = self.problem, self.problem.panel.n_subjects
        tol = self.settings.integration_tol
        if linearised.converged and size > CHUNK:  # the fine rules are small too
            self._first = self._last
        runs = [self._from_linearised(linearised)]
        runs += map(self._from_linearised, rivals)
        for rival in linearised.rivals:
            self._highest.clear()  # each is to be followed to its end
            runs.append(self._grow(rival.theta, rival.points))
        gain = runs[0].loglik - (runs[0].first or -np.inf)
        # A costly curve takes minutes from a pooled start, so it needs more reason for one.
        costly = problem.curve.is_costly
        near = gain < 3 + _FAR * size * (1 + 10 * costly)
        if not (near and (costly or self._is_sound(runs[0]))):
            runs += self._from_pooled(pooled.beta)
        if not (costly or self._is_sound(max(runs, key=_height_of))):
            runs += self._from_pooled(pooled.init)
        # A ridge that is no higher than a maximum is no better.
        top = max(map(_height_of, runs))
        close = [run for run in runs if _height_of(run) >= top - 0.01]
        best = max(close, key=lambda run: (len(close) > 1 and self._is_sound(run), _height_of(run)))
        found = [
            Rival(one.theta, one.points, one.loglik - best.loglik, one.converged) for one in runs
        ]
        if self._first is not self._last:
            best.climb(self._last)
        theta = starts.embed(best.theta, self.structure.distribution, self.structure.random)
        if not best.loglik > -np.inf:
            theta, best.points = linearised.theta, linearised.points
        points = linearisation_points(problem, theta, best.points)
        integral = Integral(problem, theta, points, tol)
        scale = parameter_scale(problem, theta, integral.sampler.expansion)
        ridge = find_ridge(problem, theta, best.points)
        if ridge is None and problem.is_censored:
            ridge = self._beyond_limits(theta, best.points)
        converged = best.converged and ridge is None
        if converged:
            integral.warn_if_rough()
        n_iter = max(best.n_iter, 1)  # finding the start to be the maximum takes one
        others: tuple[Rival, ...] = ()
        if pooled.rivals:
            found += [one for one in linearised.rivals if one.held]
            errors = rough_errors(problem, self.structure, theta, points)
            others = close_rivals(theta.beta, errors, found)
        return Fit(theta, integral.posterior, points, scale, converged, n_iter, ridge, None, others)


def _height_of(run: Ascent) -> float:
    return float(np.fmax(run.loglik, -np.inf))
