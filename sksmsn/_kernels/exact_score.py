"""The integrated likelihood on anchored nodes, and its score.

A node has a fixed place and weight w. The parameters carry it to a latent vector y, with Jacobian
|T′|. With p the model's joint density and p̃ the linearised model's, a subject's log-likelihood is

    ℓ = log Σ w |T′| p(y)                                 if it was sampled, and otherwise
    ℓ = log Σ w |T′| p(y) − log Σ w |T′| p̃(y) + ℓ̃

where ℓ̃ is Theorem 1's closed form. Call the terms' shares in the two sums π and π̃. The score is
the exact derivative of ℓ:

    ∂ℓ = Σ π ∂ log p − Σ π̃ ∂ log p̃ + Σ (π − π̃) ∂ log |T′| + ∂ℓ̃

Each ∂ log p is Fisher's identity at a fixed y, plus a term for the node's motion. Under a perfect
rule the terms for motion would add up to zero. Under an imperfect one they cancel most of its
error. ``docs/numerics.md`` has the derivation, and `anchors.py` the chain rule through T.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.anchors import (
    SUBJECTS_MODEL,
    Adjoint,
    Anchored,
    Frame,
    make_adjoint,
    make_frame,
    move_node,
    reverse_node,
    reverse_solve,
)
from sksmsn._kernels.jit import FALSE, TRUE, ZERO, allocating_kernel, allocating_routine, leaf
from sksmsn._kernels.likelihood import add_centre_score
from sksmsn._kernels.mixing import Mixed, Pair, centring, make_mixer, mix, symmetric_mixer
from sksmsn._kernels.node_rows import NodeRows, Tangents, rows_at_nodes
from sksmsn._kernels.nodes import Batch, fill_parameters_at, log_constant
from sksmsn._kernels.records import LOG_SIGMA2, NU1, NU2
from sksmsn._kernels.rows import D_NU1, D_NU2, LOG_DENSITY, MEAN_U
from sksmsn._kernels.special import LOG_2PI
from sksmsn._kernels.subject import Workspace, new_workspace
from sksmsn._utils.typing import Floats


class Scores(NamedTuple):
    """Each subject's log-likelihood and its derivatives, which must be zero on entry."""

    loglik: Floats  # (subjects,)
    centre: Floats  # (subjects, k): in A β
    loadings: Floats  # (subjects, k, dim)
    scalars: Floats  # (subjects, 3): as in `Score`
    weights: Floats  # (nodes,): π


class Request(NamedTuple):
    """What `integrate` is to work on."""

    nodes: Anchored
    tangents: Tangents
    steps: Floats  # (k,): of the curve's differences
    variance_ratio: float  # see `Frame`
    with_score: bool


class _Moved(NamedTuple):
    """One subject's nodes at the current parameters."""

    points: Floats  # (nodes, dim): as they were anchored
    y: Floats
    v: Floats
    log_jacobian: Floats  # (nodes,)


class _ControlVariate(NamedTuple):
    """The linearised model's part in one subject's likelihood. It is all zero if there is none."""

    log_ratio: float  # ℓ̃ − log Σ w |T′| p̃, but for constants
    closed: Mixed  # of Theorem 1
    shares: Floats  # (nodes,): π̃
    densities: Floats  # (nodes, 4): as in `NodeRows`


@leaf
def _normalise(logs: Floats) -> float:
    """Turn logs into probabilities in place, and return the log of their total."""
    top = -math.inf
    for value in logs:
        top = max(top, value)
    total = 0.0
    for s in range(len(logs)):
        logs[s] = math.exp(logs[s] - top)
        total += logs[s]
    for s in range(len(logs)):
        logs[s] /= total
    return top + math.log(total)


