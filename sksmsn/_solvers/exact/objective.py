"""The exact log-likelihood as a smooth function of the parameters, near its nodes."""

from copy import copy
from functools import partial

import numpy as np

from sksmsn._components.error_models import count_noise
from sksmsn._components.penalty import penalty_at
from sksmsn._kernels.anchors import Anchored
from sksmsn._kernels.coordinates import Coordinates, pull_back, unpack
from sksmsn._kernels.exact_score import Scores, anchor, integrate
from sksmsn._kernels.likelihood import Score
from sksmsn._kernels.nodes import Batch
from sksmsn._kernels.penalty import add_penalty
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.exact.integral import Integral
from sksmsn._solvers.exact.nodes import Nodes, Sampler, normalise
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.space import typical_variance
from sksmsn._utils.typing import Floats, Ints

_NOISE_STEP = 1e-6
#: A node is dropped if its weight is below this share of the average.
_NEGLIGIBLE = 1e-4
_MANY_SOLVES, _MOST_TANGENTS = 200_000, 50_000_000


def on_linearised(offsets: Ints, x: Floats, log_weights: Floats, unit: Floats) -> Anchored:
    """Return nodes that all cover the linearised posteriors."""
    none, flat, deep = np.zeros(0, dtype=np.int64), np.zeros((0, 0)), np.zeros((0, 0, 0))
    adapted = np.full(len(unit), -1)
    return Anchored(
        offsets, x, log_weights, unit, adapted, deep, none, none, 0, flat, deep, flat, none
    )


def _tangents(problem: Problem, offsets: Ints, phi: Floats) -> tuple[Floats, Ints]:
    """Return `Anchored.tangents` and `cells` for nodes at `phi`, by forward differences."""
    k, ends = phi.shape[1], np.cumsum(np.diff(offsets) * problem.panel.sizes)
    tangents, cells = np.empty((ends[-1], k + 1)), np.append(0, ends[:-1])
    steps = np.vstack([np.zeros(k), np.diag(0.01 * problem.steps)])

    def fill(lo: int, hi: int) -> None:
        for i in range(lo, hi):
            at = phi[offsets[i] : offsets[i + 1]]
            copies = problem.take(np.full(len(at), i)).alone()
            f, *moved = (copies.evaluate(at + step).reshape(len(at), -1).T for step in steps)
            slopes = np.nan_to_num((np.stack(moved, 2) - f[..., None]) / steps[1:].diagonal())
            both = np.dstack([slopes, f - (slopes * at).sum(axis=2)])
            tangents[cells[i] : ends[i]] = both.reshape(-1, k + 1)

    problem.over_curve(fill, calls=(1 + k) * len(phi) / len(cells), chunk=1, bounded=True)
    return tangents, cells


