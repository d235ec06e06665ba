"""Each subject's integrated likelihood and posterior means, to a chosen accuracy.

Every subject is first linearised at its posterior mode, and gets growing rules of adaptive
Gauss-Hermite quadrature. The linearised model is their control variate:

    L ≈ L_linear · Σ w p(y, x) / Σ w p_linear(y, x)

where L_linear is Theorem 1's closed form. The rule's error largely cancels in that ratio, and
wholly for a linear curve. A subject whose rules do not agree gets importance sampling instead, on
ever more Sobol' points. Both stop when the root mean square of the subjects' estimated errors is
within the tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from sksmsn._kernels.records import Parameters, Posterior
from sksmsn._solvers.exact.proposals import adapted, at_modes, propose
from sksmsn._solvers.exact.rules import Rule, product_rules
from sksmsn._solvers.exact.sampler import Nodes, Proposal, Sampler, normalise
from sksmsn._solvers.linearisation import posterior_of, with_interaction
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.tolerances import loosened
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.exceptions import IntegrationWarning

T = TypeVar("T")
#: For scheduling: a sampled node calls the curve about this often for each coordinate, and the
#: choice of a proposal about this often for each node of its pilot.
_CALLS_PER_NODE = 2
_CALLS_PER_PILOT_NODE = 8
#: Sobol' points are judged in this many blocks, and in this many that are larger.
_SMALL_BLOCKS = 64
_LARGE_BLOCKS = 8


@dataclass(frozen=True)
class Integral:
    """The subjects' integrals, and the rules that were enough for them."""

    posterior: Posterior
    errors: Floats  # (subjects,): the estimated error of each log-likelihood
    tol: float  # as it was asked for
    sampler: Sampler
    rules: list[Rule]
    rule_index: Ints  # (subjects,): each one's place in `rules`, unless it was sampled
    n_sobol: Ints  # (subjects,): its number of Sobol' points if it was, and else zero
    proposal: Proposal | None  # for the `sampled` subjects, in order

    @property
    def sampled(self) -> Ints:
        return np.flatnonzero(self.n_sobol)

    @property
    def modes(self) -> Floats:
        return self.sampler.expansion.phi

    @property
    def error(self) -> float:
        """The estimated error of the total log-likelihood."""
        return _total(self.errors)

    def over_nodes(self, task: Callable[[Nodes], T], *, largest: bool = False) -> list[T]:
        """Run a task on each subject's nodes, batch by batch.

        A task that has no control variate should ask for the `largest` product rule.
        """
        sampler = self.sampler
        sampled = self.sampled

        def on_sobol(subjects: Ints, size: int, part: slice) -> T:
            assert self.proposal is not None
            proposal = self.proposal.take(np.searchsorted(sampled, subjects[part]))
            return task(sampler.draw_adapted(subjects[part], size, proposal))

        def on_rule(subjects: Ints, rule: Rule, part: slice) -> T:
            return task(sampler.draw(subjects[part], rule))

        results = []
        for size in np.unique(self.n_sobol[sampled])[::-1].tolist():
            subjects = np.flatnonzero(self.n_sobol == size)
            calls = _CALLS_PER_NODE * size * sampler.dim
            results += sampler.in_batches(partial(on_sobol, subjects, size), len(subjects), calls)
        indices = np.full_like(self.rule_index, len(self.rules) - 1) if largest else self.rule_index
        for index in np.unique(indices[self.n_sobol == 0]).tolist():
            subjects = np.flatnonzero((indices == index) & (self.n_sobol == 0))
            rule = self.rules[index]
            results += sampler.in_batches(
                partial(on_rule, subjects, rule), len(subjects), len(rule.points)
            )
        return results

    def warn_if_inaccurate(self) -> None:
        problem = self.sampler.problem
        size = len(self.errors)
        if self.error <= problem.controls.quadrature.warn_above * self.tol * size**0.5:
            return
        advice = "Try fewer random effects, or raise integration_tol to accept this."
        if problem.curve.is_integrated:
            advice = (
                "Differential equations get few nodes, which can also move standard errors by "
                "a sixth. Lower integration_tol for more nodes, or raise it to accept this."
            )
        warn(
            f"The exact log-likelihood may be off by {self.error:.2g}: the largest integration "
            f"rule missed integration_tol={self.tol:g} for {np.sum(~(self.errors <= self.tol))} of "
            f"{size} subjects. {advice}",
            IntegrationWarning,
        )


