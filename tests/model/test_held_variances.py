"""`fixed` holds σ², θ and variances. Held covariates may be constant, and one subject may do."""

import pickle
from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sksmsn import SMSNNLMERegressor, curves, datasets, inference

pytestmark = pytest.mark.filterwarnings("error", "ignore::sksmsn.exceptions.ApproximationWarning")
LINE = dense.Population(eta=dense.line, beta=(10.0, 2.0), D=np.array([[4.0, 0.6], [0.6, 0.5]]))
TIMES = np.arange(5.0)


def reported(model):
    return model.summary().parameters["estimate"]


def soybean(**options):
    model = SMSNNLMERegressor(
        curves.logistic, random=["asym", "xmid"], group_col="Plot", feature_cols=["Time"], **options
    )
    return model.fit(*datasets.load_soybean(return_X_y=True))


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
@pytest.mark.parametrize(
    "held",
    [{"sigma2": 2.0}, {"D[phi0,phi0]": 9.0}, {"D[phi0,phi0]": 2, "D[phi1,phi1]": 1, "sigma2": 5}],
    ids=["sigma2", "one variance", "all three"],
)
def test_the_maximum_is_that_of_the_dense_likelihood(held, likelihood):
    truth = LINE.under("normal")
    X, y = dense.balanced(truth, 40, TIMES, seed=0)
    Z = np.column_stack([np.ones(5), TIMES])

    def loss(x):
        names = "D[phi0,phi0]", "D[phi1,phi1]", "sigma2"
        a, b, sigma2 = map(held.get, names, np.exp(x[2:5]))
        covariance = np.tanh(x[5]) * np.sqrt(a * b)
        V = Z @ np.array([[a, covariance], [covariance, b]]) @ Z.T + sigma2 * np.eye(5)
        return -stats.multivariate_normal(Z @ x[:2], V).logpdf(y.reshape(-1, 5)).sum()

    best = optimize.minimize(loss, [10, 2, 1, 0, 1, 0])
    model = SMSNNLMERegressor(**truth.options(fixed=held, likelihood=likelihood)).fit(X, y)
    assert model.loglik_ == pytest.approx(-best.fun, abs=0.005)
    assert model.n_params_ == 6 - len(held)
    assert_allclose(reported(model)[list(held)], list(held.values()), rtol=1e-12)

    errors = model.standard_errors()
    assert errors.attrs["reasons"] == dict.fromkeys(held, "it is held fixed")
    assert_allclose(errors.iloc[:2], dense.wald_errors(loss, best.x)[:2], rtol=0.01)


@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS)
def test_holding_the_estimates_changes_nothing_and_other_values_lose(distribution):
    truth = replace(LINE, skewness=(2.0, 0.0)).under(distribution)
    X, y = dense.balanced(truth, 80, TIMES, seed=1)
    free = SMSNNLMERegressor(**truth.options()).fit(X, y)
    own = reported(free)[["D[phi0,phi0]", "sigma2"]]
    same = SMSNNLMERegressor(**truth.options(fixed=own)).fit(X, y)
    assert same.loglik_ == pytest.approx(free.loglik_, abs=0.005)

    moved = SMSNNLMERegressor(**truth.options(fixed=own * [3, 0.5])).fit(X, y)
    assert_allclose([moved.D_[0, 0], moved.sigma2_], own * [3, 0.5], rtol=1e-12)
    assert moved.loglik_ < free.loglik_ - 0.5
    dense_loglik = sum(
        dense.Linearised(truth.as_fitted(moved), *one).loglik for one in dense.subjects(moved, X, y)
    )
    assert moved.loglik_ == pytest.approx(dense_loglik, abs=0.01)


@pytest.mark.parametrize(("theta", "same"), [(1.0, "proportional"), (0.0, "constant")])
def test_a_held_power_is_a_simpler_error_model(theta, same):
    options = {"distribution": "normal", "likelihood": "linearized"}
    held = soybean(error_model="power", fixed={"theta": theta}, **options)
    simple = soybean(error_model=same, **options)
    assert held.aic_ == pytest.approx(simple.aic_, abs=1e-3)
    assert_allclose(held.standard_errors().iloc[:4], simple.standard_errors().iloc[:4], rtol=0.01)


