"""The paper's ECME algorithm (Liu and Rubin, 1994), with its starting rule.

Each iteration takes the conditional moments of U and the random effects, updates β, σ², Δ and Γ in
closed form, maximises the likelihood itself in ν, and linearises again. The steps are numbered as
in Schumacher, Dey and Lachos (2021).
"""

from collections.abc import Iterator

import numpy as np

from sksmsn._components.dispersion import (
    dispersion,
    distribution_of,
    scaled_root,
    symmetric_root,
    with_effects,
)
from sksmsn._components.mixing import pad
from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.ecme import Moments, expect
from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.noise import CONSTANT
from sksmsn._kernels.records import Expansion, Parameters, Posterior
from sksmsn._solvers.bfgs import BFGS, Objective
from sksmsn._solvers.journal import Status
from sksmsn._solvers.linearisation import linearise, posterior_of
from sksmsn._solvers.linearised.alternation import fit_at
from sksmsn._solvers.linearised.criterion import LinearisedCriterion
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation, settle
from sksmsn._solvers.linearised.multistart import Multistart
from sksmsn._solvers.linearised.normal import fit_normal
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.results import Fit
from sksmsn._solvers.scales import variance_floor
from sksmsn._solvers.space import coordinates_at
from sksmsn._solvers.starts import embed
from sksmsn._solvers.task import Structure, Task
from sksmsn._utils.typing import Floats, Ints

#: The normal fit, which the paper takes from nlme, comes from the default solver with these.
_NORMAL_TOL = 1e-8
_NORMAL_MAX_ITER = 100
#: The skew-normal stage only gives a start. Run further, it reaches ‖δ‖ = 1, which EM cannot leave.
_SKEW_NORMAL_TOL = 1e-5
#: The size of each λ at the paper's start.
_FIRST_LAMBDA = 3.0
_NU_TOL = 1e-10
#: The log-likelihood must change by less than `tol` per row this many times running.
_CALM_ITERATIONS = 3


def require_supported(structure: Structure, fixed: bool, marked: bool) -> None:
    """Raise for a model that the paper's closed-form steps do not cover."""
    several_skewed = structure.distribution.skewed and len(structure.random) > 1
    if structure.effects.inner.size:
        what = "subgroup_col"
    elif structure.noise.df:
        what = "error_distribution"
    elif marked:
        what = "lower_limit, upper_limit, error_by or weight_col"
    elif structure.penalty or fixed or structure.held.n_held:
        what = "penalty or fixed"
    elif structure.noise.model != CONSTANT or len(structure.noise.serial):
        what = "error_model or correlation"
    elif several_skewed and structure.effects.is_blocked:
        what = 'covariance="diag" or blocks under a skewed distribution'
    else:
        return
    raise ValueError(f'solver="ecme" has no closed-form step for {what}. Use solver="newton".')


def _update_mean(
    problem: Problem, theta: Parameters, expansion: Expansion, moments: Moments
) -> Parameters:
    """CM-steps 1 and 2: β by weighted least squares, then σ² from the expected residuals."""
    panel = problem.panel
    design = panel.design
    owner = panel.owner
    B = theta.loadings
    JtJ = expansion.gram[:, :-1, :-1]
    Jte = expansion.gram[:, :-1, -1]
    ete = expansion.gram[:, -1, -1]
    u = moments.weight
    ub = moments.first @ B.T  # E[U b | y]

    def slope_at(shift: Floats) -> Floats:
        """Return Jᵀ(e − J shift)."""
        return Jte - np.einsum("ijk,ik->ij", JtJ, shift)

    d_mean = u[:, None] * slope_at(panel.population(theta.beta) - expansion.phi)
    d_mean -= np.einsum("ijk,ik->ij", JtJ, ub)
    matrix = np.einsum("i,ia,ib,iab->ab", u, design, design, JtJ[:, owner][:, :, owner])
    unit = 1 / np.sqrt(matrix.diagonal() + 1e-300)
    vector = unit * (design * d_mean[:, owner]).sum(axis=0)
    beta = theta.beta + unit * np.linalg.lstsq(matrix * unit * unit[:, None], vector, rcond=None)[0]

    shift = panel.population(beta) - expansion.phi
    slope = slope_at(shift)
    squares = u @ (ete - (shift * (Jte + slope)).sum(axis=1)) - 2 * (ub * slope).sum()
    squares += (JtJ * (B @ moments.second @ B.T)).sum()
    floor = variance_floor(problem, theta.root.shape[1])
    return theta._replace(beta=beta, sigma2=float(max(squares / len(panel.y), floor)))


def _update_effects(structure: Structure, theta: Parameters, moments: Moments) -> Parameters:
    """CM-steps 3 and 4: Δ by regressing the effects on T, then Γ from what is left."""
    B = theta.loadings[structure.random]
    second = moments.second.mean(axis=0)
    Gamma = B @ second @ B.T
    Delta = None
    if theta.skewed:
        ut2 = second[-1, -1]  # the mean of E[U T² | y]
        Delta = B @ second[:, -1] / ut2
        Gamma -= ut2 * np.outer(Delta, Delta)
    Gamma = Gamma * structure.effects.free_entries
    return with_effects(theta, structure.random, scaled_root(Gamma), Delta)


