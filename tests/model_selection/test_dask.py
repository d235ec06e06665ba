"""Parallel work gives the same results on a real Dask cluster, bound to the loopback address."""

import os

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupKFold

from sksmsn import SMSNNLMERegressor, curves
from sksmsn._utils.progress import run_tasks
from sksmsn.datasets import make_logistic_growth
from sksmsn.inference import bootstrap
from sksmsn.model_selection import (
    CovariateSearch,
    ForecastScorer,
    compare_distributions,
    log_likelihood_scorer,
)

distributed = pytest.importorskip("distributed")

X, y = make_logistic_growth(12, random_state=0)
NAMES = ["normal", "skew-t"]


def growth(**changes):
    model = SMSNNLMERegressor(curves.logistic, random=["asym"], group_col="Subject")
    return model.set_params(**changes)


@pytest.fixture(scope="module")
def client():
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, protocol="tcp", host="127.0.0.1",
        dashboard_address=None,
        # Even with no dashboard the scheduler serves HTTP, by default on a fixed port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture
def on_cluster(client):
    """Call a function on the Dask backend, and check that the workers did some of it."""

    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    def call(function, *args, **kwargs):
        before = executed()
        with joblib.parallel_config(backend="dask"):
            result = function(*args, **kwargs)
        assert executed() > before
        return result

    return call


@pytest.mark.lengthy
def test_tasks_run_on_the_workers_in_order(client, on_cluster, capsys, monkeypatch):
    monkeypatch.setattr("sksmsn._utils.progress._DELAY", 0)
    options = {"n_jobs": None, "verbose": 1, "label": "tasks"}
    results = on_cluster(run_tasks, lambda i: (i, os.getpid()), range(20), **options)
    assert [i for i, _ in results] == list(range(20))
    assert {process for _, process in results} <= set(client.run(os.getpid).values())
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.lengthy
def test_search(on_cluster, routing):
    model, data = (growth(group_col=None), X[["Time"]]) if routing else (growth(), X)
    scoring = {"loglik": log_likelihood_scorer, "forecast": ForecastScorer(2)}
    search = GridSearchCV(
        model, {"distribution": NAMES}, scoring=scoring, refit="loglik", cv=GroupKFold(3),
        error_score="raise",
    )  # fmt: skip
    with config_context(enable_metadata_routing=routing):
        expected = search.fit(data, y, groups=X.Subject).cv_results_
        results = on_cluster(search.fit, data, y, groups=X.Subject).cv_results_
    for name in scoring:
        assert_allclose(results[f"mean_test_{name}"], expected[f"mean_test_{name}"])


def test_compare_distributions_keeps_failures(on_cluster):
    options = {"cv": 3, "distributions": [*NAMES, "contaminated-normal"]}
    table = on_cluster(compare_distributions, growth(nu=4), X, y, n_jobs=2, **options)
    assert_frame_equal(table, compare_distributions(growth(nu=4), X, y, **options))
    assert list(table["rank"].isna()) == [False, False, True]


def test_covariate_search(on_cluster):
    rows = X.assign(odd=X["Subject"] % 2, size=y.groupby(X["Subject"]).transform("mean"))
    search = CovariateSearch(growth(distribution="normal"), {"asym": "odd + scale(size)"}, n_jobs=2)
    steps = on_cluster(search.fit, rows, y).steps_
    assert_frame_equal(steps, search.set_params(n_jobs=None).fit(rows, y).steps_)
    assert search.covariates_ == {"asym": ["scale(size)"]}


@pytest.mark.slow
def test_a_lambda_is_compiled_once_per_worker(on_cluster):
    def fit(model):
        # Each compilation puts its machine code at a new address.
        return os.getpid(), model.fit(X, y)._model.curve.native.address, model.loglik_

    model = growth(
        eta=lambda phi, X: phi[0] / (1 + np.exp((phi[1] - X[:, 0]) / phi[2])),
        init={"asym": 200, "xmid": 700, "scal": 350},
    )
    results = on_cluster(run_tasks, fit, [model] * 6, n_jobs=2, verbose=0, label="fits")
    processes, addresses, logliks = zip(*results, strict=True)
    assert len(set(zip(processes, addresses, strict=True))) == len(set(processes))
    assert_allclose(logliks, growth().fit(X, y).loglik_, atol=1e-3)


@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_bootstrap(on_cluster, kind):
    model = growth(distribution="t").fit(X, y)
    options = {"kind": kind, "n_resamples": 6, "random_state": 0}
    replicates = on_cluster(bootstrap, model, n_jobs=2, **options).replicates
    assert len(replicates) == 6
    assert_frame_equal(replicates, bootstrap(model, **options).replicates)
