"""The convergence sweep's judges must notice a fault, or its figures mean nothing."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
from sweep import dosed, maximum, plain, workers

from sksmsn import SMSNNLMERegressor, curves
from sksmsn._solvers.linearised import alternation

pytestmark = pytest.mark.lengthy

ATTRIBUTES = "D_", "lambda_", "nu_", "sigma2_", "error_params_", "groups_", "random_effects_"


@pytest.mark.parametrize("seed", [4, 9, 23, 31])
def test_the_grid_finds_the_maximum_from_wrong_estimates(seed):
    study = dosed.study(seed)
    model = SMSNNLMERegressor(**study.options | {"likelihood": "exact"}).fit(study.X, study.y)
    wrong = SimpleNamespace(**{name: getattr(model, name) for name in ATTRIBUTES})
    wrong.coef_ = model.coef_ + 0.03
    wrong.D_ = 1.3 * model.D_
    verdict = maximum.judge(wrong, study)
    assert verdict.at_estimates < model.loglik_ - 0.2
    assert verdict.maximum == pytest.approx(model.loglik_, abs=0.03)


def test_the_sweeps_concentrations_are_the_packages():
    for study in map(dosed.study, range(40)):
        eta = (study.closed_form or study.options)["eta"]
        if callable(eta):
            continue
        rows = np.flatnonzero(study.subject == 0)
        params = dict(zip(eta.param_names, study.beta, strict=True))
        expected = curves.evaluate(eta, study.X.iloc[rows], params)
        assert study.curve(study.beta, rows) == pytest.approx(expected)


def test_only_the_biexponential_is_sorted():
    studies = [plain.study(seed, 0) for seed in range(30)]
    assert {study.curve_name for study in studies if study.order} == {"biexponential"}


def nap(seconds):
    time.sleep(seconds)
    yield {"outcome": "converged"}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_hang_is_counted_and_the_sweep_goes_on():
    jobs = [{"seconds": 600}, {"seconds": -1}, {"seconds": 0}]
    rows = workers.run(nap, jobs, n_workers=1, limit=5)
    assert [row["outcome"] for row in rows] == ["hang", "exception", "converged"]


# ---- Fits that the sweep found wrong in silence


@pytest.mark.filterwarnings("ignore::sksmsn.exceptions.LikelihoodSwitchWarning")
def test_a_lag_is_sought_across_the_samples_where_its_kinks_look_slight():
    """The curve bends much in the log of a lag. Unscanned, the fit stays at half the true lag."""
    study = dosed.study(400057)
    model = SMSNNLMERegressor(**study.options).fit(study.X, study.y)
    assert model.coef_[-1] == pytest.approx(study.beta[-1], abs=0.15)


def test_the_scan_of_a_lag_does_not_settle_runs_that_strayed(monkeypatch):
    """With the lag held far out, log_ka runs to 32. Settling the ODE there takes minutes."""
    fit_at = alternation.fit_at

    def checked(problem, theta, points, run):
        assert theta.beta[2] < 10
        return fit_at(problem, theta, points, run)

    monkeypatch.setattr(alternation, "fit_at", checked)
    study = dosed.study(500177)
    model = SMSNNLMERegressor(**study.options).fit(study.X, study.y)
    assert model.converged_
    assert model.coef_ == pytest.approx(study.beta, abs=0.2)


def test_tails_that_leave_one_subject_all_the_weight_are_warned_of():
    study = dosed.study(400299)
    with pytest.warns(UserWarning, match="may rest on a few rows"):
        model = SMSNNLMERegressor(**study.options).fit(study.X, study.y)
    assert np.sum(model.weights_ > 0.01) == 1


@pytest.mark.parametrize("seed", [347, 601283])
def test_tails_that_leave_a_handful_of_sparse_subjects_the_weight_are_warned_of(seed):
    study = dosed.study(seed)
    model = SMSNNLMERegressor(**study.closed_form or study.options)
    with pytest.warns(UserWarning, match="may rest on a few rows"):
        errors = model.fit(study.X, study.y).standard_errors()
    assert (abs(model.coef_ - study.beta) / errors[: len(study.beta)]).max() > 4
