"""No records and no parameters keep a kernel busy without bound."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sksmsn import SMSNNLMERegressor, curves, dosing
from sksmsn.dosing import Regimen

VALUES = {"log_cl": 0.0, "log_v": 2.0}


def courses(count, additional):
    doses = pd.DataFrame({"TIME": np.arange(count) / count, "AMT": 1, "II": 1, "ADDL": additional})
    sample = pd.DataFrame({"TIME": [additional + 2.0], "DV": 1.0})
    return dosing.read_records(pd.concat([doses, sample]).assign(ID=1))[0]


@pytest.mark.parametrize(
    ("X", "lag"),
    [
        (pd.DataFrame({"TIME": [2.0], "REGIMEN": Regimen(1, 1e-10, rate=2, steady_state=True)}), 0),
        (pd.DataFrame({"TIME": [2.0], "REGIMEN": Regimen(1, 1e-10, steady_state=True)}), 0.3),
        (courses(11, 100_000), 0),
        (courses(25_000, 1), 0),
    ],
    ids=["infusions", "lagged", "long courses", "many courses"],
)
def test_too_many_doses_are_refused(X, lag):
    curve = curves.compartments(1, lag=lag)
    with pytest.raises(ValueError, match="limit of 1,000,000 doses"):
        curves.evaluate(curve, X, VALUES)


@pytest.mark.lengthy
def test_a_fit_gives_the_same_reason():
    regimen = Regimen(1, 1e-10, rate=2, steady_state=True)
    X = pd.DataFrame({"ID": [1, 1, 2, 2], "TIME": [1.0, 2, 1, 3], "REGIMEN": regimen})
    model = SMSNNLMERegressor(curves.compartments(1), init=VALUES, random=[0], group_col="ID")
    with pytest.raises(ValueError, match="limit of 1,000,000 doses"):
        model.fit(X, [3.0, 2, 4, 1])


def test_a_million_doses_are_followed():
    k = np.exp(-2)
    expected = np.exp(-2 - k * (2 - np.arange(9) / 9)).sum() / (1 - np.exp(-k))
    ours = curves.evaluate(curves.compartments(1), courses(9, 100_000), VALUES)
    assert ours == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("rate", [None, 50])
def test_a_lag_of_any_size_only_shifts_a_steady_state(rate):
    curve = curves.compartments(1, lag="lag")
    X = pd.DataFrame(
        {"TIME": [1.0, 3, 7], "REGIMEN": Regimen(100, 8, rate=rate, steady_state=True)}
    )
    for lag in (2.0**40 + 2, 3e17, 1.7e300):
        ours = curves.evaluate(curve, X, VALUES | {"lag": lag})
        assert_allclose(ours, curves.evaluate(curve, X, VALUES | {"lag": lag % 8 + 8}))


@pytest.mark.filterwarnings("ignore")
def test_a_lag_that_the_data_lack_ends_near_zero_at_steady_state():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"TIME": [0.5, 1, 2, 4, 7], "REGIMEN": Regimen(100, 8, steady_state=True)})
    plain = curves.compartments(1, oral=True)
    subjects = [{"log_cl": rng.normal(2, 0.3), "log_v": 4, "log_ka": 0.4} for _ in range(15)]
    y = rng.normal(np.concatenate([curves.evaluate(plain, rows, one) for one in subjects]), 0.05)
    X = pd.concat([rows.assign(ID=i) for i in range(15)], ignore_index=True)
    options = {"random": ["log_cl"], "distribution": "normal", "group_col": "ID"}
    lagged = SMSNNLMERegressor(curves.compartments(1, oral=True, lag=True), **options).fit(X, y)
    assert np.exp(lagged.coef_[-1]) < 0.15
    assert lagged.loglik_ > SMSNNLMERegressor(plain, **options).fit(X, y).loglik_ - 0.1


def test_too_many_states_are_refused():
    with pytest.raises(ValueError, match="limit of 300"):
        curves.ode(lambda t, A, k: -k * A, lambda A: A[0], 100_000)
