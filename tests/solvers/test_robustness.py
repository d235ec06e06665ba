"""Extreme data, which must still give a finite and sensible fit."""

import warnings
from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sksmsn import SMSNNLMERegressor
from sksmsn.exceptions import LikelihoodSwitchWarning

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.arange(2.0, 21, 2)
NORMAL = dense.Population().under("normal")


def fit(X, y, distribution, truth=NORMAL, **options):
    """Fit, and require that everything a user can ask for is finite."""
    model = SMSNNLMERegressor(**truth.options(distribution=distribution, **options)).fit(X, y)
    rows = X.iloc[[0, -1]]
    for values in (
        model.coef_, model.D_, model.sigma2_, model.lambda_, model.loglik_, model.weights_,
        model.random_effects_, model.predict(X), model.predict_interval(rows),
        model.sample(rows, random_state=0), model.log_likelihood(X, y),
    ):  # fmt: skip
        assert np.isfinite(values).all()
    return model


@pytest.mark.parametrize(
    ("distribution", "correlation"),
    [*((name, None) for name in dense.DISTRIBUTIONS), ("normal", "car1")],
)
def test_a_subject_with_five_thousand_rows(distribution, correlation):
    X, y = dense.balanced(NORMAL, 20, TIMES, seed=0)
    long = pd.DataFrame({"id": 20, "t": np.linspace(1, 20, 5000)})
    curve = NORMAL.curve(long, np.array([[10.0, -1.0]]))[0]
    X, y = pd.concat([X, long]), np.append(y, np.random.default_rng(0).normal(curve, 2))
    model = fit(X, y, distribution, correlation=correlation, time_col="t")
    assert_allclose(model.predict(long), curve, atol=0.25)


@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS)
@pytest.mark.parametrize("outlier", ["effect", "row"])
def test_a_subject_a_thousand_standard_deviations_out(distribution, outlier):
    X, y = dense.balanced(NORMAL, 30, TIMES, seed=0)
    if outlier == "effect":
        y[:10] += 1000 * 10 * dense.growth((1, 8, 3), TIMES[:, None])
    else:
        y[5] += 1000 * 2
        warnings.filterwarnings("ignore", "One row decides the curve of id 0")
    if distribution not in ("t", "slash"):  # the outlier drags the others' population curve away
        warnings.filterwarnings("ignore", "The population curve lies")
        # Rounding then decides whether the linearised fit settles, or hands over to the exact one.
        warnings.filterwarnings("ignore", category=LikelihoodSwitchWarning)
    model = fit(X, y, distribution)
    if distribution in ("t", "slash"):
        assert model.weights_[0] < 1e-3
        assert_allclose(model.coef_, NORMAL.beta, rtol=0.06)


@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS)
def test_scoring_a_subject_a_thousand_standard_deviations_out(study, distribution):
    model, rows = study(distribution).model, pd.DataFrame({"id": 99, "t": TIMES})
    for sign in (1, -1):
        y = sign * 10_000 * dense.growth((1, 8, 3), TIMES[:, None])
        assert -np.inf < model.log_likelihood(rows, y) < -50
        assert np.isfinite(model.condition(rows, y).predict_interval(rows)).all()


@pytest.mark.parametrize("covariance", ["full", "diag"])
@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS)
def test_a_variance_of_zero(distribution, covariance):
    X, y = dense.balanced(NORMAL, 1, TIMES, seed=0)
    X, y = pd.concat([X.assign(id=i) for i in range(12)]), np.tile(y, 12)
    model = fit(X, y, distribution, covariance=covariance)
    assert model.boundary_
    assert_allclose(model.random_effects_, 0, atol=1e-3)
    assert model.log_likelihood(X, y, method="exact") == pytest.approx(model.loglik_, abs=1e-3)


@pytest.mark.parametrize(
    ("distribution", "spread"), [*((name, 0) for name in dense.DISTRIBUTIONS), ("normal", 1)]
)
def test_noise_free_data(distribution, spread):
    truth = replace(NORMAL, sigma2=1e-300, D=NORMAL.D * (spread or 1e-300))
    X, y = dense.balanced(truth, 15, TIMES, seed=0)
    model = fit(X, y, distribution)
    assert_allclose(model.predict(X), y, atol=1e-4)
    assert model.coef_[2] == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("case", ["normal", "skew-t", "diagonal", "combined", "power", "car1"])
@pytest.mark.parametrize(
    ("y_unit", "t_unit"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (1e-6, 1e6), (1e6, 1e-6)]
)
def test_units_do_not_matter(study, case, y_unit, t_unit):
    X, y, model, _ = study(case)
    units, scaled_X = np.array([y_unit, t_unit, t_unit]), X.assign(t=X["t"] * t_unit)
    scaled = SMSNNLMERegressor(**model.get_params() | {"init": model.init * units})
    scaled.fit(scaled_X, y * y_unit)
    assert scaled.loglik_ + len(y) * np.log(y_unit) == pytest.approx(model.loglik_, abs=5e-3)
    assert_allclose(scaled.coef_ / units, model.coef_, rtol=1e-3)
    assert_allclose(scaled.D_ / np.outer(units[:2], units[:2]), model.D_, rtol=0.02)
    assert scaled.boundary_ == model.boundary_
    assert np.isfinite(scaled.lambda_).all()
    assert_allclose(scaled.predict(scaled_X) / y_unit, model.predict(X), atol=0.02)


@pytest.mark.parametrize("distribution", ["normal", "skew-t"])
def test_one_row_per_subject(distribution):
    X, y = dense.balanced(NORMAL, 100, TIMES, seed=0)
    kept = 10 * np.arange(100) + np.arange(100) % 10
    model = fit(X.iloc[kept], y[kept], distribution, random=[0])
    assert_allclose(model.coef_, NORMAL.beta, rtol=0.15)


@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS)
def test_two_subjects(distribution):
    X, y = dense.balanced(NORMAL, 2, TIMES, seed=0)
    assert fit(X, y, distribution).score(X, y) > 0.99


@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS[1:])
def test_noise_free_subjects_that_differ(distribution):
    warnings.filterwarnings("ignore", "The population curve lies")
    truth = replace(dense.Population().under("normal"), sigma2=1e-300)
    X, y = dense.balanced(truth, 15, np.arange(2.0, 21, 2), seed=0)
    model = SMSNNLMERegressor(**truth.options(distribution=distribution)).fit(X, y)
    assert_allclose(model.predict(X), y, atol=1e-4)


@pytest.mark.parametrize("sigma2", [1e-300, 1e-9, 1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize("distribution", ["skew-normal", "skew-t"])
def test_slight_noise_leaves_no_bias_to_warn_of(distribution, sigma2):
    warnings.filterwarnings("ignore", "The population curve lies")
    truth = replace(dense.Population().under("normal"), sigma2=sigma2)
    X, y = dense.balanced(truth, 15, np.arange(2.0, 21, 2), seed=1)
    model = SMSNNLMERegressor(**truth.options(distribution=distribution)).fit(X, y)
    assert abs(model._model.diagnosis.shift).max() < 0.1
