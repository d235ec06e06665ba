"""Look for other fixed points.

Where the curve bends sharply or has a kink, a subject can have several expansion points that
each reproduce themselves. A short probe finds out whether any subject here does.
"""

from collections.abc import Iterator

import numpy as np

from sksmsn._kernels.likelihood import Posterior
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.space import typical_variance
from sksmsn._utils.typing import Floats

#: How far a probe starts from the fit, and within what it has returned, in posterior deviations.
_PUSH, _HOME = 2.0, 0.15
_MOST_STEPS = 15


class ModeSearch:
    """Pushes every subject the same way in its own posterior, and sees where it comes to rest."""

    def __init__(
        self, problem: Problem, theta: Parameters, expansion: Expansion, posterior: Posterior
    ) -> None:
        self.problem, self.theta, self.expansion, self.home = problem, theta, expansion, posterior
        B = theta.loadings
        precision = posterior.weight[:, None, None] / typical_variance(theta, problem.level)
        self._metric = expansion.gram[:, :-1, :-1] * precision
        inner = np.eye(B.shape[1]) * posterior.weight[:, None, None] + B.T @ self._metric @ B
        # Rounding can cost `inner` its definiteness where σ² is tiny.
        inner *= 1 + 1e-9 * np.eye(B.shape[1])
        self._roots = B @ np.linalg.inv(np.linalg.cholesky(inner)).transpose(0, 2, 1)

    def probe(self, direction: Floats) -> Posterior | None:
        """Return the posterior at rest, with no likelihood for subjects that came home or roam."""
        problem, theta, expansion = self.problem, self.theta, self.expansion.copy()
        push = self._roots @ (_PUSH * direction)
        problem.move(expansion, push, theta, self.home.weight, rough=True)
        relaxation = None
        for _ in range(_MOST_STEPS):
            posterior = problem.posterior(theta, expansion)
            offset = posterior.phi - self.home.phi
            away = np.einsum("ia,iab,ib->i", offset, self._metric, offset) > _HOME**2
            if not away.any():
                return None
            relaxation = relaxation or AitkenRelaxation(problem, theta, expansion)
            resting = relaxation.aim(theta, posterior) < 1e-4
            if resting[away].all():
                break
            relaxation.leave(~away)
            relaxation.move(theta, rough=True)
        posterior.loglik[~(away & resting)] = -np.inf
        return posterior if (away & resting).any() else None

    def finds_any(self) -> bool:
        ones = np.ones(self.theta.loadings.shape[1])
        return self.probe(ones) is not None or self.probe(-ones) is not None

    def proposals(self) -> Iterator[Floats]:
        """Yield expansion points to restart from: each subject's best, then each probe's finds."""
        dim = self.theta.loadings.shape[1]
        axes = np.vstack([np.ones(dim), np.eye(dim), 2.5 * np.eye(dim)])
        found = [p for d in np.vstack([axes, -axes]) if (p := self.probe(d)) is not None]
        logliks = np.array([self.home.loglik, *(p.loglik for p in found)])
        points = np.array([self.home.phi, *(p.phi for p in found)])
        choices = [logliks.argmax(axis=0)]
        choices += [j * np.isfinite(logliks[j]) for j in range(1, len(logliks))]
        subjects, seen = np.arange(logliks.shape[1]), {round(self.home.loglik.sum(), 1)}
        for choice in choices:
            if (total := round(logliks[choice, subjects].sum(), 1)) not in seen:
                seen.add(total)
                yield points[choice, subjects]
