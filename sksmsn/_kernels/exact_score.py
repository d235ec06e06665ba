"""The integrated likelihood on anchored nodes, and its score.

The score is the value's exact derivative: Fisher's identity at the nodes, plus the terms for
their motion, which would vanish under a perfect rule and cancel most of an imperfect one's error.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.anchors import (
    Anchored,
    Frame,
    make_adjoint,
    make_frame,
    move_node,
    through_node,
    through_solve,
)
from sksmsn._kernels.jit import FALSE, TRUE, ZERO, inner, kernel, leaf
from sksmsn._kernels.mixing import centring, make_mixer, mix, symmetric_mixer
from sksmsn._kernels.nodes import (
    Batch,
    curve_values,
    joint_density,
    log_constant,
    parameters_at,
    standardise,
)
from sksmsn._kernels.noise import decorrelate
from sksmsn._kernels.panel import count_measured
from sksmsn._kernels.special import LOG_2PI
from sksmsn._kernels.subject import count_rows
from sksmsn._utils.typing import Floats

#: Forward differences want shorter steps than the central ones that `steps` is sized for.
_FORWARD = 0.01


class Scores(NamedTuple):
    """Each subject's log-likelihood and its derivatives."""

    loglik: Floats  # (subjects,)
    centre: Floats  # (subjects, k): in A β
    loadings: Floats  # (subjects, k, dim)
    scalars: Floats  # (subjects, 3): in log σ², ν₁ and ν₂
    weights: Floats  # (nodes,): posterior probabilities


@leaf
def _normalise(log_weights: Floats) -> float:
    """Turn logs into probabilities in place, and return the log of their total."""
    top, total = -math.inf, 0.0
    for value in log_weights:
        top = max(top, value)
    for s in range(len(log_weights)):
        log_weights[s] = math.exp(log_weights[s] - top)
        total += log_weights[s]
    for s in range(len(log_weights)):
        log_weights[s] /= total
    return top + math.log(total)


@leaf
def _model_of(nodes: Anchored, i: int, s: int) -> int:
    return nodes.first[nodes.adapted[i]] + s * nodes.depth if nodes.adapted[i] >= 0 else 0


@inner
def _move_nodes(
    frame: Frame, nodes: Anchored, i: int, anchoring: bool
) -> tuple[Floats, Floats, Floats]:
    """Return the y, v and log Jacobian of subject i's nodes."""
    first, size, dim = nodes.offsets[i], nodes.offsets[i + 1] - nodes.offsets[i], len(frame.turn)
    y, v, log_volume = np.zeros((size, dim)), np.empty((size, dim)), np.empty(size)
    for s in range(size):
        for a in range(dim if anchoring else 0):
            for b in range(dim):
                y[s, a] += frame.turn[b, a] * nodes.points[first + s, b]
        model = _model_of(nodes, i, s)
        log_volume[s] = move_node(frame, nodes, first + s, model, y[s], v[s], anchoring)
    return y, v, log_volume


@kernel
def anchor(batch: Batch, nodes: Anchored) -> None:
    """Turn nodes x, and their weights, into places relative to the linear models."""
    for i in batch.subjects:
        log_volume = _move_nodes(make_frame(batch, nodes, i, 1.0)[0], nodes, i, TRUE)[2]
        for s in range(len(log_volume)):
            nodes.log_weights[nodes.offsets[i] + s] -= log_volume[s]


@inner
def _misfit(
    batch: Batch, nodes: Anchored, i: int, phi: Floats, afresh: bool
) -> tuple[Floats, Floats, float]:
    """Return whitened residuals, of shape (rows, nodes), each node's 2 Σ log g, and log |R|.

    If the curve is called `afresh`, any tangents are moved to pass through its values.
    """
    (curve, theta, panel, _, _), (size, k) = batch, phi.shape
    if afresh or nodes.tangents.size == 0:
        residuals = curve_values(curve, panel, i, phi)
    else:
        residuals = np.empty((panel.offsets[i + 1] - panel.offsets[i], size))
    for row in range(len(residuals) if nodes.tangents.size else 0):
        for s in range(size):
            cell, total = nodes.cells[i] + row * size + s, 0.0
            for j in range(k):
                total += nodes.tangents[cell, j] * phi[s, j]
            if afresh:
                nodes.tangents[cell, k] = residuals[row, s] - total
            residuals[row, s] = nodes.tangents[cell, k] + total
    log_dets = standardise(theta, panel, i, residuals)
    time = panel.time[panel.offsets[i] : panel.offsets[i + 1]]
    return residuals, log_dets, decorrelate(theta.noise, time, residuals)


@inner
def _slopes(
    batch: Batch, nodes: Anchored, i: int, steps: Floats, phi: Floats, residuals: Floats,
    log_dets: Floats, pulls: Floats,
) -> Floats:  # fmt: skip
    """Return the derivative of each node's log density in φ, by differences of the curve."""
    size, k = phi.shape
    out, before = np.empty((size, k)), np.empty(size)
    for j in range(k):
        for s in range(size):
            before[s] = phi[s, j]
            phi[s, j] += max(_FORWARD * steps[j], 1e-11 * abs(phi[s, j]))
        moved, moved_log_dets, _ = _misfit(batch, nodes, i, phi, FALSE)
        for s in range(size):
            change = 0.0
            for row in range(len(residuals)):
                change += pulls[row, s] * (moved[row, s] - residuals[row, s])
            change += 0.5 * (moved_log_dets[s] - log_dets[s])
            change /= before[s] - phi[s, j]
            out[s, j], phi[s, j] = change if abs(change) < math.inf else 0.0, before[s]
    return out


