"""The integral over U for a subject with censored rows.

Given φ and U, each contributes Φ(√U z) − Φ(√U far), where z = ±(limit − f) / σg. `far` is the same
for the other end of its interval, and minus infinity if it has none. U then has no closed form. The
normal and the contaminated normal sum over its one or two values. The t and the slash take the
trapezoid rule in log U or logit U, which converges geometrically (Trefethen and Weideman, 2014),
after a sinh transform that widens the steps in the tails.
"""

import math
from typing import NamedTuple

from sksmsn._kernels.jit import leaf, routine
from sksmsn._kernels.mixing import CONTAMINATED, NORMAL, SLASH, STUDENT, Mixer, symmetric_student
from sksmsn._kernels.special import (
    LOG_2PI,
    normal_cdf,
    stirling_remainder,
    student_cdf,
    student_constant,
)
from sksmsn._utils.typing import Floats

#: Above this z, Φ is one.
_CERTAIN = 7.0
#: A t's distribution function is taken no further out than this, whose square is finite.
_FAR_OUT = 1e100
#: Each side of the rule ends at a term of this share of the total, or after this many.
_NEGLIGIBLE = 1e-7
_MOST_POINTS = 200
#: The steps widen beyond this distance from the centre.
_REACH = 4.0
#: The centre and the step need only be roughly right. For them, a row on the wrong side of its
#: limit is taken to add U z² / 2 and this times √U |z| to minus the log density,
_SLOPE_PER_ROW = 0.15
#: and the curvature is raised by this, and by the next for each censored row.
_CURVATURE_MARGIN = 1.5
_CURVATURE_PER_ROW = 0.2
#: An interval of this width, in standard deviations, says half as much of U as a measured row.
_HALF_MEASURED = 4.0
#: Below this, an interval's deviance residual is lost in rounding, and its tangent stands in.
_LEAST_RESIDUAL = 1e-4


class Deviance(NamedTuple):
    """What lets a row that is not normal join a least-squares problem."""

    residual: float  # √(2 (log_peak − log probability)), negative past an interval's middle
    slope: float  # the size of its derivative in z
    n_rows: float  # the rows that it must count for, to give that problem the true score in σ
    log_peak: float  # the log of the largest probability that any curve would give the row


class CensoredRows(NamedTuple):
    """One subject's censored rows, as `censored_mix` takes them. Each has the shape (rows, 2)."""

    ends: Floats  # z and far
    d_ends: Floats  # for the log's derivatives in them
    scratch: Floats


class _Between(NamedTuple):
    """log (Φ(z) − Φ(far)), and its derivatives."""

    log: float
    d_z: float
    d_far: float


class CensoredMix(NamedTuple):
    """log E[U^(n/2) exp(−U d / 2) Π P(row | U)], û, and the log's derivatives in ν."""

    log_value: float
    mean_u: float
    d_nu1: float
    d_nu2: float


class _Grid(NamedTuple):
    centre: float
    step: float


class _Point(NamedTuple):
    """A value of U, its log weight, and that log's derivatives in ν, but for constants."""

    u: float
    log_weight: float
    d_nu1: float
    d_nu2: float


@leaf
def _error_cdf(z: float, df: float) -> tuple[float, float]:
    """Return the log of an error's distribution function, and that log's slope."""
    if not df:
        return (0.0, 0.0) if z >= _CERTAIN else normal_cdf(z)
    root = math.sqrt(df)
    log, _, slope = student_cdf(0.5 * df, min(z, _FAR_OUT) / root, student_constant(0.5 * df))
    return log, slope / root


