"""The subjects' log-likelihoods around a fit, in coordinates that suit finite differences."""

from dataclasses import dataclass, replace

import numpy as np

from sksmsn._components.dispersion import distribution_of, nu_of, scaled_root, shift, with_effects
from sksmsn._kernels.coordinates import Coordinates, unpack
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._model.model import Model
from sksmsn._solvers.exact.integral import Integral, smooth_integral
from sksmsn._solvers.problem import Problem, Structure
from sksmsn._solvers.space import coordinates_at, resolution, typical_variance
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats


@dataclass(frozen=True)
class Surface:
    """The likelihood as a function of u, which is zero at the fit and free of units.

    The expansion points, and the nodes of an exact fit, stay where the fit left them.
    """

    problem: Problem
    expansion: Expansion
    integral: Integral | None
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
        if self.integral is None:
            return self.problem.posterior(self.parameters(u), self.expansion).loglik
        return self.integral.posterior(self.parameters(u)).loglik

    def along(self, axes: Floats) -> "Surface":
        """Return the surface whose unit steps are the columns of `axes`."""
        return replace(self, axes=self.axes @ axes)


def _beta_axes(problem: Problem, space: Coordinates, expansion: Expansion) -> Floats:
    """Whiten β by its information under normality, so collinear terms do not look flat."""
    theta, design, owner = space.origin, problem.panel.design, problem.panel.owner
    unit = resolution(problem, theta, expansion)
    gram = expansion.gram[:, :-1, :-1] * np.outer(unit, unit)
    gram /= typical_variance(theta, problem.level)
    root = theta.loadings / unit[:, None]
    precision = np.linalg.solve(np.eye(len(unit)) + gram @ (root @ root.T), gram)
    matrix = np.empty((len(owner), len(owner)))
    for j, parameter in enumerate(owner):
        matrix[j] = design[:, j] @ (design * precision[:, parameter, owner]) / len(design)
    basis = space.basis / unit[owner, None]
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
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
    integral = None
    if model.exact:
        at = unpack(space, centre)
        integral = smooth_integral(problem, expansion, at, model.integration_tol)
    return Surface(problem, expansion, integral, space, centre, axes)
