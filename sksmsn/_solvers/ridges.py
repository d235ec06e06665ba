"""Tell a maximum from a point on a ridge, where some coefficient is not identifiable.

Along a ridge the likelihood is level, or still rising. There the information on β is singular, or
the standard errors are so large that the curve bends within a small share of one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.journal import Status
from sksmsn._solvers.linearisation import linearise, thinned
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.results import Curvature, Fit
from sksmsn._solvers.scales import beta_information, typical_variance
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats

#: The coordinates of β are scaled to what one subject's data give. So a variance above this, for
#: all subjects together, is suspect.
_SUSPECT_VARIANCE = 9
#: The information, scaled to a unit diagonal, is singular below this eigenvalue.
_SINGULAR = 3e-15
#: The curve's bend is measured over this share of a standard error, on at most so many subjects.
_SHARE_OF_ERROR = 0.01
_MOST_SUBJECTS = 200
#: The squared bend, in errors' variances, that marks a ridge. Sound fits rarely pass 1e-5.
_BENT = 0.01
#: Far along a ridge, rounding passes for information and shortens the step. So below this
#: eigenvalue, the next and smaller bend is enough.
_NEARLY_SINGULAR = 1e-11
_BENT_IF_NEARLY_SINGULAR = 1e-6

#: Censoring hides a direction of β if it leaves less than this share of the information on it.
_HIDDEN = 0.02
#: Such a direction is tried over this many standard errors, taking the share to be at least this.
_HIDDEN_STEP = 3
_LEAST_SEEN = 1e-3
#: Directions with less information than this, even without censoring, are left to `find_ridge`.
_UNINFORMED = 1e-12


class HiddenStep(NamedTuple):
    """A long step in β along which censoring hides nearly all of the information."""

    step: Floats  # (p,)
    shares: Floats  # (p,): how much each coefficient takes part in it


def may_be_ridge(at: Curvature) -> bool:
    """Whether a coefficient is known far worse than one subject's data alone would give it."""
    return bool(at.inverse.diagonal()[at.space.layout.beta].max() > _SUSPECT_VARIANCE)


def on_ridge(task: Task, fit: Fit, ridge: Floats | None) -> Fit:
    """Return the fit with what `find_ridge` found, and the status that follows from it."""
    if ridge is None:
        return fit
    # A fit that a small max_iter has cut short may merely be passing over a plateau.
    cut_short = task.settings.max_iter < task.problem.controls.search.patience
    status = fit.status if cut_short and fit.status is Status.MAX_ITER else Status.RIDGE
    return fit._replace(status=status, ridge=ridge)


def find_ridge(problem: Problem, theta: Parameters, points: Floats) -> Floats | None:
    """Return each coefficient's share in a direction that the data do not determine, if any."""
    free = problem.basis.any(axis=0)
    if problem.is_linear or not free.any():
        return None
    basis = problem.basis[:, free]
    expansion = linearise(problem, points, theta)
    information = basis.T @ beta_information(problem, theta, expansion) @ basis
    informed = information.diagonal() > 0
    if not informed.all():
        return (basis != 0) @ np.where(informed, 0.0, 1.0)
    unit = information.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(information * unit * unit[:, None])
    if values[0] < _SINGULAR:
        return (basis != 0) @ vectors[:, 0] ** 2

    root = basis @ (unit[:, None] * vectors / np.sqrt(values))
    covariance = root @ root.T
    limit = _BENT_IF_NEARLY_SINGULAR if values[0] < _NEARLY_SINGULAR else _BENT
    bent = _squared_bends(problem, theta, expansion, covariance) > limit
    if not bent.any():
        return None
    # One that is all but free drags the others along, so they share by how poorly they are known.
    relative_errors = np.sqrt(covariance.diagonal()) / problem.scales.typical[problem.panel.owner]
    return bent * relative_errors**0.25


def _squared_bends(
    problem: Problem, theta: Parameters, expansion: Expansion, covariance: Floats
) -> Floats:
    """Return the curve's squared second difference along each coefficient's profile."""
    part, at = thinned(problem, expansion, _MOST_SUBJECTS)
    variance = typical_variance(theta, problem.responses.typical)
    variance = variance * part.n_subjects / problem.n_subjects
    bends = np.zeros(len(covariance))
    for j in np.flatnonzero(covariance.diagonal() > 0):
        step = part.panel.population(_SHARE_OF_ERROR * covariance[j] / np.sqrt(covariance[j, j]))
        bend = 0.5 * (part.evaluate(at.phi + step) + part.evaluate(at.phi - step)) - at.fitted
        bend = np.where(part.panel.sides, 0.0, part.panel.scaled(bend))
        bends[j] = np.nan_to_num(bend @ bend / variance, nan=np.inf)
    return bends


def hidden_steps(problem: Problem, theta: Parameters, points: Floats) -> Iterator[HiddenStep]:
    """Compare the information on β with and without the limits, by a generalised eigenproblem."""
    basis = problem.basis

    def information(one: Problem) -> Floats:
        matrix = beta_information(one, theta, linearise(one, points, theta))
        return np.nan_to_num(basis.T @ matrix @ basis)

    seen = information(problem)
    whole = information(problem.on(problem.panel.without_limits()))
    unit = np.where(whole.diagonal() > 0, whole.diagonal(), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(whole * unit * unit[:, None])
    informed = values > _UNINFORMED
    root = unit[:, None] * vectors[:, informed] / np.sqrt(values[informed])
    errors = np.linalg.norm(basis @ root, axis=1) + 1e-300

    seen_shares, axes = np.linalg.eigh(root.T @ seen @ root)
    for share, step in zip(seen_shares, (basis @ root @ axes).T, strict=True):
        if share < _HIDDEN:
            long_step = _HIDDEN_STEP * step / np.sqrt(max(share, _LEAST_SEEN))
            yield HiddenStep(long_step, (step / errors) ** 2)
