"""Weighted nodes for the subjects' posteriors, a batch of subjects at a time."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from sksmsn._kernels import curved_nodes as curved
from sksmsn._kernels.nodes import Batch, Density, place_nodes, weigh_nodes
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._kernels.special import LOG_2PI
from sksmsn._solvers.exact.rules import Rule, shifted_sobol
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.space import prior_centres, resolution
from sksmsn._utils.typing import Floats, Ints

T = TypeVar("T")
#: The most nodes in a batch, and the most residuals that one call of a kernel holds at once.
_BATCH_NODES, _MOST_CELLS = 40_000, 4_000_000
#: From so many, a lone subject's nodes are shared among threads.
_MANY_NODES = 4096
#: A spread that one subject's data could hardly detect, in its standard errors.
_WEAK = 0.3
#: How much an adapted rule's tails are widened, in 1 / df, along its first and its later axes.
_FIRST_MARGIN, _LATER_MARGIN = 1 / 4, 1 / 10


def normalise(logs: Floats) -> tuple[Floats, Floats]:
    """Return each row's log total and its shares, which are zero where the log is not finite."""
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    top = np.maximum(logs.max(axis=1, keepdims=True), -1e300)
    shares = np.exp(logs - top)
    total = shares.sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return (top + np.log(total))[:, 0], shares / np.maximum(total, 1)


class Proposal(NamedTuple):
    """How each of some subjects' nodes depart from its linearised posterior."""

    turn: Floats  # these three are the kernel's `Axes`
    edge: Ints
    idle: Ints
    mean: Floats  # (subjects, dim): the rule's points are moved by this
    root: Floats  # (subjects, dim, dim): and first multiplied by this triangular matrix

    def take(self, chosen: np.ndarray) -> "Proposal":
        return Proposal(*(part[chosen] for part in self))

    def put(self, chosen: np.ndarray, other: "Proposal") -> None:
        for part, values in zip(self, other, strict=True):
            part[chosen] = values


class Nodes(NamedTuple):
    """The nodes of a batch. Each array begins with the axes (subjects, nodes)."""

    subjects: Ints
    x: Floats  # the latent vector, then a new standardised error if the rule has a column for it
    scores: Floats  # the rule's points, as the proposal moved them
    log_weights: Floats  # the rule's, for integrating over x
    exact: Density
    linear: Density | None  # the linearised model's, where the nodes were placed on its posterior
    path: Floats | None = None  # or else the points that `place_curved_nodes` went through

    def weights(self) -> tuple[Floats, Floats]:
        """Return the log-likelihoods by this rule alone, and the nodes' posterior probabilities."""
        return normalise(self.log_weights + self.exact.log)


