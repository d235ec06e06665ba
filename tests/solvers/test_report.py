"""What a fit says of how it went: its status, its runs, and the advice that follows from them."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from sksmsn import SMSNNLMERegressor, curves, datasets, inference
from sksmsn._solvers.journal import Status
from sksmsn._utils import threads

pytestmark = pytest.mark.filterwarnings("error")
COLUMNS = ["stage", "start", "status", "loglik", "n_iter", "chosen"]


def theoph(**options):
    return SMSNNLMERegressor(
        curves.one_compartment_oral, random=["log_cl", "log_ka"], group_col="Subject", **options
    ).fit(*datasets.load_theoph(return_X_y=True))


def assert_the_chosen_run_is_the_fit(model):
    report = model.solver_report()
    assert list(report) == COLUMNS
    (chosen,) = report[report["chosen"]].itertuples()
    assert (chosen.status, chosen.n_iter) == (model.status_, model.n_iter_)
    assert chosen.loglik == model.loglik_
    assert type(model.status_) is str
    assert model.converged_ == (model.status_ == "converged")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": 1},
        {"likelihood": "exact"},
        {"lower_limit": 1.5},
        {"error_model": "combined"},
        {"solver": "ecme", "tol": 1e-4},
    ],
    ids=str,
)
def test_one_run_is_chosen_and_it_is_the_fit(fit_theoph, options):
    model = fit_theoph("skew-t", **options)
    assert model.status_ == "converged"
    assert_the_chosen_run_is_the_fit(model)


@pytest.mark.parametrize("penalty", [0, 1])
def test_each_stage_reports_the_likelihood_of_its_own_fit(fit_theoph, penalty):
    best = fit_theoph("skew-t", penalty=penalty).solver_report().groupby("stage")["loglik"].max()
    for name in ("normal", "t"):
        assert best[name] == pytest.approx(fit_theoph(name, penalty=penalty).loglik_, abs=0.01)


def test_every_start_has_a_row(fit_theoph):
    report = fit_theoph("skew-normal", n_init=7).solver_report()
    starts = report.loc[report["stage"].str.startswith("skew-normal"), "start"]
    assert sorted(starts) == [f"direction {j}" for j in range(1, 8)]
    assert report.attrs["remedies"] == ["screening"]


@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": 2, "likelihood": "linearized"},
        {"max_iter": 1, "likelihood": "exact"},
        {"max_iter": 3, "solver": "ecme"},
        {"max_iter": 100, "solver": "ecme"},
    ],
    ids=str,
)
def test_a_fit_that_runs_out_of_iterations_is_told_to_raise_them(options):
    with pytest.warns(ConvergenceWarning, match="To mend it, raise max_iter") as caught:
        model = theoph(**options)
    assert model.status_ == "max_iter"
    assert_the_chosen_run_is_the_fit(model)
    assert str(caught[0].message) in " ".join(str(model.summary()).split())


def test_a_ridge_is_not_blamed_on_max_iter():
    def redundant(age, a, b, rate):
        return a * b * (1 - np.exp(-rate * age))

    model = SMSNNLMERegressor(
        redundant, init={"a": 20, "b": 12, "rate": 1e-3}, random=["rate"], group_col="Tree"
    ).set_params(distribution="normal")
    with pytest.warns(ConvergenceWarning, match="ridge") as caught:
        model.fit(*datasets.load_orange(return_X_y=True))
    assert model.status_ == "ridge"
    assert "max_iter" not in str(caught[0].message)
    assert_the_chosen_run_is_the_fit(model)
    assert "switch_to_exact" in model.solver_report().attrs["remedies"]


def test_the_reference_lists_every_status():
    text = SMSNNLMERegressor.__doc__ + SMSNNLMERegressor.solver_report.__doc__
    assert [status for status in Status if f'"{status}"' not in text] == []


def test_the_report_survives_a_pickle_and_its_readers(fit_theoph):
    model = fit_theoph("skew-t")
    before = model.solver_report()
    changed = model.solver_report()
    changed.loc[:, "loglik"] = 0.0
    restored = pickle.loads(pickle.dumps(model))
    assert restored.solver_report().equals(before)
    assert restored.solver_report().attrs == before.attrs
    with pytest.raises(NotFittedError):
        SMSNNLMERegressor().solver_report()


@pytest.mark.parametrize("pickled", [False, True])
def test_later_arguments_do_not_reach_a_fitted_model(pickled):
    def results(model):
        resampled = inference.bootstrap(model, n_resamples=4, random_state=0)
        test = inference.likelihood_ratio_test(model, exact)
        return [
            *resampled.standard_errors(),
            *model.conf_int(kind="profile")["lower"],
            test.statistic,
        ]

    model = theoph(distribution="normal")
    exact = theoph(distribution="t", likelihood="exact")
    with warnings.catch_warnings(action="ignore"):
        before = results(model)
        model.set_params(max_iter=1, tol=0.5, solver="ecme", likelihood="linearized")
        assert_array_equal(results(pickle.loads(pickle.dumps(model)) if pickled else model), before)
    assert np.isfinite(before).all()


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
def test_the_thread_pools_chunk_changes_no_digit(likelihood, monkeypatch):
    X, y = datasets.make_logistic_growth(40, random_state=0)
    model = SMSNNLMERegressor(
        curves.logistic, random=["asym", "xmid"], likelihood=likelihood, group_col="Subject"
    )
    before = model.fit(X, y).solver_report()
    monkeypatch.setattr(threads, "CHUNK", 7)
    assert model.set_params(n_jobs=2).fit(X, y).solver_report().equals(before)
