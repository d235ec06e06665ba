"""The mixing functions, against numerical integration and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from sksmsn._components.mixing import LAWS, pad
from sksmsn._kernels import mixing

CASES = [
    (mixing.STUDENT, (1.8,)),
    (mixing.STUDENT, (4.5,)),
    (mixing.STUDENT, (900.0,)),
    (mixing.SLASH, (0.9,)),
    (mixing.SLASH, (2.0,)),
    (mixing.SLASH, (300.0,)),
    (mixing.CONTAMINATED, (0.3, 0.2)),
    (mixing.NORMAL, ()),
]


def mix(code, nu, skewed, n, d, A):
    return mixing.mix_all(code, pad(nu), skewed, *(np.array([v], float) for v in (n, d, A)))[0]


def log_expectation(code, nu, log_f):
    """log E[exp(log_f(U))], by quadrature in log u around the integrand's peak."""
    if code == mixing.NORMAL:
        return log_f(1.0)
    if code == mixing.CONTAMINATED:
        return np.logaddexp(np.log(nu[0]) + log_f(nu[1]), np.log1p(-nu[0]) + log_f(1.0))
    a = nu[0]

    def log_integrand(s):
        if code == mixing.SLASH:
            return log_f(np.exp(s)) + np.log(a) + a * s
        return log_f(np.exp(s)) + a / 2 * (np.log(a / 2) + s - np.exp(s)) - special.gammaln(a / 2)

    low, high = -90, 0 if code == mixing.SLASH else 12
    for _ in range(3):
        grid = np.linspace(low, high, 2001)
        values = log_integrand(grid)
        kept = np.flatnonzero(values > values.max() - 36)
        low, high = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, len(grid) - 1)]
    return values.max() + np.log(integrate.simpson(np.exp(values - values.max()), x=grid))


def subjects():
    rng = np.random.default_rng(0)
    for _ in range(25):
        n = rng.choice([1, 2, 5, 11, 40])
        yield n, n * np.exp(rng.normal(0, 1.5)), rng.normal() * np.exp(rng.normal(0.5, 1.2))
    yield from [(5000, 5100, 3), (5000, 9000, -8), (10, 1e6, -900), (10, 1e6, 900), (1, 0, 0)]


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize(("code", "nu"), CASES)
def test_mixing_function_matches_integration(code, nu, skewed):
    for n, d, A in subjects():
        A = A * skewed

        def moment(power, log_factor, n=n, d=d, A=A):
            return log_expectation(
                code, nu, lambda u: (n / 2 + power) * np.log(u) - u * d / 2 + log_factor(u**0.5 * A)
            )

        base = moment(0, special.log_ndtr)
        got = mix(code, nu, skewed, n, d, A)
        assert_allclose(got[0], np.log(2) + base, rtol=1e-8, atol=1e-8)
        assert_allclose(got[1], np.exp(moment(1, special.log_ndtr) - base), rtol=1e-6)
        if skewed:
            taus = [np.exp(moment(power, stats.norm.logpdf) - base) for power in (0.5, -0.5)]
            assert_allclose(got[2:4], taus, rtol=1e-6, atol=1e-200)


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize(("code", "nu"), CASES[:-1])
def test_derivative_in_nu_matches_differences(code, nu, skewed):
    for n, d, A in subjects():
        for j, step in enumerate(np.diag(nu) * 1e-5):
            up, down = (mix(code, nu + s * step, skewed, n, d, A)[0] for s in (1, -1))
            got = mix(code, nu, skewed, n, d, A)[4 + j]
            assert_allclose(got, (up - down) / (2 * step[j]), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("code", "nu"), CASES)
def test_centring_and_distance_law_match_integration(code, nu):
    law = LAWS[code]
    k1 = np.exp(log_expectation(code, nu, lambda u: -np.log(u) / 2))
    assert_allclose(law.centring(nu), -np.sqrt(2 / np.pi) * k1, rtol=1e-7)
    cdf = np.exp(log_expectation(code, nu, lambda u: stats.chi2.logcdf(9 * u, 7)))
    assert_allclose(law.distance_cdf(nu, np.array([7.0]), np.array([9.0])), cdf, rtol=1e-7)
