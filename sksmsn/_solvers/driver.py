"""One fit from start to end: the linearised fit, then the exact one if it is wanted or needed."""

from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum, auto
from typing import Any, NamedTuple

import numpy as np

from sksmsn._components.dispersion import inside_boundary
from sksmsn._components.mixing import DISTRIBUTIONS, pad
from sksmsn._kernels.records import Parameters
from sksmsn._solvers import ecme
from sksmsn._solvers.domain import start_near
from sksmsn._solvers.exact.check import linearisation_shift
from sksmsn._solvers.exact.search import fit_exact, resume_exact
from sksmsn._solvers.joint import has_too_many_effects, require_few_effects
from sksmsn._solvers.kinks import Span, find_kinks
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised import alternation
from sksmsn._solvers.linearised.break_points import best_break_point, scan_break_points
from sksmsn._solvers.linearised.criterion import curvature_at
from sksmsn._solvers.linearised.search import fit_in_stages
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.reml import fit_restricted, restriction_at
from sksmsn._solvers.results import Fit, WarmStart
from sksmsn._solvers.ridges import find_ridge, may_be_ridge, on_ridge
from sksmsn._solvers.scales import resolution
from sksmsn._solvers.sparse_rows import scale_is_open
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats

#: A penalised warm start is moved this share of the resolution inside the boundary.
_WARM_MARGIN = 0.05
#: It has the errors' ν within these limits.
_WARM_DF = 1.01, 200.0
#: The gap at which a linearised fit is good enough, if it is only the start of an exact one.
_START_TOL = 1e-3


class Solver(NamedTuple):
    """A linearised solver's entry points and defaults."""

    fit: Callable[[Task, Pooled], Fit]
    resume: Callable[[Task, Parameters, str], Fit]
    tol: float
    max_iter: int
    scans_break_points: bool


SOLVERS = {
    "newton": Solver(
        fit_in_stages, alternation.resume, tol=1e-9, max_iter=200, scans_break_points=True
    ),
    "ecme": Solver(ecme.fit_ecme, ecme.resume, tol=1e-7, max_iter=5000, scans_break_points=False),
}


class Switch(StrEnum):
    """Why ``likelihood="auto"`` went on to the exact likelihood."""

    NOT_CONVERGED = auto()
    RIDGE = auto()
    #: The fit converged, but another start led higher and did not.
    HIGHER_START = auto()

    def describe(self) -> str:
        """Return what the linearised fit did."""
        return {
            Switch.NOT_CONVERGED: "did not converge",
            Switch.RIDGE: "came to rest on a ridge",
            Switch.HIGHER_START: "did not converge from its most promising start",
        }[self]


class Outcome(NamedTuple):
    """A fit, and how it came about."""

    fit: Fit
    exact: bool
    switch: Switch | None = None
    shift: Floats | None = None  # see `linearisation_shift`
    open_scale: bool = False  # see `scale_is_open`
    restriction: float | None = None  # for REML; see `restriction_at`


class _Linearised(NamedTuple):
    """The linearised fit, and what an exact one needs to know of the curve's kinks."""

    fit: Fit
    random_kinks: dict[int, Span]  # those in random parameters, which have not been scanned
    peaks: list[Fit]  # from the scan of the others


def solve(task: Task, pooled: Pooled, warm_start: WarmStart | None) -> Outcome:
    """Fit from the pooled start, or else from an earlier fit's parameters alone."""
    if task.settings.likelihood == "exact":
        require_few_effects(task.problem.panel)
    if warm_start is not None:
        warm_start = warm_start._replace(theta=_feasible(task, warm_start.theta))
    if warm_start is not None and warm_start.exact and task.settings.likelihood == "exact":
        outcome = Outcome(resume_exact(task, pooled, warm_start), exact=True)
    elif task.structure.noise.df:
        outcome = Outcome(_with_student_errors(task, pooled), exact=True)
    elif task.structure.reml:
        outcome = _by_reml(task, pooled, warm_start)
    else:
        outcome = _by_way_of_linearised(task, pooled, warm_start)

    fit = outcome.fit
    fit.run.chosen = True
    fit.run.status = fit.status
    fit.run.n_iter = fit.n_iter
    fit.run.loglik = float(fit.posterior.loglik.sum()) + (outcome.restriction or 0.0)
    return outcome._replace(open_scale=fit.converged and scale_is_open(task, fit))


def _by_reml(task: Task, pooled: Pooled, warm_start: WarmStart | None) -> Outcome:
    """Make the linearised fit by maximum likelihood, and go on to the restricted one."""
    first = replace(task, structure=task.structure._replace(reml=False))
    outcome = _by_way_of_linearised(first.with_settings(may_switch=False), pooled, warm_start)
    fit = fit_restricted(task, outcome.fit)
    return outcome._replace(fit=fit, restriction=restriction_at(task, fit))


