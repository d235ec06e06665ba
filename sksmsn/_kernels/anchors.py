"""Nodes that move with the parameters, as a linear model's posterior would.

A node keeps its place v in that posterior, x = x̂ + rootᵀ v. So it stays fixed in φ where the data
are strong, and fixed in x where they are weak, and an integral is smooth up to the boundary.

One linear model would move the nodes in the arms of a bent posterior off their ridge. There only
the first coordinate follows the subject's model. The next ones follow models of the node's own,
each linearised where the coordinates before it had led. That map is still triangular, so its
Jacobian is the product of the conditional spreads.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import ZERO, inner, leaf
from sksmsn._kernels.nodes import Batch, prior_centre
from sksmsn._kernels.subject import Solution, make_solution, solve, whitened_grams
from sksmsn._utils.typing import Floats, Ints


class Anchored(NamedTuple):
    """Every subject's nodes, relative to their linear models."""

    offsets: Ints  # (subjects + 1,)
    points: Floats  # (nodes, dim): v, but for the coordinate with an edge, which `_bend` reads
    log_weights: Floats  # (nodes,)
    unit: Floats  # (subjects,): the size of v
    #: (subjects,): a subject's place in the arrays below, or -1 if its nodes cover the linearised
    #: posterior. That then serves as a control variate, and a linear curve is integrated exactly.
    adapted: Ints
    turn: Floats  # (adapted, dim, dim): as in `curved_nodes.Axes`
    edge: Ints  # (adapted,)
    first: Ints  # (adapted,): where its nodes' own models begin
    depth: int  # the number of those for each node
    phi: Floats  # (models, k): where each is linearised
    precision: Floats  # (models, k + 1, k + 1): its whitened Gram matrix, over σ²
    #: Unless empty, the curve's tangents at the nodes as they were placed, for its derivatives:
    #: of shape (cells, k + 1), the slopes and then the value at φ = 0, by subject, row and node.
    tangents: Floats
    cells: Ints  # (subjects,): where a subject's begin


class Frame(NamedTuple):
    """One subject's model, and scratch space for one of its nodes at a time."""

    turn: Floats  # (dim, dim)
    edge: int
    depth: int
    unit: float
    centre: Floats  # (k,): A β + cΔ
    loadings: Floats  # (1 + depth, k, dim): B turned, then without the columns already drawn
    fit: Solution  # of the subject's linearised model
    local: Solution  # of a node's own
    variance: float  # the errors' typical variance, over what it was when the nodes were placed


@leaf
def _ramp(y: float) -> tuple[float, float]:
    """Return a positive function that tends to y above and to −1/y below, and √(y² + 4)."""
    root = math.sqrt(y * y + 4)
    return (0.5 * (y + root) if y > 0 else 2 / (root - y)), root


@leaf
def _narrowing(a: float) -> tuple[float, float]:
    """Return how the posterior of t narrows beyond the edge, and the derivative of that in a."""
    ramp, root = _ramp(a)
    factor = math.sqrt(1 + 1 / ramp**2)
    return factor, -1 / (ramp**2 * root * factor)


@leaf
def _bend(point: float, A: float, unit: float) -> tuple[float, float, float, float]:
    """Return a v that stays above −A, its slope in `point`, and ∂/∂A of v and the log slope."""
    factor, change = _narrowing(A / unit)
    ramp, root = _ramp(point * factor + A / unit)
    by_a = point * change + 1
    by_log_slope = (2 * by_a / (root * root * ramp) + change / factor) / unit
    return unit * ramp - A, unit * factor * ramp / root, ramp / root * by_a - 1, by_log_slope