class Sampler:
    """Places nodes for the subjects of a problem, around their points in `expansion`."""

    def __init__(self, problem: Problem, theta: Parameters, expansion: Expansion) -> None:
        self.problem, self.theta, self.expansion = problem, theta, expansion
        self.dim = theta.loadings.shape[1]

    @classmethod
    def aligned(cls, problem: Problem, theta: Parameters, expansion: Expansion) -> "Sampler":
        """Return a sampler whose normal coordinates run from the weakest to the strongest."""
        q, turn = theta.loadings.shape[1] - theta.skewed, np.eye(theta.loadings.shape[1])
        scaled = theta.loadings[:, :q] / resolution(problem, theta, expansion)[:, None]
        values, turn[:q, :q] = np.linalg.eigh(np.nan_to_num(scaled.T @ scaled))
        sampler = cls(problem, theta._replace(loadings=theta.loadings @ turn), expansion)
        sampler.turn, sampler.weak = turn, int(np.sum(values < _WEAK**2))
        return sampler

    #: The original x is `turn` times this sampler's, whose first `weak` entries hardly move φ.
    turn: Floats
    weak = 0

    @property
    def depth(self) -> int:
        """The number of coordinates after which an adapted node has a linear model of its own."""
        if self.problem.curve.is_costly and self.dim - self.weak > 2:  # see `_PASSABLE`
            return 0
        return min(max(self.dim - self.weak - 1, 0), 2 + self.theta.skewed)

    @cached_property
    def centres(self) -> Floats:
        return prior_centres(self.problem.panel, self.theta)

    def batch(self, subjects: Ints) -> Batch:
        problem = self.problem
        return Batch(problem.curve.address, self.theta, problem.panel, self.expansion, subjects)

    def weigh(self, subjects: Ints, x: Floats) -> Density:
        """Return the model's density at x, of shape (subjects, nodes, width)."""
        parts = -(-x.shape[1] * int(self.problem.panel.sizes[subjects].max()) // _MOST_CELLS)
        if parts > 1 and x.shape[1] > 1:
            halves = [self.weigh(subjects, half.copy()) for half in np.array_split(x, 2, axis=1)]
            return Density(*map(np.hstack, zip(*halves, strict=True)))
        density = Density(np.empty(x.shape[:2]), np.empty(x.shape[:2]))
        batch = self.batch(subjects)
        self._over_nodes(lambda x, *out: weigh_nodes(batch, x, Density(*out)), 1, x, *density)
        return density

    def _over_nodes(self, kernel: Callable[..., None], calls: int, *arrays: Floats) -> None:
        """Call a kernel on arrays that begin (subjects, nodes), in parts if one subject has many.

        One stubborn subject can need more nodes than all the others together.
        """
        subjects, size = arrays[0].shape[:2]
        if subjects > 1 or size < _MANY_NODES:
            return kernel(*arrays)
        self.problem.over_curve(
            lambda lo, hi: kernel(*(array[:, lo:hi] for array in arrays)),
            calls=calls, size=size, chunk=size,
        )  # fmt: skip

    def place(self, subjects: Ints, rule: Rule) -> tuple[Floats, Floats, Density]:
        """Return nodes on the linearised posteriors, their log weights, and its density."""
        shape = len(subjects), len(rule.points)
        x, log_volume = np.empty((*shape, rule.points.shape[1])), np.empty(shape)
        linear = Density(np.empty(shape), np.empty(shape))
        place_nodes(self.batch(subjects), rule.points, rule.df, x, log_volume, linear)
        return x, log_volume + rule.log_weights, linear

    def draw(self, subjects: Ints, rule: Rule) -> Nodes:
        """Return weighed nodes on the linearised posteriors."""
        x, log_weights, linear = self.place(subjects, rule)
        return Nodes(subjects, x, rule.points, log_weights, self.weigh(subjects, x), linear)

    def draw_adapted(
        self, subjects: Ints, size: int, proposal: Proposal, noisy: bool = False, salt: int = 0
    ) -> Nodes:
        """Return `size` weighed nodes for each subject, with a new error if `noisy`.

        Another `salt` gives other nodes.
        """
        dim, strong = self.dim, self.dim - self.weak
        scores = shifted_sobol(dim + noisy, size, self._keys[subjects] + np.uint64(salt))
        log_weights = 0.5 * (scores**2 + LOG_2PI).sum(axis=2) - np.log(size)
        log_weights += np.log(proposal.root.diagonal(0, 1, 2)).sum(axis=1)[:, None]
        scores[..., :dim] = proposal.mean[:, None] + scores[..., :dim] @ proposal.root.transpose(
            0, 2, 1
        )
        margins = np.zeros(dim + noisy)
        margins[:strong], margins[: min(1, strong)] = _LATER_MARGIN, _FIRST_MARGIN
        x, log_volume = np.empty(scores.shape), np.empty(log_weights.shape)
        axes, steps = curved.Axes(*proposal[:3]), self.problem.steps
        path, batch = np.empty((len(subjects), size, self.depth, len(steps))), self.batch(subjects)

        def place(scores: Floats, *out: Floats) -> None:
            curved.place_curved_nodes(batch, steps, axes, scores, margins, *out)

        self._over_nodes(place, 4 * dim**2, scores, x, log_volume, path)
        exact = self.weigh(subjects, x)
        return Nodes(subjects, x, scores, log_weights + log_volume, exact, None, path)

    @cached_property
    def _keys(self) -> np.ndarray:
        """A number for each subject that depends on neither its id nor its place in the data."""
        panel, top = self.problem.panel, np.zeros(self.problem.panel.n_subjects)
        seen = panel.sizes > 0
        if seen.any():
            y = np.where(panel.sides, -np.inf, panel.y) if self.problem.is_censored else panel.y
            top[seen] = np.maximum.reduceat(y, panel.offsets[:-1][seen])
        if hasattr(self, "turn"):  # in a sum, wholly censored subjects must not all err alike
            top[np.isinf(top)] = np.arange(np.isinf(top).sum())
        return top.view(np.uint64)

    def parameters(self, subjects: Ints, x: Floats) -> Floats:
        """Return φ for latent vectors of shape (subjects, nodes, width)."""
        return self.centres[subjects, None] + x[..., : self.dim] @ self.theta.loadings.T

    def in_batches(self, task: Callable[[slice], T], size: int, calls: int) -> list[T]:
        """Run a task on slices of `size` subjects, which each call the curve so often."""
        return self.problem.over_curve(
            lambda lo, hi: task(slice(lo, hi)), calls=calls, size=size,
            chunk=1 + _BATCH_NODES // calls, bounded=True,
        )  # fmt: skip
