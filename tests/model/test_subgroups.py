"""A second level of random effects, against dense formulas, brute force and nlme."""

import json
import pickle
from dataclasses import replace
from functools import cache

import dense
import numpy as np
import pandas as pd
import pytest
from nested import TwoLevels
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_val_score

from sksmsn import SMSNNLMERegressor, diagnostics, inference
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised.criterion import LinearisedCriterion
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.threads import Threads
from sksmsn.exceptions import ApproximationWarning
from sksmsn.model_selection import ForecastScorer, log_likelihood_scorer

pytestmark = pytest.mark.filterwarnings("error", "ignore::sksmsn.exceptions.ApproximationWarning")
BASE = TwoLevels()
CASES = {name: BASE.under(name) for name in dense.DISTRIBUTIONS}
CASES |= {
    name: BASE.under("skew-t", **dense.NOISES[name])
    for name in ("proportional", "combined", "power", "ar2", "car1")
}
#: One effect at each level, which a grid can integrate.
SMALL = TwoLevels(
    dense.Population(random=(0,), D=np.array([[100.0]]), skewness=(3.0,), sigma2=25.0),
    inner=(1,),
    D=np.array([[0.8]]),
)
LINE = TwoLevels(
    dense.Population(eta=dense.line, beta=(10.0, 2.0), D=np.array([[9.0, 0.5], [0.5, 0.3]])),
    inner=(0,),
    D=np.array([[6.0]]),
)


@cache
def fitted(name, **options):
    X, y = CASES[name].simulate(30, seed=1)
    model = SMSNNLMERegressor(**CASES[name].options(likelihood="linearized", **options))
    return model.fit(X, y), X, y


def published(truth, X, **options):
    return SMSNNLMERegressor(**truth.options(**options)).with_estimates(X, **truth.estimates())


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_the_effects_are_the_dense_ones(name):
    model, X, y = fitted(name, penalty=1)
    subjects = list(CASES[name].as_fitted(model).linearised(model, X, y))
    assert model.converged_
    assert model.loglik_ == pytest.approx(sum(one.loglik for one, _ in subjects), abs=1e-3)
    assert_allclose(model.weights_, [one.weight for one, _ in subjects], rtol=1e-3)
    for one, effects in subjects:
        assert_allclose(effects, one.effects, atol=2e-3)


