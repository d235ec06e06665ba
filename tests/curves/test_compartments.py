"""The closed forms and the dosing rules, against matrix exponentials."""

import warnings

import kinetics
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sksmsn import SMSNNLMERegressor, curves, dosing
from sksmsn.dosing import Regimen

pytestmark = pytest.mark.filterwarnings("error")


def logs(p):
    return {f"log_{name}": np.log(value) for name, value in p.items()}


def clearance(log_cl, WT):
    return np.exp(log_cl) * (WT / 70) ** 0.75


def at(times, regimen):
    return pd.DataFrame({"TIME": times, "REGIMEN": regimen})


@pytest.mark.parametrize("oral", [False, True])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_random_regimens_in_any_subset_and_order_of_rows(n, oral):
    rng = np.random.default_rng(n + 10 * oral)
    for _ in range(8):
        records, p = kinetics.random_case(rng, n, oral)
        lag, share = rng.choice([0, 1, 2, rng.uniform(0, 6)]), rng.uniform(0.3, 1)
        curve = curves.compartments(n, oral, cl=clearance, lag=lag, bioavailability=share)
        X = dosing.read_records(records)[0]
        expected = kinetics.concentrations(records, n, oral, p, lag, share)
        assert_allclose(curves.evaluate(curve, X, logs(p)), expected, rtol=1e-6, atol=1e-9)
        some = rng.permutation(len(X))[: 1 + len(X) // 2]
        ours = curves.evaluate(curve, X.iloc[some], logs(p))
        assert_allclose(ours, expected[some], rtol=1e-6, atol=1e-9)


def test_a_lone_compartment_with_plain_boluses_among_other_records():
    rng = np.random.default_rng(0)
    for _ in range(40):
        records, p = kinetics.random_case(rng, 1, False)
        records.loc[rng.uniform(size=len(records)) < 0.7, ["RATE", "II", "ADDL", "SS"]] = 0
        records["WT"], lag = 70, rng.choice([0, 0, 0, 1])
        curve = curves.compartments(1, lag=lag, bioavailability=0.6)
        ours = curves.evaluate(curve, dosing.read_records(records)[0], logs(p))
        assert_allclose(ours, kinetics.concentrations(records, 1, False, p, lag, 0.6), atol=1e-8)


@pytest.mark.parametrize("count", [20, 130, 3000])
def test_any_number_of_doses_may_be_waiting(count):
    given, times = np.linspace(0, 1, count), np.array([3.0, 5.55, 9])
    doses = pd.DataFrame({"TIME": given, "AMT": 1.0})
    records = pd.concat([doses, pd.DataFrame({"TIME": times, "DV": 1.0})]).assign(ID=1)
    X = dosing.read_records(records)[0]
    ours = curves.evaluate(curves.compartments(1, lag=5), X, logs({"cl": 0.3, "v": 1}))
    since = times[:, None] - given - 5
    assert_allclose(ours, (np.exp(-0.3 * since) * (since > 0)).sum(axis=1))


@pytest.mark.parametrize(
    "p",
    [
        {"cl": 2, "v": 4, "ka": 0.5},
        {"cl": 2, "v": 4, "ka": 0.5 + 1e-11},
        {"cl": 2, "v": 4, "q": 1e-9, "v2": 2e-9, "ka": 0.5},
        {"cl": 2, "v": 4, "q": 1, "v2": 3, "q2": 1, "v3": 3, "ka": 1 / 3},
        {"cl": 1e-7, "v": 4, "q": 1e3, "v2": 30, "q2": 0.1, "v3": 1e3, "ka": 200},
    ],
)
@pytest.mark.parametrize("rate", [0, 40])
def test_rates_that_coincide_or_lie_far_apart(p, rate):
    rows = [[1, 0, 1, 100, 1, rate, 3, 2, 0, 70, 0]]
    rows += [[1, t, 0, 0, 2, 0, 0, 0, 0, 70, 1] for t in (0.01, 1, 2.5, 7, 30)]
    records, n = pd.DataFrame(rows, columns=kinetics.COLUMNS), len(p) // 2
    ours = curves.evaluate(curves.compartments(n, True), dosing.read_records(records)[0], logs(p))
    # SciPy's expm loses digits where a triangular matrix has a nearly repeated diagonal entry.
    nearest = p | {"ka": 0.5} if abs(p["ka"] - 0.5) < 1e-9 else p
    assert_allclose(ours, kinetics.concentrations(records, n, True, nearest), rtol=1e-9)


ONE = logs({"cl": 1, "v": 10})


def test_a_modelled_rate_or_duration_scales_as_in_nonmem():
    # With half the dose arriving, a given rate ends sooner, and a given duration runs slower.
    times, half = [1, 3, 9], {"bioavailability": 0.5}
    for ours, options, same in [
        (Regimen(100, rate="model"), {"rate": 25}, Regimen(50, duration=2)),
        (Regimen(100, duration="model"), {"duration": 4}, Regimen(50, rate=12.5)),
        (Regimen(100, duration=4), {}, Regimen(50, rate=12.5)),
    ]:
        values = curves.evaluate(curves.compartments(1, **options | half), at(times, ours), ONE)
        assert_allclose(values, curves.evaluate(curves.compartments(1), at(times, same), ONE))


def test_a_constant_infusion_at_steady_state_ends_at_its_record():
    X = at([0, 5], Regimen(0, rate=7, steady_state=True))
    assert_allclose(curves.evaluate(curves.compartments(1), X, ONE), [7, 7 * np.exp(-0.5)])


def test_a_sample_above_a_dose_is_a_trough_and_one_below_it_a_peak():
    records = pd.DataFrame(
        {"ID": 1, "TIME": [0, 10, 10, 10], "AMT": [100, 0, 100, 0], "DV": [0, 1, 0, 1]}
    )
    X, trough = dosing.read_records(records)[0], 10 / np.e
    assert_allclose(curves.evaluate(curves.compartments(1), X[::-1], ONE), [trough + 10, trough])
    more = X.assign(REGIMEN=X["REGIMEN"][0] + Regimen(50, time=10))
    assert_allclose(curves.evaluate(curves.compartments(1), more, ONE), trough)


def test_an_additional_dose_comes_before_a_row_at_its_rounded_time():
    X = at([0.3], Regimen(10, interval=0.1, doses=4))
    assert curves.evaluate(curves.compartments(1), X, ONE) == pytest.approx(
        np.exp(-0.01 * np.arange(4)).sum()
    )


def test_new_rows_between_and_beyond_changing_covariates():
    rows = [[1, 0, 1, 100, 1, 0, 3, 4, 0, 60, 0], [1, 4, 0, 0, 1, 0, 0, 0, 0, 90, 1]]
    rows += [[1, 8, 0, 0, 1, 0, 0, 0, 0, 120, 1]]
    records, p = pd.DataFrame(rows, columns=kinetics.COLUMNS), {"cl": 1, "v": 10}
    X, curve = dosing.read_records(records)[0], curves.compartments(1, cl=clearance)
    new = X.iloc[[0, 0, 1, 0]].assign(TIME=[2, 7, 8, 13], WT=[50, 50, 120, 50])
    with pytest.warns(UserWarning, match="the value of its next record"):
        values = curves.evaluate(curve, new, ONE)
    for time, weight, ours in zip(new["TIME"], new["WT"], values, strict=True):
        alone = pd.concat(
            [records[records["TIME"] < time], records[1:2].assign(TIME=time, WT=weight)]
        )
        assert ours == pytest.approx(kinetics.concentrations(alone, 1, False, p)[-1])
    with pytest.raises(ValueError, match=r"'WT' of X has 1.28.*regimen recorded another"):
        curves.evaluate(curve, X.assign(WT=X["WT"] / 70), ONE)


def simulate(curve, truth, unit=1.0, times=(0.25, 0.5, 1, 2, 4, 8, 12, 24, 48)):
    rng, regimen = np.random.default_rng(0), Regimen(100 * unit, interval=12 * unit, doses=2)
    rows = at(np.multiply(times, unit), regimen)
    effects = [{"log_cl": truth["log_cl"] + 0.2 * rng.normal()} for _ in range(30)]
    y = np.concatenate([curves.evaluate(curve, rows, truth | effect) for effect in effects])
    X = pd.concat([rows.assign(ID=i) for i in range(30)], ignore_index=True)
    return X, y * (1 + 0.03 * rng.normal(size=len(y)))


@pytest.mark.parametrize("unit", [1e-3, 3600])
@pytest.mark.parametrize(("n", "oral"), [(1, False), (1, True), (2, False), (2, True), (3, False)])
def test_it_starts_itself_in_any_units(n, oral, unit):
    p = {"cl": 3, "v": 10, "q": 8, "v2": 15, "q2": 1.5, "v3": 60, "ka": 2.5}
    p = {k: v / unit if k[0] != "v" else v for k, v in p.items()}
    curve = curves.compartments(n, oral)
    truth = logs({name[4:]: p[name[4:]] for name in curve.param_names})
    X, y = simulate(curve, truth, unit)
    options = {"random": ["log_cl"], "distribution": "normal", "error_model": "proportional"}
    warnings.filterwarnings("ignore", "Other coefficients fit about as well")  # see the next test
    ours, best = (
        SMSNNLMERegressor(curve, init=init, group_col="ID", **options).fit(X, y)
        for init in (None, truth)
    )
    assert ours.loglik_ == pytest.approx(best.loglik_, abs=0.01)


def test_a_plateau_that_the_standard_errors_miss_is_warned_of():
    curve = curves.compartments(2, oral=True)
    X, y = simulate(curve, logs({"cl": 3, "v": 10, "q": 8, "v2": 15, "ka": 2.5}))
    model = SMSNNLMERegressor(
        curve, random=["log_cl"], distribution="normal", error_model="proportional", group_col="ID"
    )
    with pytest.warns(UserWarning, match="about as well, with 'log_v'"):
        model.fit(X, y)
    # Six standard errors away, a quadratic likelihood would have fallen by 18.
    far = model.coef_[1] - 6 * model.standard_errors()["log_v"]
    init = dict(zip(model.coef_names_, model.coef_, strict=True)) | {"log_v": far}
    held = clone(model).set_params(init=init, fixed={"log_v": far}, likelihood="exact").fit(X, y)
    assert held.loglik_ > model.loglik_ - 3.5


def test_a_lag_is_estimated():
    curve = curves.compartments(1, oral=True, lag=True)
    truth = logs({"cl": 3, "v": 30, "ka": 1.2, "lag": 0.7})
    X, y = simulate(curve, truth)
    y += 0.03 * np.random.default_rng(1).normal(size=len(y))
    model = SMSNNLMERegressor(
        curve, random=["log_cl"], distribution="normal", error_model="combined", group_col="ID"
    ).fit(X, y)
    assert model.coef_names_ == list(truth)
    assert_allclose(model.coef_, list(truth.values()), atol=0.08)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: curves.compartments(4), "1, 2 or 3"),
        (lambda: curves.compartments(1, ka=2), "has no ka"),
        (lambda: curves.compartments(1, lag=-1), "lag must be True, a number of at least 0"),
        (lambda: curves.compartments(1, lag={2: 1}), "compartment 2, but the model has"),
        (lambda: curves.evaluate(curves.compartments(1), at([1], "100 mg"), ONE), "dosing.Regimen"),
        (
            lambda: curves.evaluate(curves.compartments(1), pd.DataFrame({"TIME": [1]}), ONE),
            "needs doses",
        ),
        (
            lambda: curves.evaluate(curves.compartments(2), at([1], Regimen(1)), ONE),
            "no value for 'log_q'",
        ),
        (
            lambda: curves.evaluate(
                curves.compartments(1), at([1], Regimen(1, compartment=2)), ONE
            ),
            "compartment 2 .*does not exist",
        ),
        (
            lambda: curves.evaluate(curves.compartments(1), at([1], Regimen(1, rate="model")), ONE),
            "Pass rate=True",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
