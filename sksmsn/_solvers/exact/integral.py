"""Each subject's integrated likelihood and posterior means, to a chosen accuracy."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from sksmsn._kernels.records import Parameters
from sksmsn._solvers.exact.adaptive import PILOT, adapted, at_modes, propose
from sksmsn._solvers.exact.nodes import Nodes, Proposal, Sampler, normalise
from sksmsn._solvers.exact.rules import nearly_linear_rules
from sksmsn._solvers.problem import Problem
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.exceptions import IntegrationWarning

T = TypeVar("T")
_FEWEST_NODES, _MOST_NODES, _CHEAP = 64, 2**17, 2000
#: The most nodes at the default tolerance, where each is a solve of differential equations.
_COSTLY_NODES = 2500
#: A subject that needs this many nodes has its rule chosen again, from larger trials.
_STUBBORN = 4096
#: Below this total variation from the linearised posterior, the exact one is hardly bent.
_MILD = 0.15
#: With so many rows for each coordinate, a posterior seldom has long arms.
_RICH = 4


def _sampling_error(weights: Floats) -> Floats:
    """Judge Sobol' points by how their blocks differ, and how fast that falls with size."""
    small, large = (weights.reshape(len(weights), n, -1).sum(2).std(1, ddof=1) * n for n in (64, 8))
    rate = np.clip(large / (small + 1e-300), 1 / 8, 8**-0.5)
    return np.where(weights.any(axis=1), large * rate, np.inf)


