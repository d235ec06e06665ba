"""Maximise the integrated likelihood, starting from the linearised fit."""

from functools import partial

import numpy as np

from sksmsn._kernels.coordinates import Coordinates, unpack
from sksmsn._kernels.objective import Objective
from sksmsn._solvers.bfgs import BFGS
from sksmsn._solvers.exact.integral import Integral, accurate_posterior, smooth_integral
from sksmsn._solvers.linearised.expansion_points import find_expansion_points
from sksmsn._solvers.problem import Fit, Problem, Settings, Structure
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.typing import Floats

_GRADIENT_STEP = 1e-6
_MOST_ROUNDS = 8


def _value_and_gradient(integral: Integral, space: Coordinates, x: Floats) -> tuple[float, Floats]:
    points = x + _GRADIENT_STEP * np.eye(len(x) + 1, len(x), -1)
    values = np.array([integral.posterior(unpack(space, point)).loglik for point in points])
    with np.errstate(invalid="ignore"):  # the line search backs away from an undefined point
        return float(values[0].sum()), (values[1:] - values[0]).sum(axis=1) / _GRADIENT_STEP


def fit_exact(
    problem: Problem, structure: Structure, settings: Settings, start: Fit, integration_tol: float
) -> Fit:
    """Climb with the nodes fixed, then place them anew, until that gains next to nothing."""
    theta, size = start.theta, problem.panel.n_subjects
    expansion, linearised, _ = find_expansion_points(problem, theta, start.points)
    space, x = coordinates_at(problem, structure, theta, expansion)
    optimiser, linear = BFGS(x, hessian_step=1e-3), Objective(space, problem.panel, expansion)
    optimiser.measure(linear)  # nearly the exact likelihood's curvature, and far cheaper
    converged, n_iter = False, 0
    while not converged and n_iter < min(settings.max_iter, _MOST_ROUNDS):
        integral = smooth_integral(problem, expansion, theta, integration_tol)
        objective = partial(_value_and_gradient, integral, space)
        before = integral.posterior(theta).loglik.sum()
        settled = optimiser.climb(objective, 1e-6 if size < 100 else min(1e-6 * size, 0.01))
        converged = settled and float(optimiser.value - before) < 0.02 + integration_tol * size**0.5
        theta, n_iter = unpack(space, optimiser.x), n_iter + 1
        expansion, linearised, _ = find_expansion_points(problem, theta, linearised.phi)
        settings.report(1, f"exact, round {n_iter}: log-likelihood {optimiser.value:.4f}")
    posterior = accurate_posterior(problem, expansion, theta, integration_tol)
    return Fit(theta, posterior, linearised.phi, start.scale, converged, start.n_iter + n_iter)
