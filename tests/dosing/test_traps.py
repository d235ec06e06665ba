"""Records and forecasts that could be taken in another way than was meant."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from sksmsn import SMSNNLMERegressor, curves, datasets, plotting
from sksmsn.dosing import Regimen, read_records

pytestmark = pytest.mark.filterwarnings("error")

X, y = datasets.load_phenobarb(return_X_y=True)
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
