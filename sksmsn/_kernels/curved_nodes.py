"""Modes and nodes of posteriors that are far from the linearised ones.

Few rows leave a posterior that is long, thin and bent. Its nodes are drawn one coordinate at a
time, the least determined first. After each, Gauss-Newton steps find the mode and spread of the
rest, so the nodes follow the bend. Such a triangular map needs no convergence to be a valid rule.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.censoring import deviance
from sksmsn._kernels.jit import FALSE, inner, kernel
from sksmsn._kernels.mixing import Mixer, mix, symmetric_mixer
from sksmsn._kernels.nodes import (
    Batch,
    draw,
    envelope,
    linear_posterior,
    parameters_at,
    prior_centre,
    standardised_residuals,
)
from sksmsn._kernels.noise import decorrelate
from sksmsn._kernels.panel import count_measured, side_of
from sksmsn._kernels.subject import count_rows, invert_cholesky
from sksmsn._utils.typing import Floats, Ints

#: The fall in squared distance at which a search for a mode stops, and its most steps.
_CLOSE, _BRIEF = (1e-4, np.int64(60)), (3.0, np.int64(6))


class Axes(NamedTuple):
    """The coordinates in which each subject's nodes are drawn, from the last to the first."""

    turn: Floats  # (subjects, dim, dim): orthogonal; x is this times those coordinates
    edge: Ints  # (subjects,): the last one drawn that moves t, and upwards; or -1
    idle: Ints  # (subjects,): no mode is sought again once this many coordinates are left


@inner
def _descend(
    batch: Batch, i: int, steps: Floats, centre: Floats, B: Floats, x: Floats, free: int,
    bounded: bool, mixer: Mixer, limits: tuple[float, np.int64],
) -> tuple[float, float, Floats]:  # fmt: skip
    """Move x[:free] to its conditional mode, keeping the last above zero if `bounded`.

    Returns minus the log density, up to a constant, the squared distance there, and a root of the
    conditional covariance. The first is infinite if the curve is undefined at the start.
    """
    curve, theta, panel, _, _ = batch
    start, stop, (k, dim) = panel.offsets[i], panel.offsets[i + 1], B.shape
    precision, sigma = 1 / theta.sigma2, math.sqrt(theta.sigma2)
    points, root, work = np.empty((free + 1, dim)), np.zeros((free, free)), np.empty((4, free))
    spans, base, step, pull = work[0], work[1], work[2], work[3]
    for a in range(free):
        reach = 1.0
        for j in range(k):
            reach = max(reach, abs(B[j, a]) / steps[j])
        spans[a] = 0.1 / reach
    (tol, most), best, least = limits, math.inf, math.inf
    for _ in range(most):
        length = 0.0
        for b in range(dim):
            length += x[b] * x[b]
            for a in range(free + 1):
                points[a, b] = x[b] + (spans[b] if a == b and a < free else 0.0)
        r, log_dets = standardised_residuals(
            curve, theta, panel, i, parameters_at(B, centre, points)
        )
        decorrelate(theta.noise, panel.time[start:stop], r)
        for row in range(stop - start):
            side = side_of(panel, start + row)
            if side:
                for a in range(free + 1):
                    r[row, a] = sigma * deviance(side * r[row, a] / sigma)[0]
            length += r[row, free] ** 2 * precision
        value, u = math.inf, 1.0
        if length + abs(log_dets[free]) < math.inf:
            value, u, _, _, _, _ = mix(mixer, length, 0.0)
            value = 0.5 * log_dets[free] - value
        if not value < best:
            if best == math.inf:
                return best, least, root
            for a in range(free):
                step[a] *= 0.25
                x[a] = base[a] + step[a]
            continue
        best, least = value, length
        for a in range(free):
            change = (log_dets[a] - log_dets[free]) / spans[a]
            pull[a] = -x[a] - (0.5 * change / u if abs(change) < 1e100 else 0.0)
            for row in range(stop - start):
                change = (r[row, a] - r[row, free]) / spans[a]
                r[row, a] = change if abs(change) < 1e100 else 0.0
                pull[a] -= r[row, a] * r[row, free] * precision
            for b in range(a + 1):
                total = 0.0
                for row in range(stop - start):
                    total += r[row, a] * r[row, b]
                root[a, b] = total * precision + (a == b)
        invert_cholesky(root)
        gain = 0.0
        for a in range(free):
            base[a], step[a] = x[a], 0.0
            along = 0.0
            for b in range(a + 1):
                along += root[a, b] * pull[b]
            if bounded and a == free - 1:
                along = max(along, -x[a] / root[a, a])
            gain += along * along
            for b in range(a + 1):
                step[b] += root[a, b] * along
        if not gain < math.inf:
            break
        for a in range(free):
            x[a] += step[a]
        if u * gain < tol:
            return best, least - gain, root
    for a in range(free):
        x[a] = base[a]
    return best, least, root


