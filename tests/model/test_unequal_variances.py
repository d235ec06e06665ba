"""`error_by`, `weight_col` and blocks of D, against nlme 3.1-162 and the dense formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from sksmsn import SMSNNLMERegressor, curves, datasets, diagnostics, inference
from sksmsn._components.mixing import DISTRIBUTIONS
from sksmsn._kernels.coordinates import unpack
from sksmsn._solvers.exact.criterion import ExactCriterion
from sksmsn._solvers.exact.integral import integrate
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.threads import Threads

pytestmark = pytest.mark.filterwarnings("error")


def normal(eta=None, **options):
    return SMSNNLMERegressor(eta, distribution="normal", **options)


def uptake(conc, asym, lrc, c0):
    return asym * (1 - np.exp(-np.exp(lrc) * (conc - c0)))


def ovary():
    X, y = datasets.load_ovary(return_X_y=True)
    angle = 2 * np.pi * X["Time"]
    return X.assign(sin=np.sin(angle), cos=np.cos(angle), odd=X["Mare"].astype(int) % 2), y


def test_error_by_is_var_ident():
    # nlme(uptake ~ SSasympOff(conc, Asym, lrc, c0), CO2, fixed = Asym + lrc + c0 ~ 1,
    #      random = Asym ~ 1, start = c(32, -4.6, 49), weights = varIdent(form = ~1 | Type))
    init = {"asym": 30, "lrc": -5, "c0": 50}
    model = normal(uptake, init=init, random=["asym"], error_by="Type", group_col="Plant")
    model.fit(*datasets.load_co2(return_X_y=True))
    assert model.loglik_ == pytest.approx(-204.2829, abs=2e-3)
    assert_allclose(model.coef_, [32.457, -4.6501, 46.781], rtol=2e-4)
    expected = {"Quebec": 5.39539, "Mississippi": 5.39539 * 0.7115866**2}
    assert model.sigma2_by_level_ == pytest.approx(expected, rel=1e-3)
    assert (model.sigma2_, model.n_params_) == (model.sigma2_by_level_["Quebec"], 6)
    assert model.standard_errors().index[3:5].tolist() == ["sigma2[Quebec]", "sigma2[Mississippi]"]
    assert f"Residual SD, Type Mississippi  {expected['Mississippi'] ** 0.5:.2f}" in str(
        model.summary()
    )


def test_each_level_has_its_own_power():
    # nlme(weight ~ SSlogis(Time, Asym, xmid, scal), Soybean, fixed = Asym + xmid + scal ~ 1,
    #      random = Asym ~ 1, start = c(19, 55, 8), weights = varComb(
    #      varIdent(form = ~1 | Variety), varPower(form = ~fitted(.) | Variety)))
    model = normal(
        curves.logistic, random=["asym"], error_model="power", error_by="Variety",
        feature_cols=["Time"], group_col="Plot",
    ).fit(*datasets.load_soybean(return_X_y=True))  # fmt: skip
    assert model.loglik_ == pytest.approx(-381.0290, abs=0.02)
    assert_allclose(model.error_params_, [0.9008685, 0.9310752], rtol=2e-3)


def test_levels_go_with_serial_correlation():
    # lme(follicles ~ Time, Ovary, random = ~1 | Mare, method = "ML",
    #     weights = varIdent(form = ~1 | odd), correlation = corAR1())
    model = normal(feature_cols=["Time"], error_by="odd", correlation="ar1", group_col="Mare")
    assert model.fit(*ovary()).loglik_ == pytest.approx(-790.0536, abs=1e-3)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_weights_are_var_fixed(unit):
    # lme(weight ~ Time, Soybean, random = ~1 | Plot, method = "ML", weights = varFixed(~Time))
    X, y = datasets.load_soybean(return_X_y=True)
    X = X[["Plot", "Time"]].assign(precision=unit / X["Time"])
    model = normal(weight_col="precision", group_col="Plot").fit(X, y)
    assert model.loglik_ == pytest.approx(-957.7138, abs=1e-3)
    assert_allclose([*model.coef_, model.sigma2_ / unit], [-5.2774, 0.26656, 0.159969], rtol=2e-4)
    assert_allclose(model.predict(X.drop(columns="precision")), model.predict(X))
    with pytest.raises(ValueError, match=r"lacks columns.*'precision'"):
        model.predict_interval(X.drop(columns="precision"))


BLOCKS = [["intercept", "cos"], ["sin"]]


@pytest.mark.parametrize("solver", ["newton", "ecme"])
def test_blocks_are_pd_blocked(solver):
    # lme(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), Ovary, method = "ML", random =
    #     list(Mare = pdBlocked(list(~cos(2 * pi * Time), ~sin(2 * pi * Time) - 1))))
    model = normal(
        feature_cols=["sin", "cos"], random=["intercept", "sin", "cos"], covariance=BLOCKS,
        group_col="Mare", solver=solver,
    ).fit(*ovary())  # fmt: skip
    assert model.loglik_ == pytest.approx(-808.2688, abs=2e-3)
    D = [[9.4475, 0, -2.5016], [0, 3.9069, 0], [-2.5016, 0, 0.98276]]
    assert_allclose(model.D_, D, rtol=0.02)
    assert model.n_params_ == len(model.standard_errors()) == 8


def test_skewed_blocks_lie_between_the_diagonal_and_the_full_fit():
    base = SMSNNLMERegressor(
        feature_cols=["sin", "cos"], random=["intercept", "sin", "cos"], group_col="Mare",
        distribution="skew-normal",
    )  # fmt: skip
    fits = [
        clone(base).set_params(covariance=one).fit(*ovary()) for one in ("diag", BLOCKS, "full")
    ]
    assert fits[0].loglik_ < fits[1].loglik_ < fits[2].loglik_
    B = fits[1]._model.theta.loadings
    assert_allclose(B @ B.T, fits[1].D_, atol=1e-10)
    with pytest.warns(UserWarning, match="boundary"):
        assert inference.likelihood_ratio_test(fits[0], fits[1]).df == 1


def two_responses(t, kind, log_a, rate, top):
    level = np.exp(log_a - rate * t)
    return np.where(kind == 1, level, top * level / (3 + level))


def study(unit=1000.0, n=30):
    rng = np.random.default_rng(0)
    X = pd.MultiIndex.from_product([range(n), [1, 2], [0, 1, 3, 6]], names=["id", "kind", "t"])
    X = X.to_frame(index=False).assign(w=rng.uniform(0.5, 2, 8 * n))
    spread = np.sqrt(5 / rng.chisquare(5, n))[X["id"]]
    f = two_responses(X["t"], X["kind"], 2 + 0.3 * rng.normal(size=n)[X["id"]] * spread, 0.3, unit)
    scale = np.where(X["kind"] == 1, 0.3, 0.02 * unit) * spread / np.sqrt(X["w"])
    model = SMSNNLMERegressor(
        two_responses, init={"log_a": 1.5, "rate": 0.2, "top": 0.8 * unit}, random=["log_a"],
        error_by="kind", weight_col="w", group_col="id",
    )  # fmt: skip
    return model, X, f + scale * rng.normal(size=len(f))


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_responses_unit_does_not_matter(distribution):
    fits = [
        model.set_params(distribution=distribution).fit(X, y)
        for model, X, y in map(study, (1e-6, 1e6))
    ]
    assert fits[0].loglik_ - fits[1].loglik_ == pytest.approx(120 * np.log(1e12), abs=1e-3)
    assert_allclose(fits[0].coef_[:2], fits[1].coef_[:2], rtol=1e-3)


def test_the_exact_likelihood_and_all_that_follows():
    model, X, y = study()
    model.set_params(distribution="normal", likelihood="exact").fit(X, y)
    sd = np.sqrt(X["kind"].map(model.sigma2_by_level_) / X["w"]).to_numpy()
    b = np.linspace(-3, 3, 6001)[:, None]
    f = two_responses(X["t"][:8].to_numpy(), X["kind"][:8], model.coef_[0] + b, *model.coef_[1:])
    density = stats.norm.pdf(y[:8], f, sd[:8]).prod(1) * stats.norm.pdf(b.T, 0, model.D_**0.5)
    assert model.log_likelihood(X[:8], y[:8]) == pytest.approx(
        np.log(density.sum() / 1e3), abs=1e-3
    )

    table = diagnostics.residuals(model)
    assert_allclose(table["subject_standardized"], table["subject_residual"] / sd)
    assert_allclose(table.groupby(X["kind"])["population_standardized"].std(), 1, atol=0.15)
    interval = pickle.loads(pickle.dumps(model)).predict_interval(X[:8], plug_in=True)
    assert_allclose(np.diff(interval).ravel() / (3.92 * sd[:8]), 1.2, atol=0.25)
    assert inference.bootstrap(model, n_resamples=3, random_state=0).n_failed == 0


def test_the_score_with_limits_levels_weights_and_blocks():
    model, X, y = study(n=12)
    model.set_params(
        random=["log_a", "rate", "top"], covariance=[["log_a", "top"], ["rate"]],
        error_model="combined", lower_limit=2.0, integration_tol=0.1,
    )  # fmt: skip
    fit = model.fit(X, y)._model
    problem, points = fit.problem(fit.training.panel, Threads()), fit.training.points
    with np.errstate(all="ignore"):
        space, x = coordinates_at(problem, fit.structure, fit.theta, linearise(problem, points))
        x += np.random.default_rng(0).normal(scale=0.1, size=len(x))
        integral = integrate(problem, unpack(space, x), points, 0.003, max_nodes=128)
        objective = ExactCriterion(integral, space, fit.structure.global_terms, unpack(space, x))
    values = [
        [objective.value_and_gradient(x + sign * step)[0] for sign in (-1, 1)]
        for step in 1e-5 * np.eye(len(x))
    ]
    gradient = objective.value_and_gradient(x)[1]
    assert_allclose(gradient, np.diff(values).ravel() / 2e-5, rtol=1e-3, atol=3e-3)


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ({}, {"w": 0.0}, r"'w' of X \(weight_col\) has the weight 0.0 at row 0"),
        ({}, {"w": -1.0}, "weights must be positive"),
        ({"error_by": "w"}, {}, "240 levels in 240 rows"),
        ({"error_by": "z"}, {"z": [1] + [0] * 239}, "level 1 of error_by has 1 measured"),
        ({"covariance": ["log_a"]}, {}, "a list of blocks"),
        ({"covariance": [["log_a"], ["rate"]]}, {}, "'rate', which is not in random"),
        ({"covariance": [["log_a"], ["log_a"]]}, {}, "'log_a' twice"),
        ({"covariance": [["log_a"]], "random": None}, {}, "no block for 'rate', 'top'"),
        ({"solver": "ecme"}, {}, "error_by or weight_col"),
    ],
)
def test_refusals(options, columns, message):
    model, X, y = study()
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X.assign(**columns), y)


def test_an_unseen_level_is_named():
    model, X, y = study()
    with pytest.raises(ValueError, match=r"\(error_by\) has the category 3 at row 0"):
        model.fit(X, y).predict(X.assign(kind=3))
