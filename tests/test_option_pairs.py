"""Every pair of options fits, forecasts, gives standard errors and pickles, or is refused."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sksmsn import SMSNNLMERegressor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRUTH = {"size": 20.0, "log_rate": -1.5}
BASE = {"init": TRUTH, "random": ["size"], "distribution": "normal", "group_col": "id"}
BOTH = ["size", "log_rate"]

#: Each entry leads with the option that it is about. Any others are those that it needs.
SETTINGS = {
    "no effects": {"random": []},
    "formula": {"covariates": {"size": "arm * dose"}},
    "changing covariate": {"covariates": {"log_rate": ["visit"]}},
    "skew-t": {"distribution": "skew-t"},
    "contaminated": {"distribution": "contaminated-normal"},
    "nu": {"nu": 3.0, "distribution": "slash"},
    "diag": {"covariance": "diag", "random": BOTH},
    "penalty": {"penalty": 1.0},
    "held coefficient": {"fixed": {"log_rate": -1.5}},
    "held variance": {"fixed": {"sigma2": 0.25}},
    "combined": {"error_model": "combined"},
    "t errors": {"error_distribution": "t"},
    "error_nu": {"error_nu": 4.0, "error_distribution": "t"},
    "ar1": {"correlation": "ar1"},
    "car1": {"time_col": "t", "correlation": "car1"},
    "error_by": {"error_by": "assay"},
    "weights": {"weight_col": "precision"},
    "lower limit": {"lower_limit": 3.5},
    "upper limit": {"upper_limit": 21.0},
    "subgroups": {"subgroup_col": "visit"},
    "subgroup_random": {"subgroup_random": ["log_rate"], "subgroup_col": "visit"},
    "subgroup_covariance": {"subgroup_covariance": "full", "subgroup_col": "visit"},
    "feature_cols": {"feature_cols": ["t"]},
    "ecme": {"solver": "ecme"},
    "exact": {"likelihood": "exact"},
    "linearized": {"likelihood": "linearized"},
    "reml": {"reml": True},
    "effort": {"integration_tol": 0.01, "n_init": 3, "max_iter": 3000, "tol": 1e-6},
    "running": {"warm_start": True, "n_jobs": 2, "verbose": -1, "random_state": 0},
}
PAIRS = [
    (a, b) for a, b in combinations(SETTINGS, 2) if not SETTINGS[a].keys() & SETTINGS[b].keys()
]


def decay(t, size, log_rate):
    return size * np.exp(-np.exp(log_rate) * t)


@pytest.fixture(scope="module")
def data():
    """Sixteen subjects at two visits."""
    rng = np.random.default_rng(0)
    levels = [range(16), [0, 1], [0.5, 2, 4, 8]]
    X = pd.MultiIndex.from_product(levels, names=["id", "visit", "t"]).to_frame(index=False)
    X["t"] += 0.25 * X["visit"]
    X["arm"] = np.where(X["id"] % 2, "drug", "placebo")
    X["dose"] = rng.normal(size=16)[X["id"]]
    X["assay"] = rng.choice(["old", "new"], len(X))
    X["precision"] = rng.choice([0.7, 1.3], len(X))
    size = rng.normal(20, 3, 16)[X["id"]] + rng.normal(0, 1, 32).repeat(4)
    log_rate = rng.normal(-1.5, 0.05, 32).repeat(4)
    return X, rng.normal(decay(X["t"], size, log_rate), 0.5)


def test_every_option_has_a_setting():
    covered = {"eta", *BASE}.union(*SETTINGS.values())
    assert covered == set(SMSNNLMERegressor().get_params())


def names_one_of(message, setting):
    return any(option in message for option in setting)


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_a_pair_works_or_is_refused_by_name(first, second, data):
    X, y = data
    model = SMSNNLMERegressor(decay, **BASE | SETTINGS[first] | SETTINGS[second])
    try:
        model.fit(X, y)
    except ValueError as refusal:
        message = str(refusal)
        assert names_one_of(message, SETTINGS[first])
        assert names_one_of(message, SETTINGS[second])
        return
    if model.warm_start:
        model.fit(X, y)
    assert model.converged_

    errors = model.standard_errors()
    coef = dict(zip(model.coef_names_, model.coef_, strict=True))
    for name, truth in TRUTH.items():
        assert coef[name] == pytest.approx(truth, rel=0.15)
        assert name in (model.fixed or {}) or 0 < errors[name] < 0.15 * abs(truth)
    assert set(errors.index[errors.isna()]) <= set(errors.attrs["reasons"])

    newcomer = X[:8].assign(id=99)
    conditioned = model.condition(newcomer[:7], y[:7])
    forecast = conditioned.predict(newcomer[7:])
    lower, upper = conditioned.predict_interval(newcomer[7:])[0]
    assert lower < forecast[0] < upper
    assert abs(forecast[0] - y[7]) < 2
    assert_array_equal(pickle.loads(pickle.dumps(conditioned)).predict(newcomer[7:]), forecast)
