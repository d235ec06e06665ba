"""The subjects' log-likelihoods around a fit, in coordinates that suit finite differences."""

from dataclasses import dataclass, replace

import numpy as np

from sksmsn._components.dispersion import distribution_of, nu_of, scaled_root, with_effects
from sksmsn._kernels.coordinates import Coordinates, unpack
from sksmsn._kernels.records import Parameters
from sksmsn._model.model import Model
from sksmsn._solvers.criterion import Criterion
from sksmsn._solvers.exact.criterion import ExactCriterion
from sksmsn._solvers.exact.integral import Integral, integrate
from sksmsn._solvers.exact.search import final_accuracy
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised.restricted import RestrictedCriterion, criterion_for
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.scales import resolution, whitening_axes
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats

#: Sampled subjects may err this many times more in a curvature, as their errors have no one sign.
_SAMPLING_SLACK = 4
#: Just off the boundary is this share of what one subject's data can resolve.
_INSIDE = 0.01


@dataclass(frozen=True)
class Surface:
    """The likelihood as a function of u, which is zero at the fit and free of units.

    The expansion points stay where the fit left them, and an exact fit's nodes are placed once.
    """

    problem: Problem
    linearised: Criterion  # restricted, if the fit was
    exact: ExactCriterion | None  # if the fit is an exact one
    centre: Floats  # (size,): the fit, in the solver's coordinates
    axes: Floats  # (size, size): their change per unit of u

    @property
    def size(self) -> int:
        return len(self.centre)

    @property
    def space(self) -> Coordinates:
        return self.linearised.space

    @property
    def is_restricted(self) -> bool:
        return isinstance(self.linearised, RestrictedCriterion)

    def parameters(self, u: Floats) -> Parameters:
        return unpack(self.space, self.centre + self.axes @ u)

    def loglik(self, u: Floats) -> Floats:
        """Return each subject's log-likelihood, with an equal share of any penalty."""
        return (self.exact or self.linearised).by_subject(self.centre + self.axes @ u)

    def gradient(self, u: Floats) -> Floats:
        """Return the gradient of the total."""
        x = self.centre + self.axes @ u
        return self.axes.T @ (self.exact or self.linearised).value_and_gradient(x)[1]

    def along(self, axes: Floats) -> "Surface":
        """Return the surface whose unit steps are the columns of `axes`."""
        return replace(self, axes=self.axes @ axes)


def surface_at(model: Model, threads: Threads, *, hold_nu: bool, inside: bool = False) -> Surface:
    """Return the training data's surface. With `inside`, a boundary fit is moved just off it."""
    problem = model.problem(model.training.panel, threads)
    theta = model.theta
    random = model.random
    expansion = linearise(problem, model.training.points, theta)
    root = theta.root[random]
    if inside and model.on_boundary:
        margin = _INSIDE * resolution(problem, theta, expansion)[random]
        root = scaled_root(root @ root.T + np.diag(margin**2))
    # Δ is exactly zero where the symmetric fit won, and that need not be a stationary point.
    Delta = theta.Delta[random]
    skewed = Delta.any() or (theta.skewed and model.penalty)
    theta = with_effects(theta, random, root, Delta if skewed else None)
    nu = nu_of(theta) if hold_nu else None
    structure = model.structure._replace(distribution=distribution_of(theta), nu=nu)

    space, centre = coordinates_at(problem, structure, theta, expansion)
    beta = space.layout.beta
    axes = np.eye(len(centre))
    # Without this, collinear terms would look flat.
    axes[beta, beta] = whitening_axes(problem, space.origin, expansion, space.basis)
    terms = structure.global_terms
    exact = None
    if model.exact:
        at = unpack(space, centre)
        integral = _integral_for_curvature(model, problem, at, len(centre))
        exact = ExactCriterion(integral, space, terms, at, expected_gradients=len(centre))
    linearised = criterion_for(problem, structure, space, expansion)
    return Surface(problem, linearised, exact, centre, axes)


def _integral_for_curvature(
    model: Model, problem: Problem, theta: Parameters, n_coordinates: int
) -> Integral:
    tol = model.settings.integration_tol
    control = problem.controls.ascent
    for_maximum = final_accuracy(problem, tol).max_nodes
    affordable = control.curvature_evaluations / (problem.n_subjects * n_coordinates)
    max_nodes = np.clip(affordable, for_maximum, control.curvature_node_factor * for_maximum)
    points = model.training.points
    return integrate(
        problem, theta, points, tol, max_nodes=max_nodes, sampling_slack=_SAMPLING_SLACK
    )
