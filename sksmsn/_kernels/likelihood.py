"""The linearised model: its likelihood, its score and its random effects.

They are Theorems 1 and 3 of Schumacher, Dey and Lachos (2021). With `subject.py`'s K, d and A, and
`mixing.py`'s M, a subject's log-likelihood is

    ℓ = log M(n, d, A) − ½ (n log 2πσ² + log |K| + log |R|)

The score is the conditional mean of the complete data's, by Fisher's identity.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.cholesky import weighted_covariance
from sksmsn._kernels.jit import kernel, leaf, routine
from sksmsn._kernels.mixing import InNu, Mixed, centring, make_mixer, mix
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import LOG_SIGMA2, NU1, NU2, Expansion, Parameters, Posterior, Score
from sksmsn._kernels.scratch import Scratch
from sksmsn._kernels.special import LOG_2PI
from sksmsn._kernels.subgroups import OuterPosterior, add_inner_score, fill_offsets
from sksmsn._kernels.subject import (
    Solution,
    Solved,
    Workspace,
    has_inner,
    solve_subject,
    whiten_subject,
    whitened_subject,
    workspace_for,
)
from sksmsn._utils.typing import Floats, Ints


@leaf
def _subject_loglik(
    mixed: Mixed, n: float, log_scale: float, log_det: float, noise_log_det: float
) -> float:
    return mixed.log_value - 0.5 * (n * log_scale + log_det + noise_log_det)


@leaf
def add_centre_score(
    B: Floats, c: InNu, d_centre: Floats, d_loadings: Floats
) -> tuple[float, float]:
    """Carry a derivative in the prior centre A β + c(ν) Δ on to Δ. Return what it adds to ν's."""
    d_c = 0.0
    for j in range(len(B)):
        d_loadings[j, -1] += c.value * d_centre[j]
        d_c += B[j, -1] * d_centre[j]
    return c.d_nu1 * d_c, c.d_nu2 * d_c


@leaf
def _add_loadings_score(
    solution: Solution, mixed: Mixed, A: float, d_centre: Floats, d_loadings: Floats
) -> float:
    """Write ∂ℓ/∂(A β) and add ∂ℓ/∂B. Return E[U xᵀx | y].

    They are E[U g] and E[U g xᵀ], where g = slope − coupling (x − x̂) is the rows' score in φ.
    """
    _, slope, mode, coupling, root = solution
    k, dim = coupling.shape
    for j in range(k):
        total = mixed.mean_u * slope[j]
        for a in range(dim):
            total -= mixed.tau * coupling[j, a] * root[dim - 1, a]
        d_centre[j] = total
    squared_length = 0.0
    for a in range(dim):
        offset = mixed.tau * root[dim - 1, a]  # E[U (x − x̂) | y], which truncation causes
        squared_length += mode[a] * (mixed.mean_u * mode[a] + 2 * offset)
        for j in range(k):
            d_loadings[j, a] += d_centre[j] * mode[a] + slope[j] * offset
        for b in range(dim):
            covariance = weighted_covariance(root, A * mixed.tau, a, b)
            if a == b:
                squared_length += covariance
            for j in range(k):
                d_loadings[j, a] -= coupling[j, b] * covariance
    return squared_length


@leaf
def _add_score(
    B: Floats,
    c: InNu,
    design: Floats,
    owner: Ints,
    n: float,
    solution: Solution,
    solved: Solved,
    mixed: Mixed,
    score: Score,
) -> None:
    """Add one subject's score. This overwrites `solution.shift`."""
    d_centre = solution.shift
    squared_length = _add_loadings_score(solution, mixed, solved.A, d_centre, score.loadings)
    for j in range(len(owner)):
        score.beta[j] += design[j] * d_centre[owner[j]]
    d_nu1 = d_nu2 = 0.0
    if c.value:
        d_nu1, d_nu2 = add_centre_score(B, c, d_centre, score.loadings)
    # E[U |residuals|² | y] / σ² is what the prior's part leaves of the whole squared distance.
    whole = mixed.mean_u * solved.d + B.shape[1] - solved.A * mixed.tau
    score.scalars[LOG_SIGMA2] += 0.5 * (whole - squared_length - n)
    score.scalars[NU1] += mixed.d_nu1 + d_nu1
    score.scalars[NU2] += mixed.d_nu2 + d_nu2


@routine
def log_likelihood(
    theta: Parameters,
    panel: Panel,
    expansion: Expansion,
    work: Workspace,
    with_score: bool,
    score: Score,
    lo: int,
    hi: int,
) -> float:
    """Return the log-likelihood of subjects lo:hi, and add their score if asked."""
    B = theta.loadings
    c = centring(theta.law, theta.nu, theta.skewed)
    log_scale = LOG_2PI + math.log(theta.sigma2)
    mixer = make_mixer(theta.law, theta.nu, 1.0, theta.skewed)
    total = 0.0
    for i in range(lo, hi):
        n = expansion.n_rows[i]
        if n != mixer.n:
            mixer = make_mixer(theta.law, theta.nu, n, theta.skewed)
        solved, noise_log_det = solve_subject(theta, B, c.value, panel, i, expansion, work)
        mixed = mix(mixer, solved.d, solved.A)
        total += _subject_loglik(mixed, n, log_scale, solved.log_det, noise_log_det)
        if with_score and has_inner(theta):
            outer = OuterPosterior(work.solution.shift, work.solution.root, solved.A, mixed)
            add_inner_score(theta, panel, whitened_subject(panel, i, expansion, work), outer, score)
        if with_score:
            _add_score(B, c, panel.design[i], panel.owner, n, work.solution, solved, mixed, score)
    return total


