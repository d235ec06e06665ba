"""Each subject's integrated likelihood and posterior means, to a chosen accuracy.

Every subject is linearised at each mode of its posterior. With one mode it gets growing rules of
adaptive Gauss-Hermite quadrature. If it has several, or if its rules do not agree, it gets
importance sampling instead. Both stop when the root mean square of the subjects' estimated errors
is within the tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from sksmsn._kernels.records import Expansion, Parameters, Posterior
from sksmsn._solvers.exact.estimates import Estimates
from sksmsn._solvers.exact.importance import CALLS_PER_NODE, Experience, ImportanceSampling
from sksmsn._solvers.exact.modes import Basins, find_basins
from sksmsn._solvers.exact.quadrature import refine_quadrature
from sksmsn._solvers.exact.rules import Rule, product_rules
from sksmsn._solvers.exact.sampler import Nodes, Proposal, Sampler
from sksmsn._solvers.joint import as_joint
from sksmsn._solvers.linearisation import linearise, posterior_of, with_interaction
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.tolerances import loosened
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.exceptions import IntegrationWarning

T = TypeVar("T")


@dataclass(frozen=True)
class Integral:
    """The subjects' integrals, and the rules that were enough for them."""

    posterior: Posterior
    errors: Floats  # (subjects,): the estimated error of each log-likelihood
    tol: float  # as it was asked for
    problem: Problem  # the subjects' own, in joint form, with an ODE's tolerances as nodes had them
    basins: Basins
    shares: Floats  # (basins,): of their subjects' likelihoods
    sampler: Sampler  # whose subjects are the basins
    rules: list[Rule]
    rule_index: Ints  # (basins,): each one's place in `rules`, unless it was sampled
    n_sobol: Ints  # (basins,): its number of Sobol' points if it was, and else zero
    proposal: Proposal | None  # for the `sampled` basins, in order
    experience: Experience | None  # of those
    drawn: list[Nodes]  # their nodes at every size, if they were kept

    @property
    def sampled(self) -> Ints:
        return np.flatnonzero(self.n_sobol)

    @property
    def modes(self) -> Floats:
        """Each subject's parameters at its highest mode."""
        return self.basins.phi[: self.basins.n_subjects]

    @property
    def expansion(self) -> Expansion:
        """Each subject's linearisation there."""
        expansion = self.sampler.expansion
        if not self.basins.has_extras:
            return expansion
        return expansion.take(np.arange(len(self.errors)), np.arange(len(self.problem.panel.y)))

    @property
    def error(self) -> float:
        """The estimated error of the total log-likelihood."""
        return float(np.sqrt(np.sum(self.errors**2)))

    @property
    def allowance(self) -> float:
        """The error of the total that the tolerance allows."""
        return self.tol * len(self.errors) ** 0.5

    @property
    def is_inaccurate(self) -> bool:
        return not self.error <= self.problem.controls.quadrature.warn_above * self.allowance

    def over_nodes(
        self,
        task: Callable[[Nodes], T],
        *,
        largest: bool = False,
        max_nodes: int | None = None,
        salt: int = 0,
    ) -> list[T]:
        """Run a task on each basin's nodes, batch by batch.

        A task that has no control variate should ask for the `largest` product rule. A basin gets
        at most `max_nodes`, a power of two, and another `salt` gives it other Sobol' points.
        """
        sampler = self.sampler
        sampled = self.sampled
        n_sobol = self.n_sobol
        indices = np.full_like(self.rule_index, len(self.rules) - 1) if largest else self.rule_index
        if max_nodes is not None:
            n_sobol = np.minimum(n_sobol, max_nodes)
            n_small = sum(len(rule.points) <= max_nodes for rule in self.rules)
            indices = np.minimum(indices, max(n_small - 1, 0))

        def on_sobol(subjects: Ints, size: int, part: slice) -> T:
            assert self.proposal is not None
            proposal = self.proposal.take(np.searchsorted(sampled, subjects[part]))
            return task(sampler.draw_adapted(subjects[part], size, proposal, salt=salt))

        def on_rule(subjects: Ints, rule: Rule, part: slice) -> T:
            return task(sampler.draw(subjects[part], rule))

        results = []
        sizes = np.unique(n_sobol[sampled])[::-1].tolist()
        if self.drawn and max_nodes is None and not salt:
            final = [one.take(n_sobol[one.subjects] == one.x.shape[1]) for one in self.drawn]
            results += sampler.problem.threads.map(task, [one for one in final if len(one.x)])
            sizes = []
        for size in sizes:
            subjects = np.flatnonzero(n_sobol == size)
            calls = CALLS_PER_NODE * size * sampler.dim
            results += sampler.in_batches(partial(on_sobol, subjects, size), len(subjects), calls)
        for index in np.unique(indices[n_sobol == 0]).tolist():
            subjects = np.flatnonzero((indices == index) & (n_sobol == 0))
            rule = self.rules[index]
            results += sampler.in_batches(
                partial(on_rule, subjects, rule), len(subjects), len(rule.points)
            )
        return results

    @property
    def largest_rule(self) -> int:
        """The most nodes that any basin has."""
        sizes = np.array([len(rule.points) for rule in self.rules])[self.rule_index]
        return int(np.where(self.n_sobol, self.n_sobol, sizes).max())

    def warn_if_inaccurate(self, shortfall: float = 0.0) -> None:
        """`shortfall` is how far below the maximum a fit that ends here may be."""
        problem = self.problem
        control = problem.controls.quadrature
        size = len(self.errors)
        allowed_shortfall = max(control.warn_above * self.allowance, control.warn_above_shortfall)
        if not self.is_inaccurate and shortfall <= allowed_shortfall:
            return
        cause = "its nodes are too few to place the maximum more closely"
        if self.is_inaccurate:
            n_missed = np.sum(~(self.errors <= self.tol))
            cause = (
                f"the largest integration rule missed integration_tol={self.tol:g} for {n_missed} "
                f"of {size} subjects"
            )
        advice = "Try fewer random effects, or raise integration_tol to accept this."
        if problem.curve.is_integrated:
            advice = (
                "Differential equations get few nodes, which can also move standard errors by "
                "a sixth. Lower integration_tol for more nodes, or raise it to accept this."
            )
        bound = control.errors_in_bound * self.error + shortfall
        warn(
            f"The exact log-likelihood may be off by up to {bound:.2g}: {cause}. {advice}",
            IntegrationWarning,
        )


