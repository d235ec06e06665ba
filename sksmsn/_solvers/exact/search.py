"""Maximise the exact criterion: climb at a low accuracy from each start, and on from the best."""

import numpy as np

from sksmsn._components.dispersion import (
    distribution_of,
    has_light_tails,
    inside_boundary,
    scaled_root,
    with_effects,
)
from sksmsn._components.mixing import Distribution, pad
from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.records import Parameters
from sksmsn._solvers import starts
from sksmsn._solvers.competitors import close_competitors, linearised_errors
from sksmsn._solvers.controls.exact import Accuracy
from sksmsn._solvers.domain import is_defined, start_near
from sksmsn._solvers.exact.ascent import Ascent, Height, height_of, integral_at
from sksmsn._solvers.exact.confirmation import confirm
from sksmsn._solvers.exact.modes import at_modes
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.onset import subjects_begun
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.results import Fit, LocalOptimum, WarmStart
from sksmsn._solvers.ridges import find_ridge, hidden_steps, on_ridge
from sksmsn._solvers.scales import parameter_scale, resolution
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats

_PREVIOUS = "previous fit"


def final_accuracy(problem: Problem, integration_tol: float) -> Accuracy:
    """Return the accuracy for maxima and derivatives."""
    controls = problem.controls
    return controls.ascent.final(
        problem.n_subjects, integration_tol, controls.quadrature.default_tol
    )


def fit_exact(task: Task, pooled: Pooled, linearised: Fit, break_points: list[Fit]) -> Fit:
    """Return the maximum. `break_points` are linearised fits in other parts of a kinked surface."""
    problem = task.problem
    many = problem.n_subjects > problem.controls.exact_search.many_subjects
    climbs = _Starts(task, screened=not (many and linearised.converged))
    runs = climbs.from_linearised(linearised, break_points)
    runs += climbs.from_pooled_if_needed(runs[0], pooled)
    best = _best(runs)
    ends = [
        LocalOptimum(run.theta, run.points, run.value - best.value, run.converged) for run in runs
    ]
    if best.value == -np.inf:  # no climb found the likelihood defined
        best.go_to(Height(-np.inf, linearised.theta, linearised.points))
    fit = _fit_at_end(task, climbs.refined(best))
    if not pooled.others:
        return fit
    ends += [one for one in linearised.competitors if one.held]
    errors = linearised_errors(problem, task.structure, fit.theta, fit.points)
    return fit._replace(competitors=close_competitors(fit.theta.beta, errors, ends))


def resume_exact(task: Task, pooled: Pooled, earlier: WarmStart) -> Fit:
    """Return the maximum that an earlier exact fit's parameters lead to."""
    problem = task.problem
    theta = earlier.theta
    points = problem.panel.population(theta.beta)
    points = subjects_begun(problem, points, task.structure.random, theta.noise.model)
    points = at_modes(problem, theta, points).phi
    climbs = _Starts(task, screened=True)
    runs = [climbs.from_fit(theta, points, _PREVIOUS)]
    if earlier.other_skewness and theta.Delta.any():
        runs.append(climbs.from_fit(_symmetric(task, theta), points, _PREVIOUS))
    runs += climbs.from_pooled_if_needed(runs[0], pooled)
    best = climbs.refined(_best(runs))

    # A climb begins off the boundary, and so may not regain a start that was the maximum already.
    final = final_accuracy(problem, task.settings.integration_tol)
    unmoved = height_of(task, theta, integral_at(problem, theta, points, final))
    if unmoved.value > best.value - problem.controls.exact_search.tie:
        best.go_to(unmoved)
    return _fit_at_end(task, best)


