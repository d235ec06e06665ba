"""Find the coefficients whose standard errors a kink in the curve makes meaningless."""

import numpy as np

from sksmsn._model.model import Model
from sksmsn._solvers.exact.integral import integrate
from sksmsn._solvers.kinks import find_kinks
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats

REASON = (
    'the curve has a kink in it, so the likelihood is no parabola; use conf_int(kind="profile")'
)
#: So many standard errors away, the drop in log-likelihood must lie between these.
_EXPECTED = {2.0: (0.8, 5.0), 4.0: (3.0, np.inf)}
#: So near, a parabola's two drops add up to 0.06. Twice that marks a peak on the kink itself.
_NEAR = 0.25
_CUSP = 2 * _NEAR**2


def _loglik(model: Model, problem: Problem, beta: Floats) -> float:
    theta = model.theta._replace(beta=beta)
    panel = problem.panel
    is_random = np.append(theta.loadings.any(axis=1), [True] * (panel.width - panel.n_parameters))
    moved = np.where(is_random, model.training.points, panel.population(beta))
    if model.exact:
        return float(integrate(problem, theta, moved, 0.01, max_nodes=512).posterior.loglik.sum())
    relaxation = AitkenRelaxation(problem, theta, linearise(problem, moved))
    return float(relaxation.iterate(theta, 30, 1e-6)[0].loglik.sum())


def _is_parabola(model: Model, problem: Problem, step: Floats, top: float) -> bool:
    """Whether the log-likelihood falls along `step`, one standard error, as that implies."""

    def drops(distance: float) -> list[float]:
        betas = (model.theta.beta + sign * distance * step for sign in (-1, 1))
        return [top - _loglik(model, problem, beta) for beta in betas]

    return sum(drops(_NEAR)) < _CUSP and all(
        least < drop <= most
        for distance, (least, most) in _EXPECTED.items()
        for drop in drops(distance)
    )


def kinked_coefficients(model: Model, problem: Problem, root: Floats) -> list[int]:
    """Return the break points whose likelihood belies the covariance root rootᵀ of β."""
    beta = model.theta.beta
    panel = problem.panel
    kinks = find_kinks(problem, panel.population(beta), model.scale)
    found = []
    top = _loglik(model, problem, beta) if kinks else 0.0
    for j in panel.intercepts[list(kinks)].tolist():
        error = np.linalg.norm(root[j])
        if model.exact and np.linalg.norm(model.theta.loadings[panel.owner[j]]) > error:
            continue  # integrating over a random break point rounds its kinks off
        step = root @ root[j] / error
        if not (np.isfinite(step).all() and _is_parabola(model, problem, step, top)):
            found += np.flatnonzero(panel.owner == panel.owner[j]).tolist()
    return found
