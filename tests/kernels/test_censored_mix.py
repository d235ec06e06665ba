"""The integral over U for censored rows, against SciPy's quadrature."""

import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from sksmsn._kernels.censoring import censored_mix
from sksmsn._kernels.mixing import CONTAMINATED, NORMAL, SLASH, STUDENT, symmetric_mixer


@njit
def ours(law, nu, n, length, z):
    by_z = np.empty(len(z))
    return censored_mix(symmetric_mixer(law, nu, n), length, z, by_z, z.copy()), by_z


def by_quadrature(law, nu, n, length, z):
    def log_term(u):
        return n / 2 * np.log(u) - u * length / 2 + special.log_ndtr(np.sqrt(u) * z).sum()

    if law == NORMAL:
        return log_term(1.0)
    if law == CONTAMINATED:
        return np.logaddexp(np.log(nu[0]) + log_term(nu[1]), np.log1p(-nu[0]) + log_term(1.0))
    prior = stats.gamma(nu[0] / 2, scale=2 / nu[0]) if law == STUDENT else stats.beta(nu[0], 1)
    grid = np.linspace(-25, 5 if law == STUDENT else 0, 6001)
    u = np.exp(grid)
    logs = n / 2 * grid - u * length / 2 + special.log_ndtr(np.outer(np.sqrt(u), z)).sum(axis=1)
    logs += prior.logpdf(u) + grid
    return np.log(integrate.simpson(np.exp(logs - logs.max()), x=grid)) + logs.max()


@pytest.mark.parametrize("law", [NORMAL, STUDENT, SLASH, CONTAMINATED])
def test_the_integral_and_its_derivatives(law):
    rng = np.random.default_rng(law)
    for _ in range(40):
        nu = (1.05 * np.exp(rng.uniform(0, 3)), 0.0)
        nu = tuple(rng.uniform(0.05, 0.9, 2)) if law == CONTAMINATED else nu
        n, length = float(rng.integers(1, 15)), np.exp(rng.uniform(-2, 6))
        z = rng.normal(rng.normal(0, 2), np.exp(rng.uniform(-1, 2.5)), rng.integers(1, 20))
        (value, u, *by_nu), by_z = ours(law, nu, n, length, z)
        assert abs(value - by_quadrature(law, nu, n, length, z)) < 1e-4

        def slope(step, at=np.array([*nu, length, *z]), n=n):  # noqa: B008
            up, down = (
                ours(law, (x[0], x[1]), n, x[2], x[3:])[0][0] for x in (at + step, at - step)
            )
            return (up - down) / 2e-5

        slopes = [slope(step) for step in 1e-5 * np.eye(3 + len(z))]
        assert_allclose([*by_nu, -u / 2, *by_z], slopes, rtol=2e-3, atol=1e-3)
