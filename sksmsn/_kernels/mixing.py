"""The integral over the mixing variable U, for each of its four laws.

For a subject with n rows, squared Mahalanobis distance d and skewness argument A, it is

    M(n, d, A) = 2 E[U^(n/2) exp(−U d / 2) Φ(√U A)]

which is all that Theorem 1 of Schumacher, Dey and Lachos (2021) needs of the law. Under symmetry A
is zero, so that 2Φ is one. Each law but the normal is compiled only when a fit uses it.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import FALSE, allocating_kernel, kernel, leaf, on_demand_routine, routine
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
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)

Pair = tuple[float, float]


class Terms(NamedTuple):
    """The parts of M that depend on ν and n alone. Those that a law has no use for are zero."""

    log_ratio: float  # the t: `log_gamma_ratio` of ν/2 and n/2, and its derivative
    d_log_ratio: float
    log_constant: float  # the skew-t and the skew-slash: `student_constant`, and its derivative
    d_log_constant: float
    log_wide: float  # the contaminated normal: the log of each part's share times its U^(n/2)
    log_narrow: float


class Mixer(NamedTuple):
    """A law, made ready for subjects with n rows."""

    law: int
    nu: Pair
    n: float
    skewed: bool
    terms: Terms


class Mixed(NamedTuple):
    """log M, and the conditional moments and derivatives that come with it."""

    log_value: float
    mean_u: float  # û = E[U | y]
    tau: float  # the paper's τ₁ = E[√U φ(√U A) / Φ(√U A) | y]; zero under symmetry
    tau_inverse: float  # and τ₋₁, with 1 / √U in place of the first √U
    d_nu1: float
    d_nu2: float


class InNu(NamedTuple):
    """A function of ν alone, and its derivatives."""

    value: float
    d_nu1: float
    d_nu2: float


@leaf
def _normal(d: float, A: float, skewed: bool) -> Mixed:
    """U = 1."""
    if not skewed:
        return Mixed(-0.5 * d, 1.0, 0.0, 0.0, 0.0, 0.0)
    log_cdf, mills = normal_cdf(A)
    return Mixed(LOG_2 - 0.5 * d + log_cdf, 1.0, mills, mills, 0.0, 0.0)


@on_demand_routine
def _student_terms(nu: float, n: float, skewed: bool) -> Terms:
    log_ratio, d_log_ratio = log_gamma_ratio(0.5 * nu, 0.5 * n)
    constant, d_constant = student_constant(0.5 * (nu + n)) if skewed else (0.0, 0.0)
    return Terms(log_ratio, d_log_ratio, constant, d_constant, 0.0, 0.0)


@leaf
def symmetric_student(mixer: Mixer, d: float) -> Mixed:
    """U ~ Gamma(ν/2, ν/2), for which M is proportional to (1 + d/ν)^(−(ν + n)/2)."""
    nu = mixer.nu[0]
    shape = 0.5 * (nu + mixer.n)
    growth = math.log1p(d / nu)
    log_value = mixer.terms.log_ratio - shape * growth
    d_nu = 0.5 * (mixer.terms.d_log_ratio - growth) + shape * d / (nu * (nu + d))
    return Mixed(log_value, 2 * shape / (nu + d), 0.0, 0.0, d_nu, 0.0)


@on_demand_routine
def _student(mixer: Mixer, d: float, A: float) -> Mixed:
    """Skewness multiplies that by 2 T(A √((ν + n) / (ν + d)); ν + n), with Student's T."""
    symmetric = symmetric_student(mixer, d)
    if not mixer.skewed:
        return symmetric
    shape = 0.5 * (mixer.nu[0] + mixer.n)
    spread = mixer.nu[0] + d
    root = math.sqrt(spread)
    constant = mixer.terms.log_constant, mixer.terms.d_log_constant
    log_cdf, d_shape, d_argument = student_cdf(shape, A / root, constant)
    tau = d_argument / root
    return Mixed(
        log_value=symmetric.log_value + (LOG_2 + log_cdf),
        mean_u=(2 * shape + tau * A) / spread,
        tau=tau,
        tau_inverse=tau * (spread + A * A) / (2 * shape - 1),
        d_nu1=symmetric.d_nu1 + 0.5 * (d_shape - tau * A / spread),
        d_nu2=0.0,
    )


@on_demand_routine
def _skew_slash_terms(nu: float, n: float) -> Terms:
    constant, d_constant = student_constant(nu + 0.5 * n + 1)
    return Terms(0.0, 0.0, constant, d_constant, 0.0, 0.0)


