"""The integrated likelihood: its value to a chosen accuracy, and its maximum."""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.likelihood import Posterior
from sksmsn._kernels.nodes import correct_posterior
from sksmsn._kernels.objective import Objective
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._messages import warn
from sksmsn._solvers.ascent import Ascent
from sksmsn._solvers.fixed_point import settle
from sksmsn._solvers.problem import Fit, Problem, Settings, Structure
from sksmsn._solvers.rules import rung
from sksmsn._solvers.space import coordinates_at
from sksmsn._typing import Floats, Ints
from sksmsn.exceptions import IntegrationWarning

_GRADIENT_STEP = 1e-6
_MOST_ROUNDS = 8


class Integral(NamedTuple):
    """Nodes fixed relative to each subject's linearised posterior, so smooth in the parameters."""

    problem: Problem
    expansion: Expansion
    levels: Ints  # (subjects,): each subject's rung on the ladder of rules

    def _correct(self, theta: Parameters, subjects: Ints, level: int, out: Posterior) -> None:
        problem, rule = self.problem, rung(theta.loadings.shape[1], level)
        assert rule is not None
        arguments = problem.curve.address, theta, problem.panel, self.expansion, rule, subjects, out
        chunk = 1 + 20_000 // len(rule.points)
        problem.threads.over(len(subjects), correct_posterior, *arguments, chunk=chunk)
        problem.curve.raise_if_interrupted()

    def posterior(self, theta: Parameters) -> Posterior:
        out = self.problem.posterior(theta, self.expansion)
        for level in np.flatnonzero(np.bincount(self.levels)):
            self._correct(theta, np.flatnonzero(self.levels == level), int(level), out)
        return out

    @classmethod
    def refined(
        cls, problem: Problem, expansion: Expansion, theta: Parameters, tol: float
    ) -> tuple["Integral", Posterior, Floats]:
        """Raise each subject's level until the next rule agrees with it to within `tol`.

        Also returns the posterior by that next rule, and each subject's disagreement.
        """
        size = problem.panel.n_subjects
        integral = cls(problem, expansion, np.zeros(size, dtype=np.int64))
        linearised, out = problem.posterior(theta, expansion), integral.posterior(theta)
        errors, active, level = np.full(size, np.inf), np.arange(size), 1
        while len(active) and rung(theta.loadings.shape[1], level) is not None:
            coarse = out.loglik[active]
            for values, source in zip(out, linearised, strict=True):
                values[active] = source[active]
            integral._correct(theta, active, level, out)
            integral.levels[active] = level - 1
            errors[active] = abs(out.loglik[active] - coarse)
            active, level = active[~(errors[active] <= tol)], level + 1
        return integral, out, errors


def warn_if_inaccurate(errors: Floats, tol: float) -> None:
    """Warn if the subjects that no rule satisfied spoil the total."""
    missed = errors[~(errors <= tol)]
    if not missed.sum() <= tol * len(errors):
        warn(
            f"The exact log-likelihood may be off by {missed.sum():.2g}: the largest integration "
            f"rule missed integration_tol={tol:g} for {len(missed)} of {len(errors)} subjects. "
            "Their posteriors are far from the linearised ones; try fewer random effects, or "
            "raise integration_tol to accept this.",
            IntegrationWarning,
        )


def fit_exact(
    problem: Problem, structure: Structure, settings: Settings, start: Fit, integration_tol: float
) -> Fit:
    """Maximise the integrated likelihood, placing the nodes anew until that gains nothing."""
    theta, size = start.theta, problem.panel.n_subjects
    expansion, linearised, _ = settle(problem, theta, start.points)
    space, x = coordinates_at(problem, structure, theta, expansion)
    ascent = Ascent(x, hessian_step=1e-3)
    ascent.measure(Objective(space, problem.panel, expansion))  # nearly the same, and far cheaper

    def objective(x: Floats) -> tuple[float, Floats]:
        points = x + _GRADIENT_STEP * np.eye(len(x) + 1, len(x), -1)
        values = np.array([integral.posterior(unpack(space, point)).loglik for point in points])
        return float(values[0].sum()), (values[1:] - values[0]).sum(axis=1) / _GRADIENT_STEP

    converged, n_iter = False, 0
    while True:
        integral, posterior, errors = Integral.refined(problem, expansion, theta, integration_tol)
        settings.report(1, f"exact: log-likelihood {posterior.loglik.sum():.4f}")
        if converged or n_iter == min(settings.max_iter, _MOST_ROUNDS):
            break
        before = integral.posterior(theta).loglik.sum()
        settled = ascent.climb(objective, 1e-7 * size)
        converged = settled and ascent.value - before < 0.01 + 0.1 * integration_tol * size**0.5
        theta, n_iter = unpack(space, ascent.x), n_iter + 1
        expansion, linearised, _ = settle(problem, theta, linearised.phi)
    warn_if_inaccurate(errors, integration_tol)
    return Fit(theta, posterior, linearised.phi, start.scale, converged, start.n_iter + n_iter)
