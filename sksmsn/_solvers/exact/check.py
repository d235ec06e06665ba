"""How far the exact likelihood would move a linearised fit: one Newton step on a small rule.

The exact log-likelihood is the linearised one plus a correction c(x). At the linearised maximum its
gradient is ∇c alone, so the step is H⁻¹ ∇c, with the linearised fit's own curvature H. The
correction is estimated on a few nodes of each linearised posterior, as the log of the ratio of the
two models' sums there, in which the rule's error nearly cancels.
"""

import numpy as np

from sksmsn._kernels import bfgs
from sksmsn._kernels.coordinates import Coordinates, unpack
from sksmsn._kernels.nodes import Batch, Density, place_nodes, weigh_nodes
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.exact.rules import Rule, fewest_mirrored, mirrored
from sksmsn._solvers.exact.sampler import Sampler, normalise
from sksmsn._solvers.joint import as_joint, in_parts, joint_parameters
from sksmsn._solvers.linearisation import jacobian, linearise, thinned
from sksmsn._solvers.linearised.criterion import LinearisedCriterion
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.results import Curvature
from sksmsn._solvers.scales import typical_variance
from sksmsn._utils.typing import Floats

#: The length of the correction's forward differences, in the solver's coordinates.
_STEP = 1e-5
#: The most nodes in a batch, which bounds the memory.
_BATCH_NODES = 100_000
#: Noise below this share of the responses' variance may be too slight for any curve to bend in it.
_SLIGHT_NOISE = 1e-8
#: A curve is straight if its squared bends, over all rows, are below this share of that noise.
_STRAIGHT = 1e-2
#: A last Newton step is added to the further ones unless it promises a gain above this.
_TRUSTED_GAIN = 1.0