class _Starts:
    """Climbs from each start that is worth it, at one accuracy."""

    def __init__(self, task: Task, screened: bool) -> None:
        """If the starts are `screened`, they are climbed at a low accuracy."""
        problem = task.problem
        self._task = task
        self._final = final_accuracy(problem, task.settings.integration_tol)
        screening = problem.controls.ascent.screening(problem.n_subjects)
        self._accuracy = screening if screened else self._final
        self._control = problem.controls.exact_search
        #: The best height so far under each distribution, which later climbs have to beat.
        self._to_beat: dict[Distribution, float] = {}

    def from_linearised(self, linearised: Fit, break_points: list[Fit]) -> list[Ascent]:
        runs = [self.from_fit(linearised.theta, linearised.points, "linearized fit")]
        for fit in break_points:
            runs.append(self.from_fit(fit.theta, fit.points, Remedy.BREAK_POINT_SCAN))
        for competitor in linearised.competitors:
            self._to_beat.clear()  # each is to be followed to its end
            label = Remedy.HELD_PROBES if competitor.held else Remedy.OTHER_SELF_STARTS
            runs.append(self._grow(competitor.theta, competitor.points, label))
        return runs

    def from_fit(self, theta: Parameters, points: Floats, start: str) -> Ascent:
        task = self._task
        if theta.skewed and not theta.Delta.any():  # symmetry is a stationary point
            theta = _symmetric(task, theta)
        tails_in_doubt = task.problem.is_censored and task.structure.nu is None
        lost_tails = tails_in_doubt and theta.law != NORMAL and has_light_tails(theta)
        if lost_tails and task.use(Remedy.RETRY_TAILS):
            theta = theta._replace(law=NORMAL, nu=pad(()))
        return self._grow(theta, points, start)

    def from_pooled_if_needed(self, first: Ascent, pooled: Pooled) -> list[Ascent]:
        """Return the climb from a plain normal start, if the first found no maximum."""
        problem = self._task.problem
        structure = self._task.structure
        if _is_at_maximum(first) or not self._task.use(Remedy.EXACT_FROM_POOLED):
            return []
        beta, expansion = start_near(problem, pooled.beta, structure.random, structure.noise.model)
        if not is_defined(problem, expansion, structure.noise.model):
            return []
        theta = starts.normal_start(problem, structure.random, structure.noise, beta, expansion)
        return [self._grow(theta, expansion.phi, Remedy.EXACT_FROM_POOLED)]

    def refined(self, run: Ascent) -> Ascent:
        """Return the run, once it has climbed at the final accuracy."""
        is_screened = self._accuracy is not self._final
        return run.climb(self._final) if is_screened and run.value > -np.inf else run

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
            run = self._winner([run, *(self._climb(one, points, start) for one in promising)])
        return run

    def _winner(self, runs: list[Ascent]) -> Ascent:
        """Return the highest of a symmetric climb and some skewed ones.

        With t rows, subjects have several modes, among which a screened climb moves too little
        weight. So it can stop well short, and a close call is settled at the final accuracy.
        """
        best = _highest(runs)
        close = [run for run in runs[1:] if run.value > best.value - self._control.close_call]
        if not best.theta.noise.df or len(close) < 2:
            return best
        return _highest([runs[0], *map(self.refined, close)])

    def _climb(self, theta: Parameters, points: Floats, start: str) -> Ascent:
        """Climb from just inside the boundary, where the coordinates are not stationary."""
        task = self._task
        problem = task.problem
        control = self._control
        unit = resolution(problem, theta, linearise(problem, points, theta))
        spread = np.linalg.norm(theta.root, axis=1)
        unit = np.minimum(unit, np.hypot(spread, control.largest_margin * problem.scales.typical))
        theta = inside_boundary(theta, task.structure.effects, control.inside_margin * unit)

        distribution = distribution_of(theta)
        record = task.journal.open(f"exact {distribution.name}", start)
        to_beat = self._to_beat.get(distribution, -np.inf)
        run = Ascent(task, theta, points, record).climb(self._accuracy, to_beat)
        if theta.noise.df and self._accuracy is not self._final and run.value > -np.inf:
            # With t rows the control variate is poor, and a small rule promises too much.
            run.value = _height(task, run.theta, run.points)
            run.end(record.status)
        self._to_beat[distribution] = max(to_beat, run.value)
        return run


def _symmetric(task: Task, theta: Parameters) -> Parameters:
    """Return the parameters without skewness, and with the same D."""
    random = task.structure.random
    B = theta.loadings[random]
    return with_effects(theta, random, scaled_root(B @ B.T), None)


def _height(task: Task, theta: Parameters, points: Floats) -> float:
    """Return the criterion at `theta`, accurately enough to rank starts."""
    problem = task.problem
    accuracy = problem.controls.ascent.screening(problem.n_subjects)
    return height_of(task, theta, integral_at(problem, theta, points, accuracy)).value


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


def _fit_at_end(task: Task, best: Ascent) -> Fit:
    """Confirm the best climb's maximum, and look for a ridge there."""
    problem = task.problem
    structure = task.structure
    best.theta = starts.embed(best.theta, structure.distribution, structure.random)
    verdict = confirm(best, final_accuracy(problem, task.settings.integration_tol))
    height, integral, points, _ = verdict.summit
    _, theta, modes = height
    expansion = linearise(problem, modes, theta) if problem.n_inner_columns else integral.expansion
    fit = Fit(
        theta=theta,
        posterior=integral.posterior,
        points=points,
        scale=parameter_scale(problem, theta, expansion),
        status=best.record.status,
        n_iter=max(best.n_iter, 1),  # finding the start to be the maximum takes one
        run=best.record,
    )
    ridge = find_ridge(problem, theta, modes)
    if ridge is None and problem.is_censored:
        ridge = _beyond_limits(task, theta, modes)
    fit = on_ridge(task, fit, ridge)
    if fit.converged:
        integral.warn_if_inaccurate(verdict.shortfall)
    return fit


def _beyond_limits(task: Task, theta: Parameters, modes: Floats) -> Floats | None:
    """Mark the coefficients that only censored rows inform, which have no finite estimate."""
    problem = task.problem
    not_random = problem.panel.widened(np.count_nonzero(theta.loadings, axis=1) == 0)
    for step, shares in hidden_steps(problem, theta, modes):
        move = problem.panel.population(step) * not_random
        here, *either_side = (
            _height(task, theta._replace(beta=theta.beta + sign * step), modes + sign * move)
            for sign in (0, -1, 1)
        )
        if max(either_side) > here - problem.controls.exact_search.least_drop:
            return shares
    return None
