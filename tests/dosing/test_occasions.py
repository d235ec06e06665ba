"""Parameters that change between occasions and with covariates, while the drug carries over."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

from sksmsn import SMSNNLMERegressor, curves, dosing, inference

pytestmark = pytest.mark.filterwarnings("error", "ignore::sksmsn.exceptions.ApproximationWarning")
COEF = {"log_cl": 0.7, "log_cl.WT": 0.01, "log_v": 3.5, "log_v.FOOD[no]": 0.2, "log_ka": 0.0}
OMEGA = np.diag([0.09, 0.04])
KAPPA = np.diag([0.06, 0.2])


def rates(t, A, log_cl, log_v, log_ka):
    absorbed = np.exp(log_ka) * A[0]
    return -absorbed, absorbed - np.exp(log_cl - log_v) * A[1]


CURVES = {
    "closed": curves.compartments(1, oral=True),
    "ode": curves.ode(rates, lambda A, log_v: A[1] / np.exp(log_v), 2, rtol=1e-8),
}


def played_out(records, eta, kappas):
    """Follow NONMEM's rule: an interval has the parameters of the record at its end."""
    amounts, now, out = np.zeros(2), 0.0, []
    for row in records.itertuples():
        kappa = kappas[row.OCC]
        cl = np.exp(COEF["log_cl"] + COEF["log_cl.WT"] * row.WT + eta[0] + kappa[0])
        v = np.exp(COEF["log_v"] + COEF["log_v.FOOD[no]"] * (row.FOOD == "no") + eta[1])
        ka = np.exp(COEF["log_ka"] + kappa[1])
        amounts = expm(np.array([[-ka, 0], [ka, -cl / v]]) * (row.TIME - now)) @ amounts
        amounts[0] += row.AMT
        now = row.TIME
        if not row.AMT:
            out.append(amounts[1] / v)
    return np.array(out)


def study(n_subjects, most, seed=0):
    """Daily doses, each of which begins an occasion. Some occasions have no sample."""
    rng = np.random.default_rng(seed)
    parts = []
    for i in range(n_subjects):
        rows = []
        for day in range(most - i % 3):
            own = {"ID": i, "OCC": f"day {day}", "WT": rng.uniform(50, 90)}
            own["FOOD"] = rng.choice(["meal", "no"])
            hours = [] if day == 1 and i % 2 else [1.0, 3.0, 9.0, 22.0]
            rows += [own | {"TIME": 24.0 * day + h, "AMT": 100.0 * (h == 0)} for h in [0, *hours]]
        records = pd.DataFrame(rows).assign(DV=0.0)
        kappas = {label: rng.normal(0, KAPPA.diagonal() ** 0.5) for label in records["OCC"]}
        values = played_out(records, rng.normal(0, OMEGA.diagonal() ** 0.5), kappas)
        records.loc[records["AMT"] == 0, "DV"] = values * rng.normal(1, 0.1, len(values))
        parts.append(records)
    return pd.concat(parts, ignore_index=True)


def estimator(curve="closed", **options):
    return SMSNNLMERegressor(
        CURVES[curve],
        init={"log_cl": 1.2, "log_v": 3.3, "log_ka": 0.3},
        random=["log_cl", "log_v"],
        covariance="diag",
        covariates={"log_cl": ["WT"], "log_v": ["FOOD"]},
        subgroup_col="OCC",
        subgroup_random=["log_cl", "log_ka"],
        distribution="normal",
        error_model="proportional",
        group_col="ID",
    ).set_params(**options)


def published(X, curve="closed", **options):
    values = {"coef": COEF, "D": OMEGA, "subgroup_D": KAPPA, "sigma2": 0.01}
    return estimator(curve, **options).with_estimates(X, levels={"FOOD": ["meal", "no"]}, **values)


def by_hand(model, records):
    values = []
    for (i, own), eta in zip(records.groupby("ID"), model.random_effects_, strict=True):
        kappas = model.subgroup_effects_.loc[i].T.to_dict("list")
        values.append(
            played_out(own, eta, {label: kappas.get(label, [0, 0]) for label in own["OCC"]})
        )
    return np.concatenate(values)


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.lengthy
def test_the_drug_carries_over_by_nonmems_rule(curve):
    records = study(4, 5)
    X, y = dosing.read_records(records)
    model = published(X, curve, likelihood="linearized").condition(X, y)
    assert (1, "day 1") in model.subgroup_effects_.index  # which has only a dose
    assert_allclose(model.predict(X), by_hand(model, records), rtol=1e-6)
    assert_allclose(model.predict(X[::-3]), by_hand(model, records)[::-3], rtol=1e-6)


