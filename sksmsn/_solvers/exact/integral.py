"""The integrated likelihood, to a chosen accuracy."""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.likelihood import Posterior
from sksmsn._kernels.nodes import correct_posterior
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.exact.rules import count_levels, quadrature_rule
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.space import resolution
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.exceptions import IntegrationWarning

#: The most residuals that one subject's nodes may hold at once.
_MOST_CELLS = 20_000_000
#: A spread that one subject's data could not begin to detect, in its standard errors.
_NULL = 0.01


class Integral(NamedTuple):
    """Nodes fixed relative to each subject's linearised posterior, so smooth in the parameters."""

    problem: Problem
    expansion: Expansion
    levels: Ints  # (subjects,): each subject's level of rule

    def correct(self, theta: Parameters, subjects: Ints, level: int, out: Posterior) -> None:
        """Turn these subjects' linearised posteriors in `out` into exact ones."""
        problem, rule = self.problem, quadrature_rule(theta.loadings.shape[1], level)
        arguments = problem.curve.address, theta, problem.panel, self.expansion, rule, subjects, out
        nodes = len(rule.points)
        problem.over_curve(
            correct_posterior,
            *arguments,
            calls=nodes,
            size=len(subjects),
            chunk=1 + 20_000 // nodes,
        )

    def posterior(self, theta: Parameters) -> Posterior:
        out = self.problem.posterior(theta, self.expansion)
        for level in np.flatnonzero(np.bincount(self.levels)):
            self.correct(theta, np.flatnonzero(self.levels == level), int(level), out)
        return out


class Refinement(NamedTuple):
    """The result of taking ever larger rules."""

    posterior: Posterior  # by each subject's last rule
    levels: Ints  # (subjects,): that rule's level
    errors: Floats  # (subjects,): the estimated error in each log-likelihood
    enough: Ints  # (subjects,): the level from which on all rules agreed with the last


def refine(
    problem: Problem,
    expansion: Expansion,
    theta: Parameters,
    tol: float,
    most_nodes: float = np.inf,
) -> Refinement:
    """Take larger rules for each subject until its log-likelihood is within `tol`.

    With no `most_nodes`, the last few subjects are let off once the root mean square error is.
    """
    size, dim = problem.panel.n_subjects, theta.loadings.shape[1]
    integral = Integral(problem, expansion, np.zeros(size, dtype=np.int64))
    linearised, out = problem.posterior(theta, expansion), integral.posterior(theta)
    values = [linearised.loglik, out.loglik.copy()]
    errors, active = np.full(size, np.inf), np.arange(size)
    for level in range(1, count_levels(dim)):
        nodes = len(quadrature_rule(dim, level).points)
        if level > 1:
            active = active[nodes * problem.panel.sizes[active] <= _MOST_CELLS]
            if nodes > most_nodes or (most_nodes == np.inf and _total(errors) <= tol * size**0.5):
                break
        for part, source in zip(out, linearised, strict=True):
            part[active] = source[active]
        integral.correct(theta, active, level, out)
        integral.levels[active] = level
        values.append(out.loglik.copy())
        # Two rules can agree by chance, so the step before counts too.
        with np.errstate(invalid="ignore"):
            last, before = abs(values[-1] - values[-2]), abs(values[-2] - values[-3])
        errors[active] = np.maximum(last, before / 3)[active]
        active = active[~(errors[active] <= tol)]
        if len(active) == 0:
            break
    with np.errstate(invalid="ignore"):
        agree = abs(np.array(values[:0:-1]) - out.loglik) <= tol
    enough = np.minimum(len(agree) - agree.cumprod(axis=0).sum(axis=0), integral.levels)
    return Refinement(out, integral.levels, errors, enough)


def smooth_integral(
    problem: Problem, expansion: Expansion, theta: Parameters, tol: float
) -> Integral:
    """Return the integral for evaluating many times near `theta`, as derivatives do.

    Its rules are capped, more tightly the more subjects there are: their errors change slowly with
    the parameters and differ in sign between subjects, so they hardly move a maximum.
    """
    most_nodes = np.clip(2e5 / problem.panel.n_subjects, 128, 4096) * max(1e-3 / tol, 1)
    return Integral(problem, expansion, refine(problem, expansion, theta, tol, most_nodes).enough)


def _total(errors: Floats) -> float:
    return float(np.sqrt(np.sum(errors**2)))


def _without_null_directions(
    problem: Problem, expansion: Expansion, theta: Parameters
) -> Parameters:
    """Drop the directions in which Γ is next to zero, so that no nodes are spent on them."""
    L, Delta = np.hsplit(theta.loadings, [theta.loadings.shape[1] - theta.skewed])
    _, sizes, turn = np.linalg.svd(L / resolution(problem, theta, expansion)[:, None])
    if (sizes > _NULL).all():
        return theta
    return theta._replace(loadings=np.hstack([L @ turn[sizes > _NULL].T, Delta]))


def accurate_posterior(
    problem: Problem, expansion: Expansion, theta: Parameters, tol: float
) -> Posterior:
    """Return the exact posterior, with a warning if the largest rules were not enough."""
    reduced = _without_null_directions(problem, expansion, theta)
    posterior, _, errors, _ = refine(problem, expansion, reduced, tol)
    if reduced is not theta:
        full, part = (problem.posterior(at, expansion).loglik for at in (theta, reduced))
        posterior.loglik[:] += full - part
    if not _total(errors) <= 2 * tol * len(errors) ** 0.5:
        warn(
            f"The exact log-likelihood may be off by {_total(errors):.2g}: the largest integration "
            f"rule missed integration_tol={tol:g} for {np.sum(~(errors <= tol))} of {len(errors)} "
            "subjects, whose posteriors are far from the linearised ones. Try fewer random "
            "effects, or raise integration_tol to accept this.",
            IntegrationWarning,
        )
    return posterior
