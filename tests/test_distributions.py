"""The SMSN distributions, against R's sn package, SciPy and numerical integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, stats

from sksmsn.distributions import SkewContaminatedNormal, SkewNormal, SkewSlash, SkewT

LOC, SIGMA, LAMBDA = np.array([1, -1]), np.array([[2, 0.6], [0.6, 1]]), np.array([3, -1])
POINTS = np.array([[1, -1], [2.5, 0], [-1, 1], [30, -9]])
FAMILIES = [
    (SkewNormal, {}),
    (SkewT, {"nu": 7}),
    (SkewSlash, {"nu": 3.5}),
    (SkewContaminatedNormal, {"nu": (0.3, 0.2)}),
]


def test_densities_match_the_sn_package():
    # S <- matrix(c(2, .6, .6, 1), 2); l <- c(3, -1); e <- eigen(S)
    # a <- sqrt(diag(S)) * drop(e$vectors %*% (t(e$vectors) %*% l / sqrt(e$values)))
    # x <- rbind(c(1, -1), c(2.5, 0), c(-1, 1), c(30, -9))
    # dmsn(x, c(1, -1), S, a, log = TRUE)
    normal = [-2.08522519, -2.16128166, -43.94954754, -381.69695606]
    assert_allclose(SkewNormal(LOC, SIGMA, LAMBDA).logpdf(POINTS), normal, atol=1e-7)
    # dmst(x, c(1, -1), S, a, 4.5, log = TRUE)
    student = [-2.08522519, -2.36311476, -12.70540453, -18.08396603]
    assert_allclose(SkewT(LOC, SIGMA, LAMBDA, nu=4.5).logpdf(POINTS), student, atol=1e-7)


def density_given_u(x, u, skewness):
    slant = skewness @ linalg.solve(linalg.sqrtm(SIGMA), x - LOC)
    return 2 * stats.multivariate_normal.pdf(x, LOC, SIGMA / u) * stats.norm.cdf(u**0.5 * slant)


@pytest.mark.parametrize("skewness", [LAMBDA, 0 * LAMBDA])
@pytest.mark.parametrize(
    ("family", "nu", "mixing"),
    [
        (SkewSlash, 0.3, stats.beta(0.3, 1)),
        (SkewSlash, 2.0, stats.beta(2, 1)),
        (SkewT, 0.6, stats.gamma(0.3, scale=1 / 0.3)),
    ],
)
def test_densities_match_integration_over_u(family, nu, mixing, skewness):
    def integrand(log_u, x):
        u = np.exp(log_u)
        return density_given_u(x, u, skewness) * mixing.pdf(u) * u

    top = np.log(mixing.isf(1e-13))
    expected = [integrate.quad(integrand, -25, top, (x,), epsabs=0, epsrel=1e-7)[0] for x in POINTS]
    assert_allclose(family(LOC, SIGMA, skewness, nu=nu).pdf(POINTS), expected, rtol=1e-6)


def test_contaminated_density_is_a_mixture_of_two():
    expected = [
        0.3 * density_given_u(x, 0.2, LAMBDA) + 0.7 * density_given_u(x, 1, LAMBDA) for x in POINTS
    ]
    assert_allclose(SkewContaminatedNormal(LOC, SIGMA, LAMBDA, nu=(0.3, 0.2)).pdf(POINTS), expected)


@pytest.mark.parametrize(("family", "tail"), FAMILIES)
def test_moments_and_draws_agree_with_the_density(family, tail):
    law = family(LOC, SIGMA, LAMBDA, **tail)
    steps, width = np.linspace(-5, 5, 200, retstep=True)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    x = LOC + np.sinh(grid)
    mass = law.pdf(x) * np.cosh(grid).prod(axis=1) * width**2
    assert mass.sum() == pytest.approx(1, abs=1e-5)
    assert_allclose(law.mean(), mass @ x, atol=1e-4)
    assert_allclose(law.cov(), np.cov(x.T, aweights=mass, ddof=0), atol=1e-3)
    draws = law.rvs(200_000, random_state=0)
    assert_allclose(draws.mean(axis=0), law.mean(), atol=0.015)
    assert_allclose(np.cov(draws.T), law.cov(), atol=0.05)
    assert_allclose(np.cos(draws).mean(axis=0), mass @ np.cos(x), atol=0.006)


def test_special_cases_match_scipy():
    x = np.linspace(-4, 6, 7)
    assert_allclose(SkewNormal(1, 4, -2).logpdf(x), stats.skewnorm(-2, 1, 2).logpdf(x))
    assert_allclose(
        SkewT(LOC, SIGMA, nu=3).logpdf(POINTS), stats.multivariate_t(LOC, SIGMA, 3).logpdf(POINTS)
    )


def test_units_may_differ_widely():
    units = np.array([1e-6, 1e6])
    law = SkewNormal(LOC * units, SIGMA * np.outer(units, units))
    assert_allclose(law.logpdf(POINTS * units), SkewNormal(LOC, SIGMA).logpdf(POINTS))


def test_moments_that_do_not_exist_are_nan():
    assert np.isfinite(SkewT(skewness=2, nu=2).mean()).all()
    assert np.isnan(SkewT(skewness=2, nu=2).cov()).all()
    assert np.isnan(SkewSlash(nu=0.5).mean()).all()


def test_shapes_and_seeds():
    plane, line = SkewT(dispersion=[1, 2], nu=3), SkewT(nu=3)
    assert [np.shape(plane.rvs(n)) for n in (1, 5, (4, 3))] == [(2,), (5, 2), (4, 3, 2)]
    assert [np.shape(line.rvs(n)) for n in (1, 5)] == [(), (5,)]
    assert plane.logpdf(np.zeros((4, 3, 2))).shape == (4, 3)
    assert line.logpdf(np.zeros((5, 1))).shape == line.logpdf(np.zeros(5)).shape == (5,)
    assert isinstance(plane.logpdf([0, 0]), float)
    assert_array_equal(plane.rvs(3, random_state=1), plane.rvs(3, random_state=1))
    assert_array_equal(plane.logpdf([[np.inf, 0], [np.nan, 0]]), [-np.inf, np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SkewNormal([0, 0, 0], SIGMA), "shapes"),
        (lambda: SkewNormal(0, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: SkewNormal(0, [[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: SkewNormal(skewness=np.inf), "skewness must hold finite"),
        (lambda: SkewT(nu=-1), "positive number"),
        (lambda: SkewContaminatedNormal(nu=0.3), "a pair"),
        (lambda: SkewNormal(LOC).logpdf([1, 2, 3]), "2 coordinates"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