@allocating_routine
def _move_nodes(frame: Frame, nodes: Anchored, i: int, anchoring: bool) -> _Moved:
    """If `anchoring`, subject i's points are latent vectors x on entry, and become places."""
    points = nodes.points[nodes.offsets[i] : nodes.offsets[i + 1]]
    n_nodes, dim = points.shape
    y = np.zeros((n_nodes, dim))
    v = np.empty((n_nodes, dim))
    log_jacobian = np.empty(n_nodes)
    for s in range(n_nodes):
        if anchoring:
            for a in range(dim):
                for b in range(dim):
                    y[s, a] += frame.rotation[b, a] * points[s, b]
        log_jacobian[s] = move_node(frame, nodes, s, points[s], y[s], v[s], anchoring)
    return _Moved(points, y, v, log_jacobian)


@allocating_kernel
def _anchor(batch: Batch, work: Workspace, nodes: Anchored) -> None:
    theta = batch.theta
    c = centring(theta.law, theta.nu, theta.skewed).value
    for i in batch.subjects:
        frame = make_frame(batch, work, c, nodes, i, 1.0)
        log_jacobian = _move_nodes(frame, nodes, i, TRUE).log_jacobian
        for s in range(len(log_jacobian)):
            nodes.log_weights[nodes.offsets[i] + s] -= log_jacobian[s]


def anchor(batch: Batch, nodes: Anchored) -> None:
    """Turn nodes x, and their weights, into places relative to the linear models."""
    _anchor(batch, new_workspace(batch.theta, batch.longest), nodes)


@allocating_routine
def _control_variate(
    law: int, nu: Pair, skewed: bool, n: float, frame: Frame, moved: _Moved, log_weights: Floats
) -> _ControlVariate:
    """The linearised model has n rows. At a node its squared distance is d + vᵀv."""
    n_nodes, dim = moved.v.shape
    shares = np.zeros(n_nodes)
    densities = np.zeros((n_nodes, 4))
    if frame.is_sampled:
        return _ControlVariate(0.0, Mixed(0.0, 0.0, 0.0, 0.0, 0.0, 0.0), shares, densities)

    mixer = symmetric_mixer(law, nu, n + dim)
    for s in range(n_nodes):
        distance = frame.solved.d
        for a in range(dim):
            distance += moved.v[s, a] ** 2
        mixed = mix(mixer, distance, 0.0)
        shares[s] = log_weights[s] + moved.log_jacobian[s] + mixed.log_value
        densities[s, MEAN_U] = mixed.mean_u
        densities[s, D_NU1] = mixed.d_nu1
        densities[s, D_NU2] = mixed.d_nu2
    closed = mix(make_mixer(law, nu, n, skewed), frame.solved.d, frame.solved.A)
    log_ratio = closed.log_value - _normalise(shares)
    for a in range(dim):  # −½ log |K|
        log_ratio += math.log(frame.own.root[a, a])
    return _ControlVariate(log_ratio, closed, shares, densities)


@allocating_routine
def _differentiate(
    skewed: bool,
    nodes: Anchored,
    frame: Frame,
    moved: _Moved,
    rows: NodeRows,
    weights: Floats,
    control: _ControlVariate,
    d_scalars: Floats,
) -> Adjoint:
    """Return one subject's derivatives in its centre and rotated loadings, and write the rest."""
    B = frame.loadings[0]
    k, dim = B.shape
    last = dim - 1
    d = make_adjoint(k, dim)
    # Begin each derivative with the closed form's part. The nodes add their correction below.
    closed = control.closed
    d_log_sigma2 = -0.5 * rows.n_measured
    d_distance = -0.5 * closed.mean_u
    d_nu1 = closed.d_nu1
    d_nu2 = closed.d_nu2

    for s in range(len(weights)):
        weight = weights[s]
        share = control.shares[s]
        if not (weight > 0 or share > 0):
            continue
        y = moved.y[s]
        v = moved.v[s]
        # Fisher's identity: the derivatives at a fixed node.
        if weight > 0:
            d_log_sigma2 += weight * rows.d_log_sigma2[s]
        d_distance += 0.5 * share * control.densities[s, MEAN_U]
        d_nu1 += weight * rows.densities[s, D_NU1] - share * control.densities[s, D_NU1]
        d_nu2 += weight * rows.densities[s, D_NU2] - share * control.densities[s, D_NU2]
        for j in range(k):
            d.centre[j] += weight * rows.d_phi[s, j]
            for a in range(dim):
                d.loadings[j, a] += weight * rows.d_phi[s, j] * y[a]

        # The node's motion. It reaches p through y, and p̃ only through a truncated v.
        for a in range(dim):
            d.y[a] = -weight * rows.densities[s, MEAN_U] * y[a]
            for j in range(k):
                d.y[a] += weight * rows.d_phi[s, j] * B[j, a]
        d_truncated = share * control.densities[s, MEAN_U] * v[last] if skewed else 0.0
        point = moved.points[s]
        d_log_sigma2 += reverse_node(frame, nodes, s, point, y, v, weight - share, d_truncated, d)

    root = frame.own.root
    if not frame.is_sampled:  # the closed form's −½ log |K|, and its A = x̂[last] / root[last, last]
        for a in range(dim):
            d.root[SUBJECTS_MODEL, a, a] += 1 / root[a, a]
        if skewed:
            d.mode[SUBJECTS_MODEL, last] += closed.tau / root[last, last]
            d.root[SUBJECTS_MODEL, last, last] -= closed.tau * frame.solved.A / root[last, last]
    through_model = reverse_solve(frame.own, d, ZERO + SUBJECTS_MODEL, dim, d_distance)
    d_scalars[LOG_SIGMA2] = d_log_sigma2 + (through_model - d_distance * frame.solved.d)
    d_scalars[NU1] = d_nu1
    d_scalars[NU2] = d_nu2
    return d


