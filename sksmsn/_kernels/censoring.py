"""Censored rows. Given φ and U, each contributes Φ(√U z), where z = ±(limit − f) / σg.

U then has no closed form, so the t and the slash take a trapezoid rule, which converges
geometrically in log U or logit U.
"""

import math

from sksmsn._kernels.jit import leaf, routine
from sksmsn._kernels.mixing import CONTAMINATED, NORMAL, SLASH, STUDENT, Mixer, mix
from sksmsn._kernels.special import LOG_2PI, normal_cdf, stirling_remainder
from sksmsn._utils.typing import Floats

#: Above this z, Φ is one. A rule ends at this share of its total, and widens beyond this reach.
_CERTAIN, _NEGLIGIBLE, _REACH = 7.0, 1e-7, 4.0


@leaf
def deviance(z: float) -> tuple[float, float, float]:
    """Return √(−2 log Φ(z)), the size of its slope, and the rows that it counts for.

    With this residual in place of z, a censored row joins a least-squares problem. The count
    gives that problem the true score in σ.
    """
    if z > _CERTAIN:
        return 0.0, 0.0, 0.0
    log_cdf, mills = normal_cdf(z)
    root = math.sqrt(-2 * log_cdf)
    return root, mills / root, max(root * root + z * mills, 0.0)


@leaf
def _centre(mixer: Mixer, length: float, z: Floats) -> tuple[float, float]:
    """Return the middle of U's posterior and a step, on the scale of the rule."""
    law, (nu, _), n = mixer[:3]
    a, b = (0.5 * (nu + n), 0.5 * (nu + length)) if law == STUDENT else (nu + 0.5 * n, 0.5 * length)
    rate, slope, curvature = b, 0.0, 1.5
    for value in z:
        rate, slope = rate + 0.5 * min(value, 0.0) ** 2, slope - 0.15 * min(value, 0.0)
        curvature += 0.2
    rate = (slope + math.sqrt(slope * slope + a * rate)) ** 2 / a
    if law == STUDENT:
        return math.log(b / rate), 1 / math.sqrt(a + curvature)
    root = math.sqrt((a - rate) ** 2 + 2 * (a + rate) + 1)
    u = 2 * a / (a + rate + 1 + root)
    return math.log(u / (1 - u)), 1 / math.sqrt(a * (1 - u) ** 2 + curvature + 4 * u)


@leaf
def _point(
    mixer: Mixer, length: float, centre: float, step: float, j: int
) -> tuple[float, float, float, float]:
    """Return point j's U, its log weight, and that log's derivatives in ν, but for constants."""
    law, (nu, scale), n, _, log_weights, _ = mixer
    if law == CONTAMINATED and j == 1:
        return scale, log_weights[0] - 0.5 * scale * length, 1 / nu, 0.5 * (n / scale - length)
    if law != STUDENT and law != SLASH:
        by_share = -1 / (1 - nu) if law != NORMAL else 0.0
        return 1.0, -math.inf if j else log_weights[1] - 0.5 * length, by_share, 0.0
    grown = math.exp(j * step / _REACH)
    s, width = centre + 0.5 * _REACH * (grown - 1 / grown), 0.5 * step * (grown + 1 / grown)
    if law == STUDENT:  # s is log U, less the log of its mean without the censored rows
        excess, mean = math.expm1(s), (nu + n) / (nu + length)
        log_weight = 0.5 * (nu + n) * (s - excess) + math.log(width)
        return mean * math.exp(s), log_weight, 0.5 * (s - mean * excess), 0.0
    log_u = -math.log1p(math.exp(-s))
    log_weight = (nu + 0.5 * n + 1) * log_u - s + math.log(nu * width)
    return math.exp(log_u), log_weight - 0.5 * length * math.exp(log_u), 1 / nu + log_u, 0.0


@routine
def censored_mix(
    mixer: Mixer, length: float, z: Floats, by_z: Floats, work: Floats
) -> tuple[float, float, float, float]:
    """Return log E[U^(n/2) exp(−U length / 2) Π Φ(√U z)], û and the derivatives in ν.

    `by_z` receives those in z.
    """
    centre = step = 0.0
    if mixer[0] == STUDENT or mixer[0] == SLASH:
        centre, step = _centre(mixer, length, z)
    top, total, mean, by_nu1, by_nu2 = -math.inf, 0.0, 0.0, 0.0, 0.0
    for row in range(len(z)):
        by_z[row] = 0.0
    for direction in range(1, -2, -2):
        for count in range(direction < 0, 200):
            u, log_term, first, second = _point(mixer, length, centre, step, direction * count)
            if not log_term > -math.inf:
                break
            root = math.sqrt(u)
            for row in range(len(z)):
                log_cdf, mills = (
                    normal_cdf(root * z[row]) if root * z[row] < _CERTAIN else (0.0, 0.0)
                )
                log_term, work[row] = log_term + log_cdf, root * mills
                if mixer[0] == CONTAMINATED and count:  # this U is ν₂ itself
                    second += 0.5 * z[row] * mills / root
            term, keep = math.exp(min(log_term - top, 0.0)), math.exp(min(top - log_term, 0.0))
            top, total = max(top, log_term), keep * total + term
            mean = keep * mean + term * u
            by_nu1, by_nu2 = keep * by_nu1 + term * first, keep * by_nu2 + term * second
            for row in range(len(z)):
                by_z[row] = keep * by_z[row] + term * work[row]
            if not term > _NEGLIGIBLE * total:
                break
    for row in range(len(z)):
        by_z[row] /= total
    value, by_nu1 = top + math.log(total), by_nu1 / total
    if mixer[0] == STUDENT:
        a = 0.5 * (mixer[1][0] + mixer[2])
        plain, (remainder, slope) = mix(mixer, length, 0.0), stirling_remainder(a)
        value += plain[0] + 0.5 * (math.log(a) - LOG_2PI) - remainder
        by_nu1 += plain[4] + 0.25 / a - 0.5 * slope
    return value, mean / total, by_nu1, by_nu2 / total