@pytest.mark.parametrize(
    "names",
    [["sigma2[F]"], ["sigma2[P]"], ["sigma2[F]", "sigma2[P]"], ["theta[P]", "sigma2[P]"]],
    ids="+".join,
)
@pytest.mark.parametrize("error_model", ["power", "combined"])
def test_each_level_can_be_held(names, error_model):
    options = {"distribution": "normal", "error_model": error_model, "error_by": "Variety"}
    free = soybean(**options)
    own = reported(free)[names]
    assert soybean(fixed=own, **options).loglik_ == pytest.approx(free.loglik_, abs=0.005)
    moved = soybean(fixed=1.3 * own, **options)
    assert_allclose(reported(moved)[names], 1.3 * own, rtol=1e-12)
    assert moved.converged_


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
def test_it_holds_in_warm_starts_pickles_and_refits(likelihood):
    X, y = datasets.load_theoph(return_X_y=True)
    held = {"sigma2": 0.8, "D[log_ka,log_ka]": 0.2}
    model = SMSNNLMERegressor(
        curves.one_compartment_oral,
        random=["log_cl", "log_ka"],
        distribution="skew-normal",
        penalty=1,
        likelihood=likelihood,
        warm_start=True,
        group_col="Subject",
    )
    model = pickle.loads(pickle.dumps(model.fit(X, y).set_params(fixed=held).fit(X, y)))
    assert_allclose([model.sigma2_, model.D_[1, 1]], [0.8, 0.2], rtol=1e-12)
    replicates = inference.bootstrap(model, n_resamples=3, random_state=0).replicates
    assert_allclose(replicates[list(held)], [[0.8, 0.2]] * 3, rtol=1e-12)
    assert np.isfinite(model.predict_interval(X[:3])).all()


def test_a_held_variance_can_be_tested(fit_theoph):
    full = fit_theoph("normal")
    X, y = datasets.load_theoph(return_X_y=True)
    reduced = SMSNNLMERegressor(**full.get_params() | {"fixed": {"sigma2": 0.8}}).fit(X, y)
    assert inference.likelihood_ratio_test(reduced, full).df == 1

    both = {"fixed": {"sigma2": 0.6, "D[log_cl,log_cl]": 0.03}}
    other = SMSNNLMERegressor(**full.get_params() | both).fit(X, y)
    with pytest.warns(UserWarning, match="not nested in their held variances"):
        inference.likelihood_ratio_test(other, reduced)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"sigma2": 0}}, "'sigma2' is a variance, so it must be positive"),
        ({"fixed": {"D[asym,asym]": 0}}, "leave the parameter out of random"),
        ({"fixed": {"D[scal,scal]": 1}}, r"D\[scal,scal\].*D\[asym,asym\]"),
        ({"fixed": {"D[asym,xmid]": 0}}, 'covariance="diag"'),
        ({"fixed": {"nu": 4}}, "Use the argument nu"),
        ({"fixed": {"theta": 1}}, "'theta'"),
        ({"fixed": {"theta": -1}, "error_model": "combined"}, "at least 0"),
        ({"fixed": {"sigma2": 1}, "error_by": "Variety"}, r"sigma2\[F\]"),
        ({"fixed": {"sigma2": 1}, "solver": "ecme"}, "penalty or fixed"),
    ],
)
def test_what_cannot_be_held_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        soybean(**options)


def test_a_held_coefficients_covariate_may_be_constant():
    X, y = datasets.load_orange(return_X_y=True)
    X = X.assign(dose=2.0, soil=pd.Categorical(["sand"] * len(X), ["clay", "sand", "silt"]))
    options = {"random": ["asym"], "distribution": "normal", "group_col": "Tree"}
    plain = SMSNNLMERegressor(curves.logistic, feature_cols=["age"], **options).fit(X, y)
    model = SMSNNLMERegressor(curves.logistic, covariates={"asym": ["dose", "soil"]}, **options)
    with pytest.raises(ValueError, match="'soil' is constant"):
        model.fit(X, y)

    model.set_params(fixed={"asym.dose": 5.0, "asym.soil[sand]": 7.0}).fit(X, y)
    assert model.aic_ == pytest.approx(plain.aic_, abs=1e-4)
    assert model.coef_[0] == pytest.approx(plain.coef_[0] - 17, abs=0.01)
    on_clay = model.predict_population(X[:1].assign(soil="clay", age=1e5))
    assert on_clay == pytest.approx(plain.coef_[0] - 7, abs=0.01)


@pytest.mark.parametrize("with_ids", [True, False])
def test_one_subject_is_fitted_by_least_squares(with_ids):
    X, y = datasets.load_theoph(return_X_y=True)
    X, y = X[:11], y[:11]
    model = SMSNNLMERegressor(curves.one_compartment_oral, distribution="normal", random=[])
    model.set_params(group_col="Subject" if with_ids else None).fit(X, y)
    # summary(nls(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, subset = Subject == 1))
    names = ["log_ke", "log_ka", "log_cl"]
    assert_allclose(reported(model)[names], [-2.9196, 0.5752, -3.9159], atol=2e-4)
    assert model.sigma2_ == pytest.approx(0.732**2 * 8 / 11, rel=2e-3)
    assert (model.summary().parameters["df"][names] == 8).all()

    with pytest.raises(ValueError, match=r"random=\[\]"):
        model.set_params(random=None, group_col="Subject").fit(X, y)


def test_the_summary_prints_what_is_held():
    model = soybean(distribution="normal", fixed={"scal": 8.0, "sigma2": 1.5, "D[asym,asym]": 20.0})
    summary = model.summary()
    held = [line.split()[:3] for line in str(summary).splitlines() if " fixed" in line]
    for row in ["scal", "8"], ["sigma2", "1.5"], ["D[asym,asym]", "20"]:
        assert [*row, "fixed"] in held
    assert summary.to_html().count(">fixed<") == 3