def integrate(
    problem: Problem,
    theta: Parameters,
    points: Floats,
    tol: float,
    *,
    max_nodes: float | None = None,
    sampling_slack: float = 1.0,
    jointly: bool = True,
) -> Integral:
    """Integrate each subject's likelihood, seeking its mode from its row of `points`.

    Sampled subjects may err `sampling_slack` times more than `tol`. Unless the subjects are taken
    `jointly`, each must meet `tol` by itself, and its nodes do not depend on the others.
    """
    control = problem.controls.quadrature
    problem = loosened(problem, theta, points, tol / 2)
    expansion = at_modes(problem, theta, points)
    at_mode = posterior_of(problem, theta, expansion)
    expansion = with_interaction(problem, theta, expansion, at_mode.weight)
    sampler = Sampler(problem, theta, expansion, jointly=jointly)

    target = tol
    if max_nodes is None:
        max_nodes = control.max_nodes * max(control.default_tol / tol, 1)
        if problem.is_censored:
            censored = np.bincount(problem.panel.subject, problem.panel.sides != 0) > 0
            target *= max(censored.mean(), control.least_censored_share) ** 0.5
    max_nodes = min(max_nodes, control.node_limit)

    estimates = _Estimates(sampler, at_mode, posterior_of(problem, theta, expansion), jointly)
    rules = product_rules(sampler.dim, sampler.alignment.n_weak)
    rule_index = _refine_quadrature(estimates, rules, target, max_nodes)

    sampled = estimates.worst(target)
    sampled = sampled[~(estimates.errors[sampled] < control.keep_product_rule_within * tol)]
    n_sobol = np.zeros(problem.n_subjects, dtype=np.int64)
    proposal = None
    if sampler.dim and len(sampled):
        sampling = _ImportanceSampling(estimates, sampled)
        n_sobol[sampled] = sampling.refine(target * sampling_slack, max_nodes)
        proposal = sampling.used
    return Integral(
        estimates.posterior, estimates.errors, tol, sampler, rules, rule_index, n_sobol, proposal
    )


def _total(errors: Floats) -> float:
    return float(np.sqrt(np.sum(errors**2)))


class _Estimates:
    """Each subject's latest results and their error, while its rule grows."""

    def __init__(
        self, sampler: Sampler, posterior: Posterior, linearised: Posterior, jointly: bool
    ) -> None:
        """`posterior` is overwritten, all but its distances. `linearised` is the closed form."""
        self.sampler = sampler
        self.control = sampler.problem.controls.quadrature
        self.posterior = posterior
        self.linearised = linearised
        self.errors = np.full(len(posterior.loglik), np.inf)
        #: The total variation distance between the exact and the linearised posterior.
        self.mismatch = np.zeros(len(posterior.loglik))
        self._jointly = jointly

    def update(self, nodes: Nodes) -> Floats:
        """Keep what these nodes say, and return their posterior probabilities."""
        subjects = nodes.subjects
        x = np.nan_to_num(nodes.x)

        def mean_phi(probabilities: Floats) -> Floats:
            return self.sampler.parameters(subjects, probabilities[:, None] @ x)[:, 0]

        loglik, weights = nodes.weights()
        phi = mean_phi(weights)
        u = (weights * nodes.exact.u).sum(axis=1)
        if nodes.linear is not None:  # correct each by the rule's error on the linearised model
            linear_loglik, linear_weights = normalise(nodes.log_weights + nodes.linear.log)
            closed = self.linearised
            loglik += closed.loglik[subjects] - linear_loglik
            phi += closed.phi[subjects] - mean_phi(linear_weights)
            u *= closed.weight[subjects] / (linear_weights * nodes.linear.u).sum(axis=1)
            self.mismatch[subjects] = 0.5 * abs(weights - linear_weights).sum(axis=1)
        self.posterior.loglik[subjects] = loglik
        self.posterior.phi[subjects] = phi
        self.posterior.weight[subjects] = u
        return weights

    def worst(self, tol: float, cost: Floats | float = 1.0) -> Ints:
        """Return the subjects whose errors are cheapest to cut, as many as `tol` needs."""
        squares = np.nan_to_num(self.errors**2, nan=1e100, posinf=1e100)
        if not self._jointly:
            return np.flatnonzero(squares > tol**2)
        allowed = tol**2 * len(squares)
        if squares.sum() <= allowed:
            return np.zeros(0, dtype=np.int64)
        share = self.control.allowance_share
        order = np.argsort(squares / cost, kind="stable")
        chosen = order[np.cumsum(squares[order]) > share * allowed]
        return np.sort(chosen[squares[chosen] > share * tol**2])


