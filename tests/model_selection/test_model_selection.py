"""The splitter, the scorers and the ranking, each against its definition."""

import pickle
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_absolute_percentage_error, mean_squared_error, r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score

from sksmsn import SMSNNLMERegressor, curves
from sksmsn._utils import progress
from sksmsn.datasets import load_theoph, make_logistic_growth
from sksmsn.model_selection import (
    ForecastScorer,
    HoldOutLast,
    compare_distributions,
    log_likelihood_scorer,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = make_logistic_growth(20, random_state=0)
SEEN, LATE = X.Subject <= 12, X.Time > 1300  # LATE marks each subject's last two rows
THEOPH = load_theoph(return_X_y=True)


def growth(**changes):
    model = SMSNNLMERegressor(curves.logistic, random=["asym"], group_col="Subject")
    return model.set_params(**changes)


def theoph(**changes):
    return growth(eta=curves.one_compartment_oral, random=["log_cl", "log_ka"], **changes)


@pytest.fixture(scope="module")
def fitted():
    return growth().fit(X[SEEN], y[SEEN])


def forecast(model, history, future):
    """The responses and the forecasts of some rows, given others."""
    return y[future], model.condition(X[history], y[history]).predict(X[future])


def mae(observed, predicted):
    return np.mean(abs(observed - predicted))


class TestHoldOutLast:
    frame = pd.DataFrame({"id": list("babbaab"), "t": [9, 2, 1, 5, 7, 1, 5]})

    @pytest.mark.parametrize(
        ("k", "time_col", "expected"),
        [(1, None, [5, 6]), (2, None, [3, 4, 5, 6]), (1, "t", [0, 4]), (2, "t", [0, 1, 4, 6])],
    )
    def test_rows(self, k, time_col, expected):
        by_column = HoldOutLast(k, "id", time_col).split(self.frame)
        by_groups = HoldOutLast(k, time_col=time_col).split(self.frame, groups=list(self.frame.id))
        for ((train, test),) in (by_column, by_groups):
            assert_array_equal(test, expected)
            assert_array_equal(train, np.setdiff1d(range(7), expected))

    def test_short_subject_stays_in_training(self):
        with pytest.warns(UserWarning, match="1 of 2 subjects .* training set: 'a'"):
            ((train, test),) = HoldOutLast(3, "id").split(self.frame)
        assert (list(train), list(test)) == ([0, 1, 4, 5], [2, 3, 6])

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ((0, "id"), "k must be a whole number"),
            ((4, "id"), "No subject has more than k=4 rows"),
            ((1,), "Set group_col .* or pass groups="),
            ((1, "ID"), "Did you mean 'id'"),
            ((1, "id", "time"), "Unknown time_col column"),
        ],
    )
    def test_errors(self, arguments, message):
        with pytest.raises(ValueError, match=message):
            next(HoldOutLast(*arguments).split(self.frame))


class TestLogLikelihoodScorer:
    @pytest.mark.parametrize("likelihood", ["linearized", "exact"])
    def test_is_the_fits_own_likelihood_per_row(self, likelihood):
        model = theoph(distribution="normal", likelihood=likelihood).fit(*THEOPH)
        expected = {"linearized": -177.0222, "exact": -177.7392}[likelihood]
        assert 132 * log_likelihood_scorer(model, *THEOPH) == pytest.approx(expected, abs=0.02)

    def test_picks_skew_t_on_the_papers_design(self):
        grid = {"distribution": ["normal", "skew-normal", "skew-t"]}
        data = make_logistic_growth(150, random_state=0)
        search = GridSearchCV(growth(), grid, scoring=log_likelihood_scorer, cv=GroupKFold(5))
        search.fit(*data, groups=data[0].Subject)
        assert search.best_params_ == {"distribution": "skew-t"}

    def test_pickles_by_its_public_name(self):
        saved = pickle.dumps(log_likelihood_scorer)
        assert pickle.loads(saved) is log_likelihood_scorer
        assert b"sksmsn.model_selection._" not in saved + pickle.dumps(ForecastScorer(1))


