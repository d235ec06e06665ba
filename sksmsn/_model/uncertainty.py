"""Draws of the population parameters, for intervals that allow for their being estimated.

They come from a normal approximation to the posterior under a weak prior, the penalty's terms in D
and δ. That posterior has its mode inside the boundary, where a fit on the boundary has most of its
plausible values, and the prior counts for nothing once subjects are many.
"""

import numpy as np

from sksmsn._components.dispersion import inside_boundary
from sksmsn._components.mixing import LAWS
from sksmsn._kernels.coordinates import Coordinates, unpack
from sksmsn._kernels.records import Parameters
from sksmsn._model.model import Model
from sksmsn._solvers.bfgs import BFGS, Objective, negative_hessian
from sksmsn._solvers.exact.curvature import exact_curvature
from sksmsn._solvers.exact.rules import fewest_mirrored, mirrored
from sksmsn._solvers.linearisation import (
    linearise,
)
from sksmsn._solvers.linearised.criterion import LinearisedCriterion
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.scales import resolution, typical_variance
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats

DRAWS = 128
_FEW_DRAWS = 16
_STEP = 1e-6
#: The prior's weight, for a fit that has no penalty of its own.
_PRIOR = 0.5
#: The least curvature in the solver's coordinates, which bounds the draws where the data say
#: nothing, as on ν. That of the coefficients only keeps the matrix regular.
_LEAST_CURVATURE = 4.0
_LEAST_CURVATURE_OF_BETA = 1e-4
#: Further from the fit the linearisation says little, and a tilted surface need have no maximum.
_FURTHEST = 3


class _Tilted(Objective):
    """An objective less a linear function, which is zero at `origin`."""

    def __init__(self, objective: Objective, origin: Floats, slope: Floats) -> None:
        self._objective = objective
        self._origin = origin
        self._slope = slope

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self._objective.value_and_gradient(x)
        return float(value - self._slope @ (x - self._origin)), gradient - self._slope


def _laplace(model: Model, problem: Problem) -> tuple[Coordinates, Floats, Floats]:
    """Return coordinates, and the posterior's mode and a root of its covariance in them.

    The likelihood is the one that is linearised where the fit left the subjects.
    """
    theta = model.theta
    structure = model.structure
    size = problem.n_subjects
    expansion = linearise(problem, model.training.points, theta)
    space, fitted = coordinates_at(problem, structure, theta, expansion)
    terms = structure.global_terms
    slope = np.zeros(len(fitted))
    if model.exact:  # which is no maximum of the linearised criterion, until that is tilted
        slope = LinearisedCriterion(problem, space, terms, expansion).value_and_gradient(fitted)[1]
    with_prior = terms._replace(penalty=structure.penalty or _PRIOR)
    criterion = LinearisedCriterion(problem, space, with_prior, expansion)
    posterior = _Tilted(criterion, fitted, np.nan_to_num(slope))

    # The prior is zero on the boundary, so the search starts inside it, by less with more subjects.
    margin = min(0.5, 3 / np.sqrt(size)) * resolution(problem, theta, expansion)
    inside = inside_boundary(theta, model.effects, np.minimum(margin, model.scale), size)
    start = coordinates_at(problem, structure, inside, expansion, space)[1]
    optimiser = BFGS(start)
    optimiser.maximise(posterior, tol=1e-9)
    mode = optimiser.x if abs(optimiser.x - fitted).max() < _FURTHEST else start

    if theta.noise.df:
        curvature = exact_curvature(problem, space, with_prior, mode, model.training.points)
    else:
        curvature = negative_hessian(posterior, mode, step=1e-5)
    values, vectors = np.linalg.eigh(curvature)
    hessian = (vectors * abs(values)) @ vectors.T
    least = np.full(len(mode), _LEAST_CURVATURE)
    least[space.layout.beta] = _LEAST_CURVATURE_OF_BETA
    return space, mode, np.linalg.cholesky(np.linalg.inv(hessian + np.diag(least)))


def _bulk(theta: Parameters) -> Floats:
    """Return where most subjects lie, relative to β. Heavy, skewed tails drag the mean away."""
    if not theta.skewed:
        return np.zeros(len(theta.loadings))
    return (LAWS[theta.law].centring(theta.nu) + np.sqrt(2 / np.pi)) * theta.Delta


def _spreads(theta: Parameters, level: float) -> Floats:
    """Return the typical size of each random effect, then of an error, whatever the tails."""
    squares = theta.loadings**2
    squares[:, squares.shape[1] - theta.skewed :] *= 1 - 2 / np.pi
    variances = np.append(squares.sum(axis=1), typical_variance(theta, level))
    stretches = np.full(len(variances), LAWS[theta.law].inverse_moment(theta.nu, 0.5) ** 2)
    if theta.noise.df:  # the errors have no part in U
        stretches[-1] = 1.0
    return np.sqrt(variances) * stretches + 1e-300


def _draw(model: Model, few: bool) -> list[Parameters]:
    """The data fix the subjects' bulk and spread, so those are made to vary linearly.

    In the solver's coordinates alone, a draw of ν or Δ would drag them along. It is the inverse
    of a spread that is nearly normal, which gives Student's t for a balanced random intercept.
    """
    problem = model.problem(model.training.panel, Threads())
    space, mode, root = _laplace(model, problem)
    structure = model.structure
    panel = problem.panel
    level = problem.responses.typical
    centre = unpack(space, mode)
    free = np.isnan(problem.held[panel.intercepts])
    bulk = _bulk(centre)
    spreads = _spreads(centre, level)
    near = [unpack(space, mode + step) for step in _STEP * np.eye(len(mode))]
    # The coordinates, of which a held coefficient has one too, size the rule.
    count = max(_FEW_DRAWS, fewest_mirrored(len(mode)))
    if not few:
        count = max(DRAWS, 4 << len(mode).bit_length())
    steps = mirrored(len(mode), count).points @ root.T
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
        theta = structure.holding(theta)
        beta = theta.beta.copy()
        beta[panel.intercepts] += free * (bulk + move - _bulk(theta))
        draws.append(theta._replace(beta=beta))
    return draws


def parameter_draws(model: Model, *, few: bool = False) -> tuple[Parameters, list[Parameters]]:
    """Return the centre of the draws, and the draws, which are the same on every call."""
    if (key := "few draws" if few else "draws") not in model.cache:
        with np.errstate(all="ignore"):
            model.cache[key] = _draw(model, few)
    centre, *draws = model.cache[key]
    return centre, draws
