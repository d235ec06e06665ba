"""Differential equations, against closed forms and SciPy."""

import pickle

import kinetics
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.integrate import solve_ivp

from sksmsn import SMSNNLMERegressor, curves, datasets, dosing
from sksmsn._utils import progress
from sksmsn.dosing import Regimen
from sksmsn.exceptions import IntegrationWarning, SlowEtaWarning

pytestmark = pytest.mark.filterwarnings("error")


def at(times, regimen=None, **columns):
    return pd.DataFrame({"TIME": times} | columns | ({"REGIMEN": regimen} if regimen else {}))


def first(A):
    return A[0]


def oral_two(t, A, cl, v, q, v2, ka, WT):
    flow = q * (A[1] / v - A[2] / v2)
    return -ka * A[0], ka * A[0] - cl * (WT / 70) ** 0.75 * A[1] / v - flow, flow


@pytest.mark.lengthy
def test_random_regimens():
    rng = np.random.default_rng(0)
    for _ in range(15):
        records, p = kinetics.random_case(rng, 2, True)
        lag = rng.choice([0, 2, rng.uniform(0, 6)])
        curve = curves.ode(oral_two, lambda A, v: A[1] / v, 3, lag=lag, bioavailability=0.7)
        expected = kinetics.concentrations(records, 2, True, p, lag, 0.7)
        ours = curves.evaluate(curve, dosing.read_records(records)[0], p)
        assert_allclose(ours, expected, rtol=2e-5, atol=1e-8)


def robertson(t, A, k):
    slow, middle, fast = k * A[0], 1e4 * A[1] * A[2], 3e7 * A[1] ** 2
    return middle - slow, slow - middle - fast, fast


def van_der_pol(t, A, k):
    return A[1], k * (1 - A[0] ** 2) * A[1] - A[0], 0


def forced(t, A, k):
    return -k * (A[0] - np.cos(t)), A[0] - A[1], np.tanh(20 * (t - 2.5))


def predators(t, A, k):
    return A[0] * (k - A[1]), A[1] * (A[0] - 1) + 0.01, A[0]


def start():
    return 1.0, 0.0, 0.0


def chosen(A, state):
    return A[int(state)]


@pytest.mark.parametrize(
    ("rates", "k", "times"),
    [
        (robertson, 0.04, [1e-3, 0.4, 40, 4e3, 4e5]),
        (van_der_pol, 1000, [100, 500, 1200]),
        (forced, 1e6, [0.1, 2, 7]),
        (predators, 1.5, [1, 5, 20]),
    ],
)
@pytest.mark.lengthy
def test_nonlinear_and_stiff_systems(rates, k, times):
    options = {
        "t_eval": times,
        "args": (k,),
        "rtol": 1e-11,
        "atol": 1e-14,
        "max_step": times[-1] / 99,
    }
    expected = solve_ivp(rates, (0, times[-1]), start(), "LSODA", **options).y.ravel()
    X = at(np.tile(times, 3), state=np.repeat([0, 1, 2], len(times)))
    for rtol, close in ((1e-6, 3e-4), (1e-10, 1e-6)):
        curve = curves.ode(rates, chosen, 3, start, rtol=rtol)
        assert_allclose(curves.evaluate(curve, X, {"k": k}), expected, rtol=close, atol=1e-13)


def saturable(t, A, vm):
    return -vm * A[0] / (20 + A[0])


@pytest.mark.parametrize(
    ("rates", "n", "name", "value"), [(saturable, 1, "vm", 9), (robertson, 3, "k", 0.04)]
)
@pytest.mark.lengthy
def test_differences_are_as_accurate_as_values(rates, n, name, value):
    curve, X = curves.ode(rates, first, n), at([5, 30, 70], Regimen(100, interval=12, doses=5))
    values = value * np.exp(np.linspace(0, 0.3, 60))
    steps = np.array(
        [
            [curves.evaluate(curve, X, {name: v * (1 + h)}) for v in values]
            for h in (0, 1e-6, 1e-4, -1e-4)
        ]
    )
    assert_allclose((steps[1] - steps[0]) / 1e-6, (steps[2] - steps[3]) / 2e-4, rtol=5e-3)