def linearisation_shift(problem: Problem, at: Curvature, kinked: bool = False) -> Floats:
    """Return the move in each coefficient, in its standard errors.

    `kinked` says whether the curve has a kink in a random parameter.
    """
    control = problem.controls.check
    first_sample = problem.n_subjects // control.first_sample_one_in
    if problem.n_subjects > control.first_sample_one_in * control.sample_subjects:
        shift = _shift_on_sample(problem, at, first_sample, kinked)
        if abs(shift).max() > control.plain_shift:
            return shift
    sample = max(control.sample_subjects, problem.n_subjects // control.sample_one_in)
    return _shift_on_sample(problem, at, sample, kinked)


class _Correction:
    """The exact log-likelihood less the linearised one, as a function of the coordinates."""

    def __init__(
        self, problem: Problem, space: Coordinates, expansion: Expansion, rule: Rule
    ) -> None:
        self.problem = problem
        self.space = space
        self.expansion = expansion
        self.rule = rule

    def slopes(self, x: Floats, axes: Floats, value: float | None = None) -> tuple[float, Floats]:
        """Return the value at x, unless it is given, and the slope along each row of `axes`."""
        n_steps = np.sqrt((axes * axes).sum(axis=1)) / _STEP
        points = list(x + axes / n_steps[:, None])
        if value is None:
            value, *moved = self._values([x, *points]).tolist()
        else:
            moved = self._values(points).tolist()
        return value, (np.array(moved) - value) * n_steps

    def _values(self, points: list[Floats]) -> Floats:
        problem = self.problem
        rule = self.rule
        thetas = [joint_parameters(unpack(self.space, point), problem.panel) for point in points]
        by_subject = np.empty((problem.n_subjects, len(thetas)))

        def fill(lo: int, hi: int) -> None:
            subjects = np.arange(lo, hi)
            shape = hi - lo, len(rule.points)
            x = np.empty((*shape, rule.points.shape[1]))
            unused_u = np.empty(shape)
            log_jacobians = np.empty((len(thetas), *shape))
            logs = linear, exact = np.empty((2, len(thetas), *shape))
            for j, theta in enumerate(thetas):
                batch = Batch(problem.curve.address, theta, problem.panel, self.expansion, subjects)
                density = Density(linear[j], unused_u)
                place_nodes(
                    batch, problem.scratch, rule.points, rule.df, x, log_jacobians[j], density
                )
                weigh_nodes(batch, problem.scratch.longest, x, Density(exact[j], unused_u))
            logs += log_jacobians + rule.log_weights
            totals = normalise(logs.reshape(-1, len(rule.points)))[0]
            linear_totals, exact_totals = totals.reshape(2, len(thetas), -1)
            by_subject[lo:hi] = (exact_totals - linear_totals).T

        calls = len(thetas) * len(rule.points)
        problem.scheduler.over_curve(fill, calls=calls, longest=1 + _BATCH_NODES // calls)
        return by_subject.sum(axis=0)


def _shift_on_sample(whole: Problem, at: Curvature, sample: int, kinked: bool) -> Floats:
    control = whole.controls.check
    theta = unpack(at.space, at.x)
    problem, expansion = thinned(whole, at.expansion, sample)
    scale_up = whole.n_subjects / problem.n_subjects
    if whole.n_inner_columns:
        problem, expansion = _joint_sample(problem, theta, expansion)
        theta = joint_parameters(theta, problem.panel)
        scale_up = len(whole.panel.y) / len(problem.panel.y)
    dim = theta.loadings.shape[1]
    if kinked and problem.n_subjects <= control.sample_subjects:
        rule = mirrored(dim, control.kink_nodes)
    else:
        rule = mirrored(dim, fewest_mirrored(dim))
    if _is_straight(problem, theta, expansion, rule):
        return np.zeros(len(theta.beta))
    beta = at.space.layout.beta
    errors = np.sqrt(np.maximum(at.coefficient_variances(), 1e-300))

    # The slope along a row of H⁻¹ is that coordinate's Newton step. The correction varies little
    # from subject to subject, so a sample's is scaled up.
    correction = _Correction(problem, at.space, expansion, rule)
    value, step = correction.slopes(at.x, at.inverse[beta])
    shift = at.space.basis @ (step * scale_up) / errors
    low, high = control.close_call
    if (
        whole.n_subjects > control.few_subjects
        or problem.is_joint
        or not low < abs(shift).max() < high
    ):
        return shift
    further = at.space.basis @ _further_steps(correction, at, value, step)[beta] / errors
    return further if np.isfinite(further).all() else shift


def _joint_sample(
    problem: Problem, theta: Parameters, expansion: Expansion
) -> tuple[Problem, Expansion]:
    """Return subjects with subgroups in joint form, cut up and thinned if they have very many."""
    control = problem.controls.check
    n_slots = max(control.part_effects // len(problem.panel.shifts.inner), 1)
    parts, phi = in_parts(problem, expansion.phi, n_slots)
    if parts is not problem and parts.n_subjects > control.most_parts:
        chosen = parts.sample(control.most_parts)
        parts = parts.take(chosen)
        phi = phi[chosen]
    parts, theta = as_joint(parts, theta)
    return parts, linearise(parts, phi, theta)


def _further_steps(correction: _Correction, at: Curvature, value: float, step: Floats) -> Floats:
    """Return the move in x after a few BFGS steps, given the correction and β's Newton step."""
    control = correction.problem.controls.check
    beta = at.space.layout.beta
    others = slice(beta.stop, None)
    axes = np.eye(len(at.x))
    # The Newton step is H⁻¹ ∇c, so the slopes in the other coordinates give away those in β.
    other_slopes = correction.slopes(at.x, axes[others], value)[1]
    from_beta = step - at.inverse[beta, others] @ other_slopes
    beta_slopes = np.linalg.lstsq(at.inverse[beta, beta], from_beta, rcond=None)[0]
    gradient = np.append(beta_slopes, other_slopes)

    linearised = LinearisedCriterion(
        correction.problem, at.space, at.global_terms, correction.expansion
    )
    state = bfgs.Climb.start(at.x, at.inverse.copy(), control.close_call_tol)
    state = state._replace(max_calls=control.close_call_evaluations)
    while True:
        linear_value, linear_gradient = linearised.value_and_gradient(state.trial)
        if not bfgs.advance(state, linear_value + value, linear_gradient + gradient):
            break
        value, gradient = correction.slopes(state.trial, axes)
    if state.expected_gain < _TRUSTED_GAIN:
        return state.x + state.direction - at.x
    return state.x - at.x


def _is_straight(problem: Problem, theta: Parameters, expansion: Expansion, rule: Rule) -> bool:
    """Whether the noise is so slight that no curve bends within its subject's posterior.

    The correction would then be nothing but rounding.
    """
    variance = typical_variance(theta, problem.responses.typical)
    if variance > _SLIGHT_NOISE * problem.responses.spread**2:
        return False
    panel = problem.panel
    sampler = Sampler(problem, theta, expansion)
    everyone = np.arange(panel.n_subjects)
    nodes = sampler.parameters(everyone, sampler.place(everyone, rule)[0])
    slopes, fitted = jacobian(problem, expansion.phi)
    for phi in nodes.swapaxes(0, 1):
        tangent = fitted + (slopes * (phi - expansion.phi)[panel.subject]).sum(axis=1)
        bends = panel.scaled(problem.evaluate(np.ascontiguousarray(phi)) - tangent)
        if not bends @ bends < _STRAIGHT * variance:
            return False
    return True
