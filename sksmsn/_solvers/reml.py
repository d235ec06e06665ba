"""The REML fit, which goes on from the maximum-likelihood one.

The search for that one cannot itself use the restricted likelihood, which grows without bound as a
coefficient drops out of the curve, and so would prefer the worst runs.
"""

from sksmsn._solvers.journal import Status
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised.criterion import LinearisedCriterion
from sksmsn._solvers.linearised.multistart import Multistart, best_of
from sksmsn._solvers.linearised.restricted import RestrictedCriterion
from sksmsn._solvers.results import Fit
from sksmsn._solvers.ridges import find_ridge, on_ridge
from sksmsn._solvers.space import coordinates_at
from sksmsn._solvers.task import Task


def fit_restricted(task: Task, unrestricted: Fit) -> Fit:
    """Return the fixed point at which the variances maximise the restricted likelihood."""
    if unrestricted.status is Status.RIDGE:
        return unrestricted
    multistart = Multistart(task.aside(task.problem, "REML"))
    runs = multistart.run_from(unrestricted.theta, unrestricted.points, "maximum likelihood")
    if not runs:
        return unrestricted._replace(status=Status.DIVERGED)
    fit = multistart.polish(best_of(multistart.rescue(runs, unrestricted.theta)))
    fit = on_ridge(task, fit, find_ridge(task.problem, fit.theta, fit.points))
    return fit._replace(competitors=unrestricted.competitors)


def restriction_at(task: Task, fit: Fit) -> float:
    """Return the restricted log-likelihood less the ordinary one."""
    problem = task.problem
    expansion = linearise(problem, fit.points, fit.theta)
    space, x = coordinates_at(problem, task.structure, fit.theta, expansion)
    unrestricted = LinearisedCriterion(problem, space, task.structure.global_terms, expansion)
    return RestrictedCriterion(problem, unrestricted).restriction(x)
