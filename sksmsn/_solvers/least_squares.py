"""One curve for all subjects, by Levenberg-Marquardt with Moré's (1978) scaling.

Each step solves (JᵀJ + λ S) Δβ = Jᵀe, where S holds the largest diagonal of JᵀJ seen so far.
"""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.records import Expansion
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats

_MAX_STEPS = 50
#: The fit is only a start. It ends when a step promises less than this share of the squared error.
_ENOUGH = 1e-3
#: λ at first, after a refused step at least, and where the search gives up.
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-4
_MOST_DAMPING = 1e8
#: A step is taken if it earns this share of the fall that it promised, and λ falls above the next.
_ACCEPTABLE = 0.25
_VERY_GOOD = 0.75
#: A step that leaves a parameter less than this share of its effect may have landed on a plateau.
_LEAST_SENSITIVITY = 0.01
#: Rounds of reweighting against wild rows. Five bring a start close enough.
_REWEIGHTINGS = 5
#: The median of a standard normal's square.
_MEDIAN_SQUARE = 0.455


class LeastSquares(NamedTuple):
    """A pooled fit."""

    beta: Floats
    expansion: Expansion  # there, with any weights in its Gram matrices
    n_steps: int
    error: float  # see `squared_error` and `resistant_error`


def squared_error(expansion: Expansion) -> float:
    return float(expansion.gram[:, -1, -1].sum())


def resistant_error(residuals: Floats) -> float:
    """Estimate the sum of squares from the median, as if no row were wild.

    Rows that are met exactly, as before a dose, say nothing of the others' size.
    """
    squares = residuals[residuals != 0] ** 2
    return float(len(squares) * np.median(squares) / _MEDIAN_SQUARE) if len(squares) else 0.0


def _weigh(problem: Problem, expansion: Expansion, weights: Floats | None) -> Expansion:
    if weights is None:
        return expansion
    rows = expansion.rows * weights[:, None]
    gram = np.add.reduceat(rows[:, :, None] * rows[:, None, :], problem.panel.offsets[:-1])
    return expansion._replace(gram=gram)


def _normal_equations(problem: Problem, expansion: Expansion) -> tuple[Floats, Floats]:
    """Return JᵀJ and Jᵀe, for β in the problem's basis."""
    gram = expansion.gram
    if not problem.panel.has_covariates and problem.fixed is None:
        total = gram.sum(axis=0)
        return total[:-1, :-1], total[:-1, -1]
    design = problem.panel.design
    owner = problem.panel.owner
    matrix = np.einsum("ia,ib,iab->ab", design, design, gram[:, owner][:, :, owner])
    vector = np.einsum("ia,ia->a", design, gram[:, owner, -1])
    return problem.basis.T @ matrix @ problem.basis, problem.basis.T @ vector


def least_squares(
    problem: Problem, beta: Floats, expansion: Expansion, weights: Floats | None = None
) -> LeastSquares:
    """Improve β, whose expansion is given, until the gain is small beside the noise."""
    expansion = _weigh(problem, expansion, weights)
    error = squared_error(expansion)
    damping = _FIRST_DAMPING
    largest_diagonal = np.zeros(len(beta))
    for n_steps in range(_MAX_STEPS):
        matrix, vector = _normal_equations(problem, expansion)
        # Remembering the largest curvature stops a parameter from running off where it is flat.
        largest_diagonal = np.maximum(largest_diagonal, matrix.diagonal())
        unit = 1 / np.sqrt(np.where(largest_diagonal > 0, largest_diagonal, 1.0))
        curvatures, axes = np.linalg.eigh(matrix * unit * unit[:, None])
        curvatures = np.maximum(curvatures, 0)
        slopes = axes.T @ (vector * unit)
        if slopes @ (slopes / (curvatures + _LEAST_DAMPING)) <= _ENOUGH * error:
            break

        while True:
            if damping >= _MOST_DAMPING:
                return LeastSquares(beta, expansion, n_steps, error)
            step = slopes / (curvatures + damping)
            trial_beta = beta + problem.basis @ (unit * (axes @ step))
            points = problem.panel.population(trial_beta)
            trial = _weigh(problem, linearise(problem, points, central=problem.is_linear), weights)
            trial_error = squared_error(trial)
            earned = (error - trial_error) / (step @ (2 * slopes - curvatures * step))
            responsive = (trial.sensitivity >= _LEAST_SENSITIVITY * expansion.sensitivity).all()
            if earned > _ACCEPTABLE and responsive and np.isfinite(trial.gram.sum()):
                break
            damping = max(10 * damping, _LEAST_DAMPING)

        if earned > _VERY_GOOD:
            damping *= 0.1
        beta = trial_beta
        expansion = trial
        error = trial_error
    return LeastSquares(beta, expansion, n_steps, error)


def _cauchy_weights(residuals: Floats) -> Floats:
    """Return roots of weights under which a row's pull fades beyond the typical residual."""
    typical = np.sqrt(resistant_error(residuals) / len(residuals)) or 1.0
    return typical / np.hypot(typical, residuals)


def resistant_fit(
    problem: Problem, beta: Floats, expansion: Expansion, weights: Floats | None = None
) -> LeastSquares:
    """Improve β by iteratively reweighted least squares, which wild rows cannot drag away."""
    weights = np.ones(len(expansion.rows)) if weights is None else weights
    most_steps = 0
    for _ in range(_REWEIGHTINGS):
        resisting = _cauchy_weights(weights * expansion.rows[:, -1])
        beta, expansion, n_steps, _ = least_squares(problem, beta, expansion, weights * resisting)
        most_steps = max(most_steps, n_steps)
    error = resistant_error(weights * expansion.rows[:, -1])
    return LeastSquares(beta, _weigh(problem, expansion, weights), most_steps, error)
