"""Notice when subjects have so few rows that chance agreements can set the errors' scale."""

import numpy as np

from sksmsn._solvers.linearised.criterion import curvature_at
from sksmsn._solvers.results import Fit
from sksmsn._solvers.scales import typical_variance
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats, Ints

_FEW_ROWS_EACH = 3
#: The standard error of log σ² above which one such fit in five was far from the truth.
_OPEN_ERROR = 0.55
#: σ² has all but vanished below this share of the squared residuals from the population curve.
_VANISHED = 1e-4
#: Heavy tails discount some subjects if their weights differ by more than this factor.
_UNEQUAL_WEIGHTS = 3
#: They have set most subjects aside if the median weight is below this share of the largest.
_DISCOUNTED = 0.1
#: The rows that are left can be matched by chance, if there are fewer for each coefficient. In
#: simulations, two in five such fits had a coefficient over four standard errors out.
_ROWS_FOR_EACH = 6


def _rests_on_few_rows(weights: Floats, sizes: Ints, n_coefficients: int) -> bool:
    """Whether most of the weight is on so few rows that the coefficients can be fitted to them."""
    if not np.median(weights) < _DISCOUNTED * weights.max():
        return False
    n_effective = (sizes @ weights) ** 2 / (sizes @ weights**2)  # Kish's
    return bool(n_effective < _ROWS_FOR_EACH * n_coefficients)


def scale_is_open(task: Task, fit: Fit) -> bool:
    """Whether σ² is poorly determined, and may rest on a few rows that the fit matches by chance.

    That takes heavy tails to discount the other subjects, or a σ² that has all but vanished.
    """
    problem = task.problem
    panel = problem.panel
    theta = fit.theta
    weights = fit.posterior.weight
    if task.structure.held.has_sigma2 or theta.noise.df:  # whose σ no subject's weight touches
        return False
    if _rests_on_few_rows(weights, panel.sizes, len(theta.beta)):
        return True
    if len(panel.y) > _FEW_ROWS_EACH * panel.n_subjects:
        return False
    at = fit.curvature or curvature_at(problem, task.structure, theta, fit.points)
    log_variance = at.space.layout.variance
    if not at.inverse[log_variance, log_variance] > _OPEN_ERROR**2:
        return False
    residuals = panel.scaled(panel.y - problem.evaluate(panel.population(theta.beta)))
    variance = typical_variance(theta, problem.responses.typical)
    vanished = variance < _VANISHED * np.median(residuals**2)
    return bool(vanished or weights.max() > _UNEQUAL_WEIGHTS * weights.min())
