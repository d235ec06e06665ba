"""One curve for all subjects, by Levenberg-Marquardt."""

import numpy as np

from sksmsn._kernels.records import Expansion
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats


def squared_error(expansion: Expansion) -> float:
    return float(expansion.gram[:, -1, -1].sum())


def _weigh(problem: Problem, expansion: Expansion, weights: Floats | None) -> Expansion:
    if weights is None:
        return expansion
    rows = expansion.rows[:, : len(problem.steps) + 1] * weights[:, None]
    gram = np.add.reduceat(rows[:, :, None] * rows[:, None, :], problem.panel.offsets[:-1])
    return expansion._replace(gram=gram)


def _normal_equations(problem: Problem, expansion: Expansion) -> tuple[Floats, Floats]:
    design, owner, gram = problem.panel.design, problem.panel.owner, expansion.gram
    if len(owner) == len(problem.steps) and problem.fixed is None:
        total = gram.sum(axis=0)
        return total[:-1, :-1], total[:-1, -1]
    matrix = np.einsum("ia,ib,iab->ab", design, design, gram[:, owner][:, :, owner])
    vector = np.einsum("ia,ia->a", design, gram[:, owner, -1])
    return problem.basis.T @ matrix @ problem.basis, problem.basis.T @ vector


def least_squares(
    problem: Problem, beta: Floats, expansion: Expansion, weights: Floats | None = None
) -> tuple[Floats, Expansion, int]:
    """Improve β, whose expansion is given, until the gain is small beside the noise."""
    panel, expansion = problem.panel, _weigh(problem, expansion, weights)
    error, damping = squared_error(expansion), 1e-2
    size = np.zeros(len(beta))
    for n_steps in range(50):  # noqa: B007
        matrix, vector = _normal_equations(problem, expansion)
        # Remembering the largest curvature stops a parameter from running off where it is flat.
        size = np.maximum(size, matrix.diagonal())
        unit = 1 / np.sqrt(np.where(size > 0, size, 1.0))
        values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
        pull = vectors.T @ (vector * unit)
        values = np.maximum(values, 0)
        if pull @ (pull / (values + 1e-4)) <= 1e-3 * error:
            break
        while damping < 1e8:
            step = pull / (values + damping)
            trial_beta = beta + problem.basis @ (unit * (vectors @ step))
            trial = problem.linearise(panel.population(trial_beta), rough=not problem.is_linear)
            trial = _weigh(problem, trial, weights)
            trial_error = squared_error(trial)
            ratio = (error - trial_error) / (step @ (2 * pull - values * step))
            # A step that costs a parameter most of its effect may have landed on a plateau.
            alive = (trial.sensitivity >= 0.01 * expansion.sensitivity).all()
            if ratio > 0.25 and alive and np.isfinite(trial.gram.sum()):
                damping *= 0.1 if ratio > 0.75 else 1
                beta, expansion, error = trial_beta, trial, trial_error
                break
            damping = max(10 * damping, 1e-4)
        else:
            break
    return beta, expansion, n_steps