def test_the_likelihood_is_the_dense_one():
    records = study(1, 4)
    X, y = dosing.read_records(records)
    model = published(X, likelihood="linearized").condition(X, y)
    labels = model.subgroup_effects_.loc[0].index
    b = np.append(model.random_effects_, model.subgroup_effects_)

    def curve(b):
        return played_out(records, b[:2], dict(zip(labels, b[2:].reshape(-1, 2), strict=True)))

    H = np.transpose([curve(b + step) - curve(b - step) for step in 1e-5 * np.eye(len(b))]) / 2e-5
    D = np.diag([*OMEGA.diagonal(), *np.tile(KAPPA.diagonal(), 4)])
    V = H @ D @ H.T + np.diag(0.01 * curve(b) ** 2)
    residual = y - curve(b) + H @ b
    assert model.log_likelihood(X, y) == pytest.approx(
        stats.multivariate_normal(cov=V).logpdf(residual)
    )
    assert_allclose(b, D @ H.T @ np.linalg.solve(V, residual), atol=1e-6)


@pytest.mark.lengthy
def test_a_later_occasion_is_forecast_with_what_the_known_ones_leave():
    records = study(3, 6)
    X, _ = dosing.read_records(records)
    early, early_y = dosing.read_records(records[records["TIME"] < 72])
    model = published(X, likelihood="linearized").condition(early, early_y)
    later = (X["TIME"] > 72).to_numpy()
    assert_allclose(model.predict(X[later]), by_hand(model, records)[later], rtol=1e-6)

    limits = model.predict_interval(X[later], confidence=0.8, kind="curve")
    draws = model.sample(X[later], kind="curve", n_samples=8000, conditional=True, random_state=0)
    assert_allclose((draws[..., None] < limits).mean(axis=0), [[0.1, 0.9]] * len(limits), atol=0.02)
    exact = published(X).condition(early, early_y)
    assert_allclose(
        exact.predict_interval(X[later], confidence=0.8, kind="curve"), limits, rtol=0.1
    )

    first = X[X["ID"] == 0]
    fine = pd.concat(
        [records[records["ID"] == 0], pd.DataFrame({"TIME": np.arange(0.005, 48, 0.01)})]
    )
    fine = fine.sort_values("TIME", kind="stable").fillna({"AMT": 0}).bfill()
    fine = fine[(fine["TIME"] < 48)]
    kappas = model.subgroup_effects_.loc[0].T.to_dict("list")
    values = played_out(fine, model.random_effects_[0], kappas)
    area = 0.01 * values[(fine["TIME"][fine["AMT"] == 0] % 1 > 0).to_numpy()].sum()
    assert inference.exposure(model, first, 0, 48)["auc"].item() == pytest.approx(area, rel=1e-4)


def test_twenty_occasions_are_fitted():
    X, y = dosing.read_records(study(12, 22))
    model = estimator().fit(X, y)
    assert model.converged_
    assert_allclose(model.subgroup_D_, KAPPA, rtol=0.3)
    errors = model.standard_errors()[list(COEF)]
    assert (abs(model.coef_ - list(COEF.values())) < 3.5 * errors).all()


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
def test_an_ode_reaches_its_closed_forms_maximum(likelihood):
    X, y = dosing.read_records(study(6, 3, seed=1))
    options = {"likelihood": likelihood, "subgroup_random": ["log_cl"], "random": ["log_v"]}
    closed, integrated = (estimator(curve, **options).fit(X, y) for curve in CURVES)
    assert integrated.loglik_ == pytest.approx(closed.loglik_, abs=0.03)


def test_a_crossover_with_resets_is_two_independent_occasions():
    records = study(8, 4).query("TIME < 24 or 48 <= TIME < 72").copy()
    records["TIME"] %= 48
    records["EVID"] = np.where(records["AMT"] > 0, 4, 0)
    X, y = dosing.read_records(records)
    by_hand = X.assign(REGIMEN=dosing.Regimen(100))
    for options in ({}, {"correlation": "car1"}):
        one, other = (estimator(covariates=None, **options).fit(rows, y) for rows in (X, by_hand))
        assert one.loglik_ == pytest.approx(other.loglik_, abs=1e-3)


def test_an_occasion_that_the_regimen_has_not_recorded_is_warned_of():
    X, y = dosing.read_records(study(1, 1))
    model = published(X).condition(X, y)
    plan = X["REGIMEN"].iloc[0] + dosing.Regimen(100, time=24)
    with pytest.warns(UserWarning, match="new value for 'OCC'.*EVID 2"):
        model.predict(X[:1].assign(OCC="day 1", TIME=30.0, REGIMEN=plan))


def test_occasions_on_the_doses_alone_are_refused():
    records = study(3, 3)
    X, y = dosing.read_records(records.assign(OCC=records["OCC"].where(records["AMT"] > 0)))
    with pytest.raises(ValueError, match=r"only on the doses' records.*ffill"):
        estimator().fit(X, y)


def test_correlation_refuses_a_return_to_an_earlier_occasion():
    X, y = dosing.read_records(study(3, 4).replace({"day 2": "day 0"}))
    with pytest.raises(ValueError, match="one stretch of time"):
        estimator(correlation="car1").fit(X, y)


def test_too_many_occasions_are_refused():
    records = study(2, 101)
    with pytest.raises(ValueError, match="over 100 labels of text"):
        estimator().fit(*dosing.read_records(records))
    X, y = dosing.read_records(records.assign(OCC=records["TIME"] // 24))
    with pytest.raises(ValueError, match="101 occasions, and the limit with dosing records is 100"):
        estimator().fit(X, y)
