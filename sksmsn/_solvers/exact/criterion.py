"""The exact criterion as a smooth function of the parameters, near where its nodes were placed.

The nodes are reparameterised: each keeps its place in a linear model's posterior, and moves with
that as the parameters change. The gradient is then a pathwise one, and is the value's exact
derivative. ``docs/numerics.md`` derives it, and `_kernels.exact_score` computes it.
"""

from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from sksmsn._components.error_models import count_noise
from sksmsn._components.penalty import penalty_at
from sksmsn._kernels.anchors import Anchored
from sksmsn._kernels.coordinates import Coordinates, pull_back, unpack
from sksmsn._kernels.exact_score import Scores, anchor, integrate
from sksmsn._kernels.likelihood import Score
from sksmsn._kernels.nodes import Batch
from sksmsn._kernels.penalty import add_penalty
from sksmsn._kernels.records import Parameters
from sksmsn._solvers.bfgs import Objective
from sksmsn._solvers.exact.integral import Integral
from sksmsn._solvers.exact.sampler import Nodes, Sampler, normalise
from sksmsn._solvers.linearisation import linearise, precisions
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.scales import typical_variance
from sksmsn._utils.typing import Floats, Ints

#: The forward difference along each coordinate of the errors.
_NOISE_STEP = 1e-6
#: A node is dropped if its weight is below this share of the average.
_NEGLIGIBLE = 1e-4


class Evaluation(NamedTuple):
    """The criterion at one point, with what its gradient needs."""

    x: Floats
    theta: Parameters
    value: float
    scores: Scores


class ExactCriterion(Objective):
    """The integrated log-likelihood plus the global terms, as a function of the coordinates x."""

    def __init__(
        self, integral: Integral, space: Coordinates, theta: Parameters, *, n_gradients: int = 0
    ) -> None:
        """Take the nodes of an integral at `theta`.

        If about `n_gradients` would call the curve too often, its Jacobians at the nodes are
        stored. The score at `theta` is the same, and the nodes move little from there.
        """
        self._problem = problem = integral.sampler.problem
        self._space = space
        self._expansion = integral.sampler.expansion
        self._variance = typical_variance(theta, problem.responses.typical)
        self._nodes = _gather(integral, n_gradients)
        anchor(self._batch(theta), self._nodes)

    @property
    def stores_jacobians(self) -> bool:
        return bool(self._nodes.tangents.size)

    def with_fresh_jacobians(self) -> "ExactCriterion":
        """Return the same criterion, with the curve differentiated wherever the nodes move."""
        twin = copy(self)
        twin._nodes = self._nodes._replace(tangents=np.zeros((0, 0)))
        return twin

    def logliks(self, theta: Parameters) -> Floats:
        """Return each subject's log-likelihood."""
        return self._integrate(theta, with_score=False).loglik

    def evaluate(self, x: Floats) -> Evaluation:
        space = self._space
        theta = unpack(space, x)
        scores = self._integrate(theta, with_score=True)
        penalty = penalty_at(theta, space.random, space.penalty, space.tail_penalty)
        return Evaluation(x, theta, float(scores.loglik.sum()) + penalty, scores)

    def gradient(self, at: Evaluation) -> Floats:
        space = self._space
        panel = self._problem.panel
        x = at.x
        scores = at.scores
        d_beta = np.einsum("ia,ia->a", panel.design, scores.centre[:, panel.owner])
        total = Score(d_beta, scores.loadings.sum(axis=0), scores.scalars.sum(axis=0))
        if space.penalty:
            add_penalty(at.theta, space.random, space.penalty, space.tail_penalty, total)
        gradient = pull_back(space, x, total)
        # As in the linearised fit, differences keep error models free of derivative code.
        for j in range(len(x) - count_noise(space.origin.noise), len(x)):
            moved = self.logliks(unpack(space, x + _NOISE_STEP * (np.arange(len(x)) == j)))
            gradient[j] = (moved - scores.loglik).sum() / _NOISE_STEP
        return gradient

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        at = self.evaluate(x)
        return at.value, self.gradient(at)

    def _batch(self, theta: Parameters) -> Batch:
        problem = self._problem
        everyone = np.arange(problem.n_subjects)
        return Batch(problem.curve.address, theta, problem.panel, self._expansion, everyone)

    def _integrate(self, theta: Parameters, *, with_score: bool) -> Scores:
        problem = self._problem
        nodes = self._nodes
        k, dim = theta.loadings.shape
        n_scored = problem.n_subjects if with_score else 0
        out = Scores(
            loglik=np.empty(problem.n_subjects),
            centre=np.zeros((n_scored, k)),
            loadings=np.zeros((n_scored, k, dim)),
            scalars=np.zeros((n_scored, 3)),
            weights=np.empty(len(nodes.points)),
        )
        variance_ratio = typical_variance(theta, problem.responses.typical) / self._variance
        calls = len(nodes.points) / problem.n_subjects
        if with_score and not self.stores_jacobians:
            calls *= 1 + k
        arguments = self._batch(theta), problem.scales.step, nodes, variance_ratio, out, with_score
        problem.scheduler.over_curve(integrate, *arguments, calls=calls)
        return out


