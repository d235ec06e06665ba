"""Emptying, setting, later doses' bioavailability, transit absorption and text, against SciPy."""

import io
import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad, solve_ivp

from sksmsn import SMSNNLMERegressor, curves, plotting
from sksmsn.dosing import Regimen, read_records
from sksmsn.exceptions import SlowEtaWarning

pytestmark = pytest.mark.filterwarnings("error")

AMOUNTS = curves.compartments(1, cl=0.0, v="v", bioavailability="F")


def read(*lines, **options):
    return read_records(io.StringIO("\n".join(lines)), **options)[0]


def oral(t, A, ka, k):
    return -ka * A[0], ka * A[0] - k * A[1]


# ---- Emptying and setting


@pytest.mark.parametrize(
    "curve",
    [curves.compartments(1, True, cl="k", v=1.0, ka="ka"), curves.ode(oral, lambda A: A[1], 2)],
    ids=["closed form", "ODE"],
)
@pytest.mark.parametrize("seed", range(5))
def test_emptying_and_setting(curve, seed):
    rng = np.random.default_rng(seed)
    lines, expected, state, time = [], [], np.zeros(2), 0.0
    for kind in ["dose", *rng.choice(["dose", "empty", "set", "sample", "collect"], 25), "sample"]:
        span = rng.choice([0, rng.uniform(0.1, 2)])
        if span:
            state = solve_ivp(oral, (0, span), state, args=(0.9, 0.2), rtol=1e-10, atol=1e-12).y[
                :, -1
            ]
        time += span
        cmt, amount = rng.integers(1, 3), rng.integers(1, 100)
        if kind == "dose":
            lines.append(f"1,{time},1,{amount},{cmt},.")
            state[cmt - 1] += amount
        elif kind == "empty":
            lines.append(f"1,{time},2,.,{-cmt},.")
            state[cmt - 1] = 0
        elif kind == "set":
            lines.append(f"1,{time},5,{amount},{cmt},.")
            state[cmt - 1] = amount
        else:  # a collection is observed, and then emptied
            lines.append(f"1,{time},0,.,{2 if kind == 'sample' else -2},1")
            expected.append(state[1])
            state[1] *= kind == "sample"
    X = read("ID,TIME,EVID,AMT,CMT,DV", *lines)
    assert set(X["CMT"]) == {2}
    values = curves.evaluate(curve, X, {"ka": 0.9, "k": 0.2})
    assert_allclose(values, expected, rtol=2e-5, atol=1e-9)


def test_a_regimen_shows_what_it_sets_and_a_model_must_have_it():
    X = read("ID,TIME,EVID,AMT,CMT,DV", "1,0,1,9,1,.", "1,1,2,.,-3,.", "1,2,0,.,1,1")
    assert repr(X["REGIMEN"][0]) == "Regimen(9 at 0; compartment 3 set to 0 at 1)"
    assert X["REGIMEN"][0].to_frame()["EVID"].tolist() == [1, 5]
    with pytest.raises(ValueError, match="empties or sets compartment 3"):
        curves.evaluate(curves.compartments(1), X, {"log_cl": 0, "log_v": 0})


# ---- Doses that enter after their record


@pytest.mark.parametrize(
    ("rate", "expected"), [(0, [100, 150, 200, 200]), (10, [20, 120, 170, 200])]
)
def test_a_later_dose_has_the_bioavailability_of_its_time(rate, expected):
    samples = "1,2,.,.,.,.,1,1", "1,26,.,.,.,.,1,.5", "1,50,.,.,.,.,1,.5", "1,53.5,.,.,.,.,1,.5"
    X = read("ID,TIME,AMT,RATE,II,ADDL,DV,F", f"1,0,100,{rate},24,2,.,1", *samples)
    assert_allclose(curves.evaluate(AMOUNTS, X, {"v": 1}), expected)


def test_the_first_dose_of_a_series_has_its_own_and_a_lagged_one_the_next():
    X = read("ID,TIME,AMT,II,ADDL,DV,F", "1,0,100,24,1,.,1", "1,12,.,.,.,1,0.5")
    assert curves.evaluate(AMOUNTS, X, {"v": 1}) == 100
    lagged = curves.compartments(1, cl=0.0, v="v", bioavailability="F", lag=1)
    assert curves.evaluate(lagged, X, {"v": 1}) == 50


def test_a_bioavailability_that_only_the_doses_have_stays_with_them():
    lines = "1,0,100,12,1,.,1", "1,20,.,.,.,1,.", "1,24,100,.,.,.,0.5", "1,30,.,.,.,1,."
    X = read("ID,TIME,AMT,II,ADDL,DV,F", *lines)
    assert_allclose(curves.evaluate(AMOUNTS, X, {"v": 1}), [200, 250])


def test_many_overlapping_infusions_of_one_record():
    X = pd.DataFrame({"TIME": [5e4], "F": 1, "REGIMEN": Regimen(1, 1, 30_000, duration=15_000)})
    assert curves.evaluate(AMOUNTS, X, {"v": 1}) == pytest.approx(30_000)


