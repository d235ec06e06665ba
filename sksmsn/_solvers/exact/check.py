"""How far the exact likelihood would move a linearised fit: one Newton step on a small rule."""

import numpy as np

from sksmsn._kernels import bfgs
from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.objective import Objective, value_and_gradient
from sksmsn._solvers.bfgs import start_climb
from sksmsn._solvers.exact.nodes import Sampler
from sksmsn._solvers.exact.objective import ExactObjective, on_linearised
from sksmsn._solvers.exact.rules import mirrored
from sksmsn._solvers.problem import Curvature, Problem
from sksmsn._utils.typing import Floats

#: All subjects are used up to this many, and a quarter of them beyond four times that.
_SAMPLE = 200
_FEW, _DOUBTFUL, _STEPS = 100, (1.0, 2.0), 4


def linearisation_shift(problem: Problem, at: Curvature, kinked: bool = False) -> Floats:
    """Return the move in each coefficient, in its standard errors.

    A rule of degree three sees how the curve bends, but needs more points to see a kink.
    """
    total, theta = problem.panel.n_subjects, unpack(at.space, at.x)
    problem, expansion = problem.thinned(at.expansion, max(_SAMPLE, total // 4))
    size, dim = problem.panel.n_subjects, theta.loadings.shape[1]
    rule = mirrored(dim, 128 if kinked and size <= _SAMPLE else 2 << (dim - 1).bit_length())
    x, log_weights, linear = Sampler(problem, theta, expansion).place(np.arange(size), rule)
    offsets, x = np.arange(size + 1) * len(rule.points), x.reshape(log_weights.size, dim)
    nodes = on_linearised(offsets, x, log_weights.ravel(), linear.u[:, 0] ** -0.5)
    objective = ExactObjective(problem, theta, expansion, nodes)
    basis, p = at.space.basis, len(theta.beta)
    variances = ((basis @ at.inverse[:p, :p]) * basis).sum(axis=1)

    def in_standard_errors(step: Floats) -> Floats:
        return basis @ step[:p] / np.sqrt(np.maximum(variances, 1e-300))

    value, gradient = objective.value_and_gradient(at.space, at.x)
    if size < total:  # the difference varies far less from subject to subject than either score
        linearised = Objective(at.space, problem.panel, expansion)
        gradient = (gradient - value_and_gradient(linearised, at.x, 0, size)[1]) * total / size
    shift = in_standard_errors(at.inverse @ gradient)
    if total > _FEW or not _DOUBTFUL[0] < abs(shift).max() < _DOUBTFUL[1]:
        return shift
    # With few subjects the likelihood is no parabola, so a close call takes further steps.
    state = start_climb(at.x, at.inverse.copy(), 0.01)._replace(max_calls=_STEPS)
    wanted = bfgs.advance(state, value, gradient)
    while wanted:
        wanted = bfgs.advance(state, *objective.value_and_gradient(at.space, state.trial))
    further = in_standard_errors(
        state.x + state.direction * (state.numbers[bfgs.EXPECTED] < 1) - at.x
    )
    return further if np.isfinite(further).all() else shift
