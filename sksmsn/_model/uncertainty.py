"""Draws of the population parameters, for intervals that allow for their being estimated.

They come from a normal approximation to the posterior under a weak prior, the penalty's terms in D
and δ. That posterior has its mode inside the boundary, where a fit on the boundary has most of its
plausible values, and the prior counts for nothing once subjects are many.
"""

import numpy as np

from sksmsn._components.dispersion import inside_boundary
from sksmsn._components.mixing import LAWS
from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.objective import Objective, value_and_gradient
from sksmsn._kernels.records import Parameters
from sksmsn._model.model import Model
from sksmsn._solvers.bfgs import BFGS
from sksmsn._solvers.exact.rules import mirrored
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.space import coordinates_at, resolution, typical_variance
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats

DRAWS, _STEP = 128, 1e-6
#: The prior's weight, for a fit that has no penalty of its own.
_PRIOR = 0.5
#: The least curvature in the solver's coordinates, which bounds the draws where the data say
#: nothing, as on ν. The coefficients have no such bound.
_LEAST_CURVATURE = 4.0


def _mode(model: Model, problem: Problem) -> tuple[Objective, Floats, Floats]:
    """Return the posterior, its mode and a root of its covariance, on the fit's linearisation."""
    theta, structure, size = model.theta, model.structure, problem.panel.n_subjects
    expansion = problem.linearise(model.training.points, theta)
    space, fitted = coordinates_at(problem, structure, theta, expansion)
    # An exact fit is no maximum of the linearised likelihood, until that is tilted to make it one.
    tilt = value_and_gradient(Objective(space, problem.panel, expansion), fitted, 0, size)[1]
    tilt = np.nan_to_num(tilt) * model.exact
    prior = space._replace(penalty=structure.penalty or _PRIOR)
    objective = Objective(prior, problem.panel, expansion)

    def posterior(x: Floats) -> tuple[float, Floats]:
        parts = problem.over_subjects(value_and_gradient, objective, x)
        value, gradient = (sum(part[j] for part in parts) for j in (0, 1))
        return float(value - tilt @ (x - fitted)), gradient - tilt

    margin = min(0.5, 3 / np.sqrt(size)) * resolution(problem, theta, expansion)
    start = inside_boundary(theta, model.random, np.minimum(margin, model.scale), size)
    optimiser = BFGS(coordinates_at(problem, structure, start, expansion, space)[1])
    first = optimiser.x
    optimiser.climb(posterior, 1e-9)
    # Far from the fit the linearisation says little, and a tilted surface need have no maximum.
    mode = optimiser.x if abs(optimiser.x - fitted).max() < 3 else first
    hessian = BFGS(mode, 1e-5).hessian(posterior)
    values, vectors = np.linalg.eigh(hessian)
    hessian = (vectors * abs(values)) @ vectors.T
    hessian += np.diag(np.where(np.arange(len(mode)) < len(theta.beta), 1e-4, _LEAST_CURVATURE))
    return objective, mode, np.linalg.cholesky(np.linalg.inv(hessian))


def _bulk(theta: Parameters) -> Floats:
    """Return where most subjects lie, relative to β. Heavy, skewed tails drag the mean away."""
    if not theta.skewed:
        return np.zeros(len(theta.loadings))
    return (LAWS[theta.law].centring(theta.nu) + np.sqrt(2 / np.pi)) * theta.loadings[:, -1]


def _spreads(theta: Parameters, level: float) -> Floats:
    """Return the typical size of each random effect, then of an error, whatever the tails."""
    squares = theta.loadings**2
    squares[:, squares.shape[1] - theta.skewed :] *= 1 - 2 / np.pi
    variances = np.append(squares.sum(axis=1), typical_variance(theta, level))
    return np.sqrt(variances) * LAWS[theta.law].inverse_moment(theta.nu, 0.5) ** 2 + 1e-300


def _draw(model: Model, count: int | None) -> list[Parameters]:
    """The data fix the subjects' bulk and spread, so those are made to vary linearly.

    In the solver's coordinates alone, a draw of ν or Δ would drag them along. It is the inverse
    of a spread that is nearly normal, which gives Student's t for a balanced random intercept.
    """
    problem = model.problem(model.training.panel, Threads())
    objective, mode, root = _mode(model, problem)
    space, panel, level = objective.space, problem.panel, problem.level
    centre, free = unpack(space, mode), np.isnan(problem.held[panel.intercepts])
    bulk, spreads = _bulk(centre), _spreads(centre, level)
    near = [unpack(space, mode + step) for step in _STEP * np.eye(len(mode))]
    steps = mirrored(len(mode), count or max(DRAWS, 4 << len(mode).bit_length())).points @ root.T
    moves = steps @ [_bulk(theta) - bulk for theta in near] / _STEP
    changes = steps @ [_spreads(theta, level) / spreads - 1 for theta in near] / _STEP
    draws = [centre]
    for step, move, ratio in zip(steps, moves, 1 / np.maximum(1 - changes, 0.5), strict=True):
        theta = unpack(space, mode + step)
        factor = ratio * spreads / _spreads(theta, level)
        theta = theta._replace(
            loadings=theta.loadings * factor[:-1, None],
            sigma2=float(theta.sigma2 * factor[-1] ** 2),
        )
        beta = theta.beta.copy()
        beta[panel.intercepts] += free * (bulk + move - _bulk(theta))
        draws.append(theta._replace(beta=beta))
    return draws


def parameter_draws(model: Model, count: int | None = None) -> tuple[Parameters, list[Parameters]]:
    """Return the centre of the draws, and the draws, which are the same on every call."""
    if (key := f"draws {count}") not in model.cache:
        with np.errstate(all="ignore"):
            model.cache[key] = _draw(model, count)
    centre, *draws = model.cache[key]
    return centre, draws