@inner
def make_frame(
    batch: Batch, nodes: Anchored, i: int, variance: float
) -> tuple[Frame, float, float]:
    """Return subject i's frame, and its linearised model's d and A."""
    _, theta, panel, expansion, _ = batch
    (k, dim), slot = theta.loadings.shape, nodes.adapted[i]
    turn, edge, depth = np.zeros((dim, dim)), dim - 1 if theta.skewed else -1, 0
    for a in range(dim):
        turn[a, a] = 1.0
    if slot >= 0:
        turn, edge, depth = nodes.turn[slot], nodes.edge[slot], nodes.depth
    loadings = np.zeros((1 + depth, k, dim))
    for level in range(1 + depth):
        for j in range(k):
            for a in range(dim - level):
                for b in range(dim):
                    loadings[level, j, a] += theta.loadings[j, b] * turn[b, a]
    fit, centre = make_solution(theta.loadings), prior_centre(theta, panel, i)
    for j in range(k):
        fit.shift[j] = centre[j] - expansion.phi[i, j]
    grams = whitened_grams(theta.noise, panel, expansion, i, i + 1)[0]
    d, A, _ = solve(loadings[0], theta.sigma2, grams, ZERO, fit)
    local = make_solution(theta.loadings)
    return Frame(turn, edge, depth, nodes.unit[i], centre, loadings, fit, local, variance), d, A


@leaf
def _solve_local(frame: Frame, nodes: Anchored, model: int, level: int, y: Floats) -> None:
    """Solve a node's own model, given the `level` coordinates that are drawn already."""
    for j in range(len(frame.centre)):
        total = frame.centre[j] - nodes.phi[model, j]
        for b in range(len(y) - level, len(y)):
            total += frame.loadings[0, j, b] * y[b]
        frame.local.shift[j] = total
    solve(frame.loadings[level], frame.variance, nodes.precision, model, frame.local)


@leaf
def _conditional(
    frame: Frame, fit: Solution, a: int, top: int, y: Floats, v: Floats
) -> tuple[float, float]:
    """Return coordinate a's mean given the earlier ones, and its distance from any edge."""
    mean = fit.mode[a]
    for b in range(a + 1, top):
        mean += fit.root[b, a] * v[b]
    A = mean
    if a == frame.edge:
        for b in range(a + 1, len(y)):
            A += frame.turn[len(y) - 1, b] * y[b] / frame.turn[len(y) - 1, a]
    return mean, A / fit.root[a, a]


@leaf
def move_node(
    frame: Frame, nodes: Anchored, node: int, model: int, y: Floats, v: Floats, anchoring: bool
) -> float:
    """Write a node's turned coordinates y and its v, and return the log Jacobian.

    If `anchoring`, y is given, and the node's place is found from it.
    """
    dim, volume, point = len(y), 1.0, nodes.points[node]
    for level in range(1 + frame.depth):
        if level:
            _solve_local(frame, nodes, model + level - 1, level, y)
        fit, top = frame.local if level else frame.fit, dim - level
        for a in range(top - 1, top - 2 if level < frame.depth else -1, -1):
            mean, A = _conditional(frame, fit, a, top, y, v)
            if anchoring:
                point[a] = (y[a] - mean) / fit.root[a, a]
                if a == frame.edge:
                    ramp = max((point[a] + A) / frame.unit, 1e-12)
                    point[a] = (ramp - 1 / ramp - A / frame.unit) / _narrowing(A / frame.unit)[0]
            v[a], slope = point[a], 1.0
            if a == frame.edge:
                v[a], slope, _, _ = _bend(point[a], A, frame.unit)
            y[a], volume = mean + fit.root[a, a] * v[a], volume * slope * fit.root[a, a]
    return math.log(volume)


class Adjoint(NamedTuple):
    """Derivatives of one subject's log-likelihood, as they are gathered."""

    y: Floats  # (dim,): of the node in hand
    mode: Floats  # (2, dim): of the subject's model, then of the node's
    root: Floats  # (2, dim, dim)
    centre: Floats  # (k,)
    loadings: Floats  # (k, dim), turned
    shift: Floats  # (k,): scratch, like the next
    work: Floats  # (dim + 1, dim)


