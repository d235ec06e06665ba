"""The stepwise search, against fits that are made one by one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from search import TRUE_EFFECTS, growth_study
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn._model.precedent import Precedent
from sksmsn.model_selection import CovariateSearch, ForecastScorer, _stepwise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = growth_study(150, n_columns=4)
CANDIDATES = {name: ["z0", "z1", "z2", "z3"] for name in TRUE_EFFECTS}


def growth(**changes):
    model = SMSNNLMERegressor(
        curves.logistic, covariance="diag", distribution="normal", group_col="id"
    )
    return model.set_params(**changes)


def line(**changes):
    return SMSNNLMERegressor(distribution="normal", group_col="id").set_params(**changes)


def linear_study(mean):
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame(rng.normal(size=(100, 3)), columns=["a", "b", "noise"])
    subjects["blurred"] = subjects["a"] + subjects["b"] + 0.6 * rng.normal(size=100)
    rows = subjects.rename_axis("id").reset_index().merge(pd.DataFrame({"t": [0.0, 1, 2]}), "cross")
    return rows, rows.eval(mean) + 0.3 * rng.normal(size=100)[rows["id"]] + rng.normal(size=300)


def taken(search):
    return search.steps_.query("chosen and step > 0")[["direction", "term"]].to_numpy().tolist()


@pytest.fixture(scope="module")
def search():
    return CovariateSearch(growth(), CANDIDATES).fit(X, y)


def test_the_true_effects_are_found(search):
    assert search.covariates_ == TRUE_EFFECTS
    assert search.estimator.covariates is None
    refitted = clone(search.best_estimator_).fit(X, y)
    assert refitted.likelihood == "auto"
    assert_allclose(search.predict(X), refitted.predict(X), rtol=1e-5)
    assert search.score(X, y) == pytest.approx(refitted.score(X, y))
    assert_allclose(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_each_row_is_its_models_own_fit(search):
    start = search.steps_.iloc[0]
    for row in search.steps_.query("step == 1").itertuples():
        fit = growth(covariates={row.parameter: [row.term]}, feature_cols=["day"]).fit(X, y)
        assert row.bic == pytest.approx(fit.bic_, abs=5e-3)
        assert row.change == pytest.approx(row.bic - start["bic"])
        assert row.pvalue == pytest.approx(stats.chi2.sf(2 * (row.loglik - start["loglik"]), 1))


def test_workers_change_nothing(search):
    parallel = CovariateSearch(growth(), CANDIDATES, n_jobs=2).fit(X, y)
    pd.testing.assert_frame_equal(parallel.steps_, search.steps_)


@pytest.mark.parametrize("criterion", ["bic", "lrt"])
def test_a_term_that_others_make_needless_is_dropped(criterion):
    candidates = {"intercept": "a + b + blurred"}
    search = CovariateSearch(line(feature_cols=["t"]), candidates, criterion)
    search.fit(*linear_study("2 * a + 2 * b"))
    assert taken(search)[0] == ["forward", "blurred"]
    assert taken(search)[-1] == ["backward", "blurred"]
    assert sorted(search.covariates_["intercept"]) == ["a", "b"]


@pytest.mark.parametrize(("criterion", "cost"), [("aic", 2), ("bic", np.log(300))])
def test_a_term_is_taken_if_it_gains_more_than_it_costs(criterion, cost):
    search = CovariateSearch(line(feature_cols=["t"]), {"intercept": ["a"]}, criterion)
    seen = set()
    for size in -0.1, -0.05, 0, 0.05, 0.1:
        start, tried = (search.fit(*linear_study(f"{size} * a")).steps_.iloc[j] for j in (0, 1))
        assert tried["chosen"] == (2 * (tried["loglik"] - start["loglik"]) > cost)
        seen.add(tried["chosen"])
    assert seen == {False, True}


def test_a_term_can_pass_the_test_to_enter_and_fail_that_to_stay():
    search = CovariateSearch(line(feature_cols=["t"]), {"intercept": ["a"]}, "lrt")
    data = linear_study("0.3 * a")
    pvalue = search.fit(*data).steps_["pvalue"][1]
    search.set_params(alpha=(2 * pvalue, pvalue / 2)).fit(*data)
    assert taken(search) == [["forward", "a"], ["backward", "a"]]
    assert taken(search.set_params(alpha=(pvalue / 2, 2 * pvalue)).fit(*data)) == []


def test_an_interaction_follows_its_main_effects_and_keeps_them():
    search = CovariateSearch(line(feature_cols=["t"]), {"intercept": "a * b"})
    search.fit(*linear_study("2 * a + b + a * b"))
    assert taken(search) == [["forward", "a"], ["forward", "b"], ["forward", "a:b"]]
    assert search.steps_["term"].tolist()[1:] == ["a", "b", "b", "a:b", "a:b"]


def test_the_models_own_terms_stay_unless_they_are_candidates():
    model = line(covariates={0: "noise + blurred"}, feature_cols=["t"])
    search = CovariateSearch(model, {"intercept": ["a", "blurred"]}).fit(*linear_study("2 * a"))
    assert search.covariates_ == {"intercept": ["noise", "a"]}


def test_a_candidate_is_never_taken_for_a_feature():
    search = CovariateSearch(line(), {"intercept": ["a", "b", "noise", "blurred"]})
    assert search.fit(*linear_study("2 * a")).best_estimator_.coef_names_ == [
        "intercept",
        "intercept.a",
        "t",
    ]


def test_a_candidate_that_fails_is_recorded_and_warned_of_once():
    rows, response = linear_study("2 * a")
    search = CovariateSearch(line(feature_cols=["t"]), {"intercept": ["one", "a", "I(2 * a)"]})
    with pytest.warns(UserWarning, match="3 of 7 fits failed") as caught:
        search.fit(rows.assign(one=1.0), response)
    assert len(caught) == 1
    failed = search.steps_.query("not converged")
    assert not failed["chosen"].any()
    assert failed["message"].str.contains("constant|collinear").all()


def test_a_candidate_that_does_not_converge_is_never_chosen(monkeypatch):
    def fit_from(estimator, data, precedent, original=_stepwise.fit_from):
        if "z0" in (estimator.covariates or {}).get("asym", ()):
            estimator = clone(estimator).set_params(solver="ecme", max_iter=1)
        return original(estimator, data, precedent)

    monkeypatch.setattr(_stepwise, "fit_from", fit_from)
    search = CovariateSearch(growth(feature_cols=["day"]), {"asym": ["z0", "z3"]})
    with pytest.warns(ConvergenceWarning, match="1 of 3 fits did not converge"):
        search.fit(X, y)
    assert search.steps_["bic"].idxmin() == 2
    assert search.covariates_ == {}


def test_a_dropped_terms_mean_goes_into_the_warm_start():
    rows = X.assign(z0=X["z0"] + 100)
    larger = growth(covariates={"asym": ["z0"]}, feature_cols=["day"]).fit(rows, y)
    smaller = growth(feature_cols=["day"]).fit(rows, y)
    start = Precedent.of(larger._model).start_for(smaller._model.training.panel)
    assert_allclose(start.theta.beta, smaller.coef_, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::sksmsn.exceptions.ApproximationWarning")
@pytest.mark.lengthy
def test_quinidine_takes_glycoprotein_on_clearance_first():
    rows, conc = datasets.load_quinidine(return_X_y=True)
    model = growth(
        eta=curves.compartments(1, oral=True), random=["log_cl", "log_v"], group_col="ID"
    )
    terms = ["Weight", "Heart", "glyco"]
    search = CovariateSearch(model, {"log_v": terms, "log_cl": terms}).fit(rows, conc)
    assert search.steps_.loc[1, ["parameter", "term", "chosen"]].tolist() == ["log_cl", "glyco", 1]


@pytest.mark.parametrize(
    "options",
    [{"lower_limit": -3.0}, {"subgroup_col": "half"}, {"distribution": "skew-t", "penalty": 1}],
    ids=str,
)
def test_other_models_start_warm_from_terms_that_change_within_a_subject(options):
    rows, response = linear_study("2 * a + 3 * (t == 1)")
    rows["half"] = rows["t"] > 0
    model = line(feature_cols=["t"], **options)
    search = CovariateSearch(model, {"intercept": ["a", "I(t == 1)", "noise"]}).fit(rows, response)
    assert search.steps_["converged"].all()
    assert sorted(search.covariates_["intercept"]) == ["I(t == 1)", "a"]
    refitted = clone(search.best_estimator_).fit(rows, response)
    assert search.best_estimator_.bic_ == pytest.approx(refitted.bic_, abs=0.02)


@pytest.mark.parametrize("routing", [False, True])
def test_pipelines_transforms_of_y_and_groups(routing):
    rows, response = linear_study("2 * a")
    ids = rows.pop("id")
    rename = FunctionTransformer(pd.DataFrame.rename, kw_args={"columns": {"a": "A"}})
    model = line(group_col=None, feature_cols=["t"])
    wrapped = TransformedTargetRegressor(
        make_pipeline(rename, model), func=np.log, inverse_func=np.exp
    )
    with config_context(enable_metadata_routing=routing):
        search = CovariateSearch(wrapped, {"intercept": ["A", "noise"]})
        search.fit(rows, np.exp(response), ids)
        forecasts = search.predict(rows, ids)
    assert search.covariates_ == {"intercept": ["A"]}
    assert clone(search.best_estimator_).regressor[-1].covariates == search.covariates_
    plain = clone(model).set_params(covariates={"intercept": ["a"]}).fit(rows, response, ids)
    assert_allclose(np.log(forecasts), plain.predict(rows, ids), atol=1e-4)


def test_a_search_can_itself_be_cross_validated():
    rows, response = linear_study("2 * a")
    search = CovariateSearch(line(feature_cols=["t"]), {"intercept": ["a"]})
    chosen = line(feature_cols=["t"], covariates={"intercept": ["a"]})
    options = {"groups": rows["id"], "cv": GroupKFold(2), "scoring": ForecastScorer(1)}
    scores = [cross_val_score(model, rows, response, **options) for model in (search, chosen)]
    assert_allclose(*scores, rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"candidates": {"asym": ["z9"]}}, "candidates.*z9"),
        ({"candidates": {"asim": ["z0"]}}, "Did you mean 'asym'"),
        ({"candidates": ["z0"]}, "candidates must be a dict"),
        ({"candidates": {"asym": []}}, "candidates has no terms"),
        ({"criterion": "r2"}, "Unknown criterion"),
        ({"alpha": 0.05}, "alpha must be two levels"),
        ({"estimator__reml": True}, "Search with reml=False"),
    ],
)
def test_bad_arguments_are_refused_at_once(changes, message):
    search = CovariateSearch(growth(feature_cols=["day"]), CANDIDATES).set_params(**changes)
    with pytest.raises(ValueError, match=message):
        search.fit(X, y)
    with pytest.raises(NotFittedError):
        search.predict(X)