# ---- Transit absorption


def transit(t, A, n, mtt, k, LAST_AMT, TAD):
    ktr = (n + 1) / mtt
    arriving = LAST_AMT * ktr * (ktr * TAD) ** n * np.exp(-ktr * TAD - math.lgamma(n + 1))
    return (arriving - k * A[0],)


def convolved(times, doses, n, mtt, k):
    """Each dose arrives as a gamma density, until the next is given."""
    density = stats.gamma(n + 1, scale=mtt / (n + 1)).pdf
    values = np.zeros(len(times))
    for (start, amount), (stop, _) in itertools.pairwise([*doses, (np.inf, 0)]):
        for j, time in enumerate(times):
            span = min(min(time, stop) - start, 15 * mtt)
            if span > 0:
                kept = quad(lambda s: density(s) * np.exp(k * s), 0, span, points=[min(mtt, span)])
                values[j] += amount * kept[0] * np.exp(-k * (time - start))
    return values


@pytest.mark.parametrize(("n", "mtt"), [(3.5, 2.0), (20, 0.4), (1, 9.0)])
@pytest.mark.parametrize("lag", [0.0, 1.5])
def test_transit_absorption_of_repeated_doses(n, mtt, lag):
    curve = curves.ode(transit, lambda A: A[0], 1, bioavailability=0, lag=lag)
    times = np.array([0.5, 3, 11, 13, 16, 40, 51, 90])
    X = pd.DataFrame({"TIME": times, "REGIMEN": Regimen(100, 12, 3) + Regimen(30, time=48)})
    doses = [(time + lag, amount) for time, amount in [(0, 100), (12, 100), (24, 100), (48, 30)]]
    values = curves.evaluate(curve, X, {"n": n, "mtt": mtt, "k": 0.1})
    assert_allclose(values, convolved(times, doses, n, mtt, 0.1), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("lag", [0.0, 11.0])
def test_transit_absorption_at_steady_state(lag):
    curve = curves.ode(transit, lambda A: A[0], 1, bioavailability=0, lag=lag)
    times = np.array([0, 0.5, 3, 11.5])
    X = pd.DataFrame({"TIME": times, "REGIMEN": Regimen(100, 12, steady_state=True)})
    doses = [(lag - 12 * j, 100) for j in range(14, -1, -1)]
    values = curves.evaluate(curve, X, {"n": 3, "mtt": 2, "k": 0.1})
    assert_allclose(values, convolved(times, doses, 3, 2, 0.1), rtol=1e-4)


@pytest.mark.lengthy
def test_a_column_of_that_name_wins():
    curve = curves.ode(lambda t, A, k, TAD: (k * TAD,), lambda A: A[0], 1)
    X = pd.DataFrame({"TIME": [4.0], "REGIMEN": Regimen(1, time=2)})
    assert curves.evaluate(curve, X, {"k": 1}) == pytest.approx(2 + 1 + 2)
    assert curves.evaluate(curve, X.assign(TAD=10), {"k": 1}) == pytest.approx(1 + 40)
    with pytest.warns(UserWarning, match="reads the column TAD, which stands still"):
        curves.evaluate(
            curves.ode(transit, lambda A: A[0], 1),
            X.assign(TAD=1),
            dict.fromkeys(["n", "mtt", "k"], 1),
        )


@pytest.mark.lengthy
def test_a_transit_model_is_fitted_and_saved():
    curve = curves.ode(transit, lambda A: A[0], 1, bioavailability=0, lag=0.0)
    rng = np.random.default_rng(0)
    times = np.array([1, 2, 4, 11, 25, 26, 30])
    doses = [(0, 100), (12, 100), (24, 100)]
    y = np.ravel([convolved(times, doses, 4, 2, k) for k in rng.normal(0.1, 0.015, 8)])
    X = pd.DataFrame({"ID": np.arange(8).repeat(7), "TIME": np.tile(times, 8)})
    X["REGIMEN"] = Regimen(100, 12, 3)
    model = SMSNNLMERegressor(
        curve,
        init={"n": 3, "mtt": 1.5, "k": 0.15},
        random=["k"],
        distribution="normal",
        group_col="ID",
    ).fit(X, rng.normal(y, 1))
    assert_allclose(model.coef_, [4, 2, 0.1], rtol=0.1)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


# ---- Text


def two_responses(labels):
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(10):
        k = 0.1 * np.exp(rng.normal(0, 0.3))
        rows.append((subject, 0, 100, np.nan, labels[0]))
        for time in (1, 4, 8, 24):
            level = 10 * np.exp(-k * time)
            rows.append((subject, time, 0, rng.normal(level, 0.2), labels[0]))
            rows.append((subject, time, 0, rng.normal(5 * level, 2), labels[1]))
    return read_records(pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "DVID"]))


def fit(output, X, y):
    return SMSNNLMERegressor(
        curves.compartments(1, output=output),
        init={"slope": 3},
        random=["log_cl"],
        distribution="normal",
        error_by="DVID",
        group_col="ID",
    ).fit(X, y)