class _Section(Objective):
    """An objective as a function of some of its coordinates, with the others held at x."""

    def __init__(self, whole: Objective, x: Floats, free: slice) -> None:
        self._whole = whole
        self._x = x.copy()
        self._free = free

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        self._x[self._free] = x
        value, gradient = self._whole.value_and_gradient(self._x)
        return value, gradient[self._free]


def _update_nu(task: Task, theta: Parameters, expansion: Expansion) -> Parameters:
    """CM-step 5: maximise the likelihood itself in ν."""
    space, x = coordinates_at(task.problem, task.structure, theta, expansion)
    nu = space.layout.nu
    criterion = LinearisedCriterion(task.problem, space, task.structure.global_terms, expansion)
    optimiser = BFGS(x[nu].copy(), task.use)
    optimiser.maximise(_Section(criterion, x, nu), _NU_TOL)
    x[nu] = optimiser.x
    return theta._replace(nu=unpack(space, x).nu)


def _iterations(
    task: Task, theta: Parameters, expansion: Expansion
) -> Iterator[tuple[Parameters, Posterior]]:
    """Yield the result of each iteration, linearising anew after each."""
    problem = task.problem
    relaxation = AitkenRelaxation(problem, theta, expansion)
    while True:
        moments = expect(theta, problem.panel, problem.scratch, expansion)
        theta = _update_mean(problem, theta, expansion, moments)
        theta = _update_effects(task.structure, theta, moments)
        if task.structure.nu is None and theta.law != NORMAL:
            theta = _update_nu(task, theta, expansion)
        relaxation.plan(theta, posterior_of(problem, theta, expansion))
        relaxation.move(theta)
        yield theta, posterior_of(problem, theta, expansion)


def _run(task: Task, theta: Parameters, points: Floats, start: str) -> Fit:
    """Iterate until the log-likelihood has ceased to change."""
    problem = task.problem
    run = task.journal.open(f"ECME {distribution_of(theta).name}", start)
    least_change = task.settings.tol * len(problem.panel.y)
    iterations = _iterations(task, theta, linearise(problem, points))
    n_calm = 0
    while n_calm < _CALM_ITERATIONS and run.n_iter < task.settings.max_iter:
        theta, posterior = next(iterations)
        loglik = float(posterior.loglik.sum())
        n_calm = n_calm + 1 if abs(loglik - run.loglik) < least_change else 0
        run.loglik = loglik
        run.n_iter += 1
        task.journal.say_iteration(run.n_iter, f"log-likelihood {loglik:.6f}")
    task.journal.say_stage(f"ECME: log-likelihood {run.loglik:.4f} after {run.n_iter} iterations")
    if n_calm == _CALM_ITERATIONS:
        run.status = Status.CONVERGED
    else:
        run.status = Status.MAX_ITER if np.isfinite(run.loglik) else Status.DIVERGED
    return fit_at(problem, theta, posterior.phi, run)


def resume(task: Task, theta: Parameters, start: str) -> Fit:
    """Go on from an earlier fit, whose label is `start`."""
    settled = settle(task.problem, theta, task.problem.panel.population(theta.beta))
    return _run(task, theta, settled.posterior.phi, start)


def _skew_by_rule(problem: Problem, random: Ints, normal: Fit) -> Parameters:
    """Start each λ with the sign of the normal fit's sample skewness."""
    effects = (normal.points - problem.panel.population(normal.theta.beta))[:, random]
    third_moments = ((effects - effects.mean(axis=0)) ** 3).sum(axis=0)
    lam = np.where(third_moments < 0, -_FIRST_LAMBDA, _FIRST_LAMBDA)
    D = dispersion(normal.theta, random)
    Delta = symmetric_root(D) @ lam / np.sqrt(1 + lam @ lam)
    return with_effects(normal.theta, random, scaled_root(D - np.outer(Delta, Delta)), Delta)


def fit_ecme(task: Task, pooled: Pooled) -> Fit:
    """Start from the normal fit, add skewness, then add the tails."""
    structure = task.structure
    law, skewed = structure.distribution
    normal = Multistart(task.with_settings(tol=_NORMAL_TOL, max_iter=_NORMAL_MAX_ITER))
    fit = fit_normal(normal, pooled).run.advance(_NORMAL_TOL, _NORMAL_MAX_ITER).result()
    start = "normal fit"
    if skewed and len(structure.random):
        theta = _skew_by_rule(task.problem, structure.random, fit)
        if law.code == NORMAL:
            return _run(task, theta, fit.points, start)
        loose = task.with_settings(tol=max(task.settings.tol, _SKEW_NORMAL_TOL))
        fit = _run(loose, theta, fit.points, start)
        start = "skew-normal fit"
    nu = law.paper_start if structure.nu is None else structure.nu
    fit = _run(task, fit.theta._replace(law=law.code, nu=pad(nu)), fit.points, start)
    return fit._replace(theta=embed(fit.theta, structure.distribution, structure.random))
