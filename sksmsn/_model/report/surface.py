"""The subjects' log-likelihoods around a fit, in coordinates that suit finite differences."""

from dataclasses import dataclass, replace

import numpy as np

from sksmsn._components.dispersion import distribution_of, nu_of, scaled_root, shift, with_effects
from sksmsn._components.penalty import penalty_at
from sksmsn._kernels.coordinates import Coordinates, unpack
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._model.model import Model
from sksmsn._solvers.exact.criterion import ExactCriterion
from sksmsn._solvers.exact.integral import integrate
from sksmsn._solvers.exact.search import final_accuracy
from sksmsn._solvers.linearisation import (
    linearise,
    posterior_of,
)
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.scales import resolution, whitening_axes
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats

#: Sampled subjects may err this many times more in a curvature, as their errors have no one sign.
_SAMPLING_SLACK = 4


@dataclass(frozen=True)
class Surface:
    """The likelihood as a function of u, which is zero at the fit and free of units.

    The expansion points stay where the fit left them, and an exact fit's nodes are placed once.
    """

    problem: Problem
    expansion: Expansion
    objective: ExactCriterion | None
    space: Coordinates
    centre: Floats  # (size,): the fit, in the solver's coordinates
    axes: Floats  # (size, size): their change per unit of u

    @property
    def size(self) -> int:
        return len(self.centre)

    def parameters(self, u: Floats) -> Parameters:
        return unpack(self.space, self.centre + self.axes @ u)

    def loglik(self, u: Floats) -> Floats:
        """Return each subject's log-likelihood, with an equal share of any penalty."""
        theta, space = self.parameters(u), self.space
        if self.objective is None:
            loglik = posterior_of(self.problem, theta, self.expansion).loglik
        else:
            loglik = self.objective.logliks(theta)
        return loglik + penalty_at(theta, space.random, space.penalty, space.tail_penalty) / len(
            loglik
        )

    def gradient(self, u: Floats) -> Floats:
        """Return the gradient of the exact total."""
        assert self.objective is not None
        x = self.centre + self.axes @ u
        return self.axes.T @ self.objective.value_and_gradient(x)[1]

    def along(self, axes: Floats) -> "Surface":
        """Return the surface whose unit steps are the columns of `axes`."""
        return replace(self, axes=self.axes @ axes)


def surface_at(model: Model, threads: Threads, *, hold_nu: bool, inside: bool = False) -> Surface:
    """Return the training data's surface. With `inside`, a boundary fit is moved just off it."""
    problem, theta, random = model.problem(model.training.panel, threads), model.theta, model.random
    expansion = linearise(problem, model.training.points, theta)
    root, Delta = theta.loadings[random, : len(random)], shift(theta, random)
    if inside and model.on_boundary:
        ridge = np.diag((0.01 * resolution(problem, theta, expansion)[random]) ** 2)
        root = scaled_root(root @ root.T + ridge)
    # Δ is exactly zero where the symmetric fit won, and that need not be a stationary point.
    skewed = Delta.any() or (theta.skewed and model.penalty)
    theta = with_effects(theta, random, root, Delta if skewed else None)
    nu = nu_of(theta) if hold_nu else None
    structure = model.structure._replace(distribution=distribution_of(theta), nu=nu)
    space, centre = coordinates_at(problem, structure, theta, expansion)
    axes, p = np.eye(len(centre)), len(theta.beta)
    # Without this, collinear terms would look flat.
    axes[:p, :p] = whitening_axes(problem, space.origin, expansion, space.basis)
    objective = None
    if model.exact:
        at = unpack(space, centre)
        tol = model.settings.integration_tol
        control = problem.controls.ascent
        for_maximum = final_accuracy(problem, tol).max_nodes
        affordable = control.curvature_evaluations / (problem.n_subjects * len(centre))
        max_nodes = np.clip(affordable, for_maximum, control.curvature_node_factor * for_maximum)
        integral = integrate(
            problem, at, expansion.phi, tol, max_nodes=max_nodes, sampling_slack=_SAMPLING_SLACK
        )
        objective = ExactCriterion(integral, space, at, n_gradients=len(centre))
    return Surface(problem, expansion, objective, space, centre, axes)
