"""The subgroups' effects in one subject's linear model, eliminated by a Schur complement.

The whitened rows are [J Z e]. With s the move in the subject's own parameters, Λ the subgroups'
root repeated along a diagonal, and w̃ the offsets at which the curve was expanded, they say that

    e + Z w̃ ≈ J s + Z Λ z + ε

Given s and U, z is normal with the precision K = I + ΛᵀZᵀZ Λ / σ², and the mean N [−s; 1]. Taking
it out leaves a Gram matrix of [J e] alone, as one level has, and adds log |K| to log |R|.

The rows fall into *blocks* that share no subgroup. Each subgroup is a block, so that the cost is
linear in their number, unless drug carries over. Then the whole subject is one.
"""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.cholesky import invert_cholesky, weighted_covariance
from sksmsn._kernels.jit import allocating_routine, leaf, on_demand, routine
from sksmsn._kernels.mixing import Mixed
from sksmsn._kernels.panel import Panel, count_subgroups, end_of_series, slot_of
from sksmsn._kernels.records import LOG_SIGMA2, Parameters, Score
from sksmsn._utils.typing import Floats


class Subject(NamedTuple):
    """One subject's linear model."""

    position: int
    rows: Floats  # (its rows, K + c + 1): [J Z e], whitened
    point: Floats  # (width,): where it was expanded


class _Block(NamedTuple):
    """One block of c offsets, as `_solve_block` fills it. Q is [J, e + Z w̃]."""

    L: Floats  # (r, r): the root of one subgroup's dispersion
    line: Floats  # (K + 1,): a row of Q
    ZQ: Floats  # (c, K + 1): ZᵀQ / σ²
    ZZ: Floats  # (c, c): ZᵀZ / σ²
    coupling: Floats  # (c, c): ZᵀZ Λ / σ²
    root: Floats  # (c, c): lower triangular, with K⁻¹ = rootᵀ root
    T: Floats  # (c, K + 1): root ΛᵀZᵀQ / σ²
    N: Floats  # (c, K + 1): rootᵀ T


class _Span(NamedTuple):
    """Where a block is."""

    start: int  # among the subject's rows
    stop: int
    first: int  # the position in φ of its first offset


@leaf
def first_offset(panel: Panel, row: int, n_own: int) -> int:
    """Return the position in φ of the offset that a row's first column of Z belongs to."""
    return n_own if panel.shifts.carries else n_own + len(panel.shifts.inner) * slot_of(panel, row)


@leaf
def row_change(panel: Panel, row: int, slopes: Floats, n_own: int, move: Floats) -> float:
    """Return how far a move in φ takes a row's curve, given the row's [J Z e]."""
    total = 0.0
    for j in range(n_own):
        total += slopes[j] * move[j]
    first = first_offset(panel, row, n_own)
    for a in range(len(slopes) - 1 - n_own):
        total += slopes[n_own + a] * move[first + a]
    return total


@allocating_routine
def _new_block(theta: Parameters, panel: Panel, i: int) -> _Block:
    n_own, r = theta.inner.shape
    L = np.empty((r, r))
    for a in range(r):
        for b in range(r):
            L[a, b] = theta.inner[panel.shifts.inner[a], b]
    c = r * count_subgroups(panel, i) if panel.shifts.carries else r
    squares = np.empty((3, c, c))
    oblongs = np.empty((3, c, n_own + 1))
    return _Block(
        L=L,
        line=np.empty(n_own + 1),
        ZQ=oblongs[0],
        ZZ=squares[0],
        coupling=squares[1],
        root=squares[2],
        T=oblongs[1],
        N=oblongs[2],
    )


@leaf
def _span_from(panel: Panel, subject: Subject, start: int, n_own: int) -> _Span:
    offset = panel.offsets[subject.position]
    stop = len(subject.rows)
    if not panel.shifts.carries:
        stop = end_of_series(panel, offset + start, offset + stop) - offset
    return _Span(start, stop, first_offset(panel, offset + start, n_own))


@leaf
def _fill_line(subject: Subject, row: int, span: _Span, block: _Block) -> None:
    n_own = len(block.line) - 1
    values = subject.rows[row]
    for j in range(n_own):
        block.line[j] = values[j]
    block.line[n_own] = values[-1]
    for a in range(len(block.ZZ)):
        block.line[n_own] += values[n_own + a] * subject.point[span.first + a]