@allocating_kernel
def _integrate(
    batch: Batch, work: Workspace, request: Request, out: Scores, lo: int, hi: int
) -> None:
    address, theta, panel, expansion, subjects, _ = batch
    nodes, tangents, steps, variance_ratio, with_score = request
    k, dim = theta.loadings.shape
    c = centring(theta.law, theta.nu, theta.skewed)
    for i in subjects[lo:hi]:
        frame = make_frame(batch, work, c.value, nodes, i, variance_ratio)
        moved = _move_nodes(frame, nodes, i, FALSE)
        phi = np.empty((len(moved.y), k))
        fill_parameters_at(frame.loadings[0], frame.centre, moved.y, phi)
        rows = rows_at_nodes(address, theta, panel, i, steps, tangents, moved.y, phi, with_score)

        log_weights = nodes.log_weights[nodes.offsets[i] : nodes.offsets[i + 1]]
        weights = out.weights[nodes.offsets[i] : nodes.offsets[i + 1]]
        for s in range(len(weights)):
            log_weight = log_weights[s] + moved.log_jacobian[s]
            is_placed = math.isfinite(log_weight)
            weights[s] = log_weight + rows.densities[s, LOG_DENSITY] if is_placed else -math.inf
        loglik = _normalise(weights) - 0.5 * rows.serial_log_det
        control = _control_variate(
            theta.law, theta.nu, theta.skewed, expansion.n_rows[i], frame, moved, log_weights
        )
        if frame.is_sampled:
            loglik += log_constant(theta.sigma2, theta.skewed, rows.n_measured, dim)
        else:  # the constants in x are the same in both sums, and cancel
            loglik += control.log_ratio - 0.5 * rows.n_measured * (LOG_2PI + math.log(theta.sigma2))
        out.loglik[i] = loglik
        if not with_score:
            continue

        d_scalars = out.scalars[i]
        d = _differentiate(theta.skewed, nodes, frame, moved, rows, weights, control, d_scalars)
        for j in range(k):
            out.centre[i, j] = d.centre[j]
            for a in range(dim):
                for b in range(dim):
                    out.loadings[i, j, a] += d.loadings[j, b] * frame.rotation[a, b]
        if theta.skewed:
            d_nu1, d_nu2 = add_centre_score(theta.loadings, c, d.centre, out.loadings[i])
            d_scalars[NU1] += d_nu1
            d_scalars[NU2] += d_nu2


def integrate(batch: Batch, request: Request, out: Scores, lo: int, hi: int) -> None:
    """Write the log-likelihoods of subjects[lo:hi], and their scores if asked."""
    _integrate(batch, new_workspace(batch.theta, batch.longest), request, out, lo, hi)
