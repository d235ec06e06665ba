"""The paper's ECME algorithm, with its starting rule."""

from collections.abc import Iterator

import numpy as np

from sksmsn._components.dispersion import (
    dispersion,
    free_entries,
    scaled_root,
    symmetric_root,
    with_effects,
)
from sksmsn._components.mixing import pad
from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.ecme import Moments, expect
from sksmsn._kernels.likelihood import Posterior
from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.noise import CONSTANT
from sksmsn._kernels.objective import Objective, value_and_gradient
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.bfgs import BFGS
from sksmsn._solvers.linearised.alternation import fit_at
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation, find_expansion_points
from sksmsn._solvers.linearised.multistart import Multistart
from sksmsn._solvers.linearised.normal import fit_normal
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.problem import Fit, Problem, Settings, Structure
from sksmsn._solvers.space import coordinates_at, variance_floor
from sksmsn._solvers.starts import embed
from sksmsn._utils.typing import Floats, Ints

#: The skew-normal stage only gives a start. Run further, it reaches ‖δ‖ = 1, which EM cannot leave.
_STAGE_TOL = 1e-5


def require_supported(structure: Structure, fixed: bool, marked: bool) -> None:
    if marked:
        what = "lower_limit, upper_limit, error_by or weight_col"
    elif structure.penalty or fixed:
        what = "penalty or fixed"
    elif structure.noise.model != CONSTANT or len(structure.noise.serial):
        what = "error_model or correlation"
    elif (
        structure.blocks is not None and structure.distribution.skewed and len(structure.random) > 1
    ):
        what = 'covariance="diag" or blocks under a skewed distribution'
    else:
        return
    raise ValueError(f'solver="ecme" has no closed-form step for {what}. Use solver="newton".')


def _update_mean(
    problem: Problem, theta: Parameters, expansion: Expansion, moments: Moments
) -> Parameters:
    """CM-steps 1 and 2: β, then σ²."""
    panel, B, u = problem.panel, theta.loadings, moments.weight
    G, g, error = expansion.gram[:, :-1, :-1], expansion.gram[:, :-1, -1], expansion.gram[:, -1, -1]
    ub = moments.first @ B.T

    def slope(shift: Floats) -> Floats:
        return g - np.einsum("ijk,ik->ij", G, shift)

    design, owner = panel.design, panel.owner
    pull = u[:, None] * slope(panel.population(theta.beta) - expansion.phi)
    pull -= np.einsum("ijk,ik->ij", G, ub)
    matrix = np.einsum("i,ia,ib,iab->ab", u, design, design, G[:, owner][:, :, owner])
    unit = 1 / np.sqrt(matrix.diagonal() + 1e-300)
    vector = unit * (design * pull[:, owner]).sum(axis=0)
    beta = theta.beta + unit * np.linalg.lstsq(matrix * unit * unit[:, None], vector, rcond=None)[0]

    shift = panel.population(beta) - expansion.phi
    total = u @ (error - (shift * (g + slope(shift))).sum(axis=1)) - 2 * (ub * slope(shift)).sum()
    total += (G * (B @ moments.second @ B.T)).sum()
    sigma2 = max(total / len(panel.y), variance_floor(problem, B.shape[1] - theta.skewed))
    return theta._replace(beta=beta, sigma2=float(sigma2))


def _update_effects(structure: Structure, theta: Parameters, moments: Moments) -> Parameters:
    """CM-steps 3 and 4: Δ, then Γ."""
    B, second = theta.loadings[structure.random], moments.second.mean(axis=0)
    Gamma, Delta = B @ second @ B.T, None
    if theta.skewed:
        Delta = B @ second[:, -1] / second[-1, -1]
        Gamma -= second[-1, -1] * np.outer(Delta, Delta)
    Gamma = Gamma * free_entries(structure.blocks, len(Gamma))
    return with_effects(theta, structure.random, scaled_root(Gamma), Delta)


