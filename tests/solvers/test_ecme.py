"""The paper's own algorithm."""

import re

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from sksmsn import SMSNNLMERegressor

pytestmark = pytest.mark.filterwarnings("error")


def test_theophylline_skew_t_matches_the_paper(fit_theoph):
    model = fit_theoph("skew-t", solver="ecme")
    assert model.converged_
    assert 358.70 < model.aic_ < 358.80


@pytest.mark.parametrize("distribution", dense.TAILS)
def test_both_solvers_find_the_same_symmetric_fit(fit_theoph, distribution):
    ecme, newton = fit_theoph(distribution, solver="ecme", tol=1e-11), fit_theoph(distribution)
    assert ecme.loglik_ == pytest.approx(newton.loglik_, abs=0.005)
    assert_allclose(ecme.coef_, newton.coef_, atol=0.001)


@pytest.mark.parametrize(
    ("case", "options"), [("covariates", {"distribution": "t"}), ("t", {"covariance": "diag"})]
)
def test_both_solvers_agree_with_covariates_and_diagonal_dispersion(study, case, options):
    ecme, newton = study(case, solver="ecme", **options).model, study(case, **options).model
    assert ecme.loglik_ == pytest.approx(newton.loglik_, abs=0.02)
    assert_allclose(ecme.coef_, newton.coef_, rtol=0.01)
    assert_allclose(ecme.D_, newton.D_, rtol=0.03)


@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS[1:])
def test_likelihood_never_falls_on_a_linear_model(distribution, capsys):
    truth = dense.Population(dense.line, (10.0, 2.0), D=np.diag([9.0, 0.25])).under(distribution)
    model = SMSNNLMERegressor(**truth.options(solver="ecme", max_iter=15, tol=1e-14, verbose=2))
    X, y = dense.unbalanced(truth, 30, seed=3)
    with pytest.warns(ConvergenceWarning):
        model.fit(X, y)
    steps = re.findall(r"iteration (\d+): log-likelihood (\S+)\n", capsys.readouterr().out)
    numbers, logliks = np.array(steps, dtype=float).T
    gains = np.diff(logliks)[np.diff(numbers) == 1]
    assert len(gains) >= 14
    assert gains.min() >= 0
    assert gains.sum() > 0
    assert model.loglik_ == pytest.approx(logliks[-1], abs=1e-5)


def test_a_fixed_nu_stays_fixed(fit_theoph):
    ecme = fit_theoph("t", solver="ecme", nu=3)
    assert ecme.nu_ == 3
    assert ecme.loglik_ == pytest.approx(fit_theoph("t", nu=3).loglik_, abs=0.005)


@pytest.mark.parametrize(
    ("case", "named"), [("power", "error_model"), ("ar1", "correlation"), ("diagonal", "diag")]
)
def test_refuses_what_has_no_closed_form_step(study, case, named):
    with pytest.raises(ValueError, match=f'ecme.*{named}.*solver="newton"'):
        study(case, solver="ecme")