@kernel
def find_modes(batch: Batch, steps: Floats, x: Floats, height: Floats) -> None:
    """Climb from each subject's row of x to a mode of its posterior, and give the log density."""
    theta = batch.theta
    for j, i in enumerate(batch.subjects):
        centre, dim = prior_centre(theta, batch.panel, i), x.shape[1]
        mixer = symmetric_mixer(theta.law, theta.nu, float(count_measured(batch.panel, i) + dim))
        found = _descend(
            batch, i, steps, centre, theta.loadings, x[j], dim, theta.skewed, mixer, _CLOSE
        )
        height[j] = -found[0]


@kernel
def place_curved_nodes(
    batch: Batch, steps: Floats, axes: Axes, scores: Floats, margins: Floats, x: Floats,
    log_volume: Floats, path: Floats,
) -> None:  # fmt: skip
    """As `place_nodes`, with `scores` of shape (subjects, nodes, width).

    `margins` widens the tails of each coordinate in turn, by so much in 1 / df. `path`, of shape
    (subjects, nodes, depth, k), receives the most likely φ after each of the first coordinates.
    """
    theta, panel = batch.theta, batch.panel
    (k, dim), (size, width) = theta.loadings.shape, scores.shape[1:]
    B, point = np.empty((k, dim)), np.empty(dim)
    for j, i in enumerate(batch.subjects):
        turn, centre = axes.turn[j], prior_centre(theta, panel, i)
        for row in range(k):
            for a in range(dim):
                B[row, a] = 0.0
                for b in range(dim):
                    B[row, a] += theta.loadings[row, b] * turn[b, a]
        fit, d, _, _, _ = linear_posterior(batch, i, B)
        n = count_rows(panel, batch.expansion, i)
        unit, df = envelope(theta, n, d, 0.0, 1e6)
        mixer = symmetric_mixer(theta.law, theta.nu, float(count_measured(panel, i) + dim))
        for s in range(size):
            for a in range(dim):
                point[a] = fit.mode[a]
            root, volume, log_rest, distance = fit.root, 1.0, 0.0, d
            for step in range(width):
                a = dim - 1 - step
                if step and a >= axes.idle[j]:
                    value, least, local = _descend(
                        batch, i, steps, centre, B, point, a + 1, FALSE, mixer, _BRIEF
                    )
                    if value < math.inf:
                        root, distance = local, least
                for row in range(k if 0 < step <= path.shape[2] else 0):
                    path[j, s, step - 1, row] = centre[row]
                    for b in range(dim):
                        path[j, s, step - 1, row] += B[row, b] * point[b]
                # The model's own tails, given what is drawn so far, and then a margin.
                scale = math.sqrt(max(df * unit**2 + distance - d, unit**2) / (df + step))
                edge, margin = math.inf, margins[step]
                if 0 <= a == axes.edge[j]:
                    edge = 0.0
                    for b in range(a, dim):
                        edge += (
                            turn[dim - 1, b] * point[b] / (turn[dim - 1, a] * root[a, a] * scale)
                        )
                    # Far beyond the edge the posterior is narrow, and a margin would miss it.
                    margin = 1 / (1 / margin + 4 * min(edge, 0.0) ** 2)
                tails = 1 / (margin + (1 - margin) / (df + step))
                v, slope, log_slope = draw(scores[j, s, step], edge, tails, tails)
                volume *= slope * scale * (root[a, a] if a >= 0 else 1.0)
                log_rest, distance = log_rest + log_slope, distance + (scale * v) ** 2
                for b in range(a + 1):
                    point[b] += root[a, b] * scale * v
                if a < 0:
                    x[j, s, dim] = scale * v
            log_volume[j, s] = log_rest + math.log(volume)
            for a in range(dim):
                x[j, s, a] = 0.0
                for b in range(dim):
                    x[j, s, a] += turn[a, b] * point[b]
