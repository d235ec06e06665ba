"""A covariate may change within a subject, in the fit or only afterwards."""

import pickle

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.inspection import partial_dependence, permutation_importance

from sksmsn import SMSNNLMERegressor, curves, datasets, diagnostics

pytestmark = pytest.mark.filterwarnings("error", "ignore::sksmsn.exceptions.ApproximationWarning")
INIT = {"asym": 100, "xmid": 8, "scal": 3}


def growth(t, asym, xmid, scal):
    return asym / (1 + np.exp((xmid - t) / scal))


def written_out(t, heat, wet, sex, asym, a_sex, a_heat, xmid, x_wet, scal):
    top = asym + a_sex * sex + a_heat * heat
    return top / (1 + np.exp((xmid + x_wet * wet - t) / scal))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X, y = dense.unbalanced(dense.Population(), 36, seed=1)
    X = X.assign(heat=rng.normal(20, 3, len(X)), wet=rng.integers(2, size=len(X)), sex=X["id"] % 2)
    return X.assign(soil=np.where(X["wet"], "wet", "dry")), y * (1 + 0.01 * (X["heat"] - 20))


@pytest.mark.parametrize(
    "options",
    [
        {"distribution": "normal"},
        {"distribution": "normal", "solver": "ecme", "tol": 1e-10},
        {"distribution": "skew-t", "error_model": "power", "correlation": "ar1", "time_col": "t"},
        {"distribution": "t", "lower_limit": 20},
    ],
    ids=["normal", "ecme", "skew-t", "censored"],
)
@pytest.mark.lengthy
def test_it_is_the_same_as_writing_it_into_the_curve(data, options):
    X, y = data
    options = options | {"random": ["asym", "xmid"], "group_col": "id"}
    covariates = {"asym": ["sex", "heat"], "xmid": ["soil"]}
    model = SMSNNLMERegressor(growth, init=INIT, covariates=covariates, **options).fit(X, y)
    init = {"asym": 100, "a_sex": 0, "a_heat": 0, "xmid": 8, "x_wet": 0, "scal": 3}
    own = SMSNNLMERegressor(written_out, init=init, **options).fit(X, y)
    assert model.loglik_ == pytest.approx(own.loglik_, abs=0.01)
    errors = own.standard_errors().to_numpy()[:6]
    assert_allclose((model.coef_ - own.coef_) / errors, 0, atol=0.05)
    assert_allclose(model.standard_errors().iloc[:6], errors, rtol=0.03)

    later = X[:30].assign(heat=30.0, t=X["t"] + 1)
    restored = pickle.loads(pickle.dumps(model))
    assert_allclose(restored.predict(later), own.predict(later), rtol=3e-3)
    assert_allclose(restored.predict_interval(later), own.predict_interval(later), rtol=0.04)
    # Censored values are drawn at random, and enter their subjects' population residuals.
    column = "subject_fit" if model.lower_limit else "population_standardized"
    assert_allclose(*(diagnostics.residuals(one)[column] for one in (model, own)), atol=0.1)


def test_subjects_parameters_have_the_covariates(data):
    X, y = data
    model = SMSNNLMERegressor(
        growth, init=INIT, random=["asym"], covariates={"asym": ["heat"]}, group_col="id", penalty=1
    ).fit(X, y)
    by_row = model.subject_parameters(X)["asym"]
    effects = model.random_effects_[X["id"], 0]
    assert_allclose(by_row, model.coef_[0] + model.coef_[1] * X["heat"] + effects)
    assert_allclose(model.subject_parameters()["asym"], by_row.groupby(X["id"]).mean())
    assert model.summary().parameters["df"]["asym.heat"] > 100


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
def test_a_covariate_that_was_constant_in_the_fit_may_change_later(study, likelihood):
    X, y, model, truth = study("covariates", likelihood=likelihood)
    rng = np.random.default_rng(0)
    moved = X.assign(age=X["age"] + rng.normal(size=len(X)))
    shares = dense.growth(model.subject_parameters(X).to_numpy().T, X[["t"]].to_numpy())
    shares /= model.subject_parameters(X)["phi0"]
    gain = truth.shifts["age"] * (moved["age"] - X["age"]) * shares
    assert_allclose(model.predict(moved) - model.predict(X), gain, rtol=0.02, atol=0.01)
    assert np.isfinite(model.predict_interval(moved[:5])).all()
    older = X.assign(age=X["age"] + 1)  # constant in these rows, but unlike the history
    gain = truth.shifts["age"] * shares
    assert_allclose(model.predict(older) - model.predict(X), gain, rtol=0.02, atol=0.01)

    barely = X.assign(age=X["age"] + 1e-7 * rng.normal(size=len(X)))
    assert model.log_likelihood(barely, y) == pytest.approx(model.loglik_, abs=0.02)
    conditioned = model.condition(barely[barely["id"] < 5], y[barely["id"] < 5])
    assert_allclose(conditioned.predict(X), model.predict(X), rtol=1e-3)
    assert_allclose(conditioned.standard_errors().iloc[:5], model.standard_errors().iloc[:5], 0.02)


def test_scikit_learns_inspection_works():
    X, y = datasets.load_soybean(return_X_y=True)
    X = X.assign(Year=X["Year"].astype(float))
    model = SMSNNLMERegressor(
        curves.logistic,
        random=["asym"],
        covariates={"asym": ["Variety", "Year"]},
        distribution="normal",
        group_col="Plot",
    ).fit(X, y)
    found = permutation_importance(model, X, y, n_repeats=2, random_state=0).importances_mean
    importances = pd.Series(found, X.columns)
    assert importances["Time"] > importances["Variety"] > 0
    slopes = np.diff(partial_dependence(model, X, ["Year"])["average"][0])
    assert slopes[0] == pytest.approx(slopes[1])
    assert 0 < slopes[0] / model.coef_[2] < 1
