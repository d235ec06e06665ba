"""One fit from start to end: the linearised fit, then the exact one if it is wanted or needed."""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np

from sksmsn._components.dispersion import inside_boundary
from sksmsn._components.mixing import pad
from sksmsn._kernels.records import Parameters
from sksmsn._solvers import ecme
from sksmsn._solvers.exact.check import linearisation_shift
from sksmsn._solvers.exact.fit import ExactSearch
from sksmsn._solvers.kinks import find_kinks
from sksmsn._solvers.linearised.alternation import curvature_at, resume
from sksmsn._solvers.linearised.multistart import Multistart
from sksmsn._solvers.linearised.search import fit_newton
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.problem import Curvature, Fit, Problem, Settings, Structure
from sksmsn._solvers.ridges import find_ridge, may_be_ridge
from sksmsn._solvers.space import resolution, typical_variance
from sksmsn._utils.typing import Floats


class Solver(NamedTuple):
    """A linearised solver's entry points and defaults."""

    fit: Callable[..., Fit]
    resume: Callable[..., Fit]
    tol: float
    max_iter: int


SOLVERS = {
    "newton": Solver(fit_newton, resume, 1e-9, 200),
    "ecme": Solver(ecme.fit_ecme, ecme.resume, 1e-7, 5000),
}
#: The values of a break point that are tried, and the iterations that each gets.
_BREAKS, _BRIEF = 13, 15
#: The standard error of log σ² above which one such fit in five was far from the truth.
_OPEN_SCALE = 0.55


class Outcome(NamedTuple):
    """A fit, and how it came about."""

    fit: Fit
    exact: bool
    switched: str = ""  # why likelihood="auto" went exact
    shift: Floats | None = None  # see `linearisation_shift`
    open_scale: bool = False  # see `_doubt_about_scale`


def _scan_breaks(
    problem: Problem, structure: Structure, settings: Settings, fit: Fit,
    kinks: dict[int, tuple[float, float]],
) -> list[Fit]:  # fmt: skip
    """Hold each break point at values across the data, and return the highest peaks."""
    brief = settings._replace(max_iter=min(settings.max_iter, _BRIEF), report=lambda *_: None)
    peaks: list[Fit] = []
    for j, (low, high) in kinks.items():
        fits = []
        for move in np.linspace(low, high, _BREAKS + 2)[1:-1]:
            beta = fit.theta.beta.copy()
            beta[problem.panel.intercepts[j]] += move
            held = problem.holding(np.where(problem.panel.owner == j, beta, problem.held))
            start = fit.theta._replace(beta=beta)
            runs = Multistart(held, structure, brief).run_from(start, held.panel.population(beta))
            fits += [run.result() for run in runs]
        heights = np.nan_to_num(
            [-np.inf, *(one.objective(structure) for one in fits), -np.inf], nan=-np.inf
        )
        peaks += compress(fits, heights[1:-1] >= np.maximum(heights[:-2], heights[2:]) - 0.3)
    peaks.sort(key=lambda one: -one.objective(structure))
    return [
        one for one in peaks[:3] if one.objective(structure) > peaks[0].objective(structure) - 5
    ]


def _best_break(
    problem: Problem, structure: Structure, settings: Settings, fit: Fit, scan: list[Fit]
) -> Fit:
    """Return the fit, unless holding a break point elsewhere does better."""
    best = max(
        (one for one in scan if one.converged),
        key=lambda one: one.objective(structure),
        default=fit,
    )
    if not best.objective(structure) > fit.objective(structure) + 0.02:
        return fit
    freed = resume(problem, structure, settings, best.theta)
    if freed.converged and freed.objective(structure) > best.objective(structure) - 0.02:
        return freed
    return best._replace(converged=False, curvature=None)


def _doubt_about_scale(
    problem: Problem, structure: Structure, fit: Fit, at: Curvature | None = None
) -> bool:
    """Whether few rows leave σ² so open that chance agreements can set it.

    That takes heavy tails to discount the other subjects, or a σ² that has all but vanished.
    """
    panel, theta, weights = problem.panel, fit.theta, fit.posterior.weight
    if len(panel.y) > 3 * panel.n_subjects:
        return False
    at = at or curvature_at(problem, structure, theta, fit.points)
    if not at.inverse[len(theta.beta), len(theta.beta)] > _OPEN_SCALE**2:
        return False
    gaps = panel.scaled(panel.y - problem.evaluate(panel.population(theta.beta)))
    vanished = typical_variance(theta, problem.level) < 1e-4 * np.median(gaps**2)
    return bool(vanished or weights.max() > 3 * weights.min())


def _feasible(problem: Problem, structure: Structure, theta: Parameters) -> Parameters:
    """Return an earlier fit's parameters, with what is now held, where any penalty is finite."""
    theta = structure.holding(theta)._replace(beta=problem.hold(theta.beta))
    if not structure.penalty:
        return theta
    law = structure.distribution.law
    if structure.nu is None and not law.has_moment(theta.nu, 2):
        theta = theta._replace(nu=pad(law.starts[0]))
    margin = resolution(problem, theta, problem.linearise(problem.panel.population(theta.beta)))
    return inside_boundary(theta, structure.random, 0.05 * margin)


def solve(
    problem: Problem, structure: Structure, settings: Settings, pooled: Pooled,
    start: Parameters | None,
) -> Outcome:  # fmt: skip
    """Fit from the pooled start, or else from an earlier fit's parameters alone."""
    solver, searching = SOLVERS[settings.solver], start is None and settings.solver == "newton"
    if start is None:
        fit = solver.fit(problem, structure, settings, pooled)
    else:
        fit = solver.resume(problem, structure, settings, _feasible(problem, structure, start))
    kinks = find_kinks(problem, problem.panel.population(fit.theta.beta), fit.scale)
    random_kinks = {j: kinks.pop(j) for j in structure.random.tolist() if j in kinks}
    scan = _scan_breaks(problem, structure, settings, fit, kinks if searching else {})
    fit = _best_break(problem, structure, settings, fit, scan)

    at = fit.curvature
    if at is None and fit.converged:
        at = curvature_at(problem, structure, fit.theta, fit.points)
    if at is None or may_be_ridge(at):
        ridge = find_ridge(problem, fit.theta, fit.points)
        fit = fit._replace(converged=fit.converged and ridge is None, ridge=ridge)
    # The linearised likelihood cannot judge a higher point at which it does not settle.
    beaten = settings.likelihood == "auto" and any(
        one.gain > 0 and not one.converged for one in fit.rivals
    )
    if settings.likelihood != "exact" and at is not None and fit.converged and not beaten:
        shift = linearisation_shift(problem, at, bool(random_kinks))
        return Outcome(fit, False, "", shift, _doubt_about_scale(problem, structure, fit, at))
    if settings.likelihood == "linearized":
        return Outcome(fit, False)

    switched = ""
    if settings.likelihood == "auto":
        switched = "did not converge" if fit.ridge is None else "came to rest on a ridge"
        switched = "did not converge from its most promising start" if fit.converged else switched
        settings.report(1, f"the linearised fit {switched}, so the exact one takes over")
    scan += _scan_breaks(problem, structure, settings, fit, random_kinks if searching else {})
    apart = 0.5 * fit.scale[problem.panel.owner]
    rivals = [one for one in scan if (abs(one.theta.beta - fit.theta.beta) > apart).any()]
    fit = ExactSearch(problem, structure, settings).fit(fit, pooled, rivals)
    doubt = fit.converged and _doubt_about_scale(problem, structure, fit)
    return Outcome(fit, True, switched, None, doubt)
