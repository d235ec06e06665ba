"""One subject's linear mixed model, solved in the space of its latent vector x.

With G = JᵀJ, the vector x given the data and U = u is normal with mean x̂ and covariance
K⁻¹ / u, where K = I + BᵀG B / σ², truncated to t > 0. No n × n matrix is formed and Γ is never
inverted, so a singular Γ is an ordinary point.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import ZERO, inner, kernel, leaf
from sksmsn._kernels.linearise import fill_gram
from sksmsn._kernels.noise import CONSTANT, decorrelate, multiply_logged, row_scale
from sksmsn._kernels.panel import Panel, unit_of
from sksmsn._kernels.records import Expansion, Noise
from sksmsn._utils.typing import Floats, Ints


class Solution(NamedTuple):
    """Scratch space that `solve` fills for one subject at a time."""

    shift: Floats  # (k,): φ − φ̃ at x = x̂
    slope: Floats  # (k,): Jᵀ(e − J shift) / σ²
    mode: Floats  # (dim,): x̂
    coupling: Floats  # (k, dim): G B / σ²
    root: Floats  # (dim, dim): lower triangular, with K⁻¹ = rootᵀ root


@inner
def make_solution(loadings: Floats) -> Solution:
    k, dim = loadings.shape
    return Solution(
        np.empty(k), np.empty(k), np.empty(dim), np.empty((k, dim)), np.zeros((dim, dim))
    )


@leaf
def count_rows(panel: Panel, expansion: Expansion, i: int) -> float:
    """Return subject i's n in the linearised model, where a censored row has a count of its own."""
    start, stop, width = panel.offsets[i], panel.offsets[i + 1], expansion.gram.shape[1]
    if expansion.rows.shape[1] == width + 1:
        return float(stop - start)
    total = 0.0
    for row in range(start, stop):
        total += expansion.rows[row, width]
    return total


@inner
def whitened_grams(
    noise: Noise, panel: Panel, expansion: Expansion, lo: int, hi: int
) -> tuple[Floats, Floats]:
    """Return the Gram matrices of subjects lo:hi after whitening, and the log-determinants."""
    log_dets = np.zeros(hi - lo)
    if noise.model == CONSTANT and len(noise.serial) == 0 and panel.marks.shape[1] == 0:
        return expansion.gram[lo:hi], log_dets
    width = expansion.gram.shape[1]
    grams = np.empty((hi - lo, width, width))
    for i in range(lo, hi):
        start, stop = panel.offsets[i], panel.offsets[i + 1]
        rows = np.empty((stop - start, width))
        log, product = 0.0, 1.0
        for row in range(start, stop):
            g = row_scale(noise, panel, row, expansion.rows[row, -1])
            factor = unit_of(panel, row) / g
            if expansion.rows.shape[1] == width + 1:
                log, product = multiply_logged(log, product, g)
            elif expansion.rows[row, width] > 0:
                count, term = expansion.rows[row, width], expansion.rows[row, width + 1]
                log += count * math.log(g) + 0.5 * term
            else:
                factor = 0.0
            for j in range(width):
                rows[row - start, j] = expansion.rows[row, j] * factor
        log_dets[i - lo] = 2 * (log + math.log(product))
        log_dets[i - lo] += decorrelate(noise, panel.time[start:stop], rows)
        fill_gram(rows, ZERO, len(rows), grams, i - lo)
    return grams, log_dets


@kernel
def fill_whitened_grams(
    noise: Noise, panel: Panel, expansion: Expansion, subjects: Ints, out: Floats
) -> None:
    for j, i in enumerate(subjects):
        gram = whitened_grams(noise, panel, expansion, i, i + 1)[0]
        for a in range(out.shape[1]):
            for b in range(out.shape[2]):
                out[j, a, b] = gram[0, a, b]


@leaf
def start_shift(
    beta: Floats, B: Floats, c: float, design: Floats, owner: Ints, phi: Floats, i: int, out: Floats
) -> None:
    """Write A_i β + cΔ − φ̃ to `out`."""
    for j in range(len(out)):
        out[j] = (c * B[j, B.shape[1] - 1] if c else 0.0) - phi[i, j]
    for j in range(len(beta)):
        out[owner[j]] += design[i, j] * beta[j]


@leaf
def invert_cholesky(root: Floats) -> float:
    """Replace K by the inverse of its Cholesky factor, and return log |K|."""
    det = 1.0
    for a in range(len(root)):
        # Row a of the factor, from the inverse of the leading block, then row a of the inverse.
        pivot = root[a, a]
        for b in range(a - 1, -1, -1):
            total = 0.0
            for c in range(b + 1):
                total += root[b, c] * root[a, c]
            root[a, b] = total
            pivot -= total * total
        pivot = 1.0 if pivot < 1 else pivot  # K ≥ I, whatever rounding says
        det *= pivot
        root[a, a] = 1 / math.sqrt(pivot)
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total += root[a, c] * root[c, b]
            root[a, b] = -total * root[a, a]
    return math.log(det)


@leaf
def _refine_slope(B: Floats, out: Solution) -> None:
    """Restore Bᵀ slope = x̂, which rounding spoils where the noise is tiny beside the effects."""
    _, slope, mode, coupling, root = out
    k, dim = B.shape
    for c in range(dim):
        excess = 0.0
        for a in range(c + 1):
            excess -= root[c, a] * mode[a]
            for j in range(k):
                excess += root[c, a] * B[j, a] * slope[j]
        for a in range(c + 1):
            for j in range(k):
                slope[j] -= coupling[j, a] * root[c, a] * excess


@leaf
def solve(
    B: Floats, sigma2: float, grams: Floats, i: int, out: Solution
) -> tuple[float, float, float]:
    """Fill `out`, whose shift comes from `start_shift`. Return d, A and log |K|."""
    shift, slope, mode, coupling, root = out
    k, dim = B.shape
    precision = 1 / sigma2
    for a in range(dim):
        right = 0.0
        for j in range(k):
            total = 0.0
            for m in range(k):
                total += grams[i, j, m] * B[m, a]
            coupling[j, a] = total * precision
            right += (B[j, a] * grams[i, j, k] - total * shift[j]) * precision
        mode[a] = right
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for j in range(k):
                total += coupling[j, a] * B[j, b]
            root[a, b] = total
    log_det = invert_cholesky(root)

    for a in range(dim - 1, -1, -1):
        total = 0.0
        for b in range(a + 1):
            total += root[a, b] * mode[b]
        mode[a] = total
    A = mode[dim - 1] if dim else 0.0
    d = 0.0
    for a in range(dim):
        total = 0.0
        for b in range(a, dim):
            total += root[b, a] * mode[b]
        mode[a] = total
        d += total * total
        for j in range(k):
            shift[j] += B[j, a] * total

    # The distance is summed at x̂, near the expansion point, where nothing large cancels.
    error = grams[i, k, k] * precision
    for j in range(k):
        total = grams[i, j, k]
        for m in range(k):
            total -= grams[i, j, m] * shift[m]
        slope[j] = total * precision
        error -= shift[j] * (grams[i, j, k] * precision + slope[j])
    if log_det > 10:
        _refine_slope(B, out)
    return d + (0.0 if error < 0 else error), A, log_det


@leaf
def weighted_covariance(root: Floats, tilt: float, a: int, b: int) -> float:
    """Return an entry of E[U (x − x̂)(x − x̂)ᵀ | y], where `tilt` is A τ₁."""
    last = len(root) - 1
    total = -tilt * root[last, a] * root[last, b]
    for c in range(max(a, b), last + 1):
        total += root[c, a] * root[c, b]
    return total
