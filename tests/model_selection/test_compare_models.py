"""Whole models in one table: on one likelihood, beside baselines, and with one warning."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.exceptions import MissingGroupsWarning, SlowEtaWarning
from sksmsn.model_selection import (
    ForecastScorer,
    HoldOutLast,
    compare_distributions,
    compare_models,
    log_likelihood_scorer,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = datasets.make_logistic_growth(12, random_state=0)
LAST = X.groupby("Subject").cumcount(ascending=False) < 2


def growth(**changes):
    model = SMSNNLMERegressor(
        curves.logistic, random=["asym"], distribution="normal", group_col="Subject"
    )
    return model.set_params(**changes)


def line(**changes):
    return SMSNNLMERegressor(distribution="normal", group_col="Subject").set_params(**changes)


def logged(model):
    return TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)


def test_the_table_has_each_models_own_criteria_and_scores():
    models = {"plain": growth(), "serial": growth(correlation="ar1"), "line": line()}
    table = compare_models(models, X, y, 3, verbose=0)
    for name, model in models.items():
        assert not hasattr(model, "coef_")
        scores = cross_val_score(
            model, X, y, groups=X["Subject"], cv=GroupKFold(3), scoring=log_likelihood_scorer
        )
        model.fit(X, y)
        expected = [model.aic_, model.bic_, scores.mean()]
        assert_allclose(table.loc[name, ["aic", "bic", "cv_score"]].tolist(), expected)
    assert table["cv_score"].is_monotonic_decreasing
    assert set(table["likelihood"]) == {"linearized"}


def test_one_exact_model_makes_them_all_exact():
    table = compare_models({"a": growth(), "b": growth(likelihood="exact", nu=3)}, X, y)
    assert set(table["likelihood"]) == {"exact"}
    assert table["loglik"].nunique() == 1


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (growth(likelihood="linearized"), growth(likelihood="exact"), "needs the exact one"),
        (growth(likelihood="linearized"), growth(lower_limit=30), "needs the exact one"),
        (growth(reml=True), growth(), "'a' has reml=True and 'b' has not"),
        (growth(reml=True), line(reml=True), "differ in their fixed effects"),
        (growth(), growth(likelihood="laplace"), "Unknown likelihood"),
    ],
)
def test_models_that_cannot_share_a_likelihood_are_refused(first, second, message):
    with pytest.raises(ValueError, match=message):
        compare_models({"a": first, "b": second}, X, y)


def test_reml_fits_may_differ_in_their_variances():
    serial = growth(reml=True, correlation="ar1")
    table = compare_models({"plain": growth(reml=True), "serial": serial}, X, y)
    assert table.loc["serial", "aic"] == pytest.approx(serial.fit(X, y).aic_)


def test_different_censoring_is_warned_of():
    with pytest.warns(UserWarning, match="censor different rows"):
        compare_models({"all": growth(), "censored": growth(lower_limit=30)}, X, y)


@pytest.mark.parametrize("limit", [None, 30.0])
def test_a_change_of_units_changes_no_likelihood(limit):
    tenfold = TransformedTargetRegressor(
        growth(lower_limit=limit and 10 * limit),
        func=lambda y: 10 * y,
        inverse_func=lambda z: z / 10,
    )
    scoring = {"likelihood": log_likelihood_scorer, "forecast": ForecastScorer(2)}
    table = compare_models({"y": growth(lower_limit=limit), "z": tenfold}, X, y, 2, scoring=scoring)
    columns = ["loglik", "aic", "bic", "cv_likelihood", "cv_forecast"]
    assert_allclose(table.loc["y", columns].tolist(), table.loc["z", columns].tolist(), rtol=1e-4)


def test_a_fit_to_logs_has_the_lognormal_likelihood_and_forecasts_in_the_original_units():
    size = np.exp(y / 100)
    table = compare_models({"logs": logged(line())}, X, size, HoldOutLast(2))
    of_logs = line().fit(X, np.log(size)).loglik_
    forecasts = np.exp(line().fit(X[~LAST], np.log(size[~LAST])).predict(X[LAST]))
    expected = [of_logs - np.log(size).sum(), -abs(forecasts - size[LAST]).mean()]
    assert_allclose(table.loc["logs", ["loglik", "cv_score"]].tolist(), expected, rtol=1e-7)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("cv", [HoldOutLast(2), GroupKFold(3)], ids=["known", "new"])
def test_a_baseline_is_scored_on_the_same_rows(cv, routing):
    models = {
        "mixed": growth(group_col=None),
        "zero": DummyRegressor(strategy="constant", constant=0),
    }
    with config_context(enable_metadata_routing=routing):
        table = compare_models(
            models, X[["Time"]], y, cv, groups=X["Subject"], scoring=ForecastScorer(2)
        )
    assert table.loc["zero", "cv_score"] == pytest.approx(-y[LAST].mean())
    assert table["rank"].to_dict() == {"mixed": 1, "zero": 2}
    assert table.loc["zero", ["likelihood", "aic"]].isna().all()


def test_the_last_rows_are_the_same_for_every_model():
    def score(rows):
        zero = DummyRegressor(strategy="constant", constant=0)
        models = {"zero": zero, "timed": growth(time_col="Time"), "untimed": growth()}
        table = compare_models(models, X[rows], y[rows], 3, scoring=ForecastScorer(2))
        return table["cv_score"].sort_index()

    assert_allclose(score(slice(None, None, -1)), score(slice(None)), rtol=1e-4)


def test_a_baseline_says_what_it_needs():
    table = compare_models({"mixed": growth(), "mean": DummyRegressor()}, X, y)
    assert "scoring=ForecastScorer(k)" in table.loc["mean", "message"]
    with pytest.warns(UserWarning, match="'mean' could not be ranked"):
        table = compare_models({"mixed": growth(), "mean": DummyRegressor()}, X, y, 2)
    assert "scoring=ForecastScorer(k)" in table.loc["mean", "message"]


def test_the_forecast_scorer_takes_any_regressor():
    mean = DummyRegressor().fit(X, y)
    expected = -abs(y[LAST] - y.mean()).mean()
    assert ForecastScorer(2, group_col="Subject")(mean, X, y) == pytest.approx(expected)
    assert ForecastScorer(2)(mean, X[LAST], y[LAST], X["Subject"][LAST]) == pytest.approx(expected)
    with pytest.warns(MissingGroupsWarning, match="scores all the test rows"):
        assert ForecastScorer(2)(mean, X[LAST], y[LAST]) == pytest.approx(expected)


def test_a_search_stands_in_the_table_with_its_best_model():
    search = GridSearchCV(growth(), {"random": [["asym"], []]}, cv=HoldOutLast(1, "Subject"))
    table = compare_models({"search": search, "best": growth()}, X, y)
    assert table["aic"].nunique() == 1


def uncompiled(Time, asym, xmid, scal):
    return np.array([asym / (1 + np.exp((xmid - time) / scal)) for time in Time.tolist()])


def warnings_of(function, *args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*args, **kwargs)
    return caught


@pytest.mark.lengthy
def test_the_fits_warnings_are_gathered_into_one():
    slow = growth(eta=uncompiled, init={"asym": 200, "xmid": 700, "scal": 350})
    (warning,) = warnings_of(compare_distributions, slow, X, y, cv=2, distributions=["N", "t"])
    assert warning.category is SlowEtaWarning
    assert warning.filename == __file__

    stopped = clone(slow).set_params(solver="ecme", max_iter=1, distribution="t")
    (warning,) = warnings_of(compare_models, {"slow": slow, "stopped": stopped}, X, y, 2, n_jobs=2)
    assert warning.category is ConvergenceWarning
    assert "3 of 6 fits did not converge" in str(warning.message)
    assert "Python" in str(warning.message)
