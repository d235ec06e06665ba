"""Areas, peaks and troughs against closed forms and quadrature, and the parameters behind them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sksmsn import SMSNNLMERegressor, curves, datasets, dosing
from sksmsn._model import exposure as module
from sksmsn.dosing import Regimen
from sksmsn.exceptions import IntegrationWarning
from sksmsn.inference import exposure

pytestmark = pytest.mark.filterwarnings("error")
CL, V, KA = 4.0, 50.0, 1.3
K = CL / V
COEF = {"log_cl": np.log(CL), "log_v": np.log(V)}
ORAL = COEF | {"log_ka": np.log(KA)}


def rows_of(regimen, **columns):
    return pd.DataFrame({"ID": ["a"], "TIME": 1.0, "REGIMEN": regimen, **columns})


def published(curve, X, coef, variance=0.09):
    model = SMSNNLMERegressor(curve, random=list(coef), distribution="normal", group_col="ID")
    return model.with_estimates(X, coef=coef, D=variance * np.eye(len(coef)), sigma2=0.02)


def typical(curve, X, coef, start, end):
    return exposure(published(curve, X, coef), X, start, end).iloc[0]


def oral_rates(t, A, log_cl, log_v, log_ka):
    absorbed = np.exp(log_ka) * A[0]
    return -absorbed, absorbed - np.exp(log_cl - log_v) * A[1]


@pytest.mark.parametrize("lag", [0.0, 0.7])
@pytest.mark.parametrize("is_ode", [False, True])
def test_an_oral_steady_state(lag, is_ode):
    curve = curves.compartments(1, oral=True, lag=lag)
    if is_ode:
        curve = curves.ode(oral_rates, lambda A, log_v: A[1] / np.exp(log_v), 2, lag=lag)
    X = rows_of(Regimen(100, interval=12, doses=3, steady_state=True))
    found = typical(curve, X, ORAL, 0, 36)

    def level(t):
        terms = [np.exp(-k * t) / (1 - np.exp(-12 * k)) for k in (K, KA)]
        return 100 / V * KA / (KA - K) * (terms[0] - terms[1])

    peak = np.log(KA * (1 - np.exp(-12 * K)) / (K * (1 - np.exp(-12 * KA)))) / (KA - K)
    expected = [3 * 100 / CL, level(peak), peak + lag, level(0)]
    assert_allclose(found, expected, rtol=1e-5 if is_ode else 1e-8)


def test_a_dose_at_the_start_counts_and_one_at_the_end_does_not():
    X = rows_of(Regimen(100, interval=0.1, doses=50))
    found = typical(curves.compartments(1), X, COEF, 0.1, 0.3)
    after = 100 / V * np.cumsum(np.exp(-K * 0.1 * np.arange(3)))
    area = after[1:].sum() * (1 - np.exp(-K * 0.1)) / K
    assert_allclose(found, [area, after[2], 0.2, after[1] * np.exp(-K * 0.1)], rtol=1e-9)


def test_an_infusion_peaks_when_it_ends():
    X = rows_of(Regimen(100, duration="model", time=2))
    curve = curves.compartments(1, duration=True, bioavailability=0.5)
    found = typical(curve, X, COEF | {"log_dur": np.log(1.7)}, 0, 1000)
    peak = 50 / 1.7 / CL * (1 - np.exp(-K * 1.7))
    assert_allclose(found, [50 / CL, peak, 3.7, 0], rtol=1e-8, atol=1e-12)


def test_a_brief_peak_in_a_long_span_is_not_missed():
    """The lag hides the dose from its record's time, and it is gone by the span's second node."""
    X = rows_of(Regimen(100))
    found = typical(curves.compartments(1, oral=True, lag=33333.0), X, ORAL, 0, 1e7)
    assert found["auc"] == pytest.approx(100 / CL, rel=1e-7)
    assert found["tmax"] == pytest.approx(33333 + np.log(KA / K) / (KA - K), abs=1e-5)


def test_a_recorded_covariate_changes_the_clearance_on_the_way():
    records = pd.DataFrame(
        {"ID": 1, "TIME": [0, 10, 25], "AMT": [100, 0, 0], "DV": [0, 1, 1], "WT": [70, 70, 35]}
    )
    X, _ = dosing.read_records(records)
    curve = curves.compartments(1, cl=lambda log_cl, WT: np.exp(log_cl) * WT / 70)
    left = np.exp(-10 * K)
    area = 100 / CL * (1 - left + 2 * left * (1 - np.exp(-15 * K)))
    assert typical(curve, X, COEF, 0, 40)["auc"] == pytest.approx(area, rel=1e-8)
    assert_allclose(published(curve, X, COEF).subject_parameters(X)["cl"], [CL, CL / 2])


@pytest.mark.lengthy
def test_a_plain_curve_with_a_jump_agrees_with_quadrature():
    def stepped(Time, size, rate):
        return size * np.exp(-rate * Time) * np.where(Time < np.pi, 1.0, 2.0)

    X = pd.DataFrame({"ID": [1], "Time": [0.0]})
    found = typical(stepped, X, {"size": 3.0, "rate": 0.1}, 1, 9)
    area = integrate.quad(stepped, 1, 9, (3.0, 0.1), points=[np.pi])[0]
    assert found["auc"] == pytest.approx(area, rel=1e-8)
    assert found["cmax"] == pytest.approx(stepped(np.pi, 3.0, 0.1), rel=1e-6)


def test_a_curve_that_is_too_rough_says_so():
    def rhythm(Time, size):
        return size * (2 + np.sin(Time))

    X = pd.DataFrame({"ID": [1], "Time": [0.0]})
    area = 2000 + 1 - np.cos(1000)
    assert typical(rhythm, X, {"size": 1.0}, 0, 1000)["auc"] == pytest.approx(area, rel=1e-9)
    with pytest.warns(IntegrationWarning, match="too rough to follow"):
        typical(rhythm, X, {"size": 1.0}, 0, 1e7)


def test_fitted_subjects_have_their_dose_over_their_clearance(fit_theoph):
    X, _ = datasets.load_theoph(return_X_y=True)
    X = X.sample(frac=1, random_state=0)
    model = fit_theoph("normal")
    by_row = model.subject_parameters(X)
    assert by_row.index.equals(X.index)
    assert_allclose(by_row, model.subject_parameters().loc[X["Subject"]])
    areas = exposure(model, X, 0, 1000)["auc"]
    assert_allclose(areas[X["Subject"]], X["Dose"] / np.exp(by_row["log_cl"]), rtol=1e-8)


def test_a_clearance_of_ones_own_is_in_the_subjects_parameters():
    X, y = datasets.load_phenobarb(return_X_y=True)
    curve = curves.compartments(1, cl=lambda log_cl, Wt: np.exp(log_cl) * Wt)
    model = SMSNNLMERegressor(curve, distribution="normal", group_col="ID").fit(X, y)
    rows = X.groupby("ID").head(1).assign(REGIMEN=Regimen(5, interval=12, steady_state=True))
    parameters = model.subject_parameters(rows)
    assert list(parameters) == ["log_cl", "log_v", "cl", "v"]
    assert_allclose(exposure(model, rows, 0, 12)["auc"], 5 / parameters["cl"], rtol=1e-8)


def test_a_parameter_gives_way_to_the_quantity_of_its_name():
    curve = curves.compartments(
        2, True, cl=lambda cl, WT: cl * WT, v="v", lag={1: 0.5}, bioavailability=0.8
    )
    X = rows_of(Regimen(1), WT=2.0)
    coef = {"log_q": 0.0, "log_v2": 1.0, "log_ka": 2.0, "cl": 3.0, "v": 4.0}
    found = published(curve, X, coef).subject_parameters(X).iloc[0].to_dict()
    used = {"cl": 6, "v": 4, "q": 1, "v2": np.e, "ka": np.e**2, "lag1": 0.5, "bioavailability": 0.8}
    assert found == pytest.approx(coef | used | {"cl_": 3})


def test_draws_follow_each_subjects_history(monkeypatch):
    monkeypatch.setattr(module, "_BATCH_PIECES", 501)
    known = rows_of(Regimen(100, interval=12, steady_state=True))
    unseen = rows_of(Regimen(300, interval=6, doses=2, steady_state=True)).assign(ID="b")
    patient = published(curves.compartments(1), known, COEF).condition(known, [2.0])
    draws = exposure(patient, pd.concat([known, unseen]), 0, 12, 4000, random_state=0)
    assert draws.index.names == ["ID", "draw"]
    assert (
        stats.kstest(np.log(draws.loc["b", "auc"]), "norm", (np.log(600 / CL), 0.3)).pvalue > 0.01
    )

    trough = known.assign(TIME=12 - 1e-9)
    limits = patient.predict_interval(trough, confidence=0.8, kind="curve")[0]
    shares = [np.mean(draws.loc["a", "cmin"] < limit) for limit in limits]
    assert_allclose(shares, [0.1, 0.9], atol=0.02)


def test_a_curve_that_is_not_finite_says_so():
    X = rows_of(Regimen(100, time=0.5))
    with pytest.warns(UserWarning, match="'a' are not finite"):
        assert typical(curves.compartments(1, output=np.log), X, COEF, 0, 5).isna().all()


@pytest.mark.parametrize(
    ("span", "message"),
    [
        ((0, np.inf), "end must be one finite time"),
        (([0, 1], 3), "start must be one finite time"),
        ((3, 3), "end must be later"),
        ((0, 1, 0), "n_samples"),
    ],
)
def test_bad_spans_are_named(span, message):
    X = rows_of(Regimen(100))
    with pytest.raises(ValueError, match=message):
        exposure(published(curves.compartments(1), X, COEF), X, *span)


@pytest.mark.parametrize("change", [{"REGIMEN": Regimen(5)}, {"unit": 1000.0}], ids=min)
def test_rows_on_two_curves_are_refused(change):
    X = rows_of(Regimen(100), unit=1.0)
    model = published(curves.compartments(1, output=lambda C, unit: C * unit), X, COEF)
    with pytest.raises(ValueError, match=f"'{min(change)}' changes within subject 'a'"):
        exposure(model, pd.concat([X, X.assign(**change)]), 0, 1)


def test_the_time_is_not_guessed():
    def decay(dose, hours, rate):
        return dose * np.exp(-rate * hours)

    X = pd.DataFrame({"ID": [1], "dose": [2.0], "hours": [0.0]})
    model = published(decay, X, {"rate": 0.5})
    with pytest.raises(ValueError, match="Name it in time_col"):
        exposure(model, X, 0, 1)
    model = model.set_params(time_col="hours").with_estimates(X, **model.estimates())
    assert exposure(model, X, 0, 100)["auc"].item() == pytest.approx(4)
