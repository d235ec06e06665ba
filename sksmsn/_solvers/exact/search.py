"""Maximise the exact criterion: climb at a low accuracy from each start, and on from the best."""

import numpy as np

from sksmsn._components.dispersion import (
    distribution_of,
    has_light_tails,
    inside_boundary,
    with_effects,
)
from sksmsn._components.mixing import Distribution, pad
from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.records import Parameters
from sksmsn._solvers import starts
from sksmsn._solvers.competitors import close_competitors, linearised_errors
from sksmsn._solvers.controls.exact import Accuracy
from sksmsn._solvers.domain import is_defined
from sksmsn._solvers.exact.ascent import Ascent, integral_at
from sksmsn._solvers.exact.integral import integrate
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised.expansion_points import points_near
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.results import Fit, LocalOptimum, or_lowest
from sksmsn._solvers.ridges import find_ridge, hidden_steps, on_ridge
from sksmsn._solvers.scales import parameter_scale, resolution
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats


def final_accuracy(problem: Problem, integration_tol: float) -> Accuracy:
    """Return the accuracy for maxima and derivatives."""
    controls = problem.controls
    return controls.ascent.final(
        problem.n_subjects, integration_tol, controls.quadrature.default_tol
    )


def fit_exact(task: Task, pooled: Pooled, linearised: Fit, break_points: list[Fit]) -> Fit:
    """Return the maximum. `break_points` are linearised fits in other parts of a kinked surface."""
    problem = task.problem
    final = final_accuracy(problem, task.settings.integration_tol)
    many = problem.n_subjects > problem.controls.exact_search.many_subjects
    screened = not (many and linearised.converged)
    first = problem.controls.ascent.screening(problem.n_subjects) if screened else final

    runs = _Starts(task, first).climb_all(pooled, linearised, break_points)
    best = _best(runs)
    ends = [
        LocalOptimum(run.theta, run.points, run.value - best.value, run.converged) for run in runs
    ]
    if screened:
        best.climb(final)

    fit = _fit_at_end(task, best, linearised)
    if not pooled.others:
        return fit
    ends += [one for one in linearised.competitors if one.held]
    errors = linearised_errors(problem, task.structure, fit.theta, fit.points)
    return fit._replace(competitors=close_competitors(fit.theta.beta, errors, ends))


class _Starts:
    """Climbs from each start that is worth it, at one accuracy."""

    def __init__(self, task: Task, accuracy: Accuracy) -> None:
        self._task = task
        self._accuracy = accuracy
        self._control = task.problem.controls.exact_search
        #: The best height so far under each distribution, which later climbs have to beat.
        self._to_beat: dict[Distribution, float] = {}

    def climb_all(self, pooled: Pooled, linearised: Fit, break_points: list[Fit]) -> list[Ascent]:
        task = self._task
        control = self._control
        first = self._from_linearised(linearised, "linearized fit")
        runs = [first]
        runs += [self._from_linearised(fit, Remedy.BREAK_POINT_SCAN) for fit in break_points]
        for competitor in linearised.competitors:
            self._to_beat.clear()  # each is to be followed to its end
            label = Remedy.HELD_PROBES if competitor.held else Remedy.OTHER_SELF_STARTS
            runs.append(self._grow(competitor.theta, competitor.points, label))

        gain = first.value - (-np.inf if first.first_height is None else first.first_height)
        near = (
            gain < control.far_off_gain + control.far_off_gain_per_subject * task.problem.n_subjects
        )
        doubtful = not near or (control.restart_if_no_maximum and not _is_at_maximum(first))
        if doubtful and task.use(Remedy.EXACT_FROM_POOLED):
            runs += self._from_pooled(pooled.beta)
        return runs

    def _from_linearised(self, fit: Fit, start: str) -> Ascent:
        task = self._task
        theta = fit.theta
        random = task.structure.random
        if theta.skewed and not theta.Delta.any():  # symmetry is a stationary point
            theta = with_effects(theta, random, theta.root[random], None)
        tails_in_doubt = task.problem.is_censored and task.structure.nu is None
        lost_tails = tails_in_doubt and theta.law != NORMAL and has_light_tails(theta)
        if lost_tails and task.use(Remedy.RETRY_TAILS):
            theta = theta._replace(law=NORMAL, nu=pad(()))
        return self._grow(theta, fit.points, start)

    def _from_pooled(self, beta: Floats) -> list[Ascent]:
        """Return the climb from a plain normal start, or none if the model is undefined there."""
        problem = self._task.problem
        structure = self._task.structure
        points = problem.panel.population(beta)
        expansion = linearise(problem, points)
        if not is_defined(problem, expansion, structure.noise.model):
            return []
        theta = starts.normal_start(problem, structure.random, structure.noise, beta, expansion)
        return [self._grow(theta, points, Remedy.EXACT_FROM_POOLED)]

    def _grow(self, theta: Parameters, points: Floats, start: str) -> Ascent:
        """Climb from a start, then add the tails and the skewness if it lacks them."""
        task = self._task
        structure = task.structure
        law, skewed = structure.distribution
        run = self._climb(theta, points, start)
        if theta.law != law.code and run.value > -np.inf:
            nu = law.starts[0] if structure.nu is None else structure.nu
            run = self._climb(starts.tail_start(run.theta, law, nu), run.points, start)
        if skewed and not theta.skewed and len(structure.random) and run.value > -np.inf:
            points = run.points
            thetas = starts.skew_starts(task, run.theta, linearise(task.problem, points, run.theta))
            thetas.sort(key=lambda one: -_height(task, one, points))
            promising = thetas[: self._control.n_skew_starts]
            run = _highest([run, *(self._climb(one, points, start) for one in promising)])
        return run

    def _climb(self, theta: Parameters, points: Floats, start: str) -> Ascent:
        """Climb from just inside the boundary, where the coordinates are not stationary."""
        task = self._task
        problem = task.problem
        control = self._control
        unit = resolution(problem, theta, linearise(problem, points, theta))
        spread = np.linalg.norm(theta.root, axis=1)
        unit = np.minimum(unit, np.hypot(spread, control.largest_margin * problem.scales.typical))
        theta = inside_boundary(theta, task.structure.random, control.inside_margin * unit)

        distribution = distribution_of(theta)
        record = task.journal.open(f"exact {distribution.name}", start)
        to_beat = self._to_beat.get(distribution, -np.inf)
        run = Ascent(task, theta, points, record).climb(self._accuracy, to_beat)
        self._to_beat[distribution] = max(to_beat, run.value)
        return run


