"""Censored responses: the likelihood by brute force, the fit, and all that follows from it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mean_absolute_error

from sksmsn import SMSNNLMERegressor, curves, datasets, diagnostics, inference
from sksmsn._components.mixing import DISTRIBUTIONS
from sksmsn.inference import _bootstrap
from sksmsn.model_selection import ForecastScorer, compare_distributions, log_likelihood_scorer

pytestmark = pytest.mark.filterwarnings("error")

TIMES, LOW, HIGH = np.array([0.0, 1, 2, 4, 6]), 2.0, 11.0


def decay(t, log_a, rate):
    return np.exp(log_a - rate * t)


def simulate(n, seed, nu=5.0):
    """Skew-t subjects, drawn from the definition."""
    rng = np.random.default_rng(seed)
    spread = 1 / np.sqrt(rng.gamma(nu / 2, 2 / nu, (n, 1)))
    latent = 0.5 * abs(rng.normal(size=(n, 1))) + 0.2 * rng.normal(size=(n, 1))
    y = decay(TIMES, 2.4 - spread * latent, 0.3) + 0.4 * spread * rng.normal(size=(n, 5))
    return pd.DataFrame({"id": np.arange(n).repeat(5), "t": np.tile(TIMES, n)}), y.ravel()


def estimator(distribution="skew-t", **options):
    options = {"lower_limit": LOW, "upper_limit": HIGH} | options
    return SMSNNLMERegressor(
        decay, init={"log_a": 2, "rate": 0.2}, random=["log_a"], distribution=distribution,
        group_col="id", **options,
    )  # fmt: skip


@pytest.fixture(scope="module")
def data():
    return simulate(40, seed=1)


@pytest.fixture(scope="module")
def fitted(data):
    return estimator().fit(*data)


def mixing_rule(model):
    """Points of U and their probabilities."""
    nu, name = model.nu_, model.distribution.removeprefix("skew-")
    if name == "normal":
        return np.ones(1), np.ones(1)
    if name == "contaminated-normal":
        return np.array([nu[1], 1]), np.array([nu[0], 1 - nu[0]])
    points, weights = special.roots_legendre(80)
    p = np.sin(np.pi * (points + 1) / 4) ** 2  # crowded towards both tails
    weights = weights * np.sqrt(p * (1 - p))
    prior = stats.gamma(nu / 2, scale=2 / nu) if name == "t" else stats.beta(nu, 1)
    return prior.ppf(p), weights / weights.sum()


def brute_force(model, y):
    """One subject's likelihood on a grid of its random effect, and the grid with its weights."""
    u, mass = mixing_rule(model)
    b, u = np.linspace(-9, 4, 4001)[:, None], u[None]
    scale, delta = np.sqrt(model.D_[0, 0]), model.delta_[0]
    centre = -np.sqrt(2 / np.pi) * (u**-0.5 @ mass)[0] * scale * delta
    density = mass * stats.skewnorm.pdf(b, model.lambda_[0], centre, scale / np.sqrt(u))
    for t, value in zip(TIMES, y, strict=False):
        f = decay(t, model.coef_[0] + b, model.coef_[1])
        g = np.hypot(1, model.error_params_[0] * f) if len(model.error_params_) else 1
        error = stats.norm(f, np.sqrt(model.sigma2_ / u) * g)
        censored = error.cdf(LOW) if value <= LOW else error.sf(HIGH)
        density = density * (error.pdf(value) if LOW < value < HIGH else censored)
    weights = density.sum(axis=1)
    return np.log(weights.sum() * 13 / 4000), b[:, 0], weights / weights.sum()


SUBJECTS = [[12, 8, 6, 3, 1], [1, 1, 1, 1, 1], [5, 4, 1, 2.5, 1], [12, 12, 12, 5, 1]]


@pytest.mark.parametrize(
    ("distribution", "error_model"),
    [*((name, "constant") for name in DISTRIBUTIONS), ("skew-t", "combined")],
)
def test_the_likelihood_is_the_integral(data, distribution, error_model):
    nu = {"t": 5, "slash": 3}.get(distribution.removeprefix("skew-"))
    model = estimator(distribution, error_model=error_model, nu=nu, penalty=1).fit(*data)
    assert model.converged_
    assert model.likelihood_ == "exact"
    for y in SUBJECTS:
        ours = model.log_likelihood(data[0][:5], y, integration_tol=3e-4)
        assert ours == pytest.approx(brute_force(model, y)[0], abs=2e-3)


def test_a_wholly_censored_history_informs_forecasts(data):
    model = estimator(nu=5, penalty=1).fit(*data)
    _, b, weights = brute_force(model, SUBJECTS[1])
    rows = data[0][:5].assign(id=-1)
    informed, values = model.condition(rows, SUBJECTS[1]), np.exp(model.coef_[0] + b)
    assert informed.predict(rows[:1])[0] == pytest.approx(weights @ values, rel=0.01)
    interval = informed.predict_interval(rows[:1], kind="curve", plug_in=True)[0]
    assert_allclose(interval, np.interp([0.025, 0.975], weights.cumsum(), values), rtol=0.05)