@routine
def between(z: float, far: float, df: float) -> _Between:
    """`df` is that of a Student t, or zero for the normal distribution."""
    # Both probabilities are taken in the lower tail, where they keep their digits.
    is_reflected = z + far > 0
    high = -far if is_reflected else z
    low = -z if is_reflected else far
    log_high, mills_high = _error_cdf(high, df)
    log = log_high
    d_high = mills_high
    d_low = 0.0
    if low > -math.inf:
        log_low, mills_low = _error_cdf(low, df)
        share = max(-math.expm1(log_low - log_high), 1e-300)  # of Φ(high), that lies above low
        log += math.log(share)
        d_high /= share
        d_low = -mills_low * (1 - share) / share
    return _Between(log, -d_low, -d_high) if is_reflected else _Between(log, d_high, d_low)


@leaf
def _interval_deviance(z: float, far: float, df: float) -> Deviance:
    half = 0.5 * (z - far)
    offset = -0.5 * (z + far)
    here = between(z, far, df)
    peak = between(half, -half, df)
    residual = math.copysign(math.sqrt(2 * max(peak.log - here.log, 0.0)), offset)
    if abs(residual) > _LEAST_RESIDUAL:
        slope = (here.d_z + here.d_far) / residual
    else:
        slope = math.sqrt(2 * half * peak.d_z)
        residual = slope * offset
    n_rows = residual * residual + z * here.d_z + far * here.d_far
    return Deviance(residual, slope, max(n_rows, 0.0), peak.log)


@leaf
def deviance(z: float, far: float, df: float) -> Deviance:
    if far > -math.inf:
        return _interval_deviance(z, far, df)
    log_cdf, mills = _error_cdf(z, df)
    if log_cdf == 0:
        return Deviance(0.0, 0.0, 0.0, 0.0)
    residual = math.sqrt(-2 * log_cdf)
    return Deviance(residual, mills / residual, max(residual * residual + z * mills, 0.0), 0.0)


@leaf
def _grid(mixer: Mixer, d: float, ends: Floats) -> _Grid:
    """Return the middle of U's posterior and a step, on the scale of the rule."""
    nu = mixer.nu[0]
    # Without the censored rows, the posterior is a gamma distribution, truncated for the slash.
    if mixer.law == STUDENT:
        plain_shape = 0.5 * (nu + mixer.n)
        plain_rate = 0.5 * (nu + d)
    else:
        plain_shape = nu + 0.5 * mixer.n
        plain_rate = 0.5 * d
    shape = plain_shape
    rate = plain_rate
    slope = 0.0
    curvature = _CURVATURE_MARGIN
    for row in range(len(ends)):
        z = ends[row, 0]
        far = ends[row, 1]
        shortfall = max(max(-z, far), 0.0)
        rate += 0.5 * shortfall**2
        slope += _SLOPE_PER_ROW * shortfall
        shape += 0.5 / (1 + ((z - far) / _HALF_MEASURED) ** 2)
        curvature += _CURVATURE_PER_ROW
    rate = (slope + math.sqrt(slope * slope + shape * rate)) ** 2 / shape  # with the same mode

    if mixer.law == STUDENT:
        centre = math.log(plain_rate / rate * (shape / plain_shape))
        return _Grid(centre, 1 / math.sqrt(shape + curvature))
    root = math.sqrt((shape - rate) ** 2 + 2 * (shape + rate) + 1)
    u = 2 * shape / (shape + rate + 1 + root)
    return _Grid(math.log(u / (1 - u)), 1 / math.sqrt(shape * (1 - u) ** 2 + curvature + 4 * u))


@leaf
def _discrete_point(mixer: Mixer, d: float, j: int) -> _Point:
    """Point 0 is U = 1, and point 1 the contaminated normal's other value."""
    share, scale = mixer.nu
    if j == 0:
        d_share = 0.0 if mixer.law == NORMAL else -1 / (1 - share)
        return _Point(1.0, mixer.terms.log_narrow - 0.5 * d, d_share, 0.0)
    if j == 1 and mixer.law == CONTAMINATED:
        log_weight = mixer.terms.log_wide - 0.5 * scale * d
        return _Point(scale, log_weight, 1 / share, 0.5 * (mixer.n / scale - d))
    return _Point(1.0, -math.inf, 0.0, 0.0)


