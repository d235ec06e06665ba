"""One subject's linear mixed model, solved in the space of its latent vector x.

Let G = JᵀJ, and let s be the prior centre of φ less the expansion point. Given the data and U = u,
x is normal with mean x̂ and covariance K⁻¹ / u, truncated to t > 0, where

    K = I + BᵀG B / σ²        x̂ = K⁻¹ Bᵀ Jᵀ(e − J s) / σ²

This is the penalised least-squares form of Bates and DebRoy (2004). No n × n matrix is formed and Γ
is never inverted, so a singular Γ is an ordinary point. Any subgroups' effects are first taken out
of G, in `subgroups.py`.
"""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.cholesky import invert_cholesky
from sksmsn._kernels.jit import allocating_routine, kernel, leaf, on_demand_routine
from sksmsn._kernels.linearise import fill_gram
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._kernels.rows import is_plain, scale_working_rows
from sksmsn._kernels.scratch import Scratch
from sksmsn._kernels.serial import decorrelate
from sksmsn._kernels.subgroups import Subject, eliminate
from sksmsn._utils.typing import Floats, Ints

#: Above this log |K|, the noise is so small beside the effects that rounding spoils the slope.
_ILL_CONDITIONED = 10


class Solution(NamedTuple):
    """What `solve` fills, for one subject at a time."""

    shift: Floats  # (k,): s on entry, and then φ − φ̃ at x = x̂
    slope: Floats  # (k,): Jᵀ(e − J shift) / σ²
    mode: Floats  # (dim,): x̂
    coupling: Floats  # (k, dim): G B / σ²
    root: Floats  # (dim, dim): lower triangular, with K⁻¹ = rootᵀ root


class Solved(NamedTuple):
    """What a subject's likelihood needs of its solution."""

    d: float  # the squared Mahalanobis distance
    A: float  # the skewness argument: t̂ over its conditional standard deviation
    log_det: float  # log |K|


class Workspace(NamedTuple):
    """Scratch space for `solve_subject`."""

    solution: Solution
    gram: Floats  # (k + 1, k + 1): whitened
    rows: Floats  # (the longest subject's rows, as wide as the expansion's): whitened


def new_solution(k: int, dim: int) -> Solution:
    return Solution(
        np.empty(k), np.empty(k), np.empty(dim), np.empty((k, dim)), np.zeros((dim, dim))
    )


make_solution = allocating_routine(new_solution)


def workspace_for(theta: Parameters, scratch: Scratch) -> Workspace:
    return scratch.get(_new_workspace, *theta.loadings.shape, scratch.n_inner_columns)


def _new_workspace(k: int, dim: int, n_inner_columns: int, longest: int) -> Workspace:
    rows = np.empty((longest, k + n_inner_columns + 1))
    return Workspace(new_solution(k, dim), np.empty((k + 1, k + 1)), rows)


@leaf
def has_inner(theta: Parameters) -> bool:
    return theta.inner.shape[1] > 0


@leaf
def _is_white(theta: Parameters, marked: bool) -> bool:
    """Whether the expansion's own Gram matrices need no whitening."""
    noise = theta.noise
    return is_plain(noise, marked) and len(noise.serial) == 0 and not has_inner(theta)


@leaf
def whitened_subject(panel: Panel, i: int, expansion: Expansion, work: Workspace) -> Subject:
    """Return subject i's linear model, whose rows must be the last that were whitened."""
    return Subject(i, work.rows[: panel.offsets[i + 1] - panel.offsets[i]], expansion.phi[i])


@leaf
def whiten_subject(
    theta: Parameters, panel: Panel, i: int, expansion: Expansion, work: Workspace
) -> float:
    """Write subject i's whitened Gram matrix to `work`, and return the errors' log |R|."""
    subject = whitened_subject(panel, i, expansion, work)
    log_det = scale_working_rows(theta.noise, panel, i, expansion, subject.rows)
    log_det += decorrelate(theta.noise, panel, panel.offsets[i], subject.rows)
    if has_inner(theta):
        return log_det + eliminate(theta, panel, subject, work.gram)
    fill_gram(subject.rows, work.gram)
    return log_det


