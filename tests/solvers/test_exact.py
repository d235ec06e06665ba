"""The integrated likelihood: its value, its maximum, and what follows from it."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.exceptions import ApproximationWarning, IntegrationWarning

pytestmark = pytest.mark.filterwarnings("error")


def test_orange_reaches_the_closed_form_maximum():
    model = SMSNNLMERegressor(
        curves.logistic, random=["asym"], distribution="normal", group_col="Tree",
        likelihood="exact",
    ).fit(*datasets.load_orange(return_X_y=True))  # fmt: skip
    assert model.converged_
    assert model.loglik_ == pytest.approx(-131.5719, abs=1e-3)
    assert_allclose([*model.coef_, model.sigma2_], [192.05, 727.91, 348.07, 61.51], rtol=1e-3)


def test_theophylline_reaches_the_maximum_found_on_a_dense_grid(fit_theoph):
    model = fit_theoph("normal", likelihood="exact")
    assert model.converged_
    assert model.loglik_ == pytest.approx(-177.7392, abs=0.01)
    assert_allclose([*model.coef_, model.sigma2_], [-3.2268, 0.4809, -2.4592, 0.5016], atol=2e-3)
    assert model.aic_ == pytest.approx(14 - 2 * model.loglik_)


def test_log_likelihood_defaults_to_the_kind_that_was_fitted(fit_theoph):
    X, y = datasets.load_theoph(return_X_y=True)
    linearised, exact = fit_theoph("normal"), fit_theoph("normal", likelihood="exact")
    assert linearised.log_likelihood(X, y) == pytest.approx(-177.0222, abs=1e-3)
    assert linearised.log_likelihood(X, y, method="exact") == pytest.approx(-177.7526, abs=5e-3)
    assert exact.log_likelihood(X, y) == pytest.approx(exact.loglik_, abs=1e-6)
    assert exact.log_likelihood(X, y) == exact.log_likelihood(X, y, method="exact")
    assert exact.log_likelihood(X, y, method="linearized") > exact.loglik_ + 0.5


@pytest.mark.parametrize("case", dense.CASES)
def test_value_matches_brute_force(study, case):
    run = study(case)
    for rows, y, b in list(run.subjects())[2:12:7]:
        expected = dense.Integrated(run.fitted, rows, y, b, size=36).loglik
        value = run.model.log_likelihood(rows, y, method="exact")
        assert value == pytest.approx(expected, abs=2e-3)


@pytest.mark.lengthy
def test_accuracy_can_be_raised(study):
    run = study("one-effect")
    expected = sum(dense.Integrated(run.fitted, *one, size=80).loglik for one in run.subjects())
    value = run.model.log_likelihood(run.X, run.y, method="exact", integration_tol=1e-6)
    assert value == pytest.approx(expected, abs=36e-6)


def test_an_accuracy_out_of_reach_warns(study):
    run = study("skew-t")
    rows, y, _ = next(run.subjects())
    with pytest.warns(IntegrationWarning, match="integration_tol"):
        value = run.model.log_likelihood(rows, y, method="exact", integration_tol=1e-14)
    assert value == pytest.approx(run.model.log_likelihood(rows, y, method="exact"), abs=2e-3)


@pytest.mark.parametrize("case", [*dense.DISTRIBUTIONS, "ar2", "car1"])
def test_theorem_1_is_exact_for_a_linear_model(case):
    truth = replace(dense.CASES[case][0], eta=dense.line, beta=(10.0, 2.0))
    X, y = dense.balanced(truth, 20, [1.0, 2, 3, 5, 8, 9], seed=0)
    model = SMSNNLMERegressor(**truth.options()).fit(X, y)
    assert model.log_likelihood(X, y, method="exact") == pytest.approx(model.loglik_, abs=1e-5)


@pytest.mark.parametrize("case", ["skew-t", "skew-slash", "power-ar2", "combined-car1"])
def test_an_exact_fit_uses_the_exact_posterior(study, case):
    X, y, model, fitted = run = study(case, likelihood="exact")
    assert model.converged_
    assert model.loglik_ > study(case).model.log_likelihood(X, y, method="exact")
    sd = np.sqrt(model.D_.diagonal())
    for i, (rows, values, b) in list(enumerate(run.subjects()))[2:12:7]:
        grid = dense.Integrated(fitted, rows, values, b)
        assert_allclose(b / sd, grid.effects / sd, atol=5e-3)
        assert model.weights_[i] == pytest.approx(grid.weight, rel=5e-3)
        new = rows.iloc[[0, 0]].assign(t=[9.0, rows["t"].max() + 1])
        expected = [grid.forecast(new.iloc[[j]]) for j in range(2)]
        assert_allclose(model.predict(new), expected, atol=0.05)
        twin = model.condition(rows.assign(id=99), values)
        assert_allclose(twin.predict(new.assign(id=99)), expected, atol=0.05)


def oral_dose(phi, X):
    cl, ka, ke = np.exp(phi)
    return ka * ke / (cl * (ka - ke)) * (np.exp(-ke * X[:, 0]) - np.exp(-ka * X[:, 0]))


def test_value_on_the_boundary_matches_brute_force(fit_theoph):
    X, y = datasets.load_theoph(return_X_y=True)
    model, expected = fit_theoph("skew-t", likelihood="exact"), 0.0
    assert model.boundary_
    X = X.rename(columns={"Subject": "id", "Time": "t"})
    for rows, values, b in dense.subjects(model, X, y.to_numpy()):
        dose = rows["Dose"].iloc[0]
        dosed = dense.Population(lambda phi, X, dose=dose: dose * oral_dose(phi, X))
        with np.errstate(all="ignore"):
            expected += dense.Integrated(dosed.as_fitted(model), rows, values, b).loglik
    assert model.loglik_ == pytest.approx(expected, abs=0.01)


def raised_growth(phi, X):
    return phi[3] + phi[0] / (1 + np.exp((phi[1] - X[:, 0]) / phi[2]))


@pytest.mark.parametrize("distribution", ["normal", "skew-t"])
def test_four_random_effects_match_importance_sampling(distribution):
    D, skewness = np.diag([100, 1, 0.1, 16]), (2.0, -1.0, 0.0, 1.0)
    truth = dense.Population(raised_growth, (100.0, 8.0, 2.0, 20.0), (0, 1, 2, 3), D, skewness)
    truth = truth.under(distribution)
    X, y = dense.balanced(truth, 60, np.arange(0.0, 18, 1.5), seed=0)
    model = SMSNNLMERegressor(**truth.options(nu=truth.nu)).fit(X, y)
    fitted = truth.as_fitted(model)
    for rows, values, b in list(dense.subjects(model, X, y))[:2]:
        spread = dense.Linearised(fitted, rows, values, b).Lambda
        proposal = stats.multivariate_t(b, 1.5 * spread, df=5, seed=0)
        draws = proposal.rvs(150_000)
        w = (draws - fitted.location) @ dense.power(fitted.D, -0.5)
        errors = (values - fitted.curve(rows, draws)) / np.sqrt(fitted.sigma2)
        joint, slant, size = np.hstack([w, errors]), w @ fitted.lam, 4 + len(values)
        if distribution == "normal":
            log_density = stats.multivariate_normal(np.zeros(size)).logpdf(joint)
        else:
            log_density = stats.multivariate_t(np.zeros(size), df=fitted.nu).logpdf(joint)
            slant *= np.sqrt((fitted.nu + size) / (fitted.nu + (joint**2).sum(axis=1)))
            log_density += np.log(2 * special.stdtr(fitted.nu + size, slant))
        log_scale = 0.5 * (np.linalg.slogdet(fitted.D)[1] + len(values) * np.log(fitted.sigma2))
        expected = special.logsumexp(log_density - proposal.logpdf(draws), b=1 / len(draws))
        value = model.log_likelihood(rows, values, method="exact")
        assert value == pytest.approx(expected - log_scale, abs=0.01)


@pytest.mark.slow
def test_exact_fit_removes_the_bias_of_linearising():
    X, y = datasets.make_logistic_growth(20_000, random_state=0)
    model = SMSNNLMERegressor(curves.logistic, random=["asym"], group_col="Subject")
    truth, standard_errors = np.array([200, 700, 350]), np.array([0.08, 0.29, 0.22])
    with pytest.warns(ApproximationWarning):
        assert abs((model.fit(X, y).coef_ - truth) / standard_errors).max() > 3
    model.set_params(likelihood="exact").fit(X, y)
    assert abs((model.coef_ - truth) / standard_errors).max() < 2.5


@pytest.mark.parametrize(
    ("case", "subject"), [("ar2", 0), ("car1", 0), ("diagonal", 0), ("skew-contaminated-normal", 1)]
)
def test_exact_value_of_a_short_subject_matches_brute_force(study, case, subject):
    run = study(case)
    rows, y, b = list(run.subjects())[subject]
    expected = dense.Integrated(run.fitted, rows, y, b).loglik
    assert run.model.log_likelihood(rows, y, method="exact") == pytest.approx(expected, abs=2e-3)


def test_exact_effects_of_a_single_row_match_brute_force(study):
    run = study("skew-t", likelihood="exact")
    (rows, y, b), sd = next(run.subjects()), np.sqrt(run.model.D_.diagonal())
    assert_allclose(b / sd, dense.Integrated(run.fitted, rows, y, b).effects / sd, atol=5e-3)