@leaf
def _continuous_point(mixer: Mixer, d: float, grid: _Grid, j: int) -> _Point:
    nu = mixer.nu[0]
    n = mixer.n
    grown = math.exp(j * grid.step / _REACH)
    s = grid.centre + 0.5 * _REACH * (grown - 1 / grown)
    width = 0.5 * grid.step * (grown + 1 / grown)
    if mixer.law == STUDENT:  # s is log U, less the log of its mean without the censored rows
        excess = math.expm1(s)
        mean = (nu + n) / (nu + d)
        log_weight = 0.5 * (nu + n) * (s - excess) + math.log(width)
        return _Point(mean * math.exp(s), log_weight, 0.5 * (s - mean * excess), 0.0)
    log_u = -math.log1p(math.exp(-s))  # s is logit U
    u = math.exp(log_u)
    log_weight = (nu + 0.5 * n + 1) * log_u - s + math.log(nu * width)
    return _Point(u, log_weight - 0.5 * d * u, 1 / nu + log_u, 0.0)


@routine
def censored_mix(mixer: Mixer, d: float, rows: CensoredRows) -> CensoredMix:
    """Sum outwards from the centre, each way, and write `rows.d_ends`."""
    ends, d_ends, scratch = rows
    continuous = mixer.law == STUDENT or mixer.law == SLASH
    grid = _grid(mixer, d, ends) if continuous else _Grid(0.0, 0.0)
    # The sums are kept relative to exp(top), their largest term so far.
    top = -math.inf
    total = 0.0
    sum_u = 0.0
    sum_nu1 = 0.0
    sum_nu2 = 0.0
    for row in range(len(ends)):
        d_ends[row, 0] = d_ends[row, 1] = 0.0

    for direction in range(1, -2, -2):
        first = 0 if direction > 0 else 1  # the centre counts once
        for count in range(first, _MOST_POINTS):
            j = direction * count
            if continuous:
                u, log_term, d_nu1, d_nu2 = _continuous_point(mixer, d, grid, j)
            else:
                u, log_term, d_nu1, d_nu2 = _discrete_point(mixer, d, j)
            if not log_term > -math.inf:
                break
            root_u = math.sqrt(u)
            for row in range(len(ends)):
                z = ends[row, 0]
                far = ends[row, 1]
                inside = between(root_u * z, root_u * far, 0.0)
                log_term += inside.log
                scratch[row, 0] = root_u * inside.d_z
                scratch[row, 1] = root_u * inside.d_far
                if mixer.law == CONTAMINATED and j == 1:  # this U is ν₂ itself
                    by_scale = z * inside.d_z + (far * inside.d_far if inside.d_far else 0.0)
                    d_nu2 += 0.5 * by_scale / root_u

            term = math.exp(min(log_term - top, 0.0))
            rescale = math.exp(min(top - log_term, 0.0))
            top = max(top, log_term)
            total = rescale * total + term
            sum_u = rescale * sum_u + term * u
            sum_nu1 = rescale * sum_nu1 + term * d_nu1
            sum_nu2 = rescale * sum_nu2 + term * d_nu2
            for row in range(len(ends)):
                for end in range(2):
                    d_ends[row, end] = rescale * d_ends[row, end] + term * scratch[row, end]
            if not term > _NEGLIGIBLE * total:
                break

    for row in range(len(ends)):
        for end in range(2):
            d_ends[row, end] /= total
    log_value = top + math.log(total)
    d_nu1 = sum_nu1 / total
    if mixer.law == STUDENT:  # add the constants that `_continuous_point` leaves out
        shape = 0.5 * (mixer.nu[0] + mixer.n)
        plain = symmetric_student(mixer, d)
        remainder, d_remainder = stirling_remainder(shape)
        log_value += plain.log_value + 0.5 * (math.log(shape) - LOG_2PI) - remainder
        d_nu1 += plain.d_nu1 + 0.25 / shape - 0.5 * d_remainder
    return CensoredMix(log_value, sum_u / total, d_nu1, sum_nu2 / total)