def _update_nu(
    problem: Problem, structure: Structure, theta: Parameters, expansion: Expansion
) -> Parameters:
    """CM-step 5: maximise the likelihood itself in ν, whose coordinates come last."""
    space, x = coordinates_at(problem, structure, theta, expansion)
    objective, count = Objective(space, problem.panel, expansion), len(space.nu_ranges)

    def profile(free: Floats) -> tuple[float, Floats]:
        x[-count:] = free
        value, gradient = value_and_gradient(objective, x, 0, problem.panel.n_subjects)
        return value, gradient[-count:]

    optimiser = BFGS(x[-count:].copy())
    optimiser.climb(profile, 1e-10)
    x[-count:] = optimiser.x
    return theta._replace(nu=unpack(space, x).nu)


def iterate(
    problem: Problem, structure: Structure, theta: Parameters, expansion: Expansion
) -> Iterator[tuple[Parameters, Posterior]]:
    """Yield the result of each iteration, linearising anew after each."""
    relaxation = AitkenRelaxation(problem, theta, expansion)
    while True:
        moments = expect(theta, problem.panel, expansion)
        theta = _update_mean(problem, theta, expansion, moments)
        theta = _update_effects(structure, theta, moments)
        if structure.nu is None and theta.law != NORMAL:
            theta = _update_nu(problem, structure, theta, expansion)
        relaxation.aim(theta, problem.posterior(theta, expansion))
        relaxation.move(theta)
        yield theta, problem.posterior(theta, expansion)


def converge(
    problem: Problem, structure: Structure, settings: Settings, theta: Parameters, points: Floats
) -> Fit:
    """Iterate until the log-likelihood changes by less than `tol` per row, three times running."""
    previous, calm, n_iter = -np.inf, 0, 0
    steps = iterate(problem, structure, theta, problem.linearise(points))
    while calm < 3 and n_iter < settings.max_iter:
        theta, posterior = next(steps)
        loglik, n_iter = posterior.loglik.sum(), n_iter + 1
        settings.report(2, f"  iteration {n_iter}: log-likelihood {loglik:.6f}")
        calm = calm + 1 if abs(loglik - previous) < settings.tol * len(problem.panel.y) else 0
        previous = loglik
    settings.report(1, f"ECME: log-likelihood {loglik:.4f} after {n_iter} iterations")
    return fit_at(problem, theta, posterior.phi, calm == 3, n_iter)


def resume(problem: Problem, structure: Structure, settings: Settings, theta: Parameters) -> Fit:
    """Go on from an earlier fit."""
    points = find_expansion_points(problem, theta, problem.panel.population(theta.beta))[1].phi
    return converge(problem, structure, settings, theta, points)


def _skew_by_rule(problem: Problem, random: Ints, normal: Fit) -> Parameters:
    """Start each λ at 3, with the sign of the normal fit's sample skewness."""
    effects = (normal.points - problem.panel.population(normal.theta.beta))[:, random]
    lam = np.where(((effects - effects.mean(axis=0)) ** 3).sum(axis=0) < 0, -3.0, 3.0)
    D = dispersion(normal.theta, random)
    Delta = symmetric_root(D) @ lam / np.sqrt(1 + lam @ lam)
    return with_effects(normal.theta, random, scaled_root(D - np.outer(Delta, Delta)), Delta)


def fit_ecme(problem: Problem, structure: Structure, settings: Settings, pooled: Pooled) -> Fit:
    """Start from the normal fit, add skewness, then add the tails."""
    law, random = structure.distribution.law, structure.random
    start = settings._replace(tol=1e-8, max_iter=100)
    fit = (
        fit_normal(Multistart(problem, structure, start), pooled)[0]
        .advance(start.tol, start)
        .result()
    )
    if structure.distribution.skewed and len(random):
        theta = _skew_by_rule(problem, random, fit)
        if law.code == NORMAL:
            return converge(problem, structure, settings, theta, fit.points)
        rough = settings._replace(tol=max(settings.tol, _STAGE_TOL))
        fit = converge(problem, structure, rough, theta, fit.points)
    nu = law.paper_start if structure.nu is None else structure.nu
    theta = fit.theta._replace(law=law.code, nu=pad(nu))
    fit = converge(problem, structure, settings, theta, fit.points)
    return fit._replace(theta=embed(fit.theta, structure.distribution, random))