def _refine_quadrature(
    estimates: _Estimates, rules: list[Rule], tol: float, max_nodes: float
) -> Ints:
    """Give the worst subjects each rule in turn. Return the first that was enough for each."""
    sampler = estimates.sampler
    control = estimates.control
    panel = sampler.problem.panel
    n_measured = np.bincount(panel.subject, panel.sides == 0, panel.n_subjects)
    rich = n_measured >= control.rich_rows * sampler.dim

    def update(subjects: Ints, rule: Rule, part: slice) -> None:
        estimates.update(sampler.draw(subjects[part], rule))

    active = np.arange(panel.n_subjects)
    last_index = np.zeros(panel.n_subjects, dtype=np.int64)
    history = [estimates.linearised.loglik]  # and then the log-likelihoods after each rule
    for index, rule in enumerate(rules):
        # An error needs two rules, so every subject gets those whatever their size.
        if index >= 2 and len(rule.points) > max_nodes:
            break
        sampler.in_batches(partial(update, active, rule), len(active), len(rule.points))
        last_index[active] = index
        history.append(estimates.posterior.loglik.copy())
        if index == 0:
            continue
        estimates.errors[active] = _quadrature_errors(estimates, history, rich)[active]
        active = np.intersect1d(active, estimates.worst(tol))
        if index >= 2:  # leave those that the remaining rules will not bring within tol
            reachable = tol * control.best_improvement ** (len(rules) - 1 - index)
            active = active[estimates.errors[active] < reachable]
        if not len(active):
            break

    # A subject needs only the first rule from which all later ones agree with its final value.
    agrees = abs(np.array(history[1:]) - estimates.posterior.loglik) <= tol
    n_agreeing = agrees[::-1].cumprod(axis=0).sum(axis=0)
    enough = np.minimum(len(agrees) - n_agreeing, last_index)
    n_cheap = sum(len(rule.points) * panel.n_subjects <= control.cheap_nodes for rule in rules)
    return np.maximum(enough, n_cheap - 1)


def _quadrature_errors(estimates: _Estimates, history: list[Floats], rich: np.ndarray) -> Floats:
    """Estimate the last rule's errors from its last two changes, and from the mismatch."""
    control = estimates.control
    last_change = abs(history[-1] - history[-2])
    earlier_change = abs(history[-2] - history[-3])
    if len(history) == 3:  # the earlier change was from the linearised model itself
        change = np.maximum(last_change, earlier_change / control.earlier_change_divisor)
    else:
        divisor = np.where(
            rich, control.earlier_change_divisor_if_rich, control.earlier_change_divisor
        )
        # Once the rules converge, a change is mostly the error of the smaller one.
        change = np.maximum(last_change, earlier_change / divisor) / 2
    factor = np.where(rich, control.unseen_factor_if_rich, control.unseen_factor)
    return np.maximum(change, factor * estimates.mismatch**4)


