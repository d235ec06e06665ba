"""The subjects' log-likelihoods around a fit, in coordinates that suit finite differences."""

from dataclasses import dataclass, replace

import numpy as np

from sksmsn._components.dispersion import distribution_of, nu_of, scaled_root, shift, with_effects
from sksmsn._kernels.coordinates import Coordinates, unpack
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._model.model import Model
from sksmsn._solvers.exact.ascent import fine
from sksmsn._solvers.exact.integral import Integral
from sksmsn._solvers.exact.objective import ExactObjective
from sksmsn._solvers.problem import Problem, Structure
from sksmsn._solvers.space import beta_information, coordinates_at, resolution
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats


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
        """Return each subject's log-likelihood."""
        if self.objective is None:
            return self.problem.posterior(self.parameters(u), self.expansion).loglik
        return self.objective.evaluate(self.parameters(u)).loglik

    def gradient(self, u: Floats) -> Floats:
        """Return the gradient of the exact total."""
        assert self.objective is not None
        x = self.centre + self.axes @ u
        return self.axes.T @ self.objective.value_and_gradient(self.space, x)[1]

    def along(self, axes: Floats) -> "Surface":
        """Return the surface whose unit steps are the columns of `axes`."""
        return replace(self, axes=self.axes @ axes)


def _beta_axes(problem: Problem, space: Coordinates, expansion: Expansion) -> Floats:
    """Whiten β by its information under normality, so collinear terms do not look flat."""
    matrix = beta_information(problem, space.origin, expansion) / problem.panel.n_subjects
    values, vectors = np.linalg.eigh(np.nan_to_num(space.basis.T @ matrix @ space.basis))
    return vectors / np.sqrt(np.where(values > 1e-13 * max(values[-1], 1), values, 1.0))


def surface_at(model: Model, threads: Threads, *, hold_nu: bool, inside: bool = False) -> Surface:
    """Return the training data's surface. With `inside`, a boundary fit is moved just off it."""
    problem, theta, random = model.problem(model.training.panel, threads), model.theta, model.random
    expansion = problem.linearise(model.training.points)
    root, Delta = theta.loadings[random, : len(random)], shift(theta, random)
    if inside and model.on_boundary:
        ridge = np.diag((0.01 * resolution(problem, theta, expansion)[random]) ** 2)
        root = scaled_root(root @ root.T + ridge)
    # Δ is exactly zero where the symmetric fit won, and that need not be a stationary point.
    theta = with_effects(theta, random, root, Delta if Delta.any() else None)
    nu = nu_of(theta) if hold_nu else None
    structure = Structure(distribution_of(theta), nu, random, model.diagonal, theta.noise)
    space, centre = coordinates_at(problem, structure, theta, expansion)
    axes, p = np.eye(len(centre)), len(theta.beta)
    axes[:p, :p] = _beta_axes(problem, space, expansion)
    objective = None
    if model.exact:
        at, accuracy = unpack(space, centre), fine(problem, model.integration_tol)
        objective = ExactObjective.of(Integral(problem, at, expansion.phi, *accuracy[:2]), at)
    return Surface(problem, expansion, objective, space, centre, axes)
