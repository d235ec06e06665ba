"""Fits that the linearisation gets wrong, against likelihoods that share no code with ours."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sksmsn import SMSNNLMERegressor, curves, datasets, inference
from sksmsn._solvers.kinks import find_kinks
from sksmsn._utils.threads import Threads
from sksmsn.exceptions import ApproximationWarning, LikelihoodSwitchWarning
from sksmsn.model_selection import compare_distributions

pytestmark = pytest.mark.filterwarnings("error")


def words(model):
    return " ".join(str(model.summary()).split())


def bertalanffy(age, length, rate, t0):
    return length * (1 - np.exp(-rate * (age - t0)))


def fish(seed, n_fish=120, most=5):
    """Most fish are young, so each says little about its final length."""
    rng = np.random.default_rng(seed)
    ages = [np.arange(1.0, 1 + rng.integers(1, most + 1 if i % 8 else 12)) for i in range(n_fish)]
    X = pd.DataFrame({"id": np.arange(n_fish).repeat(list(map(len, ages))), "age": np.hstack(ages)})
    length, rate = rng.normal([700, 0.25], [90, 0.06], (n_fish, 2))[X["id"]].T
    return X, rng.normal(bertalanffy(X["age"], length, rate, 0.2), 18)


def fish_model(**options):
    init = {"length": 650, "rate": 0.2, "t0": 0}
    options = {"random": [0, 1], "distribution": "normal", "covariance": "diag"} | options
    return SMSNNLMERegressor(bertalanffy, init=init, group_col="id", **options)


def fish_loglik(values, X, y):
    """Closed form in the length, which enters linearly, and a grid in the rate."""
    length, rate, t0, sigma, length_sd, rate_sd = values
    z, ids = np.linspace(-6, 6, 241), X["id"].to_numpy()
    shape = bertalanffy(X["age"].to_numpy()[:, None], 1.0, rate + rate_sd * z, t0)
    residual, starts = y[:, None] - length * shape, np.flatnonzero(np.diff(ids, prepend=-1))
    ss, sr, rr = (np.add.reduceat(v, starts) for v in (shape**2, shape * residual, residual**2))
    spread = 1 + ss * (length_sd / sigma) ** 2
    logs = -0.5 * (np.log(spread) + (rr - (sr * length_sd / sigma) ** 2 / spread) / sigma**2 + z**2)
    constant = len(y) * np.log(2 * np.pi * sigma**2) / 2
    return special.logsumexp(logs, axis=1, b=0.05 / np.sqrt(2 * np.pi)).sum() - constant


@pytest.mark.parametrize("most", [1, 5])
@pytest.mark.lengthy
def test_bent_posteriors_give_the_maximum_and_its_standard_errors(most):
    X, y = fish(0, most=most)
    model = fish_model(likelihood="exact").fit(X, y)
    ours = np.array([*model.coef_, model.sigma2_**0.5, *np.sqrt(model.D_.diagonal())])
    assert model.loglik_ == pytest.approx(fish_loglik(ours, X, y), abs=0.04)

    def loss(u):
        return -fish_loglik(ours * (1 + u / 30), X, y)

    best = optimize.minimize(loss, np.zeros(6))
    assert loss(np.zeros(6)) - best.fun < 0.02
    steps = 0.03 * np.eye(6)
    hessian = [
        [loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b) for a in steps] for b in steps
    ]
    expected = np.sqrt(np.linalg.inv(np.array(hessian) / 0.06**2).diagonal()) * abs(ours) / 30
    assert_allclose(model.standard_errors().iloc[:3], expected[:3], rtol=0.06)


@pytest.mark.lengthy
def test_a_biased_fit_names_the_coefficient_and_measures_the_move():
    X, y = datasets.make_logistic_growth(6000, random_state=0)
    model = SMSNNLMERegressor(
        curves.logistic, random=["asym"], distribution="t", group_col="Subject"
    )
    with pytest.warns(ApproximationWarning, match=r"move '(xmid|scal)' by.*likelihood=.exact"):
        model.fit(X, y)
    exact = clone(model).set_params(likelihood="exact").fit(X, y)
    moves = (exact.coef_ - model.coef_) / model.standard_errors().iloc[:3]
    assert_allclose(model._model.diagnosis.shift, moves, atol=0.25)
    assert model.likelihood_ == "linearized"
    assert "so this fit is biased" in words(model)


def test_a_sound_fit_reports_its_small_move(fit_theoph):
    assert "moves a coefficient by up to 0.1" in words(fit_theoph("normal"))


def test_many_biased_fits_give_one_warning():
    X, y = datasets.make_logistic_growth(6000, random_state=0)
    model = SMSNNLMERegressor(
        curves.logistic, random=["asym"], distribution="t", group_col="Subject"
    )
    with pytest.warns(ApproximationWarning, match="2 of 2 fits") as caught:
        table = compare_distributions(model, X, y, distributions=["t", "slash"], verbose=0)
    assert table["message"].str.contains("would move").all()
    with warnings.catch_warnings(action="ignore"):
        model.fit(X, y)
    with pytest.warns(ApproximationWarning, match="3 of 3 replicates") as again:
        inference.bootstrap(model, n_resamples=3, random_state=0)
    assert len(caught) == len(again) == 1


@pytest.fixture(scope="module")
def lost():
    """The first sample on which the linearised fit does not converge."""
    for seed in range(40):
        X, y = fish(seed, 50, most=2)
        with warnings.catch_warnings(action="ignore"):
            if not fish_model(likelihood="linearized").fit(X, y).converged_:
                return X, y
    pytest.fail("every linearised fit converged")


def test_a_lost_fit_goes_exact_and_says_so(lost):
    with pytest.warns(ConvergenceWarning, match=r"Do not rely.*likelihood=.exact"):
        assert fish_model(likelihood="linearized").fit(*lost).likelihood_ == "linearized"
    with pytest.warns(LikelihoodSwitchWarning, match="aic_.*cannot be compared"):
        model = fish_model().fit(*lost)
    assert (model.converged_, model.likelihood_) == (True, "exact")
    assert abs(model.coef_[0] - 700) < 3 * model.standard_errors().iloc[0]
    assert "because the linearised fit" in words(model)


@pytest.mark.lengthy
def test_comparisons_and_tests_use_one_likelihood(lost):
    table = compare_distributions(fish_model(), *lost, distributions=["normal", "t"], verbose=0)
    assert table.attrs["likelihood"] == "exact"
    assert table["converged"].all()

    with warnings.catch_warnings(action="ignore"):
        reduced, full = fish_model(random=[0]).fit(*lost), fish_model().fit(*lost)
        result = inference.likelihood_ratio_test(reduced, full)
    assert (reduced.likelihood_, result.likelihood) == ("linearized", "exact")
    exact = fish_model(random=[0], likelihood="exact").fit(*lost)
    assert result.statistic == pytest.approx(2 * (full.loglik_ - exact.loglik_), abs=0.02)


@pytest.mark.lengthy
def test_eight_random_effects():
    def waves(t, a, b, c, d, e, f, g, h):
        level = a + b * t + c * np.sin(t) + d * np.cos(t) + e * np.sin(2 * t) + f * np.cos(2 * t)
        return level + np.exp(g - np.exp(h) * t)

    rng, beta = np.random.default_rng(0), np.array([5, 1, 2, -1, 1, 0.5, 3, 0.5])
    X = pd.DataFrame({"id": np.arange(20).repeat(20), "t": np.tile(np.linspace(0, 7, 20), 20)})
    y = rng.normal(waves(X["t"], *rng.normal(beta, 0.3, (20, 8))[X["id"]].T), 0.3)
    model = SMSNNLMERegressor(
        waves, init=dict(zip("abcdefgh", beta, strict=True)), covariance="diag", group_col="id",
        distribution="normal", likelihood="exact", integration_tol=3e-3,
    ).fit(X, y)  # fmt: skip
    assert model.converged_
    assert (abs(model.coef_ - beta) < 3.5 * model.standard_errors().iloc[:8]).all()

    # Closed form in the six linear effects, and a grid in the other two.
    t, sd, z = X["t"].to_numpy()[:20], np.sqrt(model.D_.diagonal()), np.linspace(-6, 6, 401)
    Z = np.column_stack([waves(t, *np.eye(6)[j], -np.inf, 0) for j in range(6)])
    V = Z * sd[:6] ** 2 @ Z.T + model.sigma2_ * np.eye(20)
    g, h = (
        model.coef_[j] + sd[j] * axis.reshape(-1, 1) for j, axis in enumerate(np.meshgrid(z, z), 6)
    )
    residuals = y[:20] - Z @ model.coef_[:6] - np.exp(g - np.exp(h) * t)
    squares = (residuals @ np.linalg.inv(V) * residuals).sum(axis=1) + np.add.outer(
        z**2, z**2
    ).ravel()
    expected = special.logsumexp(-squares / 2, b=0.03**2 / (2 * np.pi))
    expected -= np.linalg.slogdet(2 * np.pi * V)[1] / 2
    assert model.log_likelihood(X[:20], y[:20]) == pytest.approx(expected, abs=0.01)


def stick(day, level, before, after, knot):
    return level + before * np.minimum(day - knot, 0) + after * np.maximum(day - knot, 0)


@pytest.fixture(scope="module")
def two_breaks():
    """Data that bend a little at day 2 and much at day 7."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.arange(20).repeat(10), "day": np.tile(np.arange(10.0), 20)})
    shape = np.array([0, 4, 8, 8, 8, 8, 8, 6.5, 14, 20])
    return X, np.tile(shape, 20) + rng.normal(size=20).repeat(10) + rng.normal(size=200)


