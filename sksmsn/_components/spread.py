"""A measure of spread that exists under every distribution, however heavy its tails."""

import numpy as np
from scipy import optimize, special

from sksmsn._components.mixing import Law, Nu

#: The interquartile range of the standard normal distribution.
NORMAL_IQR = 2 * special.ndtri(0.75)
#: Gauss–Legendre's rule, for an integral over an angle.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
#: Every quartile lies within this many scale units of the location.
_REACH = 1e6


def standard_cdf(law: Law, nu: Nu, delta: float, x: float) -> float:
    """Return P(Z / √U ≤ x), where Z is standard skew-normal with this δ.

    Z's distribution function is Φ(x) − 2T(x, λ). Owen's T is an integral of exp(−x² / 2cos²θ) up
    to the angle arcsin δ, and the mean of that over U is the chance that χ²₂ / U exceeds x²/cos²θ.
    """
    symmetric = 0.5 + 0.5 * np.sign(x) * law.distance_cdf(nu, np.ones(1), np.array([x * x]))[0]
    end = np.arcsin(np.clip(delta, -1, 1))
    angles = 0.5 * end * (1 + _NODES)
    tails = 1 - law.distance_cdf(nu, np.full(len(angles), 2.0), (x / np.cos(angles)) ** 2)
    return float(symmetric - 0.5 * end * (_WEIGHTS @ tails) / np.pi)


def robust_sd(law: Law, nu: Nu, delta: float = 0.0) -> float:
    """Return the interquartile range over the normal one, at unit dispersion."""

    def quantile(level: float) -> float:
        return optimize.brentq(lambda x: standard_cdf(law, nu, delta, x) - level, -_REACH, _REACH)

    return float((quantile(0.75) - quantile(0.25)) / NORMAL_IQR)
