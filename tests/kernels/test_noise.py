"""Error models and serial correlation: against nlme, and against the truth of simulations."""

import warnings
from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.exceptions import ApproximationWarning

pytestmark = pytest.mark.filterwarnings("error")


def assert_matches_nlme(model, loglik, df, sigma, coef, se, noise):
    assert model.converged_
    assert model.loglik_ == pytest.approx(loglik, abs=0.02)
    assert model.n_params_ == df
    assert np.sqrt(model.sigma2_) == pytest.approx(sigma, rel=2e-3)
    assert_allclose((model.coef_ - coef) / se, 0, atol=0.05)
    assert_allclose([*model.error_params_, *model.correlation_params_], noise, rtol=5e-3)


# nlme(weight ~ SSlogis(Time, A, m, s), Soybean, fixed = A + m + s ~ 1, random = A ~ 1,
#      start = c(19, 55, 8), ...), with the arguments beside each case
SOYBEAN = {
    # weights = varPower()
    "power": (
        {"error_model": "power"},
        (-381.5990, 6, 0.24650, [17.1766, 51.9466, 7.6091], [0.712, 0.423, 0.094], [0.92366]),
    ),
    # weights = varPower(fixed = 1)
    "proportional": (
        {"error_model": "proportional"},
        (-384.4633, 5, 0.23357, [16.8055, 51.2069, 7.4162], [0.747, 0.428, 0.087], []),
    ),
    # weights = varPower(), correlation = corCAR1(0.8, form = ~ Time)
    "power-car1": (
        {"error_model": "power", "correlation": "car1", "time_col": "Time"},
        (-377.0763, 7, 0.26145, [17.0994, 52.0361, 7.6216], [0.70, 0.49, 0.11], [0.9069, 0.8251]),
    ),
    # weights = varPower(), fixed = list(A ~ Variety + Year, m + s ~ 1),
    # start = c(19, 0, 0, 0, 55, 8)
    "power-covariates": (
        {"error_model": "power", "covariates": {"asym": ["Variety", "Year"]}},
        (
            -343.9835, 9, 0.24397, [16.0836, 5.3809, -5.7574, 1.4100, 51.9658, 7.5894],
            [0.629, 0.561, 0.655, 0.712, 0.432, 0.093], [0.94377],
        ),
    ),
}  # fmt: skip
# lme(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), ovary, random = ~ 1 | Mare,
#     method = "ML", correlation = ...), on the bundled file
OVARY_AR1 = (-776.5173, 6, 3.61676, [12.1896, -2.9586, -0.8799], [0.90, 0.49, 0.50], [0.59747])
OVARY = {
    ("ar1", "Day"): OVARY_AR1,  # corAR1(form = ~ Day)
    ("ar1", None): OVARY_AR1,  # corAR1()
    # corARMA(form = ~ Day, p = 2)
    ("ar2", "Day"): (
        -773.9654, 7, 3.71692, [12.1467, -2.9085, -0.8661], [0.90, 0.50, 0.53], [0.53045, 0.14271],
    ),
    # corCAR1(form = ~ Time)
    ("car1", "Time"): (
        -777.4425, 6, 3.61526, [12.1862, -2.9360, -0.8935], [0.90, 0.49, 0.50], [1.6913e-5],
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", SOYBEAN)
def test_soybean_matches_nlme(case):
    options, expected = SOYBEAN[case]
    model = SMSNNLMERegressor(
        curves.logistic, random=["asym"], distribution="normal", group_col="Plot",
        feature_cols=["Time"], **options,
    )  # fmt: skip
    assert_matches_nlme(model.fit(*datasets.load_soybean(return_X_y=True)), *expected)


@pytest.mark.parametrize(("correlation", "time_col"), OVARY)
def test_ovary_matches_nlme(correlation, time_col):
    X, y = datasets.load_ovary(return_X_y=True)
    X = X.assign(sin=np.sin(2 * np.pi * X["Time"]), cos=np.cos(2 * np.pi * X["Time"]))
    model = SMSNNLMERegressor(
        distribution="normal", correlation=correlation, group_col="Mare", time_col=time_col,
        feature_cols=["sin", "cos"],
    )  # fmt: skip
    assert_matches_nlme(model.fit(X, y), *OVARY[correlation, time_col])


def test_indometh_matches_nlme():
    # nlme(conc ~ a * exp(-exp(r) * time) + b * exp(-exp(s) * time), Indometh, a + r + b + s ~ 1,
    #      pdDiag(a + r + b ~ 1), start = c(2.8, 0.8, 0.5, -1.3), weights = varPower())
    model = SMSNNLMERegressor(
        curves.biexponential, random=["a1", "lrc1", "a2"], covariance="diag",
        distribution="normal", error_model="power", group_col="Subject",
    ).fit(*datasets.load_indometh(return_X_y=True))  # fmt: skip
    coef, se = [2.5648, 0.5060, 0.2654, -1.8022], [0.171, 0.105, 0.041, 0.117]
    assert_matches_nlme(model, 88.4481, 9, 0.14535, coef, se, [0.95840])


@pytest.mark.parametrize(
    "case",
    [
        *(name for name in dense.NOISES if name != "ar3"),
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("ar3", "power-ar2", "combined-car1")
        ),
    ],
)
def test_simulations_recover_the_noise(case):
    warnings.simplefilter("ignore", ApproximationWarning)  # so many subjects show a small bias
    truth = dense.CASES[case][0]
    times = np.array([1.0, 2, 3, 4, 6, 7, 8, 11, 12, 13, 14, 17, 18, 20])
    X, y = dense.balanced(truth, 300, times, seed=4)
    model = SMSNNLMERegressor(**truth.options(nu=truth.nu, n_init=1)).fit(X, y)
    fitted, levels = truth.as_fitted(model), np.array([10.0, 40.0, 100.0])
    assert_allclose(fitted.beta, truth.beta, rtol=0.03)
    assert_allclose(fitted.rho, truth.rho, atol=0.06)
    assert fitted.theta == pytest.approx(truth.theta, rel=0.12)
    sds = [np.sqrt(each.sigma2) * each.error_scale(levels) for each in (fitted, truth)]
    assert_allclose(*sds, rtol=0.1)


@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS)
def test_error_model_and_correlation_work_together_and_count_in_aic(study, distribution):
    plain = study("power-ar2", distribution=distribution, error_model="constant", correlation=None)
    model = study("power-ar2", distribution=distribution).model
    assert model.converged_
    assert model.n_params_ == plain.model.n_params_ + 3
    assert model.aic_ < plain.model.aic_ - 20