def stick_model(knot, **options):
    init = {"level": 8, "before": 1, "after": 2, "knot": knot}
    return SMSNNLMERegressor(
        stick, init=init, random=["level"], distribution="normal", group_col="id", **options
    )


@pytest.mark.parametrize("start", [0.7, 2.2, 4.5, 8.5])
def test_the_highest_break_point_is_found_from_any_start(two_breaks, start):
    held = [stick_model(1, fixed={"knot": k}).fit(*two_breaks) for k in np.arange(0.5, 8.6, 0.25)]
    model = stick_model(start).fit(*two_breaks)
    assert model.converged_
    assert model.loglik_ > max(one.loglik_ for one in held) - 0.03


def test_a_sharp_smooth_bend_is_no_kink():
    def tumour(week, grow, shrink):
        return 60 * (np.exp(np.exp(grow) * week) + np.exp(-np.exp(shrink) * week) - 1)

    X = pd.DataFrame({"id": np.arange(8).repeat(6), "week": np.tile(np.arange(0.0, 60, 10), 8)})
    y = np.random.default_rng(0).normal(tumour(X["week"], -4, -2.3), 3)
    options = {"random": [], "distribution": "normal", "group_col": "id"}
    smooth = SMSNNLMERegressor(tumour, init={"grow": -4, "shrink": -2}, **options).fit(X, y)._model
    problem = smooth.problem(smooth.training.panel, Threads())
    for scale in np.geomspace(0.05, 50, 300):
        with np.errstate(all="ignore"):
            assert not find_kinks(problem, smooth.training.points, np.array([0.01, scale]))


