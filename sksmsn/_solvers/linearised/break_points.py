"""Profile a break point, whose likelihood has a local maximum between many pairs of times."""

from dataclasses import replace
from itertools import compress

import numpy as np

from sksmsn._solvers.journal import Status
from sksmsn._solvers.kinks import Span
from sksmsn._solvers.linearised.alternation import resume
from sksmsn._solvers.linearised.multistart import Multistart
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.results import Fit
from sksmsn._solvers.task import Task


def scan_break_points(task: Task, fit: Fit, kinks: dict[int, Span]) -> list[Fit]:
    """Hold each of these parameters at values across the data, and return the highest peaks."""
    if not (kinks and task.use(Remedy.BREAK_POINT_SCAN)):
        return []
    control = task.problem.controls.break_points
    structure = task.structure
    brief = task.with_settings(max_iter=min(task.settings.max_iter, control.iterations))
    brief = replace(brief, journal=task.journal.silenced())
    peaks: list[Fit] = []
    for parameter, span in kinks.items():
        fits = _profile(brief, fit, parameter, span)
        heights = [-np.inf if one is None else one.criterion(structure) for one in fits]
        padded = np.nan_to_num([-np.inf, *heights, -np.inf], nan=-np.inf)
        neighbours = np.maximum(padded[:-2], padded[2:])
        is_peak = padded[1:-1] >= neighbours - control.peak_slack
        peaks += [one for one in compress(fits, is_peak) if one is not None]
    peaks.sort(key=lambda one: -one.criterion(structure))
    return [
        one
        for one in peaks[: control.max_peaks]
        if one.criterion(structure) > peaks[0].criterion(structure) - control.peak_margin
    ]


def _profile(task: Task, fit: Fit, parameter: int, span: Span) -> list[Fit | None]:
    """Return fits with a parameter held at evenly spaced values within the span of its kinks.

    None stands for a run that ends too low to be a peak. Such a run may have strayed to where an
    ODE is very stiff, and settling its subjects there could take minutes.
    """
    problem = task.problem
    panel = problem.panel
    control = problem.controls.break_points
    moves = np.linspace(span.low, span.high, control.n_values + 2)[1:-1]
    runs = []
    for move in moves:
        beta = fit.theta.beta.copy()
        beta[panel.intercepts[parameter]] += move
        held = problem.holding(np.where(panel.owner == parameter, beta, problem.held))
        runs += Multistart(task.aside(held, "held")).run_from(
            fit.theta._replace(beta=beta), panel.population(beta), Remedy.BREAK_POINT_SCAN
        )
    highest = max((run.value for run in runs if run.converged), default=-np.inf)
    lowest = highest - control.peak_margin
    return [run.result() if run.converged or run.closest.value >= lowest else None for run in runs]


def best_break_point(task: Task, fit: Fit, peaks: list[Fit]) -> Fit:
    """Return the fit, unless holding a break point elsewhere does better."""
    structure = task.structure
    real_gain = task.problem.controls.break_points.real_gain
    converged = [one for one in peaks if one.converged]
    if not converged:
        return fit
    best = max(converged, key=lambda one: one.criterion(structure))
    if not best.criterion(structure) > fit.criterion(structure) + real_gain:
        return fit
    freed = resume(task, best.theta, Remedy.BREAK_POINT_SCAN)
    if freed.converged and freed.criterion(structure) > best.criterion(structure) - real_gain:
        return freed
    status = Status.MAX_ITER if freed.status is Status.MAX_ITER else Status.UNSTABLE
    return best._replace(status=status, curvature=None)