class Normals(NamedTuple):
    """Some subjects' posteriors of x given U = 1, before any truncation, as `solve` gives them."""

    mode: Floats  # (subjects, dim)
    root: Floats  # (subjects, dim, dim): its lower triangle
    numbers: Floats  # (subjects, 5)


#: The columns of `Normals.numbers`: n, d, A, log |K| and log |R|.
N_ROWS, DISTANCE, SKEWNESS, LOG_DET, NOISE_LOG_DET = range(5)


@leaf
def _keep(solution: Solution, mode: Floats, root: Floats) -> None:
    for a in range(len(mode)):
        mode[a] = solution.mode[a]
        for b in range(a + 1):
            root[a, b] = solution.root[a, b]


@kernel
def _solve_subjects(
    theta: Parameters,
    panel: Panel,
    expansion: Expansion,
    work: Workspace,
    subjects: Ints,
    normals_wanted: bool,
    normals: Normals,
    posterior: Posterior,
) -> None:
    """Write `normals` in the subjects' order if they are wanted, and else `posterior` by subject.

    As one kernel, the two compile once.
    """
    B = theta.loadings
    k, dim = B.shape
    solution = work.solution
    c = centring(theta.law, theta.nu, theta.skewed)
    log_scale = LOG_2PI + math.log(theta.sigma2)
    mixer = make_mixer(theta.law, theta.nu, 1.0, theta.skewed)
    for place in range(len(subjects)):
        i = subjects[place]
        n = expansion.n_rows[i]
        solved, noise_log_det = solve_subject(theta, B, c.value, panel, i, expansion, work)
        if normals_wanted:
            _keep(solution, normals.mode[place], normals.root[place])
            numbers = normals.numbers[place]
            numbers[N_ROWS] = n
            numbers[DISTANCE] = solved.d
            numbers[SKEWNESS] = solved.A
            numbers[LOG_DET] = solved.log_det
            numbers[NOISE_LOG_DET] = noise_log_det
            continue

        if n != mixer.n:
            mixer = make_mixer(theta.law, theta.nu, n, theta.skewed)
        mixed = mix(mixer, solved.d, solved.A)
        posterior.loglik[i] = _subject_loglik(mixed, n, log_scale, solved.log_det, noise_log_det)
        posterior.weight[i] = mixed.mean_u
        posterior.distance[i] = solved.d
        for j in range(k):  # E[x | y] = x̂ + τ₋₁ times root's last row
            shift = solution.shift[j]
            for a in range(dim):
                shift += mixed.tau_inverse * B[j, a] * solution.root[dim - 1, a]
            posterior.phi[i, j] = expansion.phi[i, j] + shift
        if has_inner(theta):
            subject = whitened_subject(panel, i, expansion, work)
            no_noise = work.gram[:0]
            fill_offsets(theta, panel, subject, no_noise, posterior.phi[i : i + 1])


_NO_NORMALS = Normals(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0)))
_NO_POSTERIOR = Posterior(np.empty(0), np.empty((0, 0)), np.empty(0), np.empty(0))


def fill_posterior(
    theta: Parameters,
    panel: Panel,
    scratch: Scratch,
    expansion: Expansion,
    out: Posterior,
    lo: int,
    hi: int,
) -> None:
    """Write the log-likelihoods and conditional means of subjects lo:hi."""
    work = workspace_for(theta, scratch)
    _solve_subjects(theta, panel, expansion, work, np.arange(lo, hi), False, _NO_NORMALS, out)


def normals_of(
    theta: Parameters, panel: Panel, scratch: Scratch, expansion: Expansion, subjects: Ints
) -> Normals:
    size = len(subjects)
    dim = theta.loadings.shape[1]
    out = Normals(np.empty((size, dim)), np.empty((size, dim, dim)), np.empty((size, 5)))
    work = workspace_for(theta, scratch)
    _solve_subjects(theta, panel, expansion, work, subjects, True, out, _NO_POSTERIOR)
    return out


@kernel
def draw_offsets(
    theta: Parameters,
    panel: Panel,
    expansion: Expansion,
    work: Workspace,
    subjects: Ints,
    noise: Floats,
    phi: Floats,
) -> None:
    """Run `fill_offsets` on these subjects. The last two arrays begin (subjects, nodes)."""
    for place, i in enumerate(subjects):
        whiten_subject(theta, panel, i, expansion, work)
        subject = whitened_subject(panel, i, expansion, work)
        fill_offsets(theta, panel, subject, noise[place], phi[place])
