"""The penalty, held coefficients, and intervals that allow for estimation."""

import pickle
import warnings

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.base import clone

from sksmsn import SMSNNLMERegressor, curves, datasets, dosing, inference

pytestmark = pytest.mark.filterwarnings("error")

X, y = datasets.load_theoph(return_X_y=True)
ORANGE = datasets.load_orange(return_X_y=True)


def orange(**options):
    options = {"random": ["asym"], "distribution": "normal", "group_col": "Tree"} | options
    return SMSNNLMERegressor(curves.logistic, **options).fit(*ORANGE)


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
@pytest.mark.parametrize("covariance", ["full", "diag"])
@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS)
def test_a_penalised_fit_is_inside_the_boundary(distribution, covariance, likelihood):
    model = orange(
        random=None,
        distribution=distribution,
        covariance=covariance,
        likelihood=likelihood,
        penalty=1,
    )
    assert model.converged_
    assert not model.boundary_
    assert model.standard_errors().filter(regex="lambda|D").notna().all()
    assert np.isfinite(model.summary().random_effects["sd"]).all()
    assert model.loglik_ == pytest.approx(model.log_likelihood(*ORANGE), abs=1e-3)


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
def test_the_penalised_fit_maximises_the_dense_formula(likelihood):
    truth = dense.Population(dense.line, (10.0, 2.0), (0,), np.array([[9.0]]), (4.0,))
    X, y = dense.balanced(truth, 20, [1.0, 3, 4, 8], seed=0)
    model = SMSNNLMERegressor(**truth.options(penalty=1, likelihood=likelihood)).fit(X, y)

    def objective(v):
        a, b, sigma2, D, lam, nu = v
        at = dense.Population(dense.line, (a, b), (0,), np.array([[D]]), (lam,), sigma2, nu=nu)
        loglik = sum(dense.Linearised(at, *one).loglik for one in dense.subjects(model, X, y))
        return loglik + np.log(D) / 2 - 1.376 * np.log(1 + lam**2) - np.log(nu / (nu - 2))

    ours = np.array([*model.coef_, model.sigma2_, model.D_[0, 0], model.lambda_[0], model.nu_])
    errors = model.standard_errors().to_numpy()
    assert_allclose(optimize.approx_fprime(ours, objective, 1e-5 * errors) * errors, 0, atol=0.03)


def test_the_penalty_is_disclosed_and_kept(fit_theoph):
    model = fit_theoph("skew-t", penalty=1)
    assert "standard errors allow for that" in " ".join(str(model.summary()).split())
    replicates = inference.bootstrap(model, n_resamples=10, random_state=0).replicates
    assert (replicates.filter(like="lambda").abs() < 20).all(axis=None)
    with pytest.warns(UserWarning, match="does not allow for the penalty"):
        inference.likelihood_ratio_test(fit_theoph("t", penalty=1), model)
    warm = pickle.loads(pickle.dumps(fit_theoph("skew-t"))).set_params(penalty=1, warm_start=True)
    assert warm.fit(X, y).loglik_ == pytest.approx(model.loglik_, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": 5}, "outweighs the 5 subjects"),
        ({"penalty": 1, "solver": "ecme"}, "penalty or fixed"),
        ({"fixed": {"scale": 1}}, "Did you mean 'scal'"),
        ({"fixed": ["scal"]}, "must be a dict"),
        ({"fixed": {"scal": np.nan}}, "finite number"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        orange(**options)


def test_a_held_coefficient_matches_nlme():
    # nlme(circumference ~ SSlogis(age, A, m, 400), Orange, A + m ~ 1, A ~ 1 | Tree,
    #      start = c(200, 750))
    model = orange(fixed={"scal": 400}, init={"asym": 200, "xmid": 750})
    assert model.loglik_ == pytest.approx(-133.030, abs=1e-3)
    assert (model.coef_[2], model.n_params_) == (400, 4)
    assert model.standard_errors().attrs["reasons"] == {"scal": "it is held fixed"}
    assert inference.likelihood_ratio_test(model, orange()).df == 1
    assert (inference.bootstrap(model, n_resamples=3).replicates["scal"] == 400).all()


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
@pytest.mark.parametrize("case", ["covariates", "power-ar2"])
def test_holding_coefficients_at_their_estimates_changes_nothing(study, case, likelihood):
    X, y, free, _ = study(case, likelihood=likelihood)
    held = dict(list(zip(free.coef_names_, free.coef_, strict=True))[:2])
    model = clone(free).set_params(fixed=held).fit(X, y)
    assert model.loglik_ == pytest.approx(free.loglik_, abs=0.02)
    assert_array_equal(model.coef_[:2], free.coef_[:2])
    assert model.D_[0, 0] > 0


def test_profile_limits_of_a_balanced_mean_have_their_closed_form():
    rng = np.random.default_rng(0)
    X, y = (
        pd.DataFrame({"id": np.arange(8).repeat(4)}),
        rng.normal(size=32) + np.arange(8).repeat(4),
    )
    model = SMSNNLMERegressor(distribution="normal", group_col="id").fit(X, y)
    means = y.reshape(8, 4).mean(axis=1)
    half = means.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.9, 1) / 8))
    limits = model.conf_int(0.9, kind="profile").loc["intercept"]
    assert_allclose(limits - means.mean(), [-half, half], rtol=0.005)