@pytest.mark.parametrize("scorer", [log_likelihood_scorer, ForecastScorer(2)], ids=repr)
def test_scorers_say_what_they_lack(scorer, fitted):
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        scorer(fitted, X[["Time"]], y)
    with pytest.raises(ValueError, match="y is None"):
        scorer(fitted, X, None)
    with pytest.raises(NotFittedError):
        scorer(growth(), X, y)


def test_a_regressor_has_no_likelihood_to_score():
    with pytest.raises(TypeError, match=r"Cannot score this Ridge.*ForecastScorer"):
        log_likelihood_scorer(Ridge().fit(X, y), X, y)


class TestForecastScorer:
    @pytest.mark.parametrize(
        ("options", "expected"),
        [
            ({}, lambda a, b: -mae(a, b)),
            ({"metric": mean_squared_error}, lambda a, b: -np.mean((a - b) ** 2)),
            ({"metric": "neg_mean_squared_error"}, lambda a, b: -np.mean((a - b) ** 2)),
            ({"metric": r2_score}, r2_score),
            ({"metric": partial(r2_score, force_finite=False)}, r2_score),
            ({"metric": lambda a, b: max(abs(a - b))}, lambda a, b: -max(abs(a - b))),
            ({"metric": mae, "greater_is_better": True}, mae),
        ],
    )
    def test_new_subjects_and_sign(self, fitted, options, expected):
        score = ForecastScorer(2, **options)(fitted, X[~SEEN], y[~SEEN])
        assert score == pytest.approx(expected(*forecast(fitted, ~SEEN & ~LATE, ~SEEN & LATE)))

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"metric": lambda a, b: np.mean(a - b)}, "pass greater_is_better"),
            ({"metric": log_likelihood_scorer}, r"must take \(y_true, y_pred\)"),
            ({"metric": "r2", "greater_is_better": False}, "Drop greater_is_better"),
            ({"metric": "mard"}, "not a valid scoring value"),
            ({"metric": None}, "must be a function"),
        ],
    )
    def test_unusable_metric_fails_at_once(self, options, message):
        with pytest.raises((ValueError, TypeError), match=message):
            ForecastScorer(2, **options)

    @pytest.mark.parametrize("k", [2, 3])
    def test_further_rows_are_forecast_from_the_fitted_history(self, k):
        model = growth().fit(X[~LATE], y[~LATE])
        expected = -mae(y[LATE], model.predict(X[LATE]))
        assert ForecastScorer(k)(model, X[LATE], y[LATE]) == pytest.approx(expected)

    def test_known_new_and_repeated_subjects_together(self):
        model = growth().fit(X[SEEN & ~LATE], y[SEEN & ~LATE])
        rows = LATE | (X.Subject > 6)
        expected = -mae(*forecast(model, ~LATE, LATE))
        assert ForecastScorer(2)(model, X[rows], y[rows]) == pytest.approx(expected)

    def test_training_score_does_not_see_the_answers(self, fitted):
        score = ForecastScorer(2)(fitted, X[SEEN], y[SEEN])
        assert score == pytest.approx(-mae(*forecast(fitted, SEEN & ~LATE, SEEN & LATE)))
        assert score < -mae(y[SEEN & LATE], fitted.predict(X[SEEN & LATE]))
        with pytest.raises(ValueError, match="nothing to forecast from"):
            ForecastScorer(2)(fitted, X[SEEN & LATE], y[SEEN & LATE])

    def test_replacing_a_history_warns(self):
        model = growth().fit(X[~LATE], y[~LATE])
        with pytest.warns(UserWarning, match="same k as HoldOutLast"):
            score = ForecastScorer(1)(model, X[LATE], y[LATE])
        assert score == pytest.approx(-mae(*forecast(model, X.Time == 1433, X.Time == 1600)))

    def test_short_subject_is_left_out_aloud(self, fitted):
        full = ~SEEN & (X.Subject < 20)
        rows = full | (~SEEN & LATE)
        with pytest.warns(UserWarning, match="1 of 8 subjects .* not scored: 20"):
            score = ForecastScorer(2)(fitted, X[rows], y[rows])
        assert score == pytest.approx(ForecastScorer(2)(fitted, X[full], y[full]))

    def test_time_orders_shuffled_rows(self, fitted):
        rows = np.random.default_rng(0).permutation(np.flatnonzero(~SEEN))
        shuffled = X.iloc[rows], y.iloc[rows]
        expected = pytest.approx(ForecastScorer(2)(fitted, X[~SEEN], y[~SEEN]))
        assert ForecastScorer(2, time_col="Time")(fitted, *shuffled) == expected
        timed = growth(time_col="Time").fit(X[SEEN], y[SEEN])
        assert ForecastScorer(2)(timed, *shuffled) == expected
        assert ForecastScorer(2)(fitted, *shuffled) != expected

    # From an independent NumPy implementation of the paper, at the best maximum.
    @pytest.mark.parametrize(
        ("distribution", "mard"),
        [
            ("normal", [19.46, 12.66, 16.55, 25.65, 41.26]),
            ("skew-t", [18.74, 12.32, 16.90, 24.17, 41.06]),
        ],
    )
    def test_theophylline_mard(self, distribution, mard):
        for k, expected in enumerate(mard, start=1):
            scorer = ForecastScorer(k, metric=mean_absolute_percentage_error)
            model, cv = theoph(distribution=distribution), HoldOutLast(k, "Subject", "Time")
            (score,) = cross_val_score(model, *THEOPH, scoring=scorer, cv=cv)
            assert -100 * score == pytest.approx(expected, abs=0.02)