def test_a_random_break_point_has_standard_errors():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.arange(40).repeat(10), "day": np.tile(np.arange(10.0), 40)})
    knots = rng.normal(5, 1, 40)
    y = rng.normal(stick(X["day"], 8, 0, 4, knots.repeat(10)), 0.3)
    model = stick_model(4, likelihood="exact").set_params(random=["knot"]).fit(X, y)
    # Each subject's break is all but known, so the error is that of their mean.
    assert model.standard_errors()["knot"] == pytest.approx(knots.std() / 40**0.5, rel=0.1)


@pytest.mark.lengthy
def test_an_estimate_on_a_kink_has_a_profile_interval_and_no_other(two_breaks):
    X, y = two_breaks
    y = (
        y
        - np.tile([0, 4, 8, 8, 8, 8, 8, 6.5, 14, 20], 20)
        + np.abs(X["day"] - 5) / 3
        - (X["day"] == 5)
    )
    model = stick_model(4, likelihood="exact").fit(X, y)
    assert model.coef_[3] == pytest.approx(5, abs=0.01)
    table = model.conf_int()
    assert table.loc["knot"].isna().all()
    assert 'kind="profile"' in table.attrs["reasons"]["knot"]
    assert table.iloc[:3].notna().all(axis=None)
    for limit in model.conf_int(kind="profile").loc["knot"]:
        held = stick_model(4, fixed={"knot": limit}).fit(X, y)
        assert model.loglik_ - held.loglik_ == pytest.approx(1.921, abs=0.02)