def by_label(C, slope, DVID):
    return C if DVID == "drug" else slope * C


@pytest.mark.lengthy
def test_labels_of_responses_fit_as_their_numbers_do():
    X, y = two_responses(["drug", "effect"])
    model = pickle.loads(pickle.dumps(fit(by_label, X, y)))
    numbered = fit(lambda C, slope, DVID: C if DVID == 1 else slope * C, *two_responses([1, 2]))
    assert model.loglik_ == pytest.approx(numbered.loglik_, abs=1e-8)
    effects = X[X["DVID"] == "effect"]
    assert_allclose(model.predict(effects), numbered.predict(effects.assign(DVID=2)))
    assert_allclose(model.predict(effects.astype({"DVID": "category"})), model.predict(effects))
    with pytest.raises(ValueError, match=r"'Drug' .* which fit did not see"):
        model.predict(X.assign(DVID="Drug"))
    ax = plotting.plot_population(model, X, y, response="effect", ax=Figure().subplots())
    assert ax.lines[1].get_ydata().max() == pytest.approx(50, rel=0.1)


def test_comparisons_that_cannot_be_meant():
    X, y = two_responses(["drug", "effect"])
    with pytest.warns(UserWarning, match="with 'Drug', which it never holds. Did you mean 'drug'"):
        curves.evaluate(
            curves.compartments(1, cl=0.0, v="v", output=lambda C, DVID: C * (DVID == "Drug")),
            X,
            {"v": 1},
        )
    with pytest.warns(UserWarning, match="'Drug' and 'drug', which differ only by"):
        fit(by_label, X.assign(DVID=X["DVID"].mask(X.index % 8 == 0, "Drug")), y)
    with pytest.raises(ValueError, match="with the text 'drug', but that holds numbers"):
        fit(by_label, *two_responses([1, 2]))
    with pytest.raises(ValueError, match="must be numeric, but has the text 'drug'"):
        fit(lambda C, slope, DVID, unit="mg": C if DVID == 1 else slope * C, X, y)


FACTORS = {"fed": 0.5, "fasted": 2.0}
CHANGING = "ID,TIME,AMT,DV,MEAL", "1,0,1,.,fed", "1,1,.,1,fed", "1,2,0.5,.,fasted", "1,4,.,1,fed"
AFTER_CHANGES = np.exp(-0.5), (np.exp(-2.5) + 0.5) * np.exp(-1)


@pytest.mark.parametrize(
    "curve",
    [
        curves.compartments(1, v=1.0, cl=lambda k, MEAL: k * (0.5 if MEAL in ("fed",) else 2)),
        curves.ode(
            lambda t, A, k, MEAL: (-k * A[0] * (2 if MEAL != "fed" else 0.5),), lambda A: A[0], 1
        ),
    ],
    ids=["closed form", "ODE"],
)
@pytest.mark.lengthy
def test_a_text_covariate_changes_in_time(curve):
    X = read(*CHANGING)
    assert_allclose(curves.evaluate(curve, X, {"k": 1}), AFTER_CHANGES, rtol=1e-5)
    later = X[1:].assign(REGIMEN=X["REGIMEN"][1] + Regimen(1, time=4))
    assert_allclose(
        curves.evaluate(curve, later.assign(TIME=6), {"k": 1}),
        (AFTER_CHANGES[1] + 1) / np.e,
        rtol=1e-5,
    )


def test_a_label_may_be_looked_up():
    curve = curves.compartments(1, v=1.0, cl=lambda k, MEAL: k * FACTORS[MEAL])
    with pytest.warns(SlowEtaWarning):
        assert_allclose(curves.evaluate(curve, read(*CHANGING), {"k": 1}), AFTER_CHANGES)


def test_a_plain_curve_compares_text_too():
    def curve(TIME, DVID, c0, k, slope):
        return c0 * np.exp(-k * TIME) * np.where(DVID == "drug", 1.0, slope)

    X, y = two_responses(["drug", "effect"])
    options = {"random": ["k"], "distribution": "normal", "error_by": "DVID", "group_col": "ID"}
    model = SMSNNLMERegressor(curve, init={"c0": 9, "k": 0.1, "slope": 3}, **options)
    with pytest.warns(SlowEtaWarning, match="it reads a column of text"):
        model.fit(X, y)
    assert_allclose(model.coef_[[0, 2]], [10, 5], rtol=0.03)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.parametrize("output", [None, lambda C, WT: C * 70 / WT])
def test_responses_that_the_output_does_not_tell_apart(output):
    X, y = two_responses([1, 2])
    X = X.rename(columns={"DVID": "CMT"}).assign(WT=60 + X["ID"])
    model = SMSNNLMERegressor(curves.compartments(1, output=output), random=[], group_col="ID")
    with pytest.warns(UserWarning, match="The observations have CMT 1, 2"):
        model.set_params(distribution="normal").fit(X, y)
    coded = curves.compartments(1, output=lambda C, FLAG: C * (1 + 4 * FLAG))
    model.set_params(eta=coded).fit(X.assign(FLAG=X["CMT"] - 1), y)