@kernel
def fill_whitened_grams(
    theta: Parameters,
    panel: Panel,
    expansion: Expansion,
    subjects: Ints,
    work: Workspace,
    out: Floats,
) -> None:
    for j, i in enumerate(subjects):
        gram = expansion.gram[i]
        if not _is_white(theta, panel.marked):
            whiten_subject(theta, panel, i, expansion, work)
            gram = work.gram
        for a in range(len(gram)):
            for b in range(len(gram)):
                out[j, a, b] = gram[a, b]


@leaf
def add_prior_centre(
    beta: Floats, B: Floats, c: float, design: Floats, owner: Ints, out: Floats
) -> None:
    """Add A β + cΔ to `out`, given a subject's row of the design."""
    if c:
        for j in range(len(out)):
            out[j] += c * B[j, -1]
    for j in range(len(beta)):
        out[owner[j]] += design[j] * beta[j]


@leaf
def solve_subject(
    theta: Parameters,
    B: Floats,
    c: float,
    panel: Panel,
    i: int,
    expansion: Expansion,
    work: Workspace,
) -> tuple[Solved, float]:
    """Fill `work.solution` for subject i. Also return the errors' log |R|.

    B is the loadings, or a rotation of them, and c the centring constant.
    """
    gram = expansion.gram[i]
    noise_log_det = 0.0
    if not _is_white(theta, panel.marked):
        noise_log_det = whiten_subject(theta, panel, i, expansion, work)
        gram = work.gram
    shift = work.solution.shift
    for j in range(len(shift)):
        shift[j] = -expansion.phi[i, j]
    add_prior_centre(theta.beta, theta.loadings, c, panel.design[i], panel.owner, shift)
    return solve(B, theta.sigma2, gram, work.solution), noise_log_det


@on_demand_routine
def _refine_slope(B: Floats, solution: Solution) -> None:
    """Restore Bᵀ slope = x̂, by one step of iterative refinement."""
    root = solution.root
    slope = solution.slope
    k, dim = B.shape
    for c in range(dim):
        excess = 0.0
        for a in range(c + 1):
            excess -= root[c, a] * solution.mode[a]
            for j in range(k):
                excess += root[c, a] * B[j, a] * slope[j]
        for a in range(c + 1):
            for j in range(k):
                slope[j] -= solution.coupling[j, a] * root[c, a] * excess


@leaf
def solve(B: Floats, sigma2: float, gram: Floats, solution: Solution) -> Solved:
    """Fill `solution`, given its `shift` and the subject's whitened [J e]ᵀ[J e]."""
    shift, slope, mode, coupling, root = solution
    k, dim = B.shape
    precision = 1 / sigma2

    # K goes into `root`, and the right-hand side into `mode`.
    for a in range(dim):
        right = 0.0
        for j in range(k):
            total = 0.0
            for m in range(k):
                total += gram[j, m] * B[m, a]
            coupling[j, a] = total * precision
            right += (B[j, a] * gram[j, k] - total * shift[j]) * precision
        mode[a] = right
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for j in range(k):
                total += coupling[j, a] * B[j, b]
            root[a, b] = total
    log_det = invert_cholesky(root)

    # x̂ = rootᵀ (root · right), in place. The inner product's last entry is A.
    for a in range(dim - 1, -1, -1):
        total = 0.0
        for b in range(a + 1):
            total += root[a, b] * mode[b]
        mode[a] = total
    A = mode[dim - 1] if dim else 0.0
    prior_distance = 0.0
    for a in range(dim):
        total = 0.0
        for b in range(a, dim):
            total += root[b, a] * mode[b]
        mode[a] = total
        prior_distance += total * total
        for j in range(k):
            shift[j] += B[j, a] * total

    # The distance is summed at x̂, near the expansion point, where nothing large cancels.
    data_distance = float(gram[k, k] * precision)
    for j in range(k):
        total = gram[j, k]
        for m in range(k):
            total -= gram[j, m] * shift[m]
        slope[j] = total * precision
        data_distance -= shift[j] * (gram[j, k] * precision + slope[j])
    if log_det > _ILL_CONDITIONED:
        _refine_slope(B, solution)
    if data_distance < 0:  # which only rounding can make it
        return Solved(prior_distance, A, log_det)
    return Solved(prior_distance + data_distance, A, log_det)