def decay(x, b0, b1, b2):
    return b0 + b1 * np.exp(b2 * x)


RIDGES = {
    "straight data": (decay, {"b0": -50, "b1": 200, "b2": 0.01}, "'b0', 'b1'"),
    "product": (lambda x, a, b, c: a + b * c * x, {"a": 1, "b": 1, "c": 1}, "'b', 'c'"),
    "sum": (lambda x, a, b, c: a + (b + c) * x, {"a": 1, "b": 1, "c": 1}, "'b', 'c'"),
    "no asymptote": (
        lambda x, a, top, k: a + top * x / (np.exp(k) + x), {"a": 1, "top": 5, "k": 2}, "'top'",
    ),
}  # fmt: skip


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", RIDGES)
def test_a_ridge_is_not_called_converged(name, seed):
    eta, init, undetermined = RIDGES[name]
    rng, x = np.random.default_rng(seed), np.arange(8.0)
    X = pd.DataFrame({"id": np.arange(10).repeat(8), "x": np.tile(x, 10)})
    noise = rng.normal(0, 0.3, (10, 8))
    y = (2 + x + 0.01 * x**2 * (name == "no asymptote") + noise - noise.mean(axis=0)).ravel()
    model = SMSNNLMERegressor(eta, init=init, random=[0], distribution="normal", group_col="id")
    with pytest.warns(ConvergenceWarning, match=f"ridge.*{undetermined}") as caught:
        model.fit(X, y + rng.normal(size=10).repeat(8))
    assert not model.converged_
    assert "usable" not in str(caught[0].message)


def test_the_advice_fits_the_data():
    X, y = datasets.load_soybean(return_X_y=True)
    model = SMSNNLMERegressor(
        curves.logistic,
        feature_cols=["Time"],
        group_col="Plot",
        likelihood="linearized",
        max_iter=1,
    )
    with pytest.warns(ConvergenceWarning, match="combined.*grow with the fitted"):
        model.fit(X, y)
    with pytest.warns(ConvergenceWarning) as caught:
        model.set_params(error_model="combined").fit(X, y)
    assert "error_model" not in str(caught[0].message)


def test_a_scale_that_chance_may_have_set_is_reported():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"id": np.arange(30), "x": rng.uniform(size=30)})
    y = X["x"] + rng.normal(size=30) * np.where(np.arange(30) < 7, 0.01, 1)
    model = SMSNNLMERegressor(random=[], distribution="contaminated-normal", group_col="id")
    with pytest.warns(UserWarning, match="matches by chance"):
        model.fit(X, y)


def test_errors_that_one_row_has_made_vanish_are_reported():
    # The random slope adds nothing at x = 0, so a line through that row has unbounded likelihood.
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.arange(40), "x": np.linspace(0, 10, 40)})
    y = 5 + X["x"] * rng.normal(1, 2, 40) + rng.normal(0, 0.1, 40)
    model = SMSNNLMERegressor(random=[1], distribution="normal", group_col="id")
    with pytest.warns(UserWarning, match="matches by chance"):
        model.fit(X, y)
    assert model.sigma2_ < 1e-4


@pytest.mark.parametrize("rounding", [0, 2e-13, 3e-13])
def test_tails_that_only_a_skewed_fit_needs_are_found(rounding):
    # The symmetric mixture collapses to the normal, where its likelihood is flat in ν.
    X, y = datasets.load_ovary(return_X_y=True)
    X = X.assign(sin=np.sin(2 * np.pi * X["Time"]), cos=np.cos(2 * np.pi * X["Time"]))
    model = SMSNNLMERegressor(group_col="Mare", feature_cols=["sin", "cos"], correlation="ar2")
    held, free = (
        clone(model).set_params(distribution="scn", nu=nu).fit(X, y * (1 + rounding))
        for nu in ((0.083, 0.65), None)
    )
    assert free.loglik_ > held.loglik_ - 1e-3
