"""Steady states of differential equations, against matrix exponentials and long courses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.integrate import solve_ivp

from sksmsn import curves
from sksmsn.dosing import Regimen

pytestmark = pytest.mark.filterwarnings("error")


def state(A, which):
    return A[int(which)]


def rows(times, regimen, which=0):
    return pd.DataFrame({"TIME": times, "REGIMEN": regimen, "which": which})


def by_scipy(rates, start, period, n_periods, **values):
    """Return the states just after the last of so many boluses of 100."""
    A = np.array(start, dtype=float)
    for _ in range(n_periods):
        A[0] += 100
        path = solve_ivp(
            lambda t, A: rates(t, A, **values), (0, period), A, rtol=1e-9, atol=1e-11, max_step=0.5
        )
        A = path.y[:, -1]
    return A + 100 * (np.arange(len(A)) == 0)


def deep_stores(t, A, k, k1, back1, k2, back2):
    first = k1 * A[0] - back1 * A[1]
    second = k2 * A[0] - back2 * A[2]
    return -k * A[0] - first - second, first, second, A[0]


@pytest.mark.lengthy
def test_a_drug_with_two_slow_phases_and_an_area():
    rng = np.random.default_rng(0)
    curve = curves.ode(deep_stores, state, 4)
    typical = {"k": 0.02, "k1": 0.03, "back1": 2e-3, "k2": 0.02, "back2": 2e-4}
    for interval in rng.choice([6, 12, 24], 40):
        values = {name: value * rng.lognormal(0, 0.6) for name, value in typical.items()}
        K = np.column_stack([deep_stores(0, unit, **values) for unit in np.eye(4)])
        peak = np.linalg.solve(np.eye(3) - linalg.expm(K[:3, :3] * interval), [100, 0, 0])
        expected = linalg.expm(K * 5) @ np.append(peak, 0)  # the area counts from the dose
        X = rows([5.0] * 4, Regimen(100, interval, steady_state=True), np.arange(4))
        assert_allclose(curves.evaluate(curve, X, values), expected, rtol=2e-5)


def test_a_constant_infusion_with_an_area():
    values = {"k": 0.02, "k1": 0.03, "back1": 2e-3, "k2": 0.02, "back2": 2e-4}
    X = rows([0.0] * 4, Regimen(0, rate=2, steady_state=True), np.arange(4))
    ours = curves.evaluate(curves.ode(deep_stores, state, 4), X, values)
    assert_allclose(ours, [100, 1500, 10_000, 0], rtol=2e-5)


def bile(t, A, k):
    """The store empties only in the middle of each period, and no rate reads it at other times."""
    released = 0.0
    if 4 <= t % 12 < 6:
        released = 0.3 * A[1]
    return released - (k + 0.1) * A[0], 0.1 * A[0] - released


@pytest.mark.lengthy
def test_a_state_that_is_read_only_at_times_is_no_area():
    X = rows([12.0, 12.0], Regimen(100, 12, time=12, steady_state=True), [0, 1])
    ours = curves.evaluate(curves.ode(bile, state, 2), X, {"k": 0.2})
    assert_allclose(ours, by_scipy(bile, [0, 0], 12, 60, k=0.2), rtol=1e-4)


def tumour(t, A, growth, size):
    return -0.2 * A[0], A[1] * (growth * (1 - A[1] / size) - 1e-5 * A[0])


@pytest.mark.lengthy
def test_an_unstable_fixed_point_is_not_taken():
    """No tumour at all would also repeat, but a small one grows away from that."""
    curve = curves.ode(tumour, state, 2, initial=lambda: (0.0, 0.01))
    X = rows([0.0], Regimen(100, 24, steady_state=True), 1)
    values = {"growth": 0.004, "size": 50}
    expected = by_scipy(tumour, [0, 0.01], 24, 300, **values)[1]
    assert curves.evaluate(curve, X, values) == pytest.approx(expected, rel=1e-4)
    assert np.isnan(curves.evaluate(curve, X, values | {"size": 1e300})).all()


def binding(t, A, on, off):
    bound = on * A[0] * A[1] - off * A[2]
    return -0.01 * A[0] - bound, -bound, bound


@pytest.mark.lengthy
def test_a_total_that_is_conserved_stays_so():
    curve = curves.ode(binding, state, 3, initial=lambda: (0.0, 80.0, 0.0))
    X = rows([0.0] * 3, Regimen(100, 6, steady_state=True), np.arange(3))
    values = {"on": 1e-4, "off": 0.05}
    expected = by_scipy(binding, [0, 80, 0], 6, 300, **values)
    assert_allclose(curves.evaluate(curve, X, values), expected, rtol=2e-5)


def circadian(t, A, k):
    return (-k * (1 + 0.5 * np.sin(np.pi * t / 12)) * A[0],)


@pytest.mark.parametrize("time", [-24, 0, 24])
@pytest.mark.lengthy
def test_rates_that_read_the_time_may_pass_through_zero(time):
    def left(t):
        return np.exp(-0.1 * (t + 6 / np.pi * (1 - np.cos(np.pi * t / 12))))

    curve = curves.ode(circadian, state, 1)
    steady = rows([time + 7.0], Regimen(100, 24, time=time, steady_state=True))
    assert curves.evaluate(curve, steady, {"k": 0.1}) == pytest.approx(
        100 * left(7) / (1 - left(24)), rel=1e-5
    )
    two = rows([time + 7.0], Regimen(100, time=[time - 24, time]))
    assert curves.evaluate(curve, two, {"k": 0.1}) == pytest.approx(
        100 * (left(7) + left(31)), rel=1e-5
    )