def chain(t, A, k):
    slopes = np.empty(32)
    for j in range(32):
        slopes[j] = k * ((A[j - 1] if j else 0) - A[j])
    return slopes


@pytest.mark.lengthy
def test_a_chain_of_many_states_compiles():
    curve, times = curves.ode(chain, lambda A: A[31], 32), np.array([10.0, 15, 20])
    ours = curves.evaluate(curve, at(times, Regimen(1)), {"k": 2})
    assert_allclose(ours, stats.poisson.pmf(31, 2 * times), rtol=1e-4)


def test_rates_may_jump_in_time():
    curve = curves.ode(lambda t, A, k: (k if t > 2.5 else 0.0,), first, 1)
    assert_allclose(curves.evaluate(curve, at([2, 7]), {"k": 2}), [0, 9], rtol=1e-4)


def test_a_nonlinear_steady_state_is_the_limit_of_doses_if_there_is_one():
    curve, times = curves.ode(saturable, first, 1), np.array([1.0, 11])
    steady = at(times, Regimen(100, interval=12, steady_state=True))
    long = at(times + 12 * 2999, Regimen(100, interval=12, doses=3000))
    assert_allclose(*(curves.evaluate(curve, X, {"vm": 9}) for X in (steady, long)), rtol=1e-5)
    assert np.isnan(curves.evaluate(curve, steady, {"vm": 8})).all()
    constant = at([0], Regimen(0, rate=6, steady_state=True))
    assert curves.evaluate(curve, constant, {"vm": 9}) == pytest.approx(40)


@pytest.mark.lengthy
def test_a_solve_that_blows_up_or_takes_too_many_steps_is_undefined():
    pole = curves.ode(lambda t, A, k: (k * A[0] ** 2,), first, 1, lambda: (1.0,))
    assert_allclose(
        curves.evaluate(pole, at([0.5, 2, 3]), {"k": 1}), [2, np.nan, np.nan], rtol=1e-5
    )
    endless = curves.ode(predators, chosen, 3, start, max_steps=500)
    assert np.isfinite(curves.evaluate(endless, at([1, 1e9], state=0), {"k": 1})).tolist() == [1, 0]


def growth(t, A, asym, scal):
    return (A[0] * (1 - A[0] / asym) / scal,)


def seedling(asym, xmid, scal):
    return (asym / (1 + np.exp(xmid / scal)),)


def fit_orange(eta, data=None, **options):
    options = {"distribution": "normal", "random": ["asym"], "time_col": "age"} | options
    model = SMSNNLMERegressor(eta, init={"asym": 170, "xmid": 650, "scal": 300}, group_col="Tree")
    return model.set_params(**options).fit(*data or datasets.load_orange(return_X_y=True))


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
@pytest.mark.lengthy
def test_the_logistic_gives_its_closed_forms_fit(likelihood):
    ours = fit_orange(curves.ode(growth, first, 1, seedling), likelihood=likelihood)
    closed, X = fit_orange(curves.logistic, likelihood=likelihood), datasets.load_orange().data[:7]
    assert ours.loglik_ == pytest.approx(closed.loglik_, abs=1e-3)
    assert_allclose((ours.coef_ - closed.coef_) / closed.standard_errors()[:3], 0, atol=1e-3)
    assert_allclose(ours.standard_errors(), closed.standard_errors(), rtol=1e-3)
    ours = pickle.loads(pickle.dumps(ours))
    assert_allclose(ours.predict_interval(X), closed.predict_interval(X), rtol=5e-3)
    assert_allclose(*(m.predict_population(X, kind="median") for m in (ours, closed)), rtol=1e-3)


