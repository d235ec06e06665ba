"""The fitted quantities against the paper's dense formulas."""

from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sksmsn import SMSNNLMERegressor

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("case", dense.CASES)
def test_likelihood_effects_and_weights(study, case):
    X, y, model, fitted = run = study(case)
    expected = [dense.Linearised(fitted, *subject) for subject in run.subjects()]
    total, sd = sum(one.loglik for one in expected), np.sqrt(model.D_.diagonal())
    assert model.converged_
    assert model.loglik_ == pytest.approx(total, abs=2e-3)
    assert model.log_likelihood(X, y) == pytest.approx(total, abs=2e-3)
    assert_allclose(model.random_effects_ / sd, [one.effects / sd for one in expected], atol=2e-4)
    assert_allclose(model.weights_, [one.weight for one in expected], rtol=1e-3)


@pytest.mark.parametrize("case", dense.CASES)
def test_forecasts_before_between_at_and_after_the_observed_times(study, case):
    run = study(case)
    for rows, y, b in list(run.subjects())[:12:5]:
        seen = np.sort(rows["t"])
        between = np.setdiff1d(np.arange(3.0, 20), seen)[::4]
        times = [seen[-1] + 4, seen[0] - 1, *between, seen[len(seen) // 2], seen[-1] + 1]
        new = rows.iloc[[0] * len(times)].assign(t=times)
        subject = dense.Linearised(run.fitted, rows, y, b)
        expected = [subject.forecast(new.iloc[[j]]) for j in range(len(new))]
        assert_allclose(run.model.predict(new), expected, atol=2e-3)


def test_unseen_subjects_get_the_population_curve_at_their_covariates(study):
    _, _, model, fitted = study("covariates")
    new = pd.DataFrame({"id": 99, "t": [3.0, 9.0, 15.0], "age": 2.0, "dose": -1.0})
    expected = fitted.curve(new, np.zeros((1, 2)))[0]
    assert_allclose(model.predict(new), expected)
    assert_allclose(model.predict_population(new.assign(id=0)), expected)
    assert_allclose(model.predict_population(new.drop(columns="id")), expected)


@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS)
def test_no_nearby_population_fits_a_linear_model_better(distribution):
    truth = dense.Population(dense.line, (10.0, 2.0), D=np.diag([9.0, 0.25])).under(distribution)
    X, y = dense.unbalanced(truth, 24, seed=2)
    model = SMSNNLMERegressor(**truth.options(nu=truth.nu)).fit(X, y)
    fitted, subjects = truth.as_fitted(model), list(dense.subjects(model, X, y))
    step = np.random.default_rng(0).normal(scale=0.01, size=7)
    for change in (1 + step, 1 - step):
        nearby = replace(
            fitted,
            beta=fitted.beta * change[:2],
            D=fitted.D * np.outer(change[2:4], change[2:4]),
            skewness=fitted.lam * change[4:6],
            sigma2=fitted.sigma2 * change[6],
        )
        assert sum(dense.Linearised(nearby, *one).loglik for one in subjects) < model.loglik_


def test_the_dense_density_is_scipys_multivariate_t():
    truth = dense.Population(dense.line, (10.0, 2.0)).under("t")
    rows, y = dense.balanced(truth, 1, [1.0, 2.0, 5.0], seed=0)
    H = np.column_stack([np.ones(3), rows["t"]])
    law = stats.multivariate_t(H @ truth.beta, H @ truth.D @ H.T + truth.sigma2 * np.eye(3), 5)
    assert dense.Linearised(truth, rows, y, np.ones(2)).loglik == pytest.approx(law.logpdf(y))


@pytest.mark.parametrize("case", ["skew-t", "skew-slash", "ar2"])
def test_the_dense_formulas_agree_with_brute_force_on_a_linear_model(case):
    truth = replace(dense.CASES[case][0], eta=dense.line, beta=(10.0, 2.0))
    rows, y = dense.balanced(truth, 1, [1.0, 2.0, 5.0], seed=0)
    formulas = dense.Linearised(truth, rows, y, np.zeros(2))
    grid, new = dense.Integrated(truth, rows, y, formulas.effects), pd.DataFrame({"t": [6.0]})
    assert_allclose(
        [grid.loglik, grid.weight, *grid.effects, grid.forecast(new)],
        [formulas.loglik, formulas.weight, *formulas.effects, formulas.forecast(new)],
        atol=1e-5,
    )
