"""The exact criterion as a smooth function of the parameters, near where its nodes were placed.

The nodes are reparameterised: each keeps its standardised position in a linear model's posterior,
and moves with that as the parameters change. The gradient is then a pathwise one, the derivative of
the value on these very nodes. ``docs/numerics.md`` derives it, and `_kernels.exact_score` has it.
"""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.anchors import Anchored
from sksmsn._kernels.coordinates import Coordinates, pull_back, unpack
from sksmsn._kernels.exact_score import Request, Scores, anchor, integrate
from sksmsn._kernels.global_terms import GlobalTerms
from sksmsn._kernels.nodes import Batch
from sksmsn._kernels.records import Parameters, Score
from sksmsn._kernels.taylor import NO_TAYLOR, Taylor, fill_taylor, new_tangents, new_taylor
from sksmsn._solvers.criterion import Criterion
from sksmsn._solvers.exact.gathering import gather
from sksmsn._solvers.exact.integral import Integral
from sksmsn._solvers.joint import joint_parameters, split_score
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.scales import typical_variance
from sksmsn._solvers.space import prior_centres
from sksmsn._utils.typing import Floats

#: The forward difference along each coordinate of the errors.
_NOISE_STEP = 1e-6


class Evaluation(NamedTuple):
    """The criterion at one point, with what its gradient needs."""

    x: Floats
    value: float
    scores: Scores
    global_gradient: Floats | float
    taylor: Taylor  # what may stand in for the curve near here


class ExactCriterion(Criterion):
    """The criterion whose subjects' terms are their integrated log-likelihoods."""

    def __init__(
        self,
        integral: Integral,
        space: Coordinates,
        global_terms: GlobalTerms,
        theta: Parameters,
        *,
        expected_gradients: int = 0,
        max_nodes: int | None = None,
        salt: int = 0,
    ) -> None:
        """Take the nodes of an integral at `theta`, as `Integral.over_nodes` gives them.

        If the `expected_gradients` would call the curve too often, its Taylor expansions at the
        nodes stand in for it. That serves for derivatives at `theta`, and not for a climb.
        """
        super().__init__(space, global_terms)
        self._problem = problem = integral.problem
        self._expansion = integral.expansion
        self._variance = typical_variance(theta, problem.responses.typical)
        self._nodes = gather(integral, max_nodes, salt)
        theta = joint_parameters(theta, problem.panel)
        self._taylor = _taylor_if_worth_storing(problem, theta, self._nodes, expected_gradients)
        anchor(self._batch(theta), problem.scratch, self._nodes)

    def logliks(self, x: Floats) -> Floats:
        return self._integrate(unpack(self.space, x), self._taylor, with_score=False).loglik

    def subjects_part(self, x: Floats) -> tuple[float, Floats]:
        at = self.evaluate(x)
        return float(at.scores.loglik.sum()), self._subjects_gradient(at)

    def evaluate(self, x: Floats, *, with_score: bool = True) -> Evaluation:
        """Return the value, for a line search that may not go on to ask for the `gradient`."""
        taylor = self._room_for_tangents() if with_score else self._taylor
        scores = self._integrate(unpack(self.space, x), taylor, with_score=with_score)
        if taylor.recording:
            taylor = taylor._replace(stored=True, recording=False)
        global_value, global_gradient = self.global_part(x)
        value = float(scores.loglik.sum()) + global_value
        return Evaluation(x, value, scores, global_gradient, taylor)

    def gradient(self, at: Evaluation) -> Floats:
        if not len(at.scores.centre):  # it was evaluated without the score
            at = self.evaluate(at.x)
        return self._subjects_gradient(at) + at.global_gradient

    def _room_for_tangents(self) -> Taylor:
        """Differences in the errors' coordinates move the nodes, and an ODE's steps with them.

        That noise would swamp so short a difference, so it follows the curve's tangents instead.
        """
        problem = self._problem
        layout = self.space.layout
        offsets = self._nodes.offsets
        is_needed = problem.curve.is_integrated and layout.noise_start < layout.size
        if self._taylor.stored or not is_needed:
            return self._taylor
        if not _has_room(problem, self._nodes, 1 + len(problem.scales.step)):
            return NO_TAYLOR
        return new_tangents(offsets, problem.panel.sizes, problem.scales.step)

    def _subjects_gradient(self, at: Evaluation) -> Floats:
        x = at.x
        scores = at.scores
        space = self.space
        panel = self._problem.panel
        d_loadings, d_inner = split_score(scores.loadings.sum(axis=0), space.origin, panel)
        total = Score(
            beta=np.einsum("ia,ia->a", panel.design, scores.centre[:, panel.owner]),
            loadings=d_loadings,
            scalars=scores.scalars.sum(axis=0),
            inner=d_inner,
        )
        gradient = pull_back(space, x, total)
        # As in the linearised fit, differences keep error models free of derivative code.
        for j in range(space.layout.noise_start, space.layout.size):
            moved = x.copy()
            moved[j] += _NOISE_STEP
            logliks = self._integrate(unpack(space, moved), at.taylor, with_score=False).loglik
            gradient[j] = (logliks - scores.loglik).sum() / _NOISE_STEP
        return gradient

    def _batch(self, theta: Parameters) -> Batch:
        problem = self._problem
        everyone = np.arange(problem.n_subjects)
        address = problem.curve.address
        return Batch(address, theta, problem.panel, self._expansion, everyone)

    def _integrate(self, theta: Parameters, taylor: Taylor, *, with_score: bool) -> Scores:
        problem = self._problem
        theta = joint_parameters(theta, problem.panel)
        n_nodes = len(self._nodes.points)
        k, dim = theta.loadings.shape
        n_scored = problem.n_subjects if with_score else 0
        out = Scores(
            loglik=np.empty(problem.n_subjects),
            centre=np.zeros((n_scored, k)),
            loadings=np.zeros((n_scored, k, dim)),
            scalars=np.zeros((n_scored, 3)),
            shares=np.empty(n_nodes),
        )
        request = Request(
            nodes=self._nodes,
            taylor=taylor,
            steps=problem.scales.step,
            variance_ratio=typical_variance(theta, problem.responses.typical) / self._variance,
            with_score=with_score,
        )
        calls = n_nodes / problem.n_subjects
        if with_score:
            calls *= 1 + k
        problem.scheduler.over_curve(
            integrate, self._batch(theta), problem.scratch, request, out, calls=calls
        )
        return out


def _has_room(problem: Problem, nodes: Anchored, n_terms: int) -> bool:
    n_cells = np.diff(nodes.offsets) @ problem.panel.sizes
    return bool(n_cells * n_terms < problem.controls.ascent.max_stored_numbers)


def _taylor_if_worth_storing(
    problem: Problem, theta: Parameters, nodes: Anchored, n_gradients: int
) -> Taylor:
    """`nodes` must not yet have been anchored."""
    control = problem.controls.ascent
    k = len(theta.loadings)
    n_nodes = np.diff(nodes.offsets)
    n_terms = (k + 1) * (k + 2) // 2
    is_costly = n_gradients * n_nodes.sum() * (1 + k) > control.store_taylor_above
    if not (is_costly and _has_room(problem, nodes, n_terms)):
        return NO_TAYLOR
    centres = prior_centres(problem.panel, theta).repeat(n_nodes, axis=0)
    phi = centres + nodes.points @ theta.loadings.T
    taylor = new_taylor(nodes.offsets, problem.panel.sizes, phi, problem.scales.step)
    problem.scheduler.over_curve(
        fill_taylor, problem.curve.address, problem.panel, taylor, calls=n_terms * n_nodes.mean()
    )
    return taylor
