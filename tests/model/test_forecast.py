"""`condition`, `sample` and `predict_interval`."""

import warnings
from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sksmsn import SMSNNLMERegressor
from sksmsn.exceptions import ApproximationWarning

pytestmark = pytest.mark.filterwarnings("error")

NOISY = ["proportional", "ar1", "power-ar2", "combined-car1"]


@pytest.mark.parametrize("case", ["skew-t", "covariates", "power-ar2", "combined-car1"])
def test_a_conditioned_subject_is_forecast_like_one_that_was_fitted(study, case):
    X, y, model, _ = study(case)
    twins = X.assign(id=X["id"] + 100)
    conditioned = model.condition(twins, y)
    assert_array_equal(conditioned.groups_, [*model.groups_, *model.groups_ + 100])
    assert_allclose(conditioned.random_effects_[36:], model.random_effects_, atol=2e-3)
    assert_allclose(conditioned.weights_[36:], model.weights_, rtol=1e-3)
    later, later_twins = X[:20].assign(t=X["t"] + 1), twins[:20].assign(t=X["t"] + 1)
    assert_allclose(conditioned.predict(later_twins), model.predict(later), atol=2e-3)
    assert_allclose(
        conditioned.predict_interval(later_twins), model.predict_interval(later), atol=0.05
    )


def test_condition_replaces_a_history_and_changes_nothing_else(study):
    X, y, model, fitted = study("ar1")
    before, others = model.predict(X), (X["id"] != 11).to_numpy()
    rows, values = pd.DataFrame({"id": 11, "t": [4.0, 9.0]}), np.array([25.0, 70.0])
    conditioned, new = model.condition(rows, values), pd.DataFrame({"id": 11, "t": [10.0]})
    b = conditioned.random_effects_[conditioned.groups_ == 11][0]
    expected = dense.Linearised(fitted, rows, values, b)
    assert_allclose(b, expected.effects, atol=1e-4)
    assert_allclose(conditioned.predict(new), expected.forecast(new), atol=1e-3)
    assert_array_equal(conditioned.predict(X[others]), before[others])
    assert_array_equal(conditioned.coef_, model.coef_)
    assert conditioned.aic_ == model.aic_
    assert_array_equal(model.predict(X), before)
    assert conditioned.log_likelihood(X, y) == model.log_likelihood(X, y)


def test_conditioning_accumulates_subjects_with_any_kind_of_id(study):
    X, y, model, _ = study("normal")
    mine = (X["id"] == 10).to_numpy()
    rows = X[mine]
    both = model.condition(rows.assign(id="new"), y[mine]).condition(rows.assign(id=0.5), y[mine])
    for label in ("new", 0.5, 10):
        assert_allclose(both.predict(rows.assign(id=label)), model.predict(rows), atol=1e-3)


@pytest.mark.parametrize("case", [*dense.DISTRIBUTIONS, *NOISY, "ar3", "covariates", "reordered"])
def test_samples_follow_the_fitted_law(study, case):
    _, _, model, fitted = study(case)
    rows = pd.DataFrame({"t": [3.0, 8, 17, 18, 20]} | dict.fromkeys(fitted.shifts, 1.5))
    size = 10_000
    X = rows.iloc[np.tile(np.arange(5), size)].assign(id=np.arange(size).repeat(5))
    ours = model.sample(X, random_state=0).reshape(size, 5)
    theirs = fitted.draw(rows, size, np.random.default_rng(1))
    contrasts = np.vstack([np.eye(5)[:3], np.diff(np.eye(5), axis=0)[1:]]).T
    assert stats.ks_2samp(ours @ contrasts, theirs @ contrasts, method="asymp").pvalue.min() > 1e-4