class _Kept(NamedTuple):
    """The nodes that count, in one list, and the linear models of those that have their own."""

    owners: Ints  # (nodes,): their subjects
    x: Floats  # (nodes, dim)
    log_weights: Floats  # (nodes,)
    phi: Floats  # (models, k)
    precision: Floats  # (models, k + 1, k + 1)


def _keep(sampler: Sampler, nodes: Nodes) -> _Kept:
    weights = nodes.weights()[1]
    if nodes.linear is not None:  # the control variate needs its own nodes too
        weights = weights + normalise(nodes.log_weights + nodes.linear.log)[1]
    least = np.minimum(_NEGLIGIBLE / weights.shape[1], weights.max(axis=1, keepdims=True))
    kept = np.nonzero(weights >= least)
    owners = nodes.subjects[kept[0]]

    k = len(sampler.theta.loadings)
    phi = np.zeros((0, k))
    precision = np.zeros((0, k + 1, k + 1))
    if nodes.path is not None and sampler.depth:
        phi = nodes.path[kept].reshape(-1, k)
        repeated = sampler.problem.take(owners.repeat(sampler.depth)).alone()
        u = nodes.exact.u[kept].repeat(sampler.depth)
        expansion = linearise(repeated, phi, sampler.theta, u)
        precision = precisions(repeated, sampler.theta, expansion, np.arange(len(phi)))
        precision[~(abs(precision).sum(axis=(1, 2)) < 1e100)] = 0  # the prior is then the model
    return _Kept(owners, nodes.x[kept], nodes.log_weights[kept], phi, precision)


def _gather(integral: Integral, n_gradients: int) -> Anchored:
    """Return an integral's nodes by subject. Their points are still latent vectors x."""
    sampler = integral.sampler
    problem = sampler.problem
    parts = integral.over_nodes(partial(_keep, sampler))
    kept = _Kept(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(kept.owners, kind="stable")
    offsets = np.append(0, np.bincount(kept.owners, minlength=problem.n_subjects).cumsum())

    sampled = integral.sampled
    slots = np.full(problem.n_subjects, -1)
    slots[sampled] = np.arange(len(sampled))
    rotation = np.zeros((0, sampler.dim, sampler.dim))
    truncated = np.zeros(0, dtype=np.int64)
    if integral.proposal is not None:
        rotation = sampler.alignment.rotation @ integral.proposal.rotation
        truncated = integral.proposal.truncated
    # The models were not reordered, so a subject's begin where its first sampled node came.
    first_nodes = np.unique(kept.owners[slots[kept.owners] >= 0], return_index=True)[1]

    tangents = np.zeros((0, 0))
    cells = np.zeros(0, dtype=np.int64)
    control = problem.controls.ascent
    width = 1 + len(sampler.theta.loadings)
    slow = n_gradients * len(order) * width > control.store_jacobians_above
    if slow and problem.panel.sizes[kept.owners].sum() * width < control.max_stored_numbers:
        phi = sampler.parameters(kept.owners[order], kept.x[order, None])[:, 0]
        tangents, cells = _tangents(problem, offsets, phi)
    return Anchored(
        offsets=offsets,
        points=kept.x[order] @ sampler.alignment.rotation.T,
        log_weights=kept.log_weights[order],
        unit=np.nan_to_num(1 / np.sqrt(integral.posterior.weight), nan=1.0, posinf=1.0),
        adapted=slots,
        turn=rotation,
        edge=truncated,
        first=first_nodes * sampler.depth,
        depth=sampler.depth,
        phi=kept.phi,
        precision=kept.precision,
        tangents=tangents,
        cells=cells,
    )


def _tangents(problem: Problem, offsets: Ints, phi: Floats) -> tuple[Floats, Ints]:
    """Return `Anchored.tangents` and `cells` for nodes at `phi`, by forward differences."""
    k, ends = phi.shape[1], np.cumsum(np.diff(offsets) * problem.panel.sizes)
    tangents, cells = np.empty((ends[-1], k + 1)), np.append(0, ends[:-1])
    steps = np.vstack([np.zeros(k), np.diag(0.01 * problem.scales.step)])

    def fill(lo: int, hi: int) -> None:
        for i in range(lo, hi):
            at = phi[offsets[i] : offsets[i + 1]]
            copies = problem.take(np.full(len(at), i)).alone()
            f, *moved = (copies.evaluate(at + step).reshape(len(at), -1).T for step in steps)
            slopes = np.nan_to_num((np.stack(moved, 2) - f[..., None]) / steps[1:].diagonal())
            both = np.dstack([slopes, f - (slopes * at).sum(axis=2)])
            tangents[cells[i] : ends[i]] = both.reshape(-1, k + 1)

    problem.scheduler.over_curve(fill, calls=(1 + k) * len(phi) / len(cells), longest=1)
    return tangents, cells
