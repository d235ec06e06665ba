"""Notice when subjects have so few rows that chance agreements can set the errors' scale."""

import numpy as np

from sksmsn._solvers.linearised.criterion import curvature_at
from sksmsn._solvers.results import Fit
from sksmsn._solvers.scales import typical_variance
from sksmsn._solvers.task import Task

_FEW_ROWS_EACH = 3
#: The standard error of log σ² above which one such fit in five was far from the truth.
_OPEN_ERROR = 0.55
#: σ² has all but vanished below this share of the squared residuals from the population curve.
_VANISHED = 1e-4
#: Heavy tails discount some subjects if their weights differ by more than this factor.
_UNEQUAL_WEIGHTS = 3


def scale_is_open(task: Task, fit: Fit) -> bool:
    """Whether σ² is poorly determined, and may rest on a few rows that the fit matches by chance.

    That takes heavy tails to discount the other subjects, or a σ² that has all but vanished.
    """
    problem = task.problem
    panel = problem.panel
    theta = fit.theta
    if len(panel.y) > _FEW_ROWS_EACH * panel.n_subjects or task.structure.held.has_sigma2:
        return False
    at = fit.curvature or curvature_at(problem, task.structure, theta, fit.points)
    log_variance = at.space.layout.variance
    if not at.inverse[log_variance, log_variance] > _OPEN_ERROR**2:
        return False
    residuals = panel.scaled(panel.y - problem.evaluate(panel.population(theta.beta)))
    variance = typical_variance(theta, problem.responses.typical)
    vanished = variance < _VANISHED * np.median(residuals**2)
    weights = fit.posterior.weight
    return bool(vanished or weights.max() > _UNEQUAL_WEIGHTS * weights.min())