def test_samples_are_seeded_and_ignore_history(study):
    X, _, model, _ = study("ar1")
    drawn = model.sample(X, random_state=0)
    assert_array_equal(model.sample(X.assign(id=X["id"] + 100), random_state=0), drawn)
    assert not np.allclose(model.sample(X, random_state=1), drawn)
    assert not np.allclose(model.sample(X), model.sample(X))
    for seeded in (np.random.default_rng, np.random.RandomState):
        assert_array_equal(*(model.sample(X, random_state=seeded(3)) for _ in range(2)))


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("kind", ["observation", "curve"])
@pytest.mark.parametrize("distribution", ["normal", "t"])
def test_intervals_of_a_linear_model_match_the_closed_form(distribution, kind, confidence):
    truth = dense.Population(dense.line, (10.0, 2.0), D=np.diag([9.0, 0.25])).under(distribution)
    X, y = dense.balanced(truth, 30, [1.0, 3, 4, 8], seed=0)
    model = SMSNNLMERegressor(**truth.options(nu=truth.nu)).fit(X, y)
    H, new = np.column_stack([np.ones(5), [1, 3, 4, 8, 11]]), pd.DataFrame({"t": [11.0]})
    noise = model.sigma2_ * np.diag([1, 1, 1, 1, kind == "observation"])
    mean, Psi = H @ model.coef_, H @ model.D_ @ H.T + noise
    for label, n in ((0, 4), (99, 0)):
        residual, precision = y[:n] - mean[:n], np.linalg.inv(Psi[:n, :n])
        gain = precision @ Psi[:n, 4]
        centre, variance = mean[4] + gain @ residual, Psi[4, 4] - gain @ Psi[:n, 4]
        law = stats.norm(centre, np.sqrt(variance))
        if distribution == "t":
            variance *= (model.nu_ + residual @ precision @ residual) / (model.nu_ + n)
            law = stats.t(model.nu_ + n, centre, np.sqrt(variance))
        low, high = model.predict_interval(
            new.assign(id=label), confidence=confidence, kind=kind, plug_in=True
        )[0]
        tail = (1 - confidence) / 2
        assert_allclose([law.cdf(low), law.sf(high)], tail, atol=min(0.005, 0.25 * tail))


@pytest.mark.parametrize("case", [*dense.DISTRIBUTIONS, *NOISY, "covariates", "one-effect"])
def test_intervals_given_a_history_match_brute_force(study, case):
    run = study(case)
    for rows, y, b in list(run.subjects())[2:12:7]:
        grid = dense.Integrated(run.fitted, rows, y, b, size=32)
        new = rows.iloc[[0, 0, 0]].assign(t=[rows["t"].iloc[0], 9.0, rows["t"].max() + 1])
        for j, limits in enumerate(run.model.predict_interval(new, confidence=0.9, plug_in=True)):
            levels = [grid.cdf(new.iloc[[j]], limit) for limit in limits]
            assert_allclose(levels, [0.05, 0.95], atol=0.006)


@pytest.mark.parametrize("case", [*dense.DISTRIBUTIONS, *NOISY, "covariates", "one-effect"])
def test_intervals_of_unseen_subjects_match_simulation(study, case):
    _, _, model, fitted = study(case)
    new = pd.DataFrame({"id": 99, "t": [2.0, 8, 20]} | dict.fromkeys(fitted.shifts, 1.5))
    drawn = fitted.draw(new, 100_000, np.random.default_rng(0))
    limits = model.predict_interval(new, confidence=0.9, plug_in=True)
    assert_allclose((drawn[:, :, None] < limits).mean(axis=0), [[0.05, 0.95]] * 3, atol=0.006)


BENT = dense.Population(D=np.array([[200.0, 0.0], [0.0, 9.0]]), skewness=(-1.0, 4.0))
COVERAGE = {
    "skew-t": (dense.Population(), np.arange(2.0, 21, 2)),
    "skew-slash": (dense.CASES["skew-slash"][0], np.arange(2.0, 21, 2)),
    "ar1": (dense.CASES["ar1"][0], np.arange(2.0, 18)),
    "combined-car1": (dense.CASES["combined-car1"][0], np.arange(2.0, 20, 1.5)),
    "bent": (replace(BENT, sigma2=9.0), np.arange(2.0, 21, 3)),
}


