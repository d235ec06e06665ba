"""The likelihood-ratio test and the bootstrap."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.pipeline import make_pipeline

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.inference import bootstrap, likelihood_ratio_test

X, y = datasets.make_logistic_growth(40, skewness=1.5, random_state=0)


def growth(X=X, y=y, **options):
    options = {"random": ["asym"], "distribution": "normal", "group_col": "Subject", **options}
    return SMSNNLMERegressor(curves.logistic, **options).fit(X, y)


@pytest.mark.filterwarnings("error")
def test_statistic_matches_nlme_in_either_order():
    # plain <- lme(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), Ovary, ~ 1 | Mare,
    #              method = "ML"); anova(plain, update(plain, correlation = corAR1()))
    X, y = datasets.load_ovary(return_X_y=True)
    angle = 2 * np.pi * X["Time"]
    X = X[["Mare"]].assign(sin=np.sin(angle), cos=np.cos(angle))
    plain, serial = (
        SMSNNLMERegressor(distribution="normal", correlation=kind, group_col="Mare").fit(X, y)
        for kind in (None, "ar1")
    )
    result = likelihood_ratio_test(plain, serial)
    assert result.statistic == pytest.approx(106.56795, abs=1e-3)
    assert result.pvalue == pytest.approx(stats.chi2.sf(106.56795, 1), rel=1e-2, abs=0)
    assert (result.df, result.chi2_holds) == (1, True)
    assert likelihood_ratio_test(serial, plain) == result


@pytest.mark.filterwarnings("error")
def test_rows_may_be_reordered_and_subjects_renamed():
    wide = X.assign(arm=X["Subject"] % 2)
    shuffled = wide.sample(frac=1, random_state=0).astype({"Subject": str})
    first, second = (
        likelihood_ratio_test(growth(), growth(data, y[data.index], covariates={"xmid": ["arm"]}))
        for data in (wide, shuffled)
    )
    assert second.statistic == pytest.approx(first.statistic, abs=1e-3)


@pytest.mark.parametrize(
    ("other_X", "other_y", "message"),
    [
        (X[1:], y[1:], "400 rows and the other 399"),
        (X, y + 1, "responses differ"),
        (X.assign(Time=X["Time"] + X["Subject"]), y, "column 'Time' differs"),
        (X.assign(Subject=X["Subject"] // 2), y, "different subjects"),
    ],
)
def test_different_data_are_refused(other_X, other_y, message):
    with pytest.raises(ValueError, match=f"different data.*{message}"):
        likelihood_ratio_test(growth(), growth(other_X, other_y, distribution="t"))


def test_other_refusals():
    exact = growth(distribution="t", likelihood="exact")
    with pytest.raises(ValueError, match=r"linearized.* exact"):
        likelihood_ratio_test(growth(likelihood="linearized"), exact)
    with pytest.raises(ValueError, match="neither is nested"):
        likelihood_ratio_test(growth(distribution="slash"), growth(distribution="t"))
    with pytest.raises(NotFittedError):
        likelihood_ratio_test(growth(), SMSNNLMERegressor())
    with pytest.raises(TypeError, match=r"pipeline\[-1\]"):
        likelihood_ratio_test(growth(), make_pipeline(growth()))


@pytest.mark.parametrize(
    ("reduced", "full", "message"),
    [
        ({"distribution": "t"}, {"distribution": "skew-t"}, "λ = 0"),
        ({}, {"distribution": "t"}, "ν = ∞"),
        ({}, {"distribution": "contaminated-normal"}, "not identified"),
        ({"random": []}, {}, "variance of zero"),
        ({}, {"error_model": "combined"}, "combined error"),
        ({}, {"correlation": "car1"}, "correlation of zero"),
        ({"distribution": "slash"}, {"distribution": "skew-t"}, "not nested in their tails"),
        ({}, {"distribution": "skew-t", "nu": 4}, "not nested in their tails"),
        ({"random": [0]}, {"random": [1, 2]}, "not nested in their random effects"),
    ],
)
def test_says_when_the_chi_squared_law_does_not_hold(reduced, full, message):
    with pytest.warns(UserWarning, match=message):
        result = likelihood_ratio_test(growth(**reduced), growth(**full))
    assert not result.chi2_holds
    assert message in repr(result)
    assert np.isnan(result.pvalue) == ("not nested" in message)


@pytest.mark.filterwarnings("error")
def test_a_fixed_nu_is_an_ordinary_hypothesis():
    result = likelihood_ratio_test(growth(distribution="t", nu=8), growth(distribution="t"))
    assert (result.df, result.chi2_holds) == (1, True)


@pytest.mark.parametrize("kind", ["parametric", "subject"])
@pytest.mark.lengthy
def test_bootstrap_matches_the_error_of_a_mean(kind):
    rng = np.random.default_rng(0)
    responses = 2 * rng.normal(size=(30, 1)) + rng.normal(size=(30, 4))
    model = SMSNNLMERegressor(distribution="normal", group_col="id")
    model.fit(pd.DataFrame({"id": np.repeat(range(30), 4)}), responses.ravel())
    result = bootstrap(model, kind=kind, n_resamples=400, random_state=0)
    error = responses.mean(axis=1).std() / np.sqrt(30)
    assert (result.n_resamples, result.n_failed) == (400, 0)
    assert result.standard_errors().index.equals(model.standard_errors().index)
    assert result.standard_errors()["intercept"] == pytest.approx(error, rel=0.1)
    expected = stats.norm.interval(0.8, responses.mean(), error)
    assert_allclose(result.conf_int(0.8).loc["intercept"], expected, atol=0.25 * error)


@pytest.mark.parametrize(
    "options",
    [
        {"distribution": "skew-t", "nu": 4, "likelihood": "exact"},
        {"distribution": "t", "solver": "ecme"},
        {"error_model": "power", "correlation": "car1"},
        {"random": [0, 1], "covariance": "diag"},
        {"random": []},
    ],
    ids=str,
)
def test_bootstrap_refits_the_same_structure(options):
    model = growth(**options)
    result = bootstrap(model, n_resamples=5, random_state=0)
    assert result.replicates.shape == (5, model.n_params_)
    distance = (result.replicates - result.estimates) / model.standard_errors()
    assert (abs(distance[model.coef_names_]) < 5).all(axis=None)


def draw(model, **options):
    return bootstrap(model, n_resamples=6, random_state=0, **options).replicates


def test_bootstrap_is_seeded_and_uses_the_training_data(capsys, monkeypatch):
    monkeypatch.setattr("sksmsn._utils.progress._DELAY", 0)
    model = growth(distribution="skew-t", n_init=3, random_state=np.random.RandomState(0))
    expected = draw(model, verbose=1)
    assert "6/6" in capsys.readouterr().err
    assert draw(model.condition(X[:3], y[:3])).equals(expected)
    assert draw(pickle.loads(pickle.dumps(model))).equals(expected)
    assert not bootstrap(model, n_resamples=6, random_state=1).replicates.equals(expected)


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
def test_bootstrap_does_not_depend_on_the_workers(backend):
    model = growth(distribution="skew-t")
    with joblib.parallel_config(backend):
        parallel = draw(model, n_jobs=2)
    assert parallel.equals(draw(model))


@pytest.mark.slow
def test_bootstrap_on_dask():
    distributed = pytest.importorskip("distributed")
    model = growth(distribution="skew-t")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **options), joblib.parallel_config("dask"):
        parallel = draw(model, n_jobs=2, verbose=1)
    assert parallel.equals(draw(model))


@pytest.mark.parametrize("as_covariate", [True, False])
def test_resamples_that_lose_a_level_are_counted_as_failures(as_covariate):
    data = X.assign(common=(X["Subject"] > 1).astype(float))
    covariates = {"intercept": ["common"]} if as_covariate else None
    model = SMSNNLMERegressor(distribution="normal", covariates=covariates, group_col="Subject")
    with pytest.warns(UserWarning, match="of 20 replicates failed"):
        result = bootstrap(model.fit(data, y), kind="subject", n_resamples=20, random_state=0)
    assert result.failures.str.contains("constant").all()
    assert sorted([*result.replicates.index, *result.failures.index]) == list(range(20))
    assert f"{result.n_failed} failed: " in repr(result)


def test_bootstrap_survives_when_every_replicate_fails():
    with pytest.warns(ConvergenceWarning):
        model = growth(max_iter=1, likelihood="linearized")
    with pytest.warns(UserWarning, match="3 of 3 .* did not converge"):
        result = bootstrap(model, n_resamples=3, random_state=0)
    assert result.conf_int().isna().all(axis=None)
    assert "3 failed" in repr(result)


def test_bootstrap_refuses_bad_arguments():
    with pytest.raises(ValueError, match="Did you mean 'subject'"):
        bootstrap(growth(), kind="subjects")
    with pytest.raises(ValueError, match="n_resamples"):
        bootstrap(growth(), n_resamples=0)
    with pytest.raises(NotFittedError):
        bootstrap(SMSNNLMERegressor())