def test_intervals_approach_students_for_a_balanced_mean():
    X, rng = pd.DataFrame({"id": np.arange(10).repeat(4)}), np.random.default_rng(0)
    y = 10 * rng.normal(size=10).repeat(4) + rng.normal(0, 0.1, 40)
    model = SMSNNLMERegressor(distribution="normal", group_col="id").fit(X, y)
    new, sd = pd.DataFrame({"id": [99]}), y.reshape(10, 4).mean(axis=1).std(ddof=1)
    exact = 2 * stats.t.ppf(0.95, 9) * sd
    assert (
        np.ptp(model.predict_interval(new, confidence=0.9, plug_in=True)) < 0.85 * exact * 1.1**0.5
    )
    assert np.ptp(model.predict_interval(new, confidence=0.9)) == pytest.approx(
        exact * 1.1**0.5, rel=0.1
    )
    band = model.predict_interval(new, confidence=0.9, kind="population")
    assert np.ptp(band) == pytest.approx(exact * 0.1**0.5, rel=0.02)


@pytest.mark.lengthy
def test_a_subjects_curve_is_covered_after_refitting():
    truth, covered = dense.Population(random=(0,), D=np.array([[100.0]]), skewness=(5.0,)), []
    times, rng = np.arange(2.0, 13, 2), np.random.default_rng(0)
    for _ in range(60):
        b = 10 * abs(rng.standard_t(5, (10, 1))) + truth.location
        X = pd.DataFrame({"id": np.arange(10).repeat(6), "t": np.tile(times, 10)})
        with warnings.catch_warnings(action="ignore"):
            model = SMSNNLMERegressor(**truth.options())
            model.fit(X, rng.normal(truth.curve(X[:6], b).ravel(), 2))
        later = pd.DataFrame({"id": np.arange(10), "t": 30.0})
        own = truth.curve(later[:1], b)[:, 0]
        limits = [
            model.predict_interval(later, kind="curve", plug_in=flag) for flag in (True, False)
        ]
        covered.append(
            [np.mean((low <= own) & (own <= high)) for low, high in map(np.transpose, limits)]
        )
    plug_in, default = np.mean(covered, axis=0)
    assert plug_in < 0.85 < 0.9 < default


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
def test_intervals_on_the_boundary_are_wider_and_repeatable(fit_theoph, likelihood):
    model, later = fit_theoph("skew-t", likelihood=likelihood), X.tail(1).assign(Time=30.0)
    limits = model.predict_interval(later, kind="curve")
    assert model.boundary_
    assert np.ptp(limits) > 2 * np.ptp(model.predict_interval(later, kind="curve", plug_in=True))
    assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict_interval(later, kind="curve"), limits
    )
    with pytest.raises(ValueError, match="Drop plug_in"):
        model.predict_interval(later, kind="population", plug_in=True)


@pytest.mark.parametrize("case", ["normal", "skew-t", "skew-contaminated-normal", "covariates"])
def test_median_and_mean_curves_match_simulation(study, case):
    _, _, model, fitted = study(case)
    new = pd.DataFrame({"t": [2.0, 8, 20, 8]} | dict.fromkeys(fitted.shifts, 1.5))
    noiseless = dense.replace(fitted, sigma2=1e-12)
    drawn = noiseless.draw(new[:3], 200_000, np.random.default_rng(0))[:, [0, 1, 2, 1]]
    for kind, expected in (("median", np.median(drawn, axis=0)), ("mean", drawn.mean(axis=0))):
        assert_allclose(model.predict_population(new, kind=kind), expected, atol=0.12)


