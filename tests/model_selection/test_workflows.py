"""Subject ids in scikit-learn workflows: each gives a plain loop's numbers, or says why not."""

import os
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import mean_absolute_error, r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from sksmsn import SMSNNLMERegressor, curves
from sksmsn.datasets import make_logistic_growth
from sksmsn.exceptions import MissingGroupsWarning
from sksmsn.model_selection import (
    ForecastScorer,
    HoldOutLast,
    compare_distributions,
    log_likelihood_scorer,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = make_logistic_growth(12, sigma2_b=900, random_state=1)
IDS, TIME, LATE = X.Subject.to_numpy(), X[["Time"]], (X.Time > 1300).to_numpy()
# What the pipelines start from: other units, another order, text ids and a column to drop.
RAW = pd.DataFrame({"note": "-", "weeks": X.Time / 7, "tree": X.Subject.map("T{:02}".format)})
NAMES = ["normal", "skew-t"]
SCORERS = {"loglik": log_likelihood_scorer, "forecast": ForecastScorer(2)}
SPLITTERS = {"subjects": GroupKFold(2), "last": HoldOutLast(2)}


def growth(**options):
    return SMSNNLMERegressor(curves.logistic, random=["asym"], **options)


@cache
def by_loop(distribution, splitter):
    """Each fold's scores and the test rows' predictions, from the estimator's methods alone."""
    late_split = [(np.flatnonzero(~LATE), np.flatnonzero(LATE))]
    splits = late_split if splitter == "last" else GroupKFold(2).split(X, y, IDS)
    folds, predicted = [], np.full(len(y), np.nan)
    for train, test in splits:
        model = growth(distribution=distribution, group_col="Subject").fit(X.loc[train], y[train])
        predicted[test] = model.predict(X.loc[test])
        early, late = test[~LATE[test]], test[LATE[test]]
        informed = model.condition(X.loc[early], y[early]) if len(early) else model
        folds.append({
            "loglik": model.log_likelihood(X.loc[test], y[test]) / len(test),
            "forecast": -mean_absolute_error(y[late], informed.predict(X.loc[late])),
            "r2": r2_score(y[test], predicted[test]),
        })  # fmt: skip
    return pd.DataFrame(folds), predicted


def mean_scores(name, splitter):
    return [by_loop(distribution, splitter)[0][name].mean() for distribution in NAMES]


def to_days(weeks):
    return np.rint(7 * np.asarray(weeks))


def piped(model, output="default", keep=("tree",)):
    days = FunctionTransformer(to_days, feature_names_out="one-to-one")
    columns = make_column_transformer(
        (days, ["weeks"]), ("passthrough", list(keep)), verbose_feature_names_out=False
    )
    return Pipeline([("columns", columns.set_output(transform=output)), ("model", model)])


def nested(pipeline):
    inner = Pipeline([("skip", "passthrough"), pipeline.steps[-1]])
    return Pipeline([("prepare", pipeline[:-1]), ("inner", inner)])


class Setup(NamedTuple):
    estimator: Any
    X: Any
    prefix: str = ""
    y: Any = y

    def grid(self):
        return {f"{self.prefix}distribution": NAMES}


POLARS, POLARS_RAW = (pl.DataFrame(frame.to_dict("list")) for frame in (X, RAW))
BY_COLUMN = {
    "pandas": Setup(growth(group_col="Subject"), X),
    "polars": Setup(growth(group_col="Subject"), POLARS, y=pl.Series(y.to_numpy())),
    "array": Setup(growth(group_col=0), X.to_numpy(), y=y.to_numpy()),
    "pipeline-array": Setup(piped(growth(group_col=1)), RAW, "model__"),
    "pipeline-pandas": Setup(piped(growth(group_col="tree"), "pandas"), RAW, "model__"),
    "pipeline-polars": Setup(piped(growth(group_col="tree"), "polars"), POLARS_RAW, "model__"),
    "nested": Setup(nested(piped(growth(group_col="tree"), "pandas")), RAW, "inner__model__"),
}
BY_GROUPS = {
    "groups": Setup(growth(), TIME),
    "groups-pipeline": Setup(piped(growth(), keep=()), RAW, "model__"),
    "groups-nested": Setup(nested(piped(growth(), "pandas", keep=())), RAW, "inner__model__"),
}
SETUPS = BY_COLUMN | BY_GROUPS
#: Every setup in which ids arrive, and whether metadata routing is on.
WORKING = [
    *((name, False) for name in BY_COLUMN),
    *((name, True) for name in ["pandas", "pipeline-array", *BY_GROUPS]),
]


def ids_for(routing):
    return {"params": {"groups": IDS}} if routing else {"groups": IDS}


def check_search(name, routing, splitter, n_jobs=None):
    setup = SETUPS[name]
    scoring = SCORERS | ({"r2": "r2"} if name in BY_COLUMN else {})
    search = GridSearchCV(
        setup.estimator, setup.grid(), scoring=scoring, refit="loglik", cv=SPLITTERS[splitter],
        n_jobs=n_jobs, error_score="raise",
    )  # fmt: skip
    with config_context(enable_metadata_routing=routing):
        search.fit(setup.X, setup.y, groups=IDS)
        for score in scoring:
            assert_allclose(search.cv_results_[f"mean_test_{score}"], mean_scores(score, splitter))
        best = growth(distribution=NAMES[search.best_index_]).fit(TIME, y, IDS)
        for scorer in SCORERS.values():
            ids = {"groups": IDS} if name in BY_GROUPS else {}
            assert_allclose(scorer(search, setup.X, setup.y, **ids), scorer(best, TIME, y, IDS))
    if name in BY_COLUMN:
        assert_allclose(search.predict(setup.X), best.predict(TIME, IDS))


@pytest.mark.parametrize("splitter", SPLITTERS)
@pytest.mark.parametrize(("name", "routing"), WORKING)
class TestIdsArrive:
    def test_search(self, name, routing, splitter):
        check_search(name, routing, splitter)

    def test_cross_validate(self, name, routing, splitter):
        setup, expected = SETUPS[name], by_loop("skew-t", splitter)[0]
        with config_context(enable_metadata_routing=routing):
            # None stands for the estimator's own R².
            for key, scoring in (("forecast", SCORERS["forecast"]), ("r2", None)):
                result = cross_validate(
                    setup.estimator, setup.X, setup.y, scoring=scoring, cv=SPLITTERS[splitter],
                    **ids_for(routing),
                )  # fmt: skip
                assert_allclose(result["test_score"], expected[key])


@pytest.mark.parametrize(("name", "routing"), [case for case in WORKING if case[0] in BY_COLUMN])
def test_cross_val_predict(name, routing):
    setup = SETUPS[name]
    with config_context(enable_metadata_routing=routing):
        predicted = cross_val_predict(
            setup.estimator, setup.X, setup.y, cv=GroupKFold(2), **ids_for(routing)
        )
    assert_allclose(predicted, by_loop("skew-t", "subjects")[1])


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", SETUPS)
def test_compare_distributions_delivers_ids(name, routing):
    setup, splitter = SETUPS[name], "subjects" if routing else "last"
    with config_context(enable_metadata_routing=routing):
        table = compare_distributions(
            setup.estimator, setup.X, setup.y, IDS if name in BY_GROUPS else None,
            SPLITTERS[splitter], distributions=["skew-t"], scoring=SCORERS | {"r2": "r2"},
            verbose=0,
        )  # fmt: skip
    scores = table[["cv_loglik", "cv_forecast", "cv_r2"]].iloc[0]
    assert_allclose(scores, by_loop("skew-t", splitter)[0].mean())


@pytest.mark.parametrize("routing", [False, True])
def test_hold_out_last_needs_only_its_column(routing):
    setup, cv = SETUPS["pipeline-array"], HoldOutLast(2, "tree", "weeks")
    search = GridSearchCV(setup.estimator, setup.grid(), scoring=SCORERS["forecast"], cv=cv)
    rows = np.random.default_rng(0).permutation(len(y))
    with config_context(enable_metadata_routing=routing):
        search.fit(RAW.iloc[rows], y.iloc[rows])
    assert_allclose(search.cv_results_["mean_test_score"], mean_scores("forecast", "last"), 1e-5)


def test_scorers_pass_routed_ids_to_transformers():
    class NeedsIds(TransformerMixin, BaseEstimator):
        def fit(self, X, y=None):
            return self

        def transform(self, X, groups=None):
            assert len(groups) == len(X)
            return X

    model = growth().fit(TIME, y, IDS)
    with config_context(enable_metadata_routing=True):
        step = NeedsIds().set_transform_request(groups=True)
        pipeline = Pipeline([("check", step), ("model", FrozenEstimator(model))])
        assert_allclose(log_likelihood_scorer(pipeline, TIME, y, IDS), model.loglik_ / len(y))


class TestIdsAreDropped:
    """Where scikit-learn does not deliver ``groups=``."""

    def test_search_without_routing_gives_them_only_to_the_splitter(self):
        search = GridSearchCV(growth(), {"distribution": NAMES}, cv=GroupKFold(2))
        with pytest.raises(ValueError, match=r"fit got none\. Set group_col"):
            search.fit(TIME, y, groups=IDS)

    @pytest.mark.parametrize("scorer", SCORERS.values(), ids=repr)
    def test_our_scorers_without_routing(self, scorer):
        options = {"groups": IDS, "params": {"groups": IDS}, "cv": HoldOutLast(2)}
        with pytest.warns(UserWarning, match="enable_metadata_routing=True"):
            assert np.isnan(
                cross_validate(growth(), TIME, y, scoring=scorer, **options)["test_score"]
            )

    @pytest.mark.parametrize("routing", [False, True])
    def test_string_scorer_and_cross_val_predict(self, routing):
        options = {"params": {"groups": IDS}} | ids_for(routing)
        with config_context(enable_metadata_routing=routing):
            with pytest.warns(MissingGroupsWarning, match="Set group_col"):
                result = cross_validate(
                    growth(), TIME, y, scoring="r2", cv=HoldOutLast(2), **options
                )
            with pytest.warns(MissingGroupsWarning, match="Set group_col"):
                predicted = cross_val_predict(growth(), TIME, y, cv=GroupKFold(2), **options)
        population = growth().fit(TIME[~LATE], y[~LATE], IDS[~LATE]).predict_population(TIME[LATE])
        assert_allclose(result["test_score"], r2_score(y[LATE], population))
        assert result["test_score"] < by_loop("skew-t", "last")[0].r2[0] - 0.5
        # Unseen subjects get the population curve in any case.
        assert_allclose(predicted, by_loop("skew-t", "subjects")[1])

    def test_search_predict(self):
        search = GridSearchCV(growth(), {"distribution": NAMES}, cv=HoldOutLast(2))
        with config_context(enable_metadata_routing=True):
            search.fit(TIME, y, groups=IDS)
            with pytest.warns(MissingGroupsWarning, match="Set group_col"):
                predicted = search.predict(TIME)
        assert_allclose(predicted, search.best_estimator_.predict_population(TIME))

    def test_pipeline_takes_a_prefix_unless_routed(self):
        pipeline, expected = piped(growth(), keep=()), growth().fit(TIME, y, IDS).predict(TIME, IDS)
        with pytest.raises(ValueError, match="stepname__parameter"):
            pipeline.fit(RAW, y, groups=IDS)
        assert_allclose(pipeline.fit(RAW, y, model__groups=IDS).predict(RAW, groups=IDS), expected)
        with config_context(enable_metadata_routing=True):
            assert_allclose(pipeline.fit(RAW, y, groups=IDS).predict(RAW, groups=IDS), expected)


class TestTwoProcesses:
    @pytest.mark.parametrize("splitter", SPLITTERS)
    @pytest.mark.parametrize(
        ("name", "routing"),
        [("polars", False), ("pipeline-pandas", False), ("groups-nested", True)],
    )
    def test_search(self, name, routing, splitter):
        check_search(name, routing, splitter, n_jobs=2)

    def test_cross_validation(self):
        setup, (scores, predicted) = SETUPS["pipeline-array"], by_loop("skew-t", "subjects")
        arguments, options = (setup.estimator, RAW, y), {"cv": GroupKFold(2), "n_jobs": 2}
        assert_allclose(cross_val_predict(*arguments, groups=IDS, **options), predicted)
        result = cross_validate(*arguments, groups=IDS, scoring=SCORERS, **options)
        assert_allclose(result["test_forecast"], scores.forecast)
        table = compare_distributions(*arguments, distributions=NAMES, **options)
        assert_allclose(table.cv_score[NAMES], mean_scores("loglik", "subjects"))


#: Code as a notebook runs it: in __main__ with no source file, so that workers get copies.
CELLS = {
    "lambda": "eta = lambda phi, X: phi[0] / (1 + np.exp((phi[1] - X[:, 0]) / phi[2]))",
    "function": """
ONE = np.ones(1)
def squash(z): return 1 / (ONE[0] + np.exp(-z))
def eta(phi, X): return phi[0] * squash((X[:, 0] - phi[1]) / phi[2])
""",
}


@pytest.mark.parametrize(
    ("cell", "n_jobs"),
    [("lambda", 1), ("function", 2), pytest.param("lambda", 2, marks=pytest.mark.slow)],
)
def test_search_compiles_eta_once_per_process(cell, n_jobs):
    def where(model, X, y):
        # Each compilation puts its machine code at a new address.
        return {"process": os.getpid(), "address": model._model.curve.native.address}

    notebook = {"__name__": "__main__", "np": np}
    exec(CELLS[cell], notebook)
    model = SMSNNLMERegressor(
        notebook["eta"], init=[200, 700, 350], random=[0], group_col="Subject"
    )
    search = GridSearchCV(
        model, {"distribution": NAMES}, scoring=where, refit=False, cv=GroupKFold(3), n_jobs=n_jobs
    )
    results = search.fit(X, y, groups=IDS).cv_results_
    processes, addresses = (
        np.concatenate([results[f"split{j}_test_{key}"] for j in range(3)])
        for key in ("process", "address")
    )
    assert (os.getpid() in processes) == (n_jobs == 1)
    assert len(set(zip(processes, addresses, strict=True))) == len(set(processes)) <= n_jobs
