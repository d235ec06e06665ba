"""Standard errors and intervals, against the paper, R and closed forms."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.exceptions import MissingGroupsWarning
from sksmsn.inference import parameter_covariance

KINDS = ["score", "hessian", "sandwich"]
THEOPH = datasets.load_theoph(return_X_y=True)
ORANGE = datasets.load_orange(return_X_y=True)


@cache
def theoph(distribution="normal", random=(0, 1), **options):
    return SMSNNLMERegressor(
        curves.one_compartment_oral,
        random=list(random),
        distribution=distribution,
        group_col="Subject",
        **options,
    ).fit(*THEOPH)


def logistic(X, y, **options):
    options = {"random": ["asym"], "group_col": X.columns[0], **options}
    return SMSNNLMERegressor(curves.logistic, **options).fit(X, y)


def one_way(responses, **options):
    """Fit a random intercept to an array of shape (subjects, rows)."""
    X = pd.DataFrame({"id": np.repeat(np.arange(len(responses)), responses.shape[1])})
    options = {"distribution": "normal", **options}
    return SMSNNLMERegressor(group_col="id", **options).fit(X, responses.ravel())


def test_score_kind_matches_the_papers_normal_column():
    model = theoph()
    errors = model.standard_errors("score")
    assert_allclose(errors.iloc[:4], [0.066, 0.280, 0.101, 0.049], atol=1e-3)
    # The paper reports D's symmetric root, which is diagonal here to three decimals.
    d11, d22 = np.sqrt(model.D_.diagonal())
    assert_allclose(
        errors.iloc[4:] / [2 * d11, d11 + d22, 2 * d22], [0.072, 0.046, 0.239], atol=1e-3
    )


def test_score_kind_matches_the_papers_skew_t_column_on_the_boundary():
    errors = theoph("skew-t").standard_errors("score")
    assert_allclose(errors.iloc[:4], [0.163, 0.317, 0.078, 0.114], atol=2e-3)
    assert errors.attrs["reasons"]["nu"] == "the score kind holds it fixed"


def test_default_is_the_hessian_kind():
    errors = theoph().standard_errors()
    assert errors.attrs == {"kind": "hessian", "reasons": {}}
    assert_allclose(errors.iloc[:3], [0.059, 0.197, 0.052], atol=5e-4)


def test_orange_matches_nlme():
    # fit <- nlme(circumference ~ SSlogis(age, Asym, xmid, scal), Orange, start = c(190, 720, 350),
    #             fixed = Asym + xmid + scal ~ 1, random = Asym ~ 1); vcov(fit); intervals(fit)
    model = logistic(*ORANGE, distribution="normal")
    assert_allclose(model.standard_errors().iloc[:3], [15.4463, 33.6119, 25.9586], rtol=0.01)
    limits = np.sqrt(model.conf_int().iloc[3:])
    assert_allclose(limits, [[6.0909, 10.1074], [16.6782, 59.4278]], rtol=0.005)


def test_covariates_and_power_errors_match_nlme():
    # fit <- nlme(weight ~ SSlogis(Time, Asym, xmid, scal), Soybean, weights = varPower(),
    #             fixed = list(Asym ~ Variety, xmid + scal ~ 1), random = Asym ~ 1,
    #             start = c(17, 0, 52, 7.5)); vcov(fit); intervals(fit)
    X, y = datasets.load_soybean(return_X_y=True)
    options = {"covariates": {"asym": ["Variety"]}, "error_model": "power"}
    model = logistic(X.drop(columns="Year"), y, distribution="normal", **options)
    ratio = model.standard_errors()[model.coef_names_] / [0.76058, 1.02130, 0.42235, 0.094544]
    assert ratio.between(0.999, 1.3).all()
    assert_allclose(model.conf_int().loc["theta"], [0.8576, 0.9806], atol=0.005)


@pytest.mark.parametrize("correlation", ["ar1", "car1"])
def test_serial_correlation_matches_nlme(correlation):
    # fit <- lme(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), Ovary, ~ 1 | Mare,
    #            correlation = corAR1(), method = "ML"); vcov(fit); intervals(fit)
    X, y = datasets.load_ovary(return_X_y=True)
    angle = 2 * np.pi * X["Time"]
    X = X[["Mare"]].assign(sin=np.sin(angle), cos=np.cos(angle))
    model = SMSNNLMERegressor(distribution="normal", correlation=correlation, group_col="Mare")
    errors = model.fit(X, y).standard_errors()
    assert_allclose(errors.iloc[:3], [0.90174, 0.49351, 0.50318], rtol=0.02)
    assert_allclose(model.conf_int().loc[correlation], [0.4795, 0.6942], atol=0.005)
    assert errors[correlation] == pytest.approx((0.6942 - 0.4795) / 3.92, rel=0.02)


@pytest.mark.parametrize("kind", ["hessian", "sandwich"])
@pytest.mark.parametrize("spread", [2, 1e4])
def test_balanced_intercept_gives_the_t_interval_of_the_subjects_means(kind, spread):
    rng = np.random.default_rng(0)
    responses = spread * rng.normal(size=(5, 1)) + rng.normal(size=(5, 8))
    expected = stats.ttest_1samp(responses.mean(axis=1), 0).confidence_interval(0.9)
    assert_allclose(one_way(responses).conf_int(0.9, kind).iloc[0], expected, rtol=1e-3)


def test_regression_with_nearly_collinear_terms_gives_the_textbook_errors():
    rng = np.random.default_rng(0)
    year = rng.uniform(2000, 2030, 40)
    X, y = np.column_stack([year, year**2]), rng.normal(size=40) * (year - 1995)
    with pytest.warns(MissingGroupsWarning):
        model = SMSNNLMERegressor(distribution="normal").fit(X, y)
    design = np.column_stack([np.ones(40), X])
    inverse = np.linalg.pinv(design)
    residuals = y - design @ (inverse @ y)
    ordinary = np.linalg.norm(inverse, axis=1) * np.sqrt(residuals @ residuals / 37)
    half_width = model.conf_int().diff(axis=1)["upper"] / 2
    assert_allclose(half_width.iloc[:3], stats.t.ppf(0.975, 37) * ordinary, rtol=1e-3)
    white = np.linalg.norm(inverse * residuals, axis=1)
    assert_allclose(model.standard_errors("sandwich").iloc[:3], white, rtol=1e-3)


def test_exact_fit_matches_the_curvature_of_the_closed_form():
    X, y = ORANGE
    model = logistic(X, y, distribution="normal", likelihood="exact")
    rows = y.to_numpy().reshape(5, 7)

    def loglik(v):
        shape = curves.logistic([1, v[1], v[2]], X["age"].to_numpy(float)[:7])
        covariance = v[3] * np.eye(7) + v[4] * np.outer(shape, shape)
        return stats.multivariate_normal(v[0] * shape, covariance).logpdf(rows).sum()

    at = np.array([*model.coef_, model.sigma2_, model.D_[0, 0]])
    steps = np.diag(1e-3 * at)
    hessian = [
        [sum(s * t * loglik(at + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    expected = steps @ np.linalg.inv(-np.array(hessian) / 4) @ steps
    assert_allclose(model.standard_errors(), np.sqrt(expected.diagonal()), rtol=2e-3)
    assert_allclose(parameter_covariance(model).iloc[:3, :3], expected[:3, :3], rtol=5e-3)


@pytest.mark.parametrize("distribution", ["skew-t", "skew-slash", "skew-contaminated-normal"])
def test_kinds_agree_in_a_large_sample(distribution):
    data = datasets.make_logistic_growth(1000, distribution=distribution, random_state=0)
    nu = {"skew-t": 4, "skew-slash": 2}.get(distribution, (0.3, 0.3))
    model = logistic(*data, distribution=distribution, nu=nu)
    for kind in ("score", "sandwich"):
        assert_allclose(model.standard_errors(kind), model.standard_errors(), rtol=0.2)


@pytest.mark.parametrize(("y_unit", "t_unit"), [(1e-6, 1e6), (1e6, 1e-6)])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_units_do_not_matter(y_unit, t_unit, seed):
    X, y = datasets.make_logistic_growth(30, random_state=seed)
    model, scaled = logistic(X, y), logistic(X.assign(Time=X["Time"] * t_unit), y * y_unit)
    units = np.array([y_unit, t_unit, t_unit, y_unit**2, y_unit**2, 1, 1])
    for kind in KINDS:
        assert_allclose(
            scaled.standard_errors(kind) / units, model.standard_errors(kind), rtol=2e-3
        )
    assert_allclose(scaled.conf_int().div(units, axis=0), model.conf_int(), rtol=5e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"distribution": "skew-t"},
        {"distribution": "skew-t", "random": ()},
        {"distribution": "skew-t", "likelihood": "exact"},
        {"distribution": "skew-t", "solver": "ecme"},
        {"distribution": "normal", "random": (0, 1, 2)},
        {"distribution": "skew-contaminated-normal", "covariance": "diag"},
        {"distribution": "t", "nu": 4, "correlation": "ar2"},
        {"distribution": "slash", "error_model": "combined", "correlation": "car1"},
    ],
    ids=str,
)
def test_every_structure_has_errors_or_reasons_and_intervals_in_range(options):
    model = theoph(**options)
    for kind in KINDS:
        errors, limits = model.standard_errors(kind), model.conf_int(0.999, kind)
        assert len(errors) == model.n_params_
        assert list(errors.index[:3]) == model.coef_names_
        assert (errors.iloc[:3] > 0).all()
        assert set(errors.index[errors.isna()]) == set(errors.attrs["reasons"])
        assert limits["lower"].isna().equals(errors.isna())
        limits = limits.dropna()
        assert (limits["lower"] < limits["upper"]).all()
        assert (limits.filter(regex=r"sigma2|nu|theta|car1|D\[(.*),\1\]", axis=0) >= 0).all(
            axis=None
        )
        assert (abs(limits.filter(regex="nu[12]|ar2|car1", axis=0)) <= 1).all(axis=None)


def test_few_subjects():
    model = logistic(*ORANGE)
    score, default = model.standard_errors("score"), model.standard_errors()
    assert score.isna().all()
    assert "more than 6 subjects" in score.attrs["reasons"]["asym"]
    assert_allclose(default.iloc[:3], [15.4463, 33.6119, 25.9586], rtol=0.05)  # nlme's, as above
    assert default.attrs["reasons"] == {
        "lambda[asym]": "λ is infinite on the boundary ‖δ‖ = 1",
        "nu": "ν is at an end of its range",
    }


@pytest.mark.parametrize("distribution", ["normal", "skew-normal"])
def test_zero_variance(distribution):
    responses = np.random.default_rng(0).normal(size=(10, 5))
    responses -= responses.mean(axis=1, keepdims=True)
    errors = one_way(responses, distribution=distribution).standard_errors()
    assert errors["intercept"] == pytest.approx(responses.std() / np.sqrt(50), rel=1e-3)
    assert "variance is zero" in errors.attrs["reasons"]["D[intercept,intercept]"]


@pytest.mark.filterwarnings("ignore:.*row")
@pytest.mark.parametrize("kind", KINDS)
def test_variances_that_cannot_be_told_apart_have_no_errors(kind):
    responses = np.random.default_rng(0).normal(size=(200, 1))
    errors = one_way(responses).standard_errors(kind)
    assert errors["intercept"] == pytest.approx(responses.std() / np.sqrt(200), rel=0.05)
    assert errors.iloc[1:].isna().all()


def test_conditioned_and_unpickled_models_use_the_training_data():
    (X, y), model = THEOPH, theoph("skew-t")
    for other in (model.condition(X[:5], y[:5] + 1), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(other.conf_int(), model.conf_int())


def test_a_coefficient_keeps_its_name():
    X, y = datasets.make_logistic_growth(random_state=0)
    X = X.rename(columns={"Time": "nu"})
    model = SMSNNLMERegressor(distribution="t", group_col="Subject").fit(X, y)
    assert list(model.standard_errors().index[[1, -1]]) == ["nu", "nu_"]


def test_bad_arguments():
    with pytest.raises(ValueError, match="Did you mean 'hessian'"):
        theoph().standard_errors("Hessian")
    with pytest.raises(ValueError, match="between 0 and 1"):
        theoph().conf_int(95)
    for method in ("standard_errors", "conf_int", "summary"):
        with pytest.raises(NotFittedError):
            getattr(SMSNNLMERegressor(), method)()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_subjects", "sigma2_b", "most"),
    [(25, 25, 0.97), (25, 100, 0.97), (25, 625, 0.97), (6, 100, 0.99), (5, 100, 0.99)],
)
def test_default_intervals_cover(n_subjects, sigma2_b, most):
    beta, hits = np.array([200, 700, 350]), []
    for sample in range(2000):
        seed = [n_subjects, sigma2_b, sample]
        data = datasets.make_logistic_growth(n_subjects, sigma2_b=sigma2_b, random_state=seed)
        lower, upper = logistic(*data, nu=4, init=beta).conf_int().to_numpy()[:3].T
        hits.append((lower < beta) & (beta < upper))
    coverage = np.mean(hits, axis=0)
    print(f"{n_subjects} subjects, σ_b² = {sigma2_b}: {coverage}")
    assert np.all((coverage >= 0.93) & (coverage <= most))
