"""Several parameter values in shared steps give what each gives alone, and cleaner differences."""

import math
import warnings

import kinetics
import numpy as np
import pandas as pd
import pytest
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal

from sksmsn import SMSNNLMERegressor, curves, dosing
from sksmsn._kernels.curve import BUNDLE, LANES, curve_jacobian, curve_on, new_differences
from sksmsn._model.training import prepare
from sksmsn._solvers.exact.criterion import ExactCriterion
from sksmsn._solvers.exact.integral import integrate
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.threads import Threads

pytestmark = [pytest.mark.lengthy, pytest.mark.filterwarnings("error")]

TYPICAL = {"cl": 1.5, "v": 2.0, "ka": 1.2, "lag": 0.7, "f": 0.8}


def oral(t, A, cl, v, ka, WT):
    weight = (WT / 70) ** 0.75 if WT > 0 else 1.0
    return -ka * A[0], ka * A[0] - cl * weight * A[1] / v


ORAL = curves.ode(oral, lambda A, v: A[1] / v, 2, lag="lag", bioavailability="f")


class Subject:
    """One subject's curve, as the kernels call it."""

    def __init__(self, curve, X, values):
        model = SMSNNLMERegressor(curve, init=values, random=[], group_col="ID")
        X = pd.concat([X.assign(ID=1), X.assign(ID=2)], ignore_index=True)
        training = prepare(model, X, np.arange(len(X)), None)
        self.panel = training.rows.panel.take(np.array([0]))
        self.native = training.curve.native
        self.native.offer_bundle()
        self.phi = training.inits[0]

    def singly(self, points):
        return np.array([self.native(phi, self.panel.X, self.panel.events) for phi in points])

    def bundled(self, points):
        X, events = self.panel.X, self.panel.events
        out = np.empty((len(points), len(X)))
        rows = X.ctypes.data, *X.shape, out.ctypes.data, events.ctypes.data
        shape = len(points) - 1 + LANES * points.shape[1]  # packed, as a bundle takes it
        self.native._call(int(self.native._state[BUNDLE]), points.ctypes.data, shape, *rows)
        return out


def spread_around(phi, rng, n_points=LANES):
    return phi * np.exp(rng.normal(0, 0.4, (n_points, len(phi))))


@pytest.mark.parametrize("seed", range(8))
def test_lanes_with_their_own_lags_and_infusions(seed):
    rng = np.random.default_rng(seed)
    records = kinetics.random_case(rng, 1, True)[0].assign(SS=0)
    subject = Subject(ORAL, dosing.read_records(records)[0], TYPICAL)
    points = spread_around(subject.phi, rng, rng.integers(2, LANES + 1))
    expected = [
        kinetics.concentrations(records, 1, True, dict(zip(TYPICAL, phi, strict=True)), *phi[3:])
        for phi in points
    ]
    assert_allclose(subject.bundled(points), expected, rtol=2e-5, atol=1e-8)


def stiff(t, A, k, m):
    fast = 1e4 * k * (A[0] - math.sqrt(abs(A[1])))
    used = max(A[1], 0.0) ** m / (1 + np.exp(-A[1]))
    return -fast, fast - used + np.tanh(t)


def test_a_stiff_system_with_functions_of_its_states():
    curve = curves.ode(stiff, lambda A: A[1], 2, initial=lambda k: (k, 1.0))
    subject = Subject(curve, pd.DataFrame({"TIME": [0.1, 1, 5, 30]}), {"k": 2, "m": 1.3})
    points = spread_around(subject.phi, np.random.default_rng(0))
    assert_allclose(subject.bundled(points), subject.singly(points), rtol=2e-5)
    alike = np.tile(subject.phi, (LANES, 1))
    assert_array_equal(subject.bundled(alike), subject.singly(alike))


@pytest.mark.parametrize(
    "rates",
    [lambda t, A, k: (k if A[0] == 0 else k / 2,), lambda t, A, k: (k - (A + A)[0],)],
    ids=["a branch on a state", "a sum of arrays"],
)
def test_rates_that_lanes_cannot_follow_have_no_bundle(rates):
    curve = curves.ode(rates, lambda A: A[0], 1)
    subject = Subject(curve, pd.DataFrame({"TIME": [0.5, 3, 4]}), {"k": 1})
    assert subject.native.is_compiled
    assert not subject.native._state[BUNDLE]