@pytest.mark.parametrize(
    "case",
    [
        "skew-t",
        pytest.param("bent", marks=pytest.mark.slow),
        pytest.param("ar1", marks=pytest.mark.slow),
        pytest.param("skew-slash", marks=pytest.mark.slow),
        pytest.param("combined-car1", marks=pytest.mark.slow),
    ],
)
@pytest.mark.lengthy
def test_ninety_percent_intervals_cover(case):
    warnings.simplefilter("ignore", ApproximationWarning)  # so many subjects show a small bias
    truth, times = COVERAGE[case]
    model = SMSNNLMERegressor(**truth.options(n_init=1))
    model.fit(*dense.balanced(truth, 4000, times, seed=7))
    X, y = dense.balanced(truth, 2000, times, seed=8)
    X["id"] += 4000
    early, tested = X["t"].isin(times[:3]), X["t"].isin(times[[3, -1]])
    # Unseen subjects all share their intervals.
    unseen = model.predict_interval(X[: len(times)], confidence=0.9)
    known = model.condition(X[early], y[early]).predict_interval(X[tested], confidence=0.9)
    for limits, values in ((np.tile(unseen, (2000, 1)), y), (known, y[tested])):
        below, above = np.mean(values < limits[:, 0]), np.mean(values > limits[:, 1])
        assert 0.88 < 1 - below - above < 0.92
        assert abs(below - above) < 0.025


@pytest.mark.parametrize("options", [{}, {"likelihood": "exact"}], ids=["linearized", "exact"])
@pytest.mark.parametrize("case", ["skew-t", "power-ar2"])
@pytest.mark.parametrize("method", ["predict", "predict_interval"])
def test_a_row_gets_the_same_answer_in_any_company(study, method, case, options):
    call = getattr(study(case, **options).model, method)
    rng = np.random.default_rng(0)
    new = pd.DataFrame({"id": rng.choice([0, 5, 11, 98, 99], 30), "t": rng.integers(1, 24, 30)})
    whole, order = call(new), rng.permutation(30)
    assert_array_equal(call(new), whole)
    assert_allclose(call(new.iloc[order]), whole[order], rtol=1e-9)
    assert_allclose(np.concatenate([call(new[j : j + 1]) for j in range(30)]), whole, rtol=1e-9)


def test_a_long_grid_of_times_is_forecast_like_its_parts(study):
    model = study("car1").model
    new = pd.DataFrame({"id": 7, "t": np.linspace(0, 25, 4200)})
    for call in (model.predict, model.predict_interval):
        assert_allclose(call(new)[::199], call(new[::199]), rtol=1e-7)


def test_intervals_nest(study):
    model, X = study("skew-t").model, study("skew-t").X[:5]
    limits = np.array([model.predict_interval(X, confidence=c) for c in (0.5, 0.9, 0.99, 0.9999)])
    assert (np.diff(limits[:, :, 0], axis=0) < 0).all()
    assert (np.diff(limits[:, :, 1], axis=0) > 0).all()
    curve = model.predict_interval(X, confidence=0.9, kind="curve")
    assert (np.diff(curve) < np.diff(limits[1])).all()


@pytest.mark.parametrize(
    "arguments", [{"confidence": 95}, {"confidence": 0}, {"confidence": 1}, {"kind": "mean"}]
)
def test_bad_interval_arguments_are_named(study, arguments):
    X, _, model, _ = study("normal")
    with pytest.raises(ValueError, match=next(iter(arguments))):
        model.predict_interval(X, **arguments)


def test_confidence_in_the_place_of_groups_is_explained(study):
    X, _, model, _ = study("normal")
    with pytest.raises(TypeError, match="confidence="):
        model.predict_interval(X, 0.9)
