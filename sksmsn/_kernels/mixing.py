"""The mixing laws: each is one function of a subject's size n, distance d and skew argument A.

Each returns, as a `Mixed`, log 2E[U^(n/2) exp(−Ud/2) Φ(√U A)], the paper's û, τ₁ and τ₋₁, and
the log's derivatives in ν. Where `skewed` is false, A is zero and the τ are not used.
"""

import math

import numpy as np

from sksmsn._kernels.jit import FALSE, kernel, leaf, routine
from sksmsn._kernels.special import (
    LOG_2,
    LOG_2PI,
    gamma_integral,
    log_gamma_ratio,
    normal_cdf,
    student_cdf,
    student_constant,
    tilted_gamma_integral,
)
from sksmsn._utils.typing import Floats

NORMAL, STUDENT, SLASH, CONTAMINATED = range(4)

Pair = tuple[float, float]
Mixed = tuple[float, float, float, float, float, float]
Mixer = tuple[int, Pair, float, bool, Pair, Pair]


@leaf
def _normal(d: float, A: float, skewed: bool) -> Mixed:
    if not skewed:
        return -0.5 * d, 1.0, 0.0, 0.0, 0.0, 0.0
    log_cdf, tau = normal_cdf(A)
    return LOG_2 - 0.5 * d + log_cdf, 1.0, tau, tau, 0.0, 0.0


@leaf
def _student(mixer: Mixer, d: float, A: float) -> Mixed:
    """U ~ Gamma(ν/2, ν/2)."""
    _, (nu, _), n, skewed, ratio, constant = mixer
    a, s, growth = 0.5 * (nu + n), nu + d, math.log1p(d / nu)
    value = ratio[0] - a * growth
    slope = 0.5 * (ratio[1] - growth) + a * d / (nu * s)
    if not skewed:
        return value, 2 * a / s, 0.0, 0.0, slope, 0.0
    root = math.sqrt(s)
    log_cdf, by_a, by_y = student_cdf(a, A / root, constant)
    tau = by_y / root
    slope += 0.5 * (by_a - tau * A / s)
    value += LOG_2 + log_cdf
    return value, (2 * a + tau * A) / s, tau, tau * (s + A * A) / (2 * a - 1), slope, 0.0


@routine
def _slash(mixer: Mixer, d: float, A: float) -> Mixed:
    """U ~ Beta(ν, 1). The integral is taken one power of u higher, then stepped down by parts."""
    _, (nu, _), n, skewed, _, constant = mixer
    a, h = nu + 0.5 * n, 0.5 * d
    if not skewed:
        upper, slope = gamma_integral(a + 1, h)
        ratio = math.exp(-h - upper) + h
        slope = h * slope / ratio + 1 / nu - 1 / a
        return upper + math.log(nu * ratio / a), a / ratio, 0.0, 0.0, slope, 0.0
    upper, slope = tilted_gamma_integral(a + 1, h, abs(A), constant)
    if A > 0:
        whole, whole_slope = gamma_integral(a + 1, h)
        share = math.exp(upper - whole)
        upper, slope = whole + math.log1p(-share), (whole_slope - share * slope) / (1 - share)
    z = h + 0.5 * A * A
    edge, edge_slope = gamma_integral(a + 0.5, z)
    edge = math.exp(edge - upper - 0.5 * LOG_2PI)
    ratio = math.exp(normal_cdf(A)[0] - h - upper) + h - 0.5 * A * edge
    slope = (h * slope - 0.5 * A * edge * edge_slope) / ratio + 1 / nu - 1 / a
    u = a / ratio
    tau_inverse = u * (math.exp(-z - upper - 0.5 * LOG_2PI) + z * edge) / (a - 0.5)
    return upper + math.log(2 * nu / u), u, u * edge, tau_inverse, slope, 0.0


@routine
def _contaminated(mixer: Mixer, d: float, A: float) -> Mixed:
    """U = ν₂ with probability ν₁, and 1 otherwise."""
    _, (share, scale), n, skewed, log_weights, _ = mixer
    root = math.sqrt(scale)
    wide, _, wide_tau, _, _, _ = _normal(scale * d, root * A, skewed)
    narrow, _, narrow_tau, _, _, _ = _normal(d, A, skewed)
    wide += log_weights[0]
    narrow += log_weights[1]
    odds = math.exp(-abs(wide - narrow))
    p, q = 1 / (1 + odds), odds / (1 + odds)
    if wide < narrow:
        p, q = q, p
    return (
        max(wide, narrow) + math.log1p(odds),
        p * scale + q,
        p * wide_tau * root + q * narrow_tau,
        p * wide_tau / root + q * narrow_tau,
        p / share - q / (1 - share),
        0.5 * p * (n / scale - d + wide_tau * A / root),
    )


@routine
def make_mixer(law: int, nu: Pair, n: float, skewed: bool) -> Mixer:
    """Bundle a law with the terms that depend on ν and n alone."""
    first = second = (0.0, 0.0)
    if law == STUDENT:
        first = log_gamma_ratio(0.5 * nu[0], 0.5 * n)
        if skewed:
            second = student_constant(0.5 * (nu[0] + n))
    elif law == SLASH and skewed:
        second = student_constant(nu[0] + 0.5 * n + 1)
    elif law == CONTAMINATED:
        first = (math.log(nu[0]) + 0.5 * n * math.log(nu[1]), math.log1p(-nu[0]))
    return law, nu, n, skewed, first, second


@leaf
def mix(mixer: Mixer, d: float, A: float) -> Mixed:
    """Evaluate the mixer's law."""
    if mixer[0] == STUDENT:
        return _student(mixer, d, A)
    if mixer[0] == SLASH:
        return _slash(mixer, d, A)
    if mixer[0] == CONTAMINATED:
        return _contaminated(mixer, d, A)
    return _normal(d, A, mixer[3])


@leaf
def symmetric_mixer(law: int, nu: Pair, n: float) -> Mixer:
    return make_mixer(law, nu, n, FALSE)


@kernel
def log_moment(law: int, nu: Pair, order: float) -> tuple[float, float, float]:
    """Return log E[U^(−order/2)], which may be infinite, and its derivatives in ν."""
    if (law == STUDENT and nu[0] <= order) or (law == SLASH and 2 * nu[0] <= order):
        return math.inf, 0.0, 0.0
    value, _, _, _, first, second = mix(symmetric_mixer(law, nu, -order), 0.0, 0.0)
    return value, first, second


@kernel
def centring(law: int, nu: Pair) -> tuple[float, float, float]:
    """Return c(ν) = −√(2/π) E[U^(−1/2)] and its derivatives in ν."""
    value, first, second = log_moment(law, nu, 1.0)
    c = -math.sqrt(2 / math.pi) * math.exp(value)
    return c, c * first, c * second


@kernel
def mix_all(law: int, nu: Pair, skewed: bool, n: Floats, d: Floats, A: Floats) -> Floats:
    """Evaluate a law on arrays; the result has a row of `Mixed` for each element."""
    out = np.empty((len(d), 6))
    for i in range(len(d)):
        mixed = mix(make_mixer(law, nu, n[i], skewed), d[i], A[i])
        for j in range(6):
            out[i, j] = mixed[j]
    return out