def turnover(t, A, log_ktr, log_ka, log_k):
    moved = np.exp(log_ktr) * A[0]
    absorbed = np.exp(log_ka) * A[1]
    made = 100 / (1 + A[2] / 8)
    return -moved, moved - absorbed, absorbed - np.exp(log_k) * A[2], 0.055 * (made - A[3])


#: Once the dose is absorbed, stability limits the steps. Their control is then chaotic.
EDGE = {"log_ktr": 0.2, "log_ka": 0.1, "log_k": -4}
TURNOVER = curves.ode(
    turnover, lambda A: A[3], 4, initial=lambda: (0.0, 0.0, 0.0, 100.0), rtol=1e-5
)
ROWS = pd.DataFrame({"TIME": [6, 24, 36, 48, 72, 96, 120, 144], "REGIMEN": dosing.Regimen(100)})


@njit
def forward_slopes(address, X, events, phi, differences, out):
    curve = curve_on(address, X, events, 0, len(X))
    curve_jacobian(curve, phi, np.empty(len(X)), False, differences, len(phi), False, out)


def test_short_differences_are_free_of_the_steps_noise():
    subject = Subject(TURNOVER, ROWS, EDGE)
    points = np.random.default_rng(0).normal(subject.phi, 0.6, (300, 3))
    differences = new_differences(3, 3, len(ROWS))
    differences.lengths[:] = 1e-7
    slopes = np.empty((2, len(points), len(ROWS), 3))
    for native, own in zip([subject.native, subject.native.tightened()], slopes, strict=True):
        for phi, out in zip(points, own, strict=True):
            forward_slopes(
                native.address, subject.panel.X, subject.panel.events, phi, differences, out
            )
    errors = abs(slopes[0] - slopes[1])  # of a curve that starts at 100
    assert np.quantile(errors, 0.99) < 0.01
    assert errors.max() < 5


def test_the_score_in_the_errors_is_free_of_it_too():
    rng = np.random.default_rng(0)
    subject = Subject(TURNOVER, ROWS, EDGE)
    y = subject.singly(rng.normal(subject.phi, 0.6, (12, 3))).ravel()
    y = rng.normal(y, np.hypot(1, 0.05 * y))
    X = pd.concat([ROWS.assign(ID=i) for i in range(12)], ignore_index=True)
    options = {"distribution": "normal", "error_model": "combined", "covariance": "diag"}
    with warnings.catch_warnings(action="ignore"):  # any point near the maximum will do
        model = SMSNNLMERegressor(TURNOVER, init=EDGE, group_col="ID", **options)
        model = model.set_params(max_iter=5, likelihood="linearized").fit(X, y)._model
    problem = model.problem(model.training.panel, Threads())
    points = model.training.points
    expansion = linearise(problem, points, model.theta)
    space, x = coordinates_at(problem, model.structure, model.theta, expansion)
    integral = integrate(problem, model.theta, points, 1e-3, node_limit=256)
    criterion = ExactCriterion(integral, space, model.structure.global_terms, model.theta)
    step = 0.02 * np.eye(len(x))[-1]
    up, down = (criterion.evaluate(x + one, with_score=False).value for one in (step, -step))
    assert criterion.gradient(criterion.evaluate(x))[-1] == pytest.approx(
        (up - down) / 0.04, abs=0.05
    )


def test_a_point_that_fails_does_not_spoil_its_neighbours():
    curve = curves.ode(lambda t, A, k: (1 + (k**0.5 * A[0]) ** 2,), lambda A: A[0], 1)
    X = pd.DataFrame({"TIME": np.tile([0.3, 0.6, 1.0], 10), "ID": np.arange(10).repeat(3)})
    k = np.linspace(0.3, 2.2, 10).repeat(3)  # the solution blows up by time 1 above 2.47

    def closed_form(TIME, k):
        return np.where(k**0.5 * TIME < np.pi / 2, np.tan(k**0.5 * TIME) / k**0.5, np.nan)

    y = np.random.default_rng(0).normal(closed_form(X["TIME"].to_numpy(), k), 0.4)
    options = {"init": {"k": 1}, "distribution": "normal", "likelihood": "exact", "group_col": "ID"}
    ours = SMSNNLMERegressor(curve, **options).fit(X, y)
    closed = SMSNNLMERegressor(closed_form, **options).fit(X, y)
    assert ours.loglik_ == pytest.approx(closed.loglik_, abs=0.03)