@kernel
def integrate(
    batch: Batch, steps: Floats, nodes: Anchored, variance: float, out: Scores, with_score: bool,
    lo: int, hi: int,
) -> None:  # fmt: skip
    """Write the log-likelihoods of subjects[lo:hi], and their scores if asked."""
    theta, panel, (k, dim) = batch.theta, batch.panel, batch.theta.loadings.shape
    c, c_by_nu1, c_by_nu2 = centring(theta.law, theta.nu) if theta.skewed else (0.0, 0.0, 0.0)
    for i in batch.subjects[lo:hi]:
        frame, d, A = make_frame(batch, nodes, i, variance)
        y, v, log_volume = _move_nodes(frame, nodes, i, FALSE)
        first, size, B = nodes.offsets[i], len(y), frame.loadings[0]
        phi, controlled = parameters_at(B, frame.centre, y), nodes.adapted[i] < 0
        rows, linear_rows = float(count_measured(panel, i)), count_rows(panel, batch.expansion, i)
        residuals, log_dets, serial_log_det = _misfit(batch, nodes, i, phi, with_score)
        pulls = np.zeros((len(residuals) * with_score, size))
        density = joint_density(theta, panel, i, y, residuals, log_dets, pulls)
        work, weights = np.zeros((4, size)), out.weights[first : first + size]
        u = density[1]
        by_nu = density[2:]
        linear = work[0]
        linear_u = work[1]
        linear_by_nu = work[2:]
        mixer = symmetric_mixer(theta.law, theta.nu, linear_rows + dim)
        for s in range(size):
            log_weight = nodes.log_weights[first + s] + log_volume[s]
            weights[s] = log_weight + density[0, s] if abs(log_weight) < math.inf else -math.inf
            if controlled:
                length = d
                for a in range(dim):
                    length += v[s, a] ** 2
                mixed = mix(mixer, length, 0.0)
                linear[s], linear_u[s] = log_weight + mixed[0], mixed[1]
                linear_by_nu[0, s], linear_by_nu[1, s] = mixed[4], mixed[5]
        total, fit = _normalise(weights) - 0.5 * serial_log_det, frame.fit
        closed = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        if controlled:  # times Theorem 1's likelihood, over this rule's estimate of it
            closed = mix(make_mixer(theta.law, theta.nu, linear_rows, theta.skewed), d, A)
            total += (
                closed[0] - _normalise(linear) - 0.5 * rows * (LOG_2PI + math.log(theta.sigma2))
            )
            for a in range(dim):
                total += math.log(fit.root[a, a])
        else:
            total += log_constant(theta, rows, dim)
        out.loglik[i] = total
        if not with_score:
            continue

        by = make_adjoint(k, dim)
        by_phi = _slopes(batch, nodes, i, steps, phi, residuals, log_dets, pulls)
        by_variance, by_d, by_nu1, by_nu2 = -0.5 * rows, -0.5 * closed[1], closed[4], closed[5]
        for s in range(size):
            weight, share = weights[s], linear[s]
            if not (weight > 0 or share > 0):
                continue
            for row in range(len(pulls) if weight > 0 else 0):
                by_variance += 0.5 * weight * pulls[row, s] * residuals[row, s]
            by_d += 0.5 * share * linear_u[s]
            by_nu1 += weight * by_nu[0, s] - share * linear_by_nu[0, s]
            by_nu2 += weight * by_nu[1, s] - share * linear_by_nu[1, s]
            for j in range(k):
                by.centre[j] += weight * by_phi[s, j]
            for a in range(dim):
                by.y[a] = -weight * u[s] * y[s, a]
                for j in range(k):
                    by.y[a] += weight * by_phi[s, j] * B[j, a]
                    by.loadings[j, a] += weight * by_phi[s, j] * y[s, a]
            by_edge = share * linear_u[s] * v[s, dim - 1] if theta.skewed else 0.0
            by_variance += through_node(
                frame,
                nodes,
                first + s,
                _model_of(nodes, i, s),
                y[s],
                v[s],
                weight - share,
                by_edge,
                by,
            )
        for a in range(dim if controlled else 0):
            by.root[0, a, a] += 1 / fit.root[a, a]
        if controlled and theta.skewed:
            by.mode[0, dim - 1] += closed[2] / fit.root[dim - 1, dim - 1]
            by.root[0, dim - 1, dim - 1] -= closed[2] * A / fit.root[dim - 1, dim - 1]
        by_variance += through_solve(fit, by, ZERO, dim, by_d) - by_d * d

        for j in range(k):
            out.centre[i, j] = by.centre[j]
            for a in range(dim):
                for b in range(dim):
                    out.loadings[i, j, a] += by.loadings[j, b] * frame.turn[a, b]
            if theta.skewed:
                out.loadings[i, j, dim - 1] += c * by.centre[j]
                by_nu1 += c_by_nu1 * theta.loadings[j, dim - 1] * by.centre[j]
                by_nu2 += c_by_nu2 * theta.loadings[j, dim - 1] * by.centre[j]
        out.scalars[i, 0], out.scalars[i, 1], out.scalars[i, 2] = by_variance, by_nu1, by_nu2