class ExactObjective:
    """The likelihood on nodes that are anchored to each subject's linear model."""

    def __init__(
        self, problem: Problem, theta: Parameters, expansion: Expansion, nodes: Anchored
    ) -> None:
        """`nodes` holds latent vectors x under `theta`, and is changed in place."""
        self.problem, self.expansion, self.nodes = problem, expansion, nodes
        self._subjects = np.arange(problem.panel.n_subjects)
        self._variance = typical_variance(theta, problem.level)
        anchor(self._batch(theta), nodes)

    @classmethod
    def of(cls, integral: Integral, theta: Parameters, passes: int = 0) -> "ExactObjective":
        """Take an integral's nodes. `theta` is as it was given to the integral.

        If so many `passes` of a costly curve would be slow, its derivatives at the nodes are taken
        once. The score at `theta` is the same, and the nodes move little from there.
        """
        sampler, size = integral.sampler, len(integral.levels)
        parts = integral.over_nodes(partial(_keep, sampler))
        owners, x, log_weights, phi, precision = map(np.concatenate, zip(*parts, strict=True))
        order, adapted = np.argsort(owners, kind="stable"), integral.adapted
        offsets = np.concatenate([[0], np.bincount(owners, minlength=size).cumsum()])
        unit = np.nan_to_num(1 / np.sqrt(integral.posterior.weight), nan=1.0, posinf=1.0)
        nodes = on_linearised(offsets, x[order] @ sampler.turn.T, log_weights[order], unit)
        if len(adapted):
            nodes.adapted[adapted] = np.arange(len(adapted))
            first = np.unique(owners[integral.levels[owners] < 0], return_index=True)[1]
            nodes = nodes._replace(
                turn=sampler.turn @ integral.proposal.turn, edge=integral.proposal.edge,
                first=first * sampler.depth, depth=sampler.depth, phi=phi, precision=precision,
            )  # fmt: skip
        problem, k = sampler.problem, len(theta.loadings)
        slow = problem.curve.is_costly and passes * len(x) * (1 + k) > _MANY_SOLVES
        if slow and problem.panel.sizes[owners].sum() * (1 + k) < _MOST_TANGENTS:
            at = sampler.parameters(owners[order], x[order, None])[:, 0]
            tangents, cells = _tangents(problem, offsets, at)
            nodes = nodes._replace(tangents=tangents, cells=cells)
        return cls(sampler.problem, theta, sampler.expansion, nodes)

    def without_tangents(self) -> "ExactObjective":
        """Return the same likelihood, with the curve differentiated wherever the nodes move."""
        twin = copy(self)
        twin.nodes = self.nodes._replace(tangents=np.zeros((0, 0)))
        return twin

    def _batch(self, theta: Parameters) -> Batch:
        problem = self.problem
        return Batch(problem.curve.address, theta, problem.panel, self.expansion, self._subjects)

    def evaluate(self, theta: Parameters, with_score: bool = False) -> Scores:
        problem, total, (k, dim) = self.problem, len(self.nodes.points), theta.loadings.shape
        size = len(self._subjects) * with_score
        out = Scores(
            np.empty(len(self._subjects)), np.zeros((size, k)), np.zeros((size, k, dim)),
            np.zeros((size, 3)), np.empty(total),
        )  # fmt: skip
        calls = (1 + k * with_score) * total / len(self._subjects)
        variance = typical_variance(theta, problem.level) / self._variance
        arguments = self._batch(theta), problem.steps, self.nodes, variance, out, with_score
        chunk, share = 1 + int(4000 / calls), 1 / (1 + k) if self.nodes.tangents.size else 1.0
        problem.over_curve(integrate, *arguments, calls=share * calls, chunk=chunk)
        return out

    def gradient(self, space: Coordinates, x: Floats, scores: Scores) -> Floats:
        """Return the penalised total's gradient at x, given the subjects' `scores` there."""
        panel = self.problem.panel
        by_beta = np.einsum("ia,ia->a", panel.design, scores.centre[:, panel.owner])
        total = Score(by_beta, scores.loadings.sum(axis=0), scores.scalars.sum(axis=0))
        if space.penalty:
            add_penalty(unpack(space, x), space.random, space.penalty, space.tail_penalty, total)
        gradient = pull_back(space, x, total)
        # As in the linearised fit, differences keep error models free of derivative code.
        for j in range(len(x) - count_noise(space.origin.noise), len(x)):
            moved = self.evaluate(unpack(space, x + _NOISE_STEP * (np.arange(len(x)) == j)))
            gradient[j] = (moved.loglik - scores.loglik).sum() / _NOISE_STEP
        return gradient

    def value_and_gradient(self, space: Coordinates, x: Floats) -> tuple[float, Floats]:
        theta = unpack(space, x)
        scores = self.evaluate(theta, with_score=True)
        penalty = penalty_at(theta, space.random, space.penalty, space.tail_penalty)
        return float(scores.loglik.sum()) + penalty, self.gradient(space, x, scores)


def _keep(sampler: Sampler, nodes: Nodes) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """Return the subject, x and log weight of each node that counts, and its own linear models."""
    weights, k = nodes.weights()[1], len(sampler.theta.loadings)
    if nodes.linear is not None:
        weights = weights + normalise(nodes.log_weights + nodes.linear.log)[1]
    least = np.minimum(_NEGLIGIBLE / weights.shape[1], weights.max(axis=1, keepdims=True))
    kept = np.nonzero(weights >= least)
    owners, phi, precision = nodes.subjects[kept[0]], np.zeros((0, k)), np.zeros((0, k + 1, k + 1))
    if nodes.path is not None and nodes.path.size:
        phi = nodes.path[kept].reshape(-1, k)
        repeated = sampler.problem.take(owners.repeat(sampler.depth)).alone()
        expansion = repeated.linearise(
            phi, sampler.theta, nodes.exact.u[kept].repeat(sampler.depth)
        )
        precision = repeated.precisions(sampler.theta, expansion, np.arange(len(phi)))
        precision[~(abs(precision).sum(axis=(1, 2)) < 1e100)] = 0
    return owners, nodes.x[kept], nodes.log_weights[kept], phi, precision
