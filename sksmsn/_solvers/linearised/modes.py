"""Look for subjects' other fixed points.

Where the curve bends sharply or has a kink, a subject can have several expansion points that each
reproduce themselves. A probe pushes every subject away from its own, iterates at fixed population
parameters, and sees where each comes to rest.
"""

from collections.abc import Iterator

import numpy as np

from sksmsn._kernels.panel import resized
from sksmsn._kernels.records import Expansion, Parameters, Posterior
from sksmsn._solvers.linearisation import move_points, posterior_of, row_changes
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.scales import typical_variance
from sksmsn._utils.typing import Floats

#: Rounding can cost a precision matrix its definiteness where σ² is tiny. Its diagonal is raised
#: by this share.
_JITTER = 1e-9


class ModeSearch:
    """Probes around one fit, whose subjects' posterior is `home`."""

    def __init__(
        self, problem: Problem, theta: Parameters, expansion: Expansion, home: Posterior
    ) -> None:
        self._problem = problem
        self._theta = theta
        self._expansion = expansion
        self._home = home
        self._control = problem.controls.modes

        B = theta.loadings
        self._dim = B.shape[1]
        identity = np.eye(self._dim)
        weight = home.weight[:, None, None]
        variance = typical_variance(theta, problem.responses.typical)
        self._precisions = home.weight / variance
        #: (subjects, k, k): the information on φ in each subject's rows.
        self._information = expansion.gram[:, :-1, :-1] * (weight / variance)
        precision = identity * weight + B.T @ self._information @ B
        precision *= 1 + _JITTER * identity
        #: (subjects, k, dim): roots of the posterior covariances of φ.
        self._roots = B @ np.linalg.inv(np.linalg.cholesky(precision)).transpose(0, 2, 1)

    def finds_any(self) -> bool:
        """Whether two probes, along the diagonal, find any other fixed point."""
        diagonal = np.ones(self._dim)
        return self._probe(diagonal) is not None or self._probe(-diagonal) is not None

    def proposals(self) -> Iterator[Floats]:
        """Yield expansion points to restart from: each subject's best, then each probe's finds."""
        axes = np.eye(self._dim)
        directions = np.vstack([np.ones(self._dim), axes, self._control.far_push_factor * axes])
        probes = map(self._probe, np.vstack([directions, -directions]))
        ends = [self._home, *(end for end in probes if end is not None)]
        logliks = np.array([end.loglik for end in ends])
        points = np.array([end.phi for end in ends])

        # A choice gives each subject's place in `ends`, where zero is home.
        choices = [logliks.argmax(axis=0)]
        choices += [j * np.isfinite(logliks[j]) for j in range(1, len(ends))]
        subjects = np.arange(len(self._home.loglik))
        seen = {round(self._home.loglik.sum(), 1)}
        for choice in choices:
            total = round(logliks[choice, subjects].sum(), 1)
            if total not in seen:  # equal totals mark the same set of modes
                seen.add(total)
                yield points[choice, subjects]

    def _squared_distances(self, phi: Floats) -> Floats:
        """Return how far each subject's curve is from its curve at home, in the errors' scale."""
        offset = phi - self._home.phi
        if not self._problem.n_inner_columns:
            return np.einsum("ia,iab,ib->i", offset, self._information, offset)
        panel = self._problem.panel
        changes = row_changes(panel, self._expansion.rows[:, :-1], offset)
        return self._precisions * np.bincount(panel.subject, changes**2)

    def _probe(self, direction: Floats) -> Posterior | None:
        """Return the posterior at rest, or None if no subject rests away from home.

        The log-likelihood is minus infinity for subjects that came home or still roam.
        """
        problem = self._problem
        theta = self._theta
        control = self._control
        expansion = self._expansion.copy()
        push = resized(self._roots @ (control.push * direction), expansion.phi.shape[1])
        move_points(problem, expansion, push, theta, self._home.weight, central=False)
        relaxation = None
        for _ in range(control.max_steps):
            posterior = posterior_of(problem, theta, expansion)
            away = self._squared_distances(posterior.phi) > control.home_radius**2
            if not away.any():
                return None
            relaxation = relaxation or AitkenRelaxation(problem, theta, expansion)
            resting = relaxation.plan(theta, posterior) < control.resting_gap
            if resting[away].all():
                break
            relaxation.leave(~away)
            relaxation.move(theta, central=False)
        found = away & resting
        posterior.loglik[~found] = -np.inf
        return posterior if found.any() else None
