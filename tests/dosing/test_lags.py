"""Lags under errors that vanish with the curve, where a long lag leaves a response no density."""

import numpy as np
import pandas as pd
import pytest

from sksmsn import SMSNNLMERegressor, curves, dosing

pytestmark = pytest.mark.filterwarnings("ignore::sksmsn.exceptions.ApproximationWarning")

TYPICAL = {"log_cl": 1.2, "log_v": 3.3, "log_ka": 0.3}
LAGGED = curves.compartments(1, oral=True, lag=True)


def by_hand(TIME, log_cl, log_v, log_ka, tlag):
    since = np.maximum(TIME - tlag, 0.0)
    ka = np.exp(log_ka)
    k = np.exp(log_cl - log_v)
    return 50 * ka / np.exp(log_v) / (ka - k) * (np.exp(-k * since) - np.exp(-ka * since))


def rates(t, A, log_cl, log_v, log_ka):
    absorbed = np.exp(log_ka) * A[0]
    return (-absorbed, absorbed - np.exp(log_cl - log_v) * A[1])


def concentration(A, log_v):
    return A[1] / np.exp(log_v)


def study(lag_spread, keep_zeros=False):
    """Return 16 subjects with a typical lag of 0.8, whose ids begin at 101."""
    rng = np.random.default_rng(3)
    subject = np.arange(16).repeat(7)
    times = np.tile([0.6, 1, 1.5, 2.5, 5, 10, 20], 16) * rng.uniform(0.85, 1.15, len(subject))
    log_cl = rng.normal(TYPICAL["log_cl"], 0.25, 16)[subject]
    lag = rng.lognormal(np.log(0.8), lag_spread, 16)[subject]
    y = by_hand(times, log_cl, TYPICAL["log_v"], TYPICAL["log_ka"], lag)
    y *= rng.normal(1, 0.08, len(y))
    X = pd.DataFrame({"ID": 101 + subject, "TIME": times, "REGIMEN": dosing.Regimen(50)})
    kept = keep_zeros | (y > 0)
    return X[kept], y[kept]


def estimator(curve=LAGGED, **changes):
    options = {
        "random": ["log_cl"],
        "covariance": "diag",
        "distribution": "normal",
        "error_model": "proportional",
        "group_col": "ID",
    }
    return SMSNNLMERegressor(curve, **options | changes)


def assert_same_fit_from(starts, model, X, y):
    fits = [model.set_params(init=init).fit(X, y).loglik_ for init in starts]
    assert model.converged_
    assert fits == pytest.approx([fits[0]] * len(fits), abs=0.03)


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
@pytest.mark.parametrize("error_model", ["proportional", "power"])
@pytest.mark.parametrize("spread", [0, 0.35])
def test_any_starting_lag_reaches_the_same_maximum(spread, error_model, likelihood):
    random = ["log_cl", "log_lag"] if spread else ["log_cl"]
    model = estimator(random=random, error_model=error_model, likelihood=likelihood)
    starts = [{"log_lag": -2}, None, {"log_lag": 0.2}, {"log_lag": 1.5}]
    assert_same_fit_from(starts, model, *study(spread))
    assert np.exp(model.coef_[3]) == pytest.approx(0.8, rel=0.2)


@pytest.mark.parametrize("curve", [by_hand, curves.ode(rates, concentration, 2, lag="tlag")])
@pytest.mark.lengthy
def test_a_long_starting_lag_in_other_curves(curve):
    model = estimator(curve, random=["log_cl", "tlag"])
    assert_same_fit_from([TYPICAL | {"tlag": lag} for lag in (0.2, 2)], model, *study(0.2))


def test_a_long_starting_lag_on_the_log_scale():
    X, y = study(0)
    curve = curves.compartments(1, oral=True, lag=True, output=np.log)
    model = estimator(curve, error_model="constant")
    assert_same_fit_from([{"log_lag": -2}, {"log_lag": 1}], model, X, np.log(y))