@inner
def make_adjoint(k: int, dim: int) -> Adjoint:
    return Adjoint(
        np.zeros(dim), np.zeros((2, dim)), np.zeros((2, dim, dim)), np.zeros(k),
        np.zeros((k, dim)), np.zeros(k), np.zeros((dim + 1, dim)),
    )  # fmt: skip


@leaf
def through_solve(fit: Solution, by: Adjoint, own: int, free: int, by_d: float) -> float:
    """Apply the chain rule to `solve` in its first `free` coordinates, using up their derivatives.

    `by.shift` gets the derivative in the starting shift. Returns that in log σ², plus by_d · d.
    """
    _, slope, mode, coupling, root = fit
    by_K, pull, by_precision = by.work, by.work[len(mode)], 0.0
    for a in range(free):
        pull[a] = 0.0
        for b in range(free):
            by_K[a, b] = 0.0
    for a in range(free):
        along = 0.0
        for b in range(a + 1):
            along += root[a, b] * by.mode[own, b]
            entry = 0.0  # the derivative in root · K · rootᵀ, as for any Cholesky factor
            for c in range(b + 1):
                entry -= by.root[own, a, c] * root[b, c]
            if a == b:
                entry *= 0.5
                by_precision += entry
            for c in range(a + 1 if entry else 0):
                for e in range(b + 1):
                    by_K[c, e] += root[a, c] * entry * root[b, e]
        for b in range(a + 1):
            pull[b] += root[a, b] * along
            by.root[own, a, b] = 0.0
    for a in range(free):
        by_precision += (pull[a] - by_d * mode[a]) * mode[a] - by_K[a, a]
        by.mode[own, a] = 0.0
    for j in range(len(slope)):
        by_shift = -2 * by_d * slope[j]
        for a in range(free):
            by_shift -= coupling[j, a] * pull[a]
        by.shift[j] = by_shift
        by.centre[j] += by_shift
        for a in range(free):
            by.loadings[j, a] += slope[j] * pull[a] + by_shift * mode[a]
            for b in range(free):
                by.loadings[j, a] += coupling[j, b] * (by_K[a, b] + by_K[b, a])
    return -by_precision


@leaf
def through_node(
    frame: Frame, nodes: Anchored, node: int, model: int, y: Floats, v: Floats, weight: float,
    by_edge: float, by: Adjoint,
) -> float:  # fmt: skip
    """Apply the chain rule to `move_node`, from `by.y`, `by_edge` in v and `weight` in the result.

    The subject's own model is left for `through_solve`. Returns the derivative in log σ².
    """
    dim, by_variance = len(y), 0.0
    for level in range(frame.depth, -1, -1):
        if level:
            _solve_local(frame, nodes, model + level - 1, level, y)
        fit, top, own = frame.local if level else frame.fit, dim - level, min(level, 1)
        low = top - 1 if level < frame.depth else 0
        for a in range(low, top):
            spread = fit.root[a, a]
            by.root[own, a, a] += by.y[a] * v[a] + weight / spread
            if a == frame.edge:
                A, by_v = _conditional(frame, fit, a, top, y, v)[1], by_edge
                for c in range(low, a + 1):
                    by_v += by.y[c] * fit.root[a, c]
                _, _, v_by_A, slope_by_A = _bend(nodes.points[node, a], A, frame.unit)
                by_mean = (by_v * v_by_A + weight * slope_by_A) / spread
                by.root[own, a, a] -= by_mean * A
                by.y[a] += by_mean
                for b in range(a + 1, dim):
                    by.y[b] += by_mean * frame.turn[dim - 1, b] / frame.turn[dim - 1, a]
            by.mode[own, a] += by.y[a]
            for b in range(a + 1, top):
                by.root[own, b, a] += by.y[a] * v[b]
        if level:
            by_variance += through_solve(fit, by, own, top, 0.0)
            for j in range(len(frame.centre)):
                for b in range(top, dim):
                    by.y[b] += by.shift[j] * frame.loadings[0, j, b]
                    by.loadings[j, b] += by.shift[j] * y[b]
    return by_variance
