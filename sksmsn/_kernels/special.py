"""Special functions in logs, with the derivatives that the score needs.

SciPy's versions underflow in the tails and give no derivative in the shape parameter.
"""

import math

from sksmsn._kernels.jit import leaf, routine

LOG_2 = math.log(2)
LOG_2PI = math.log(2 * math.pi)
#: A series ends at a term below this share of its total.
_PRECISION = 1e-15
#: Below this, Φ comes from its asymptotic series, since erfc would soon underflow.
_FAR_TAIL = -20
#: From this argument, five terms of Stirling's series give full precision.
_STIRLING_FROM = 12
#: Student's T is summed from its centre while w = y² / (1 + y²) and a·w are below these.
_CENTRAL_W = 0.35
_CENTRAL_AW = 3
#: exp(−34) is below the rounding error.
_NEGLIGIBLE_LOG = 34


@leaf
def square(x: float) -> float:
    """Numba compiles a routine for general powers the first time that it meets ``x**2``."""
    return x * x


@routine
def normal_cdf(x: float) -> tuple[float, float]:
    """Return log Φ(x) and φ(x) / Φ(x)."""
    if x > _FAR_TAIL:
        cdf = 0.5 * math.erfc(-x / math.sqrt(2))
        return math.log(cdf), math.exp(-0.5 * (x * x + LOG_2PI)) / cdf
    series = 1.0
    for j in range(19, 0, -2):
        series = 1 - j * series / (x * x)
    return math.log(-series / x) - 0.5 * (x * x + LOG_2PI), -x / series


@leaf
def normal_quantile(log_p: float) -> float:
    """Invert log Φ, by a Halley step from Abramowitz and Stegun's 26.2.23."""
    sign = 1.0
    if log_p > -LOG_2:
        sign = -1.0
        log_p = math.log(max(-math.expm1(log_p), 1e-300))
    t = math.sqrt(-2 * log_p)
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    ) - t
    value, slope = normal_cdf(x)
    step = (log_p - value) / slope
    return sign * (x + step / (1 - 0.5 * step * (x + slope)))


@routine
def stirling_remainder(x: float) -> tuple[float, float]:
    """Return log Γ(x) − (x − ½) log x + x − ½ log 2π, and its derivative."""
    far = x
    harmonic = 0.0
    while far < _STIRLING_FROM:
        harmonic += 1 / far
        far += 1
    r = 1 / (far * far)
    slope = -r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    if far == x:
        return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x, slope
    value = math.lgamma(x) - (x - 0.5) * math.log(x) + x - 0.5 * LOG_2PI
    return value, slope + math.log(far / x) - 0.5 / far + 0.5 / x - harmonic


@leaf
def log_gamma_ratio(a: float, h: float) -> tuple[float, float]:
    """Return log(Γ(a + h) / (Γ(a) a^h)) and its derivative in a, accurate for large a."""
    top, top_slope = stirling_remainder(a + h)
    bottom, bottom_slope = stirling_remainder(a)
    growth = math.log1p(h / a)
    value = (a + h - 0.5) * growth - h + top - bottom
    return value, growth - (a + h - 0.5) * h / (a * (a + h)) + top_slope - bottom_slope


@leaf
def student_constant(a: float) -> tuple[float, float]:
    """Return −log B(a, ½) and its derivative."""
    value, slope = log_gamma_ratio(a, 0.5)
    return value + 0.5 * math.log(a / math.pi), slope + 0.5 / a


@leaf
def _student_centre(a: float, w: float) -> tuple[float, float]:
    """Return ₂F₁(a + ½, 1; 3/2; w) and its derivative in a, by its series."""
    term = total = 1.0
    term_slope = slope = 0.0
    j = 0.5
    while term > _PRECISION * total:
        factor = w / (j + 1)
        term_slope = (term_slope * (a + j) + term) * factor
        term *= (a + j) * factor
        total += term
        slope += term_slope
        j += 1
    return total, slope


