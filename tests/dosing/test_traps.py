"""Records and forecasts that could be taken in another way than was meant."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from sksmsn import SMSNNLMERegressor, curves, datasets, diagnostics, plotting
from sksmsn.dosing import Regimen, read_records

pytestmark = pytest.mark.filterwarnings("error")

X, y = datasets.load_phenobarb(return_X_y=True)
RANDOM = ["log_cl", "log_v", "log_ka"]
RENAL = curves.compartments(1, cl=lambda log_cl, CR: np.exp(log_cl) * CR, v=1.0)


def read(*lines, **options):
    return read_records(io.StringIO("\n".join(lines)), **options)


def estimator(eta, **options):
    return SMSNNLMERegressor(eta, distribution="normal", group_col="ID", **options)


def test_a_new_value_holds_from_the_last_record_if_any_subjects_changes():
    rows = read("ID,TIME,AMT,DV,CR", "1,0,1,.,1", "1,1,.,1,1", "2,0,1,.,1", "2,1,.,1,2")[0]
    later = rows[:1].assign(TIME=3, CR=0.25)
    assert curves.evaluate(RENAL, later, {"log_cl": 0}) == pytest.approx(np.exp(-1 - 2 * 0.25))
    with pytest.warns(UserWarning, match="has 2, the value of its next record"):
        curves.evaluate(RENAL, rows[1:].assign(TIME=0.5, CR=1), {"log_cl": 0})


def test_a_new_value_that_would_rewrite_the_past():
    curve = curves.compartments(1, cl=lambda log_cl, Wt: np.exp(log_cl) * Wt)
    model = estimator(curve).fit(X, y)
    with pytest.warns(UserWarning, match="Subject 1 has 2 for 'Wt', but had 1.4"):
        model.predict(X[:1].assign(TIME=200, Wt=2))


def test_time_in_a_clearance_is_the_next_records():
    rows = read("ID,TIME,AMT,DV", "1,0,1,.", "1,1,.,1", "1,2,.,1")[0]
    curve = curves.compartments(1, cl=lambda k, TIME: k * TIME, v=1.0)
    assert_allclose(curves.evaluate(curve, rows, {"k": 1}), np.exp([-1, -3]))


def test_columns_that_are_given_on_some_records():
    lines = "1,0,1,.,.,2", "1,1,.,1,1,.", "1,2,1,.,.,4", "1,3,.,1,.,."
    rows = read("ID,TIME,AMT,DV,EXCL,D1", *lines)[0]
    assert_allclose(rows[["EXCL", "D1"]], [[1, 4], [np.nan, 4]])


def test_what_would_be_lost_is_named():
    with pytest.warns(UserWarning, match=r"MDV 1: 1 \(line 4\)"):
        read("ID,TIME,AMT,DV,MDV,BLQ", "1,0,1,.,1,0", "1,1,.,1,0,0", "1,2,.,.,1,1")
    with pytest.warns(UserWarning, match="'TINF' is passed on unread"):
        read("ID,TIME,AMT,DV,TINF", "1,0,1,.,2", "1,1,.,1,.")
    with pytest.warns(UserWarning, match="duration has no effect, since no dose has RATE -2"):
        estimator(curves.compartments(1, duration=2)).fit(X, y)


def test_steady_states_add_only_if_asked():
    def trough(regimen):
        rows = pd.DataFrame({"TIME": [23.0], "REGIMEN": regimen})
        return curves.evaluate(curves.compartments(1), rows, {"log_cl": -2, "log_v": 0})

    morning, evening = (Regimen(mg, 24, time=t, steady_state=True) for mg, t in ((9, 0), (5, 12)))
    both = morning + Regimen(5, 24, time=12, steady_state=2)
    assert trough(both) == pytest.approx(trough(morning) + trough(evening))
    with pytest.warns(UserWarning, match="use steady_state=2"):
        assert trough(morning + evening) == trough(evening)


def test_a_files_limits_are_not_lost_on_the_way():
    plain = read("ID,TIME,AMT,DV", "99,0,30,.", "99,2,.,20")
    censored = read("ID,TIME,AMT,DV", "99,0,30,.", "99,2,.,20", "99,300,.,<5")
    model = estimator(curves.compartments(1), covariance="diag")
    with pytest.raises(ValueError, match="fitted with no lower_limit"):
        model.fit(X, y).condition(*censored)
    model.fit(X.assign(LOWER_LIMIT=np.nan), y)
    assert model.condition(*censored).predict(censored[0])[1] < 5
    assert model.condition(*plain).predict(plain[0]) == pytest.approx(20, abs=1)
    with pytest.warns(UserWarning, match="transform that column alike"):
        model.fit(X.assign(LOWER_LIMIT=15), 2 * y.clip(lower=15))


def test_groups_curves_follow_the_same_doses():
    amounts = np.array([1, 1, 2, 2, 2, 1])
    rows = pd.DataFrame({"ID": np.arange(6).repeat(3), "TIME": np.tile([1.0, 2, 4], 6)})
    rows = rows.assign(REGIMEN=[Regimen(mg) for mg in amounts.repeat(3)], arm=rows["ID"] // 3)
    noise = np.random.default_rng(0).normal(1, 0.05, 18)
    values = amounts.repeat(3) * np.exp(-0.3 * rows["TIME"]) * noise
    model = estimator(curves.compartments(1), random=[]).fit(rows, values)
    ax = plotting.plot_population(model, rows, values, by="arm", ax=Figure().subplots())
    assert_allclose(ax.lines[1].get_xydata(), ax.lines[3].get_xydata())
    assert "doses of ID" in ax.get_legend().get_title().get_text()


def oral_study(seed, typical, times, n=40, **options):
    """Subjects that vary in clearance, volume and absorption, with 15% noise on the log scale."""
    rng, logs = np.random.default_rng(seed), {f"log_{k}": np.log(v) for k, v in typical.items()}
    curve = curves.compartments(1 + ("q" in typical), True, output=np.log, **options)
    rows, spread = pd.DataFrame({"TIME": times, "REGIMEN": Regimen(100)}), (0.3, 0.25, 0.4)
    values = []
    for effects in rng.normal(0, spread, (n, 3)):
        own = {name: logs[name] + b for name, b in zip(RANDOM, effects, strict=True)}
        values.append(rng.normal(curves.evaluate(curve, rows, logs | own), 0.15))
    rows = pd.concat([rows.assign(ID=i) for i in range(n)], ignore_index=True)
    return estimator(curve, random=RANDOM), rows, np.concatenate(values), pd.Series(logs)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.lengthy
def test_absorption_like_distribution_is_right_or_warned_of(seed):
    antibody = {"cl": 0.008, "v": 3, "q": 0.02, "v2": 2.5, "ka": 0.01}
    times = 24 * np.array([0.25, 1, 2, 4, 7, 10, 14, 21, 28, 42, 56, 84])
    model, rows, values, truth = oral_study(seed, antibody, times)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(rows, values)
    is_right = (abs(model.coef_ - truth) < 4 * model.standard_errors()[:5]).all()
    assert is_right or any("Other coefficients fit about" in str(one.message) for one in caught)


def test_a_swap_that_the_data_cannot_decide_is_named():
    typical = {"cl": 5, "v": 20, "q": 10, "v2": 60, "ka": 4}
    model, rows, values, _ = oral_study(0, typical, [0.1, 0.25, 0.5, 1, 2, 4, 8, 12, 24, 48])
    with pytest.warns(UserWarning, match="Other coefficients fit about as well"):
        model.set_params(random=[]).fit(rows, values)  # for which the two are the same curve
    assert "Other coefficients" in str(pickle.loads(pickle.dumps(model)).summary())


@pytest.mark.lengthy
def test_the_log_of_nothing_before_a_lag():
    typical = {"cl": 4, "v": 40, "ka": 1.2, "lag": 0.4}
    model, rows, values, truth = oral_study(0, typical, [0.25, 0.5, 1, 2, 4, 8, 24], 20, lag=True)
    plain = estimator(curves.compartments(1, True, lag=True), error_model="proportional")
    with pytest.raises(ValueError, match="20 responses are zero"):
        plain.fit(rows, np.exp(values))
    model.set_params(lower_limit=-3).fit(rows, values)
    assert model.coef_[3] == pytest.approx(truth["log_lag"], abs=0.1)
    early = rows["TIME"] < 0.4
    assert np.array_equal(np.isinf(model.predict(rows)), early)
    assert model.score(rows, values) > 0.95
    assert np.array_equal(diagnostics.residuals(model)["population_standardized"].isna(), early)
    assert np.isfinite(plotting.plot_fit(model, ax=Figure().subplots())[0].get_ylim()).all()
    plotting.plot_vpc(model, ax=Figure().subplots(), prediction_corrected=True, n_simulations=5)