def test_the_ar_model_forecasts_ar_data_better():
    truth = replace(dense.CASES["ar1"][0], rho=(0.8,))
    X, y = dense.balanced(truth, 200, np.arange(1.0, 18), seed=5)
    last, errors = X["t"] == 17, []
    for correlation in ("ar1", None):
        model = SMSNNLMERegressor(**truth.options(correlation=correlation)).fit(X[~last], y[~last])
        errors.append(np.mean((model.predict(X[last]) - y[last]) ** 2))
    assert errors[0] < 0.75 * errors[1]


def test_car1_is_ar1_on_whole_times(study):
    discrete, continuous = study("ar1").model, study("ar1", correlation="car1").model
    assert continuous.loglik_ == pytest.approx(discrete.loglik_, abs=1e-3)
    assert_allclose(continuous.correlation_params_, discrete.correlation_params_, atol=1e-3)


def test_without_time_col_new_rows_follow_the_history():
    truth = dense.CASES["normal-ar1"][0]
    X, y = dense.balanced(truth, 20, np.arange(1.0, 17), seed=6)
    early = X["t"] < 14
    timed = SMSNNLMERegressor(**truth.options()).fit(X[early], y[early])
    ordered = clone(timed).set_params(time_col=None).fit(X[early], y[early])
    for rows in (X[~early], X[early], X):
        assert_allclose(ordered.predict(rows), timed.predict(rows), rtol=1e-6)
        assert_allclose(ordered.predict_interval(rows), timed.predict_interval(rows), rtol=1e-5)


@pytest.mark.parametrize("error_model", ["proportional", "power"])
def test_a_fitted_value_of_zero_points_to_combined(fit_theoph, error_model):
    with pytest.raises(ValueError, match=r"zero.*combined"):
        fit_theoph("normal", error_model=error_model)


def test_combined_error_allows_a_fitted_value_of_zero(fit_theoph):
    model = fit_theoph("normal", error_model="combined")
    assert model.converged_
    assert model.loglik_ > fit_theoph("normal").loglik_


@pytest.mark.parametrize("case", ["ar2", "car1"])
def test_repeated_times_are_refused(study, case):
    X, y, model, _ = study(case)
    with pytest.raises(ValueError, match=r"'t'.*(repeat|twice|more than once)"):
        clone(model).fit(pd.concat([X, X[:1]]), np.append(y, 1.0))


def test_fractional_times_point_to_car1(study):
    X, y, model, _ = study("ar1")
    with pytest.raises(ValueError, match="car1"):
        clone(model).fit(X.assign(t=X["t"] / 4), y)
    with pytest.raises(ValueError, match="car1"):
        model.predict(X.assign(t=X["t"] + 0.5))