def test_without_random_effects_it_is_a_tobit_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    y = np.maximum(1 + 2 * x + rng.normal(size=60), 0)

    def loss(p):
        error = stats.norm(p[0] + p[1] * x, np.exp(p[2]))
        return -np.where(y > 0, error.logpdf(y), error.logcdf(0)).sum()

    best = optimize.minimize(loss, np.zeros(3))
    model = SMSNNLMERegressor(random=[], distribution="normal", lower_limit=0)
    model.fit(x[:, None], y, groups=np.arange(60) // 3)
    assert model.loglik_ == pytest.approx(-best.fun, abs=1e-3)
    assert_allclose(model.coef_, best.x[:2], atol=5e-3)
    assert_allclose(model.standard_errors()[:2], best.hess_inv.diagonal()[:2] ** 0.5, rtol=0.05)
    assert np.isfinite(diagnostics.residuals(model)["population_standardized"]).all()


def test_limits_that_no_row_reaches_change_nothing(data):
    plain = estimator(lower_limit=None, upper_limit=None, likelihood="exact").fit(*data)
    far = estimator(lower_limit=-100, upper_limit=100).fit(*data)
    assert far.loglik_ == pytest.approx(plain.loglik_, abs=1e-4)
    assert_allclose(far.coef_, plain.coef_, rtol=1e-4)


@pytest.mark.lengthy
def test_values_beyond_a_limit_do_not_matter_and_columns_equal_numbers(data, fitted):
    X, y = data
    X = X.assign(low=LOW, high=np.where(y >= HIGH, HIGH, np.nan))
    model = estimator(lower_limit="low", upper_limit="high").fit(X, np.where(y < LOW, -np.inf, y))
    assert_array_equal(model.coef_, fitted.coef_)
    assert_array_equal(model.predict(data[0]), fitted.predict(data[0]))
    assert model.predict_interval(data[0][:5])[-1, 0] < LOW
    with pytest.raises(ValueError, match=r"lacks columns.*'low'"):
        model.condition(*data)
    with pytest.warns(UserWarning, match="Only the censored rows have a value of upper_limit"):
        inference.bootstrap(model, n_resamples=1, random_state=0)


def test_proportional_errors_allow_a_censored_row_where_the_curve_is_zero():
    X, y = datasets.load_theoph(return_X_y=True)
    model = SMSNNLMERegressor(
        curves.one_compartment_oral, random=["log_cl", "log_ka"], distribution="t",
        error_model="proportional", lower_limit=1.0, group_col="Subject",
    )  # fmt: skip
    later = clone(model).fit(X[X["Time"] > 0], y[X["Time"] > 0])
    assert model.fit(X, y).loglik_ == pytest.approx(later.loglik_, abs=0.02)
    residuals = diagnostics.residuals(model)["population_standardized"]
    assert_array_equal(residuals.isna(), X["Time"] == 0)
    power = model.set_params(error_model="power").fit(X, y)
    assert_array_equal(power.predict_interval(X[:1]), [[0, 0]])


@pytest.mark.lengthy
def test_residuals_and_distances_keep_their_distributions():
    X, y = simulate(250, seed=2)
    model = estimator(nu=5, lower_limit=3.0).fit(X, y)
    table, distances = diagnostics.residuals(model), diagnostics.mahalanobis(model)
    assert_array_equal(table["censored"], (y <= 3) | (y >= HIGH))
    assert distances["censored"].sum() == table["censored"].sum()
    last = table["population_standardized"][X["t"] == 6]  # nearly all censored
    assert abs(last.mean()) < 0.2
    assert last.std() == pytest.approx(1, abs=0.15)
    assert stats.kstest(distances["probability"], "uniform").pvalue > 0.01


def test_censored_rows_show_no_false_fan_in_any_row_order():
    rng, X = np.random.default_rng(0), simulate(100, seed=0)[0]
    y = rng.normal([5, -0.5], [1, 0.4], (100, 2))[X["id"]] * np.column_stack([X["t"] ** 0, X["t"]])
    y, order = rng.normal(y.sum(axis=1), 0.2), rng.permutation(len(X))
    model = SMSNNLMERegressor(random=["intercept", "t"], distribution="normal", group_col="id")
    whole = diagnostics.residuals(model.fit(X, y))["subject_standardized"]
    table = diagnostics.residuals(model.set_params(lower_limit=3).fit(X, y))
    ours = table["subject_standardized"]
    assert ours[y <= 3].std() == pytest.approx(whole[y <= 3].std(), rel=0.2)
    shuffled = diagnostics.residuals(model, X.iloc[order], y[order])["subject_standardized"]
    assert_allclose(shuffled.sort_index(), ours, atol=1e-3)


def test_a_forecast_with_no_mean_is_the_median(data):
    model = estimator("t", nu=4).fit(*data)
    rows = pd.DataFrame({"id": [99], "t": [0.0]})
    patient = model.condition(rows, [HIGH])
    with pytest.warns(UserWarning, match="subjects 99, the forecast is the median"):
        forecast = patient.predict(rows)
    low, high = patient.predict_interval(rows, confidence=0.02, kind="curve", plug_in=True)[0]
    assert low <= forecast[0] <= high


def test_limits_that_miss_the_censored_values(data):
    X, y = data[0], data[1].clip(2.2)
    model = estimator("normal", lower_limit=2.2, upper_limit=None)
    assert model.fit(X, y).loglik_ == pytest.approx(model.fit(X, np.float32(y)).loglik_, abs=0.01)
    with pytest.warns(UserWarning, match="responses are 2.2, just inside lower_limit"):
        model.set_params(lower_limit=2.199).fit(X, y)
    with pytest.raises(ValueError, match="put the limit there"):
        model.fit(X, np.where(y > 2.2, y, np.nan))
    with pytest.raises(ValueError, match="holds True and False"):
        model.set_params(lower_limit="blq").fit(X.assign(blq=y <= 2.2), y)
    with pytest.warns(UserWarning, match="only zeros and ones"):
        model.fit(X.assign(blq=1 * (y <= 2.2)), y)
    model.set_params(group_col=0, feature_cols=[1], lower_limit=2)
    with pytest.warns(UserWarning, match="not as a column's position"):
        model.fit(X.assign(limit=2.2).to_numpy(), y)


def test_scores_censor_the_forecasts(data, fitted):
    X, y = data
    early, late = X["t"] < 6, X["t"] == 6
    forecasts = fitted.condition(X[early], y[early]).predict(X[late])
    expected = mean_absolute_error(y[late].clip(LOW, HIGH), forecasts.clip(LOW, HIGH))
    assert ForecastScorer(1)(fitted, X, y) == pytest.approx(-expected)
    assert fitted.score(X, y) == fitted.score(X, y.clip(LOW, HIGH)) > 0.9
    assert log_likelihood_scorer(fitted, X, y) == pytest.approx(fitted.loglik_ / len(y), abs=1e-4)


@pytest.mark.lengthy
def test_the_bootstrap_censors_what_it_simulates(fitted, monkeypatch):
    panels, refit = [], _bootstrap.refit_model
    monkeypatch.setattr(
        _bootstrap,
        "refit_model",
        lambda *args, **kw: (panels.append(args[1]), refit(*args, **kw))[1],
    )
    assert inference.bootstrap(fitted, n_resamples=2, random_state=0).n_failed == 0
    for panel in panels:
        assert (panel.y.min(), panel.y.max() <= HIGH) == (LOW, True)


def test_the_summary_a_pickle_and_a_comparison(data, fitted):
    X, y = data
    assert f"{np.sum(y <= LOW)} at the lower limit, {np.sum(y >= HIGH)} at" in str(fitted.summary())
    assert pickle.loads(pickle.dumps(fitted)).log_likelihood(X, y) == fitted.log_likelihood(X, y)
    table = compare_distributions(estimator(), X, y, distributions=["normal", "skew-t"], verbose=0)
    assert table.attrs["likelihood"] == "exact"
    assert table.loc["skew-t", "loglik"] == pytest.approx(fitted.loglik_)


def test_a_coefficient_that_only_censored_rows_inform_has_not_converged(data):
    X, y = data[0].assign(last=1.0 * (data[0]["t"] == 6)), np.where(data[0]["t"] == 6, 0, data[1])
    model = SMSNNLMERegressor(distribution="normal", group_col="id", lower_limit=0.5)
    with pytest.warns(ConvergenceWarning, match="do not determine 'last'.*censored"):
        assert not model.fit(X, y).converged_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower_limit": 12}, r"lower_limit, 12.0, is not below upper_limit, 11.0"),
        ({"lower_limit": "t", "upper_limit": 5}, r"6.0, is not below upper_limit, 5.0 at row 4"),
        ({"lower_limit": 1e3, "upper_limit": None}, "All 200 rows are censored"),
        ({"lower_limit": [1.0] * 200}, "one number, or the label of a column"),
        ({"lower_limit": "loq"}, "Unknown lower_limit column 'loq'"),
        ({"correlation": "ar1"}, "correlation='ar1' cannot be combined with lower_limit"),
        ({"likelihood": "linearized"}, "only the exact likelihood"),
        ({"solver": "ecme"}, "no closed-form step for lower_limit"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        estimator(**options).fit(*data)


@pytest.mark.slow
def test_intervals_cover_where_the_shortcuts_fail():
    covered = {"censored": [], "dropped": [], "halved": []}
    for seed in range(200):
        X, y = simulate(60, seed)
        limit, kept = 2.6, y > 2.6
        plain = estimator(lower_limit=None, upper_limit=None, nu=5, likelihood="exact")
        fits = {
            "censored": (clone(plain).set_params(lower_limit=limit), X, y),
            "dropped": (plain, X[kept], y[kept]),
            "halved": (plain, X, np.where(kept, y, limit / 2)),
        }
        with warnings.catch_warnings(action="ignore"):
            for name, (model, *rows) in fits.items():
                lower, upper = model.fit(*rows).conf_int().loc["rate"]
                covered[name].append(lower < 0.3 < upper)
    assert 0.91 <= np.mean(covered["censored"]) <= 0.985
    assert max(np.mean(covered["dropped"]), np.mean(covered["halved"])) < 0.85