@leaf
def _fill_products(subject: Subject, span: _Span, sigma2: float, block: _Block) -> None:
    """Write the block's ZᵀQ and ZᵀZ."""
    c, n_columns = block.ZQ.shape
    for a in range(c):
        for j in range(n_columns):
            block.ZQ[a, j] = 0.0
        for b in range(c):
            block.ZZ[a, b] = 0.0
    for row in range(span.start, span.stop):
        _fill_line(subject, row, span, block)
        Z = subject.rows[row, n_columns - 1 :]
        for a in range(c):
            weighed = Z[a] / sigma2
            if weighed:  # a row does not depend on later occasions
                for j in range(n_columns):
                    block.ZQ[a, j] += weighed * block.line[j]
                for b in range(c):
                    block.ZZ[a, b] += weighed * Z[b]


@routine
def _solve_block(subject: Subject, span: _Span, sigma2: float, block: _Block) -> float:
    """Fill `block`, and return log |K|."""
    _fill_products(subject, span, sigma2, block)
    L, _, ZQ, ZZ, coupling, root, T, N = block
    r = len(L)
    c, n_columns = ZQ.shape
    for first in range(0, c, r):
        for b in range(r):
            for a in range(c):
                total = 0.0
                for m in range(r):
                    total += ZZ[a, first + m] * L[m, b]
                coupling[a, first + b] = total
    for first in range(0, c, r):  # K goes into `root`, and the right-hand sides into N
        for a in range(r):
            for b in range(first + a + 1):
                total = 1.0 if b == first + a else 0.0
                for m in range(r):
                    total += L[m, a] * coupling[first + m, b]
                root[first + a, b] = total
            for j in range(n_columns):
                total = 0.0
                for m in range(r):
                    total += L[m, a] * ZQ[first + m, j]
                N[first + a, j] = total
    log_det = invert_cholesky(root)

    for j in range(n_columns):
        for a in range(c):
            total = 0.0
            for b in range(a + 1):
                total += root[a, b] * N[b, j]
            T[a, j] = total
        for a in range(c):
            total = 0.0
            for b in range(a, c):
                total += root[b, a] * T[b, j]
            N[a, j] = total
    return log_det


@on_demand
def eliminate(theta: Parameters, panel: Panel, subject: Subject, gram: Floats) -> float:
    """Write the Gram matrix of [J e] that is left without the subgroups, and return Σ log |K|."""
    block = _new_block(theta, panel, subject.position)
    n_columns = len(gram)
    for j in range(n_columns):
        for m in range(n_columns):
            gram[j, m] = 0.0
    log_det = 0.0
    start = 0
    while start < len(subject.rows):
        span = _span_from(panel, subject, start, n_columns - 1)
        log_det += _solve_block(subject, span, theta.sigma2, block)
        for row in range(span.start, span.stop):
            _fill_line(subject, row, span, block)
            for j in range(n_columns):
                for m in range(j + 1):
                    gram[j, m] += block.line[j] * block.line[m]
        for a in range(len(block.T)):
            for j in range(n_columns):
                for m in range(j + 1):
                    gram[j, m] -= theta.sigma2 * block.T[a, j] * block.T[a, m]
        start = span.stop
    for j in range(n_columns):
        for m in range(j):
            gram[m, j] = gram[j, m]
    return log_det


class OuterPosterior(NamedTuple):
    """What `subject.solve` and `mix` have found of the subject's own effects."""

    shift: Floats  # (K,): s at x = x̂
    root: Floats  # (dim, dim)
    A: float
    mixed: Mixed


@allocating_routine
def _second_moments(B: Floats, outer: OuterPosterior) -> Floats:
    """Return E[U v vᵀ | y], where v = [−s; 1] and s = shift + B (x − x̂)."""
    shift, root, A, mixed = outer
    n_own, dim = B.shape
    mode = np.ones(n_own + 1)
    drift = np.zeros(n_own + 1)  # E[U (v − mode) | y], which truncation causes
    for j in range(n_own):
        mode[j] = -shift[j]
        for a in range(dim):
            drift[j] -= B[j, a] * mixed.tau * root[dim - 1, a]
    moments = np.empty((n_own + 1, n_own + 1))
    for j in range(n_own + 1):
        for m in range(n_own + 1):
            moments[j, m] = (mixed.mean_u * mode[j] + drift[j]) * mode[m] + mode[j] * drift[m]
    for a in range(dim):
        for b in range(dim):
            covariance = weighted_covariance(root, A * mixed.tau, a, b)
            for j in range(n_own):
                for m in range(n_own):
                    moments[j, m] += B[j, a] * covariance * B[m, b]
    return moments


