"""The linearised model: Theorem 1's likelihood, its score, and Theorem 3's random effects."""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import inner, kernel, leaf
from sksmsn._kernels.mixing import centring, make_mixer, mix
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._kernels.special import LOG_2PI
from sksmsn._kernels.subject import (
    Solution,
    count_rows,
    make_solution,
    solve,
    start_shift,
    weighted_covariance,
    whitened_grams,
)
from sksmsn._utils.typing import Floats


class Score(NamedTuple):
    """Derivatives of the log-likelihood, summed over subjects."""

    beta: Floats  # (p,)
    loadings: Floats  # (k, dim)
    scalars: Floats  # (3,): in log σ², ν₁ and ν₂


class Posterior(NamedTuple):
    """What each subject's data say about it."""

    loglik: Floats  # (subjects,)
    phi: Floats  # (subjects, k): A β + b̂
    weight: Floats  # (subjects,): û
    distance: Floats  # (subjects,): the squared Mahalanobis distance d


@leaf
def _subject_score(
    fit: Solution, u: float, tau: float, A: float, by_mean: Floats, by_loadings: Floats
) -> float:
    """Apply Fisher's identity: write ∂ℓ/∂(Aβ), add ∂ℓ/∂B, and return E[U xᵀx | y]."""
    _, slope, mode, coupling, root = fit
    k, dim = coupling.shape
    for j in range(k):
        total = u * slope[j]
        for a in range(dim):
            total -= tau * coupling[j, a] * root[dim - 1, a]
        by_mean[j] = total
    length = 0.0
    for a in range(dim):
        pull = tau * root[dim - 1, a]
        length += mode[a] * (u * mode[a] + 2 * pull)
        for j in range(k):
            by_loadings[j, a] += by_mean[j] * mode[a] + slope[j] * pull
        for b in range(dim):
            covariance = weighted_covariance(root, A * tau, a, b)
            if a == b:
                length += covariance
            for j in range(k):
                by_loadings[j, a] -= coupling[j, b] * covariance
    return length


@inner
def log_likelihood(
    theta: Parameters, panel: Panel, expansion: Expansion, lo: int, hi: int
) -> tuple[float, Score]:
    """Return the log-likelihood of subjects lo:hi, and its score."""
    B, design, owner = theta.loadings, panel.design, panel.owner
    k, dim = B.shape
    grams, log_dets = whitened_grams(theta.noise, panel, expansion, lo, hi)
    c, c_by_nu1, c_by_nu2 = centring(theta.law, theta.nu) if theta.skewed else (0.0, 0.0, 0.0)
    fit, by_mean = make_solution(B), np.empty(k)
    score = Score(np.zeros(len(owner)), np.zeros((k, dim)), np.zeros(3))
    log_scale, total = LOG_2PI + math.log(theta.sigma2), 0.0
    mixer = make_mixer(theta.law, theta.nu, 1.0, theta.skewed)
    for i in range(lo, hi):
        n = count_rows(panel, expansion, i)
        if n != mixer[2]:
            mixer = make_mixer(theta.law, theta.nu, n, theta.skewed)
        start_shift(theta.beta, B, c, design, owner, expansion.phi, i, fit.shift)
        d, A, log_det = solve(B, theta.sigma2, grams, i - lo, fit)
        value, u, tau, _, by_nu1, by_nu2 = mix(mixer, d, A)
        total += value - 0.5 * (n * log_scale + log_det + log_dets[i - lo])

        length = _subject_score(fit, u, tau, A, by_mean, score.loadings)
        for j in range(len(owner)):
            score.beta[j] += design[i, j] * by_mean[owner[j]]
        by_c = 0.0
        if theta.skewed:
            for j in range(k):
                score.loadings[j, dim - 1] += c * by_mean[j]
                by_c += B[j, dim - 1] * by_mean[j]
        score.scalars[0] += 0.5 * (u * d + dim - A * tau - length - n)
        score.scalars[1] += by_nu1 + c_by_nu1 * by_c
        score.scalars[2] += by_nu2 + c_by_nu2 * by_c
    return total, score


@kernel
def fill_posterior(
    theta: Parameters, panel: Panel, expansion: Expansion, out: Posterior, lo: int, hi: int
) -> None:
    """Write each subject's log-likelihood (Theorem 1) and conditional means (Theorem 3)."""
    B = theta.loadings
    k, dim = B.shape
    grams, log_dets = whitened_grams(theta.noise, panel, expansion, lo, hi)
    c = centring(theta.law, theta.nu)[0] if theta.skewed else 0.0
    fit = make_solution(B)
    log_scale = LOG_2PI + math.log(theta.sigma2)
    mixer = make_mixer(theta.law, theta.nu, 1.0, theta.skewed)
    for i in range(lo, hi):
        n = count_rows(panel, expansion, i)
        if n != mixer[2]:
            mixer = make_mixer(theta.law, theta.nu, n, theta.skewed)
        start_shift(theta.beta, B, c, panel.design, panel.owner, expansion.phi, i, fit.shift)
        d, A, log_det = solve(B, theta.sigma2, grams, i - lo, fit)
        value, u, _, tau_inverse, _, _ = mix(mixer, d, A)
        out.loglik[i] = value - 0.5 * (n * log_scale + log_det + log_dets[i - lo])
        out.weight[i], out.distance[i] = u, d
        for j in range(k):
            total = fit.shift[j]
            for a in range(dim):
                total += tau_inverse * B[j, a] * fit.root[dim - 1, a]
            out.phi[i, j] = expansion.phi[i, j] + total
