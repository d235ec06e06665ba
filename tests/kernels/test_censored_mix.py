"""The integral over U for censored rows, against SciPy's quadrature."""

import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from sksmsn._kernels.censoring import CensoredRows, censored_mix, deviance
from sksmsn._kernels.mixing import CONTAMINATED, NORMAL, SLASH, STUDENT, symmetric_mixer


@njit
def ours(law, nu, n, length, ends):
    rows = CensoredRows(ends, ends.copy(), ends.copy())
    return censored_mix(symmetric_mixer(law, nu, n), length, rows), rows.d_ends


@njit
def deviance_of(z, far):
    return deviance(z, far, 0.0)


def log_between(ends):
    z, far = np.moveaxis(ends, -1, 0)
    high, low = np.where(z + far > 0, [-far, -z], [z, far])
    return special.log_ndtr(high) + np.log(
        -np.expm1(special.log_ndtr(low) - special.log_ndtr(high))
    )


def by_quadrature(law, nu, n, length, ends):
    def log_term(u):
        return n / 2 * np.log(u) - u * length / 2 + log_between(np.sqrt(u) * ends).sum()

    if law == NORMAL:
        return log_term(1.0)
    if law == CONTAMINATED:
        return np.logaddexp(np.log(nu[0]) + log_term(nu[1]), np.log1p(-nu[0]) + log_term(1.0))
    prior = stats.gamma(nu[0] / 2, scale=2 / nu[0]) if law == STUDENT else stats.beta(nu[0], 1)
    grid = np.linspace(-25, 5 if law == STUDENT else 0, 6001)
    u = np.exp(grid)
    logs = n / 2 * grid - u * length / 2 + log_between(np.sqrt(u)[:, None, None] * ends).sum(axis=1)
    logs += prior.logpdf(u) + grid
    return np.log(integrate.simpson(np.exp(logs - logs.max()), x=grid)) + logs.max()


@pytest.mark.parametrize("law", [NORMAL, STUDENT, SLASH, CONTAMINATED])
@pytest.mark.parametrize("share_of_intervals", [0, 0.5, 1])
def test_the_integral_and_its_derivatives(law, share_of_intervals):
    rng = np.random.default_rng(law)
    for _ in range(40):
        nu = (1.05 * np.exp(rng.uniform(0, 3)), 0.0)
        nu = tuple(rng.uniform(0.05, 0.9, 2)) if law == CONTAMINATED else nu
        n, length = float(rng.integers(1, 15)), np.exp(rng.uniform(-2, 6))
        z = rng.normal(rng.normal(0, 2), np.exp(rng.uniform(-1, 2.5)), rng.integers(1, 20))
        widths = np.exp(rng.uniform(-4, 3, len(z)))
        widths[rng.uniform(size=len(z)) >= share_of_intervals] = np.inf
        ends = np.column_stack([z, z - widths])
        (value, u, *by_nu), by_ends = ours(law, nu, n, length, ends)
        assert abs(value - by_quadrature(law, nu, n, length, ends)) < 1e-4

        def slope(step, at=np.array([*nu, length, *ends.ravel()]), n=n):  # noqa: B008
            up, down = (
                ours(law, (x[0], x[1]), n, x[2], x[3:].reshape(-1, 2))[0][0]
                for x in (at + step, at - step)
            )
            return (up - down) / 2e-5

        slopes = [slope(step) for step in 1e-5 * np.eye(3 + ends.size)]
        assert_allclose([*by_nu, -u / 2, *by_ends.ravel()], slopes, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("width", [0.01, 1, 5, 30])
@pytest.mark.parametrize("offset", [-40, -2, -1e-7, 0, 0.3, 3])
def test_an_intervals_deviance_is_its_likelihood_as_a_square(width, offset):
    ends = np.array([width / 2, -width / 2]) - offset
    residual, slope, _, log_peak = deviance_of(*ends)
    assert log_peak - residual**2 / 2 == pytest.approx(log_between(ends), abs=1e-8)
    change = deviance_of(*ends - 1e-3)[0] - deviance_of(*ends + 1e-3)[0]
    assert slope == pytest.approx(change / 2e-3, abs=1e-4)