@leaf
def _add_block_score(block: _Block, moments: Floats, d_root: Floats) -> None:
    """Add E[U g zᵀ | y] of each subgroup, where g is the rows' score in its offsets."""
    L, line, ZQ, _, coupling, root, T, N = block
    r = len(L)
    c, n_columns = ZQ.shape
    weighed = T[0]  # which has been used
    for a in range(c):
        for j in range(n_columns):  # at z's mean, g is this times v
            line[j] = ZQ[a, j]
            for b in range(c):
                line[j] -= coupling[a, b] * N[b, j]
        for j in range(n_columns):
            weighed[j] = 0.0
            for m in range(n_columns):
                weighed[j] += line[m] * moments[m, j]
        first = a - a % r
        for b in range(r):
            for j in range(n_columns):
                d_root[a - first, b] += weighed[j] * N[first + b, j]
        for m in range(first, c):  # z's spread about its mean gives −coupling K⁻¹
            along = 0.0
            for e in range(m + 1):
                along += coupling[a, e] * root[m, e]
            for b in range(min(r, m - first + 1)):
                d_root[a - first, b] -= along * root[m, first + b]


@on_demand
def add_inner_score(
    theta: Parameters, panel: Panel, subject: Subject, outer: OuterPosterior, score: Score
) -> None:
    """Add the derivative in the subgroups' root, by Fisher's identity.

    The subject's own score takes the eliminated Gram matrix as given, which holds Λ / σ still. So
    that in log σ² is corrected too.
    """
    block = _new_block(theta, panel, subject.position)
    moments = _second_moments(theta.loadings, outer)
    d_root = np.zeros(block.L.shape)
    start = 0
    while start < len(subject.rows):
        span = _span_from(panel, subject, start, len(theta.inner))
        _solve_block(subject, span, theta.sigma2, block)
        _add_block_score(block, moments, d_root)
        start = span.stop
    for a in range(len(d_root)):
        for b in range(len(d_root)):
            score.inner[panel.shifts.inner[a], b] += d_root[a, b]
            score.scalars[LOG_SIGMA2] -= 0.5 * block.L[a, b] * d_root[a, b]


@leaf
def _write_offsets(L: Floats, z: Floats, out: Floats) -> None:
    r = len(L)
    for first in range(0, len(z), r):
        for a in range(r):
            out[first + a] = 0.0
            for b in range(r):
                out[first + a] += L[a, b] * z[first + b]


@on_demand
def fill_offsets(
    theta: Parameters, panel: Panel, subject: Subject, noise: Floats, phi: Floats
) -> None:
    """Complete each row of `phi` with the subgroups' offsets, given its own parameters.

    They are the conditional means if `noise` has no rows. Otherwise a row of it has standard normal
    values over √U, which are used again if there are fewer than the offsets.
    """
    block = _new_block(theta, panel, subject.position)
    n_own = len(theta.inner)
    n_noises = noise.shape[1] if len(noise) else 0
    z = np.zeros(phi.shape[1] - n_own)
    for s in range(len(phi)):  # a subgroup with no rows keeps its prior
        for a in range(len(z) if n_noises else 0):
            z[a] = noise[s, a % n_noises]
        _write_offsets(block.L, z, phi[s, n_own:])

    z = z[: len(block.N)]
    start = 0
    while start < len(subject.rows):
        span = _span_from(panel, subject, start, n_own)
        _solve_block(subject, span, theta.sigma2, block)
        for s in range(len(phi)):
            for a in range(len(z)):
                z[a] = block.N[a, n_own]
                for j in range(n_own):
                    z[a] -= block.N[a, j] * (phi[s, j] - subject.point[j])
                for b in range(a, len(z) if n_noises else 0):
                    z[a] += block.root[b, a] * noise[s, (span.first - n_own + b) % n_noises]
            _write_offsets(block.L, z, phi[s, span.first :])
        start = span.stop
