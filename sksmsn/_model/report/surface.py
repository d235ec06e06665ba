"""The subjects' log-likelihoods around a fit, in coordinates that suit finite differences."""

from dataclasses import dataclass, replace

import numpy as np

from sksmsn._components.dispersion import distribution_of, nu_of, scaled_root, shift, with_effects
from sksmsn._components.penalty import penalty_at
from sksmsn._kernels.coordinates import Coordinates, unpack
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._model.model import Model
from sksmsn._solvers.exact.ascent import fine
from sksmsn._solvers.exact.integral import Integral
from sksmsn._solvers.exact.objective import ExactObjective
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.space import coordinates_at, resolution, whitening_axes
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats

#: The solves of a costly curve that one step along every coordinate may take.
_SOLVES = 400_000


@dataclass(frozen=True)
class Surface:
    """The likelihood as a function of u, which is zero at the fit and free of units.

    The expansion points stay where the fit left them, and an exact fit's nodes are placed once.
    """

    problem: Problem
    expansion: Expansion
    objective: ExactObjective | None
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
            loglik = self.problem.posterior(theta, self.expansion).loglik
        else:
            loglik = self.objective.evaluate(theta).loglik
        return loglik + penalty_at(theta, space.random, space.penalty, space.tail_penalty) / len(
            loglik
        )

    def gradient(self, u: Floats) -> Floats:
        """Return the gradient of the exact total."""
        assert self.objective is not None
        x = self.centre + self.axes @ u
        return self.axes.T @ self.objective.value_and_gradient(self.space, x)[1]

    def along(self, axes: Floats) -> "Surface":
        """Return the surface whose unit steps are the columns of `axes`."""
        return replace(self, axes=self.axes @ axes)


def surface_at(model: Model, threads: Threads, *, hold_nu: bool, inside: bool = False) -> Surface:
    """Return the training data's surface. With `inside`, a boundary fit is moved just off it."""
    problem, theta, random = model.problem(model.training.panel, threads), model.theta, model.random
    expansion = problem.linearise(model.training.points, theta)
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
    axes[:p, :p] = whitening_axes(problem, space, expansion)  # or collinear terms would look flat
    objective = None
    if model.exact:
        at, tol = unpack(space, centre), model.integration_tol
        most = fine(problem, tol).most_nodes
        if problem.curve.is_costly:  # a curvature needs more nodes than a maximum does
            most = np.clip(_SOLVES / (problem.n_subjects * len(centre)), most, 4 * most)
        integral = Integral(problem, at, expansion.phi, tol, most, slack=4)
        objective = ExactObjective.of(integral, at, len(centre))
    return Surface(problem, expansion, objective, space, centre, axes)