@pytest.mark.lengthy
def test_the_taylor_expansions_of_large_studies_give_the_same_errors(tune):
    tune("ascent", store_taylor_above=0)
    X, y = datasets.make_logistic_growth(60, distribution="normal", random_state=0)
    options = {"data": (X.set_axis(["Tree", "age"], axis=1), y), "random": ["asym", "xmid"]}
    ours = fit_orange(curves.ode(growth, first, 1, seedling), likelihood="exact", **options)
    closed = fit_orange(curves.logistic, likelihood="exact", **options)
    assert ours.loglik_ == pytest.approx(closed.loglik_, abs=1e-3)
    assert_allclose((ours.coef_ - closed.coef_) / closed.standard_errors()[:3], 0, atol=0.02)
    assert_allclose(ours.standard_errors()[:3], closed.standard_errors()[:3], rtol=0.02)


def shrinkage(t, A, log_kg, log_kd, log_decay, dose):
    return ((np.exp(log_kg) - dose * np.exp(log_kd - np.exp(log_decay) * t)) * A[0],)


def tumour_size(TIME, dose, log_kg, log_kd, log_decay):
    killed = dose * np.exp(log_kd - log_decay) * (1 - np.exp(-np.exp(log_decay) * TIME))
    return np.exp(np.exp(log_kg) * TIME - killed)


@pytest.mark.lengthy
def test_standard_errors_take_second_derivatives_where_they_count(tune, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIT_DELAY", 0)
    tune("ascent", store_taylor_above=0)
    rng, init = np.random.default_rng(0), {"log_kg": -4.2, "log_kd": -3.2, "log_decay": -3.0}
    X = at(np.tile([12.0, 24, 36], 60), ID=np.arange(180) // 3, dose=2.0 ** (np.arange(180) // 60))
    phi = np.array([*init.values()]) + [0.6, 0.6, 0] * rng.normal(size=(60, 3))
    y = tumour_size(X["TIME"], X["dose"], *phi.repeat(3, 0).T) * (1 + 0.1 * rng.normal(size=180))
    options = {"init": init, "random": ["log_kg", "log_kd"], "covariance": "diag"}
    options |= {"distribution": "normal", "error_model": "proportional", "likelihood": "exact"}
    model = SMSNNLMERegressor(tumour_size, group_col="ID", **options)
    closed = model.fit(X, y).standard_errors()
    model.set_params(eta=curves.ode(shrinkage, first, 1, lambda: (1.0,)))
    with pytest.warns(IntegrationWarning, match="standard errors"):
        ours = model.fit(X, y).standard_errors()
    # Without them all are NaN. What differs now is the cap on an ODE's nodes, which warns.
    assert_allclose(ours, closed, rtol=0.2)
    assert "s: standard errors" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"likelihood": "exact"}, {"lower_limit": 50}, {}])
def test_threads_change_no_digit(options):
    curve = curves.ode(growth, first, 1, seedling)
    one, two = (fit_orange(curve, n_jobs=jobs, **options) for jobs in (1, 2))
    assert one.loglik_ == two.loglik_
    assert one.standard_errors().equals(two.standard_errors())


@pytest.mark.lengthy
def test_rates_that_numba_cannot_compile_go_through_python():
    curve = curves.ode(lambda t, A, k: (-special.expit(k) * A[0],), first, 1)
    with pytest.warns(SlowEtaWarning, match="could not compile rates"):
        assert curves.evaluate(curve, at([2], Regimen(1)), {"k": 0}) == pytest.approx(1 / np.e)


def test_rough_tolerances_are_noticed():
    X = datasets.load_orange().data
    y = curves.logistic([190, 700, 350], X["age"]) * (1 + X["Tree"].astype(int) / 1e4)
    y += 0.002 * np.random.default_rng(0).normal(size=len(y))
    curve = curves.ode(growth, first, 1, seedling, rtol=0.01, atol=5)
    with pytest.warns(IntegrationWarning, match="Lower rtol"):
        fit_orange(curve, data=(X, y), likelihood="linearized")