class Integral:
    """Takes larger rules until the root mean square error of the log-likelihoods is within `tol`.

    A subject first gets Gauss-Hermite rules on its linearised posterior, whose closed form serves
    as a control variate. If those do not agree, it gets Sobol' points adapted to its posterior.
    If taken `separately`, each must meet `tol`, and its nodes do not depend on the others.
    """

    def __init__(
        self, problem: Problem, theta: Parameters, points: Floats, tol: float,
        most_nodes: float | None = None, slack: float = 1.0, *, separately: bool = False,
    ) -> None:  # fmt: skip
        make, self._separately = Sampler if separately else Sampler.aligned, separately
        problem = problem.loosened(theta, points, tol / 2)
        expansion = at_modes(problem, theta, points)
        self.posterior = problem.posterior(theta, expansion)
        self.sampler = make(problem, theta, problem.tilted(theta, expansion, self.posterior.weight))
        self.tol, self._asked, size = tol, tol, problem.panel.n_subjects
        if most_nodes is None and problem.is_censored:  # a few would use up everyone's allowance
            censored = np.bincount(problem.panel.subject, problem.panel.sides != 0) > 0
            self.tol *= max(censored.mean(), 0.1) ** 0.5
        if most_nodes is None:
            costly = problem.curve.is_costly
            most_nodes = _COSTLY_NODES * max(1e-3 / tol, 1) if costly else _MOST_NODES
        self._linearised = problem.posterior(theta, self.sampler.expansion)
        self.errors, self._mismatch = np.full(size, np.inf), np.zeros(size)
        self.rules = nearly_linear_rules(self.sampler.dim, self.sampler.weak)
        #: The first of `rules` that was enough for each subject, or minus its number of points.
        self.levels = np.zeros(size, dtype=np.int64)
        self._try_product_rules(most_nodes)
        self.adapted = self._worst(np.ones(size)) if self.sampler.dim else np.zeros(0, np.int64)
        if problem.curve.is_costly:  # so few Sobol' points would do no better
            self.adapted = self.adapted[~(self.errors[self.adapted] < 3 * tol)]
        if len(self.adapted):
            self.tol *= slack
            self._adapt(most_nodes)

    @property
    def error(self) -> float:
        """The estimated error of the total."""
        return float(np.sqrt(np.sum(self.errors**2)))

    def _worst(self, cost: Floats) -> Ints:
        """Return the subjects whose errors are cheapest to cut, as many as `tol` needs."""
        squares = np.nan_to_num(self.errors**2, nan=1e100, posinf=1e100)
        if self._separately:
            return np.flatnonzero(squares > self.tol**2)
        order = np.argsort(squares / cost, kind="stable")
        allowed = self.tol**2 * len(squares)
        if squares.sum() <= allowed:
            return order[:0]
        chosen = order[np.cumsum(squares[order]) > 0.7 * allowed]
        return np.sort(chosen[squares[chosen] > 0.7 * self.tol**2])

    def _record(self, nodes: Nodes) -> Floats:
        """Keep what these nodes say, and return their weights."""
        subjects, (loglik, weights) = nodes.subjects, nodes.weights()
        x, u = np.nan_to_num(nodes.x), (weights * nodes.exact.u).sum(axis=1)
        phi = self.sampler.parameters(subjects, weights[:, None] @ x)[:, 0]
        if nodes.linear is not None:
            total, shares = normalise(nodes.log_weights + nodes.linear.log)
            closed = self._linearised
            self._mismatch[subjects] = 0.5 * abs(weights - shares).sum(axis=1)
            loglik += closed.loglik[subjects] - total
            phi += (
                closed.phi[subjects] - self.sampler.parameters(subjects, shares[:, None] @ x)[:, 0]
            )
            u *= closed.weight[subjects] / (shares * nodes.linear.u).sum(axis=1)
        out = self.posterior
        out.loglik[subjects], out.phi[subjects], out.weight[subjects] = loglik, phi, u
        return weights

    def _try_product_rules(self, most_nodes: float) -> None:
        values, active = [self._linearised.loglik], np.arange(len(self.errors))
        panel = self.sampler.problem.panel
        measured = np.bincount(panel.subject, panel.sides == 0, panel.n_subjects)
        rich = measured >= _RICH * self.sampler.dim
        for level, rule in enumerate(self.rules):
            if level > 1 and len(rule.points) > most_nodes:
                break
            self.sampler.in_batches(
                lambda part: self._record(self.sampler.draw(active[part], rule)).size,  # noqa: B023
                len(active), len(rule.points),
            )  # fmt: skip
            self.levels[active] = level
            values.append(self.posterior.loglik.copy())
            if level:
                # Two rules can agree by chance, so the step before counts too.
                last, before = abs(values[-1] - values[-2]), abs(values[-2] - values[-3])
                # Nor do they see the arms of a bent posterior, which a poor match betrays.
                unseen = np.where(rich, 3, 25) * self._mismatch**4
                change = np.maximum(last, before / np.where(rich & (level > 1), 10, 3)) / min(
                    level, 2
                )
                self.errors[active] = np.maximum(change, unseen)[active]
                active = np.intersect1d(active, self._worst(np.ones(len(self.errors))))
                if level > 1:  # leave those that the remaining rules will not reach
                    reach = self.tol * 5.0 ** (len(self.rules) - 1 - level)
                    active = active[self.errors[active] < reach]
                if not len(active):
                    break
        agree = abs(np.array(values[:0:-1]) - self.posterior.loglik) <= self.tol
        self.levels = np.minimum(len(agree) - agree.cumprod(axis=0).sum(axis=0), self.levels)
        # A rule can be right in value and not in slope, so take a larger one while that is cheap.
        cheap = sum(len(rule.points) * len(self.levels) <= _CHEAP for rule in self.rules)
        self.levels = np.maximum(self.levels, cheap - 1)

    def _adapt(self, most_nodes: float) -> None:
        sampler, subjects = self.sampler, self.adapted
        costly = sampler.problem.curve.is_costly
        mild = (self._mismatch[subjects] < _MILD) | costly
        parts = sampler.in_batches(
            lambda part: propose(sampler, subjects[part], mild=mild[part]),
            len(subjects),
            8 * PILOT * sampler.dim,
        )
        self.proposal = Proposal(*map(np.concatenate, zip(*parts, strict=True)))
        following, chosen = self.proposal.take(np.arange(len(subjects))), np.arange(len(subjects))
        sizes, cost = np.full(len(subjects), _FEWEST_NODES), np.full(len(self.errors), np.inf)
        self.errors[subjects], retried = 0.02, np.zeros(len(subjects), dtype=bool)

        def run(group: Ints, size: int, part: slice) -> None:
            slots = group[part]
            stubborn = size >= _STUBBORN or (size > 256) & (self.errors[subjects[slots]] > 0.025)
            if len(again := slots[stubborn & ~retried[slots]]) and not costly:
                following.put(again, propose(sampler, subjects[again], 4 * PILOT))
                retried[again] = True
            self.proposal.put(slots, proposal := following.take(slots))
            nodes = sampler.draw_adapted(subjects[slots], size, proposal)
            self.errors[nodes.subjects] = _sampling_error(self._record(nodes))
            following.put(slots, adapted(proposal, nodes))

        while len(chosen):
            growth = np.where(self.errors[subjects[chosen]] > 6 * self.tol, 4, 2)
            sizes[chosen] = np.minimum(
                sizes[chosen] * growth, 2 ** int(np.log2(max(most_nodes, 128)))
            )
            for size in np.unique(sizes[chosen]).tolist():
                group = chosen[sizes[chosen] == size]
                sampler.in_batches(partial(run, group, size), len(group), size * 2 * sampler.dim)
            # The largest rules are slow, so they are spent only to keep clear of a warning.
            near = self.error < 1.5 * self.tol * len(cost) ** 0.5
            limit = min(most_nodes, 2 * _STUBBORN) if near else most_nodes
            cost[subjects] = np.where(2 * sizes <= limit, sizes, np.inf)
            chosen = np.flatnonzero(
                np.isin(subjects, self._worst(cost)) & (cost[subjects] < np.inf)
            )
        self.levels[subjects] = -sizes

    def over_nodes(self, task: Callable[[Nodes], T], *, largest: bool = False) -> list[T]:
        """Run a task on the nodes that were enough for each subject, batch by batch.

        A task that has no control variate should ask for the `largest` product rule.
        """
        sampler, results = self.sampler, []
        levels = np.where(largest & (self.levels >= 0), len(self.rules) - 1, self.levels)

        def run(subjects: Ints, level: int, part: slice) -> T:
            if level >= 0:
                return task(sampler.draw(subjects[part], self.rules[level]))
            proposal = self.proposal.take(np.searchsorted(self.adapted, subjects[part]))
            return task(sampler.draw_adapted(subjects[part], -level, proposal))

        for level in np.unique(levels).tolist():
            subjects = np.flatnonzero(levels == level)
            calls = len(self.rules[level].points) if level >= 0 else -2 * level * sampler.dim
            results += sampler.in_batches(partial(run, subjects, level), len(subjects), calls)
        return results

    def warn_if_rough(self) -> None:
        errors, tol = self.errors, self._asked
        if not self.error <= 2 * tol * len(errors) ** 0.5:
            advice = "Try fewer random effects, or raise integration_tol to accept this."
            if self.sampler.problem.curve.is_costly:
                advice = (
                    "Differential equations get few nodes, which can also move standard errors by "
                    "a sixth. Lower integration_tol for more nodes, or raise it to accept this."
                )
            warn(
                f"The exact log-likelihood may be off by {self.error:.2g}: the largest integration "
                f"rule missed integration_tol={tol:g} for {np.sum(~(errors <= tol))} of "
                f"{len(errors)} subjects. {advice}",
                IntegrationWarning,
            )
