"""How far the exact likelihood would move a linearised fit: one Newton step on a small rule."""

from functools import partial

import numpy as np

from sksmsn._kernels import bfgs
from sksmsn._kernels.coordinates import unpack
from sksmsn._kernels.nodes import Batch, Density, place_nodes, weigh_nodes
from sksmsn._kernels.objective import Objective, value_and_gradient
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.bfgs import start_climb
from sksmsn._solvers.exact.nodes import Sampler, normalise
from sksmsn._solvers.exact.rules import Rule, mirrored
from sksmsn._solvers.problem import Curvature, Problem
from sksmsn._solvers.space import typical_variance
from sksmsn._utils.typing import Floats

#: All subjects are used up to this many, and an eighth of them beyond eight times that.
_SAMPLE = 200
_FEW, _DOUBTFUL, _STEPS = 100, (0.7, 2.0), 8
_STEP = 1e-5
#: A shift so large that a far smaller sample shows it beyond doubt.
_PLAIN = 6.0


def _correction(
    problem: Problem, at: Curvature, expansion: Expansion, rule: Rule, x: Floats, axes: Floats,
    known: float | None = None,
) -> tuple[float, Floats]:  # fmt: skip
    """Return the exact log-likelihood less the linearised one, and its slopes along these rows.

    The nodes follow each linearised posterior, where the two densities nearly cancel. The first
    result may be `known` already.
    """
    lengths = np.sqrt((axes * axes).sum(axis=1)) / _STEP
    points = [x] * (known is None) + [*(x + axes / lengths[:, None])]
    thetas = [unpack(at.space, point) for point in points]
    corrections = np.empty((problem.panel.n_subjects, len(thetas)))

    def fill(lo: int, hi: int) -> None:
        subjects, shape = np.arange(lo, hi), (hi - lo, len(rule.points))
        nodes, work = np.empty((*shape, rule.points.shape[1])), np.empty((4, len(thetas), *shape))
        for theta, volume, linear, exact, u in zip(thetas, *work, strict=True):
            batch = Batch(problem.curve.address, theta, problem.panel, expansion, subjects)
            place_nodes(batch, rule.points, rule.df, nodes, volume, Density(linear, u))
            weigh_nodes(batch, nodes, Density(exact, u))
        logs = (work[1:3] + (work[0] + rule.log_weights)).reshape(-1, shape[1])
        linear, exact = normalise(logs)[0].reshape(2, len(thetas), -1)
        corrections[lo:hi] = (exact - linear).T

    calls = len(thetas) * len(rule.points)
    problem.over_curve(fill, calls=calls, chunk=1 + 100_000 // calls, bounded=True)
    totals = corrections.sum(axis=0)
    value = float(totals[0]) if known is None else known
    return value, (totals[-len(axes) :] - value) * lengths


def _is_straight(problem: Problem, theta: Parameters, expansion: Expansion, rule: Rule) -> bool:
    """Whether the noise is so slight that no curve bends within its subject's posterior.

    The correction would then be nothing but rounding.
    """
    variance, panel = typical_variance(theta, problem.level), problem.panel
    if variance > 1e-8 * problem.spread**2:
        return False
    sampler, everyone = Sampler(problem, theta, expansion), np.arange(panel.n_subjects)
    jacobian, fitted = problem.jacobian(expansion.phi)
    for phi in sampler.parameters(everyone, sampler.place(everyone, rule)[0]).swapaxes(0, 1):
        line = fitted + (jacobian * (phi - expansion.phi)[panel.subject]).sum(axis=1)
        bends = panel.scaled(problem.evaluate(np.ascontiguousarray(phi)) - line)
        if not bends @ bends < 1e-2 * variance:
            return False
    return True


def linearisation_shift(problem: Problem, at: Curvature, kinked: bool = False) -> Floats:
    """Return the move in each coefficient, in its standard errors.

    A rule of degree three sees how the curve bends, but needs more points to see a kink.
    """
    total = problem.n_subjects
    if (
        total > 64 * _SAMPLE
        and abs(shift := _shift_on(problem, at, total // 64, kinked)).max() > _PLAIN
    ):
        return shift
    return _shift_on(problem, at, max(_SAMPLE, total // 8), kinked)


def _shift_on(problem: Problem, at: Curvature, sample: int, kinked: bool) -> Floats:
    total, theta = problem.n_subjects, unpack(at.space, at.x)
    problem, expansion = problem.thinned(at.expansion, sample)
    size, dim = problem.panel.n_subjects, theta.loadings.shape[1]
    rule = mirrored(dim, 128 if kinked and size <= _SAMPLE else 2 << (dim - 1).bit_length())
    basis, p = at.space.basis, len(theta.beta)
    if _is_straight(problem, theta, expansion, rule):
        return np.zeros(p)
    variances = ((basis @ at.inverse[:p, :p]) * basis).sum(axis=1)

    def in_standard_errors(step: Floats) -> Floats:
        return basis @ step[:p] / np.sqrt(np.maximum(variances, 1e-300))

    # The linearised gradient is zero, and the correction varies little from subject to subject.
    # Its slope along a row of the inverse Hessian is that coordinate's Newton step.
    correct = partial(_correction, problem, at, expansion, rule)
    correction, step = correct(at.x, at.inverse[:p])
    shift = in_standard_errors(step * total / size)
    if total > _FEW or not _DOUBTFUL[0] < abs(shift).max() < _DOUBTFUL[1]:
        return shift
    # With few subjects the likelihood is no parabola, so a close call takes further steps.
    state = start_climb(at.x, at.inverse.copy(), 0.01)._replace(max_calls=_STEPS)
    linearised, axes = Objective(at.space, problem.panel, expansion), np.eye(len(at.x))
    rest = correct(at.x, axes[p:], correction)[1]
    first = np.linalg.lstsq(at.inverse[:p, :p], step - at.inverse[:p, p:] @ rest, rcond=None)[0]
    gradient = np.append(first, rest)
    while True:
        value, slope = value_and_gradient(linearised, state.trial, 0, size)
        if not bfgs.advance(state, value + correction, slope + gradient):
            break
        correction, gradient = correct(state.trial, axes)
    further = in_standard_errors(
        state.x + state.direction * (state.numbers[bfgs.EXPECTED] < 1) - at.x
    )
    return further if np.isfinite(further).all() else shift