def test_a_long_fit_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIT_DELAY", 0)
    for verbose, shown in ((0, True), (-1, False)):
        fit_orange(curves.ode(growth, first, 1, seedling), verbose=verbose)
        assert ("fitting for" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("curve", "X", "params", "message"),
    [
        (
            curves.ode(saturable, first, 2),
            at([1]),
            {"vm": 1},
            "rates must return 2 numbers.*returned 1",
        ),
        (
            curves.ode(saturable, first, 1, start),
            at([1]),
            {"vm": 1},
            "initial must return 1 number",
        ),
        (curves.ode(predators, first, 1), at([1]), {"k": 1}, "IndexError.*n_states=1"),
        (
            curves.ode(saturable, first, 1),
            at([1]),
            {"vmax": 1},
            "'vmax', an unknown name.*mean 'vm'",
        ),
        (curves.ode(growth, first, 1), at([1]), {"asym": 1}, "'scal' is neither a parameter"),
        (
            curves.ode(saturable, first, 1),
            at([1], Regimen(1, compartment=2)),
            {"vm": 1},
            "state 2 .*does not exist",
        ),
        (curves.ode(saturable, first, 1), pd.DataFrame({"x": [1]}), {"vm": 1}, "no column TIME"),
    ],
)
def test_refusals(curve, X, params, message):
    with pytest.raises(ValueError, match=message):
        curves.evaluate(curve, X, params)


def test_steady_states_of_nonlinear_rates_do_not_add():
    records = pd.DataFrame(
        {"ID": 1, "TIME": [0, 1], "AMT": [9, 0], "SS": [2, 0], "II": 12, "DV": [0, 1]}
    )
    with pytest.raises(ValueError, match="only for linear rates"):
        curves.evaluate(curves.ode(saturable, first, 1), dosing.read_records(records)[0], {"vm": 9})


@pytest.mark.lengthy
def test_saturated_elimination_stops_at_zero():
    curve = curves.ode(lambda t, A, vmax, km: (-vmax * A[0] / (km + A[0]),), first, 1)
    times = np.array([1.0, 24, 48])
    for vmax, km in zip(np.linspace(3, 50, 30), np.geomspace(1e-5, 0.1, 30), strict=True):
        expected = km * special.wrightomega(np.log(100 / km) + (100 - vmax * times) / km)
        ours = curves.evaluate(curve, at(times, Regimen(100)), {"vmax": vmax, "km": km})
        assert_allclose(ours, expected, atol=1e-3)


@pytest.mark.lengthy
def test_a_state_may_cross_zero():
    spring = curves.ode(lambda t, A, w: (A[1], -w * w * A[0]), first, 2, lambda: (1.0, 0.0))
    assert_allclose(curves.evaluate(spring, at([2, 20]), {"w": 1}), np.cos([2, 20]), atol=1e-4)


def pulse(t, A, length, k=0.1):
    return ((1.0 if 10 <= t < 10 + length else 0.0) - 0.1 * A[0],)


@pytest.mark.lengthy
def test_a_brief_event_is_seen_or_warned_of():
    def expected(length):
        return pytest.approx(10 * np.expm1(0.1 * length) * np.exp(-1.4), rel=1e-4)

    assert curves.evaluate(curves.ode(pulse, first, 1), at([24]), {"length": 0.5}) == expected(0.5)
    with pytest.warns(IntegrationWarning, match="set max_step"):
        curves.evaluate(
            curves.ode(pulse, first, 1), at([24] * 3, length=[0.011, 0.012, 0.02]), {"k": 0.1}
        )
    short = curves.ode(pulse, first, 1, max_step=0.005)
    assert curves.evaluate(short, at([24]), {"length": 0.01}) == expected(0.01)


def divides_in_place(A, k):
    A[0] /= k
    return A[0]


def whole_numbers(t, A, k):
    change = np.array([0])
    change[0] = -k * A[0]
    return change


@pytest.mark.parametrize(
    ("rates", "output", "message"),
    [
        (lambda t, A, k: (-k * A[0],), divides_in_place, "output writes to A"),
        (whole_numbers, first, "an array of integers"),
        (lambda t, A, k, TIME: (-k * TIME,), first, "Use its first argument, t"),
        (lambda t, A, k: (-k,), lambda A, t: A[0] * t, "For the time, use its column's name"),
    ],
)
def test_mistakes_that_would_compile(rates, output, message):
    with pytest.raises(ValueError, match=message):
        curves.evaluate(curves.ode(rates, output, 1), at([1], Regimen(1)), {"k": 2})