@pytest.mark.parametrize("name", ["skew-t", "slash", "combined", "car1"])
def test_the_score_is_the_likelihoods_slope(name):
    model = fitted(name, penalty=1)[0]._model
    problem = model.problem(model.training.panel, Threads())
    expansion = linearise(problem, model.training.points + 0.02)
    space, x = coordinates_at(problem, model.structure, model.theta, expansion)
    x += np.random.default_rng(0).normal(scale=0.1, size=len(x))
    function = LinearisedCriterion(problem, space, model.structure.global_terms, expansion)
    steps = 1e-5 * np.eye(len(x))
    differences = function.at_points(x + steps)[0] - function.at_points(x - steps)[0]
    assert_allclose(function.value_and_gradient(x)[1], differences / 2e-5, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
@pytest.mark.lengthy
def test_a_linear_model_has_the_dense_maximum_and_errors(likelihood):
    truth = LINE.under("normal")
    X, y = truth.simulate(16, seed=0, most=3)

    def loss(x):
        root = np.array([[x[2], 0], [x[3], x[4]]])
        total = 0.0
        for own in X.groupby("id").indices.values():
            Z = np.column_stack([np.ones(len(own)), X["t"].iloc[own]])
            visits = X["visit"].to_numpy()[own]
            V = Z @ root @ root.T @ Z.T + x[5] ** 2 * (visits[:, None] == visits)
            total -= stats.multivariate_normal(Z @ x[:2], V + x[6] ** 2 * np.eye(len(own))).logpdf(
                y[own]
            )
        return total

    best = optimize.minimize(loss, [10, 2, 3, 0, 0.5, 2, 2])
    model = SMSNNLMERegressor(**truth.options(likelihood=likelihood)).fit(X, y)
    assert model.loglik_ == pytest.approx(-best.fun, abs=0.005)
    assert model.subgroup_D_.item() == pytest.approx(best.x[5] ** 2, rel=0.03)
    assert model.n_params_ == 7
    errors = model.standard_errors()[["phi0", "phi1", "subgroup_D[phi0,phi0]"]]
    expected = dense.wald_errors(loss, best.x)[[0, 1, 5]] * [1, 1, 2 * abs(best.x[5])]
    assert_allclose(errors, expected, rtol=0.02)


@pytest.mark.parametrize("limit", [None, 25.0])
@pytest.mark.parametrize("distribution", ["normal", "skew-t", "skew-contaminated-normal"])
def test_the_exact_likelihood_is_the_brute_force_one(distribution, limit):
    truth = SMALL.under(distribution)
    X, y = truth.simulate(3, seed=2, most=3)
    model = published(truth, X, lower_limit=limit)
    subjects = X.groupby("id").indices.values()
    brute = sum(truth.integral(X.iloc[own], y[own], limit or -np.inf) for own in subjects)
    assert model.log_likelihood(X, y) == pytest.approx(brute, abs=0.01)


def test_a_censored_exact_fit_is_at_a_maximum():
    truth = SMALL.under("t")
    X, y = truth.simulate(20, seed=3, most=2)
    model = SMSNNLMERegressor(**truth.options(lower_limit=25.0, nu=5)).fit(X, y)
    assert model.converged_
    values = model.estimates()
    for name in ("subgroup_D", "D", "sigma2"):
        for factor in (0.75, 1.33):
            moved = model.with_estimates(X, **values | {name: factor * np.array(values[name])})
            assert moved.log_likelihood(X, y) < model.loglik_ + 0.02
    assert np.isfinite(diagnostics.residuals(model)["population_standardized"]).all()


HISTORY = pd.DataFrame({"id": 0, "visit": [*"bbbaa"], "t": [4.0, 8, 15, 7, 12]})
RESPONSES = np.array([30.0, 66, 99, 35, 82])
#: A known subgroup, a new subgroup of the known subject, and a new subject.
LATER = pd.DataFrame({"id": [0, 0, 1], "visit": [*"aca"], "t": 9.0})


@pytest.mark.parametrize("distribution", ["normal", "skew-t"])
def test_exact_intervals_and_draws_follow_the_brute_force_posterior(distribution):
    truth = SMALL.under(distribution)
    patient = published(truth, HISTORY).condition(HISTORY, RESPONSES)
    limits = patient.predict_interval(LATER, confidence=0.8)
    draws = patient.sample(LATER, n_samples=20_000, conditional=True, random_state=0)
    for row, n_seen in enumerate([5, 5, 0]):
        seen = HISTORY[:n_seen], RESPONSES[:n_seen]
        whole = truth.integral(*seen)
        below = [truth.integral(*seen, then=(LATER[row : row + 1], one)) for one in limits[row]]
        assert_allclose(np.exp(np.array(below) - whole), [0.1, 0.9], atol=0.01)
        assert_allclose((draws[:, row, None] < limits[row]).mean(axis=0), [0.1, 0.9], atol=0.015)


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
@pytest.mark.parametrize("correlation", [None, "ar1"])
def test_a_linear_models_forecasts_are_the_conditional_normal(likelihood, correlation):
    truth = LINE.under("normal", **dense.NOISES["ar1"] if correlation else {})
    y = np.array([17.0, 29, 41, 20, 31])
    later = pd.DataFrame({"id": 0, "visit": [*"caab"], "t": [9.0, 13, 14, 16]})
    patient = published(truth, HISTORY, likelihood=likelihood).condition(HISTORY, y)

    rows = pd.concat([HISTORY, later])
    t, visits = rows["t"].to_numpy(), rows["visit"].to_numpy()
    Z = np.column_stack([np.ones(len(t)), t])
    within = truth.D.item() + truth.outer.sigma2 * truth.outer.serial(t, t)
    V = Z @ truth.outer.D @ Z.T + within * (visits[:, None] == visits)
    gain = linalg.solve(V[:5, :5], V[:5, 5:]).T
    mean = Z[5:] @ truth.outer.beta + gain @ (y - Z[:5] @ truth.outer.beta)
    covariance = V[5:, 5:] - gain @ V[:5, 5:]

    assert_allclose(patient.predict(later), mean, atol=0.01)
    margins = np.outer(np.sqrt(covariance.diagonal()), [-1.96, 1.96])
    assert_allclose(patient.predict_interval(later), mean[:, None] + margins, atol=0.15)
    draws = patient.sample(later, n_samples=20_000, conditional=True, random_state=0)
    assert_allclose(draws.mean(axis=0), mean, atol=0.12)
    assert_allclose(np.cov(draws.T), covariance, atol=0.04 * covariance.max())


@pytest.mark.parametrize("distribution", ["skew-t", "contaminated-normal"])
def test_both_likelihoods_give_a_linear_model_the_same_intervals_and_draws(distribution):
    truth = LINE.under(distribution)
    y = [17.0, 39, 41, 20, 31]
    linearised, exact = (
        published(truth, HISTORY, likelihood=name).condition(HISTORY, y)
        for name in ("linearized", "exact")
    )
    limits = exact.predict_interval(LATER, confidence=0.8)
    assert_allclose(linearised.predict_interval(LATER, confidence=0.8), limits, atol=0.3)
    draws = linearised.sample(LATER, n_samples=20_000, conditional=True, random_state=0)
    assert_allclose((draws[..., None] < limits).mean(axis=0), [[0.1, 0.9]] * 3, atol=0.015)


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
def test_a_new_subgroup_has_its_subjects_curve(likelihood):
    truth = SMALL.under("normal")
    X = pd.concat([HISTORY, HISTORY[:3].assign(id=1)])
    model = published(truth, X, likelihood=likelihood).condition(X, [*RESPONSES, 20, 50, 80])
    new = pd.DataFrame({"id": [0, 1], "visit": "z", "t": 6.0})
    expected = dense.growth(model.subject_parameters().to_numpy().T, np.array([[6.0]]))
    assert_allclose(model.predict(new), expected, rtol=1e-3)
    assert_allclose(model.subject_parameters(new), model.subject_parameters())
    own = model.subject_parameters(HISTORY)["phi1"] - 8
    assert_allclose(own, model.subgroup_effects_.loc[0].loc[HISTORY["visit"], "phi1"])
    assert model.subgroup_effects_.index.tolist() == [(0, "a"), (0, "b"), (1, "b")]


def test_new_subjects_are_drawn_as_the_dense_model_draws_them():
    truth = CASES["car1"]
    ours = published(truth, HISTORY).sample(HISTORY, n_samples=20_000, random_state=0)
    theirs = truth.draw(HISTORY, 20_000, np.random.default_rng(1))
    assert_allclose(*(stats.spearmanr(one).statistic for one in (ours, theirs)), atol=0.03)
    assert stats.ks_2samp(ours[:, 1] - ours[:, 3], theirs[:, 1] - theirs[:, 3]).pvalue > 0.01
    median = published(truth, HISTORY).predict_population(HISTORY[["t"]], kind="median")
    assert_allclose(median, np.median(theirs, axis=0), atol=0.6)


def test_without_a_time_column_each_subgroup_is_a_series_in_row_order():
    truth = LINE.under("normal", **dense.NOISES["ar1"])
    X = HISTORY.assign(t=[0.0, 1, 2, 0, 1]).iloc[[0, 3, 1, 4, 2]]
    y = [9.0, 14, 15, 11, 13]
    later = pd.DataFrame({"id": 0, "visit": [*"abc"], "t": [2.0, 3, 0]})
    timed, counted = (published(truth, X, time_col=name).condition(X, y) for name in ("t", None))
    assert counted.log_likelihood(X, y) == pytest.approx(timed.log_likelihood(X, y))
    assert_allclose(counted.predict(later), timed.predict(later))


def test_a_true_models_residuals_are_white():
    truth = LINE.under("normal")
    X, y = truth.simulate(300, seed=0)
    model = published(truth, X, likelihood="linearized")
    residuals = X.assign(r=diagnostics.residuals(model, X, y)["population_standardized"])
    assert residuals["r"].std() == pytest.approx(1, abs=0.04)
    sums = residuals.groupby(["id", "visit"])["r"].agg(lambda r: r.sum() / len(r) ** 0.5)
    assert sums.std() == pytest.approx(1, abs=0.07)
    assert (
        stats.kstest(diagnostics.mahalanobis(model, X, y)["probability"], "uniform").pvalue > 0.01
    )


def oats():
    """Return the split-plot design of Yates (1935), with simulated yields."""
    rng = np.random.default_rng(0)
    levels = [range(6), [*"ABC"], [0.0, 0.2, 0.4, 0.6]]
    X = pd.MultiIndex.from_product(levels, names=["block", "variety", "nitro"]).to_frame(
        index=False
    )
    effects = rng.normal(0, 14, 6).repeat(12) + rng.normal(0, 10, 18).repeat(4)
    return X, 80 + 70 * X["nitro"] + effects + rng.normal(0, 13, 72)


def test_degrees_of_freedom_follow_the_level_at_which_a_covariate_changes():
    X, y = oats()
    model = SMSNNLMERegressor(
        covariates={"intercept": ["variety", "nitro", "slope"]},
        distribution="normal",
        group_col="block",
        subgroup_col="variety",
    ).fit(X.assign(slope=X["block"] ** 2), y)
    # As in nlme's lme(yield ~ variety + nitro + slope, random = ~ 1 | block / variety), but for the
    # intercept, which it counts among the rows.
    assert model.summary().parameters["df"].iloc[:5].tolist() == [4, 10, 10, 53, 4]
    assert "18 subgroups by variety" in str(model.summary())
    assert "Random effects of variety, within block" in str(model.summary())


def test_it_survives_pickles_json_searches_and_the_bootstrap():
    model, X, y = fitted("skew-t", penalty=1)
    later = X[:40].assign(t=X["t"] + 1)
    restored = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(restored.subgroup_effects_, model.subgroup_effects_)
    assert_allclose(restored.predict_interval(later), model.predict_interval(later))

    given = model.with_estimates(X[:1], **json.loads(json.dumps(model.estimates())))
    first = (X["id"] < 15).to_numpy()
    given = given.condition(X[first], y[first]).condition(X[~first], y[~first])
    assert_allclose(given.predict(later), model.predict(later), rtol=1e-4)

    replicates = inference.bootstrap(model, n_resamples=8, random_state=0).replicates
    assert replicates["subgroup_D[phi0,phi0]"].median() == pytest.approx(
        model.subgroup_D_[0, 0], 0.5
    )
    for scorer in (log_likelihood_scorer, ForecastScorer(1)):
        scores = cross_val_score(model, X, y, groups=X["id"], cv=GroupKFold(2), scoring=scorer)
        assert np.isfinite(scores).all()


def test_the_second_level_can_be_tested_held_and_penalised():
    X, y = replace(LINE.under("normal"), D=np.array([[1e-9]])).simulate(12, seed=4)
    full = SMSNNLMERegressor(**LINE.under("normal").options()).fit(X, y)
    assert full.boundary_
    assert "between subgroups is zero" in " ".join(str(full.summary()).split())
    assert clone(full).set_params(penalty=1).fit(X, y).subgroup_D_.item() > 0.05
    held = clone(full).set_params(fixed={"subgroup_D[phi0,phi0]": 2.0}).fit(X, y)
    assert held.subgroup_D_.item() == pytest.approx(2)
    assert held.n_params_ == full.n_params_ - 1

    reduced = clone(full).set_params(subgroup_col=None, subgroup_random=None).fit(X, y)
    assert reduced.subgroup_D_ is reduced.subgroup_effects_ is None
    assert reduced.loglik_ == pytest.approx(full.loglik_, abs=1e-4)
    with pytest.warns(UserWarning, match="variance of zero is on the boundary"):
        assert inference.likelihood_ratio_test(reduced, full).df == 1


@pytest.mark.parametrize("distribution", ["normal", "skew-t"])
def test_subgroups_alone_may_vary(distribution):
    X, y = LINE.under("normal").simulate(12, seed=0)
    options = LINE.under(distribution).options(random=[])
    model = SMSNNLMERegressor(**options).fit(X, y)
    assert model.converged_
    assert np.isfinite(model.predict_interval(X[:3])).all()
    if distribution == "normal":
        flat = LINE.outer.under("normal").options(random=[0], feature_cols=["t"])
        by_visit = X.assign(id=X["id"].astype(str) + X["visit"])
        assert model.aic_ == pytest.approx(
            SMSNNLMERegressor(**flat).fit(by_visit, y).aic_, abs=1e-4
        )


def many_subgroups(truth, n_subjects, n_each, times):
    rng = np.random.default_rng(0)
    levels = [range(n_subjects), range(n_each), times]
    X = pd.MultiIndex.from_product(levels, names=["id", "visit", "t"]).to_frame(index=False)
    return X, published(truth, X[:1], likelihood="linearized").sample(X, random_state=rng)


def test_hundreds_of_subgroups_need_the_linearised_likelihood():
    truth = SMALL.under("normal", sigma2=4.0)
    X, y = many_subgroups(truth, 4, 300, [4.0, 7, 9, 12, 18])
    model = SMSNNLMERegressor(**truth.options()).fit(X, y)
    assert model.subgroup_D_.item() == pytest.approx(0.8, rel=0.1)
    lower, upper = model.predict_interval(X[:500], plug_in=True).T
    assert np.mean((lower < y[:500]) & (y[:500] < upper)) > 0.95
    with pytest.raises(ValueError, match=r"at most 64 subgroup effects.* 300 subgroups"):
        model.set_params(likelihood="exact").fit(X, y)


@pytest.mark.parametrize("n_each", [3, 60])
def test_a_bias_from_linearising_the_subgroups_is_noticed(n_each):
    truth = replace(SMALL.under("normal", sigma2=100.0), D=np.array([[9.0]]))
    X, y = many_subgroups(truth, 600 // n_each, n_each, [4.0, 8, 12, 30])
    with pytest.warns(ApproximationWarning, match="would move"):
        SMSNNLMERegressor(**truth.options()).fit(X, y)


@pytest.mark.parametrize(
    ("visits", "message"),
    [(lambda X: X["id"], "from that between subjects"), (lambda X: X["t"], "from the errors'")],
)
def test_variances_that_cannot_be_told_apart_are_named(visits, message):
    X, y = dense.balanced(LINE.outer, 12, np.arange(4.0), seed=0)
    with pytest.warns(UserWarning, match=f"cannot be told {message}"):
        SMSNNLMERegressor(**LINE.under("normal").options()).fit(X.assign(visit=visits), y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subgroup_col": ["visit", "t"]}, "Crossed groups and a third level"),
        ({"group_col": ["id", "visit"]}, "the inner one as subgroup_col"),
        ({"subgroup_col": "visits"}, "subgroup_col column 'visits'"),
        ({"subgroup_random": []}, "no parameter varies by subgroup"),
        ({"subgroup_random": ["phi7"]}, "subgroup_random parameter 'phi7'"),
        ({"subgroup_covariance": [["phi1"]]}, "not in subgroup_random"),
        ({"solver": "ecme"}, "subgroup_col"),
    ],
)
def test_bad_arguments_are_named(options, message):
    X, y = LINE.simulate(6, seed=0)
    with pytest.raises(ValueError, match=message):
        SMSNNLMERegressor(**LINE.options() | options).fit(X, y)


def test_subgroups_must_be_given_and_their_dispersion_too():
    model = published(LINE, HISTORY)
    with pytest.raises(ValueError, match=r"lacks columns.*'visit'"):
        model.predict(HISTORY.drop(columns="visit"))
    with pytest.raises(ValueError, match="missing value"):
        model.predict(HISTORY.assign(visit=[None, *"abab"]))
    with pytest.raises(ValueError, match="needs subgroup_D"):
        model.with_estimates(HISTORY, **LINE.estimates() | {"subgroup_D": None})
    with pytest.raises(ValueError, match=r"subgroup_D must have shape \(1, 1\)"):
        model.with_estimates(HISTORY, **LINE.estimates() | {"subgroup_D": np.eye(2)})