def test_a_mean_that_does_not_exist_is_reported():
    X, y = dense.balanced(dense.Population().under("t"), 20, [4.0, 8, 12], seed=0)
    model = SMSNNLMERegressor(
        lambda t, a, b: np.exp(a) * t**b, init={"a": 1, "b": 1}, random=["a"], distribution="t",
        nu=1.2, group_col="id",
    ).fit(X, y)  # fmt: skip
    with pytest.warns(UserWarning, match='may not exist.*kind="median"'):
        model.predict_population(X[:2], kind="mean")


def test_a_population_curve_far_from_the_subjects_is_reported():
    truth = dense.Population(dense.line, (10.0, 2.0), (0,), np.array([[100.0]]), (20.0,), nu=1.2)
    X, y = dense.balanced(truth, 60, [1.0, 3, 4, 8], seed=0)
    with pytest.warns(UserWarning, match='above .*% of the data.*kind="median".*penalty=1'):
        model = SMSNNLMERegressor(**truth.options(nu=1.2)).fit(X, y)
    assert np.mean(y < model.predict_population(X, kind="median")) == pytest.approx(0.5, abs=0.12)


def test_subject_parameters_give_the_subjects_curves(study):
    X, y, model, _ = study("covariates")
    table = model.condition(X[:1].assign(id=99), y[:1]).subject_parameters()
    assert (table.index.name, table.index[-1], table.shape) == ("id", 99, (37, 3))
    assert_allclose(
        dense.growth(table.loc[X["id"]].to_numpy().T, X[["t"]].to_numpy()), model.predict(X)
    )


def test_derived_quantities_follow_the_coefficients(fit_theoph):
    model = fit_theoph("normal")
    table = inference.derive(
        model,
        lambda c: {"cl": np.exp(c["log_cl"]), "ke": c["log_ke"], "v": c.iloc[0] - c.iloc[2]},
        0.9,
    )
    limits, V = model.conf_int(0.9), inference.parameter_covariance(model).to_numpy()
    assert_allclose(table.loc["cl", ["lower", "upper"]], np.exp(limits.loc["log_cl"]))
    assert_allclose(table.loc["ke", ["lower", "upper"]], limits.loc["log_ke"])
    assert table.loc["v", "std_error"] == pytest.approx(np.sqrt(V[0, 0] + V[2, 2] - 2 * V[0, 2]))
    with pytest.raises(ValueError, match="Did you mean 'log_ke'"):
        inference.derive(model, lambda c: c["logke"])
    with pytest.raises(TypeError, match="a number or a dict"):
        inference.derive(model, lambda c: c.to_numpy())


def test_derived_quantities_from_a_bootstrap(fit_theoph):
    result = inference.bootstrap(fit_theoph("normal"), n_resamples=20, random_state=0)
    row = inference.derive(result, lambda c: c.sum()).iloc[0]
    sums = result.replicates.iloc[:, :3].sum(axis=1)
    assert_allclose(row.iloc[1:], [sums.std(), *sums.quantile([0.025, 0.975])])


def test_the_summary_shows_only_figures_that_mean_something(fit_theoph):
    model, heavy = fit_theoph("skew-t"), fit_theoph("t", nu=1.5)
    text = str(model.summary())
    assert f"Residual SD     {np.sqrt(model.sigma2_) * stats.t.std(model.nu_):.4g}" in text
    assert "963" not in text
    assert "δ" not in next(line for line in text.splitlines() if "Std. dev." in line)
    assert "penalty=1" in text
    quartile = 2 * stats.t.ppf(0.75, 1.5) / 1.349
    summary = heavy.summary()
    assert_allclose(
        summary.random_effects["robust_sd"], quartile * heavy.D_.diagonal() ** 0.5, 0.01
    )
    assert f"{quartile * heavy.sigma2_**0.5:.4g} (robust" in str(summary)
    assert "nu=4" in str(summary)


@pytest.mark.lengthy
def test_a_weakly_determined_coefficient_leaves_intervals_accurate():
    # A second compartment that the data hardly show sends some draws far from the fit.
    X, y = datasets.load_theoph(return_X_y=True)
    X = X.assign(REGIMEN=[dosing.Regimen(dose) for dose in X["Dose"]])
    model = SMSNNLMERegressor(
        curves.compartments(2, oral=True), random=["log_cl", "log_v"], distribution="normal",
        group_col="Subject",
    ).fit(X, y)  # fmt: skip
    limits = model.predict_interval(X[X["Time"] == 0])  # where every curve is zero
    assert_allclose(abs(limits), 1.96 * model.sigma2_**0.5, rtol=0.04)
    assert_array_equal(
        model.predict_population(X, "median"), model.predict_population(X, kind="median")
    )