@on_demand_routine
def _slash(mixer: Mixer, d: float, A: float) -> Mixed:
    """U ~ Beta(ν, 1), for which M = 2ν I(a), with a = ν + n/2 and

        I(a) = ∫₀¹ u^(a − 1) exp(−u d / 2) Φ(√u A) du.

    I(a + 1) is summed as a series. One integration by parts then gives `ratio`, which is
    a I(a) / I(a + 1) = a / û, and so both M and û.
    """
    nu = mixer.nu[0]
    a = nu + 0.5 * mixer.n
    half_d = 0.5 * d
    if not mixer.skewed:
        log_next, d_log_next = gamma_integral(a + 1, half_d)
        ratio = math.exp(-half_d - log_next) + half_d
        d_nu = half_d * d_log_next / ratio + 1 / nu - 1 / a
        return Mixed(log_next + math.log(nu * ratio / a), a / ratio, 0.0, 0.0, d_nu, 0.0)

    constant = mixer.terms.log_constant, mixer.terms.d_log_constant
    log_next, d_log_next = tilted_gamma_integral(a + 1, half_d, abs(A), constant)
    if A > 0:  # that was the integral with Φ(−√u A), so take it from the whole
        log_whole, d_log_whole = gamma_integral(a + 1, half_d)
        share = math.exp(log_next - log_whole)
        log_next = log_whole + math.log1p(-share)
        d_log_next = (d_log_whole - share * d_log_next) / (1 - share)
    # Differentiating Φ leaves an integral of the normal density, `edge`, relative to I(a + 1).
    rate = half_d + 0.5 * A * A
    log_edge, d_log_edge = gamma_integral(a + 0.5, rate)
    edge = math.exp(log_edge - log_next - 0.5 * LOG_2PI)
    ratio = math.exp(normal_cdf(A)[0] - half_d - log_next) + half_d - 0.5 * A * edge
    mean_u = a / ratio
    at_one = math.exp(-rate - log_next - 0.5 * LOG_2PI)
    return Mixed(
        log_value=log_next + math.log(2 * nu / mean_u),
        mean_u=mean_u,
        tau=mean_u * edge,
        tau_inverse=mean_u * (at_one + rate * edge) / (a - 0.5),
        d_nu1=(half_d * d_log_next - 0.5 * A * edge * d_log_edge) / ratio + 1 / nu - 1 / a,
        d_nu2=0.0,
    )


@on_demand_routine
def _contaminated(mixer: Mixer, d: float, A: float) -> Mixed:
    """U = ν₂ with probability ν₁, which is the wide part, and 1 otherwise."""
    share, scale = mixer.nu
    root = math.sqrt(scale)
    wide = _normal(scale * d, root * A, mixer.skewed)
    narrow = _normal(d, A, mixer.skewed)
    log_wide = wide.log_value + mixer.terms.log_wide
    log_narrow = narrow.log_value + mixer.terms.log_narrow
    odds = math.exp(-abs(log_wide - log_narrow))
    likelier = 1 / (1 + odds)
    rarer = odds / (1 + odds)
    p_wide = rarer if log_wide < log_narrow else likelier
    p_narrow = likelier if log_wide < log_narrow else rarer
    return Mixed(
        log_value=max(log_wide, log_narrow) + math.log1p(odds),
        mean_u=p_wide * scale + p_narrow,
        tau=p_wide * wide.tau * root + p_narrow * narrow.tau,
        tau_inverse=p_wide * wide.tau / root + p_narrow * narrow.tau,
        d_nu1=p_wide / share - p_narrow / (1 - share),
        d_nu2=0.5 * p_wide * (mixer.n / scale - d + wide.tau * A / root),
    )


@routine
def make_mixer(law: int, nu: Pair, n: float, skewed: bool) -> Mixer:
    terms = Terms(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    if law == STUDENT:
        terms = _student_terms(nu[0], n, skewed)
    elif law == SLASH and skewed:
        terms = _skew_slash_terms(nu[0], n)
    elif law == CONTAMINATED:
        log_wide = math.log(nu[0]) + 0.5 * n * math.log(nu[1])
        terms = Terms(0.0, 0.0, 0.0, 0.0, log_wide, math.log1p(-nu[0]))
    return Mixer(law, nu, n, skewed, terms)


@leaf
def symmetric_mixer(law: int, nu: Pair, n: float) -> Mixer:
    return make_mixer(law, nu, n, FALSE)


@leaf
def mix(mixer: Mixer, d: float, A: float) -> Mixed:
    """Evaluate the mixer's law."""
    if mixer.law == STUDENT:
        return _student(mixer, d, A)
    if mixer.law == SLASH:
        return _slash(mixer, d, A)
    if mixer.law == CONTAMINATED:
        return _contaminated(mixer, d, A)
    return _normal(d, A, mixer.skewed)


@routine
def log_moment(law: int, nu: Pair, order: float) -> InNu:
    """Return log E[U^(−order/2)], which is M with n = −order and d = 0. It may be infinite."""
    if (law == STUDENT and nu[0] <= order) or (law == SLASH and 2 * nu[0] <= order):
        return InNu(math.inf, 0.0, 0.0)
    mixed = mix(symmetric_mixer(law, nu, -order), 0.0, 0.0)
    return InNu(mixed.log_value, mixed.d_nu1, mixed.d_nu2)


@routine
def centring(law: int, nu: Pair, skewed: bool) -> InNu:
    """Return c(ν) = −√(2/π) E[U^(−1/2)], which gives skewed effects a mean of zero, or else 0."""
    if not skewed:
        return InNu(0.0, 0.0, 0.0)
    moment = log_moment(law, nu, 1.0)
    c = -HALF_NORMAL_MEAN * math.exp(moment.value)
    return InNu(c, c * moment.d_nu1, c * moment.d_nu2)


@kernel
def log_inverse_moment(law: int, nu: Pair, order: float) -> float:
    """`log_moment`'s value, for Python."""
    return log_moment(law, nu, order).value


@allocating_kernel
def mix_all(law: int, nu: Pair, skewed: bool, n: Floats, d: Floats, A: Floats) -> Floats:
    """Evaluate a law on arrays. The result has a row for each element, in the order of `Mixed`."""
    out = np.empty((len(d), 6))
    for i in range(len(d)):
        for j, value in enumerate(mix(make_mixer(law, nu, n[i], skewed), d[i], A[i])):
            out[i, j] = value
    return out