compare = partial(compare_distributions, verbose=0)
PAIR = ["normal", "skew-t"]


class TestCompareDistributions:
    def test_theophylline(self):
        # From an independent NumPy implementation of the paper.
        aic = {
            "skew-t": 358.716, "t": 359.425, "skew-contaminated-normal": 359.709,
            "skew-slash": 360.343, "contaminated-normal": 360.499, "slash": 361.229,
            "normal": 368.044, "skew-normal": 369.150,
        }  # fmt: skip
        model = theoph()
        table = compare(model, *THEOPH)
        assert list(table.index) == list(aic)
        assert list(table["rank"]) == list(range(1, 9))
        assert_allclose(table.aic, list(aic.values()), atol=0.01)
        assert_allclose(table.delta_aic, table.aic - table.aic.iloc[0])
        assert_allclose(table.bic, np.log(132) * table.n_params.astype(int) - 2 * table.loglik)
        assert table.converged.all()
        assert set(table.message) == {""}
        assert not hasattr(model, "coef_")

    def test_integer_cv_splits_by_subject(self):
        table = compare(growth(), X, y, cv=4, distributions=["N", "normal", "ST"])
        options = {"groups": X.Subject, "cv": GroupKFold(4), "scoring": log_likelihood_scorer}
        best, other = (
            cross_val_score(growth(distribution=d), X, y, **options) for d in table.index
        )
        assert_allclose(table.cv_score, [best.mean(), other.mean()])
        assert_allclose(table.delta_cv, [0, np.mean(best - other)])
        assert_allclose(table.delta_cv_se, [0, np.std(best - other, ddof=1) / 2])
        assert best.mean() > other.mean()

    def test_first_scorer_ranks(self):
        scoring = {"worst": lambda *args: -log_likelihood_scorer(*args), "r2": "r2"}
        table = compare(growth(), X, y, cv=GroupKFold(2), distributions=PAIR, scoring=scoring)
        assert list(table.index) == PAIR
        assert table.aic["normal"] > table.aic["skew-t"]
        assert table.cv_r2.between(0.8, 1).all()

    def test_hold_out_last_is_scored_by_forecasts(self):
        table = compare(growth(), X, y, cv=HoldOutLast(2), distributions="skew-t")
        expected = -mae(y[LATE], growth().fit(X[~LATE], y[~LATE]).predict(X[LATE]))
        assert_allclose(table.cv_score, [expected])

    @pytest.mark.parametrize("cv", [None, 2])
    def test_unsuitable_nu_is_a_row(self, cv):
        names = ["contaminated-normal", "normal", "t"]
        table = compare(growth(nu=4), X, y, cv=cv, distributions=names)
        assert list(table.index) == names[::-1]
        assert list(table["rank"].isna()) == list(~table.converged) == [False, False, True]
        assert table.message.iloc[-1].count("nu=4 is not valid") == 1

    def test_failed_fold_voids_the_score(self):
        def scorer(model, X, y):
            if model.distribution == "skew-t" and (X.Subject == 1).any():
                raise RuntimeError("no score")
            return 1.0

        table = compare(growth(), X, y, cv=2, distributions=PAIR[::-1], scoring=scorer)
        assert_array_equal(table.cv_score, [1, np.nan])
        assert np.isfinite(table.aic).all()
        assert "1 of 2 folds failed, the first with RuntimeError" in table.message["skew-t"]

    def test_unconverged_fits_are_marked(self):
        with pytest.warns(ConvergenceWarning):
            table = compare(theoph(solver="ecme", max_iter=1), *THEOPH, cv=2, distributions=["t"])
        assert not table.converged["t"]
        assert table.message["t"] == "The fit did not converge. 2 of 2 folds did not converge."

    @pytest.mark.parametrize("cv", [None, 2])
    def test_warns_if_every_fit_fails(self, cv):
        with pytest.warns(UserWarning, match="No distribution could be ranked.*'asymp'"):
            assert compare(growth(random=["asymp"]), X, y, cv=cv).aic.isna().all()

    def test_exact_criteria_throughout(self):
        model = theoph(likelihood="exact")
        table = compare(model, *THEOPH, distributions=["normal", "t"])
        assert table.attrs["likelihood"] == "exact"
        assert table.loglik["normal"] == pytest.approx(-177.7392, abs=0.01)
        assert table.loglik["t"] == clone(model).set_params(distribution="t").fit(*THEOPH).loglik_

    @pytest.mark.parametrize(
        ("model", "options", "message"),
        [
            (Ridge(), {}, "Pipeline that ends in one, not Ridge"),
            (growth(), {"distributions": ["skewt"]}, "Did you mean 'skew-t'"),
            (growth(), {"distributions": []}, "distributions is empty"),
            (growth(), {"scoring": "r2"}, "Pass cv too"),
            (growth(), {"scoring": r2_score, "cv": 2}, "make_scorer"),
            (growth(), {"cv": 21}, "number of subjects, 20"),
            (growth(), {"cv": []}, "no splits"),
            (growth(group_col=None), {"cv": 2}, "Set group_col"),
        ],
    )
    def test_errors(self, model, options, message):
        with pytest.raises((ValueError, TypeError), match=message):
            compare(model, X, y, **options)

    def test_only_a_long_job_shows_progress(self, capsys, monkeypatch):
        monkeypatch.setattr(progress, "_DELAY", 1000)
        compare_distributions(growth(), X, y, cv=2, distributions=["normal"])
        assert capsys.readouterr() == ("", "")
        monkeypatch.setattr(progress, "_DELAY", 0)
        compare_distributions(growth(), X, y, cv=2, distributions=["normal"])
        output = capsys.readouterr()
        assert "3/3" in output.err
        assert not output.out


@pytest.mark.parametrize("backend", ["sequential", "threading"])
@pytest.mark.parametrize("verbose", [0, 1])
def test_tasks_keep_their_order_and_progress_is_one_bar(backend, verbose, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    with joblib.parallel_config(backend):
        results = progress.run_tasks(str, range(200), n_jobs=2, verbose=verbose, label="tasks")
    assert results == [str(i) for i in range(200)]
    assert capsys.readouterr().err.count("\n") == verbose