def test_a_random_lag_may_be_held_beyond_the_first_response():
    X, y = study(0.35)
    assert X["TIME"].min() < 0.8
    model = estimator(random=["log_cl", "log_lag"], fixed={"log_lag": np.log(0.8)}).fit(X, y)
    assert model.converged_


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
def test_a_new_subject_who_responds_before_the_typical_lag(likelihood):
    model = estimator(random=["log_cl", "log_lag"], likelihood=likelihood).fit(*study(0.35))
    times = np.array([0.5, 1, 3, 9])
    X = pd.DataFrame({"ID": 7, "TIME": times, "REGIMEN": dosing.Regimen(50)})
    y = by_hand(times, **TYPICAL, tlag=0.4)
    assert model.predict(X)[0] == 0
    assert np.isfinite(model.log_likelihood(X, y))
    assert model.condition(X, y).predict(X) == pytest.approx(y, rel=0.1)


def test_a_refusal_names_the_subject_and_the_time():
    X, y = study(0)
    early = X.assign(TIME=X["TIME"].mask(X.index == X.index[X["ID"] == 105][0], 0.25))
    message = r"zero at time 0\.25 of subject 105,"
    with pytest.raises(ValueError, match=message):
        estimator(curves.compartments(1, oral=True, lag=0.5)).fit(early, y)
    with pytest.raises(ValueError, match=message):
        estimator().fit(X, y).condition(early, y)


def test_a_refusal_blames_the_row_that_no_lag_would_mend():
    X, y = study(0)
    at_dose = X.assign(TIME=X["TIME"].mask(X.index == X.index[X["ID"] == 109][0], 0.0))
    with pytest.raises(ValueError, match="zero at time 0 of subject 109,"):
        estimator(init={"log_lag": 1}).fit(at_dose, y)


@pytest.mark.parametrize(
    ("lag", "name"),
    [
        (True, "log_lag"),
        ({1: True}, "log_lag1"),
        ("tlag", "tlag"),
        ({1: lambda tlag: tlag}, "tlag"),
    ],
)
@pytest.mark.parametrize("as_ode", [False, True])
def test_zeros_are_refused_however_the_lag_is_estimated(as_ode, lag, name):
    curve = curves.compartments(1, oral=True, lag=lag)
    if as_ode:
        curve = curves.ode(rates, concentration, 2, lag=lag)
    with pytest.raises(ValueError, match="16 responses are zero"):
        estimator(curve, init=TYPICAL | {name: 0.1}).fit(*study(0, keep_zeros=True))


def test_a_known_lag_is_not_blamed_for_zeros():
    X, y = study(0, keep_zeros=True)
    for model in (
        estimator(curves.compartments(1, oral=True, lag="LAG")),
        estimator(fixed={"log_lag": np.log(0.8)}),
    ):
        with pytest.raises(ValueError, match="fitted value is zero at time"):
            model.fit(X.assign(LAG=0.8), y)


def test_a_starting_lag_beyond_every_row_does_not_spoil_the_other_starts():
    assert_same_fit_from([None, {"log_lag": 4}], estimator(random=None), *study(0.35))


def test_a_lag_whose_variance_has_vanished_cannot_follow_a_new_subject():
    X, _ = study(0)
    # Errors that all subjects share leave nothing for their lags to explain.
    y = by_hand(X["TIME"], **TYPICAL, tlag=0.8) * (1 + 0.05 * np.sin(X["TIME"].clip(3)))
    model = estimator(random=["log_lag"]).fit(X, y)
    assert model.D_[0, 0] < 1e-8
    with pytest.raises(ValueError, match=r"zero at time 0\.25 of subject 101,"):
        model.condition(X[:1].assign(TIME=0.25), y[:1])


@pytest.mark.parametrize("spread", [0, 0.35])
def test_a_warm_start_whose_lag_is_too_long_for_the_new_rows(spread):
    X, y = study(spread)
    late = X["TIME"] > 1.2
    model = estimator(random=["log_cl", "log_lag"] if spread else ["log_cl"])
    cold = model.fit(X, y).loglik_
    model.fit(X[late].assign(TIME=X["TIME"] + 0.3), y[late])
    assert np.exp(model.coef_[3]) > X["TIME"].min()
    assert model.set_params(warm_start=True).fit(X, y).loglik_ == pytest.approx(cold, abs=0.03)
