"""Poor starts and awkward surfaces, each of which a plain iteration gets wrong."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import sksmsn
from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn._solvers.remedies import Remedy
from sksmsn.exceptions import LikelihoodSwitchWarning

pytestmark = pytest.mark.filterwarnings("error")


def plateau(phi, X):
    return phi[0] + phi[2] * np.minimum(X[:, 0] - phi[1], 0)


def panel(eta, phi, times, sd, rng):
    """One subject for each row of phi, with ids in column 0."""
    X = np.column_stack([np.arange(len(phi)).repeat(len(times)), np.tile(times, len(phi))])
    f = np.concatenate([eta(row, times[:, None]) for row in phi])
    return X, f + sd(f) * rng.normal(size=len(f))


@pytest.mark.parametrize("init", [[200, 5000, 100], [20, 100, 50], [2000, 3000, 2000], [0, 0, 300]])
def test_far_starts_reach_the_same_fit(init):
    X, y = datasets.make_logistic_growth(50, random_state=0)
    model = SMSNNLMERegressor(curves.logistic, random=[0], distribution="N", group_col="Subject")
    best = model.set_params(init=[200, 700, 350]).fit(X, y).loglik_
    assert model.set_params(init=init).fit(X, y).loglik_ == pytest.approx(best, abs=1e-3)


@pytest.mark.lengthy
def test_a_kinked_curve_gains_from_the_search_for_other_fixed_points(switch_off):
    def logliks():
        for seed in range(5):
            rng = np.random.default_rng(seed)
            phi = rng.normal([9, 120, 0.03], [1, 30, 0.005], (30, 3))
            X, y = panel(plateau, phi, np.linspace(0, 250, 6), lambda f: 0.35, rng)
            model = SMSNNLMERegressor(
                plateau, init=[8, 110, 0.02], covariance="diag", distribution="N", group_col=0
            )
            with warnings.catch_warnings(action="ignore", category=LikelihoodSwitchWarning):
                model.fit(X, y)
            yield model.loglik_

    searched = np.array(list(logliks()))
    switch_off(Remedy.OTHER_MODES)
    gains = searched - list(logliks())
    assert gains.min() > -1e-3
    assert gains.max() > 0.5


def test_autoregression_is_found_across_wide_gaps():
    X, y = datasets.load_ovary(return_X_y=True)
    X = X.assign(Day=X["Day"] * 25)
    model = SMSNNLMERegressor(
        distribution="N", group_col="Mare", time_col="Day", feature_cols=["Time"]
    )
    ar1, car1, ar2 = (
        model.set_params(correlation=name).fit(X, y).loglik_ for name in ("ar1", "car1", "ar2")
    )
    assert ar1 == pytest.approx(car1, abs=1e-3)
    assert ar2 > ar1 - 1e-3


def test_proportional_errors_over_four_orders_of_magnitude():
    rng, truth = np.random.default_rng(0), [1000, 0.5, 1, -2.5]
    phi = rng.normal(truth, [200, 0.2, 0.15, 0.15], (40, 4))
    X, y = panel(curves.biexponential, phi, np.geomspace(0.1, 30, 12), lambda f: 0.1 * f, rng)
    model = SMSNNLMERegressor(
        curves.biexponential, error_model="proportional", covariance="diag", distribution="N",
        group_col=0,
    ).fit(X, y)  # fmt: skip
    assert_allclose(model.coef_, truth, rtol=0.15)
    assert np.sqrt(model.sigma2_) == pytest.approx(0.1, rel=0.1)


def test_an_unconverged_fit_reports_the_likelihood_of_its_own_parameters():
    X, y = datasets.load_soybean(return_X_y=True)
    model = SMSNNLMERegressor(curves.logistic, group_col="Plot", feature_cols=["Time"], max_iter=1)
    with pytest.warns(ConvergenceWarning):
        model.fit(X, y)
    assert model.log_likelihood(X, y) == pytest.approx(model.loglik_, abs=1e-3)


@pytest.mark.lengthy
def test_kernels_compile_where_no_folder_can_be_written(tmp_path):
    # Permissions do not bind root, so plain files stand where the cache folders would go.
    copy = tmp_path / "sksmsn"
    shutil.copytree(
        Path(sksmsn.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "_kernels" / "__pycache__").touch()
    (blocked := tmp_path / "home").touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    code = (
        "import sksmsn; print(sksmsn.__file__);"
        "print(sksmsn._components.mixing.resolve_distribution('t').law.inverse_moment([4], 2))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | places, capture_output=True,
        text=True, check=True,
    )  # fmt: skip
    path, moment = run.stdout.splitlines()
    assert Path(path).parent == copy
    assert float(moment) == pytest.approx(4 / (4 - 2))
    assert not list(tmp_path.rglob("*.nbc"))
    assert "no folder can be written" in run.stderr


@pytest.mark.parametrize(("truth", "stages"), [("skew-t", 1), ("normal", 2)])
def test_stages_on_a_sample_give_the_same_fit(truth, stages, tune, capsys):
    warnings.filterwarnings("ignore", "The exact likelihood would move")
    X, y = datasets.make_logistic_growth(2000, distribution=truth, random_state=0)
    model = SMSNNLMERegressor(curves.logistic, random=["asym"], group_col="Subject")
    coef, loglik = model.fit(X, y).coef_, model.loglik_
    tune("search", sample_subjects=500)
    assert_allclose(model.set_params(verbose=1).fit(X, y).coef_, coef, rtol=1e-6)
    assert model.loglik_ == pytest.approx(loglik, abs=1e-2)
    # With no clear winner on the sample, the stages are repeated on all subjects.
    assert capsys.readouterr().out.count("] normal:") == stages