def integrate(
    problem: Problem,
    theta: Parameters,
    points: Floats,
    tol: float,
    *,
    max_nodes: float | None = None,
    node_limit: float = np.inf,
    sampling_slack: float = 1.0,
    jointly: bool = True,
    earlier: Experience | None = None,
    keep_nodes: bool = False,
) -> Integral:
    """Integrate each subject's likelihood, seeking its mode from its row of `points`.

    `max_nodes` asks for a rough integral, whereas a `node_limit` only cuts a full one short.
    Sampled subjects may err `sampling_slack` times more than `tol`. Unless the subjects are taken
    `jointly`, each must meet `tol` by itself, and its nodes do not depend on the others. An
    `earlier` experience saves time, and so does `keep_nodes` if `Integral.over_nodes` is to follow.
    """
    control = problem.controls.quadrature
    problem, theta = as_joint(problem, theta)
    problem = loosened(problem, theta, points, tol / 2)
    multimodal = problem.controls.multimodal
    effort = multimodal.quick if tol > multimodal.quick_above_tol else multimodal.careful
    basins = find_basins(problem, theta, points, effort, multimodal.least_share * tol)
    estimates = _first_estimates(basins.problem(problem), theta, basins, jointly)
    sampler = estimates.sampler

    target = tol
    if max_nodes is None:
        max_nodes = control.max_nodes * max(control.default_tol / tol, 1)
        if problem.is_censored:
            censored = np.bincount(problem.panel.subject, problem.panel.sides != 0) > 0
            target *= max(censored.mean(), control.least_censored_share) ** 0.5
    max_nodes = min(max_nodes, node_limit, control.node_limit)

    must_sample = basins.is_shared.copy()  # as no linear model has several modes
    if earlier is not None:
        must_sample |= earlier.known(estimates)
    estimates.set_aside(must_sample)
    rules = product_rules(sampler.dim, sampler.alignment.n_weak)
    rule_index = refine_quadrature(estimates, rules, target, max_nodes)

    sampled = estimates.worst(target)
    sampled = sampled[~(estimates.errors[sampled] < control.keep_product_rule_within * tol)]
    sampled = np.union1d(sampled, np.flatnonzero(must_sample))
    n_sobol = np.zeros(len(basins.owners), dtype=np.int64)
    sampling = None
    if sampler.dim and len(sampled):
        sampling = ImportanceSampling(estimates, sampled, earlier, keep_nodes)
        sampling.refine(target * sampling_slack, max_nodes)
        n_sobol[sampled] = sampling.sizes

    by_basin = estimates.posterior
    loglik, shares = basins.totals(by_basin.loglik)
    return Integral(
        posterior=Posterior(
            loglik=loglik,
            phi=basins.average(by_basin.phi, shares),
            weight=basins.average(by_basin.weight, shares),
            distance=by_basin.distance[: basins.n_subjects],
        ),
        errors=np.sqrt(np.bincount(basins.owners, estimates.weighted_errors**2)),
        tol=tol,
        problem=problem,
        basins=basins,
        shares=shares,
        sampler=sampler,
        rules=rules,
        rule_index=rule_index,
        n_sobol=n_sobol,
        proposal=sampling.used if sampling else None,
        experience=sampling.experience if sampling else None,
        drawn=sampling.drawn if sampling else [],
    )


def weighed_basins(problem: Problem, theta: Parameters, points: Floats) -> tuple[Basins, Floats]:
    """Return the subjects' basins, and their shares closely enough for drawing from them."""
    control = problem.controls.multimodal
    tol = control.quick_above_tol
    basins = find_basins(problem, theta, points, control.careful, control.least_share * tol)
    if not basins.has_extras:
        return basins, np.ones(len(points))
    max_nodes = problem.controls.ascent.screening_nodes
    integral = integrate(problem, theta, points, tol, max_nodes=max_nodes, jointly=False)
    return integral.basins, integral.shares


def _first_estimates(
    problem: Problem, theta: Parameters, basins: Basins, jointly: bool
) -> Estimates:
    """Linearise at the modes. The subjects of `problem` are the basins."""
    expansion = linearise(problem, basins.phi, theta)
    at_mode = posterior_of(problem, theta, expansion)
    expansion = with_interaction(problem, theta, expansion, at_mode.weight)
    sampler = Sampler(problem, theta, expansion, jointly=jointly, log_shares=basins.log_shares)
    return Estimates(sampler, basins, at_mode, posterior_of(problem, theta, expansion))