def _with_student_errors(task: Task, pooled: Pooled) -> Fit:
    """Start the exact fit from iteratively reweighted least squares, with normal random effects.

    The linearised model cannot estimate either ν, so the exact fit adds the tails and skewness.
    """
    structure = task.structure
    noise = structure.noise
    rough = structure._replace(
        distribution=DISTRIBUTIONS["normal"], nu=None, noise=noise._replace(estimates_df=False)
    )
    first = replace(task, structure=rough).with_settings(tol=_START_TOL)
    linearised = _fit_linearised(first, pooled, None, scanning=True)
    break_points = _other_break_points(first, linearised, scanning=True)

    def released(fit: Any) -> Any:
        own = fit.theta.noise._replace(estimates_df=noise.estimates_df)
        return fit._replace(theta=fit.theta._replace(noise=own))

    fit = released(linearised.fit)
    fit = fit._replace(competitors=tuple(map(released, fit.competitors)))
    return fit_exact(task, pooled, fit, list(map(released, break_points)))


def _by_way_of_linearised(task: Task, pooled: Pooled, warm_start: WarmStart | None) -> Outcome:
    """Make the linearised fit, and go on to the exact one if that is wanted or needed."""
    settings = task.settings
    scanning = warm_start is None and SOLVERS[settings.solver].scans_break_points
    linearised = _fit_linearised(task, pooled, warm_start, scanning)
    fit = linearised.fit
    may_switch = settings.likelihood == "auto" and settings.may_switch
    may_switch &= not has_too_many_effects(task.problem.panel)
    switch = _reason_to_switch(fit) if may_switch else None

    if settings.likelihood != "exact" and not (switch and task.use(Remedy.SWITCH_TO_EXACT)):
        if not fit.converged:
            return Outcome(fit, exact=False)
        assert fit.curvature is not None
        shift = linearisation_shift(task.problem, fit.curvature, bool(linearised.random_kinks))
        return Outcome(fit, exact=False, shift=shift)

    if switch:
        reason = switch.describe()
        task.journal.say_stage(f"the linearised fit {reason}, so the exact one takes over")
    if warm_start is not None and warm_start.exact:
        fit = resume_exact(task, pooled, warm_start)
    else:
        fit = fit_exact(task, pooled, fit, _other_break_points(task, linearised, scanning))
    return Outcome(fit, exact=True, switch=switch)


def _fit_linearised(
    task: Task, pooled: Pooled, warm_start: WarmStart | None, scanning: bool
) -> _Linearised:
    """Find a fixed point, try other break points, and see whether the result is on a ridge."""
    problem = task.problem
    solver = SOLVERS[task.settings.solver]
    if warm_start is None:
        fit = solver.fit(task, pooled)
    else:
        fit = solver.resume(task, warm_start.theta, "previous fit")

    kinks = find_kinks(problem, problem.panel.population(fit.theta.beta), fit.scale)
    random_kinks = {j: kinks.pop(j) for j in task.structure.random.tolist() if j in kinks}
    peaks = scan_break_points(task, fit, kinks) if scanning else []
    fit = best_break_point(task, fit, peaks)

    if fit.converged and fit.curvature is None:
        fit = fit._replace(curvature=curvature_at(problem, task.structure, fit.theta, fit.points))
    if fit.curvature is None or may_be_ridge(fit.curvature):
        fit = on_ridge(task, fit, find_ridge(problem, fit.theta, fit.points))
    fit.run.status = fit.status
    return _Linearised(fit, random_kinks, peaks)


def _reason_to_switch(fit: Fit) -> Switch | None:
    if not fit.converged:
        return Switch.NOT_CONVERGED if fit.ridge is None else Switch.RIDGE
    # The linearised likelihood cannot judge a higher point at which it does not settle.
    if any(one.gain > 0 and not one.converged for one in fit.competitors):
        return Switch.HIGHER_START
    return None


def _other_break_points(task: Task, linearised: _Linearised, scanning: bool) -> list[Fit]:
    """Return the peaks of the break points' profiles that lie away from the linearised fit."""
    fit, random_kinks, peaks = linearised
    if scanning:
        peaks = peaks + scan_break_points(task, fit, random_kinks)
    apart = task.problem.controls.break_points.apart * fit.scale[task.problem.panel.owner]
    return [one for one in peaks if (abs(one.theta.beta - fit.theta.beta) > apart).any()]


def _feasible(task: Task, theta: Parameters) -> Parameters:
    """Return an earlier fit's parameters, with what is now held, where any penalty is finite."""
    problem = task.problem
    structure = task.structure
    beta = start_near(problem, problem.hold(theta.beta), structure.random, theta.noise.model).beta
    theta = structure.holding(theta)._replace(beta=beta)
    asked = structure.noise
    if asked.df:  # at an end of its range, ν would have no slope to leave by
        df = np.clip(theta.noise.df, *_WARM_DF) if asked.estimates_df else asked.df
        noise = theta.noise._replace(
            df=float(df), estimates_df=asked.estimates_df, drops_ties=asked.drops_ties
        )
        theta = theta._replace(noise=noise)
    if not structure.penalty:
        return theta
    law = structure.distribution.law
    if structure.nu is None and not law.has_moment(theta.nu, 2):
        theta = theta._replace(nu=pad(law.starts[0]))
    expansion = linearise(problem, problem.panel.population(theta.beta))
    margin = _WARM_MARGIN * resolution(problem, theta, expansion)
    return structure.holding(inside_boundary(theta, structure.effects, margin))