@routine
def _student_tail(a: float, w: float, precision: float) -> tuple[float, float]:
    """Return ₂F₁(½, 1; a + 1; −w) and its log's derivative in a, by Gauss's continued fraction."""
    # The last two convergents are p0 / q0 and p1 / q1, and a d marks a derivative in a.
    p0 = 0.0
    p1 = q0 = q1 = 1.0
    gap = 1.0  # between the convergents, times q0 q1
    dp0 = dp1 = dq0 = dq1 = 0.0
    i = 0
    while gap > precision * p1 * q0:
        i += 1
        j = i // 2
        weight, shift = (j + 0.5, a + j) if i % 2 else (float(j), a + j - 0.5)
        scale = 1 / ((a + i - 1) * (a + i))
        c = w * weight * shift * scale
        dc = (w * weight - c * (2 * (a + i) - 1)) * scale
        dp0, dp1 = dp1, dp1 + c * dp0 + dc * p0
        dq0, dq1 = dq1, dq1 + c * dq0 + dc * q0
        p0, p1 = p1, p1 + c * p0
        q0, q1 = q1, q1 + c * q0
        gap *= c
    return p1 / q1, dp1 / p1 - dq1 / q1


@routine
def student_cdf(a: float, y: float, constant: tuple[float, float]) -> tuple[float, float, float]:
    """Return log T(y √(2a); 2a) and its derivatives in a and y, given `student_constant(a)`."""
    r = y * y
    growth = math.log1p(r)
    log_density = constant[0] - (a + 0.5) * growth
    density_slope = constant[1] - growth
    w = r / (1 + r)
    if w < _CENTRAL_W and a * w < _CENTRAL_AW:
        density = math.exp(log_density)
        series, series_slope = _student_centre(a, w)
        cdf = 0.5 + density * y * series
        slope = density * y * (series * density_slope + series_slope)
        return math.log(cdf), slope / cdf, density / cdf
    reach = (1 + r) / (2 * a * abs(y))
    if y < 0:
        fraction, slope = _student_tail(a, 1 / r, _PRECISION)
        reach *= fraction
        return log_density + math.log(reach), density_slope - 1 / a + slope, 1 / reach
    # A small upper tail needs few digits.
    density = math.exp(log_density)
    fraction, slope = _student_tail(a, 1 / r, _PRECISION / (density * reach))
    tail = density * reach * fraction
    return (
        math.log1p(-tail),
        tail * (1 / a - density_slope - slope) / (1 - tail),
        density / (1 - tail),
    )


@leaf
def _is_complete(a: float, z: float) -> bool:
    """Whether u^(a − 1) exp(−uz) has no mass to speak of beyond u = 1."""
    return z > a + _NEGLIGIBLE_LOG and z - a - a * math.log(z / a) > _NEGLIGIBLE_LOG


@leaf
def _complete_gamma(a: float, z: float) -> tuple[float, float]:
    remainder, slope = stirling_remainder(a)
    log_mean = math.log(a / z)
    value = a * (log_mean - 1) + 0.5 * (LOG_2PI - math.log(a)) + remainder
    return value, log_mean - 0.5 / a + slope


@routine
def gamma_integral(a: float, z: float) -> tuple[float, float]:
    """Return log ∫₀¹ u^(a − 1) exp(−uz) du and its derivative in a."""
    if _is_complete(a, z):
        return _complete_gamma(a, z)
    term = total = harmonic = 1 / a
    slope = term * harmonic
    while term > _PRECISION * total:
        a += 1
        inverse = 1 / a
        term *= z * inverse
        harmonic += inverse
        total += term
        slope += term * harmonic
    return math.log(total) - z, -slope / total


@leaf
def tilted_gamma_integral(
    a: float, h: float, b: float, constant: tuple[float, float]
) -> tuple[float, float]:
    """Return log ∫₀¹ u^(a − 1) exp(−uh) Φ(−b √u) du and its derivative in a, for b ≥ 0."""
    z = h + 0.5 * b * b
    if h > 0 and _is_complete(a, z):
        value, slope = _complete_gamma(a, h)
        tail, tail_slope, _ = student_cdf(a, -b / math.sqrt(2 * h), constant)
        return value + tail, slope + tail_slope
    # Integrating by parts again and again gives two coupled series of positive terms.
    mills = 1 / normal_cdf(-b)[1]
    first = 1 / a
    second = second_slope = 0.0
    harmonic = first
    total = 0.0
    slope = 0.0
    while True:
        inverse = 1 / (a + 0.5)
        second = (z * second + first) * inverse
        second_slope = (z * second_slope - first * harmonic - second) * inverse
        term = mills * first + 0.5 * b * second
        total += term
        slope += 0.5 * b * second_slope - mills * first * harmonic
        if not term > _PRECISION * total:
            return math.log(total) - z - 0.5 * LOG_2PI, slope / total
        a += 1
        inverse = 1 / a
        first *= h * inverse
        harmonic += inverse
