"""Posteriors with several modes, against dense grids that share no code with the package."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sksmsn import SMSNNLMERegressor
from sksmsn._kernels.coordinates import unpack
from sksmsn._solvers.controls.exact import Multistart
from sksmsn._solvers.exact.criterion import ExactCriterion
from sksmsn._solvers.exact.integral import integrate
from sksmsn._solvers.exact.modes import _distances
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.threads import Threads
from sksmsn.exceptions import IntegrationWarning

pytestmark = pytest.mark.filterwarnings("error")

N_SUBJECTS = 40
Z = np.linspace(-8, 8, 4001)


def rhythm(t, size, frequency):
    return size * np.sin(frequency * t)


def rhythm_study(**options):
    """Late samples of a rhythm suit several frequencies. Early ones suit only one."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 1, (N_SUBJECTS, 3)) * np.where(np.arange(N_SUBJECTS) % 2, 20, 5)[:, None]
    times[1::4] = rng.uniform(14, 15, (N_SUBJECTS // 4, 3))
    Y = rng.normal(rhythm(times, 5.0, rng.normal(1.0, 0.15, (N_SUBJECTS, 1))), 0.6)
    X = pd.DataFrame({"id": np.arange(N_SUBJECTS).repeat(3), "t": times.ravel()})
    options = {"random": ["frequency"], "distribution": "normal"} | options
    model = SMSNNLMERegressor(
        rhythm, init={"size": 5, "frequency": 1}, likelihood="exact", group_col="id", **options
    )
    return model, X, Y.ravel()


def log_joint(values, X, y):
    """Return each subject's log weight at each frequency of the grid, and those frequencies."""
    size, mean, sigma, sd = values
    frequencies = mean + sd * Z
    residuals = (y[:, None] - rhythm(X["t"].to_numpy()[:, None], size, frequencies)) / sigma
    rows = -0.5 * residuals**2 - np.log(sigma * np.sqrt(2 * np.pi))
    prior = -0.5 * Z**2 + np.log((Z[1] - Z[0]) / np.sqrt(2 * np.pi))
    return rows.reshape(N_SUBJECTS, 3, -1).sum(axis=1) + prior, frequencies


def grid_loglik(values, X, y):
    return special.logsumexp(log_joint(values, X, y)[0], axis=1).sum()


def values_of(model):
    return np.array([*model.coef_, model.sigma2_**0.5, model.D_[0, 0] ** 0.5])


@pytest.fixture(scope="module")
def fitted():
    model, X, y = rhythm_study()
    return model.fit(X, y), X, y


@pytest.mark.lengthy
def test_the_fit_is_the_grids_maximum(fitted):
    model, X, y = fitted
    ours = values_of(model)
    assert model.loglik_ == pytest.approx(grid_loglik(ours, X, y), abs=0.02)
    best = optimize.minimize(lambda u: -grid_loglik(ours * (1 + u / 30), X, y), np.zeros(4))
    assert model.loglik_ == pytest.approx(-best.fun, abs=0.03)

    def score(values):
        return optimize.approx_fprime(values, grid_loglik, 1e-6, X, y)

    errors = np.linalg.inv(-optimize.approx_fprime(ours, score, 1e-4)).diagonal() ** 0.5
    assert_allclose(model.standard_errors().iloc[:2], errors[:2], rtol=0.05)


def test_one_mode_would_not_do(fitted, tune):
    model, X, y = fitted
    tune("multimodal", careful=Multistart(n_scattered=8, n_climbs=0))
    assert model.log_likelihood(X, y) < grid_loglik(values_of(model), X, y) - 0.2


def test_effects_forecasts_and_intervals_cover_every_mode(fitted):
    model, X, y = fitted
    logs, frequencies = log_joint(values_of(model), X, y)
    weights = special.softmax(logs, axis=1)
    assert_allclose(
        model.random_effects_[:, 0], weights @ (frequencies - model.coef_[1]), atol=3e-3
    )

    new = pd.DataFrame({"id": np.arange(N_SUBJECTS), "t": 4.0})
    curves = rhythm(4.0, model.coef_[0], frequencies)
    assert_allclose(model.predict(new), weights @ curves, atol=0.03)
    limits = np.asarray(model.predict_interval(new, confidence=0.8, plug_in=True))
    below = special.ndtr((limits[..., None] - curves) / model.sigma2_**0.5)
    assert_allclose((below * weights[:, None]).sum(axis=2) - [0.1, 0.9], 0, atol=0.015)


@pytest.mark.parametrize(
    "options",
    [{}, {"distribution": "skew-t", "nu": 5, "random": [0, 1], "error_model": "combined"}],
)
def test_the_score_is_the_derivative_of_the_value(options):
    estimator, X, y = rhythm_study(**options)
    with pytest.warns(ConvergenceWarning):
        model = estimator.set_params(likelihood="linearized", max_iter=1).fit(X, y)._model
    problem = model.problem(model.training.panel, Threads())
    points = model.training.points
    space, x = coordinates_at(problem, model.structure, model.theta, linearise(problem, points))
    x += np.random.default_rng(0).normal(scale=0.05, size=len(x))
    theta = unpack(space, x)
    integral = integrate(problem, theta, points, 1e-3, max_nodes=256)
    criterion = ExactCriterion(integral, space, model.structure.global_terms, theta)
    assert integral.basins.has_extras
    assert_allclose(criterion.logliks(x), integral.posterior.loglik, atol=3e-3)

    x += 0.02
    changes = [criterion.value(x + h) - criterion.value(x - h) for h in 1e-5 * np.eye(len(x))]
    gradient = criterion.value_and_gradient(x)[1]
    assert_allclose(gradient, np.array(changes) / 2e-5, rtol=1e-3, atol=2e-3)


def oral(t, log_ka, log_ke):
    ka = np.exp(log_ka)
    ke = np.exp(log_ke)
    return 40 * ka * ke / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


@pytest.fixture(scope="module")
def swapping():
    """A model in which absorption and elimination can swap, its data, and the grid's values."""
    rng = np.random.default_rng(3)
    times = np.array([0.5, 1.5, 3, 6, 10])
    rates = rng.normal([-0.6, -1.4], [0.45, 0.45], (30, 2))
    Y = rng.normal(oral(times, rates[:, :1], rates[:, 1:]), 0.12)
    X = pd.DataFrame({"id": np.arange(30).repeat(5), "t": np.tile(times, 30)})
    model = SMSNNLMERegressor(
        oral,
        init={"log_ka": -0.6, "log_ke": -1.4},
        covariance="diag",
        distribution="normal",
        likelihood="exact",
        group_col="id",
    ).fit(X, Y.ravel())

    z = np.linspace(-6, 6, 801)
    grid = np.stack(np.meshgrid(z, z + 1e-3), axis=-1).reshape(-1, 2)
    phi = model.coef_ + grid * np.sqrt(model.D_.diagonal())
    values = oral(times, phi[:, :1], phi[:, 1:])
    prior = -0.5 * (grid**2).sum(axis=1) + np.log((z[1] - z[0]) ** 2 / (2 * np.pi))
    logliks = [special.logsumexp(prior - ((values - y) ** 2).sum(1) / 2 / model.sigma2_) for y in Y]
    return model, X, Y, np.array(logliks) - 2.5 * np.log(2 * np.pi * model.sigma2_)


def test_the_tolerance_holds_where_two_rates_can_swap(swapping):
    model, _, _, expected = swapping
    errors = model._model.training.posterior.loglik - expected
    assert np.sqrt(np.mean(errors**2)) < 2 * model.integration_tol


def test_a_tolerance_out_of_reach_has_a_true_bound_and_no_more_nodes(swapping, tune):
    model, X, Y, expected = swapping
    tune("quadrature", node_limit=128)
    with pytest.warns(IntegrationWarning, match="off by up to") as caught:
        value = model.log_likelihood(X, Y.ravel(), integration_tol=1e-9)
    bound = float(str(caught[0].message).split("up to ")[1].split(":")[0])
    assert abs(value - expected.sum()) < bound < 0.5

    fit = model._model
    problem = fit.problem(fit.training.panel, Threads())
    with np.errstate(all="ignore"):
        assert integrate(problem, fit.theta, fit.training.points, 1e-9).largest_rule <= 128


def stick(t, level, knee):
    return level + 4 * np.maximum(t - knee, 0)


def test_a_kink_beyond_the_small_rules_is_seen():
    """Rules of three and four points agree exactly here, as neither reaches the kink."""
    rng = np.random.default_rng(0)
    t = np.tile([1.0, 4, 6, 8], 30)
    y = rng.normal(stick(t, 0.0, rng.normal(5, 0.5, 30).repeat(4)), 0.3)
    X = pd.DataFrame({"id": np.arange(30).repeat(4), "t": t})
    model = SMSNNLMERegressor(
        stick,
        init={"level": 0, "knee": 5},
        random=["knee"],
        distribution="normal",
        likelihood="exact",
        group_col="id",
    ).fit(X, y)
    level, knee = model.coef_
    sd = model.D_[0, 0] ** 0.5
    early = pd.DataFrame({"id": [99], "t": knee - 2.8 * sd})
    response = level + 2.5 * model.sigma2_**0.5
    squares = Z**2 + (response - stick(early["t"][0], level, knee + sd * Z)) ** 2 / model.sigma2_
    expected = special.logsumexp(-squares / 2, b=(Z[1] - Z[0]) / 2 / np.pi / model.sigma2_**0.5)
    assert model.log_likelihood(early, [response]) == pytest.approx(expected, abs=2e-3)


def test_all_subjects_share_one_budget_of_nodes(swapping, tune):
    fit = swapping[0]._model

    def largest():
        problem = fit.problem(fit.training.panel, Threads())
        with np.errstate(all="ignore"):
            return integrate(problem, fit.theta, fit.training.points, 1e-9).largest_rule

    tune("quadrature", node_limit=2048, near_enough_nodes=512)
    assert largest() == 2048
    tune("quadrature", total_nodes=1000)
    assert largest() <= 512


def test_the_last_integral_has_the_nodes_that_the_checks_went_without(swapping, tune):
    model, X, Y, _ = swapping
    tune("confirmation", summit_nodes=128)
    refit = clone(model).fit(X, Y.ravel())
    assert refit.loglik_ == pytest.approx(refit.log_likelihood(X, Y.ravel()), abs=0.01)


def test_distances_from_a_very_narrow_mode():
    """A climb can end on a wall of the curve. With pivoting, this root comes out singular."""
    tiny = 2.0**-100
    root = np.array([[tiny**2, 0, 0], [tiny, tiny**2, 0], [1, 1, 1]])
    assert_allclose(_distances(np.zeros((1, 3)), root[None], 3 * root[:1]), [[9]])
