"""The statistical scale of the parameters: how large a change the data can detect."""

import numpy as np

from sksmsn._components.dispersion import total_variances
from sksmsn._kernels.noise import CONSTANT, error_scale
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.linearisation import precisions
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats

#: The least error variance, as a share of the responses' variance. Below it a subject's Cholesky
#: factor loses its digits, which happens sooner if it has no more rows than random effects, or
#: has subgroups.
_FLOOR = 1e-14
_FLOOR_WITH_FEW_ROWS = 1e-8
#: This share of the responses' mean square is added, for the rounding in the curve itself.
_FLOOR_FROM_SIZE = 1e-20
#: An axis with below this share of the largest information has none but rounding.
_UNINFORMED = 1e-13


def variance_floor(problem: Problem, n_random: int) -> float:
    """Return the least error variance, where the fit of noise-free data ends."""
    loses_digits = problem.fewest_rows <= n_random or problem.panel.n_slots
    share = _FLOOR_WITH_FEW_ROWS if loses_digits else _FLOOR
    responses = problem.responses
    return share * responses.spread**2 + _FLOOR_FROM_SIZE * responses.size**2


def typical_variance(theta: Parameters, response: float) -> float:
    """Return the error variance σ²g² at a typical response."""
    if theta.noise.model == CONSTANT:
        return theta.sigma2
    return theta.sigma2 * error_scale(theta.noise.model, theta.noise.theta, response) ** 2


def resolution(problem: Problem, theta: Parameters, expansion: Expansion) -> Floats:
    """Return the change in each curve parameter that one subject's data can just detect.

    It is the standard error with the other parameters known, and at most the typical size.
    """
    information = expansion.sensitivity / len(expansion.gram)
    variance = typical_variance(theta, problem.responses.typical)
    return np.sqrt(variance / (information + variance / problem.scales.typical**2))


def parameter_scale(problem: Problem, theta: Parameters, expansion: Expansion) -> Floats:
    """Return the scale of each curve parameter: its spread over subjects, or its resolution."""
    return np.sqrt(resolution(problem, theta, expansion) ** 2 + total_variances(theta))


def beta_information(problem: Problem, theta: Parameters, expansion: Expansion) -> Floats:
    """Return the information on β in the linearised model under normality.

    It is Σ Aᵀ (I + G D)⁻¹ G A over the subjects, where G = Jᵀ Σ⁻¹ J.
    """
    design = problem.panel.design
    owner = problem.panel.owner
    unit = resolution(problem, theta, expansion)  # in these units the matrices are well scaled
    G = precisions(problem, theta, expansion, np.arange(len(design)))[:, :-1, :-1]
    G = G * np.outer(unit, unit)
    B = theta.loadings / unit[:, None]
    if not np.isfinite(G.sum() + B.sum()):
        return np.full((len(owner), len(owner)), np.nan)
    shrinkage = np.eye(len(unit)) + G @ (B @ B.T)
    try:
        on_phi = np.linalg.solve(shrinkage, G)
    except np.linalg.LinAlgError:  # rounding has swallowed the identity
        on_phi = np.linalg.pinv(shrinkage) @ G
    rows = [design[:, j] @ (design * on_phi[:, a, owner]) for j, a in enumerate(owner)]
    return np.array(rows) / np.outer(unit[owner], unit[owner])


def whitening_axes(
    problem: Problem, theta: Parameters, expansion: Expansion, basis: Floats
) -> Floats:
    """Return axes, in this basis of β, along which each subject has unit information."""
    matrix = beta_information(problem, theta, expansion) / problem.n_subjects
    values, vectors = np.linalg.eigh(np.nan_to_num(basis.T @ matrix @ basis))
    informed = values > _UNINFORMED * max(values[-1], 1)
    return vectors / np.sqrt(np.where(informed, values, 1.0))