def _height(task: Task, theta: Parameters, points: Floats) -> float:
    """Return the criterion at `theta`, accurately enough to rank starts."""
    problem = task.problem
    accuracy = problem.controls.ascent.screening(problem.n_subjects)
    integral = integral_at(problem, theta, points, accuracy)
    return or_lowest(task.structure.criterion(theta, integral.posterior.loglik))


def _highest(runs: list[Ascent]) -> Ascent:
    return max(runs, key=lambda run: run.value)


def _is_at_maximum(run: Ascent) -> bool:
    return run.converged and find_ridge(run.task.problem, run.theta, run.points) is None


def _best(runs: list[Ascent]) -> Ascent:
    """Return the highest climb. A ridge that is no higher than a maximum is no better."""
    top = _highest(runs)
    lowest = top.value - top.task.problem.controls.exact_search.tie
    tied = [run for run in runs if run.value >= lowest]
    if len(tied) == 1:
        return top
    return _highest([run for run in tied if _is_at_maximum(run)] or tied)


def _fit_at_end(task: Task, best: Ascent, linearised: Fit) -> Fit:
    """Integrate to the user's tolerance where the best climb ended, and look for a ridge there."""
    problem = task.problem
    structure = task.structure
    theta = starts.embed(best.theta, structure.distribution, structure.random)
    modes = best.points
    if best.value == -np.inf:  # no climb found the likelihood defined
        theta = linearised.theta
        modes = linearised.points
    points = points_near(problem, theta, modes)
    integral = integrate(problem, theta, points, task.settings.integration_tol)
    fit = Fit(
        theta=theta,
        posterior=integral.posterior,
        points=points,
        scale=parameter_scale(problem, theta, integral.sampler.expansion),
        status=best.record.status,
        n_iter=max(best.n_iter, 1),  # finding the start to be the maximum takes one
        run=best.record,
    )
    ridge = find_ridge(problem, theta, modes)
    if ridge is None and problem.is_censored:
        ridge = _beyond_limits(task, theta, modes)
    fit = on_ridge(task, fit, ridge)
    if fit.converged:
        integral.warn_if_inaccurate()
    return fit


def _beyond_limits(task: Task, theta: Parameters, modes: Floats) -> Floats | None:
    """Mark the coefficients that only censored rows inform, which have no finite estimate."""
    problem = task.problem
    not_random = ~theta.loadings.any(axis=1)
    for step, shares in hidden_steps(problem, theta, modes):
        move = problem.panel.population(step) * not_random
        here, *either_side = (
            _height(task, theta._replace(beta=theta.beta + sign * step), modes + sign * move)
            for sign in (0, -1, 1)
        )
        if max(either_side) > here - problem.controls.exact_search.least_drop:
            return shares
    return None