def _sampling_errors(weights: Floats) -> Floats:
    """Estimate the error of each row's mean over Sobol' points, from blocks of them.

    The spread of the blocks' means falls by some factor from the small blocks to the large. It is
    taken to fall once more by that factor, which lies between the rates 1/n and 1/√n.
    """

    def spread(n_blocks: int) -> Floats:
        totals = weights.reshape(len(weights), n_blocks, -1).sum(axis=2)
        return totals.std(axis=1, ddof=1) * n_blocks

    large = spread(_LARGE_BLOCKS)
    fall = np.clip(large / (spread(_SMALL_BLOCKS) + 1e-300), 1 / _LARGE_BLOCKS, _LARGE_BLOCKS**-0.5)
    return np.where(weights.any(axis=1), large * fall, np.inf)


class _ImportanceSampling:
    """Ever more Sobol' points for some subjects. A *slot* is a position among those subjects."""

    def __init__(self, estimates: _Estimates, subjects: Ints) -> None:
        self._estimates = estimates
        self._subjects = subjects
        self._control = control = estimates.control
        sampler = estimates.sampler
        mild = (estimates.mismatch[subjects] < control.mild_mismatch) | control.always_try_straight
        pilot = sampler.problem.controls.proposal.pilot_nodes
        parts = sampler.in_batches(
            lambda part: propose(sampler, subjects[part], mild=mild[part]),
            len(subjects),
            _CALLS_PER_PILOT_NODE * pilot * sampler.dim,
        )
        #: The proposal of each subject's latest nodes, and the one that those led to.
        self.used = Proposal(*map(np.concatenate, zip(*parts, strict=True)))
        self._next = self.used.take(np.arange(len(subjects)))
        self._reconsidered = np.zeros(len(subjects), dtype=bool)

    def refine(self, tol: float, max_nodes: float) -> Ints:
        """Sample until `tol` is met or no rule may grow, and return each subject's size."""
        estimates = self._estimates
        subjects = self._subjects
        control = self._control
        sampler = estimates.sampler
        largest = 2 ** int(np.log2(max(max_nodes, control.min_sobol)))
        sizes = np.full(len(subjects), control.min_sobol // 2)  # as the first round doubles it
        estimates.errors[subjects] = control.first_error
        cost = np.full(len(estimates.errors), np.inf)
        slots = np.arange(len(subjects))
        while len(slots):
            far = estimates.errors[subjects[slots]] > control.fourfold_above * tol
            sizes[slots] = np.minimum(sizes[slots] * np.where(far, 4, 2), largest)
            for size in np.unique(sizes[slots]).tolist():
                group = slots[sizes[slots] == size]
                calls = _CALLS_PER_NODE * size * sampler.dim
                sampler.in_batches(partial(self._sample, group, size), len(group), calls)

            near = _total(estimates.errors) < control.near_enough * tol * len(cost) ** 0.5
            limit = min(max_nodes, control.near_enough_nodes) if near else max_nodes
            may_grow = 2 * sizes <= limit
            cost[subjects] = np.where(may_grow, sizes, np.inf)
            slots = np.flatnonzero(np.isin(subjects, estimates.worst(tol, cost)) & may_grow)
        return sizes

    def _sample(self, group: Ints, size: int, part: slice) -> None:
        """Give some slots `size` new nodes, and adapt their proposals to those."""
        slots = group[part]
        estimates = self._estimates
        sampler = estimates.sampler
        controls = sampler.problem.controls
        again = slots[self._is_stubborn(slots, size) & ~self._reconsidered[slots]]
        if len(again) and controls.allows(Remedy.NEW_PROPOSAL):
            self._next.put(again, propose(sampler, self._subjects[again], thorough=True))
            self._reconsidered[again] = True

        proposal = self._next.take(slots)
        self.used.put(slots, proposal)
        nodes = sampler.draw_adapted(self._subjects[slots], size, proposal)
        estimates.errors[nodes.subjects] = _sampling_errors(estimates.update(nodes))
        self._next.put(slots, adapted(proposal, nodes, controls.proposal))

    def _is_stubborn(self, slots: Ints, size: int) -> np.ndarray:
        control = self._control
        poor = self._estimates.errors[self._subjects[slots]] > control.stubborn_early_error
        return (size >= control.stubborn_nodes) | (poor & (size > control.stubborn_early_nodes))
